"""Every past day as it looked beforehand.

A day is described only by what was known of it when the last reading was as old as it is now. So the same regression
forecasts tomorrow, the rest of today and next week, and trusts the latest readings as far as they have earned it.
"""

import numpy as np

from forecasts.loads.cleaning import Flags, Floats
from forecasts.loads.days import HOURS, fading

BLOCK_DAYS = 64


class Outlook:
    def __init__(self, known: Flags, alike: Floats) -> None:
        """`known` is [day, hour]; `alike` is [day, other day]."""
        self.known, self._alike = known, alike
        last_day, self._last_hour = divmod(int(np.flatnonzero(known)[-1]), 24)
        self.lead_days = len(known) - 1 - last_day
        self.seen = self._last_hour >= HOURS  # the hours that are in, of the day of the last reading

    def recent(self, half_life_days: float, tables: list[Floats]) -> Floats:
        """For each table, day and hour: the mean over earlier days of that type on which the load is known."""
        count, lead = len(self.known), max(self.lead_days, 1)
        values = np.stack([self.known, *(np.where(self.known, table, 0.0) for table in tables)])
        weights = fading(count, half_life_days, lead + 1)
        sums = np.empty_like(values)
        for start in range(0, count, BLOCK_DAYS):  # in blocks, to skip the half of the weights that is 0
            days, earlier = slice(start, start + BLOCK_DAYS), slice(start + BLOCK_DAYS)
            sums[:, days] = (weights[days, earlier] * self._alike[days, earlier]) @ values[:, earlier]
        latest = np.diagonal(self._alike, -lead)[:, None] * 2 ** (1 / half_life_days)
        sums[:, lead:] += latest * (self.seen | (self.lead_days == 0)) * values[:, :-lead]
        return np.asarray(sums[1:] / np.where(sums[0] > 0, sums[0], np.nan))

    def last_day(self, table: Floats) -> Floats:
        """For each day, the table's latest value at each hour of the clock; 0 where there is none."""
        padded = np.vstack([np.zeros((self.lead_days + 1, 24)), np.where(np.isnan(table), 0.0, table)])
        return np.where(self.seen, padded[1 : len(table) + 1], padded[: len(table)])

    def last_hours(self, count: int) -> Flags:
        """Which hours of the clock are the latest in `last_day`."""
        return (self._last_hour - HOURS) % 24 < count
