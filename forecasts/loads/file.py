"""A load file as hourly means."""

from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.loads.cleaning import SHORT_GAP_H, fill_short_gaps
from forecasts.loads.columns import TIME_NAMES, LoadFormat, value_columns
from forecasts.loads.readings import Readings, read_readings, read_times
from forecasts.loads.sample import MADE_UP
from forecasts.loads.units import LOADS, TEMPERATURE
from forecasts.tables import Table, read_table
from forecasts.tables.table import quoted

__all__ = ["LoadFormat", "LoadTable", "read_loads"]

HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class LoadTable:
    hours: pd.DataFrame  # every hour from the first to the last; NaN where there is no reading, or a flawed one
    source: str
    notes: tuple[Note, ...] = ()
    made_up: bool = False
    flaws: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)  # as in Readings
    rows: "pd.Series[int] | None" = field(default=None, repr=False)  # the first row of each hour that has one

    def day(self, day: date) -> "LoadTable":
        """That date whole, to plan on as it stands: a flawed reading or a long gap in it is an error."""
        index = pd.DatetimeIndex(self.hours.index)
        # Two days either side hold the date in any zone, and the neighbours of a gap at its edge.
        noon = pd.Timestamp(day.isoformat() + "T12:00Z") if 1900 < day.year < 2200 else None
        around = self.hours.iloc[:0] if noon is None else self.hours.loc[noon - 48 * HOUR : noon + 48 * HOUR]
        hours = around.index[pd.DatetimeIndex(around.index).date == day]
        self._refuse_flaws(hours)
        read = around.loc[hours].dropna(axis=1, how="all")
        if read.empty or (hours[0] - HOUR).date() == day or (hours[-1] + HOUR).date() == day:
            raise self._not_covered(day, index)
        columns = [column for column in around.columns if column in LOADS or column in read.columns]
        whole = around[columns].apply(lambda column: fill_short_gaps(column.to_numpy())).loc[hours]
        notes = [note for note in self.notes if note.code in ("load_rows_skipped", "load_stamps_suspect")]
        for column in columns:
            if whole[column].notna().all():
                notes += self._filled_note(column, hours[read[column].isna()])
            elif column == TEMPERATURE:
                whole = whole.drop(columns=column)  # a plan on given loads does not depend on it
            else:
                raise self._long_gap(column, hours[whole[column].isna()])
        return LoadTable(whole, self.source, tuple(notes), self.made_up)

    def _refuse_flaws(self, hours: "pd.Index[pd.Timestamp]") -> None:
        flaws = self.flaws[self.flaws["hour"].isin(hours)] if len(self.flaws) else self.flaws
        if len(flaws):
            first = flaws.iloc[0]
            others = f" That day has {len(flaws) - 1} more such value(s)." if len(flaws) > 1 else ""
            raise InputError(
                f"{self.source}, row {flaws.index[0]}: {quoted(first['text'])} in column {quoted(first['column'])} is "
                f"{first['fault']}. Correct it, or empty the cell to have a short gap filled.{others}"
            )

    def _not_covered(self, day: date, index: pd.DatetimeIndex) -> InputError:
        first, last = index[0], index[-1]
        hint = ""
        if (first.date(), first.hour, last.hour) == (day, 1, 0):
            hint = " A timestamp is the start of its interval, and 24:00 is the next day: move each one hour back."
        inside = first.date() < day < last.date()
        return InputError(
            f"{self.source} {'has no readings on' if inside else 'does not cover the whole of'} {day}: its hours run "
            f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, site time. Add the rows, or plan another date."
            + hint
            + "".join(f" {note.message}" for note in self.notes if note.code == "load_rows_skipped")
        )

    def _long_gap(self, column: str, missing: "pd.Index[pd.Timestamp]") -> InputError:
        place = ""
        if self.rows is not None:
            place = f", {'' if missing[0] in self.rows.index else 'after '}row {self.rows[: missing[0]].iloc[-1]}"
        return InputError(
            f"{self.source}{place}: {column} has no reading for {len(missing)} hour(s) from "
            f"{missing[0]:%Y-%m-%d %H:%M}. Only gaps of up to {SHORT_GAP_H} hours between two readings are filled. "
            "Add the values."
        )

    def _filled_note(self, column: str, filled: "pd.Index[pd.Timestamp]") -> list[Note]:
        times = ", ".join(f"{hour:%H:%M}" for hour in filled)
        message = f"{self.source}: {column} has no reading at {times}; filled in from the hours on either side."
        return [Note("load_gap_filled", message)] if times else []


def read_loads(path: Path | str, timezone: str, load_format: LoadFormat | None = None) -> LoadTable:
    """Read a load file. A timestamp is the start of its interval, and readings within an hour are averaged."""
    load_format = load_format or LoadFormat()
    table = read_table(path, header_hints=load_format.header_hints(), encoding=load_format.encoding)
    columns = value_columns(table, load_format)
    times, time_notes = read_times(table, timezone, load_format)
    table = _without_time_cells(table, load_format)
    readings = read_readings(table, columns, times, load_format)
    by_hour = readings.values.groupby(readings.hour)
    hours = by_hour.mean()
    for load, flawed in readings.flaws.groupby("load")["hour"]:
        hours.loc[hours.index.isin(flawed), str(load)] = np.nan
    notes = (*time_notes, *_flaw_notes(table, readings), *_thin_hour_notes(table, by_hour.size()))
    rows = readings.hour.drop_duplicates()
    every_hour = pd.date_range(hours.index[0], hours.index[-1], freq="h", name="timestamp")
    return LoadTable(
        hours.reindex(every_hour, method="nearest", tolerance=HOUR / 2),  # some clocks change by half an hour
        table.source,
        notes,
        _is_made_up(table),
        readings.flaws,
        pd.Series(rows.index, index=pd.DatetimeIndex(rows)),
    )


def _without_time_cells(table: Table, load_format: LoadFormat) -> Table:
    """Timestamps never repeat, so their text is half of a long table's memory."""
    spent = {load_format.find(table, ours) for ours in TIME_NAMES} - set(value_columns(table, load_format).values())
    kept = {column: table.cells[column].copy() for column in table.columns if column not in spent}
    return replace(table, cells=pd.DataFrame(kept, copy=False))


def _flaw_notes(table: Table, readings: Readings) -> list[Note]:
    notes = []
    for column, flaws in readings.flaws.groupby("column", sort=False):
        faults = ", ".join(f"{fault}: {count:,}" for fault, count in flaws["fault"].value_counts().items())
        message = (
            f"{table.source}: left out {flaws['hour'].nunique():,} hour(s) of {column} for readings that cannot be "
            f"true ({faults}), first in row {flaws.index[0]}."
        )
        notes.append(Note("load_values_left_out", message))
    return notes


def _thin_hour_notes(table: Table, counts: "pd.Series[int]") -> list[Note]:
    usual = counts.groupby(pd.DatetimeIndex(counts.index).tz_localize(None).normalize()).transform("median")
    thin = counts.index[counts < usual]
    if thin.empty:
        return []
    message = (
        f"{table.source}: {len(thin):,} hour(s) lack some of their readings and are the mean of the rest, "
        f"first {thin[0]:%Y-%m-%d %H:%M}."
    )
    return [Note("load_hours_incomplete", message)]


def _is_made_up(table: Table) -> bool:
    remarks = table.find("note")
    return any(MADE_UP in text.lower() for text in (table.title, *(table.cells[remarks].unique() if remarks else ())))
