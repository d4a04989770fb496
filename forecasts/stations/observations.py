"""Any number of station files as one record of the weather."""

import os
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.stations.file import READINGS, StationFile, read_station_file
from forecasts.stations.gaps import fill_gaps
from forecasts.stations.stamps import NotHourlyError
from forecasts.weather import (
    HOUR,
    QUANTITIES,
    SAMPLE_LABEL,
    SAMPLE_REMARK,
    TAIPEI,
    Location,
    Remark,
    Weather,
    day_hours,
    hours_at,
)

_MARGIN = timedelta(days=2)  # a gap is filled from the hours around it


def read_observations(paths: Sequence[Path], location: Location, days: tuple[date, date] | None = None) -> Weather:
    """A file that is of no use for planning is left out with a note, as long as another one is of use.

    Repairs are slow, so given the first and last of the `days` that matter, the others may be left out. If the last
    is not covered nothing is left out, so that the error can say which days are.
    """
    files: list[StationFile] = []
    left_out: list[Remark] = []
    for path in paths:
        try:
            file = read_station_file(path, location.timezone)
        except NotHourlyError as error:
            left_out.append(_left_out(str(error), [], location))
            continue
        if lack := _lack(file):
            left_out.append(_left_out(lack, list(file.rows.index), location))
        else:
            files.append(file)
    if not files:
        raise InputError(" ".join(remark.note.message for remark in left_out[:3]))

    rows = _joined(files)
    rows = rows.set_axis(hours_at(rows.index.to_numpy(), location.timezone))
    if days:
        first, last = (day_hours(day, location.timezone) for day in days)
        near = rows[(rows.index >= first[0] - _MARGIN) & (rows.index <= last[-1] + _MARGIN)]
        if len(near) and (weather := _repaired(near, files, left_out, location)).covers(last):
            return weather
    return _repaired(rows, files, left_out, location)


def _repaired(rows: pd.DataFrame, files: list[StationFile], left_out: list[Remark], location: Location) -> Weather:
    hours, filled = fill_gaps(rows, location)
    sample = any(file.sample for file in files)
    remarks = (*left_out, *(remark for file in files for remark in file.remarks), *filled)
    where = files[0].source if len(files) == 1 else f"{len(files)} files in {_common_folder(files)}"
    return Weather(
        hours,
        kind="station",
        source=f"{where} ({f'{SAMPLE_LABEL} of ' if sample else ''}station observations)",
        sample=sample,
        remarks=(SAMPLE_REMARK, *remarks) if sample else remarks,
    )


def _lack(file: StationFile) -> str | None:
    lacking = [QUANTITIES[name] for name in ("temperature_c", "wind_m_s") if file.rows[name].isna().all()]
    if not lacking:
        return None
    return (
        f"{file.source} has no {' and no '.join(lacking)}: the station did not record "
        f"{'them' if len(lacking) > 1 else 'it'}. Use another station's file for that time."
    )


def _left_out(message: str, starts: list[int], location: Location) -> Remark:
    hours = hours_at(np.unique(np.array(starts, dtype=np.int64)), location.timezone)
    return Remark(Note("station_file_left_out", message), hours)


def _common_folder(files: list[StationFile]) -> str:
    return os.path.commonpath([Path(file.source).absolute().parent for file in files])


def _joined(files: list[StationFile]) -> pd.DataFrame:
    """One row for each hour, in order. Rows for the same hour may complete each other, but not disagree."""
    rows = pd.concat([file.rows.assign(source=file.source) for file in files])
    repeated = rows[rows.index.duplicated(keep=False)]
    for name, reading in READINGS.items():
        distinct = repeated[name].groupby(level=0).nunique()
        if (distinct > 1).any():
            start = distinct.index[distinct > 1][0]
            rivals = repeated[repeated.index == start].dropna(subset=name).drop_duplicates(subset=name)
            first, second = (
                f"{rival['source']}, row {rival['row']} gives {rival[name] / reading.factor:g}"
                for _, rival in rivals.head(2).iterrows()
            )
            end = pd.Timestamp(start, unit="s", tz=TAIPEI) + HOUR
            raise InputError(
                f"Two values of {reading.names[0]} for the hour ending {end:%Y-%m-%d %H:%M}: {first}, but {second}. "
                "Give one station's observations, and remove the row or file that is wrong."
            )
    return rows[list(READINGS)].groupby(level=0).first()
