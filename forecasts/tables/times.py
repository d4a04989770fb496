"""A column of timestamps as instants in site time."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError
from forecasts.tables.spellings import NO_OFFSET, Fields
from forecasts.tables.table import Table, quoted

DateOrder = Literal["day-first", "month-first"]
FIRST_YEAR, LAST_YEAR = 1990, 2100


def parse_times(
    table: Table, texts: "pd.Series[str]", timezone: str, *, date_order: DateOrder | None = None, mend: str = ""
) -> "pd.Series[pd.Timestamp]":
    """Read `texts`, which are indexed by row. A time without an offset is site time; 24:00 is the next day's 00:00.

    A year such as 1900, 1970 or 9999 comes from a clock that was not set, and gives NaT. Any other fault is an
    error. If it is that day and month cannot be told apart, it ends with `mend`: the caller's way to give the order.
    """
    column = _TimeColumn(table, texts)
    column.settle_order(date_order, mend or "Write dates as 2019-04-16.")
    return pd.Series(column.instants(timezone), index=texts.index)


class _TimeColumn:
    def __init__(self, table: Table, texts: "pd.Series[str]") -> None:
        self.table, self.texts = table, texts
        self.fields = Fields(texts.to_numpy(dtype=object))
        self.plausible = (self.fields.year >= FIRST_YEAR) & (self.fields.year <= LAST_YEAR)
        self.refuse(~self.fields.known, "is not a date and time. Write it as 2019-04-16 07:00, or remove the row.")

    def error(self, where: NDArray[np.bool_], problem: str) -> InputError:
        place = int(where.argmax())
        text = self.texts.iloc[place]
        return self.table.error(int(self.texts.index[place]), f"{quoted(text) if text else 'an empty cell'} {problem}")

    def refuse(self, where: NDArray[np.bool_], problem: str) -> None:
        if where.any():
            raise self.error(where, problem)

    def settle_order(self, order: DateOrder | None, mend: str) -> None:
        """The fields were read day first: swap them if the month comes first."""
        fields, last = self.fields, self.fields.year_last & self.plausible
        if order is None:
            short = last & fields.short_year
            if short.any() and (fields.month[short] <= 12).all() and (fields.year[short] <= 2031).all():
                raise self.error(short, f"has a two-digit year, which may stand first or last. {mend}")
            day_first, month_first = last & (fields.day > 12), last & (fields.month > 12)
            if day_first.any() and month_first.any():
                other = self.texts.index[day_first][0]
                raise self.error(month_first, f"has the month first, but row {other} has the day first. Use one order.")
            if month_first.any():
                order = "month-first"
            elif not day_first.any():
                self.refuse(last & (fields.day != fields.month), f"may have the day or the month first. {mend}")
        if order == "month-first":
            fields.day[last], fields.month[last] = fields.month[last], fields.day[last]

    def instants(self, timezone: str) -> pd.DatetimeIndex:
        fields, plausible = self.fields, self.plausible
        wall = np.where(plausible, self._wall_clock(), np.datetime64("NaT", "s"))
        utc = wall - fields.offset_min.astype("m8[m]")
        naive = plausible & (fields.offset_min == NO_OFFSET)
        utc[naive] = self._site_time_as_utc(wall, naive, timezone)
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

    def _site_time_as_utc(
        self, wall: NDArray[np.datetime64], naive: NDArray[np.bool_], timezone: str
    ) -> NDArray[np.datetime64]:
        clock = pd.DatetimeIndex(wall[naive])
        local = clock.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
        if local.hasnans:
            first = clock[local.isna()][:1]
            skipped = first.tz_localize(timezone, ambiguous="NaT", nonexistent="shift_forward").notna()[0]
            raise self.error(
                naive & (wall == first[0].to_datetime64()),
                f"{'never came' if skipped else 'came twice'} in {timezone}, where the clocks changed that night. "
                "Write the times with their offset from UTC, as in 2019-10-27 02:00+01:00.",
            )
        return local.tz_convert(None).to_numpy()
