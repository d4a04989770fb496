"""Numbers with a decimal point or comma, and with or without thousands separators."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.tables.shapes import Texts, by_shape
from forecasts.tables.table import Table, UnsettledError, quoted

DecimalMark = Literal[".", ","]
MARKS: tuple[DecimalMark, ...] = (".", ",")
NO_READING = frozenset({"", "-", "--", "---", "—", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "\\n"})
NO_READING |= {"unavailable", "unknown"}
_NUMBER = r"[+-]?(?:(?:9+|9{{1,3}}(?:[{group} ']999)+|9{{1,2}}(?:{group}99)+{group}999)(?:[{mark}]9*)?|[{mark}]9+)"
PATTERNS = {
    ".": re.compile(_NUMBER.format(mark=".", group=",") + r"(?:e[+-]?9+)?"),
    ",": re.compile(_NUMBER.format(mark=",", group=r"\.") + r"(?:e[+-]?9+)?"),
}
LEDGER_NEGATIVE = re.compile(r"\((9[9., ]*)\)|(9[9., ]*)-")  # (4.2) and 4.2-
FEWEST_HUNDREDS = 3
EITHER_WAY = re.compile(r"[+-]?9{1,3}[.,]999")


class _Column:
    """A column's distinct cells, sorted by what their own text tells."""

    def __init__(self, cells: "pd.Series[str]") -> None:
        self.codes, self.texts = pd.factorize(cells.to_numpy(dtype=object))
        self.values = np.full(len(self.texts), np.nan)
        self.unreadable = np.zeros(len(self.texts), dtype=bool)
        self.open = np.zeros(len(self.texts), dtype=bool)  # like 1,234
        self.shown: set[tuple[DecimalMark, bool]] = set()  # a decimal mark, and whether that cell has a comma
        for shape, places, texts in by_shape(self.texts):
            if ledger := LEDGER_NEGATIVE.fullmatch(shape):
                digits = slice(*ledger.span(ledger.lastindex or 0))
                shape, texts = "-" + shape[digits], np.array(["-" + text[digits] for text in texts], dtype=object)
            self.texts[places] = texts
            if EITHER_WAY.fullmatch(shape):
                self._read_either_way(shape, places)
            elif fitting := [mark for mark in MARKS if PATTERNS[mark].fullmatch(shape)]:
                mark = next((mark for mark in fitting if mark in shape), fitting[0])
                self.values[places] = _convert(texts, mark)
                if "." in shape or "," in shape:
                    self.shown.add((mark, "," in shape))
            elif shape not in NO_READING:
                self.unreadable[places] = True

    def _read_either_way(self, shape: str, places: NDArray[np.intp]) -> None:
        mark: DecimalMark = "." if "." in shape else ","
        below_one = np.array([text.lstrip("+-")[0] == "0" for text in self.texts[places]])  # 0,123 has no thousands
        self.open[places[~below_one]] = True
        if below_one.any():
            self.values[places[below_one]] = _convert(self.texts[places[below_one]], mark)
            self.shown.add((mark, "," in shape))

    def marks_beside_hundreds(self) -> set[DecimalMark]:
        """1,040 among 870, 915 and 990 is the next thousand, so the decimal mark is the other one."""
        whole = self.values[self.values > 0]
        if not self.open.any() or np.count_nonzero(whole >= 100) < FEWEST_HUNDREDS or whole.max() >= 1000:
            return set()
        texts = self.texts[self.open]
        if not any(text.lstrip("+-")[1] in MARKS for text in texts):
            return set()
        return {"." if "," in text else "," for text in texts}


@dataclass(frozen=True, eq=False)
class Numbers:
    values: "pd.Series[float]"  # by row; NaN where there is no reading, or none that can be read
    unreadable: "pd.Series[str]"  # the cells, by row, that are neither a number nor a usual way to write "no reading"


def parse_numbers(table: Table, column: str, *, decimal: DecimalMark | None = None, fix: str = "") -> Numbers:
    """Read a column. `1,234` and `1.234` follow `decimal`, else the column's other cells, else the other columns.

    If nothing settles them, the error ends with `fix`: the caller's own way to give `decimal`.
    """
    cells = table.cells[column]
    read = _Column(cells)
    if len(shown := {mark for mark, has_comma in read.shown if has_comma or table.delimiter}) == 1:
        table.habits[f"decimal mark of {column}"] = shown.pop()
    if read.open.any():
        habit = next((mark for mark in MARKS if mark == table.habits.get(f"decimal mark of {column}")), None)
        mark = decimal or (None if read.shown else habit) or _settle(table, read)
        if mark is None:
            row = int(cells.index[read.open[read.codes]][0])
            text = read.texts[read.open][0]
            raise table.error(
                row,
                f"{quoted(text)} in column {quoted(column)} may be {re.sub('[.,]', '', text)} or a number with three "
                f"decimals, and no other cell settles it. {fix or 'Save the file without thousands separators.'}",
                UnsettledError,
            )
        read.values[read.open] = _convert(read.texts[read.open], mark)
    return Numbers(pd.Series(read.values[read.codes], index=cells.index), cells[read.unreadable[read.codes]])


def _settle(table: Table, read: _Column) -> DecimalMark | None:
    with_comma = any("," in text for text in read.texts[read.open])
    others = [] if read.shown else [_Column(table.cells[name].iloc[:5000]) for name in table.columns]
    shown = read.shown or set().union(*(column.shown for column in others))
    # A workbook's number cells have a point in any country: they say nothing of a comma that was typed as text.
    marks = {mark for mark, has_comma in shown if has_comma or table.delimiter or not with_comma}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # Those who part cells with semicolons write a decimal comma, so there 1,040 stays in doubt; and likewise 1.040.
    marks = set().union(*(column.marks_beside_hundreds() for column in (read, *others)))
    if len(marks) == 1 and (table.delimiter, *marks) not in ((";", "."), (",", ",")):
        return marks.pop()
    # Those who part cells with commas write a decimal point; but 1.234 beside 987 looks too much like thousands.
    if table.delimiter != "," or with_comma:
        return None
    whole = np.abs(read.values[np.isfinite(read.values)])
    as_decimals = np.median(np.abs(_convert(read.texts[read.open], ".")))
    return "." if not whole.any() or whole.max() < 30 * as_decimals else None


def _convert(texts: Texts, mark: DecimalMark) -> NDArray[np.float64]:
    plain = str.maketrans(mark, ".", " '" + ("," if mark == "." else "."))
    return np.fromiter(map(float, "\n".join(texts).translate(plain).split("\n")), dtype=np.float64)
