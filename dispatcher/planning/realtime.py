"""The real-time step: from the site's state and the plans to the setpoints of this moment.

The daemon and the replay both call `RealTime.decide`. It reads no clock, and all that it must remember is in the state.
"""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import midnight, utc_time
from dispatcher.planning.contract import realtime_charges
from dispatcher.planning.outlook import Outlook, measured_loads
from dispatcher.planning.problem import cut, plan_tradeoff, restricted
from dispatcher.planning.start import expected_state
from dispatcher.planning.triggers import CHECKS_S, review
from dispatcher.records.conversions import balancing_devices, to_step
from dispatcher.records.inputs import Override
from dispatcher.records.plan import Step
from dispatcher.records.readings import FORECAST_KEYS, LEASE
from dispatcher.records.status import Fallback
from dispatcher.records.stored import StoredPlan
from dispatcher.state import Day, Measured, Sent, SiteState
from dispatcher.state.balance import LASTING_S
from dispatcher.state.meters import TOGETHER_S, noisiness
from dispatcher.state.units import Rating
from forecasts.errors import Note
from forecasts.seconds import QUARTER_S
from solver.milp.optimiser import OutOfTimeError
from solver.plant import CARRIERS, GRID, Array, Carrier, Converter, Horizon, State, UnitState
from solver.plant.objectives import demand_cost
from solver.plant.ratings import capacity_kw
from solver.plant.units import LOAD_NAMES
from solver.realtime import CommitmentError, Damping, Dispatch, NoDispatchError

STALE_INTERVALS = 3
DEAD_BAND_SHARE = 0.025  # of a unit's rating
TIME_LIMIT_S = 2.0
# A plan's starts and stops fall on the hour, and ours a moment after it. That must not break a minimum time.
PUNCTUAL_H = 2 / 60
GUARDED_S = 3600  # how far ahead the limits are kept on both of two readings that disagree
DUST_KW = 0.05


@dataclass(frozen=True, eq=False)
class Decision:
    """What the plant is to do from the Unix time `at`, where it stands at `start`.

    step: the powers, with the loads and levels that they are for.
    order_kw: the orders that differ from those powers, as for a weak unit or one that is ramping back to the plan.
    fallback, reason: why `step` is the plan's own, for programs and for people. `None` if real time made it.
    replan: why today should be planned again, if it should.
    marginal: what another kWh of each carrier would cost now, with CO2 and energy at the plan's trade-off.
    """

    at: float
    interval_s: float
    step: Step
    start: State
    forecast: dict[str, float]
    day: Day | None = None
    order_kw: Mapping[str, float] = field(default_factory=dict)
    fallback: Fallback | None = None
    reason: str | None = None
    replan: Note | None = None
    marginal: Mapping[Carrier, float] = field(default_factory=dict)

    @property
    def source(self) -> Literal["plan", "realtime"]:
        return "plan" if self.fallback else "realtime"

    def sent(self, config: Config, now: dt.datetime, *, live: bool, overridden: Sequence[str] = ()) -> Sent:
        """As the state records it, once it has gone out."""
        step, plant = self.step, build_plant(config)
        order_kw = {name: kw for name, kw in self.order_kw.items() if name not in overridden}
        return Sent(
            at=self.at,
            sent_at=now.timestamp(),
            until=max(now + LEASE, step.end).timestamp(),
            step=step,
            order_kw={name: order_kw.get(name, step.power_kw(name)) for name in config.devices},
            interval_s=self.interval_s,
            balancing=tuple(sorted(balancing_devices(plant, step))),
            overridden=tuple(overridden),
            ramping=tuple(order_kw) if self.fallback else (),
            forecast=self.forecast,
            live=live,
            solved=not self.fallback,
        )


