"""A load file, or a folder of them, as mean power by the hour.

The steps: `readings` (text to numbers, through `layouts` and `stamps`), `channel` (numbers to intervals of power,
through `counters` and `intervals`), means over time, and `plausibility`.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.loads.channel import Channel
from forecasts.loads.cleaning import fill_short_gaps
from forecasts.loads.columns import LoadFormat
from forecasts.loads.intervals import LONGEST_STEP_S, Intervals, slot_means
from forecasts.loads.plausibility import (
    LEFT_OUT_SCALE,
    PlantFacts,
    against_plant,
    changes_of_scale,
    chiller_draw_kw,
    spikes_within_hours,
)
from forecasts.loads.readings import Piece, Readings, read_readings
from forecasts.loads.stamps import Seconds
from forecasts.loads.table import HOUR, LoadTable, doubt_notes, within_hours
from forecasts.loads.units import CHILLERS, LOADS, OUTPUTS, VALUES
from forecasts.seconds import DAY_S, HOUR_S
from forecasts.tables.table import quoted

__all__ = ["LoadFormat", "LoadTable", "Meter", "PlantFacts", "as_loads", "read_loads", "read_meter"]

INTERVALS_S = (300, 600, 900, 1200, 1800, 3600)
# An idle inverter draws this much at most, which its meter shows as negative output.
STANDBY_KW, STANDBY_SHARE = 1.0, 0.01
WHOLE_SHARE = 0.95
MAIN_METER = re.compile(r"總|全廠|(?<![a-z])(main|whole)", re.IGNORECASE)


class Meter(NamedTuple):
    power_kw: "pd.Series[float]"
    notes: list[Note]


def read_loads(
    path: Path | str,
    timezone: str,
    load_format: LoadFormat | None = None,
    plant: PlantFacts | None = None,
    *,
    steps: bool = False,
    last_days: int | None = None,
) -> LoadTable:
    """Time-weighted means by the hour in `timezone`; with `steps`, at the file's own interval as well.

    With `last_days`, only that many of the latest days are kept, and memory does not grow with the file.
    """
    load_format, plant, source = load_format or LoadFormat(), plant or PlantFacts(), str(path)
    readings = read_readings(Path(path), timezone, load_format, last_days)
    pieces = readings.pieces
    channels = {ours: Channel(ours, pieces[ours], timezone, load_format) for ours in VALUES if ours in pieces}
    timed = [piece for ours in channels for piece in pieces[ours] if len(piece.rows)]
    first, last = min(piece.seconds.min() for piece in timed), max(piece.seconds.max() for piece in timed)
    edges = np.arange(_hour_of(first, timezone) - 2 * HOUR_S, last + 4 * HOUR_S, HOUR_S)
    means, faults, kept = {}, {}, {}
    for ours, channel in channels.items():  # one at a time, since a long history's intervals are large
        standby_kw = max(STANDBY_KW, STANDBY_SHARE * plant.capacity_kw.get(ours, 0)) if ours in OUTPUTS else 0
        intervals, faults[ours] = channel.intervals(_hour_of(last, timezone) + HOUR_S, standby_kw)
        means[ours] = slot_means(intervals, edges).set_axis(_index(edges[:-1], timezone))
        if steps:
            kept[ours] = intervals
        del intervals
    means = _trimmed(means, source)
    hours, flaws, notes = _believed(channels, means, faults, source)
    _refuse_absent(hours, load_format, source)
    hours = as_loads(hours, load_format, plant)
    doubts = _doubts(channels, means).loc[hours.index]
    step_s = min(channels[load].step_s for load in LOADS if load in channels)
    interval = pd.Timedelta(seconds=next(size for size in INTERVALS_S if size >= min(step_s, HOUR_S)))
    notes += [
        *(note for channel in channels.values() for note in channel.notes),
        *doubt_notes(source, doubts),
        *_end_stamp_notes(readings, first, last, step_s, timezone, source),
        *_main_meter_notes(readings, hours, load_format, plant),
        *against_plant(hours, plant, source),
    ]
    return LoadTable(
        hours,
        source,
        (*readings.notes, *notes),
        readings.made_up,
        interval,
        _steps(kept, hours, interval, load_format, plant) if steps else None,
        {ours: "; ".join(channel.understood) for ours, channel in channels.items()},
        flaws,
        doubts,
        None if Path(path).is_dir() else _first_rows(pieces[next(iter(channels))], edges, timezone),
    )


def read_meter(path: Path | str, loads: LoadTable, load_format: LoadFormat) -> Meter | None:
    """The mean power of `load_format.meter` in each step of the file's `loads`, or None if it has no such column.

    A reading that cannot be true counts as missing. Short gaps are filled, and longer ones have NaN.
    """
    timezone, meter = str(pd.DatetimeIndex(loads.hours.index).tz), load_format.meter or ""
    if not (pieces := read_readings(Path(path), timezone, load_format, None).pieces.get(meter)):
        return None
    first, last = (int(hour.timestamp()) for hour in (loads.hours.index[0], loads.hours.index[-1] + HOUR))
    channel = Channel(meter, pieces, timezone, load_format)
    intervals, _ = channel.intervals(last, 0)

    def means(step_s: int) -> pd.DataFrame:
        edges = np.arange(first, last + 1, step_s)
        return slot_means(intervals, edges)[["mean"]].replace(np.inf, np.nan).set_axis(_index(edges[:-1], timezone))

    hours = means(HOUR_S).apply(lambda column: fill_short_gaps(column.to_numpy()))
    return Meter(within_hours(means(loads.interval.seconds), hours, loads.interval)["mean"], channel.notes)


def as_loads(metered: pd.DataFrame, load_format: LoadFormat, plant: PlantFacts) -> pd.DataFrame:
    """What meters show, in a file or as telemetry, as the loads that the plant has to meet."""
    known = metered.reindex(columns=list(LOADS)).notna().any(axis=1)
    loads = metered.assign(**dict.fromkeys(load_format.absent, np.where(known, 0.0, np.nan)))
    if load_format.electric_includes_chillers:
        loads["electric_kw"] = (loads["electric_kw"] - chiller_draw_kw(loads, plant)).clip(lower=0)
    return loads[[ours for ours in VALUES if ours in loads and ours != CHILLERS]]


def _hour_of(second: int, timezone: str) -> int:
    local = pd.Timestamp(second, unit="s", tz=timezone)
    return int(second - 60 * local.minute - local.second)


def _index(seconds: Seconds, timezone: str) -> pd.DatetimeIndex:
    return pd.to_datetime(seconds, unit="s", utc=True).as_unit("us").tz_convert(timezone).rename("timestamp")


def _trimmed(means: dict[str, pd.DataFrame], source: str) -> dict[str, pd.DataFrame]:
    """From the first hour that has a reading to the last. A counter's closing reading starts no hour of its own."""
    known = pd.DataFrame({ours: table["mean"] for ours, table in means.items()}).dropna(how="all").index
    if known.empty:
        raise InputError(f"{source}: the load columns hold no readings. Export the file again.")
    return {ours: table.loc[known[0] : known[-1]].asfreq("h") for ours, table in means.items()}


