"""The journal's hourly rows as tables, with a row for every hour and NaN where nothing is known."""

import datetime as dt
import sqlite3
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dispatcher.records.readings import LOAD_COLUMNS

FORECAST_COLUMNS = ("temperature_c", "model_pv_kw", "model_wind_kw")

# Readings from a few minutes say little about the hour's mean. A half-hourly meter just passes.
SHORTEST_SPAN_S = 25 * 60

_MEANS = f"""SELECT hour, total / readings FROM telemetry
    WHERE name = ? AND hour >= ? AND hour < ? AND last_at - first_at >= {SHORTEST_SPAN_S}"""
_LASTS = "SELECT hour, last FROM telemetry WHERE name = ? AND hour >= ? AND hour < ?"
_FORECASTS = f"SELECT hour, {', '.join(FORECAST_COLUMNS)} FROM forecast_hours WHERE hour >= ? AND hour < ?"


def measured(
    connection: sqlite3.Connection, start: dt.datetime, end: dt.datetime, timezone: str, names: Sequence[str] | None
) -> pd.DataFrame:
    hours = _hour_starts(start, end, timezone)
    columns = {}
    names = names or [*LOAD_COLUMNS, *(name for (name,) in connection.execute("SELECT DISTINCT name FROM telemetry"))]
    for name in dict.fromkeys(names):
        query = _LASTS if name.endswith("_soc") else _MEANS
        rows = connection.execute(query, (name, start.timestamp(), end.timestamp())).fetchall()
        columns[name] = _by_hour(rows, hours, 1)[:, 0]
    return pd.DataFrame(columns, index=_index(hours, timezone))


def past_forecasts(connection: sqlite3.Connection, start: dt.datetime, end: dt.datetime, timezone: str) -> pd.DataFrame:
    hours = _hour_starts(start, end, timezone)
    rows = connection.execute(_FORECASTS, (start.timestamp(), end.timestamp())).fetchall()
    return pd.DataFrame(_by_hour(rows, hours, len(FORECAST_COLUMNS)), _index(hours, timezone), list(FORECAST_COLUMNS))


def _hour_starts(start: dt.datetime, end: dt.datetime, timezone: str) -> np.ndarray:
    offset = pd.Timestamp(start).tz_convert(timezone).utcoffset() or dt.timedelta()
    first = start.timestamp() + -(start.timestamp() + offset.total_seconds()) % 3600
    return np.arange(round(first), np.ceil(end.timestamp()), 3600, dtype=np.int64)


def _index(hours: np.ndarray, timezone: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(hours.astype("datetime64[s]").astype("datetime64[us]"), tz="UTC").tz_convert(timezone)


def _by_hour(rows: list[tuple[float | None, ...]], hours: np.ndarray, width: int) -> np.ndarray:
    """Each row is an hour and `width` values."""
    table = np.full((len(hours), width), np.nan)
    values = np.array(rows, dtype=float).reshape(-1, 1 + width)
    values = values[np.isin(values[:, 0], hours)]
    table[np.searchsorted(hours, values[:, 0])] = values[:, 1:]
    return table
