"""Rounds of setpoints, an hour to a row. Laid out in columns, they pack to a fraction of their size."""

import json
import sqlite3
import zlib
from collections.abc import Iterable
from itertools import groupby
from typing import Any

from dispatcher.records.stored import SetpointRound

GZIP = 31  # zlib's `wbits` for the gzip format, which any tool can unpack

Columns = dict[str, list[Any]]


def add(connection: sqlite3.Connection, rounds: Iterable[SetpointRound]) -> None:
    for hour, some in groupby(rounds, lambda each: each.at // 3600 * 3600):
        columns, rows = _columns(connection, hour), [_flat(each) for each in some]
        blank = [None] * len(columns.get("at", ()))
        names = dict.fromkeys([*columns, *(name for row in rows for name in row)])
        columns = {name: columns.get(name, blank) + [row.get(name) for row in rows] for name in names}
        packed = zlib.compress(json.dumps(columns, separators=(",", ":")).encode(), wbits=GZIP)
        connection.execute("REPLACE INTO setpoints VALUES (?, ?)", (hour, packed))


def last_between(connection: sqlite3.Connection, since: float, until: float) -> SetpointRound | None:
    for hour in range(int(until // 3600), int(since // 3600) - 1, -1):
        columns = _columns(connection, hour * 3600)
        if found := [index for index, at in enumerate(columns.get("at", ())) if since < at <= until]:
            values: dict[str, Any] = {}
            for name, column in columns.items():
                table, _, key = name.partition("/")
                if (value := column[found[-1]]) is not None:
                    values[table] = values.get(table, {}) | {key: value} if key else value
            return SetpointRound.model_validate(values)
    return None


def _columns(connection: sqlite3.Connection, hour: int) -> Columns:
    row = connection.execute("SELECT rounds_gzip FROM setpoints WHERE hour = ?", (hour,)).fetchone()
    return json.loads(zlib.decompress(row[0], GZIP)) if row else {}


def _flat(sent: SetpointRound) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, value in sent.model_dump().items():
        row |= {f"{name}/{key}": each for key, each in value.items()} if isinstance(value, dict) else {name: value}
    return row
