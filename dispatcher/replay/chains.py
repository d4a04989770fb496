"""Ways to run the plant from day to day. Each carries its own levels and turbine state, also over days left out."""

import datetime as dt
from dataclasses import dataclass, field, fields, replace
from typing import Protocol

import numpy as np

from dispatcher.config import Config
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.carry import carried_forward
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import Problem, build_problem, configured_start, start_state
from dispatcher.planning.settle import settle, state_at
from dispatcher.records.inputs import Forecast, PlanInputs
from dispatcher.records.plan import Plan, Start, next_revision
from solver.day import Day, State
from solver.schedule import Schedule
from solver.solution import Engine

DISPATCHER, PERFECT_FORESIGHT = "dispatcher", "perfect_foresight"


@dataclass(frozen=True)
class DayInputs:
    """The forecast that was made at `known_at`, and the day that came in the same form."""

    known_at: dt.datetime
    forecast: Forecast
    came: Forecast


@dataclass(frozen=True, eq=False)
class Played:
    """The day that came, from a strategy's own start, and what the machines did in it."""

    day: Day
    schedule: Schedule

    @property
    def end(self) -> State:
        return state_at(self.day, self.schedule, self.day.steps)


@dataclass(frozen=True, eq=False)
class Outcome:
    played: dict[str, Played]
    plan: Plan


class Chain(Protocol):
    def play(self, inputs: DayInputs) -> Outcome: ...


@dataclass(eq=False)
class PlanChain:
    """Plan each day and settle it. With `foresight`, the planner knows the day and the levels at its start."""

    config: Config
    engine: Engine
    foresight: bool
    _last: tuple[Plan, Played] | None = None

    def play(self, inputs: DayInputs) -> Outcome:
        config = self.config
        true_start = self._last[1].end if self._last else start_state(configured_start(config))
        plan_inputs = PlanInputs(
            forecast=inputs.came if self.foresight else inputs.forecast,
            start=self._expected_start(inputs, true_start),
            engine=self.engine,
            seed=config.solver.seed,
        )
        plan = make_plan(config, plan_inputs, now=inputs.known_at, revision=next_revision(None, inputs.known_at))
        expected, day = build_problem(config, plan_inputs), replace(_came(config, inputs).day, start=true_start)
        planned = Schedule(
            **{
                column.name: np.array([getattr(step, column.name) for step in plan.steps])
                for column in fields(Schedule)
            }
        )
        played = Played(day, settle(expected.plant, day, planned, expected.day))
        self._last = plan, played
        return Outcome({DISPATCHER: played}, plan)

    def _expected_start(self, inputs: DayInputs, true_start: State) -> Start:
        """The last levels that were settled by `known_at`, carried through the rest of the plan in force."""
        if self._last is None:
            return configured_start(self.config)
        plan, played = self._last
        if self.foresight or plan.date != inputs.known_at.date():
            return _as_start(true_start)  # after a day that was left out, nothing has moved since
        ended = sum(step.end.timestamp() <= inputs.known_at.timestamp() for step in plan.steps)
        known = _as_start(state_at(played.day, played.schedule, ended))
        return carried_forward(self.config, plan, known, plan.steps[ended].start)


@dataclass(eq=False)
class YardstickChain:
    """The baselines, and perfect foresight on the exact engine."""

    config: Config
    _ends: dict[str, State] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._perfect = PlanChain(self.config, "milp", foresight=True)

    def play(self, inputs: DayInputs) -> Outcome:
        came, played = _came(self.config, inputs), {}
        for name, baseline in BASELINES.items():
            day = replace(came.day, start=self._ends.get(name, came.day.start))
            played[name] = Played(day, baseline(came.plant, day))
            self._ends[name] = played[name].end
        perfect = self._perfect.play(inputs)
        return Outcome(played | {PERFECT_FORESIGHT: perfect.played[DISPATCHER]}, perfect.plan)


def _came(config: Config, inputs: DayInputs) -> Problem:
    """The day that came, with the outage windows, from the configured levels."""
    return build_problem(
        config, PlanInputs(forecast=inputs.came, start=configured_start(config), engine="milp", seed=0)
    )


def _as_start(state: State) -> Start:
    turbine = state.turbine
    return Start(
        battery_kwh=state.battery_kwh,
        heat_store_kwh=state.heat_store_kwh,
        gas_turbine_kw=round(turbine.power_kw, 3) if turbine else None,
        gas_turbine_hours_in_state=turbine.hours_in_state if turbine else None,
        source="settled",
    )
