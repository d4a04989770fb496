"""Ways to run the plant from day to day. Each carries its own state, also over days that are left out."""

import datetime as dt
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.baselines import BASELINES, operate
from dispatcher.planning.planner import make_plan
from dispatcher.planning.plant_state import PlantState
from dispatcher.planning.problem import configured_start, configured_state, plan_tradeoff
from dispatcher.planning.start import expected_start
from dispatcher.records.conversions import to_horizon, to_schedule, to_start
from dispatcher.records.inputs import PlanInputs, previous_steps
from dispatcher.records.plan import Step, next_revision
from dispatcher.records.stored import StoredPlan
from dispatcher.replay.days import HOUR_S, DayInputs, Foretold, Outcome, SettledDay
from dispatcher.replay.meters import Meters, Seen, metered
from solver.plant import CARRIERS, GRID, Horizon, Plant, State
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
        self._meters.begin(inputs, actuals)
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

    def _settle(self, inputs: DayInputs, actuals: Horizon) -> Outcome:
        plant, usable = self._plant, self._rule.usable(self._plant, actuals)
        on_time, edges = self._rule.controller(plant, usable), inputs.edges
        expected = metered(inputs.in_steps(inputs.today.forecast, actuals.start))

        def late(step: int, state: State) -> Orders:
            seen = self._meters.read(step, state)
            read = {key: np.full(actuals.steps, value) for key, value in seen.loads.items()} if seen else expected
            loads = {carrier: read[f"{LOAD_NAMES[carrier]}_kw"] for carrier in CARRIERS}
            readings = replace(usable, load_kw=loads, pv_kw=read["pv_kw"], wind_kw=read["wind_kw"])
            readings = replace(readings, temperature_c=read.get("temperature_c"))
            known = replace(state, level_kwh=self._reckoned(seen, inputs.step_s / HOUR_S)) if seen else state
            self._ordered.append((edges[step], self._rule.controller(plant, readings)(step, known)))
            return self._ordered[-1][1]

        return Outcome(SettledDay.of(plant, actuals, operate(plant, usable, late if self._delay_s else on_time)))

    def _reckoned(self, seen: Seen, hours: float) -> dict[str, float]:
        """The levels that were read, moved by the orders since."""
        while self._ordered and self._ordered[0][0] < seen.at:
            self._ordered.popleft()
        levels, length = dict(seen.state.level_kwh), np.array([hours])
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
        facts = {"forecast": foretold.forecast, "start": start, "peaks": self._meters.peaks}
        return self._plan(PlanInputs(**facts, engine=self._engine, seed=self._config.solver.seed), foretold.known_at)

    def _plan_tomorrow(self, foretold: Foretold, today: StoredPlan, seen: Seen | None, now: dt.datetime) -> None:
        config = self._config
        told = seen.told(config, self._plant) if seen else PlantState(site=config.site.id)
        inputs = PlanInputs(
            forecast=foretold.forecast,
            start=expected_start(config, today, told, now, today.plan.valid_until),
            peaks=seen.demand.peaks if seen else today.inputs.peaks,
            previous=previous_steps(self._tomorrow.plan if self._tomorrow else None),
            engine=self._engine,
            seed=config.solver.seed,
        )
        self._tomorrow = self._plan(inputs, now)

    def _plan(self, inputs: PlanInputs, now: dt.datetime) -> StoredPlan:
        self._revision = next_revision(self._revision, now)
        return StoredPlan(make_plan(self._config, inputs, now=now, revision=self._revision), inputs, self._config)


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
        for step, at in enumerate(inputs.edges[:-1].tolist()):
            # Only the plan needs readings, and only the latest.
            if tomorrow and not self._tomorrow and at + self._delay_s + inputs.step_s > tomorrow.known_at.timestamp():
                seen = self._meters.read(step, state_after(plant, actuals, schedule, step))
                if at >= tomorrow.known_at.timestamp():
                    self._plan_tomorrow(tomorrow, today, seen, dt.datetime.fromtimestamp(at, self._config.zone))
            self._meters.bought(float(schedule.power_kw[GRID][step]))
        return Outcome(SettledDay.of(plant, actuals, schedule), today.plan, plan_tradeoff(today).co2)


def orders_of(plant: Plant, steps: Sequence[Step]) -> Orders:
    return Orders.of(to_schedule(plant, steps), to_horizon(steps, np.ones(len(steps)), State()))
