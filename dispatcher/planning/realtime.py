"""The real-time step: from the plans and the meters to the setpoints of this moment, and whether to plan again.

The daemon and the replay both call `RealTime.decide`. It reads no clock and keeps nothing: what it needs to remember
comes back in its result.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.contract import QUARTER_S, Demand, allowances, demand_charges
from dispatcher.planning.estimation import Estimate, Filtered, Measured, after_setpoints, noisiness
from dispatcher.planning.outlook import METERED, Outlook
from dispatcher.planning.problem import cut, plan_tradeoff, restricted
from dispatcher.planning.review import CHECKS_S, replan_inputs, review
from dispatcher.planning.start import planned_state
from dispatcher.records.conversions import to_step
from dispatcher.records.inputs import Override, PlanInputs
from dispatcher.records.plan import Step
from dispatcher.records.stored import StoredPlan
from solver.milp.optimiser import OutOfTimeError
from solver.plant import CARRIERS, Array, Carrier, Horizon, State, UnitState
from solver.plant.ratings import capacity_kw
from solver.plant.units import LOAD_NAMES
from solver.realtime import CommitmentError, Damping, Dispatch
from solver.topsis import Tradeoff

STALE_INTERVALS = 3
DEAD_BAND_SHARE = 0.025  # of a unit's rating
SMALLEST_LOAD_SHARE = 0.05  # a reading is measured against at least this share of all the loads
TEMPERATURE_SPAN_C = 20  # and a temperature against at least this
TIME_LIMIT_S = 2.0
# A plan's starts and stops fall on the hour, and ours a moment after it. That must not break a minimum time.
PUNCTUAL_H = 2 / 60

Fallback = Literal["no_readings", "commitment", "slow", "failed"]


@dataclass(frozen=True)
class Readings:
    """The latest reading of each meter, however old.

    loads: by a load file's column. `electric_kw` leaves out what the plant's own units draw.
    power_kw, soc: by unit.
    """

    loads: Mapping[str, Measured] = field(default_factory=dict)
    power_kw: Mapping[str, Measured] = field(default_factory=dict)
    soc: Mapping[str, Measured] = field(default_factory=dict)
    demand: Demand = field(default_factory=Demand)


@dataclass(frozen=True, eq=False)
class Memory:
    """What one step hands to the next. `step` holds the setpoints that have been in force since the Unix time `at`."""

    at: float
    step: Step
    estimate: Estimate
    loads: Mapping[str, Filtered]
    outlook: Outlook
    tradeoff: Tradeoff


@dataclass(frozen=True, eq=False)
class Decision:
    """`step` holds the setpoints, with the loads and levels that they are for.

    fallback, reason: why `step` is the plan's own, for programs and for people. `None` if real time made it.
    replan: what to make today's plan again from, if that is due.
    marginal: what another kWh of each carrier would cost now, with CO2 and energy at the plan's trade-off.
    """

    step: Step
    memory: Memory
    fallback: Fallback | None = None
    reason: str | None = None
    replan: PlanInputs | None = None
    marginal: Mapping[Carrier, float] = field(default_factory=dict)

    @property
    def source(self) -> Literal["plan", "realtime"]:
        return "plan" if self.fallback else "realtime"


class RealTime:
    """A site's real-time dispatch, for setpoints that hold for `interval_s`."""

    def __init__(self, config: Config, interval_s: float) -> None:
        self._config, self._interval_s, self._plant = config, interval_s, build_plant(config)

    def decide(
        self,
        memory: Memory | None,
        plans: Sequence[StoredPlan],
        readings: Readings,
        now: dt.datetime,
        unavailable: Sequence[str] = (),
        overrides: Sequence[Override] = (),
    ) -> Decision:
        """`plans` are today's and tomorrow's, oldest revision first. One must cover `now`.

        Start again with no memory when the configuration has changed. Whatever goes wrong in the solve, the result is
        the plan's step.
        """
        stored, planned = next((each, step) for each in reversed(plans) if (step := each.plan.step_at(now)))
        last_at = memory.at if memory else now.timestamp()
        memory = self._recalled(memory, plans, stored, planned, now)
        oldest = now.timestamp() - STALE_INTERVALS * self._interval_s
        loads, power_kw, soc = (
            {name: reading for name, reading in table.items() if reading.at >= oldest}
            for table in (readings.loads, readings.power_kw, readings.soc)
        )
        filtered = {
            key: Filtered.after(memory.loads.get(key), self._available(key, reading, memory), _least(key, planned))
            for key, reading in loads.items()
        }
        estimate = memory.estimate.corrected(self._plant, power_kw, soc, self._interval_s)
        memory = replace(memory, estimate=estimate, loads=filtered)
        on_plan = replace(memory, step=planned)
        if not loads.keys() - {"temperature_c"}:
            reason = f"No load meter has reported in the last {STALE_INTERVALS * self._interval_s:g} s."
            return Decision(planned, on_plan, "no_readings", reason)

        facts = {"unavailable": tuple(unavailable), "overrides": tuple(overrides), "peaks": readings.demand.peaks}
        inputs = partial(replan_inputs, stored, memory.outlook, _measured(memory), estimate.state, now, facts)
        try:
            edges = cut(self._edges(memory), overrides, now.timestamp())
            horizon = self._horizon(memory, edges, readings.demand, unavailable, overrides)
            dispatch = self._dispatch(memory, horizon, edges)
            step = to_step(
                self._plant, horizon, dispatch.first, 0, dt.datetime.fromtimestamp(edges[0], self._config.zone)
            )
            then_s, now_s = last_at - memory.outlook.start, memory.at - memory.outlook.start
            due = [check for check, every_s in CHECKS_S.items() if now_s // every_s != then_s // every_s]
            why = review(self._config, stored, dispatch, edges, now, due)
        except CommitmentError as error:
            why = review(self._config, stored, None, edges, now, ())
            return Decision(planned, on_plan, "commitment", f"The solve found that {error}.", inputs(why))
        except OutOfTimeError:
            return Decision(planned, on_plan, "slow", f"The solve took more than {TIME_LIMIT_S:g} s.")
        except Exception as error:  # whatever it was, the plan's step must go out
            return Decision(planned, on_plan, "failed", f"The solve failed: {str(error) or type(error).__name__}.")
        memory = replace(memory, step=step)
        marginal = {carrier: float(prices[0]) for carrier, prices in dispatch.marginal.items()}
        return Decision(step, memory, replan=inputs(why), marginal=marginal)

    def _recalled(
        self, memory: Memory | None, plans: Sequence[StoredPlan], stored: StoredPlan, planned: Step, now: dt.datetime
    ) -> Memory:
        """The memory as of now, with the plant where the last setpoints have taken it."""
        plant, plan = self._plant, stored.plan
        outlook = Outlook.of(self._config, plant, plan.date, plans, memory.outlook if memory else None)
        # On whole minutes or intervals, so that the same readings give the same setpoints however long the caller took.
        at = outlook.start + max((now.timestamp() - outlook.start) // tick * tick for tick in (self._interval_s, 60))
        keep_s = (STALE_INTERVALS + 1) * self._interval_s
        if memory is None or not 0 <= at - memory.at <= max(keep_s, QUARTER_S):
            state = planned_state(self._config, stored, now)
            return Memory(at, planned, Estimate(state).moved(state, at, keep_s), {}, outlook, plan_tradeoff(stored))
        state, tradeoff = memory.estimate.state, memory.tradeoff
        if at > memory.at:
            power_kw = {name: memory.step.power_kw(name) for name in plant.units}
            state = after_setpoints(plant, state, power_kw, (at - memory.at) / 3600)
        # New anchors would move the machines with nothing changed, so a date keeps the trade-off that it began with.
        if outlook.start != memory.outlook.start:
            tradeoff = plan_tradeoff(stored)
        return replace(
            memory, at=at, estimate=memory.estimate.moved(state, at, keep_s), outlook=outlook, tradeoff=tradeoff
        )

    def _available(self, key: str, reading: Measured, memory: Memory) -> Measured:
        """While we curtail PV and wind, their meters show our limit and not what they could give.

        That is then no less than the forecast, nor than we last took it to be, unless a limit of zero hides the night.
        """
        if key not in ("pv_kw", "wind_kw") or not memory.step.curtailed_kw:
            return reading
        forecast_kw = float(memory.outlook.series[key][memory.outlook.hour_of(np.array(reading.at))])
        share = 1 - memory.step.curtailed_kw / max(memory.step.pv_kw + memory.step.wind_kw, 1e-9)
        last_kw = getattr(memory.step, key)
        if abs(reading.value - share * last_kw) > 0.05 * reading.value + 1e-3:
            return reading
        return Measured(reading.at, max(reading.value, forecast_kw, last_kw * (reading.value > 1e-3)))

    def _edges(self, memory: Memory) -> Array:
        """One interval, then quarter hours to the end of the next hour, then hours until a day is covered."""
        now_s, interval_s = memory.at - memory.outlook.start, self._interval_s
        hours = (now_s // 3600 + np.arange(1, 25 + (now_s % 3600 > 0))) * 3600
        first = min((now_s // interval_s + 1) * interval_s, hours[0])
        quarters = np.arange(first // QUARTER_S + 1, hours[1] / QUARTER_S) * QUARTER_S
        edges = np.unique([now_s, first, *(quarters if interval_s <= QUARTER_S else ()), *hours])
        return np.asarray(edges + memory.outlook.start)

    def _horizon(
        self, memory: Memory, edges: Array, demand: Demand, unavailable: Sequence[str], overrides: Sequence[Override]
    ) -> Horizon:
        series, state = memory.outlook.corrected(edges[:-1], _measured(memory)), memory.estimate.state
        converters = {
            name: UnitState(unit.power_kw, unit.hours_in_state + PUNCTUAL_H) for name, unit in state.converters.items()
        }
        sources = {
            f"{name}_kw": series[f"{name}_kw"].round(3) * (name in self._config.renewable_sources)
            for name in ("pv", "wind")
        }
        horizon = Horizon(
            hours=np.diff(edges) / 3600,
            load_kw={carrier: series[f"{LOAD_NAMES[carrier]}_load_kw"].round(3) for carrier in CARRIERS},
            pv_kw=sources["pv_kw"],
            wind_kw=sources["wind_kw"],
            buy_price=series["buy_price"],
            sell_price=series["sell_price"],
            start=State(state.level_kwh, converters),
            cooling_day=series["cooling_day"] > 0.5,
            temperature_c=None if np.isnan(series["temperature_c"]).any() else series["temperature_c"].round(3),
            demand_charges=demand_charges(allowances(self._config, demand.peaks, edges), edges, demand.quarter_kw),
        )
        return restricted(self._config, horizon, edges, unavailable, overrides)[0]

    def _dispatch(self, memory: Memory, horizon: Horizon, edges: Array) -> Dispatch:
        commitment = {}
        for unit in (unit for unit in self._plant.converters if unit.switches):
            on, held_kw = memory.outlook.is_on(unit.name, edges[1:]), horizon.holds_kw.get(unit.name)
            if held_kw is not None:  # where the plan differs, the hold is kept as far as the unit's limits allow
                on = np.where(np.isnan(held_kw) | (on == (held_kw > 0)), on, np.nan)
            commitment[unit.name] = np.where(capacity_kw(unit, horizon) > 0, on, 0.0)
        dead_band = DEAD_BAND_SHARE * noisiness(self._interval_s)
        damping = Damping(
            {name: memory.step.power_kw(name) for name in self._plant.units},
            steps=max(int((horizon.hours < 1).sum()), 1) + (horizon.hours[0] < 1),
            dead_band_share=round(dead_band, 4),
            interval_h=self._interval_s / 3600,
        )
        return Dispatch(self._plant, horizon, memory.tradeoff, commitment, damping, TIME_LIMIT_S)


def is_large_change(memory: Memory, key: str, value: float) -> bool:
    """Whether a load meter's reading is worth a step of its own, before the interval is up."""
    if key not in METERED or key == "temperature_c":
        return False
    return key not in memory.loads or memory.loads[key].is_step(value, _least(key, memory.step))


def _least(key: str, step: Step) -> float:
    if key == "temperature_c":
        return TEMPERATURE_SPAN_C
    return SMALLEST_LOAD_SHARE * (step.electric_load_kw + step.heat_load_kw + step.cooling_load_kw)


def _measured(memory: Memory) -> dict[str, Measured]:
    return {key: Measured(each.at, each.value) for key, each in memory.loads.items()}
