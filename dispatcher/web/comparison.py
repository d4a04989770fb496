"""What a plan is worth: against the best simple strategy, and against the proven bound."""

import math
from dataclasses import dataclass
from typing import Literal

from dispatcher.config import Config
from dispatcher.journal import StoredPlan
from dispatcher.planning.accounts import Account, best_rival
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.problem import build_problem
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.records.conversions import to_schedule
from dispatcher.records.plan import SolverReport
from solver.plant import Schedule
from solver.plant.objectives import demand_cost

# Each line's name, the account's figure for it, and its decimals.
LINES = {
    "cost": ("total_cost", 0),
    "co2_kg": ("net_co2_kg", 0),
    "energy_utilization": ("energy_utilization", 3),
    "unserved_kwh": ("unserved_kwh", 1),
}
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
    """`rival` is the best simple strategy. If none serves the same load, it is the best of those nearest to it."""

    rival: str
    ours: Account
    theirs: Account

    @property
    def serve_alike(self) -> bool:
        return self.ours.serves_like(self.theirs)

    @property
    def lines(self) -> tuple[Line, ...]:
        return tuple(map(self._line, LINES))

    def _line(self, name: str) -> Line:
        key, decimals = LINES[name]
        plan, baseline = getattr(self.ours, key), getattr(self.theirs, key)
        # Leaving load unserved saves fuel, so it must not make either side look better.
        if plan is None or baseline is None or not (self.serve_alike or name == "unserved_kwh"):
            return Line(name, decimals, plan, baseline, None, None)
        if abs(plan - baseline) < 0.5 * 10**-decimals:
            return Line(name, decimals, plan, baseline, None, "same")
        better = plan > baseline if name == "energy_utilization" else plan < baseline
        percent = (plan - baseline) / abs(baseline) * 100 if round(baseline, decimals) else None
        return Line(name, decimals, plan, baseline, percent, "better" if better else "worse")


def compare(stored: StoredPlan) -> Comparison:
    """All start from the same levels, meet the same forecast, and know the contract as the plan did.

    Each pays the share of an excess charge that the plan counts for its day, but nothing for going into the margin.
    """
    problem = build_problem(stored.config, stored.inputs)
    plant, horizon = problem.plant, problem.horizon
    billed = build_problem(_without_margin(stored.config), stored.inputs).horizon
    values = StoreValues.at(plant, float(horizon.buy_price.mean()))

    def account(schedule: Schedule) -> Account:
        used, excess = values.used(horizon.start, schedule), float(demand_cost(billed, schedule))
        return Account.of(plant, horizon, schedule).closed(used).charged(0.0, excess)

    ours = account(to_schedule(plant, stored.plan.steps))
    theirs = {name: account(rule(plant, horizon)) for name, rule in BASELINES.items()}
    nearest = min(theirs, key=lambda name: abs(theirs[name].unserved_kwh - ours.unserved_kwh))
    mark = ours if ours.serves_like(theirs[nearest]) else theirs[nearest]
    weights = stored.config.objective.weights
    rival = best_rival({name: [(mark, each)] for name, each in theirs.items()}, weights) or nearest
    return Comparison(rival, ours, theirs[rival])


def proven_gap_percent(report: SolverReport) -> float | None:
    """How far the score can be below the best, rounded up so that it claims no more than is proven.

    Rounding may put a score a little above its bound. The distance is then zero.
    """
    if report.score_bound is None:
        return None
    gap = 1 - report.score / report.score_bound if report.score_bound > report.score else 0.0
    return math.ceil(round(gap * 10_000, 6)) / 100


def _without_margin(config: Config) -> Config:
    if not (config.tariff and config.tariff.contract):
        return config
    contract = config.tariff.contract.model_copy(update={"margin_share": 0.0})
    return config.model_copy(update={"tariff": config.tariff.model_copy(update={"contract": contract})})
