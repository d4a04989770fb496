"""A load file's rows as readings in kW, with those that cannot be true set apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.loads.cleaning import ABSURD_KW, AIR_RANGE_C
from forecasts.loads.columns import LoadFormat, time_texts
from forecasts.loads.units import LOADS, OUTPUTS, TEMPERATURE
from forecasts.tables import Table, parse_numbers, parse_times
from forecasts.tables.table import quoted
from forecasts.tables.times import FIRST_YEAR, LAST_YEAR

STANDBY_KW = 1.0  # an idle inverter draws this much at most, which its meter shows as negative output
SPIKE_OVER_SITE = 10
EARLY = pd.Timedelta(seconds=5)  # a logger's 06:59:58 is its 07:00


@dataclass(frozen=True, eq=False)
class Readings:
    values: pd.DataFrame  # by row, in order of time; NaN where missing or flawed
    hour: "pd.Series[pd.Timestamp]"  # the start of the hour that each row falls in
    flaws: pd.DataFrame  # row, hour, load, column, text and fault of each reading that was set apart


def read_readings(
    table: Table, columns: dict[str, str], times: "pd.Series[pd.Timestamp]", load_format: LoadFormat
) -> Readings:
    values, faults = pd.DataFrame(index=times.index), {}
    for ours, column in columns.items():
        numbers = parse_numbers(
            table, column, decimal=load_format.decimal, mend='Set loads.decimal to the decimal mark, "." or ",".'
        )
        values[ours] = numbers.values * load_format.factor_to_kw(ours, column)
        faults[ours, "not a number"] = numbers.unreadable.index.intersection(times.index)
        if ours in OUTPUTS:
            values[ours] = values[ours].mask(values[ours].between(-STANDBY_KW, 0), 0.0)
        low, high = AIR_RANGE_C if ours == TEMPERATURE else (0, ABSURD_KW)
        faults[ours, "absurdly low" if low else "negative"] = values.index[values[ours] < low]
        faults[ours, "absurdly high"] = values.index[values[ours] > high]
        values[ours] = values[ours].where(values[ours].between(low, high)) + 0.0  # which turns -0.0 into 0.0
    values = _merge_repeats(table, columns, values, times)
    wall = (times + EARLY).dt.tz_localize(None)
    hour = times + EARLY - (wall - wall.dt.floor("h"))
    for load, rows in _spikes_within_hours(values, hour[values.index]).items():
        faults[load, "a spike"] = rows
        values.loc[rows, load] = np.nan
    flaws = [
        pd.DataFrame(
            {"hour": hour[rows], "load": ours, "column": columns[ours], "text": table.cells[columns[ours]][rows]}
        ).assign(fault=fault)
        for (ours, fault), rows in faults.items()
    ]
    return Readings(values, hour[values.index], pd.concat(flaws).sort_index(kind="stable"))


def read_times(
    table: Table, timezone: str, load_format: LoadFormat
) -> "tuple[pd.Series[pd.Timestamp], tuple[Note, ...]]":
    """The time of each row that has one, in order of time."""
    texts = time_texts(table, load_format)
    # Words in place of a time are a row of units above the readings, or totals below them. Amid them they are a fault.
    first = next((place for place, text in enumerate(texts) if _may_be_time(text)), 0)
    last = next((place for place in range(len(texts) - 1, -1, -1) if _may_be_time(texts.iloc[place])), len(texts) - 1)
    mend = 'Set loads.date_order to "day-first" or "month-first", or write dates as 2019-04-16.'
    times = parse_times(table, texts.iloc[first : last + 1], timezone, date_order=load_format.date_order, mend=mend)
    times = times.dropna().sort_values(kind="stable")
    if times.empty:
        raise InputError(
            f"{table.source}: there are no readings from {FIRST_YEAR} to {LAST_YEAR} below the header in row "
            f"{table.header_row}. Add a row for each hour."
        )
    _refuse_long_intervals(table, times)
    notes = _end_stamp_notes(table, times)
    if len(skipped := texts.index.difference(times.index)):
        message = (
            f"{table.source}: skipped {len(skipped):,} row(s) without a time from {FIRST_YEAR} to {LAST_YEAR}, "
            f"first row {skipped[0]} ({quoted(texts[skipped[0]])})."
        )
        notes.append(Note("load_rows_skipped", message))
    return times, tuple(notes)


def _end_stamp_notes(table: Table, times: "pd.Series[pd.Timestamp]") -> list[Note]:
    """Whole days that run from one interval past midnight up to midnight are how a meter stamps each interval's end."""
    first, last = times.iloc[0].tz_localize(None), times.iloc[-1].tz_localize(None)
    if len(times) < 2 or last != last.normalize() or first == first.normalize():
        return []
    if first - first.normalize() != times.iloc[1] - times.iloc[0]:
        return []
    message = (
        f"{table.source}: the readings run from {first:%H:%M} to 24:00, as when a meter stamps each interval's end. "
        "A timestamp is read as its start. If they are ends, every load is one interval late: move them back."
    )
    return [Note("load_stamps_suspect", message)]


