"""The contract's part of the bill over the days that were replayed. A month that lacks days is prorated."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from forecasts.tariffs import Contract
from forecasts.tariffs.billing import Billing, Charges
from forecasts.tariffs.demand import Peaks
from forecasts.tariffs.taipower import BillingPeriod, ContractRates
from solver.plant import Array, DemandCharge, Mask

UNBILLED_KW = 0.99  # the bill drops the fraction of a kW


class ExcessPrice(NamedTuple):
    """A price on the most by which import in any of `periods` passes `share` of that period's limit and `spare_kw`."""

    periods: tuple[BillingPeriod, ...]
    share: float
    spare_kw: float
    price_per_kw: float


@dataclass(frozen=True, eq=False)
class Bill:
    """`starts` are the Unix times of all the steps of `dates`. A `contract` that is not given is the site's own."""

    billing: Billing
    dates: list[dt.date]
    starts: Array
    step_s: int

    @cached_property
    def rates(self) -> dict[str, ContractRates]:
        months = dict.fromkeys(f"{date:%Y-%m}" for date in self.dates)
        return {month: self.billing.rates(month, self.dates) for month in months}

    @cached_property
    def steps_in(self) -> dict[str, dict[BillingPeriod, Mask]]:
        """By month, the steps of each period that it has, in the order in which excess is charged."""
        months, periods = np.array([self.billing.period_at(start) for start in self.starts.tolist()]).T
        return {
            month: {p: steps for p in get_args(BillingPeriod) if (steps := (months == month) & (periods == p)).any()}
            for month in self.rates
        }

    def peaks(self, grid_kw: Array, steps: slice = slice(None)) -> Peaks:
        stamps = pd.to_datetime(self.starts[steps], unit="s", utc=True)
        return self.billing.peaks(pd.Series(grid_kw, stamps), dt.timedelta(seconds=self.step_s))

    def charges(self, peaks: Peaks, contract: Contract | None = None) -> dict[str, Charges]:
        contract = contract or self.billing.contract
        return {month: Charges.of(contract, rates, peaks.get(month, {})) for month, rates in self.rates.items()}

    def total(self, peaks: Peaks, contract: Contract | None = None) -> float:
        return sum(each.total for each in self.charges(peaks, contract).values())

    def excess_prices(self, month: str, *, as_planned: bool) -> Iterator[ExcessPrice]:
        """A month's excess charge, as an LP takes it. `as_planned`, it begins where the plans' margin does."""
        rates, periods = self.rates[month], tuple(self.steps_in[month])
        first_tier = (1 - self.billing.contract.margin_share, 0.0) if as_planned else (1.0, UNBILLED_KW)
        tiers = first_tier, (1 + rates.first_tier_share, UNBILLED_KW)
        for last, *prices in reversed(rates.excess_layers(periods)):
            for tier, price in zip(tiers, prices, strict=True):
                if price > 0:
                    yield ExcessPrice(periods[: last + 1], *tier, price)

    def demand_charges(self, steps: slice, planned: Contract | None = None) -> tuple[DemandCharge, ...]:
        """The excess charges of some steps: under the site's own contract, or a `planned` one with its margin."""
        limits_kw, charges = (planned or self.billing.contract).limits_kw, []
        for month, within in self.steps_in.items():
            if not any(each[steps].any() for each in within.values()):
                continue
            for each in self.excess_prices(month, as_planned=planned is not None):
                counted = [within[period][steps] for period in each.periods]
                free_kw = [each.share * limits_kw[period] + each.spare_kw for period in each.periods]
                if np.any(counted):
                    charges.append(DemandCharge(np.select(counted, free_kw, np.inf), each.price_per_kw))
        return tuple(charges)
