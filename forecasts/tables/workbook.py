"""The rows of an xlsx workbook, as the text that a CSV file of it would hold."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any, BinaryIO

from forecasts.errors import InputError
from forecasts.tables.limits import MAX_PACKING_RATIO, MAX_ROWS, MAX_UNPACKED_BYTES, too_large

ZIP_START = b"PK\x03\x04"
OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"


def sheets(file: BinaryIO, source: str) -> dict[str, Callable[[], Iterator[list[str]]]]:
    """For each visible sheet, a function that goes through its rows."""
    import openpyxl  # a fifth of a second that most sites never need

    with _reading(source), warnings.catch_warnings():
        _check_archive(file, source)
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    return {sheet.title: partial(_rows, sheet, source) for sheet in book.worksheets if sheet.sheet_state == "visible"}


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zip, zlib, XML and its own models raise
        raise InputError(
            f"{source}: the workbook is damaged ({type(error).__name__}). Open it and save it again, as xlsx or CSV."
        ) from error


def _check_archive(file: BinaryIO, source: str) -> None:
    """The sizes that an archive declares can be trusted: zipfile unpacks no more than them."""
    with zipfile.ZipFile(file) as archive:
        packed = sum(part.compress_size for part in archive.infolist())
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > min(MAX_UNPACKED_BYTES, max(MAX_PACKING_RATIO * packed, 10_000_000)):
            raise too_large(source, f"its {packed / 1e6:,.1f} MB unpack to {unpacked / 1e6:,.0f} MB")
        if not any(name.startswith("xl/") and name.endswith("workbook.xml") for name in archive.namelist()):
            raise InputError(f"{source}: this is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx.")
        for name in archive.namelist():
            if name.endswith(".xml"):
                with archive.open(name) as part:
                    _check_part(iter(partial(part.read, 1_000_000), b""), source)


def _check_part(blocks: Iterator[bytes], source: str) -> None:
    """Counting a sheet's rows takes a second where reading them takes minutes."""
    rows = 0
    for number, block in enumerate(blocks):
        # openpyxl refuses entities too, through defusedxml, but would only say that the file is damaged.
        if not number and b"<!ENTITY" in block[:4096]:
            raise InputError(f"{source}: the workbook declares XML entities, which are not read. Save as CSV.")
        rows += block.count(b"</row>") or block.count(b":row>")
        if rows > MAX_ROWS:
            raise too_large(source, f"over {MAX_ROWS:,} rows")


def _rows(sheet: Any, source: str) -> Iterator[list[str]]:
    with _reading(source):
        sheet.reset_dimensions()  # some programs declare a size that cuts the sheet short
        for row in sheet.iter_rows(values_only=True):
            yield ["" if value is None else _text(value) for value in row]


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A number cell is never ambiguous, so it must not look like 1.234, which can be.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime):
        # Excel keeps times as fractions of a day, which drift.
        moment = value + timedelta(seconds=0.5 * (value.year < 9999))
        return moment.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)
