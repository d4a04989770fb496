"""One carrier's balance as a check on its meters: whether they agree and, if not, which one is likely wrong.

We assume one bad meter at a time. Any one could close the balance by reading otherwise, so the suspect is the one that
the repair brings nearest to what was expected of it. Times are Unix seconds.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

from dispatcher.state.meters import TOGETHER_S, Meter, noisiness
from solver.plant import GRID

NOISE_SHARE = 0.08  # four times a noise of 2 %
LEAST_KW = 1.0
FROZEN_S = 600
ECHO_SHARE, ECHOES = 0.4, 3  # a load that takes so much of our moves, so many times in a row, is a wrong meter
# A fault that has had no chance to show for so long is taken to be gone: one that has lasted, and a brief one.
LASTING_S, FORGIVEN_S, BRIEF_FORGIVEN_S = 300, 24 * 3600, 900

Fault = Literal["sign", "ratio", "frozen", "battery"]


class Span(NamedTuple):
    """A range of powers. Adding a pair widens it."""

    low: float = 0.0
    high: float = 0.0

    def __add__(self, other: tuple[float, float]) -> "Span":  # type: ignore[override]
        return Span(self.low + other[0], self.high + other[1])

    @property
    def width(self) -> float:
        return self.high - self.low

    def beyond(self, value: float) -> float:
        return value - min(max(value, self.low), self.high)


class Term(NamedTuple):
    """A meter in the balance. `sign` is 1 for a supply and -1 for a load.

    expected_kw: by its order, or else its last believed value. The device that balances has none.
    forecast_kw: for loads, PV and wind, which have no order.
    """

    name: str
    sign: int
    kw: float
    meter: Meter
    expected_kw: float | None = None
    forecast_kw: float | None = None
    device: str | None = None
    is_follower: bool = False

    def repaired_kw(self, residual_kw: float) -> float:
        return self.kw - self.sign * residual_kw

    def gain_kw(self, residual_kw: float, expected_kw: float | None) -> float:
        """How much nearer to `expected_kw` the repair would bring it."""
        if expected_kw is None:
            return -math.inf
        return abs(self.kw - expected_kw) - abs(self.repaired_kw(residual_kw) - expected_kw)


@dataclass
class Sheet:
    """A carrier at one moment. Supply less load, the residual, is zero if all is known and every meter is right.

    balancer, load: the terms of the device that takes up the difference and of the load, where they are metered.
    rest_kw: the supply that has no meter of its own here, such as recovered heat, less what other units draw.
    behind_kw: the part of that draw which the load's meter has in it. It cancels out, so the balance cannot check it.
    behind_moved_kw, behind_at: how far that moved with the last readings, and the time of their oldest.
    unknown_kw: the residuals that what nobody measures would explain, such as vented heat.
    modelled_kw: those that wrong curves, and units without a meter, would explain besides.
    trim_kw: what the units' orders come to, less their readings, where we go by the orders.
    followers_kw, stores_kw: what the units under our orders supply, and the stores among them.
    is_ordered: our orders are live. Else those units are under local control, which may have them follow the load.
    is_whole, is_blind: all of it is metered; or for a part, not even an order says what it does.
    """

    terms: list[Term] = field(default_factory=list)
    balancer: Term | None = None
    load: Term | None = None
    rest_kw: float = 0.0
    behind_kw: float = 0.0
    behind_moved_kw: float = 0.0
    behind_at: float = math.inf
    unknown_kw: Span = field(default_factory=Span)
    modelled_kw: Span = field(default_factory=Span)
    trim_kw: float = 0.0
    followers_kw: float = 0.0
    stores_kw: float = 0.0
    is_ordered: bool = True
    is_whole: bool = True
    is_blind: bool = False

    def assume(self, power_kw: float, low_kw: float, high_kw: float) -> None:
        """Add a supply that has no meter."""
        self.rest_kw, self.is_whole = self.rest_kw + power_kw, False
        self.modelled_kw += power_kw - high_kw, power_kw - low_kw

    def allow_for(self, read_kw: float, other_kw: float) -> None:
        """A supply may have been `other_kw` instead."""
        self.unknown_kw += min(read_kw - other_kw, 0.0), max(read_kw - other_kw, 0.0)

    @property
    def residual_kw(self) -> float:
        return self.rest_kw + sum(term.sign * term.kw for term in self.terms)

    @property
    def noise_kw(self) -> float:
        return LEAST_KW + NOISE_SHARE * math.hypot(self.rest_kw, *(term.kw for term in self.terms))

    @property
    def at(self) -> float:
        return max(term.meter.at for term in self.terms)

    @property
    def oldest(self) -> float:
        return min(term.meter.at for term in self.terms)

    def term(self, name: str) -> Term | None:
        return next((term for term in self.terms if term.name == name), None)

    def surprise_kw(self, gap_kw: float) -> float:
        """The residual that neither a standing gap nor the unknown explains."""
        return self.unknown_kw.beyond(self.residual_kw + self.trim_kw - gap_kw)

    def nearest_load_kw(self, load_kw: float, more_kw: float) -> float:
        """Of the loads that the unknown allows, with `more_kw` added to the supply, the nearest to `load_kw`."""
        return load_kw + self.surprise_kw(load_kw - more_kw)

    def is_the_stores(self, residual_kw: float, noises: float = 1) -> bool:
        return abs(abs(residual_kw) - abs(self.stores_kw)) <= noises * self.noise_kw < abs(self.stores_kw)

    def stopped(self) -> Term | None:
        """A meter that should never rest for long, and does. A unit may hold its order, and zero is often true."""
        stopped = [term for term in self.terms if not term.is_follower and term.kw and term.meter.has_stopped]
        return stopped[0] if len(stopped) == 1 else None

    def long_stopped(self) -> Term | None:
        """A load's or the grid's, while others move. PV and a balancing unit may rest at their limits."""
        term = self.stopped()
        if term is None or term.meter.at - term.meter.since < FROZEN_S or not (term.sign < 0 or term.device == GRID):
            return None
        return term if any(other.meter.run == 1 for other in self.terms) else None


@dataclass(frozen=True)
class Dispute:
    """A meter that the others belie. At `at` it read `read`, where they implied `implied`.

    seconds: for how long in all the readings have disagreed.
    is_sure: it was seen to jump alone, or to leave its order.
    is_hidden: they agree just now, but the fault would not show.
    stores_kw: the stores' power at `at`.
    ratio: of its readings to the truth, without their noise. Zero if its fault is of another kind.
    """

    meter: str
    since: float
    at: float
    read: float
    implied: float
    seconds: float = 0.0
    fault: Fault = "ratio"
    is_sure: bool = False
    is_hidden: bool = False
    stores_kw: float = 0.0
    ratio: float = 0.0

    @classmethod
    def after(cls, before: Self | None, meter: str, at: float, read: float, implied: float) -> Self:
        if before is None:
            return cls(meter, at, at, read, implied)
        seconds = before.seconds + (0.0 if before.is_hidden else max(at - before.at, 0.0))
        return replace(before, meter=meter, at=at, read=read, implied=implied, seconds=seconds, is_hidden=False)

    @property
    def is_certain(self) -> bool:
        """The fault is known so well that its reading needs no allowing for."""
        return self.fault == "frozen" or (self.is_sure and self.fault in ("sign", "battery"))

    @property
    def is_guess(self) -> bool:
        """Only the forecast speaks against this meter."""
        return not (self.is_sure or self.is_hidden or self.fault in ("frozen", "sign"))


class Echo(NamedTuple):
    """A load that is worked out from the balance must not move with our own units.

    run, share: how many of their moves in a row it has moved with, and by what share of the last.
    """

    at: float
    followers_kw: float
    load_kw: float
    run: int = 0
    share: float | None = None

    def after(self, sheet: Sheet) -> "Echo":
        if sheet.unknown_kw.width > sheet.noise_kw:
            return self
        new = self._replace(at=sheet.at, followers_kw=sheet.followers_kw, load_kw=sheet.residual_kw + sheet.trim_kw)
        if abs(moved_kw := new.followers_kw - self.followers_kw) <= sheet.noise_kw or new.at - self.at > TOGETHER_S:
            return new
        share = (new.load_kw - self.load_kw) / moved_kw
        if abs(share) < ECHO_SHARE:
            return new._replace(run=0, share=share)
        if not sheet.is_ordered:  # it may be the units that moved with the load
            return new
        return new._replace(run=1 + self.run * (share * (self.share or 0.0) > 0), share=share)


@dataclass(frozen=True)
class Balance:
    """What a carrier's balances have shown, up to the one at `at`.

    gap_kw, count: the standing residual, as from a wrong curve, and how many balances it is the mean of.
    surprise_kw, followers_kw: of the last balance, the residual less the gap, and the followers' supply.
    still_followers_kw: that supply when the balancing device's meter last moved.
    """

    at: float = 0.0
    gap_kw: float = 0.0
    count: int = 0
    surprise_kw: float = 0.0
    followers_kw: float = 0.0
    still_followers_kw: float = 0.0
    dispute: Dispute | None = None
    echo: Echo | None = None

    def suspect(self, sheet: Sheet) -> Term | None:
        """The meter whose reading is not to be used."""
        return sheet.term(self.dispute.meter) if self.dispute else sheet.stopped()

    def after(self, sheet: Sheet, balancer: Term) -> Self:
        """With one more balance, of a sheet that has a load meter."""
        residual_kw, surprise_kw = sheet.unknown_kw.beyond(sheet.residual_kw), sheet.surprise_kw(self.gap_kw)
        if abs(sheet.modelled_kw.beyond(residual_kw)) > sheet.noise_kw:
            dispute: Dispute | None = self._disputed(sheet, balancer, residual_kw, surprise_kw)
        elif dead := sheet.long_stopped():  # frozen, though at about the right value
            dispute = Dispute.after(self.dispute, dead.name, sheet.at, dead.kw, dead.repaired_kw(surprise_kw))
            dispute = replace(dispute, fault="frozen", is_sure=False)
        else:
            dispute = self._settled(sheet, min(abs(residual_kw), abs(surprise_kw)))
        balance = self._noted(sheet, balancer, dispute, surprise_kw)
        if dispute and dispute.fault == "battery" and dispute.seconds:
            # While the store did little, this fault passed for a standing gap.
            return replace(balance, gap_kw=0.0, surprise_kw=sheet.surprise_kw(0.0))
        if dispute or sheet.unknown_kw.width > sheet.noise_kw or sheet.at <= self.at or sheet.stopped():
            return balance
        if abs(surprise_kw) <= sheet.noise_kw:
            weight = max(1 - noisiness(sheet.at - self.at), 1 / (self.count + 1))
            return replace(balance, gap_kw=self.gap_kw + surprise_kw * weight, count=self.count + 1)
        if surprise_kw * self.surprise_kw > 0 and abs(self.surprise_kw) > sheet.noise_kw:  # it has lasted
            step_kw = min(surprise_kw, self.surprise_kw, key=abs)
            return replace(balance, gap_kw=self.gap_kw + step_kw, count=1, surprise_kw=surprise_kw - step_kw)
        return balance

    def alone(self, sheet: Sheet, balancer: Term, belied: Term | None) -> Self:
        """With a sheet that has no load meter. A fault then shows by what cannot be, or by how it takes our moves."""
        echo = (self.echo or Echo(-math.inf, 0.0, 0.0)).after(sheet)
        before = self.dispute if self.dispute and self.dispute.meter == balancer.name else None
        dispute = self._impossible(sheet, balancer, echo, before) or self._echoed(sheet, balancer, echo, before)
        if dispute is None and belied and belied.expected_kw is not None:
            dispute = Dispute.after(self.dispute, belied.name, sheet.at, belied.kw, belied.expected_kw)
            dispute = replace(dispute, fault="frozen" if belied.meter.has_stopped else "ratio", is_sure=True)
        return replace(self._noted(sheet, balancer, dispute), echo=echo)

    def _impossible(self, sheet: Sheet, balancer: Term, echo: Echo, before: Dispute | None) -> Dispute | None:
        """A balancing device's meter that makes the load negative, or that stands still."""
        most_kw = sheet.residual_kw + sheet.trim_kw - sheet.unknown_kw.low - sheet.modelled_kw.low
        implied_kw, fault = -balancer.kw, before.fault if before and before.seconds else None
        has_stopped = sheet.long_stopped() is balancer or (fault == "frozen" and balancer.meter.is_still)
        if most_kw < -sheet.noise_kw:
            reads_high = echo.run and echo.share is not None and echo.share < 0
            fault = "sign" if most_kw - 2 * balancer.kw > 0 and not reads_high else "ratio"
        elif has_stopped or self._ignores_us(sheet, balancer):
            fault, implied_kw = "frozen", balancer.kw + self.still_followers_kw - sheet.followers_kw
        elif not (fault == "sign" and balancer.kw < sheet.noise_kw / 2):
            return None
        dispute = Dispute.after(self.dispute, balancer.name, sheet.at, balancer.kw, implied_kw)
        return replace(dispute, fault=fault or "ratio", is_sure=True, ratio=-1.0 * (fault == "sign"))

    def _echoed(self, sheet: Sheet, balancer: Term, echo: Echo, before: Dispute | None) -> Dispute | None:
        """One that takes up too much or too little of our moves. It is cleared when it takes one up rightly."""
        if before and before.fault == "ratio" and before.ratio and before.seconds and before.is_sure:
            is_mended = echo.share is not None and abs(echo.share) < min(abs(1 - before.ratio) / 2, ECHO_SHARE)
            implied_kw = balancer.kw / before.ratio
            return None if is_mended else Dispute.after(before, balancer.name, sheet.at, balancer.kw, implied_kw)
        if echo.share is None or echo.run < (1 if before and before.fault in ("ratio", "battery") else ECHOES):
            return None
        sees_store = abs(1 - echo.share) < ECHO_SHARE / 2
        implied_kw = balancer.kw - sheet.stores_kw if sees_store else balancer.kw / (1 - echo.share)
        dispute = Dispute.after(before, balancer.name, sheet.at, balancer.kw, implied_kw)
        return replace(dispute, fault="battery" if sees_store else "ratio", is_sure=False, ratio=0.0)

    def _noted(self, sheet: Sheet, balancer: Term, dispute: Dispute | None, surprise_kw: float = 0.0) -> Self:
        still_kw = self.still_followers_kw if balancer.meter.run > 1 else sheet.followers_kw
        return type(self)(sheet.at, self.gap_kw, self.count, surprise_kw, sheet.followers_kw, still_kw, dispute)

    def _ignores_us(self, sheet: Sheet, balancer: Term) -> bool:
        """Whether the balancing device's meter has stood still while we moved the other units."""
        return balancer.meter.is_still and abs(sheet.followers_kw - self.still_followers_kw) > sheet.noise_kw

    def _disputed(self, sheet: Sheet, balancer: Term, residual_kw: float, surprise_kw: float) -> Dispute:
        before = self.dispute
        term, is_sure = self._blamed(sheet, balancer, residual_kw, surprise_kw)
        if frozen := self._frozen(sheet, balancer, term, surprise_kw):
            term, is_sure = frozen, False
        dispute = Dispute.after(before, term.name, sheet.at, term.kw, term.repaired_kw(residual_kw))
        # The fault's signature. A meter that stood still when the difference began, and still does, is frozen.
        was_frozen = before.fault == "frozen" and before.meter == term.name if before else term.kw != 0
        fault: Fault = "ratio"
        if frozen or (term.meter.run > 1 and was_frozen):
            fault = "frozen"
        elif abs(dispute.read + dispute.implied) <= sheet.noise_kw < abs(dispute.read - dispute.implied):
            fault = "sign"
        elif not term.is_follower and sheet.is_the_stores(
            residual_kw, 1 if before and before.fault == "battery" else 0.5
        ):
            fault = "battery"
        ratio = -1.0 if fault == "sign" else dispute.ratio * (fault == "ratio")
        if fault == "ratio" and abs(dispute.read - ratio * dispute.implied) > sheet.noise_kw / 2 < abs(dispute.implied):
            ratio = dispute.read / dispute.implied
        return replace(dispute, fault=fault, is_sure=is_sure, stores_kw=sheet.stores_kw, ratio=ratio)

    def _blamed(self, sheet: Sheet, balancer: Term, residual_kw: float, surprise_kw: float) -> tuple[Term, bool]:
        """The meter to blame, and whether that is sure. Blame that has lasted stays, while it can be right."""
        before, jump_kw = self.dispute, surprise_kw - self.surprise_kw
        known = sheet.term(before.meter) if before and before.seconds else None
        if known and known is sheet.load and known.repaired_kw(residual_kw) < -sheet.noise_kw:
            known = None
        if before and known and not (before.fault == "frozen" and known.meter.run == 1 and not before.is_sure):
            moves = before.fault == "battery" and abs(jump_kw) > sheet.noise_kw and sheet.is_the_stores(residual_kw)
            if before.is_sure or not moves or sheet.load is None:
                return known, before.is_sure
            # Either the load meter or the grid's may see a store. The one that does moves when the store moves.
            is_load = abs(sheet.load.meter.value - sheet.load.meter.before) > abs(jump_kw) / 2
            return sheet.load if is_load else balancer, True
        is_sudden = self.count > 0 and (before.is_sure if before else abs(jump_kw) > abs(residual_kw) / 2)
        judged = (term for term in sheet.terms if term.is_follower or is_sudden)
        best = max(judged, key=lambda term: term.gain_kw(residual_kw, term.expected_kw), default=balancer)
        if best.gain_kw(residual_kw, best.expected_kw) > abs(residual_kw) / 2:
            return best, True
        if is_sudden or abs(balancer.kw + balancer.repaired_kw(residual_kw)) <= sheet.noise_kw:
            return balancer, is_sudden
        best = max(sheet.terms, key=lambda term: term.gain_kw(residual_kw, term.forecast_kw))
        return best if best.gain_kw(residual_kw, best.forecast_kw) > 0 else balancer, False

    def _frozen(self, sheet: Sheet, balancer: Term, blamed: Term, surprise_kw: float) -> Term | None:
        """When one meter is frozen and the load changes, it is the sound meter that seems to jump alone."""
        before, load = self.dispute, sheet.load
        if blamed.is_follower or (before and before.is_sure and before.is_certain):
            return None
        if (stopped := sheet.stopped()) and (before is None or stopped.meter.since < before.since):
            return stopped
        if before and before.seconds and self._ignores_us(sheet, balancer):
            return balancer
        # The balancing device took up our last move in full, so its meter is sound.
        moved_kw = abs(sheet.followers_kw - self.followers_kw)
        is_sound = moved_kw > sheet.noise_kw and abs(surprise_kw - self.surprise_kw) < moved_kw / 8
        return load if before and is_sound and load and load is not blamed and load.kw and load.meter.is_still else None

    def _settled(self, sheet: Sheet, residual_kw: float) -> Dispute | None:
        """The readings agree. But so does a reversed meter that reads zero: the fault must have been able to show."""
        before = self.dispute
        if before is None or not before.seconds or (term := sheet.term(before.meter)) is None:
            return None
        if sheet.at - before.at > (FORGIVEN_S if before.seconds >= LASTING_S else BRIEF_FORGIVEN_S):
            return None
        if before.fault == "frozen":
            return replace(before, is_hidden=True) if term.meter.run > 1 else None
        then_kw, now_kw = (
            (before.stores_kw, sheet.stores_kw) if before.fault == "battery" else (before.implied, term.kw)
        )
        due_kw = abs(before.read - before.implied) * (abs(now_kw / then_kw) if abs(then_kw) > sheet.noise_kw else 1.0)
        would_show = due_kw > sheet.noise_kw + sheet.unknown_kw.width
        return None if would_show and residual_kw < due_kw / 4 else replace(before, is_hidden=True)
