"""The rows of a text table."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

from forecasts.errors import InputError
from forecasts.tables.limits import MAX_CELLS, MAX_ROWS, too_large

DELIMITERS = (",", ";", "\t", "|")
LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")
LONGEST_LINE = 5_000_000
END = "\uffff"  # a last line of our own: a quotation mark that is never closed swallows it


def refuse_oversized(blocks: Iterable[str], delimiter: str, source: str) -> None:
    """Counting takes a fraction of the time that reading would."""
    lines = marks = 0
    for block in blocks:
        lines, marks = lines + (block.count("\n") or block.count("\r")), marks + block.count(delimiter)
    if lines > MAX_ROWS:
        raise too_large(source, f"{lines:,} rows, and the limit is {MAX_ROWS:,}")
    if marks + lines > MAX_CELLS:
        raise too_large(source, f"over {MAX_CELLS:,} cells")


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    rest = ""
    for block in blocks:
        text = rest + block
        # The pattern is slow, and needed only where a line ends in several carriage returns.
        *lines, rest = (LINE.findall(text) if "\r\r" in text else io.StringIO(text, newline="").readlines()) or [""]
        yield from lines
        if len(rest) > LONGEST_LINE:
            raise csv.Error
    yield from filter(None, [rest, END])


def text_rows(blocks: Iterable[str], delimiter: str, source: str) -> Iterator[list[str]]:
    reader = csv.reader(_lines(blocks), delimiter=delimiter, skipinitialspace=True)
    number = lines_read = 0
    try:
        for row in reader:
            if row == [END]:
                return
            if reader.line_num > lines_read + 1 and _swallowed_rows(row, delimiter):
                break
            number, lines_read = number + 1, reader.line_num
            yield row
    except csv.Error:
        pass  # a cell of over 128 kB, which has the same cause
    raise InputError(
        f"{source}, row {number + 1}: a cell runs on and on, as after a quotation mark that is not closed. "
        "Close or remove the mark."
    )


def _swallowed_rows(row: list[str], delimiter: str) -> bool:
    """A remark may hold a line break, but not one that is followed by a row of figures."""
    figures = re.compile(rf"[\r\n]\d[^\r\n]{{0,40}}{re.escape(delimiter)} ?-?\d")
    return any(cell.endswith(END) or figures.search(cell) for cell in row)
