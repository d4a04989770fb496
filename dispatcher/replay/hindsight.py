"""What hindsight makes of a replay: each strategy's regrets, and the trade-off of cost against CO2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dispatcher.replay.summary import FrontPoint
from forecasts.tariffs import Contract
from solver.hindsight import Front, Operation, PastPeriod, Stretch
from solver.plant import Array, Horizon, Plant

if TYPE_CHECKING:
    from dispatcher.replay.bill import Bill

DAYS_AHEAD = 2  # how far each LP looks into the next
STRETCH_DAYS = 14  # with no contract. With one, an LP must cover a month, which takes twice as long for each day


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

    def period(self, planned: Contract | None = None) -> PastPeriod:
        """Under the site's own contract, or under a `planned` one with the plans' margin."""
        months = [self.months.index(month) for month in dict.fromkeys(self.months)]
        firsts = months if self.bill else range(0, len(self.days), STRETCH_DAYS)
        steps = np.cumsum([0, *(day.steps for day in self.days)]).tolist()
        stretches = []
        for first, after in pairwise([*firsts, len(self.days)]):
            horizon = Horizon.joined(self.days[first : after + DAYS_AHEAD])
            if self.bill:
                span = slice(steps[first], steps[first] + horizon.steps)
                horizon = replace(horizon, demand_charges=self.bill.demand_charges(span, planned))
            stretches.append(Stretch(horizon, steps[after] - steps[first]))
        basic_cost = self.bill.total({}, planned) if self.bill else 0.0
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


def regrets(past: Past, totals: Mapping[str, Array]) -> dict[str, Regrets]:
    """`totals` are each strategy's whole bill and CO2."""
    front = Front(past.period(), next(iter(totals.values())))
    return _regrets(past, front, totals)


def judge(past: Past, totals: Mapping[str, Array]) -> Verdict:
    """The dispatcher's `totals` come first."""
    ours = next(iter(totals.values()))
    front = Front(past.period(), ours)
    front.outline()
    found = _regrets(past, front, totals)
    best = front.priced_against(ours, past.co2_price) if past.priced else front.best_against(ours)
    points = tuple(
        FrontPoint(total_cost=each.totals[0], co2_kg=each.totals[1], co2_price=each.co2_price) for each in front.optima
    )
    return Verdict(found, front.operation(best), points)


def _regrets(past: Past, front: Front, totals: Mapping[str, Array]) -> dict[str, Regrets]:
    def of(each: Array) -> Regrets:
        cheapest = front.priced_against(each, past.co2_price) if past.priced else front.cheapest_against(each)
        return Regrets(front.best_against(each).regret, cheapest.regret)

    # The second pass has all the points that the first one solved for, so every strategy meets the same front.
    for _ in range(2):
        found = {name: of(each) if each[0] > 0 else Regrets() for name, each in totals.items()}
    return found
