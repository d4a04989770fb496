"""Ways to run the plant from day to day. Each carries its own state, also over days that are left out."""

import datetime as dt
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_billing
from dispatcher.config.times import utc_time
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.contract import shared_charges
from dispatcher.planning.driver import Driver
from dispatcher.planning.merit_order import operate
from dispatcher.planning.problem import configured_start, configured_state, plan_tradeoff
from dispatcher.records.conversions import to_horizon, to_schedule, to_start
from dispatcher.records.plan import Step, next_revision
from dispatcher.records.stored import StoredPlan
from dispatcher.replay.days import DayInputs, Foretold, Outcome, SettledDay
from dispatcher.replay.meters import Meters, metered, readings
from dispatcher.state import SiteState
from dispatcher.state.meters import Meter
from forecasts.seconds import HOUR_S
from forecasts.tariffs.demand import Peaks
from solver.plant import CARRIERS, GRID, Horizon, Plant, Schedule, State
from solver.plant.following import drawn_kwh
from solver.plant.ratings import kept_share
from solver.plant.simulator import Orders, simulate, state_after
from solver.plant.units import LOAD_NAMES
from solver.solution import Engine

DISPATCHER, PLAN_ONLY, PERFECT_FORESIGHT, HINDSIGHT = "dispatcher", "plan_only", "perfect_foresight", "hindsight"


class Strategy(ABC):
    """It acts on readings that are `delay_s` old."""

    def __init__(self, config: Config, delay_s: float) -> None:
        self._config, self._plant, self._delay_s = config, build_plant(config), delay_s
        self._meters, self._state = Meters(config, delay_s), configured_state(config)

    def run(self, inputs: DayInputs) -> Outcome:
        actuals = inputs.actual(self._config, self._state)
        outcome = self._settle(inputs, actuals)
        self._state = state_after(self._plant, actuals, outcome.settled.schedule, actuals.steps)
        return outcome

    @abstractmethod
    def _settle(self, inputs: DayInputs, actuals: Horizon) -> Outcome: ...


class Baseline(Strategy):
    """One of `BASELINES`. Until a reading has come it goes by the forecast, as the dispatcher does."""

    def __init__(self, config: Config, delay_s: float, name: str) -> None:
        super().__init__(config, delay_s)
        self._rule = BASELINES[name]
        self._ordered: deque[tuple[float, Orders]] = deque()
        self._has_contract = bool(self._rule.keeps_contract and build_billing(config))

    def _settle(self, inputs: DayInputs, actuals: Horizon) -> Outcome:
        plant, usable = self._plant, self._rule.usable(self._plant, actuals)
        on_time, edges = self._rule.controller(plant, usable), inputs.edges
        expected, series = metered(inputs.in_steps(inputs.today.forecast, actuals.start)), metered(actuals)
        peaks: Peaks | None = None

        def late(step: int, state: State) -> Orders:
            now = utc_time(edges[step])
            came = {key: float(values[step]) for key, values in series.items()}
            self._meters.report(edges[step], list(readings(plant, now, came, state, {})))
            meters = self._meters.read(now).meters
            # What was read before a day that was left out says nothing of this one.
            is_read = bool(meters) and edges[step] - meters["electric_kw"].at < self._delay_s + inputs.step_s
            read = {key: np.full(actuals.steps, meters[key].value) for key in series if key in meters}
            read = read if is_read else expected
            loads = {carrier: read[f"{LOAD_NAMES[carrier]}_kw"] for carrier in CARRIERS}
            seen = replace(usable, load_kw=loads, pv_kw=read["pv_kw"], wind_kw=read["wind_kw"])
            seen = replace(seen, temperature_c=read.get("temperature_c"))
            known = replace(state, level_kwh=self._reckoned(meters, inputs.step_s / HOUR_S)) if is_read else state
            self._ordered.append((edges[step], self._rule.controller(plant, seen)(step, known)))
            return self._ordered[-1][1]

        def orders(step: int, state: State) -> Orders:
            nonlocal usable, on_time, peaks
            now = utc_time(edges[step])
            if self._has_contract and (latest := self._meters.read(now).imports.peaks(self._config, now)) != peaks:
                peaks = latest
                usable = replace(usable, demand_charges=shared_charges(self._config, peaks, edges, None))
                on_time = self._rule.controller(plant, usable)
            return (late if self._delay_s else on_time)(step, state)

        steps = []
        for step, settled in enumerate(operate(plant, usable, orders)):
            steps.append(settled)
            if self._has_contract:
                self._meters.bought(edges[step], edges[step + 1], settled.power_kw[GRID].item())
        return Outcome(SettledDay.of(plant, actuals, Schedule.joined(steps)))

    def _reckoned(self, meters: Mapping[str, Meter], hours: float) -> dict[str, float]:
        """The levels that were read, moved by the orders since."""
        while self._ordered and self._ordered[0][0] < meters["electric_kw"].at:
            self._ordered.popleft()
        length = np.array([hours])
        levels = {store.name: meters[f"{store.name}_soc"].value * store.capacity_kwh for store in self._plant.stores}
        for _, orders in self._ordered:
            for store in self._plant.stores:
                drawn = drawn_kwh(store, orders.power_kw[store.name], length)
                levels[store.name] = (levels[store.name] * kept_share(store, length) - drawn).item()
        return levels


