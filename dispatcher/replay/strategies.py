"""Ways to run the plant from day to day. Each carries its own state, also over days that are left out."""

import datetime as dt
from dataclasses import dataclass, replace

from dispatcher.config import Config
from dispatcher.config.service import OperationSection
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.carry import carried_forward
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import build_problem, configured_start
from dispatcher.records.conversions import to_schedule, to_start
from dispatcher.records.inputs import Forecast, PlanInputs
from dispatcher.records.plan import Plan, Start, next_revision
from solver.plant import Horizon, Plant, Schedule, State
from solver.plant.simulator import Orders, simulate, state_after
from solver.solution import Engine

DISPATCHER, PERFECT_FORESIGHT = "dispatcher", "perfect_foresight"


@dataclass(frozen=True)
class DayInputs:
    """The forecast that was made at `known_at`, and the actual loads and weather in the same form."""

    known_at: dt.datetime
    forecast: Forecast
    actuals: Forecast


@dataclass(frozen=True, eq=False)
class SettledDay:
    """The actual day, from a strategy's own start, and what the plant did in it."""

    actuals: Horizon
    schedule: Schedule


@dataclass(eq=False)
class Baseline:
    """One of `BASELINES`."""

    config: Config
    name: str
    _state: State | None = None

    def run(self, inputs: DayInputs) -> tuple[SettledDay, None]:
        plant, actuals = _actual_day(self.config, inputs, self._state)
        schedule = BASELINES[self.name](plant, actuals)
        self._state = state_after(plant, actuals, schedule, actuals.steps)
        return SettledDay(actuals, schedule), None


@dataclass(eq=False)
class DayAhead:
    """Plan each day and settle the plan. With `foresight`, the planner knows the day and the state at its start."""

    config: Config
    engine: Engine
    foresight: bool
    _state: State | None = None
    _last: tuple[Plan, SettledDay] | None = None

    def run(self, inputs: DayInputs) -> tuple[SettledDay, Plan]:
        config = self.config
        plant, actuals = _actual_day(config, inputs, self._state)
        plan_inputs = PlanInputs(
            forecast=inputs.actuals if self.foresight else inputs.forecast,
            start=self._expected_start(plant, inputs.known_at, actuals.start),
            engine=self.engine,
            seed=config.solver.seed,
        )
        plan = make_plan(config, plan_inputs, now=inputs.known_at, revision=next_revision(None, inputs.known_at))
        orders = Orders.of(to_schedule(plant, plan.steps), build_problem(config, plan_inputs).horizon)
        settled = SettledDay(actuals, simulate(plant, actuals, orders))
        self._state, self._last = state_after(plant, actuals, settled.schedule, actuals.steps), (plan, settled)
        return settled, plan

    def _expected_start(self, plant: Plant, known_at: dt.datetime, true_start: State) -> Start:
        """The last state that was settled by `known_at`, carried through the rest of the plan in force."""
        if self._last is None:
            return configured_start(self.config)
        plan, settled = self._last
        if self.foresight or plan.date != known_at.date():
            return to_start(plant, true_start, "settled")  # after a day that was left out, nothing has moved since
        ended = sum(step.end.timestamp() <= known_at.timestamp() for step in plan.steps)
        known = state_after(plant, settled.actuals, settled.schedule, ended)
        expected = carried_forward(plant, plan, known, plan.steps[ended].start, plan.valid_until)
        return to_start(plant, expected, "settled")


Strategy = Baseline | DayAhead


def strategies(config: Config, engine: Engine, *, foresight: bool) -> dict[str, Strategy]:
    """All of them by name, the dispatcher first. No plan of theirs is live."""
    shadow = config.model_copy(update={"operation": OperationSection(mode="shadow")})
    return {
        DISPATCHER: DayAhead(shadow, engine, foresight),
        **{name: Baseline(shadow, name) for name in BASELINES},
        PERFECT_FORESIGHT: DayAhead(shadow, "milp", foresight=True),
    }


def _actual_day(config: Config, inputs: DayInputs, state: State | None) -> tuple[Plant, Horizon]:
    """The actuals with the outage windows, entered in `state` or else at the configured levels."""
    problem = build_problem(
        config, PlanInputs(forecast=inputs.actuals, start=configured_start(config), engine="milp", seed=0)
    )
    return problem.plant, replace(problem.horizon, start=state or problem.horizon.start)
