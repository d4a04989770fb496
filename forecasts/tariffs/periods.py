"""Periods of one price, and the proof that they cover every hour once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from itertools import product

from forecasts.calendar import DAY_KINDS, DayKind
from forecasts.errors import InputError

LEAP_YEAR = {f"{day:%m-%d}": day for day in (date(2000, 1, 1) + timedelta(days) for days in range(366))}


@dataclass(frozen=True)
class Period:
    """From hour `start` up to hour `end`. 22 to 7 is the late and the early hours of each date that it applies to."""

    start: int
    end: int
    buy_price: float
    sell_price: float | None = None
    days: tuple[DayKind, ...] = DAY_KINDS
    season: tuple[str, str] | None = None  # first and last day as MM-DD; may run over the new year

    def __post_init__(self) -> None:
        name = f"the tariff period from {self.start} to {self.end}"
        if self.start not in range(24) or self.end not in range(25) or self.start == self.end:
            raise InputError(f"{name} needs a start from 0 to 23 and another end up to 24. A whole day is 0 to 24.")
        if not math.isfinite(self.buy_price + (self.sell_price or 0)):
            raise InputError(f"{name} has a price that is no finite number. Give the price of a kWh.")
        if not self.days or not set(self.days) <= set(DAY_KINDS):
            raise InputError(f"{name} has the days {list(self.days)}. Choose from {', '.join(DAY_KINDS)}.")
        if self.season is not None and (len(self.season) != 2 or not set(self.season) <= set(LEAP_YEAR)):
            raise InputError(f'{name} has the season {list(self.season)}. Give two days, as in ["06-01", "09-30"].')

    def holds(self, day: date, kind: DayKind, hour: int) -> bool:
        if kind not in self.days or not _within(hour, self.start, (self.end - 1) % 24):
            return False
        if self.season is None:
            return True
        first, last = (LEAP_YEAR[edge].toordinal() for edge in self.season)
        return _within(day.replace(year=2000).toordinal(), first, last)


def _within(value: int, first: int, last: int) -> bool:
    return first <= value <= last if first <= last else value >= first or value <= last


def prices_holidays(periods: Iterable[Period]) -> bool:
    """Unless some period singles holidays out, each is priced as the day of the week that it falls on."""
    return any("holiday" in period.days and set(period.days) != set(DAY_KINDS) for period in periods)


@cache
def refuse_gaps_and_overlaps(periods: tuple[Period, ...]) -> None:
    kinds = DAY_KINDS if prices_holidays(periods) else DAY_KINDS[:3]
    # What applies can change only where a season starts or has ended.
    seasons = [period.season for period in periods if period.season]
    edges = {LEAP_YEAR[first] for first, _ in seasons} | {LEAP_YEAR[last] + timedelta(1) for _, last in seasons}
    for day, kind in product(sorted(edges) or [LEAP_YEAR["01-01"]], kinds):
        holding = [
            [number for number, period in enumerate(periods, start=1) if period.holds(day, kind, hour)]
            for hour in range(24)
        ]
        start = next((hour for hour in range(24) if len(holding[hour]) != 1), None)
        if start is None:
            continue
        end = next((hour for hour in range(start, 24) if holding[hour] != holding[start]), 24)
        when = f"from {start:02}:00 to {end:02}:00 on {kind}s" + (f", starting on {day:%m-%d}" if seasons else "")
        if not holding[start]:
            raise InputError(f"the tariff periods leave a gap {when}. Add a period, or lengthen one.")
        first, second, *_ = holding[start]
        raise InputError(f"tariff periods {first} and {second} overlap {when}. Shorten one of them.")
