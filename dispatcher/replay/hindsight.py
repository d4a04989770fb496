"""What hindsight makes of a replay: each strategy's regret, the trade-off, and the contract with the least bill.

Contracts are tried at the dispatcher's carbon price and margin. Excess counts 30-fold in that LP, since a plan sets a
month's charge against one day's gain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dispatcher.replay.summary import ContractAdvice, ContractBill, FrontPoint
from solver.hindsight import Front, Operation, Optimum, PastPeriod, Stretch, solve
from solver.plant import GRID, Array, Horizon, Plant

if TYPE_CHECKING:
    from dispatcher.replay.bill import Bill

DAYS_AHEAD = 2  # how far each month's LP looks into the next
CONTRACTS, HALVINGS = 6, 3  # so many are tried at first, and then the steps around the best are halved


@dataclass(frozen=True, eq=False)
class Past:
    """The days that were replayed, end to end: over one that is left out, nothing moves.

    months: for each day, the month that it is in.
    final_kwh: what the dispatcher left in the stores, which hindsight must leave too.
    used: the worth of what that took out of them, as cost and CO2.
    co2_price: what its plans usually made of a kg of CO2. If `priced`, the configuration set it.
    """

    plant: Plant
    days: Sequence[Horizon]
    months: Sequence[str]
    final_kwh: Mapping[str, float]
    used: Array
    co2_price: float
    priced: bool
    bill: "Bill | None"

    def period(self, *, as_planned: bool = False) -> PastPeriod:
        firsts = [self.months.index(month) for month in dict.fromkeys(self.months)]
        steps = np.cumsum([0, *(day.steps for day in self.days)]).tolist()
        stretches = []
        for first, after in pairwise([*firsts, len(self.days)]):
            horizon = Horizon.joined(self.days[first : after + DAYS_AHEAD])
            if self.bill:
                span = slice(steps[first], steps[first] + horizon.steps)
                horizon = replace(horizon, demand_charges=(*self.bill.demand_charges(span, as_planned=as_planned),))
            stretches.append(Stretch(horizon, steps[after] - steps[first]))
        basic_cost = self.bill.total({}) if self.bill else 0.0
        return PastPeriod(self.plant, stretches, self.final_kwh, self.used + np.array([basic_cost, 0.0]))


class Regrets(NamedTuple):
    """A strategy's `regret` and `cost_regret`. A site that earns money has no bill to take a share of."""

    both: float | None = None
    cost: float | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """`operation` has the least bill plus priced CO2. With no price, it beats the dispatcher by the most on both."""

    regrets: dict[str, Regrets]
    operation: Operation
    front: tuple[FrontPoint, ...]
    advice: ContractAdvice | None


def regrets(past: Past, totals: Mapping[str, Array]) -> dict[str, Regrets]:
    """`totals` are each strategy's whole bill and CO2."""
    front = Front(past.period(), next(iter(totals.values())))
    return _regrets(past, front, totals)


def judge(past: Past, totals: Mapping[str, Array], highest_kw: float) -> Verdict:
    """The dispatcher's `totals` come first. `highest_kw` is the most that any strategy imported."""
    ours = next(iter(totals.values()))
    front = Front(past.period(), ours)
    front.outline()
    found = _regrets(past, front, totals)
    best = front.priced_against(ours, past.co2_price) if past.priced else front.best_against(ours)
    points = tuple(
        FrontPoint(total_cost=each.totals[0], co2_kg=each.totals[1], co2_price=each.co2_price) for each in front.optima
    )
    advice = _advice(past, past.bill, front.optima[0], ours[0], highest_kw) if past.bill else None
    return Verdict(found, front.operation(best), points, advice)


def _regrets(past: Past, front: Front, totals: Mapping[str, Array]) -> dict[str, Regrets]:
    def of(each: Array) -> Regrets:
        cheapest = front.priced_against(each, past.co2_price) if past.priced else front.cheapest_against(each)
        return Regrets(front.best_against(each).regret, cheapest.regret)

    # The second pass has all the points that the first one solved for, so every strategy meets the same front.
    for _ in range(2):
        found = {name: of(each) if each[0] > 0 else Regrets() for name, each in totals.items()}
    return found


def _advice(past: Past, bill: "Bill", cheapest: Optimum, our_cost: float, highest_kw: float) -> ContractAdvice:
    """The dispatcher's bill under another contract is its own, plus what that change does to hindsight's.

    For that, hindsight trades cost for CO2 as the dispatcher did, and keeps to the contract as plans do.
    """
    costs: dict[float, float] = {}
    optima: dict[float, Optimum] = {}

    def consider(regular_kw: float) -> None:
        if regular_kw > 0 and regular_kw not in costs:
            other = bill.under(regular_kw)
            near = optima[min(optima, key=lambda kw: abs(kw - regular_kw))] if optima else cheapest
            period = replace(past, bill=other).period(as_planned=True)
            optima[regular_kw], (schedule, counted) = solve(period, np.array([1.0, past.co2_price]), near)
            costs[regular_kw] = float(counted.cost.sum()) + other.total(other.peaks(schedule.power_kw[GRID]))

    present_kw = bill.billing.contract.regular_kw
    step_kw = max(highest_kw / (1 - bill.billing.contract.margin_share), present_kw) / CONTRACTS
    for kw in (present_kw, *(round(step_kw * (count + 1)) for count in range(CONTRACTS))):
        consider(kw)
    for _ in range(HALVINGS):
        best_kw, step_kw = min(costs, key=costs.__getitem__), step_kw / 2
        consider(round(best_kw - step_kw))
        consider(round(best_kw + step_kw))
    bills = [ContractBill(regular_kw=kw, total_cost=our_cost + costs[kw] - costs[present_kw]) for kw in sorted(costs)]
    least = min(bills, key=lambda each: each.total_cost)
    return ContractAdvice(**dict(least), present_kw=present_kw, bills=tuple(bills))
