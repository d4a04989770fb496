"""From a forecast to a checked plan. `plan`, `run`, `demo` and `replay` all come through here."""

import datetime as dt
import hashlib
from dataclasses import asdict, replace

from dispatcher.config import Config
from dispatcher.config.service import Mode
from dispatcher.planning.contract import excess_notes
from dispatcher.planning.problem import DayProblem, build_problem, with_next_day
from dispatcher.planning.relaxation_notes import relaxation_notes
from dispatcher.records.conversions import to_step
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.plan import Plan, PlanObjectives, PlanWarning, Quality, SolverReport, Step
from forecasts.errors import Note
from solver.end_levels import ending_at, with_end_levels
from solver.engines import solve
from solver.plant import GRID, Plant, Schedule
from solver.solution import Settings, Solution

HELD_IN_SHADOW = Note(
    "held_in_shadow",
    "The loads are made up, so this plan is marked shadow and controllers do not act on it. "
    "Give loads.history the site's measured loads.",
    degrades=True,
)


def make_plan(config: Config, inputs: PlanInputs, *, now: dt.datetime, revision: int) -> Plan:
    """Solve the day. The same configuration and inputs give the same steps.

    Raises `solver.engines.NoPlanError` if neither engine has a schedule that passes the checker.
    """
    problem = build_problem(config, inputs)
    settings = replace(Settings(**config.solver.model_dump()), engine=inputs.engine, seed=inputs.seed)
    weights = config.objective.weights
    plant, end_notes = _with_end_levels(config, inputs, problem)
    solution = solve(plant, problem.horizon, weights, settings, problem.previous)
    aims = {f"{name}.final_soc" for name in config.auto_stores}  # we chose these ourselves, so a miss breaks nothing
    steps = _steps(problem, solution.schedule)
    notes = [
        *inputs.forecast.notes,
        *inputs.notes,
        *problem.notes,
        *end_notes,
        *relaxation_notes([each for each in solution.relaxations if each.limit not in aims], problem.starts),
        *excess_notes(problem.allowances, solution.schedule.power_kw[GRID], problem.starts),
        *(Note(notice.code, notice.message) for notice in solution.notices),
    ]
    mode: Mode = config.operation.mode
    if mode == "live" and inputs.forecast.made_up_loads:
        mode = "shadow"
        notes.append(HELD_IN_SHADOW)
    # Two writers may pick the same revision in the same second; the content keeps their ids apart.
    digest = hashlib.sha256("".join([mode, *(step.model_dump_json() for step in steps)]).encode()).hexdigest()[:8]
    return Plan(
        site=config.site.id,
        date=inputs.forecast.date,
        plan_id=f"{config.site.id}-{inputs.forecast.date}-{revision}-{digest}",
        revision=revision,
        mode=mode,
        created_at=config.site_time(now).replace(microsecond=0),
        valid_from=steps[0].start,
        valid_until=config.site_time(steps[-1].end),
        quality=_quality(solution, notes),
        warnings=tuple(PlanWarning(code=note.code, message=note.message) for note in dict.fromkeys(notes)),
        objectives=PlanObjectives(**asdict(solution.objectives)),
        solver=_report(solution, settings),
        sources=inputs.forecast.sources,
        initial=problem.start,
        steps=steps,
    )


def _with_end_levels(config: Config, inputs: PlanInputs, problem: DayProblem) -> tuple[Plant, list[Note]]:
    plant, horizon, names = problem.plant, problem.horizon, config.auto_stores
    if not names:
        return plant, []
    try:
        both_days = with_next_day(config, inputs, problem)
        return with_end_levels(plant, both_days, horizon.steps, names, config.objective.weights), []
    except Exception as error:  # whatever goes wrong in the exact engine, the search's plan must still go out
        why = f"The exact engine could not value what is left in the stores: {str(error) or type(error).__name__}."
        kept = ending_at(plant, {name: horizon.start.level_kwh[name] for name in names})
        return kept, [Note("exact_engine_failed", f"{why} They end the day at least as full as they begin it.")]


def _steps(problem: DayProblem, schedule: Schedule) -> tuple[Step, ...]:
    return tuple(
        to_step(problem.plant, problem.horizon, schedule, index, start).model_copy(
            update=hour.model_dump(include={"temperature_c", "wind_m_s", "ghi_w_m2"})
        )
        for index, (start, hour) in enumerate(zip(problem.starts, problem.hours, strict=True))
    )


def _quality(solution: Solution, notes: list[Note]) -> Quality:
    if any(relaxation.kind == "load" for relaxation in solution.relaxations):
        return "shortfall"
    return "degraded" if any(note.degrades for note in notes) else "normal"


def _report(solution: Solution, settings: Settings) -> SolverReport:
    return SolverReport(
        engine=settings.engine,
        found_by=solution.found_by,
        seed=settings.seed,
        score=solution.score,
        search_score=solution.search_score,
        score_bound=solution.score_bound,
        ideal=PlanObjectives(**asdict(solution.ideal)),
        anti_ideal=PlanObjectives(**asdict(solution.anti_ideal)),
    )
