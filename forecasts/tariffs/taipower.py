"""Taipower's time-of-use plans, from the dated editions in taipower.toml."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, Literal, NamedTuple

from forecasts.calendar import kind_in_week
from forecasts.errors import InputError, Note

# A two-stage plan's peak has another limit outside summer, so it is a period of its own: one month can hold both.
BillingPeriod = Literal["peak", "non_summer_peak", "half_peak", "saturday", "off_peak"]
WEEKDAY_PERIODS: tuple[BillingPeriod, ...] = ("half_peak", "non_summer_peak", "peak")
NOTICE = timedelta(days=31)  # so long before the prices lapse, plans begin to say so
LEAST_PRICE = 1e-6  # two periods' prices that differ by less are the same


class Layer(NamedTuple):
    """What a kW of the highest excess costs, in the periods up to the place `last`. The second tier pays both."""

    last: int
    first_price: float
    further_price: float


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

    def excess_layers(self, periods: Sequence[BillingPeriod]) -> list[Layer]:
        """The excess charge of a month with these `periods`, which are in the order in which excess is charged.

        A period's excess is deducted from that of the later ones, which cost less. So each period pays only what it
        costs more than the next, on the highest excess in it or before it.
        """
        layers, later = list[Layer](), (0.0, 0.0)
        for last in reversed(range(len(periods))):
            first, second = self.excess_prices(periods[last])
            prices = max(first, later[0]), max(second - first, later[1])
            if sum(prices) > sum(later) + LEAST_PRICE:
                layers.insert(0, Layer(last, prices[0] - later[0], prices[1] - later[1]))
            later = prices
        return layers


@dataclass(frozen=True, eq=False)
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
    return [Edition(**edition) for edition in data["edition"]]


def plans() -> tuple[str, ...]:
    return tuple(editions()[-1].plans)


@dataclass(frozen=True)
class Book:
    """One plan through the shipped editions and a site's `own`. Of two with the same date, the site's counts."""

    plan: str
    own: tuple[Edition, ...] = ()

    def __post_init__(self) -> None:
        stages = {"half_peak" in each.plans[self.plan]["summer"] for each in self.editions if self.plan in each.plans}
        for each in self.own:
            if self.plan not in each.plans:
                raise InputError(
                    f"the edition of {each.in_force_from} in tariff.editions has no prices for {self.plan}. "
                    f"Add [edition.plans.{self.plan}] to it."
                )
        if len(stages) > 1:
            raise InputError(
                f"{self.plan} has half_peak prices in one edition and none in another. Check tariff.editions."
            )

    @cached_property
    def editions(self) -> list[Edition]:
        by_date = {each.in_force_from: each for each in (*editions(), *self.own)}
        return [by_date[day] for day in sorted(by_date)]

    @property
    def has_half_peak(self) -> bool:
        return "half_peak" in self.editions[-1].plans[self.plan]["summer"]

    @property
    def least_contract_kw(self) -> float:
        """The least sum of all the capacities that Taipower accepts today."""
        newest = self.editions[-1]
        return newest.least_contract_kw[newest.plans[self.plan]["voltage"]]

    @property
    def known_through(self) -> date:
        return self.editions[-1].known_through

    def edition_for(self, day: date) -> Edition:
        return next((each for each in reversed(self.editions) if each.in_force_from <= day), self.editions[0])

    def contract_rates(self, first: date, days: Sequence[date], weight: float) -> ContractRates:
        """The sum of each day's monthly rates times `weight`, under the rules in force on the month's `first` day."""
        edition = self.edition_for(first)
        daily = [self.edition_for(day).day_contract_rates(self.plan, day) for day in days]
        sums = {
            key: weight * sum(rates[key] for rates in daily) for key in edition.day_contract_rates(self.plan, first)
        }
        values: dict[str, Any] = sums | edition.contract_rules
        return ContractRates(**values)

    def date_note(self, day: date) -> Note | None:
        """A warning for a day on which no edition is known to be in force, or soon will be."""
        said = f"Prices are those of Taipower's tariff book of {self.edition_for(day).in_force_from}"
        if day < self.editions[0].in_force_from:
            return Note("tariff_date", f"{said}, which was not yet in force on this day.")
        if self.known_through - day >= NOTICE:
            return None
        how = "Run `dispatcher write tariff`, put later prices into tariff.toml, and name that file in tariff.editions."
        if self.own:
            how = "Add later prices to the file in tariff.editions, or raise its known_through if they still stand."
        return Note("tariff_date", f"{said}. They are known only through {self.known_through}. {how}")


@cache
def _festival(name: str, year: int) -> date:
    """Only the festivals' dates are taken from `holidays`: its list of days off is not Taipower's."""
    import holidays  # slow to import, and reading a configuration does not need it

    calendar = holidays.country_holidays("TW", years=year, observed=False, language="en_US")
    for day in sorted(calendar):
        if any(title.startswith(name) and "Eve" not in title for title in calendar.get_list(day)):
            return day
    raise InputError(f"Taipower's off-peak days of {year} are not known. Check the date, or give tariff periods.")
