"""Taipower's time-of-use plans, from the dated editions in taipower.toml."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files
from typing import Any, Literal

from forecasts.calendar import kind_in_week
from forecasts.errors import InputError, Note

# A two-stage plan's peak has another limit outside summer, so it is a period of its own: one month can hold both.
BillingPeriod = Literal["peak", "non_summer_peak", "half_peak", "saturday", "off_peak"]
WEEKDAY_PERIODS: tuple[BillingPeriod, ...] = ("half_peak", "non_summer_peak", "peak")


@dataclass(frozen=True)
class ContractRates:
    """NTD for the account and for each kW of each kind of contract, and the rules that go with them."""

    account: float
    regular: float
    half_peak: float
    non_summer: float
    off_peak: float
    included_share: float
    first_tier_share: float
    tier_multiples: list[float]

    def excess_prices(self, period: BillingPeriod) -> tuple[float, float]:
        """The price of a kW of excess in the first tier and in the second."""
        rates = {"half_peak": self.half_peak, "saturday": self.off_peak, "off_peak": self.off_peak}
        first, second = (multiple * rates.get(period, self.regular) for multiple in self.tier_multiples)
        return first, second


@dataclass(frozen=True)
class Edition:
    in_force_from: date
    known_through: date
    off_peak_dates: list[str]
    off_peak_festivals: list[str]
    off_peak_around_lunar_new_year: list[int]
    daytime_hours: dict[str, list[list[int]]]
    peak_hours: list[int]
    least_contract_kw: dict[str, float]
    plans: dict[str, dict[str, Any]]
    contract_rules: dict[str, Any]
    contract_rates: dict[str, dict[str, dict[str, float]]]

    def season(self, plan: str, day: date) -> str:
        first, last = self.plans[plan]["summer_dates"]
        return "summer" if first <= day.isoformat()[5:] <= last else "other"

    def day_periods(self, plan: str, day: date) -> list[BillingPeriod]:
        """The period of each hour of the clock, 0 to 23."""
        season, kind = self.season(plan, day), kind_in_week(day)
        rates = self.plans[plan][season]
        periods: list[BillingPeriod] = ["off_peak"] * 24
        if kind != "sunday" and not self._is_off_peak_day(day):
            weekday = next(period for period in WEEKDAY_PERIODS if period in rates)
            for start, end in self.daytime_hours[season]:
                periods[start:end] = [weekday if kind == "weekday" else "saturday"] * (end - start)
            if kind == "weekday" and "peak" in rates:
                start, end = self.peak_hours
                periods[start:end] = ["peak"] * (end - start)
        return periods

    def day_prices(self, plan: str, day: date) -> list[float]:
        """The price in each hour of the clock, 0 to 23."""
        rates = self.plans[plan][self.season(plan, day)]
        return [rates[period] for period in self.day_periods(plan, day)]

    def day_contract_rates(self, plan: str, day: date) -> dict[str, float]:
        return self.contract_rates[self.plans[plan]["voltage"]][self.season(plan, day)]

    def _is_off_peak_day(self, day: date) -> bool:
        before, after = self.off_peak_around_lunar_new_year
        return (
            f"{day:%m-%d}" in self.off_peak_dates
            or any(day == _festival(name, day.year) for name in self.off_peak_festivals)
            or before <= (day - _festival("Chinese New Year", day.year)).days <= after
        )


@cache
def editions() -> list[Edition]:
    data = tomllib.loads(files("forecasts.tariffs").joinpath("taipower.toml").read_text(encoding="utf-8"))
    return sorted((Edition(**edition) for edition in data["edition"]), key=lambda edition: edition.in_force_from)


def edition_for(day: date) -> Edition:
    return next((edition for edition in reversed(editions()) if edition.in_force_from <= day), editions()[0])


def plans() -> tuple[str, ...]:
    return tuple(editions()[-1].plans)


def has_half_peak(plan: str) -> bool:
    return "half_peak" in editions()[-1].plans[plan]["summer"]


def least_contract_kw(plan: str) -> float:
    """The least sum of all the capacities that Taipower accepts today."""
    newest = editions()[-1]
    return newest.least_contract_kw[newest.plans[plan]["voltage"]]


def contract_rates(plan: str, first: date, days: Sequence[date], weight: float) -> ContractRates:
    """The sum of each day's monthly rates times `weight`, under the rules in force on the month's `first` day."""
    edition = edition_for(first)
    daily = [edition_for(day).day_contract_rates(plan, day) for day in days]
    sums = {name: weight * sum(rates[name] for rates in daily) for name in edition.day_contract_rates(plan, first)}
    values: dict[str, Any] = sums | edition.contract_rules
    return ContractRates(**values)


def date_note(day: date) -> Note | None:
    """A warning for a day on which no edition is known to be in force."""
    oldest, newest = editions()[0], editions()[-1]
    book = f"Prices are those of Taipower's tariff book of {edition_for(day).in_force_from}"
    if day < oldest.in_force_from:
        return Note("tariff_date", f"{book}, which was not yet in force on this day.")
    if day > newest.known_through:
        advice = "Compare them with a recent bill."
        return Note("tariff_date", f"{book}, known to stand only through {newest.known_through}. {advice}")
    return None


@cache
def _festival(name: str, year: int) -> date:
    """Only the festivals' dates are taken from `holidays`: its list of days off is not Taipower's."""
    import holidays  # slow to import, and reading a configuration does not need it

    calendar = holidays.country_holidays("TW", years=year, observed=False, language="en_US")
    for day in sorted(calendar):
        if any(title.startswith(name) and "Eve" not in title for title in calendar.get_list(day)):
            return day
    raise InputError(f"Taipower's off-peak days of {year} are not known. Check the date, or give tariff periods.")
