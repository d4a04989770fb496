"""Find the header in a file, and gather the cells below it."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, repeat, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError
from forecasts.tables import delimited, workbook
from forecasts.tables.limits import HEADER_WITHIN_ROWS, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, too_large
from forecasts.tables.table import Table, name_key, quoted
from forecasts.tables.text import UnknownEncodingError, decode_text, read_bytes

Rows = Iterator[list[str]]
BATCH_ROWS = 2_000
REMEMBERED_CELLS = 100_000
SHORT_CELL = 10  # longer ones are timestamps, which do not come again
SEARCHED_CHARACTERS = 200_000
# Besides white space: the marks that copying and joining files leave, and the one that makes Excel keep text.
PADDING = " \t\r\n\x00\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff'"


@dataclass(frozen=True, order=True)
class _Header:
    """The better of two candidates is the greater."""

    matches: int = 0
    width: int = 0
    row: int = 0


def read_table(path: Path | str, *, header_hints: Collection[str], encoding: str | None = None) -> Table:
    """Read delimited text or an xlsx workbook, told apart by content.

    The header is the first row that holds the most of `header_hints`. If no row holds any it is the first of
    the widest, so that the caller can say which columns there are.
    """
    source, hints = str(path), {name_key(hint) for hint in header_hints} - {""}
    data = read_bytes(Path(path))
    if data.startswith(workbook.OLD_EXCEL_START):
        raise InputError(f"{source}: this is an old .xls workbook, or one with a password. Save it as xlsx or CSV.")
    if data.startswith(workbook.ZIP_START):
        return _read_workbook(data, source, hints)
    try:
        text = decode_text(data, source, encoding)
    except UnknownEncodingError:
        # Figures and Latin names are the same in every code page: a title in another one need not stop us.
        text = data.decode("cp1252", "replace")
        if not _text_header(text, source, hints)[0].matches:
            raise
    del data
    header, delimiter = _text_header(text, source, hints)
    if header.matches < 2 and text[:SEARCHED_CHARACTERS].lstrip().startswith(("<", "{", "[", "%PDF")):
        raise InputError(f"{source}: this looks like HTML, XML, JSON or PDF, not a table. Save it as CSV or xlsx.")
    delimited.refuse_oversized(text, delimiter, source)
    rows = delimited.text_rows(text, delimiter, source)
    del text  # so that it is freed with the last row, before the cells are joined
    return _gather(rows, header, source, delimiter)


def _read_workbook(data: bytes, source: str, hints: set[str]) -> Table:
    sheets = workbook.sheets(data, source)
    headers = {name: _find_header(rows(), hints) for name, rows in sheets.items()}
    if not headers:
        raise InputError(f"{source}: the workbook has no visible sheet. Unhide the one with the table.")
    best = max(headers, key=headers.__getitem__)
    rivals = [name for name, header in headers.items() if header.matches == headers[best].matches > 0]
    if len(rivals) > 1:
        raise InputError(
            f"{source}: sheets {quoted(rivals[0])} and {quoted(rivals[1])} both hold such a table. "
            "Put all rows on one sheet, and remove or hide the others."
        )
    return _gather(sheets[best](), headers[best], source, None)


def _text_header(text: str, source: str, hints: set[str]) -> tuple[_Header, str]:
    start = text[:SEARCHED_CHARACTERS]
    headers = {mark: _find_header(_until_error(start, mark, source), hints) for mark in delimited.DELIMITERS}
    best = max(headers, key=headers.__getitem__)
    return headers[best], best


def _until_error(text: str, delimiter: str, source: str) -> Rows:
    """A wrong delimiter may garble the quotes. A true fault is met again when the whole is read."""
    with suppress(InputError):
        yield from delimited.text_rows(text, delimiter, source)


def _find_header(rows: Rows, hints: set[str]) -> _Header:
    best = _Header()
    for number, row in enumerate(islice(rows, HEADER_WITHIN_ROWS), start=1):
        names = [key for key in map(name_key, row[: MAX_COLUMNS + 1]) if key]
        words = sum(not name[0].isdigit() for name in names)
        header = _Header(len(hints.intersection(names)), max(words, min(len(names), 1)), number)
        if (header.matches, header.width) > (best.matches, best.width):
            best = header
    return best


def _gather(rows: Rows, header: _Header, source: str, delimiter: str | None) -> Table:
    *above, top = list(islice(rows, max(header.row, 1))) or [[]]
    if not header.row:
        raise InputError(f"{source}: the file is empty, or has no header in its first {HEADER_WITHIN_ROWS} rows.")
    if delimiter is None:
        top = top[: max(place for place, name in enumerate(top) if name) + 1]
    if len(top) > MAX_COLUMNS:
        raise too_large(source, f"{len(top):,} columns, and the limit is {MAX_COLUMNS:,}")
    names = [name.strip(PADDING) for name in top]
    numbers, blocks = [np.empty(0, np.int64)], [np.empty((len(names), 0), object)]
    next_row, cells_read = header.row + 1, 0
    shared: dict[str, str] = {}
    while batch := list(islice(rows, BATCH_ROWS)):
        cells_read += max(sum(map(len, batch)), len(batch) * len(names))
        if next_row + len(batch) - 1 > MAX_ROWS or cells_read > MAX_CELLS:
            raise too_large(source, f"over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        if delimiter is not None:
            _refuse_long_rows(batch, len(names), next_row, source)
        block = _columns(batch, len(names), shared)
        kept = _holds_data(block, names)
        numbers.append(np.flatnonzero(kept) + next_row)
        blocks.append(block[:, kept])
        next_row += len(batch)
    cells = pd.DataFrame(np.hstack(blocks).T, np.concatenate(numbers), _distinct(names), dtype=object, copy=False)
    title = "\n".join(filter(None, (" ".join(filter(None, row)).strip() for row in above)))
    return Table(source, title, header.row, cells, delimiter)


def _refuse_long_rows(batch: list[list[str]], width: int, first_row: int, source: str) -> None:
    """Cells beyond the header mean that those before them may have slipped into the wrong columns."""
    if max(map(len, batch)) <= width:
        return
    for number, row in enumerate(batch, start=first_row):
        if "".join(row[width:]).strip(PADDING) and not row[0].startswith("#"):
            raise InputError(
                f"{source}, row {number}: {len(row)} cells under a header of {width}. If a number or a remark holds "
                "the delimiter, put it in quotation marks or save the file with another delimiter."
            )


def _columns(batch: list[list[str]], width: int, shared: dict[str, str]) -> NDArray[np.object_]:
    """Equal cells share one string through `shared`, which saves most of the memory that figures would take."""
    block = np.full((width, len(batch)), "", dtype=object)
    if len(shared) > REMEMBERED_CELLS:
        shared.clear()
    for place, column in enumerate(islice(zip_longest(*batch, fillvalue=""), width)):
        cells = list(map(str.strip, column, repeat(PADDING)))
        block[place] = list(map(shared.setdefault, cells, cells)) if len(cells[0]) <= SHORT_CELL else cells
    return block


def _holds_data(block: NDArray[np.object_], names: list[str]) -> NDArray[np.bool_]:
    """Not empty rows, comments, or the header again where two files were joined."""
    empty = (block == "").all(axis=0)
    header = (block == np.array(names, dtype=object)[:, None]).all(axis=0)
    comment = np.array([cell[:2] == "# " for cell in block[0]])
    return np.asarray(~(empty | header | comment))


def _distinct(names: list[str]) -> list[str]:
    """A name that comes again is primed, which `Table.find` knows."""
    distinct: dict[str, None] = {}
    for place, name in enumerate(names, start=1):
        name = name or f"column {place}"
        while name in distinct:
            name += "'"
        distinct[name] = None
    return list(distinct)
