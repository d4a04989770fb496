"""Find the header in a file, and gather the cells below it."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError
from forecasts.tables import delimited, markup, workbook
from forecasts.tables.limits import HEADER_WITHIN_ROWS, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, too_large
from forecasts.tables.table import Table, name_key, quoted
from forecasts.tables.text import UnknownEncodingError, find_encoding, open_bytes, text_blocks

Rows = Iterator[list[str]]
PART_CELLS = 60_000
LATE_HEADER_ROWS = 5_000  # how far to look for a header that is past the limit, so as to say so
DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(?:[ T]|$)|\d{10}")
CHARSET = re.compile(rb"""\s*<.*?(?:charset|encoding)=["']?([\w-]+)""", re.DOTALL | re.IGNORECASE)
# Besides white space: the marks that copying and joining files leave, and the one that makes Excel keep text.
PADDING = " \t\r\n\x00\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff'"


@dataclass(frozen=True, order=True)
class _Header:
    """The better of two candidates is the greater."""

    matches: int = 0
    width: int = 0
    row: int = 0


def read_table(path: Path | str, *, header_hints: Collection[str], encoding: str | None = None) -> Table:
    """The whole of a table at once."""
    parts = list(read_parts(path, header_hints=header_hints, encoding=encoding))
    return replace(parts[0], cells=pd.concat([part.cells for part in parts]))


def read_parts(path: Path | str, *, header_hints: Collection[str], encoding: str | None = None) -> Iterator[Table]:
    """Read delimited text, an HTML table or an xlsx workbook, told apart by content, some thousand rows at a time.

    The header is the first row that holds the most of `header_hints`. If no row holds any it is the first of
    the widest, so that the caller can say which columns there are.
    """
    source, hints = str(path), {name_key(hint) for hint in header_hints} - {""}
    with open_bytes(Path(path)) as file:
        start = file.read(4096)
        if start.startswith(workbook.OLD_EXCEL_START):
            raise InputError(f"{source}: this is an old .xls workbook, or one with a password. Save it as xlsx or CSV.")
        if start.startswith(workbook.ZIP_START):
            yield from _workbook_parts(file, source, hints)
        else:
            declared = CHARSET.match(start)
            yield from _text_parts(file, source, hints, encoding, declared[1].decode() if declared else "cp950")


def _workbook_parts(file: BinaryIO, source: str, hints: set[str]) -> Iterator[Table]:
    sheets = workbook.sheets(file, source)
    if not sheets:
        raise InputError(f"{source}: the workbook has no visible sheet. Unhide the one with the table.")
    best, headers = _best_header(sheets, hints, source)
    rivals = [name for name, header in headers.items() if header.matches == headers[best].matches > 0]
    if len(rivals) > 1:
        raise InputError(
            f"{source}: sheets {quoted(rivals[0])} and {quoted(rivals[1])} both hold such a table. "
            "Put all rows on one sheet, and remove or hide the others."
        )
    return _gather(sheets[best](), headers[best], source, None)


def _text_parts(file: BinaryIO, source: str, hints: set[str], encoding: str | None, code_page: str) -> Iterator[Table]:
    unknown = None
    try:
        encoding = find_encoding(file, source, encoding, code_page)
    except UnknownEncodingError as error:
        # Figures and Latin names are the same in every code page: a title in another one need not stop us.
        unknown, encoding = error, "cp1252"
    blocks = partial(text_blocks, file, encoding)
    start = next(blocks(), "")
    if markup.holds_table(start):
        _, headers = _best_header({"": lambda: markup.rows(blocks())}, hints, source)
        if headers[""].matches:
            return _gather(markup.rows(blocks()), headers[""], source, "\t")
    readings = {mark: partial(_until_error, start, mark, source) for mark in delimited.DELIMITERS}
    delimiter, headers = _best_header(readings, hints, source)
    if unknown and not headers[delimiter].matches:
        raise unknown
    if headers[delimiter].matches < 2 and start.lstrip().startswith(("<", "{", "[", "%PDF")):
        raise InputError(
            f"{source}: this looks like HTML, XML, JSON or PDF, not a table with known headings. "
            "Save it as CSV or xlsx."
        )
    delimited.refuse_oversized(blocks(), delimiter, source)
    return _gather(delimited.text_rows(blocks(), delimiter, source), headers[delimiter], source, delimiter)


def _until_error(text: str, delimiter: str, source: str) -> Rows:
    """A wrong delimiter may garble the quotes. A true fault is met again when the whole is read."""
    with suppress(InputError):
        yield from delimited.text_rows([text], delimiter, source)