def _may_be_time(text: str) -> bool:
    return sum(map(str.isdigit, text)) >= 4 and (text[0].isdigit() or ":" in text or text.startswith("民國"))


def _refuse_long_intervals(table: Table, times: "pd.Series[pd.Timestamp]") -> None:
    steps = times.drop_duplicates().diff().dropna()
    if len(steps) > 1 and steps.min() > pd.Timedelta(minutes=90):
        raise table.error(
            int(steps.index[0]),
            f"readings are at least {steps.min() / pd.Timedelta(hours=1):g} hours apart. Export them hourly or more "
            "often. If the time of day has a column of its own, name it under [loads.columns] as time.",
        )


def _merge_repeats(
    table: Table, columns: dict[str, str], values: pd.DataFrame, times: "pd.Series[pd.Timestamp]"
) -> pd.DataFrame:
    """Rows of one instant, as where two exports overlap, must agree."""
    repeated = times.duplicated(keep=False)
    if not repeated.any():
        return values
    repeats = values[repeated]
    first = repeats.groupby(times[repeated]).transform("first")
    differs = repeats.notna() & ~np.isclose(repeats, first, rtol=1e-9, atol=0)
    if differs.any(axis=None):
        row = int(differs.index[differs.any(axis=1)][0])
        ours = str(differs.loc[row].idxmax())
        other = int(repeats[ours][times == times[row]].dropna().index[0])
        cells = table.cells[columns[ours]]
        raise table.error(
            row,
            f"{quoted(columns[ours])} has two different values for {times[row]:%Y-%m-%d %H:%M}: {quoted(cells[row])} "
            f"here and {quoted(cells[other])} in row {other}. Remove the wrong row.",
        )
    values.loc[repeated] = first
    return values[~times.duplicated()]


def _spikes_within_hours(values: pd.DataFrame, hour: "pd.Series[pd.Timestamp]") -> "dict[str, pd.Index[int]]":
    """Readings that would hide in their hour's mean: far above the rest of that hour and the site's past week.

    The measure is the site's largest load, since a boiler that fires for five minutes an hour is no spike.
    """
    if hour.is_unique:
        return {}
    power = values.drop(columns=TEMPERATURE, errors="ignore")
    by_hour = power.groupby(hour)
    highest = by_hour.max()
    past_week = highest.rolling("7D", closed="left").quantile(0.9, interpolation="lower")
    # A file's first morning has only a night behind it, so the first day is judged as a whole.
    past_week.iloc[:24] = highest.iloc[:24].quantile(0.9, interpolation="lower").to_numpy()
    usual = by_hour.quantile(0.5, interpolation="lower").clip(lower=past_week)
    site_kw = usual[list(LOADS)].max(axis=1)
    limit_kw = SPIKE_OVER_SITE * usual.clip(lower=site_kw, axis=0).where(site_kw > 0)
    at = limit_kw.index.get_indexer(pd.Index(hour))
    return {load: power.index[power[load].to_numpy() > limit_kw[load].to_numpy()[at]] for load in power.columns}
