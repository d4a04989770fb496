"""The one CSV writer. A spreadsheet opens its files with the right letters, and runs nothing in them."""

import csv
import datetime as dt
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TextIO

FORMULA_MARKS = tuple("=+-@＝＋－＠")
Row = Mapping[str, object]


def write_csv(file: Path, rows: Iterable[Row]) -> None:
    """Write rows under the first one's keys. The byte-order mark tells Excel that the file is UTF-8."""
    with file.open("w", encoding="utf-8-sig", newline="") as stream:
        _write(stream, rows)


def csv_bytes(rows: Iterable[Row]) -> bytes:
    """What `write_csv` would put in a file."""
    stream = io.StringIO(newline="")
    _write(stream, rows)
    return stream.getvalue().encode("utf-8-sig")


def _write(stream: TextIO, rows: Iterable[Row]) -> None:
    writer = None
    for row in rows:
        if writer is None:
            writer = csv.DictWriter(stream, list(row))
            writer.writerow({name: _cell(name) for name in row})
        writer.writerow({name: _cell(value) for name, value in row.items()})


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    if isinstance(value, list | tuple):
        value = " ".join(map(str, value))
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, Path):
        value = str(value)
    if isinstance(value, str) and (value.lstrip().startswith(FORMULA_MARKS) or value.startswith(("\t", "\r", "\n"))):
        return f"'{value}"
    return value