class RealTime:
    """A site's real-time dispatch, for setpoints that hold for `interval_s`."""

    def __init__(self, config: Config, interval_s: float) -> None:
        self.config, self.interval_s, self.plant = config, interval_s, build_plant(config)
        self._outlook: Outlook | None = None

    def decide(
        self, site: SiteState, plans: Sequence[StoredPlan], now: dt.datetime, overrides: Sequence[Override] = ()
    ) -> Decision:
        """`plans` are today's and tomorrow's, oldest revision first. One must cover `now`.

        Whatever goes wrong in the solve, the result is the plan's step.
        """
        stored = next(each for each in reversed(plans) if each.plan.step_at(now))
        self._outlook = outlook = Outlook.of(self.config, stored.plan.date, plans, site.day, self._outlook)
        day = self._day(site.day, outlook, stored)

        def planned(fallback: Fallback, reason: str, replan: Note | None = None) -> Decision:
            return replace(self.planned(site, stored, now, fallback, reason), day=day, replan=replan)

        if not self.has_readings(site, now):
            stale_s = STALE_INTERVALS * self.interval_s
            return planned("no_readings", f"No load meter has reported in the last {stale_s:g} s, nor enough devices.")
        moment = _Moment(self, site, stored, outlook, day, now, overrides)
        try:
            return moment.decide()
        except CommitmentError as error:
            why = review(self.config, stored, None, moment.edges, now, ())
            return planned("commitment", f"The solve found that {error}.", why)
        except OutOfTimeError:
            return planned("slow", f"The solve took more than {TIME_LIMIT_S:g} s.")
        except Exception as error:  # whatever it was, the plan's step must go out
            return planned("failed", f"The solve failed: {str(error) or type(error).__name__}.")

    def planned(self, site: SiteState, stored: StoredPlan, now: dt.datetime, why: Fallback, reason: str) -> Decision:
        """The plan's own step. A unit that real time has taken elsewhere goes back on its ramp."""
        config, at, step = self.config, self.tick(now), stored.plan.step_at(now)
        assert step
        hour = next(hour for hour in reversed(stored.inputs.forecast.hours) if hour.start <= step.start)
        forecast = {key: value for key, name in FORECAST_KEYS.items() if (value := getattr(hour, name)) is not None}
        start = expected_state(config, stored, site, utc_time(at), utc_time(at)) if config.realtime.enabled else State()
        sent, order_kw = site.sent_at(at), dict[str, float]()
        for name in start.converters if sent and sent.live else ():
            is_free = name not in (*step.unavailable, *step.held, *site.availability.out(config, now))
            if sent and is_free and (sent.solved or name in sent.ramping) and name in site.units:
                power_kw = site.units[name].on_ramp_kw(
                    Rating.of(self.plant, name), step.power_kw(name), at, min(self.interval_s, 60)
                )
                order_kw |= {name: round(power_kw, 3)} if power_kw != step.power_kw(name) else {}
        return Decision(at, self.interval_s, step, start, forecast, None, order_kw, why, reason)

    def has_readings(self, site: SiteState, now: dt.datetime) -> bool:
        oldest = now.timestamp() - STALE_INTERVALS * self.interval_s
        return any(signal.latest.at >= oldest for key, signal in site.loads.items() if key != "temperature_c")

    def tick(self, now: dt.datetime) -> float:
        """On whole minutes or intervals, so that the same readings give the same setpoints however long we took."""
        start = midnight(self.config, self.config.site_time(now).date())
        return start + max((now.timestamp() - start) // tick * tick for tick in (self.interval_s, 60))

    def _day(self, day: Day | None, outlook: Outlook, stored: StoredPlan) -> Day:
        objective = stored.config.objective
        kept = day.tradeoff_for(outlook.start, objective) if day else None
        return Day(outlook.start, objective.values, kept or plan_tradeoff(stored), outlook.first_day)


@dataclass(frozen=True, eq=False)
class _Moment:
    """One real-time step while it is worked out."""

    realtime: RealTime
    site: SiteState
    stored: StoredPlan
    outlook: Outlook
    day: Day
    now: dt.datetime
    overrides: Sequence[Override]

    def decide(self) -> Decision:
        config, plant, site, at = self.realtime.config, self.realtime.plant, self.site, self.at
        latest = measured_loads(config, site, at, doubted=True)
        # A jump that nothing has confirmed may move what can be taken back. All else waits for the confirmed loads.
        dispatch, why = self._solve_in_doubt(latest) if latest != self.loads else (None, None)
        if dispatch and self._may_feed_back(dispatch):
            dispatch = None
        if dispatch is None or why or self._is_rash(dispatch):
            sure = self._solve(self.horizon)
            why = self._review(sure)
            dispatch = dispatch if dispatch and not self._is_rash(dispatch, sure) else sure
        dispatch, shift_kw = self._guarded(dispatch)
        step = to_step(plant, dispatch.horizon, dispatch.first, 0, dt.datetime.fromtimestamp(at, config.zone))
        if shift_kw:
            step = step.model_copy(
                update={key: getattr(step, key) - shift_kw for key in ("grid_kw", "electric_load_kw")}
            )
        marginal = {carrier: float(prices[0]) for carrier, prices in dispatch.marginal.items()}
        forecast, order_kw = self.outlook.forecast_at(at), self._orders(step)
        interval_s = self.realtime.interval_s
        return Decision(at, interval_s, step, self.start, forecast, self.day, order_kw, replan=why, marginal=marginal)

    @cached_property
    def at(self) -> float:
        return self.realtime.tick(self.now)

    @cached_property
    def start(self) -> State:
        return expected_state(self.realtime.config, self.stored, self.site, utc_time(self.at), utc_time(self.at))

    @cached_property
    def loads(self) -> dict[str, Measured]:
        """Those that are confirmed."""
        return measured_loads(self.realtime.config, self.site, self.at)

    @cached_property
    def horizon(self) -> Horizon:
        return self._horizon(self.loads)

    @cached_property
    def edges(self) -> Array:
        """One interval, then quarter hours to the end of the next hour, then hours until a day is covered."""
        now_s, interval_s = self.at - self.outlook.start, self.realtime.interval_s
        hours = [(now_s // 3600 + ahead) * 3600 for ahead in range(1, 25 + (now_s % 3600 > 0))]
        first = min((now_s // interval_s + 1) * interval_s, hours[0])
        quarters = range(int(first // QUARTER_S + 1) * QUARTER_S, int(hours[1]), QUARTER_S)
        edges = np.array([now_s, first, *(quarters if interval_s <= QUARTER_S else ()), *hours])
        return cut(edges + self.outlook.start, self.overrides, self.now.timestamp())

    def _horizon(self, loads: Mapping[str, Measured]) -> Horizon:
        config, site, edges, now = self.realtime.config, self.site, self.edges, self.now
        series = self.outlook.corrected(edges[:-1], loads)
        sources = {name: series[f"{name}_kw"].round(3) * (name in config.renewable_sources) for name in ("pv", "wind")}
        converters = {n: UnitState(u.power_kw, u.hours_in_state + PUNCTUAL_H) for n, u in self.start.converters.items()}
        peaks = site.imports.peaks(config, now)
        horizon = Horizon(
            hours=np.diff(edges) / 3600,
            load_kw={carrier: series[f"{LOAD_NAMES[carrier]}_load_kw"].round(3) for carrier in CARRIERS},
            pv_kw=sources["pv"],
            wind_kw=sources["wind"],
            buy_price=series["buy_price"],
            sell_price=series["sell_price"],
            start=State(self.start.level_kwh, converters),
            cooling_day=series["cooling_day"] > 0.5,
            temperature_c=None if np.isnan(series["temperature_c"]).any() else series["temperature_c"].round(3),
            demand_charges=realtime_charges(
                config, peaks, edges, self.outlook.peaks, site.imports.quarter_kw(config, now)
            ),
        )
        out = sorted(site.availability.out(config, now))
        horizon, _ = restricted(config, horizon, edges, out, self.overrides, site.limits(config, now))
        return self._made_up_for(self._ready_for_island(horizon))

    def _ready_for_island(self, horizon: Horizon) -> Horizon:
        """Before an outage of the grid, the stores keep enough for its forecast, however low the loads are now."""
        is_out = horizon.is_out(GRID)
        if is_out[0] or not is_out.any():
            return horizon
        raw = self.outlook.corrected(self.edges[:-1], {})
        least_kw = {carrier: raw[f"{LOAD_NAMES[carrier]}_load_kw"].round(3) * is_out for carrier in CARRIERS}
        return replace(horizon, load_kw={c: np.maximum(kw, least_kw[c]) for c, kw in horizon.load_kw.items()})

    def _made_up_for(self, horizon: Horizon) -> Horizon:
        """Until we know a unit's limit, the others make up what it fails to give, and it is asked for no more."""
        plant, sent, first = self.realtime.plant, self.site.sent_at(self.at), np.arange(horizon.steps) == 0
        missing_kw, limits_kw = 0.0, dict(horizon.limits_kw)
        for name in (name for name, unit in plant.units.items() if unit.carrier == "electricity"):
            astray = self.site.units[name].astray if sent and sent.follows(name) else None
            if not (astray and astray.is_believed and astray.steady_s and self.at - astray.at <= TOGETHER_S):
                continue
            if not horizon.is_out(name)[0]:
                missing_kw += astray.expected_kw
            missing_kw -= astray.kw
            low_kw, high_kw = limits_kw.get(name, (np.full(horizon.steps, -np.inf), np.full(horizon.steps, np.inf)))
            if abs(astray.kw) < abs(astray.expected_kw) and np.isnan(horizon.holds_kw.get(name, [np.nan])[0]):
                low_kw = np.where(first & (astray.expected_kw < 0), np.maximum(low_kw, astray.expected_kw), low_kw)
                high_kw = np.where(first & (astray.expected_kw > 0), np.minimum(high_kw, astray.expected_kw), high_kw)
            limits_kw[name] = low_kw, high_kw
        return replace(_with_more_load(horizon, missing_kw * first), limits_kw=limits_kw) if missing_kw else horizon

    def _solve(self, horizon: Horizon) -> Dispatch:
        plant, interval_s, commitment = self.realtime.plant, self.realtime.interval_s, {}
        for unit in (unit for unit in plant.converters if unit.switches):
            on, held_kw = self.outlook.is_on(unit.name, self.edges[1:]), horizon.holds_kw.get(unit.name)
            if held_kw is not None:  # where the plan differs, the hold is kept as far as the unit's limits allow
                on = np.where(np.isnan(held_kw) | (on == (held_kw > 0)), on, np.nan)
            commitment[unit.name] = np.where(capacity_kw(unit, horizon) > 0, on, 0.0)
        last = sent.step if (sent := self.site.sent_at(self.at)) else self.stored.plan.step_at(self.now)
        damping = Damping(
            {name: last.power_kw(name) if last else 0.0 for name in plant.units},
            steps=max(int((horizon.hours < 1).sum()), 1) + (horizon.hours[0] < 1),
            dead_band_share=round(DEAD_BAND_SHARE * noisiness(interval_s), 4),
            interval_h=interval_s / 3600,
        )
        return Dispatch(plant, horizon, self.day.tradeoff, commitment, damping, TIME_LIMIT_S)

    def _solve_in_doubt(self, loads: Mapping[str, Measured]) -> tuple[Dispatch | None, Note | None]:
        try:
            dispatch = self._solve(self._horizon(loads))
        except NoDispatchError:
            return None, None
        return dispatch, self._review(dispatch)

    def _review(self, dispatch: Dispatch) -> Note | None:
        sent = self.site.sent
        then_s, now_s = (sent.at if sent else self.at) - self.outlook.start, self.at - self.outlook.start
        due = [check for check, every_s in CHECKS_S.items() if now_s // every_s != then_s // every_s]
        if any(abs(self.at - each.since) < LASTING_S for each in self.site.disputes().values()):
            due = []  # a saving is not worth a new plan on loads that a wrong meter may just have spoilt
        return review(self.realtime.config, self.stored, dispatch, self.edges, self.now, due)

    def _may_feed_back(self, dispatch: Dispatch) -> bool:
        """Whether the site would pass its export limit, should a jump that only the grid meter shows be untrue."""
        grid, load = self.realtime.plant.grid, self.site.meters.get("electric_kw")
        if not grid or (load and self.at - load.at <= TOGETHER_S):
            return False
        jump_kw = _net_load_kw(dispatch.horizon) - _net_load_kw(self.horizon)
        return dispatch.first.power_kw[GRID].item() - jump_kw < -grid.max_export_kw - DUST_KW and jump_kw > 0

    def _is_rash(self, dispatch: Dispatch, sure: Dispatch | None = None) -> bool:
        """Whether it starts or stops a generator or a unit that switches, or breaks a ramp, and `sure` does not."""
        return any(
            (switches and (unit.switches or unit.carrier == "electricity")) or (falls and power_kw > 0)
            for unit, power_kw, switches, falls in self._moves(dispatch, sure)
        )

    def _guarded(self, dispatch: Dispatch) -> tuple[Dispatch, float]:
        """While meters disagree, the contract and the export limit are kept on either reading, if that can be done.

        The solve is then for the lower load, under a contract that is less by the difference. Also gives the shift.
        """
        (low_kw, high_kw), horizon, grid = self.site.doubt_kw, dispatch.horizon, self.realtime.plant.grid
        dispute = self.site.disputes().get("electricity")
        if dispute and dispute.meter == f"{GRID}_kw" and dispute.ratio > 1 and horizon.demand_charges:
            # This difference shrinks with the import. What counts is its size at the contract.
            high_kw = min(float(each.free_kw[0]) for each in horizon.demand_charges) * (1 - 1 / dispute.ratio)
        if not (grid and (low_kw or high_kw)) or horizon.is_out(GRID)[0]:
            return dispatch, 0.0
        grid_kw, soon = dispatch.first.power_kw[GRID].item(), self.edges[:-1] < self.at + GUARDED_S
        low_kw = max(low_kw, -float(horizon.load_kw["electricity"][0])) * (grid_kw + low_kw < -grid.max_export_kw)
        if not low_kw and all(grid_kw + high_kw <= each.free_kw[0] for each in horizon.demand_charges):
            return dispatch, 0.0
        charges = tuple(
            replace(each, free_kw=each.free_kw - (high_kw - low_kw) * soon) for each in horizon.demand_charges
        )
        if any((each.free_kw < 0).any() for each in charges):
            return dispatch, 0.0
        try:
            guarded = self._solve(
                replace(_with_more_load(horizon, np.where(soon, low_kw, 0.0)), demand_charges=charges)
            )
        except NoDispatchError:
            return dispatch, 0.0
        costs = [float(demand_cost(each.horizon, each.ahead)) for each in (guarded, dispatch)]
        if costs[0] > costs[1] + 1 or self._breaks_more(guarded, dispatch):
            return dispatch, 0.0
        return guarded, low_kw

    def _breaks_more(self, guarded: Dispatch, plain: Dispatch) -> bool:
        unserved_kw = (guarded.first.unserved_kw[c].item() - plain.first.unserved_kw[c].item() for c in CARRIERS)
        return max(unserved_kw) > DUST_KW or any(
            (unit.switches and switches) or falls for unit, _, switches, falls in self._moves(guarded, plain)
        )

    def _moves(self, dispatch: Dispatch, other: Dispatch | None) -> Iterator[tuple[Converter, float, bool, bool]]:
        """Each converter and its power; whether it starts or stops; and whether it falls faster than its ramp.

        What `other` does too does not count.
        """
        for unit in self.realtime.plant.converters:
            power_kw, before = dispatch.first.power_kw[unit.name].item(), self.start.converters.get(unit.name)
            before_kw = before.power_kw if before else power_kw
            other_kw = other.first.power_kw[unit.name].item() if other else before_kw
            ramp_kw = (unit.ramp_kw_per_hour or np.inf) * dispatch.horizon.hours[0]
            falls = power_kw < min(before_kw - ramp_kw, other_kw) - DUST_KW
            yield unit, power_kw, (power_kw > 0) != (other_kw > 0), falls

    def _orders(self, step: Step) -> dict[str, float]:
        """A weak unit is asked for more than we count on."""
        sent, order_kw = self.site.sent_at(self.at), {}
        for name, unit in self.site.units.items():
            if (
                unit.is_weak
                and sent
                and sent.live
                and name in step.units
                and name not in (*step.unavailable, *step.held)
            ):
                rating, wanted_kw = Rating.of(self.realtime.plant, name), step.power_kw(name)
                power_kw = unit.order_for_kw(rating, wanted_kw)
                order_kw[name] = round(
                    unit.on_ramp_kw(rating, power_kw, self.at, step.duration_s) if wanted_kw else power_kw, 3
                )
        return order_kw


def _with_more_load(horizon: Horizon, more_kw: Array) -> Horizon:
    electric_kw = np.maximum(horizon.load_kw["electricity"] + more_kw, 0.0).round(3)
    return replace(horizon, load_kw={**horizon.load_kw, "electricity": electric_kw})


def _net_load_kw(horizon: Horizon) -> float:
    return float(horizon.load_kw["electricity"][0] - horizon.pv_kw[0] - horizon.wind_kw[0])