class Planner(Strategy):
    """A strategy that plans each day the evening before."""

    def __init__(self, config: Config, delay_s: float, engine: Engine) -> None:
        super().__init__(config, delay_s)
        self._engine = engine
        self._tomorrow: StoredPlan | None = None
        self._revision: int | None = None

    def _todays_plan(self, foretold: Foretold) -> StoredPlan:
        """Last evening's. Failing that, it starts from the true state: over a day that is left out, nothing moves."""
        planned, self._tomorrow = self._tomorrow, None
        if planned and planned.plan.date == foretold.forecast.date:
            return planned
        is_first = self._revision is None
        start = configured_start(self._config) if is_first else to_start(self._plant, self._state, "settled")
        midnight, imports = foretold.forecast.hours[0].start, self._meters.site.imports
        driver = Driver(self._config, SiteState(site=self._config.site.id), None, (), foretold.known_at)
        changes = {"start": start, "peaks": imports.peaks(self._config, midnight), "engine": self._engine}
        inputs = driver.inputs(foretold.forecast, None, from_now=False).model_copy(update=changes)
        return driver.plan(inputs, self._next_revision(foretold.known_at))

    def _plan_tomorrow(self, foretold: Foretold, today: StoredPlan, now: dt.datetime) -> None:
        driver, replaced = self._driver(today, now), self._tomorrow.plan if self._tomorrow else None
        inputs = driver.inputs(foretold.forecast, replaced, from_now=False).model_copy(update={"engine": self._engine})
        self._tomorrow = driver.plan(inputs, self._next_revision(now))

    def _driver(self, today: StoredPlan, now: dt.datetime) -> Driver:
        return Driver(self._config, self._meters.read(now), today, (), now)

    def _next_revision(self, now: dt.datetime) -> int:
        self._revision = next_revision(self._revision, now)
        return self._revision


class PlanOnly(Planner):
    """The plan is followed whatever comes. With `foresight`, it was made knowing the day and the state at its start."""

    def __init__(self, config: Config, delay_s: float, engine: Engine, *, foresight: bool) -> None:
        super().__init__(config, delay_s, engine)
        self._foresight = foresight

    def _settle(self, inputs: DayInputs, actuals: Horizon) -> Outcome:
        plant, tomorrow = self._plant, None if self._foresight else inputs.tomorrow
        today = self._todays_plan(inputs.today._replace(forecast=inputs.actuals) if self._foresight else inputs.today)
        steps = [step for step in today.plan.steps for _ in range(HOUR_S // inputs.step_s)]
        schedule = simulate(plant, actuals, orders_of(plant, steps))
        late_s = math.ceil(self._delay_s / inputs.step_s) * inputs.step_s
        for step, at in enumerate(inputs.edges[:-1].tolist()):
            now, due = dt.datetime.fromtimestamp(at, self._config.zone), tomorrow and not self._tomorrow
            # Only the plan needs readings, and only the latest that will have come by then.
            if tomorrow and due and 0 <= at + late_s - tomorrow.known_at.timestamp() < inputs.step_s:
                state = state_after(plant, actuals, schedule, step)
                outputs_kw = {name: unit.power_kw for name, unit in state.converters.items()}
                self._meters.report(at, list(readings(plant, now, {}, state, outputs_kw)))
            if tomorrow and due and at >= tomorrow.known_at.timestamp():
                self._plan_tomorrow(tomorrow, today, now)
            self._meters.bought(at, at + inputs.step_s, float(schedule.power_kw[GRID][step]))
        self._meters.read(utc_time(inputs.edges[-1]))
        return Outcome(SettledDay.of(plant, actuals, schedule), today.plan, plan_tradeoff(today).co2)


def orders_of(plant: Plant, steps: Sequence[Step]) -> Orders:
    return Orders.of(to_schedule(plant, steps), to_horizon(steps, np.ones(len(steps)), State()))
