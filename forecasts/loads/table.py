"""Loads by the hour, and one date of them to plan on."""

from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.loads.cleaning import SHORT_GAP_H, fill_short_gaps
from forecasts.loads.units import LOADS, TEMPERATURE
from forecasts.tables.table import quoted

HOUR = pd.Timedelta(hours=1)
# Notes on single hours, which a date repeats only for its own.
DOUBTS = {
    "load_hours_incomplete": "lack some of their readings and are the mean of the rest",
    "load_hours_held": "lie between readings that are hours apart, and are taken to be level",
}
OF_THE_WHOLE = (*DOUBTS, "load_values_left_out")


@dataclass(frozen=True, eq=False)
class LoadTable:
    hours: pd.DataFrame  # every hour from the first to the last; NaN where there is no reading, or a flawed one
    source: str
    notes: tuple[Note, ...] = ()
    made_up: bool = False
    interval: pd.Timedelta = HOUR  # the file's own: 5, 10, 15, 20, 30 or 60 minutes
    steps: pd.DataFrame | None = field(default=None, repr=False)  # `hours` at that interval, if it was asked for
    understood: dict[str, str] = field(default_factory=dict, repr=False)  # how each column was read, in words
    # The hour, load, source, row, column, text and fault of readings that were set apart.
    flaws: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    doubts: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)  # by hour: whether each of DOUBTS applies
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
        notes = [note for note in self.notes if note.code not in OF_THE_WHOLE]
        notes += doubt_notes(self.source, self.doubts[self.doubts.index.isin(hours)])
        for column in columns:
            if whole[column].notna().all():
                notes += self._filled_note(column, hours[read[column].isna()])
            elif column == TEMPERATURE:
                whole = whole.drop(columns=column)  # a plan on given loads does not depend on it
            else:
                raise self._long_gap(column, hours[whole[column].isna()])
        steps = None if self.steps is None else within_hours(self.steps, whole, self.interval)
        return LoadTable(whole, self.source, tuple(notes), self.made_up, self.interval, steps)

    def _refuse_flaws(self, hours: "pd.Index[pd.Timestamp]") -> None:
        flaws = self.flaws[self.flaws["hour"].isin(hours)] if len(self.flaws) else self.flaws
        if len(flaws):
            first = flaws.iloc[0]
            others = f" That day has {len(flaws) - 1} more such value(s)." if len(flaws) > 1 else ""
            raise InputError(
                f"{first['source']}, row {first['row']}: {quoted(first['text'])} in column {quoted(first['column'])} "
                f"is {first['fault']}. Correct it, or empty the cell to have a short gap filled.{others}"
            )

    def _not_covered(self, day: date, index: pd.DatetimeIndex) -> InputError:
        first, last = index[0], index[-1]
        inside = first.date() < day < last.date()
        return InputError(
            f"{self.source} {'has no readings on' if inside else 'does not cover the whole of'} {day}: its hours run "
            f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, site time. Add the rows, or plan another date."
            + "".join(f" {it.message}" for it in self.notes if it.code in ("load_rows_skipped", "load_stamps_suspect"))
        )

    def _long_gap(self, column: str, missing: "pd.Index[pd.Timestamp]") -> InputError:
        if self.hours[column].isna().all():
            fix = f'If the site has no such load, set loads.absent = ["{column}"].'
            return InputError(f"{self.source}: the column for {column} has no reading at all. {fix}")
        place = ""
        if self.rows is not None and missing[0] >= self.rows.index[0]:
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


def doubt_notes(source: str, doubts: pd.DataFrame) -> list[Note]:
    return [
        Note(code, f"{source}: {len(hours):,} hour(s) {DOUBTS[code]}, first {hours[0]:%Y-%m-%d %H:%M}.")
        for code in doubts.columns
        if len(hours := doubts.index[doubts[code]])
    ]


def within_hours(steps: pd.DataFrame, hours: pd.DataFrame, interval: pd.Timedelta) -> pd.DataFrame:
    """The steps of exactly these hours. One without a reading takes its hour's value, and an unknown hour has none."""
    index = pd.date_range(hours.index[0], hours.index[-1] + HOUR, freq=interval, inclusive="left", name="timestamp")
    level = hours.reindex(index, method="ffill")
    return steps.reindex(index=index, columns=hours.columns).fillna(level).where(level.notna())