def _best_header(
    readings: Mapping[str, Callable[[], Rows]], hints: set[str], source: str
) -> tuple[str, dict[str, _Header]]:
    """The sheet or delimiter that gives the best header, and the header that each gives."""
    headers = {name: _find_header(islice(rows(), HEADER_WITHIN_ROWS), hints) for name, rows in readings.items()}
    best = max(headers, key=headers.__getitem__)
    for rows in readings.values() if headers[best].matches < 2 else ():
        for number, row in enumerate(islice(rows(), LATE_HEADER_ROWS), start=1):
            if number > HEADER_WITHIN_ROWS and len(hints.intersection(map(name_key, row[:20]))) >= 2:
                raise InputError(
                    f"{source}, row {number}: the header must be within the first {HEADER_WITHIN_ROWS} rows. "
                    "Remove the rows above it."
                )
    return best, headers


def _find_header(rows: Rows, hints: set[str]) -> _Header:
    best = _Header()
    for number, row in enumerate(rows, start=1):
        names = [key for key in map(name_key, row[: MAX_COLUMNS + 1]) if key]
        # A row that holds a date is no header, though it may hold a sensor's name.
        matches = 0 if any(map(DATE.match, row)) else len(hints.intersection(names))
        words = sum(bool(matches) or not name[0].isdigit() for name in names)
        header = _Header(matches, max(words, min(len(names), 1)), number)
        if (header.matches, header.width) > (best.matches, best.width):
            best = header
    return best


def _gather(rows: Rows, header: _Header, source: str, delimiter: str | None) -> Iterator[Table]:
    """At least one part, even if it has no rows."""
    *above, top = list(islice(rows, max(header.row, 1))) or [[]]
    if not header.row:
        raise InputError(f"{source}: the file is empty, or has no header in its first {HEADER_WITHIN_ROWS} rows.")
    if delimiter is None:
        top = top[: max(place for place, name in enumerate(top) if name) + 1]
    if len(top) > MAX_COLUMNS:
        raise too_large(source, f"{len(top):,} columns, and the limit is {MAX_COLUMNS:,}")
    names = [name.strip(PADDING) for name in top]
    title = "\n".join(filter(None, (" ".join(filter(None, row)).strip() for row in above)))
    table = Table(source, title, header.row, pd.DataFrame(columns=_distinct(names), dtype=object), delimiter)
    next_row, cells_read = header.row + 1, 0
    # As tuples, which the garbage collector soon stops watching.
    while batch := list(islice(map(tuple, rows), PART_CELLS // len(names))):
        cells_read += max(sum(map(len, batch)), len(batch) * len(names))
        if next_row + len(batch) - 1 > MAX_ROWS or cells_read > MAX_CELLS:
            raise too_large(source, f"over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        if delimiter is not None:
            _refuse_long_rows(batch, len(names), next_row, source)
        block = _columns(batch, len(names))
        kept = np.flatnonzero(_holds_data(block, names))
        if len(kept):
            if not table.first_row:
                table.first_row.update(zip(table.columns, block[:, kept[0]], strict=True))
            yield replace(table, cells=pd.DataFrame(block[:, kept].T, kept + next_row, table.columns, dtype=object))
        next_row += len(batch)
    if not table.first_row:
        yield table


def _refuse_long_rows(batch: list[tuple[str, ...]], width: int, first_row: int, source: str) -> None:
    """Cells beyond the header mean that those before them may have slipped into the wrong columns."""
    if max(map(len, batch)) <= width:
        return
    for number, row in enumerate(batch, start=first_row):
        if "".join(row[width:]).strip(PADDING) and not row[0].startswith("#"):
            raise InputError(
                f"{source}, row {number}: {len(row)} cells under a header of {width}. If a number or a remark holds "
                "the delimiter, put it in quotation marks or save the file with another delimiter."
            )


def _columns(batch: list[tuple[str, ...]], width: int) -> NDArray[np.object_]:
    if set(map(len, batch)) != {width}:
        batch = [row[:width] + ("",) * (width - len(row)) for row in batch]
    cells = map(str.strip, chain.from_iterable(batch), repeat(PADDING))
    return np.fromiter(cells, dtype=object, count=len(batch) * width).reshape(-1, width).T


def _holds_data(block: NDArray[np.object_], names: list[str]) -> NDArray[np.bool_]:
    """Not empty rows, comments, or the header again where two files were joined."""
    holds = np.array([cell[:2] != "# " for cell in block[0]])
    for unwanted in ([""] * len(names), names):
        alike = np.flatnonzero(block[0] == unwanted[0])
        holds[alike] &= (block[:, alike] != np.array(unwanted, dtype=object)[:, None]).any(axis=0)
    return holds


def _distinct(names: list[str]) -> list[str]:
    """A name that comes again is primed, which `Table.find` knows."""
    distinct: dict[str, None] = {}
    for place, name in enumerate(names, start=1):
        name = name or f"column {place}"
        while name in distinct:
            name += "'"
        distinct[name] = None
    return list(distinct)
