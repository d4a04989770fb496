"""The weather files that a user names: one saved CWA reply or any station observations, told apart by content."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from forecasts.cwa.reply import parse_reply
from forecasts.errors import InputError
from forecasts.stations.observations import read_observations
from forecasts.tables import read_bytes
from forecasts.weather import Location, Weather

_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".json", ".xml"}
_MOST_FILES = 40_000
_SNIFFED_BYTES = 4096
# Whatever can stand before the first character in UTF-8, UTF-16 or UTF-32.
_LEADING = codecs.BOM_UTF8 + codecs.BOM_UTF16 + b"\0 \t\r\n"


def read_weather(paths: Sequence[Path], location: Location, township: str) -> Weather:
    """Read files, and folders with all their subfolders. `township` matters only to a reply."""
    files = list(dict.fromkeys(file for path in paths for file in _files(Path(path))))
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
    return read_observations(files, location)


def _files(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        files = sorted(file for file in path.rglob("*") if _is_data(file, path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None
    if not files:
        raise InputError(f"{path}: this folder has no {', '.join(sorted(_SUFFIXES))} file. Check the path.")
    if len(files) > _MOST_FILES:
        raise InputError(f"{path}: {len(files):,} files, and the limit is {_MOST_FILES:,}. Name a smaller folder.")
    return files


def _is_data(file: Path, folder: Path) -> bool:
    """Not the hidden files, lock files and resource forks that editors and archives leave."""
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in file.relative_to(folder).parts)
    return file.suffix.lower() in _SUFFIXES and not hidden and file.is_file()


def _start(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(_SNIFFED_BYTES)
    except OSError:
        return b""  # the station reader says what is wrong with it


def _is_reply(data: bytes) -> bool:
    return data[:_SNIFFED_BYTES].lstrip(_LEADING).startswith((b"{", b"<"))
