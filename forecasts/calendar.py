"""Which days a site takes off."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Literal

from forecasts.errors import InputError

DayKind = Literal["weekday", "saturday", "sunday", "holiday"]
DAY_KINDS: tuple[DayKind, ...] = ("weekday", "saturday", "sunday", "holiday")


def kind_in_week(day: date) -> DayKind:
    return DAY_KINDS[max(day.weekday() - 4, 0)]


@dataclass(frozen=True)
class Holidays:
    """A country's public holidays with their substitute days, by its ISO 3166 code, and the site's own days off."""

    country: str | None = "TW"
    extra: tuple[date, ...] = ()

    def __post_init__(self) -> None:
        if self.country and self.country != "TW":
            _public_holidays(self.country, 2000)  # an unknown code fails now, not on the night

    def in_year(self, year: int) -> frozenset[date]:
        public = _public_holidays(self.country, year) if self.country else frozenset()
        return public | {day for day in self.extra if day.year == year}

    def __contains__(self, day: date) -> bool:
        return day in self.in_year(day.year)


@cache
def _public_holidays(country: str, year: int) -> frozenset[date]:
    import holidays  # slow to import, and reading a configuration seldom needs it

    try:
        return frozenset(holidays.country_holidays(country.upper(), years=year))
    except (NotImplementedError, TypeError):
        raise InputError(
            f"no public holidays are known for the country {country!r}. Use a two-letter code such as TW or JP."
        ) from None
