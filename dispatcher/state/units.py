"""One machine: what it was ordered, what it gives, and what it can give for now. Times are Unix seconds."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

from dispatcher.state.meters import Measured, Meter, noisiness
from solver.plant import Converter, Plant, UnitState
from solver.plant.ratings import rated_range_kw

# A reading is off its order beyond the larger of these shares: of the order, and of the rating. Far is of the rating.
OFF_SHARES, FAR_SHARE = (0.08, 0.02), 0.1
STILL_SHARE = 0.02  # of its rating: a meter on a machine that stands still seldom reads exactly zero
SETTLING_S = 45  # for this long after an order, a machine may still be on its way from the one before
ORDERS_KEPT = 8
ELSEWHERE_S = 300  # after this long far from its order, a converter is taken to be where it is measured
LEARNING_S = 120  # and after this long steadily short of it, to be weak
LEAST_GAIN = 1 / 3
LIMIT_KEPT_S = 3 * 3600  # from when the unit was last seen at it
PROBE_SHARE = 0.05  # of its rating: a unit at its limit is asked for this much more, to show when it can do more

# What the balance makes of a reading that is off its order.
Verdict = Literal["confirmed", "refuted", "unchecked"]


class Rating(NamedTuple):
    """A device's nameplate. A store and the grid have no minimum and no ramp."""

    low_kw: float
    high_kw: float
    min_kw: float = 0.0
    ramp_kw_per_s: float = math.inf
    converts: bool = False

    @classmethod
    def of(cls, plant: Plant, name: str) -> "Rating":
        if not isinstance(unit := plant.units.get(name), Converter):
            return cls(*rated_range_kw(plant, name))
        return cls(0.0, unit.max_kw, unit.min_kw, (unit.ramp_kw_per_hour or math.inf) / 3600, True)

    @property
    def size_kw(self) -> float:
        return max(self.high_kw, -self.low_kw)

    def off_kw(self, expected_kw: float) -> float:
        return max(OFF_SHARES[0] * abs(expected_kw), OFF_SHARES[1] * self.size_kw)

    def is_running(self, power_kw: float) -> bool:
        return abs(power_kw) > max(STILL_SHARE * self.size_kw, self.min_kw / 2)

    def is_stalled(self, power_kw: float, order_kw: float) -> bool:
        return order_kw > 0 and not (power_kw > 0 and self.is_running(power_kw))

    def plausible_kw(self, power_kw: float) -> float:
        if not self.converts:
            return power_kw
        return min(max(power_kw, self.min_kw), self.high_kw) if power_kw > 0 and self.is_running(power_kw) else 0.0


class Order(NamedTuple):
    at: float
    sent_at: float
    kw: float


@dataclass(frozen=True)
class Astray:
    """From `since`, each reading has been off its order. The last is `kw`, at `at`, where `expected_kw` was expected.

    steady: the reading from which it has come no nearer, and what was expected then.
    far: the first of the readings in a row that were far off, and how far.
    """

    since: float
    at: float
    kw: float
    expected_kw: float
    verdict: Verdict
    steady: tuple[float, float, float]
    far: Measured | None = None

    @property
    def is_believed(self) -> bool:
        return self.verdict == "confirmed" or (self.verdict == "unchecked" and self.at > self.since)

    @property
    def steady_s(self) -> float:
        return self.at - self.steady[0]

    @property
    def far_s(self) -> float:
        return self.at - self.far.at if self.far and self.is_believed else 0.0


