"""The contract's part of the bill over the days that were replayed. A month that lacks days is prorated."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from forecasts.tariffs.billing import Billing, Charges
from forecasts.tariffs.demand import Peaks
from forecasts.tariffs.taipower import BillingPeriod
from solver.plant import Array, DemandCharge

UNBILLED_KW = 0.99  # the bill drops the fraction of a kW
MONTH_DAYS = 30


@dataclass(frozen=True, eq=False)
class Bill:
    """`starts` are the Unix times of all the steps of `dates`."""

    billing: Billing
    dates: list[dt.date]
    starts: Array
    step_s: int

    def under(self, regular_kw: float) -> Self:
        contract = replace(self.billing.contract, regular_kw=regular_kw)
        return replace(self, billing=replace(self.billing, contract=contract))

    def peaks(self, grid_kw: Array) -> Peaks:
        return self.billing.peaks(pd.Series(grid_kw, self._stamps(slice(None))), dt.timedelta(seconds=self.step_s))

    def charges(self, peaks: Peaks) -> dict[str, Charges]:
        months = dict.fromkeys(f"{date:%Y-%m}" for date in self.dates)
        return {month: self.billing.charges(month, peaks, self.dates) for month in months}

    def total(self, peaks: Peaks) -> float:
        return sum(each.total for each in self.charges(peaks).values())

    def demand_charges(self, steps: slice, *, as_planned: bool) -> Iterator[DemandCharge]:
        """The excess charges of some steps, as an LP takes them.

        A period's excess is deducted from that of the later ones, which cost less. So each period pays what it costs
        more than the next, on the highest excess in it or before it.

        `as_planned` keeps the plans' margin, and their reluctance: a plan sets a month's charge against one day's gain.
        """
        allowed = self.billing.allowances(self._stamps(steps), {})
        order = list(self.billing.contract.limits_kw)
        months, ranks = np.array([each.month for each in allowed]), np.array([order.index(e.period) for e in allowed])
        first_kw = np.array([each.plan_kw if as_planned else each.limit_kw + UNBILLED_KW for each in allowed])
        second_kw = np.array([each.second_tier_kw + UNBILLED_KW for each in allowed])
        for month in np.unique(months).tolist():
            later = np.zeros(2)
            for rank in np.unique(ranks[months == month])[::-1].tolist():
                prices = self._prices(month, order[rank])
                counted = np.where((months == month) & (ranks <= rank), 0.0, np.inf)
                for free_kw, price in zip((first_kw, second_kw), (prices - later).tolist(), strict=True):
                    if price > 1e-6:
                        yield DemandCharge(free_kw + counted, price * (MONTH_DAYS if as_planned else 1))
                later = np.maximum(prices, later)

    def _prices(self, month: str, period: BillingPeriod) -> Array:
        """What a kW of excess costs in the first tier, and how much more in the second."""
        limit_kw = int(self.billing.contract.limits_kw[period]) + 1
        costs = [
            self.billing.charges(month, {month: {period: kw}}, self.dates).excess
            for kw in (limit_kw, limit_kw + 1, 2 * limit_kw, 2 * limit_kw + 1)
        ]
        return np.array([costs[1] - costs[0], costs[3] - costs[2] - (costs[1] - costs[0])])

    def _stamps(self, steps: slice) -> pd.DatetimeIndex:
        return pd.to_datetime(self.starts[steps], unit="s", utc=True)
