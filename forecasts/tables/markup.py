"""The rows of an HTML table or of Excel 2003's XML, both of which exports like to name `.xls`."""

import re
from collections.abc import Iterable, Iterator
from html.parser import HTMLParser

from forecasts.tables.limits import MAX_COLUMNS


def holds_table(start: str) -> bool:
    return start.lstrip().startswith("<") and bool(re.search(r"<(tr|row)\b", start, re.IGNORECASE))


def rows(blocks: Iterable[str]) -> Iterator[list[str]]:
    parser = _Parser()
    for block in blocks:
        parser.feed(block)
        done, parser.rows = parser.rows[:-1], parser.rows[-1:]
        yield from done
    yield from parser.rows


class _Parser(HTMLParser):
    """A cell that spans rows is repeated in each of them. One that spans columns is followed by empty cells."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self._open: int | None = None  # the column that text goes to
        self._spans: dict[int, tuple[int, list[str]]] = {}  # by column: the last row covered, and the row it began in
        self._number = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("tr", "row"):
            self.rows.append([])
            self._open, self._number = None, self._number + 1
            self._repeat_spanning()
        elif tag in ("td", "th", "cell") and self.rows:
            row = self.rows[-1]
            size = {name: int(text[:9]) for name, text in attrs if text and text.isdecimal()}
            self._repeat_spanning()
            row += [""] * (min(size.get("ss:index", 0), MAX_COLUMNS) - 1 - len(row))
            self._open = len(row)
            row += [""] * min(size.get("colspan") or size.get("ss:mergeacross", 0) + 1, MAX_COLUMNS)
            for column in range(self._open, len(row)):
                self._spans[column] = (self._number + size.get("rowspan", 1) - 1, row)
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "cell", "tr", "row", "table"):
            self._open = None

    def handle_data(self, data: str) -> None:
        if self._open is not None:
            self.rows[-1][self._open] += data

    def _repeat_spanning(self) -> None:
        row = self.rows[-1]
        while (span := self._spans.get(len(row))) and span[0] >= self._number:
            row.append(span[1][len(row)])