@dataclass(frozen=True)
class Unit:
    """A unit or the grid. It gives its order times `gain`, within `low_kw` and `high_kw`.

    at, output_kw, since: its output when that was last known, and since when it has been on or off; `None` is long.
    orders: the last few that differ, oldest first.
    weak_at: when it was last seen to be weak.
    gain_from_kw: what it gave when we began to ask for more.
    """

    at: float | None = None
    output_kw: float = 0.0
    since: float | None = None
    orders: tuple[Order, ...] = ()
    astray: Astray | None = None
    gain: float = 1.0
    low_kw: float | None = None
    high_kw: float | None = None
    weak_at: float = 0.0
    gain_from_kw: float = 0.0

    @property
    def is_weak(self) -> bool:
        return self.gain < 1 or self.low_kw is not None or self.high_kw is not None

    def limits_kw(self, rating: Rating) -> tuple[float | None, float | None]:
        return self.low_kw, self.high_kw if self.gain == 1 else self.gain * rating.high_kw

    def gives_kw(self, order_kw: float) -> float:
        if order_kw > 0:
            return min(order_kw * self.gain, math.inf if self.high_kw is None else self.high_kw)
        return max(order_kw, -math.inf if self.low_kw is None else self.low_kw)

    def order_for_kw(self, rating: Rating, wanted_kw: float) -> float:
        """What to ask for, so as to get `wanted_kw`."""
        for limit_kw, way in ((self.low_kw, -1), (self.high_kw, 1)):
            if limit_kw is not None and way * (wanted_kw - limit_kw) > -0.01 and (wanted_kw or not rating.converts):
                wanted_kw = limit_kw + way * max(PROBE_SHARE * rating.size_kw, 2 * rating.off_kw(limit_kw))
                break
        return min(max(wanted_kw / self.gain if wanted_kw > 0 else wanted_kw, rating.low_kw), rating.high_kw)

    def on_ramp_kw(self, rating: Rating, order_kw: float, at: float, seconds: float) -> float:
        """The nearest to an order for the `seconds` from `at` that keeps to the ramp from the order before."""
        before = next((order.kw for order in reversed(self.orders) if order.at < at), None)
        if before is None or not rating.converts:
            return order_kw
        is_elsewhere = abs(self.output_kw - before) > FAR_SHARE * rating.size_kw and not self.gain < 1
        ends_kw, ramp_kw = sorted((before, self.output_kw if is_elsewhere else before)), rating.ramp_kw_per_s * seconds
        if not order_kw and ends_kw[0] <= max(rating.min_kw, ramp_kw):
            return 0.0
        return min(max(min(order_kw, ends_kw[1] + ramp_kw), ends_kw[0] - ramp_kw, rating.min_kw), rating.high_kw)

    def expected_kw(self, rating: Rating, reading: Meter) -> float | None:
        """Of what its orders would have it give at the time of a reading, the nearest to that reading."""
        given, later = [], None
        for order in reversed(self.orders):
            if order.sent_at > reading.at:
                continue
            if later and reading.at - later.sent_at > SETTLING_S + abs(later.kw - order.kw) / rating.ramp_kw_per_s:
                break
            given.append(self.gives_kw(order.kw))
            later = order
        return min(max(reading.value, min(given)), max(given)) if given else None

    def state(self, now: float) -> UnitState:
        return UnitState(self.output_kw, math.inf if self.since is None else max(now - self.since, 0.0) / 3600)

    def ordered(self, order: Order) -> Self:
        if self.orders and self.orders[-1].kw == order.kw:
            return self
        return replace(self, orders=(*self.orders, order)[-ORDERS_KEPT:])

    def steered_to(self, rating: Rating, now: float, interval_s: float) -> Self:
        """Where its last order has taken it by `now`, unless its meter has long said otherwise."""
        if self.at is None or not self.orders or now < self.at:
            return self
        unit = self
        if now > self.at:
            output_kw = self.gives_kw(self.orders[-1].kw)
            if output_kw and rating.converts and not self.is_weak:
                reach_kw = rating.ramp_kw_per_s * (now - self.at) + 0.01
                output_kw = max(min(output_kw, self.output_kw + reach_kw), self.output_kw - reach_kw, rating.min_kw)
            since = self.since if (output_kw > 0) == (self.output_kw > 0) else self.at
            unit = replace(self, at=now, output_kw=output_kw, since=since)
        astray = self.astray
        if not (astray and astray.is_believed and astray.at > now - max(interval_s, ELSEWHERE_S)):
            return unit
        is_far = abs(astray.kw - astray.expected_kw) > noisiness(interval_s) * FAR_SHARE * rating.size_kw
        if not is_far or astray.at + interval_s - astray.since < ELSEWHERE_S:
            return unit
        output_kw = rating.plausible_kw(astray.kw)
        return replace(unit, output_kw=output_kw, since=unit.since if (output_kw > 0) == (unit.output_kw > 0) else None)

    def measured(self, rating: Rating, reading: Meter, longest_gap_s: float) -> Self:
        """Where no real time steers it, its meter alone says where it is."""
        if self.astray and not self.astray.is_believed:
            return self
        output_kw, since = rating.plausible_kw(reading.value), self.astray.since if self.astray else reading.at
        is_unbroken = self.at is not None and reading.at - self.at <= longest_gap_s
        same = is_unbroken and (output_kw > 0) == (self.output_kw > 0)
        return replace(self, at=reading.at, output_kw=output_kw, since=self.since if same else since)

    def compared(
        self, rating: Rating, reading: Meter, expected_kw: float | None, verdict: Verdict | None, is_held_back: bool
    ) -> Self:
        """After a reading, which has a `verdict` if it is off. A unit that is held back shows no weakness by it."""
        at, kw, before = reading.at, reading.value, self.astray
        if verdict is None or expected_kw is None:
            return replace(self, astray=None) if before else self
        gap_kw, far = kw - expected_kw, None
        if before and (gap_kw > 0) != (before.kw > before.expected_kw):
            before = None
        if abs(gap_kw) > FAR_SHARE * rating.size_kw or (rating.is_stalled(kw, expected_kw) and before):
            far = before.far if before and before.far else Measured(at, abs(gap_kw))
            is_on_its_way = at > far.at and far.value - abs(gap_kw) >= rating.ramp_kw_per_s / 2 * (at - far.at)
            far = Measured(at, abs(gap_kw)) if is_on_its_way and at - far.at >= ELSEWHERE_S else far
        steady = at, kw, expected_kw
        if before:
            _, then_kw, then_expected_kw = before.steady
            in_ratio_kw = then_kw * expected_kw / then_expected_kw if then_expected_kw else then_kw
            if min(abs(kw - then_kw), abs(kw - in_ratio_kw)) <= rating.off_kw(kw) and not (is_held_back and gap_kw < 0):
                steady = before.steady
            verdict = before.verdict if verdict == "unchecked" else verdict
        return replace(self, astray=Astray(before.since if before else at, at, kw, expected_kw, verdict, steady, far))

    def learnt(self, rating: Rating, reading: Meter, *, may_ask_more: bool) -> Self:
        """With what a following unit's readings show of its strength.

        One that gives too little is first asked for more. If that brings nothing, what it gives is its limit.
        """
        astray, at, order_kw = self.astray, reading.at, self.orders[-1].kw
        if astray is None:
            is_seen = self.is_weak and self.gives_kw(order_kw) != order_kw
            return replace(self, weak_at=at) if is_seen else self
        if not (astray.is_believed and astray.steady_s > 0 and order_kw):
            return self
        kw, way = astray.kw, math.copysign(1, order_kw)
        if way * (kw - astray.expected_kw) > 0:  # it can do more than we thought
            if way < 0:
                return self if self.low_kw is None else replace(self, low_kw=None, astray=None)
            if self.gain == 1 and self.high_kw is None:
                return self
            gain = 1.0 if self.gain == 1 or kw > order_kw - rating.off_kw(order_kw) else kw / order_kw
            return replace(self, high_kw=None, gain=gain, astray=None)
        if astray.steady_s < LEARNING_S or rating.is_stalled(kw, order_kw) or -way * kw > rating.off_kw(0):
            return self
        unit = replace(self, astray=None, weak_at=at)
        if way < 0:
            return replace(unit, low_kw=min(kw, 0.0))
        was_in_vain = self.high_kw is not None or (self.gain < 1 and abs(kw - self.gain_from_kw) <= rating.off_kw(kw))
        if may_ask_more and not was_in_vain and kw >= LEAST_GAIN * order_kw:
            return replace(unit, gain=kw / order_kw, gain_from_kw=kw)
        high_kw = max(kw, rating.min_kw)
        return self if high_kw == self.high_kw else replace(unit, gain=1.0, high_kw=high_kw)

    def recovered(self, now: float) -> Self:
        """A weakness that has not been seen for long is forgotten, so that more is tried."""
        if self.is_weak and abs(now - self.weak_at) > LIMIT_KEPT_S:
            return replace(self, gain=1.0, low_kw=None, high_kw=None)
        return self
