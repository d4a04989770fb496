"""Why a stored plan runs or rests each unit, as codes and figures. `dispatcher.words` puts them into sentences."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np

from dispatcher.config.model import RENEWABLES
from dispatcher.planning.problem import build_problem, plan_tradeoff
from dispatcher.records.conversions import to_schedule
from dispatcher.records.plan import Step
from dispatcher.records.stored import StoredPlan
from solver.explanation import CarrierCost, Explainer, Reason, UnitReasons
from solver.marginals import marginals
from solver.plant import Carrier
from solver.plant.objectives import Objectives
from solver.topsis import Scale, Tradeoff, Weights, as_point


@dataclass(frozen=True)
class Explanation:
    """One step. `co2_per_kg` and `primary_per_kwh` are what the weighted figures add to money."""

    plan_id: str
    start: dt.datetime
    end: dt.datetime
    co2_per_kg: float
    primary_per_kwh: float
    carriers: dict[Carrier, CarrierCost]
    units: dict[str, UnitReasons]


def explain_plan(stored: StoredPlan) -> tuple[Explanation, ...]:
    """One for each step. Raises `SolverError` if HiGHS fails."""
    problem, plan, tradeoff = build_problem(stored.config, stored.inputs), stored.plan, _tradeoff_at_plan(stored)
    parts = problem.plant, problem.horizon, to_schedule(problem.plant, plan.steps), tradeoff
    explainer = Explainer(*parts, marginals(*parts))

    def timed(reason: Reason) -> Reason:
        figures = dict(reason.figures)
        if "step" in figures:
            figures["at"] = plan.steps[figures.pop("step")].start
        return Reason(reason.code, figures)

    def explained(index: int, step: Step) -> Explanation:
        units = {n: replace(u, reasons=tuple(map(timed, u.reasons))) for n, u in explainer.units(index).items()}
        if stored.config.renewable_sources:
            units[RENEWABLES] = _renewables(step)
        added = round(tradeoff.co2, 4), round(tradeoff.primary, 4)
        return Explanation(plan.plan_id, step.start, step.end, *added, explainer.carriers(index), units)

    return tuple(explained(index, step) for index, step in enumerate(plan.steps))


def _tradeoff_at_plan(stored: StoredPlan) -> Tradeoff:
    """The score is not linear. A plan is best by the score's slopes where it stands, which are not its weights."""
    plan, weights = stored.plan, stored.config.objective.weights
    if weights.co2_price_per_t is not None:
        return plan_tradeoff(stored)
    own, ideal, worst = (
        Objectives(**dict(each)) for each in (plan.objectives, plan.solver.ideal, plan.solver.anti_ideal)
    )
    scale = Scale.between(ideal, worst, weights)
    inside = np.fmax(np.fmin(as_point(own), scale.anti_ideal - 1e-6 * (scale.anti_ideal - scale.ideal)), scale.ideal)
    shares = np.maximum(scale.slopes(inside), 0.0) * np.hypot(scale.ideal, scale.anti_ideal)
    return plan_tradeoff(stored, Weights(*shares.tolist()) if shares.any() else None)


def _renewables(step: Step) -> UnitReasons:
    used_kw = round(step.pv_kw + step.wind_kw - step.curtailed_kw, 3)
    code = "curtailed" if step.curtailed_kw else "all_used" if used_kw else "no_output"
    return UnitReasons(used_kw, None, (Reason(code, {"kw": used_kw, "curtailed_kw": step.curtailed_kw}),))
