"""A contract applied to time stamps: billing periods, monthly peaks, their charges, and what more import would cost."""

import calendar
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from forecasts.tariffs import taipower
from forecasts.tariffs.contract import Contract
from forecasts.tariffs.taipower import BillingPeriod, ContractRates

QUARTER_S = 900

Stamps = pd.DatetimeIndex | Sequence[datetime]
Peaks = dict[str, dict[BillingPeriod, float]]
"""The highest quarter-hour mean in kW, by month ("2026-08") and period. What has no reading has no entry."""


class Charges(NamedTuple):
    basic: float
    excess: float

    @property
    def total(self) -> float:
        return self.basic + self.excess


class Allowance(NamedTuple):
    """What a quarter hour may import. Prices are paid once a month, on the period's highest quarter hour.

    They are upper bounds: a further kW may also be deducted from the excess of a later period.
    """

    month: str
    period: BillingPeriod
    limit_kw: float  # what the contract allows
    free_kw: float  # the limit, and the excess that this month has already paid for
    plan_kw: float  # `free_kw` less the margin
    price_per_kw: float  # of each kW above `free_kw`
    second_tier_kw: float  # never below `free_kw`
    second_tier_price_per_kw: float  # of each kW above `second_tier_kw`, in place of `price_per_kw`


@dataclass(frozen=True)
class Billing:
    """A contract under one of Taipower's presets. Stamps may be in any zone; those without one are site time."""

    preset: str
    contract: Contract
    price_factor: float = 1
    timezone: str = "Asia/Taipei"

    def __post_init__(self) -> None:
        self.contract.refuse_unless_offered(self.preset)

    def periods(self, stamps: Stamps) -> list[BillingPeriod]:
        return [period for _, period in self._months_and_periods(stamps)]

    def peaks(self, import_kw: "pd.Series[float]", interval: timedelta, so_far: Peaks | None = None) -> Peaks:
        """`so_far`, raised by readings that are each the mean import over the `interval` that starts at its stamp.

        NaN and missing stamps are gaps. A quarter hour counts if at least half of it is known, by that part's mean.
        """
        if interval <= timedelta(0):
            raise ValueError("the readings' interval must be longer than zero")
        peaks = {month: dict(by_period) for month, by_period in (so_far or {}).items()}
        known = import_kw[np.isfinite(import_kw)].sort_index()
        if known.empty:
            return peaks
        quarters = _quarter_means(known.set_axis(self._site_time(pd.DatetimeIndex(known.index))), interval)
        keys = self._months_and_periods(pd.DatetimeIndex(quarters.index))
        for (month, period), kw in zip(keys, quarters.tolist(), strict=True):
            by_period = peaks.setdefault(month, {})
            by_period[period] = max(by_period.get(period, 0.0), kw)
        return peaks

    def charges(self, month: str, peaks: Peaks, days: Iterable[date] | None = None) -> Charges:
        """The month's charges. With `days`, both are prorated to those of them that lie in the month."""
        rates = self._rates(month, days)
        return Charges(self.contract.basic_charge(rates), self.contract.excess_charge(peaks.get(month, {}), rates))

    def allowances(self, stamps: Stamps, peaks: Peaks) -> list[Allowance]:
        """One for each stamp, given the peaks so far. A month that `peaks` lacks starts afresh."""
        keys = self._months_and_periods(stamps)
        months = {month: self._allowances(month, peaks.get(month, {})) for month in {month for month, _ in keys}}
        return [months[month][period] for month, period in keys]

    def _allowances(self, month: str, peaks: Mapping[BillingPeriod, float]) -> dict[BillingPeriod, Allowance]:
        rates, paid = self._rates(month), self.contract.paid_kw(peaks)
        found = {}
        for period, limit in self.contract.limits_kw.items():
            free = limit + paid[period]
            plan = free - self.contract.margin_share * limit
            tier = max(free, limit + rates.first_tier_share * limit)
            first, second = rates.excess_prices(period)
            found[period] = Allowance(month, period, limit, free, plan, first if tier > free else second, tier, second)
        return found

    def _rates(self, month: str, days: Iterable[date] | None = None) -> ContractRates:
        first = date.fromisoformat(f"{month}-01")
        whole = [first + timedelta(day) for day in range(calendar.monthrange(first.year, first.month)[1])]
        wanted = {day.toordinal() for day in (whole if days is None else days)}
        billed = [day for day in whole if day.toordinal() in wanted]
        return taipower.contract_rates(self.preset, first, billed, self.price_factor / len(whole))

    def _site_time(self, stamps: Stamps) -> pd.DatetimeIndex:
        if not isinstance(stamps, pd.DatetimeIndex):
            zone = ZoneInfo(self.timezone)
            stamps = pd.DatetimeIndex([at.astimezone(zone) if at.tzinfo else at.replace(tzinfo=zone) for at in stamps])
        return stamps.tz_convert(self.timezone) if stamps.tz else stamps.tz_localize(self.timezone)

    def _months_and_periods(self, stamps: Stamps) -> list[tuple[str, BillingPeriod]]:
        local = self._site_time(stamps)
        dates = local.date
        days = {day: (f"{day:%Y-%m}", taipower.edition_for(day).day_periods(self.preset, day)) for day in set(dates)}
        return [(days[day][0], days[day][1][hour]) for day, hour in zip(dates, local.hour.tolist(), strict=True)]


def _quarter_means(readings: "pd.Series[float]", interval: timedelta) -> "pd.Series[float]":
    """Mean import in the clock's quarter hours, from sorted readings. Export does not offset import."""
    stamps = pd.DatetimeIndex(readings.index).tz_convert("UTC")
    origin = stamps[0].floor("15min")
    starts = (stamps - origin).total_seconds().to_numpy()
    ends = np.minimum(starts + interval.total_seconds(), np.append(starts[1:], np.inf))
    knots = np.column_stack([starts, ends]).ravel()
    edges = np.arange(0, ends[-1] + QUARTER_S, QUARTER_S)
    energy, known_s = (
        np.diff(np.interp(edges, knots, np.append(0, np.cumsum(amount)).repeat(2)[1:-1]))
        for amount in (readings.clip(lower=0).to_numpy(float) * (ends - starts), ends - starts)
    )
    counts = known_s >= QUARTER_S / 2
    # Rounded, or 130 kW could come out a hair less and be billed as 129.
    means = (energy[counts] / known_s[counts]).round(4)
    return pd.Series(means, origin + pd.to_timedelta(edges[:-1][counts], unit="s"))
