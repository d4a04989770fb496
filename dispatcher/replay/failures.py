"""What the site must import if its largest generator is out for one day, for each day of a replay.

Such a day begins and ends with the stores as the dispatcher had them, and keeps its peaks as low as it can.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dispatcher.replay.bill import Bill
from dispatcher.replay.capacities import Cut
from dispatcher.replay.hindsight import Past
from forecasts.tariffs import Contract
from forecasts.tariffs.demand import Peaks
from forecasts.tariffs.taipower import BillingPeriod
from solver.hindsight import lowest_peaks
from solver.plant import Array, Carrier

CLOSE_KW = 0.01
COST = attrgetter("cost")

MonthPeaks = dict[BillingPeriod, float]
Missed = Mapping[Carrier, Array]


class Failure(NamedTuple):
    """What it adds to the excess charge, and its month's peaks."""

    cost: float
    peaks: MonthPeaks


class Failures:
    """A day is solved again only where the peaks last found for it do not settle the question.

    A plan spends the stores by its forecast, while the LP knows the loads. So that a contract does not rest on that
    knowledge, it must survive loads that are higher by what the forecast `missed`. With no generator, nothing
    fails, and the contract must survive the days as they are.
    """

    def __init__(self, past: Past, bill: Bill, missed: Sequence[Missed]) -> None:
        generators = past.plant.balancing_order("electricity")
        self.generator = max(generators, key=lambda unit: unit.max_kw).name if generators else None
        self._past, self._bill, self._missed = past, bill, missed
        self._firsts = np.cumsum([0, *(day.steps for day in past.days)]).tolist()
        self._peaks: dict[int, MonthPeaks] = {}
        self.needs: list[Cut] = []
        for day in range(len(past.days)):
            self._survives(day, Contract(0))

    def survived_by(self, contract: Contract) -> bool:
        """Whether every day can stay out of the margin. If not, `needs` has learnt why."""
        days = [day for day, peaks in self._peaks.items() if first_in_margin(contract, peaks)]
        return not [day for day in days if not self._survives(day, contract)]

    def worst(self, contract: Contract, usual: Peaks) -> Failure:
        """The day that adds the most to the excess charge of the `usual` peaks."""

        def added(day: int, peaks: MonthPeaks) -> Failure:
            month = self._past.months[day]
            before, rates = usual[month], self._bill.rates[month]
            after = before | {period: max(kw, before[period]) for period, kw in peaks.items()}
            return Failure(contract.excess_charge(after, rates) - contract.excess_charge(before, rates), after)

        worst, at_most = Failure(0.0, {}), {day: added(day, peaks) for day, peaks in self._peaks.items()}
        for day in sorted(at_most, key=lambda day: -at_most[day].cost):
            if self.generator and at_most[day].cost > worst.cost:
                worst = max(worst, min(at_most[day], added(day, self._solve(day, contract, {})[0]), key=COST), key=COST)
        return worst

    def _survives(self, day: int, contract: Contract) -> bool:
        self._peaks[day], need = self._solve(day, contract, self._missed[day])
        if need.worth:
            self.needs.append(need)
        return not first_in_margin(contract, self._peaks[day])

    def _solve(self, day: int, contract: Contract, missed: Missed) -> tuple[MonthPeaks, Cut]:
        past, bill, steps = self._past, self._bill, slice(*self._firsts[day : day + 2])
        actuals, month = past.days[day], past.months[day]
        out = {self.generator: np.ones(actuals.steps, dtype=bool)} if self.generator else {}
        horizon = replace(
            actuals,
            load_kw={carrier: kw + missed.get(carrier, 0.0) for carrier, kw in actuals.load_kw.items()},
            outages={**actuals.outages, **out},
            demand_charges=bill.demand_charges(steps, contract),
        )
        final_kwh = past.days[day + 1].start.level_kwh if day + 1 < len(past.days) else past.final_kwh
        grid_kw, worth = lowest_peaks(past.plant, horizon, final_kwh)
        return bill.peaks(grid_kw, steps)[month], Cut.of(bill, month, steps, worth, grid_kw, np.zeros(actuals.steps))


def first_in_margin(contract: Contract, peaks: Mapping[BillingPeriod, float]) -> BillingPeriod | None:
    """The first period whose peak does not leave the plans' margin free."""
    limits_kw, share = contract.limits_kw, 1 - contract.margin_share
    return next((period for period, kw in limits_kw.items() if peaks.get(period, 0) > share * kw + CLOSE_KW), None)
