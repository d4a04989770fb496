"""A contract applied to time stamps: billing periods, monthly peaks, their charges, and what more import would cost."""

import calendar
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property, lru_cache
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from forecasts.seconds import QUARTER_S
from forecasts.tariffs.contract import Contract
from forecasts.tariffs.demand import DemandMeter, Peaks
from forecasts.tariffs.taipower import BillingPeriod, Book, ContractRates, Edition

Stamps = pd.DatetimeIndex | Sequence[datetime]


class Charges(NamedTuple):
    basic: float
    excess: float

    @classmethod
    def of(cls, contract: Contract, rates: ContractRates, peaks: Mapping[BillingPeriod, float]) -> Self:
        return cls(contract.basic_charge(rates), contract.excess_charge(peaks, rates))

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
    editions: tuple[Edition, ...] = ()

    def __post_init__(self) -> None:
        self.contract.refuse_unless_offered(self.book)

    @cached_property
    def book(self) -> Book:
        return Book(self.preset, self.editions)

    def period_at(self, unix_time: float) -> tuple[str, BillingPeriod]:
        """The month and the period."""
        local = datetime.fromtimestamp(unix_time, ZoneInfo(self.timezone))
        month, periods = _day(self.book, local.date())
        return month, periods[local.hour]

    def periods(self, stamps: Stamps) -> list[BillingPeriod]:
        return [period for _, period in self._months_and_periods(stamps)]

    def peaks(self, import_kw: "pd.Series[float]", interval: timedelta, so_far: Peaks | None = None) -> Peaks:
        """`so_far`, raised by readings that are each the mean import over the `interval` that starts at its stamp.

        NaN and missing stamps are gaps. A quarter hour counts if at least half of it is known, by that part's mean.
        """
        if interval <= timedelta(0):
            raise ValueError("the readings' interval must be longer than zero")
        known = import_kw[np.isfinite(import_kw)].sort_index()
        starts = self._unix_times(pd.DatetimeIndex(known.index))
        ends = np.minimum(starts + interval.total_seconds(), np.append(starts[1:], np.inf))
        spans = zip(starts.tolist(), ends.tolist(), known.tolist(), strict=True)
        return DemandMeter(so_far or {}).after(spans, self.period_at, ends.max(initial=0) + QUARTER_S).peaks

    def charges(self, month: str, peaks: Peaks, days: Iterable[date] | None = None) -> Charges:
        """The month's charges. With `days`, both are prorated to those of them that lie in the month."""
        return Charges.of(self.contract, self.rates(month, days), peaks.get(month, {}))

    def allowances(self, stamps: Stamps, peaks: Peaks) -> list[Allowance]:
        """One for each stamp, given the peaks so far. A month that `peaks` lacks starts afresh."""
        keys = self._months_and_periods(stamps)
        months = {month: self._allowances(month, peaks.get(month, {})) for month in {month for month, _ in keys}}
        return [months[month][period] for month, period in keys]

    def _allowances(self, month: str, peaks: Mapping[BillingPeriod, float]) -> dict[BillingPeriod, Allowance]:
        rates, paid = _whole_month_rates(self, month), self.contract.paid_kw(peaks)
        found = {}
        for period, limit in self.contract.limits_kw.items():
            free = limit + paid[period]
            plan = free - self.contract.margin_share * limit
            tier = max(free, limit + rates.first_tier_share * limit)
            first, second = rates.excess_prices(period)
            found[period] = Allowance(month, period, limit, free, plan, first if tier > free else second, tier, second)
        return found

    def rates(self, month: str, days: Iterable[date] | None = None) -> ContractRates:
        first = date.fromisoformat(f"{month}-01")
        whole = [first + timedelta(day) for day in range(calendar.monthrange(first.year, first.month)[1])]
        wanted = {day.toordinal() for day in (whole if days is None else days)}
        billed = [day for day in whole if day.toordinal() in wanted]
        return self.book.contract_rates(first, billed, self.price_factor / len(whole))

    def _unix_times(self, stamps: pd.DatetimeIndex) -> np.typing.NDArray[np.float64]:
        local = stamps if stamps.tz else stamps.tz_localize(self.timezone)
        return np.asarray(local.as_unit("us").astype("int64").to_numpy() / 1e6)

    def _months_and_periods(self, stamps: Stamps) -> list[tuple[str, BillingPeriod]]:
        if isinstance(stamps, pd.DatetimeIndex):
            return [self.period_at(at) for at in self._unix_times(stamps).tolist()]
        zone = ZoneInfo(self.timezone)
        return [self.period_at((at if at.tzinfo else at.replace(tzinfo=zone)).timestamp()) for at in stamps]


@lru_cache(maxsize=8)
def _whole_month_rates(billing: Billing, month: str) -> ContractRates:
    return billing.rates(month)


@lru_cache(maxsize=8)
def _day(book: Book, day: date) -> tuple[str, list[BillingPeriod]]:
    return f"{day:%Y-%m}", book.edition_for(day).day_periods(book.plan, day)
