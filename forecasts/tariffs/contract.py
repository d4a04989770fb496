"""A site's contract capacities with Taipower, and the arithmetic of their basic and excess charges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from forecasts.errors import InputError
from forecasts.tariffs.taipower import BillingPeriod, Book, ContractRates


@dataclass(frozen=True)
class Contract:
    """Capacities in kW. `margin_share` is the share of each limit that plans keep free."""

    regular_kw: float
    half_peak_kw: float = 0
    non_summer_kw: float = 0
    saturday_kw: float = 0
    off_peak_kw: float = 0
    margin_share: float = 0.03

    def refuse_unless_offered(self, book: Book) -> None:
        keys = ("half_peak_kw", "non_summer_kw")
        offered, other = keys if book.has_half_peak else keys[::-1]
        if getattr(self, other):
            raise InputError(
                f"{book.plan} has no tariff.contract.{other}. "
                f"Its contracts are regular_kw, {offered}, saturday_kw and off_peak_kw."
            )

    @property
    def limits_kw(self) -> dict[BillingPeriod, float]:
        """The demand that each period allows, in the order in which excess is charged."""
        weekday = self.regular_kw + self.half_peak_kw + self.non_summer_kw
        return {
            "peak": self.regular_kw,
            "non_summer_peak": weekday,
            "half_peak": weekday,
            "saturday": weekday + self.saturday_kw,
            "off_peak": weekday + self.saturday_kw + self.off_peak_kw,
        }

    def basic_charge(self, rates: ContractRates) -> float:
        return self.weekday_charge(rates) + rates.off_peak * max(0, self.beyond_included_kw(rates))

    def weekday_charge(self, rates: ContractRates) -> float:
        """The basic charge without the Saturday and off-peak capacities."""
        return (
            rates.account
            + rates.regular * self.regular_kw
            + rates.half_peak * self.half_peak_kw
            + rates.non_summer * self.non_summer_kw
        )

    def beyond_included_kw(self, rates: ContractRates) -> float:
        """The Saturday and off-peak capacities, less as much of them as is free."""
        return self.saturday_kw + self.off_peak_kw - rates.included_share * self.limits_kw["half_peak"]

    def paid_kw(self, peaks: Mapping[BillingPeriod, float]) -> dict[BillingPeriod, float]:
        """For each period, the largest excess in it or in a period before it. Demand counts in whole kW."""
        paid, largest = {}, 0.0
        for period, limit in self.limits_kw.items():
            paid[period] = largest = max(largest, math.floor(peaks.get(period, 0)) - limit)
        return paid

    def excess_charge(self, peaks: Mapping[BillingPeriod, float], rates: ContractRates) -> float:
        charge = earlier = 0.0
        limits = self.limits_kw
        for period, excess in self.paid_kw(peaks).items():
            # Earlier periods' excess is deducted, and uses up the first tier too.
            tier_end = min(max(rates.first_tier_share * limits[period], earlier), excess)
            first, second = rates.excess_prices(period)
            charge += first * (tier_end - earlier) + second * (excess - tier_end)
            earlier = excess
        return charge
