"""What a plan is worth: against following the electric load, and against the proven bound."""

import math
from dataclasses import dataclass
from typing import Literal

from dispatcher.journal import StoredPlan
from dispatcher.planning.baselines import follow_electric_load
from dispatcher.planning.problem import build_problem
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.records.conversions import to_schedule
from dispatcher.records.plan import SolverReport
from solver.plant import Horizon, Plant, Schedule
from solver.plant.objectives import evaluate

DECIMALS = {"cost": 0, "co2_kg": 0, "energy_utilization": 3, "unserved_kwh": 1}
Verdict = Literal["better", "worse", "same"]


@dataclass(frozen=True)
class Line:
    """One objective. There is no verdict where the two figures cannot fairly be compared."""

    name: str
    decimals: int
    plan: float | None
    baseline: float | None
    change_percent: float | None
    verdict: Verdict | None


@dataclass(frozen=True)
class Comparison:
    lines: tuple[Line, ...]
    serve_alike: bool


def compare(stored: StoredPlan) -> Comparison:
    """Both start from the same levels and meet the same forecast. Cost and CO2 count what is left in the stores."""
    problem = build_problem(stored.config, stored.inputs)
    planned = to_schedule(problem.plant, stored.plan.steps)
    ours, theirs = (
        _figures(problem.plant, problem.horizon, schedule)
        for schedule in (planned, follow_electric_load(problem.plant, problem.horizon))
    )
    unserved = _line("unserved_kwh", ours, theirs, judged=True)
    alike = unserved.verdict == "same"
    # Leaving load unserved saves fuel, so it must not make either side look better.
    lines = [_line(name, ours, theirs, judged=alike) for name in ("cost", "co2_kg", "energy_utilization")]
    return Comparison((*lines, unserved), alike)


def proven_gap_percent(report: SolverReport) -> float | None:
    """How far the score can be below the best, rounded up so that it claims no more than is proven.

    Rounding may put a score a little above its bound. The distance is then zero.
    """
    if report.score_bound is None:
        return None
    gap = 1 - report.score / report.score_bound if report.score_bound > report.score else 0.0
    return math.ceil(round(gap * 10_000, 6)) / 100


def _figures(plant: Plant, horizon: Horizon, schedule: Schedule) -> dict[str, float | None]:
    objectives = evaluate(plant, horizon, schedule)
    taken = StoreValues.at(plant, float(horizon.buy_price.mean())).used(horizon.start, schedule)
    return {
        "cost": objectives.cost + taken.cost,
        "co2_kg": objectives.co2_kg + taken.co2_kg,
        "energy_utilization": objectives.energy_utilization,
        "unserved_kwh": sum(float(power_kw @ horizon.hours) for power_kw in schedule.unserved_kw.values()),
    }


def _line(name: str, ours: dict[str, float | None], theirs: dict[str, float | None], *, judged: bool) -> Line:
    plan, baseline, decimals = ours[name], theirs[name], DECIMALS[name]
    if plan is None or baseline is None or not judged:
        return Line(name, decimals, plan, baseline, None, None)
    if abs(plan - baseline) < 0.5 * 10**-decimals:
        return Line(name, decimals, plan, baseline, None, "same")
    better = plan > baseline if name == "energy_utilization" else plan < baseline
    percent = (plan - baseline) / abs(baseline) * 100 if round(baseline, decimals) else None
    return Line(name, decimals, plan, baseline, percent, "better" if better else "worse")