def _believed(
    channels: dict[str, Channel], means: dict[str, pd.DataFrame], faults: dict[str, pd.DataFrame], source: str
) -> tuple[pd.DataFrame, pd.DataFrame, list[Note]]:
    """The hours without those that cannot be true, the readings at fault, and the notes on them."""
    hours = pd.DataFrame({ours: table["mean"] for ours, table in means.items()}).replace(np.inf, np.nan)
    starts = pd.DatetimeIndex(hours.index).as_unit("s").asi8
    found, notes = {ours: [table] for ours, table in faults.items()}, []

    def leave_out(ours: str, wrong: "np.typing.NDArray[np.bool_]", fault: str) -> None:
        hours.loc[wrong, ours] = np.nan
        found[ours].append(pd.DataFrame({"start": starts[wrong], "place": means[ours]["place"][wrong], "fault": fault}))

    for ours, spiked in spikes_within_hours(means).items():
        leave_out(ours, spiked.to_numpy(), "a spike")
    for load, stretch, factor in list(changes_of_scale(hours.reindex(columns=list(LOADS)))):
        size = max(factor, 1 / factor)
        change = (
            f"about {float(f'{size:.2g}'):,g} times {'larger' if factor > 1 else 'smaller'} than in the days beside"
        )
        if size >= LEFT_OUT_SCALE:
            leave_out(load, hours.index.isin(stretch), f"{change} (see loads.units)")
        message = (
            f"{source}: from {stretch[0]:%Y-%m-%d %H:%M} to {stretch[-1]:%Y-%m-%d %H:%M}, {load} is {change}, and is "
            f"{'left out' if size >= LEFT_OUT_SCALE else 'used as it is'}. If the meter's unit or ratio changed, put "
            "those rows in a file with their unit in its heading, or correct them and loads.units."
        )
        notes.append(Note("load_scale_changed", message))
    flaws = []
    for ours, tables in found.items():
        every = pd.concat(tables, ignore_index=True).sort_values("start", kind="stable")
        every["hour"] = hours.index[(np.searchsorted(starts, every["start"], "right") - 1).clip(min=0)]
        first = every.drop_duplicates("hour").reset_index(drop=True)
        flaws.append(first[["hour", "fault"]].assign(load=ours).join(channels[ours].cells(first["place"])))
        if len(every):
            counts = ", ".join(f"{fault}: {count:,}" for fault, count in every["fault"].value_counts().items())
            cell = flaws[-1].iloc[0]
            message = (
                f"{cell['source']}: left out {len(first):,} hour(s) of {cell['column']} for readings that cannot be "
                f"true ({counts}), first in row {cell['row']}."
            )
            notes.append(Note("load_values_left_out", message))
    return hours, pd.concat(flaws, ignore_index=True).sort_values("hour", kind="stable"), notes


