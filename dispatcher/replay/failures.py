"""What the site must import if its largest generator is out for one day, for each day of a replay.

Such a day begins and ends with the stores as the dispatcher had them, and keeps its peaks as low as it can.
"""

from dataclasses import replace

import numpy as np

from dispatcher.replay.bill import Bill
from dispatcher.replay.capacities import Cut
from dispatcher.replay.hindsight import Past
from forecasts.tariffs import Contract
from forecasts.tariffs.demand import Peaks
from forecasts.tariffs.taipower import BillingPeriod
from solver.hindsight import lowest_peaks

CLOSE_KW = 0.01

MonthPeaks = dict[BillingPeriod, float]


class Failures:
    """A day is solved again only where the peaks last found for it do not settle the question."""

    def __init__(self, past: Past, bill: Bill) -> None:
        generators = past.plant.balancing_order("electricity")
        self.generator = max(generators, key=lambda unit: unit.max_kw).name if generators else None
        self._past, self._bill = past, bill
        self._firsts = np.cumsum([0, *(day.steps for day in past.days)]).tolist()
        self._peaks: dict[int, MonthPeaks] = {}
        self.needs: list[Cut] = []
        for day in range(len(past.days) if generators else 0):
            self._solve(day, Contract(0))

    def survived_by(self, contract: Contract) -> bool:
        """Whether every day can stay out of the margin. If not, `needs` has learnt why."""
        days = [day for day, peaks in self._peaks.items() if first_in_margin(contract, peaks)]
        return not [day for day in days if first_in_margin(contract, self._solve(day, contract))]

    def worst(self, contract: Contract, usual: Peaks) -> tuple[float, MonthPeaks]:
        """The most that one day adds to the excess charge of the `usual` peaks, and that month's peaks then."""

        def added(day: int) -> tuple[float, MonthPeaks]:
            month = self._past.months[day]
            before, rates = usual[month], self._bill.rates[month]
            after = before | {period: max(kw, before[period]) for period, kw in self._peaks[day].items()}
            return contract.excess_charge(after, rates) - contract.excess_charge(before, rates), after

        worst: tuple[float, MonthPeaks] = 0.0, {}
        for known, day in sorted(((added(day), day) for day in self._peaks), key=lambda each: -each[0][0]):
            if known[0] <= worst[0]:
                break
            self._solve(day, contract)
            worst = max(worst, min(known, added(day), key=lambda each: each[0]), key=lambda each: each[0])
        return worst

    def _solve(self, day: int, contract: Contract) -> MonthPeaks:
        assert self.generator is not None
        past, bill, steps = self._past, self._bill, slice(*self._firsts[day : day + 2])
        horizon, month = past.days[day], past.months[day]
        outages = {**horizon.outages, self.generator: np.ones(horizon.steps, dtype=bool)}
        horizon = replace(horizon, outages=outages, demand_charges=bill.demand_charges(steps, contract))
        final_kwh = past.days[day + 1].start.level_kwh if day + 1 < len(past.days) else past.final_kwh
        grid_kw, worth = lowest_peaks(past.plant, horizon, final_kwh)
        if (need := Cut.of(bill, month, steps, worth, grid_kw, np.zeros(horizon.steps))).worth:
            self.needs.append(need)
        self._peaks[day] = bill.peaks(grid_kw, steps)[month]
        return self._peaks[day]


def first_in_margin(contract: Contract, peaks: MonthPeaks) -> BillingPeriod | None:
    """The first period whose peak does not leave the plans' margin free."""
    limits_kw, share = contract.limits_kw, 1 - contract.margin_share
    return next((period for period, kw in limits_kw.items() if peaks.get(period, 0) > share * kw + CLOSE_KW), None)
