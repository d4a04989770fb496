"""Why a stored plan runs or rests each unit, as codes and figures. `dispatcher.words` puts them into sentences."""

import datetime as dt
from dataclasses import dataclass, replace

from dispatcher.config.model import RENEWABLES
from dispatcher.planning.problem import build_problem, plan_tradeoff
from dispatcher.records.conversions import to_schedule
from dispatcher.records.plan import Step
from dispatcher.records.stored import StoredPlan
from solver.end_levels import ending_at
from solver.explanation import CarrierCost, Explainer, Reason, UnitReasons
from solver.marginals import marginals
from solver.plant import Carrier

EMPTY_SOC = 0.005  # this little above `min_soc` only covers a night's leakage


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
    problem, plan, tradeoff = build_problem(stored.config, stored.inputs), stored.plan, plan_tradeoff(stored)
    schedule, auto = to_schedule(problem.plant, plan.steps), stored.config.auto_stores
    ends = {store: float(schedule.level_kwh[store.name][-1]) for store in problem.plant.stores if store.name in auto}
    kept_kwh = {store.name: kwh for store, kwh in ends.items() if kwh / store.capacity_kwh > store.min_soc + EMPTY_SOC}
    plant = ending_at(problem.plant, kept_kwh)
    parts = plant, problem.horizon, schedule, tradeoff
    explainer = Explainer(*parts, marginals(*parts))

    def timed(reason: Reason) -> Reason:
        figures = dict(reason.figures)
        if "step" in figures:
            figures["at"] = plan.steps[figures.pop("step")].start
        if reason.code == "final_soc" and figures["key"].removesuffix(".final_soc") in auto:
            return Reason("kept_for_next_day", figures)
        return Reason(reason.code, figures)

    def explained(index: int, step: Step) -> Explanation:
        units = {n: replace(u, reasons=tuple(map(timed, u.reasons))) for n, u in explainer.units(index).items()}
        if stored.config.renewable_sources:
            units[RENEWABLES] = _renewables(step)
        added = round(tradeoff.co2, 4), round(tradeoff.primary, 4)
        return Explanation(plan.plan_id, step.start, step.end, *added, explainer.carriers(index), units)

    return tuple(explained(index, step) for index, step in enumerate(plan.steps))


def _renewables(step: Step) -> UnitReasons:
    used_kw = round(step.pv_kw + step.wind_kw - step.curtailed_kw, 3)
    code = "curtailed" if step.curtailed_kw else "all_used" if used_kw else "no_output"
    return UnitReasons(used_kw, None, (Reason(code, {"kw": used_kw, "curtailed_kw": step.curtailed_kw}),))
