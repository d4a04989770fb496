"""A column of timestamps as instants in site time."""

from contextlib import suppress
from datetime import tzinfo
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError
from forecasts.tables.spellings import NO_OFFSET, Fields
from forecasts.tables.table import Table, UnsettledError, quoted
from forecasts.tables.zones import zone_called

DateOrder = Literal["day-first", "month-first"]
FIRST_YEAR, LAST_YEAR = 1990, 2100


def parse_times(
    table: Table,
    texts: "pd.Series[str]",
    timezone: str | tzinfo,
    *,
    date_order: DateOrder | None = None,
    fix: str = "",
    only_zone: bool = False,
) -> "pd.Series[pd.Timestamp]":
    """Read `texts`, which are indexed by row. A time without a zone is in `timezone`; 24:00 is the next day's 00:00.

    A year such as 1900, 1970 or 9999 comes from a clock that was not set, and gives NaT. Any other fault is an
    error. If it is that day and month cannot be told apart, it ends with `fix`: the caller's way to give the order.
    With `only_zone`, so is the name of another zone.
    """
    column = _TimeColumn(table, texts)
    column.settle_order(date_order, fix or "Write dates as 2019-04-16.")
    return pd.Series(column.instants(timezone, only_zone), index=texts.index)


class _TimeColumn:
    def __init__(self, table: Table, texts: "pd.Series[str]") -> None:
        self.table, self.texts = table, texts
        self.fields = Fields(texts.to_numpy(dtype=object))
        self.plausible = (self.fields.year >= FIRST_YEAR) & (self.fields.year <= LAST_YEAR)
        unknown = ~self.fields.known
        if unknown.sum() > max(len(texts) / 2, 1):
            raise self.error(
                unknown,
                f"is not a date and time, nor is most of column {quoted(str(texts.name))}. "
                "Export that column in a form such as 2019-04-16 07:00.",
            )
        self.refuse(unknown, "is not a date and time. Write it as 2019-04-16 07:00, or remove the row.")

    def error(self, where: NDArray[np.bool_], problem: str, kind: type[InputError] = InputError) -> InputError:
        place = int(where.argmax())
        text = quoted(self.texts.iloc[place]) if self.texts.iloc[place] else "an empty cell"
        return self.table.error(int(self.texts.index[place]), f"{text} {problem}", kind)

    def refuse(self, where: NDArray[np.bool_], problem: str) -> None:
        if where.any():
            raise self.error(where, problem)

    def settle_order(self, order: DateOrder | None, fix: str) -> None:
        """The fields were read day first: swap them if the month comes first."""
        fields, last = self.fields, self.fields.year_last & self.plausible
        if order is None:
            short = last & fields.short_year
            if short.any() and (fields.month[short] <= 12).all() and (fields.year[short] <= 2031).all():
                raise self.error(short, f"has a two-digit year, which may stand first or last. {fix}")
            day_first, month_first = last & (fields.day > 12), last & (fields.month > 12)
            if day_first.any() and month_first.any():
                other = self.texts.index[day_first][0]
                raise self.error(month_first, f"has the month first, but row {other} has the day first. Use one order.")
            if month_first.any() or day_first.any():
                self.table.habits["date order"] = "month-first" if month_first.any() else "day-first"
            elif "date order" not in self.table.habits and (unclear := last & (fields.day != fields.month)).any():
                raise self.error(unclear, f"may have the day or the month first. {fix}", UnsettledError)
        if (order or self.table.habits.get("date order")) == "month-first":
            fields.day[last], fields.month[last] = fields.month[last], fields.day[last]

    def instants(self, timezone: str | tzinfo, only_zone: bool) -> pd.DatetimeIndex:
        fields, plausible = self.fields, self.plausible
        wall = np.where(plausible, self._wall_clock(), np.datetime64("NaT", "s"))
        utc = wall - fields.offset_min.astype("m8[m]")
        naive = plausible & (fields.offset_min == NO_OFFSET)
        for name in set(fields.zone_name[naive]):
            rows = naive & (fields.zone_name == name)
            zone = zone_called(name, timezone, only_home=only_zone) if name else timezone
            if zone is None:
                problem = f"is not a date and time in {timezone}, whose zone is not called {name.upper()}."
                raise self.error(rows, f"{problem} Write offsets, or for a load file set loads.timezone to that zone.")
            utc[rows] = self._local_time_as_utc(wall, rows, zone)
        return pd.DatetimeIndex(utc).as_unit("us").tz_localize("UTC").tz_convert(timezone)

    def _wall_clock(self) -> NDArray[np.datetime64]:
        fields, checked = self.fields, self.plausible
        months = ((fields.year.astype(np.int64) - 1970) * 12 + fields.month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (fields.day - 1).astype("m8[D]")
        seconds = (fields.hour.astype(np.int64) * 60 + fields.minute) * 60 + fields.second
        wrong = (fields.month < 1) | (fields.month > 12) | (days.astype("M8[M]") != months)
        self.refuse(wrong & checked, "is no day of the calendar. Correct it, and check the order of day and month.")
        wrong = (seconds > 86_400) | (fields.minute > 59) | (fields.second > 60)
        self.refuse(wrong & checked, "is no time of day. Times run from 00:00 to 24:00.")
        return np.asarray(days + seconds.astype("m8[s]"))

    def _local_time_as_utc(
        self, wall: NDArray[np.datetime64], naive: NDArray[np.bool_], timezone: str | tzinfo
    ) -> NDArray[np.datetime64]:
        clock = pd.DatetimeIndex(wall[naive])
        local = clock.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
        for way in (1, -1) if local.hasnans else ():
            if local[::way].dropna().is_monotonic_increasing:  # rows in order show which of a repeated hour is which
                with suppress(ValueError):
                    local = clock[::way].tz_localize(timezone, ambiguous="infer", nonexistent="NaT")[::way]
        if local.hasnans:
            first = clock[local.isna()][:1]
            skipped = first.tz_localize(timezone, ambiguous="NaT", nonexistent="shift_forward").notna()[0]
            raise self.error(
                naive & (wall == first[0].to_datetime64()),
                f"{'never came' if skipped else 'came twice'} in {timezone}, where the clocks changed that night. "
                "Write the times with their offset from UTC, as in 2019-10-27 02:00+01:00. For a load file whose clock "
                'does not change, set loads.timezone, such as "UTC+1".',
            )
        return local.tz_convert(None).to_numpy()
