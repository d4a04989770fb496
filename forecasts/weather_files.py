"""The weather files that a user names: one saved CWA reply or any station observations, told apart by content."""

import codecs
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from forecasts.cwa.reply import parse_reply
from forecasts.errors import InputError
from forecasts.stations.observations import read_observations
from forecasts.tables import data_files, read_bytes
from forecasts.weather import Location, Weather

_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".json", ".xml"}
_SNIFFED_BYTES = 4096
# Whatever can stand before the first character in UTF-8, UTF-16 or UTF-32.
_LEADING = codecs.BOM_UTF8 + codecs.BOM_UTF16 + b"\0 \t\r\n"


def read_weather(
    paths: Sequence[Path], location: Location, township: str, days: tuple[date, date] | None = None
) -> Weather:
    """Read files, and folders with all their subfolders. `township` matters only to a reply, `days` to observations."""
    files = list(dict.fromkeys(file for path in paths for file in data_files(Path(path), _SUFFIXES)))
    if not files:
        raise InputError("No weather file was named. Give a saved CWA reply or station observations.")
    if len(files) == 1:
        body = read_bytes(files[0])
        if _is_reply(body):
            return parse_reply(body, location, township, str(files[0]))
    elif reply := next((file for file in files if _is_reply(_start(file))), None):
        raise InputError(
            f"{reply} is JSON or XML, like a saved CWA reply, and is one of {len(files)} weather files. "
            "Give one reply by itself, or only station observations."
        )
    return read_observations(files, location, days)


def _start(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(_SNIFFED_BYTES)
    except OSError:
        return b""  # the station reader says what is wrong with it


def _is_reply(data: bytes) -> bool:
    return data[:_SNIFFED_BYTES].lstrip(_LEADING).startswith((b"{", b"<"))
