"""A history laid out with a row for each day and a column for each hour of the clock."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.calendar import Holidays
from forecasts.loads.cleaning import Flags, Floats

HOURS = np.arange(24)
SUNDAY, HOLIDAY = 6, 7  # day types: 0 is Monday
LONGEST_LEAD_DAYS = 14


@dataclass(frozen=True, eq=False)
class Calendar:
    """The last row is the day to forecast. Rows follow the calendar, except across the void after a stale history."""

    dates: NDArray[np.datetime64]
    types: NDArray[np.intp]

    @classmethod
    def up_to(cls, day: date, history: pd.DatetimeIndex, holidays: Holidays) -> "Calendar":
        target = np.datetime64(day, "D")
        first, last = min(np.datetime64(history[0].date()), target), np.datetime64(history[-1].date())
        dates = np.append(np.arange(first, min(target, last + LONGEST_LEAD_DAYS + 2)), target)
        years = np.unique(dates.astype("M8[Y]").astype(int)) + 1970
        days_off = np.array([day for year in years for day in holidays.in_year(int(year))], dtype="M8[D]")
        return cls(dates, np.where(np.isin(dates, days_off), HOLIDAY, (dates.astype(np.intp) + 3) % 7))

    def lay_out(self, hours: pd.DatetimeIndex, values: Floats) -> Floats:
        """Columns of `values` as tables of days by hours. An hour that a clock change skips stays NaN."""
        wall = hours.tz_localize(None).to_numpy().astype("M8[h]")
        rows = np.searchsorted(self.dates, wall.astype("M8[D]")).clip(max=len(self.dates) - 1)
        inside = self.dates[rows] == wall.astype("M8[D]")
        tables = np.full((values.shape[1], len(self.dates), 24), np.nan)
        tables[:, rows[inside], wall[inside].astype(np.int64) % 24] = values[inside].T
        return tables


def fading(count: int, half_life_days: float, lead_days: int = 1) -> Floats:
    """Weights [day, earlier day] that halve with age, and are 0 for what is under `lead_days` old."""
    by_age = np.concatenate([np.zeros(count - 1 + lead_days), 0.5 ** (np.arange(count) / half_life_days)])
    return np.lib.stride_tricks.sliding_window_view(by_age[: 2 * count - 1], count)[:, ::-1]


def weighted_mean(weights: Floats, values: Floats, known: Flags) -> Floats:
    """Means of days by hours, one for each row of `weights`; NaN where nothing known has weight."""
    total = weights @ known.astype(float)
    return np.asarray(weights @ np.where(known, values, 0.0) / np.where(total > 1e-200, total, np.nan))
