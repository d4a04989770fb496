"""Taipower's time-of-use plans, from the dated editions in taipower.toml."""

import tomllib
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from importlib.resources import files
from typing import Any

from forecasts.calendar import kind_in_week
from forecasts.errors import InputError, Note

TRUSTED_FOR = timedelta(days=365)  # two price reviews


@dataclass(frozen=True)
class Edition:
    in_force_from: date
    off_peak_dates: list[str]
    off_peak_festivals: list[str]
    off_peak_around_lunar_new_year: list[int]
    dear_hours: dict[str, list[list[int]]]
    peak_hours: list[int]
    plans: dict[str, dict[str, Any]]

    def day_prices(self, plan: str, day: date) -> list[float]:
        """The price in each hour of the clock, 0 to 23."""
        first, last = self.plans[plan]["summer_dates"]
        season = "summer" if first <= f"{day:%m-%d}" <= last else "other"
        rates, kind = self.plans[plan][season], kind_in_week(day)
        prices = [rates["off_peak"]] * 24
        if kind != "sunday" and not self._is_off_peak_day(day):
            for start, end in self.dear_hours[season]:
                prices[start:end] = [rates[kind]] * (end - start)
            if kind == "weekday" and "peak" in rates:
                start, end = self.peak_hours
                prices[start:end] = [rates["peak"]] * (end - start)
        return prices

    def age_note(self, day: date) -> Note | None:
        book = f"Prices are those of Taipower's tariff book of {self.in_force_from}"
        if day < self.in_force_from:
            return Note("tariff_date", f"{book}, which was not yet in force on this day.")
        if day > self.in_force_from + TRUSTED_FOR:
            return Note("tariff_date", f"{book}, over a year before this day. Compare them with a recent bill.")
        return None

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


@cache
def _festival(name: str, year: int) -> date:
    """Only the festivals' dates are taken from `holidays`: its list of days off is not Taipower's."""
    import holidays  # slow to import, and reading a configuration does not need it

    calendar = holidays.country_holidays("TW", years=year, observed=False, language="en_US")
    for day in sorted(calendar):
        if any(title.startswith(name) and "Eve" not in title for title in calendar.get_list(day)):
            return day
    raise InputError(f"Taipower's off-peak days of {year} are not known. Check the date, or give tariff periods.")