def _refuse_absent(hours: pd.DataFrame, load_format: LoadFormat, source: str) -> None:
    for load in load_format.absent:
        if load in hours and hours[load].max() > 0:
            raise InputError(
                f"{source} has readings of {load}, but loads.absent says that the site has none. Correct it."
            )


def _doubts(channels: dict[str, Channel], means: dict[str, pd.DataFrame]) -> pd.DataFrame:
    thin, held = [], []
    for ours in set(means) & {*LOADS, *OUTPUTS}:
        table, on_change = means[ours], channels[ours].pieces[0].meaning.on_change
        thin.append((table["share"] < WHOLE_SHARE) & (table["mean"] < np.inf))
        held.append((table["longest"] > LONGEST_STEP_S) & (table["mean"] > 0) & (not on_change))
    any_load = (pd.concat(columns, axis=1).any(axis=1) for columns in (thin, held))
    return pd.concat(any_load, axis=1, keys=["load_hours_incomplete", "load_hours_held"])


def _end_stamp_notes(readings: Readings, first: int, last: int, step_s: int, timezone: str, source: str) -> list[Note]:
    """Whole days from one interval past midnight up to midnight, a 24:00 and a 00:59 are how meters stamp ends."""
    meanings = [piece.meaning for pieces in readings.pieces.values() for piece in pieces]
    if all(meaning.edge or meaning.counter for meaning in meanings):
        return []
    begin, end = (at.hour * HOUR_S + at.minute * 60 + at.second for at in _index(np.array([first, last]), timezone))
    whole_days = first < last and abs(begin - step_s) <= 60 and (end + 60) % DAY_S <= 120
    if not (whole_days or (readings.like_ends and begin)):
        return []
    message = (
        f"{source}: the times look like each interval's end, but are read as its start, so 24:00 is the next day. "
        'If they are ends, every load is one interval late: set loads.stamps to "end", or else to "start".'
    )
    return [Note("load_stamps_suspect", message)]


def _main_meter_notes(
    readings: Readings, hours: pd.DataFrame, load_format: LoadFormat, plant: PlantFacts
) -> list[Note]:
    pieces: list[Piece] = readings.pieces.get("electric_kw", [])
    if not pieces or load_format.electric_includes_chillers is False:
        return []
    where = f"{pieces[0].source}: {quoted(pieces[0].label)}"
    if load_format.electric_includes_chillers:
        count = (hours["electric_kw"] == 0).sum()
        message = (
            f"{where} is no more than the chillers' draw in {count:,} hour(s), which count as 0. Check their COP and"
        )
    else:
        running = any(hours[load].max() > 0 for load in plant.electric_machines)
        count = running and (bool(MAIN_METER.search(pieces[0].label)) or CHILLERS in readings.pieces)
        message = f"{where} may count the electric chillers and heat pumps, which the plan would then count twice. Set"
    return [Note("load_chillers_suspect", f"{message} loads.electric_includes_chillers.")] if count else []


def _steps(
    kept: dict[str, Intervals], hours: pd.DataFrame, interval: pd.Timedelta, load_format: LoadFormat, plant: PlantFacts
) -> pd.DataFrame:
    first, last = (int(hour.timestamp()) for hour in (hours.index[0], hours.index[-1] + HOUR))
    edges = np.arange(first, last + 1, interval.seconds)
    metered = pd.DataFrame({ours: slot_means(intervals, edges)["mean"] for ours, intervals in kept.items()})
    metered = metered.replace(np.inf, np.nan).set_axis(_index(edges[:-1], str(pd.DatetimeIndex(hours.index).tz)))
    return within_hours(as_loads(metered, load_format, plant), hours, interval)


def _first_rows(pieces: list[Piece], edges: Seconds, timezone: str) -> "pd.Series[int]":
    """By hour, the first row that has a time in it."""
    firsts = []
    for piece in pieces:
        slots = np.searchsorted(edges, piece.seconds - (piece.meaning.edge == "end"), "right") - 1
        firsts.append(pd.Series(piece.rows).groupby(slots).min())
    rows: pd.Series[int] = pd.concat(firsts).groupby(level=0).min()
    return rows.set_axis(_index(edges[rows.index], timezone))
