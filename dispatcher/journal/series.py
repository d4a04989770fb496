"""The journal's series as tables, with a row for every hour or quarter hour, and NaN where nothing is known."""

import datetime as dt
import sqlite3
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dispatcher.records.readings import LOAD_COLUMNS

FORECAST_COLUMNS = ("temperature_c", "model_pv_kw", "model_wind_kw")

# Readings from a few minutes say little about the hour's mean. A half-hourly meter just passes.
SHORTEST_SPAN_S = 25 * 60

_SPAN = "FROM quarters WHERE name = :name AND start >= :first AND start < :end GROUP BY 1"
_STEP = "start - (start - :first) % :step"
_MEANS = f"""SELECT {_STEP}, sum(mean * seconds) / sum(seconds) {_SPAN}
    HAVING sum(seconds) * 3600 >= {SHORTEST_SPAN_S} * :step"""
_LASTS = f"SELECT step, last FROM (SELECT {_STEP} AS step, last, max(start) {_SPAN})"
# The hours that a journal of schema 1 brought with it.
_OLD_SPAN = "FROM telemetry WHERE name = :name AND hour >= :first AND hour < :end AND :step = 3600"
_OLD_MEANS = f"SELECT hour, total / readings {_OLD_SPAN} AND last_at - first_at >= {SHORTEST_SPAN_S}"
_OLD_LASTS = f"SELECT hour, last {_OLD_SPAN}"
_NAMES = "SELECT DISTINCT name FROM quarters UNION SELECT DISTINCT name FROM telemetry"
_FORECASTS = f"SELECT hour, {', '.join(FORECAST_COLUMNS)} FROM forecast_hours WHERE hour >= ? AND hour < ?"


def measured(
    connection: sqlite3.Connection,
    start: dt.datetime,
    end: dt.datetime,
    timezone: str,
    names: Sequence[str] | None,
    step_s: int,
) -> pd.DataFrame:
    starts = _starts(start, end, timezone, step_s)
    span = {"first": int(starts[0]) if starts.size else 0, "end": int(starts.max(initial=0)) + step_s, "step": step_s}
    columns = {}
    for name in dict.fromkeys(names or [*LOAD_COLUMNS, *(name for (name,) in connection.execute(_NAMES))]):
        queries = (_OLD_LASTS, _LASTS) if name.endswith("_soc") else (_OLD_MEANS, _MEANS)
        rows = dict(row for query in queries for row in connection.execute(query, span | {"name": name}))
        columns[name] = _by_hour(list(rows.items()), starts, 1)[:, 0]
    return pd.DataFrame(columns, index=_index(starts, timezone))


def past_forecasts(connection: sqlite3.Connection, start: dt.datetime, end: dt.datetime, timezone: str) -> pd.DataFrame:
    hours = _starts(start, end, timezone, 3600)
    rows = connection.execute(_FORECASTS, (start.timestamp(), end.timestamp())).fetchall()
    return pd.DataFrame(_by_hour(rows, hours, len(FORECAST_COLUMNS)), _index(hours, timezone), list(FORECAST_COLUMNS))


def _starts(start: dt.datetime, end: dt.datetime, timezone: str, step_s: int) -> np.ndarray:
    offset = pd.Timestamp(start).tz_convert(timezone).utcoffset() or dt.timedelta()
    first = start.timestamp() + -(start.timestamp() + offset.total_seconds()) % step_s
    return np.arange(round(first), np.ceil(end.timestamp()), step_s, dtype=np.int64)


def _index(hours: np.ndarray, timezone: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(hours.astype("datetime64[s]").astype("datetime64[us]"), tz="UTC").tz_convert(timezone)


def _by_hour(rows: list[tuple[float | None, ...]], hours: np.ndarray, width: int) -> np.ndarray:
    """Each row is an hour and `width` values."""
    table = np.full((len(hours), width), np.nan)
    values = np.array(rows, dtype=float).reshape(-1, 1 + width)
    values = values[np.isin(values[:, 0], hours)]
    table[np.searchsorted(hours, values[:, 0])] = values[:, 1:]
    return table
