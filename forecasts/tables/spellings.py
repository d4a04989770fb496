"""The ways to write a date and time, and the fields that each holds."""

import re

import numpy as np
from numpy.typing import NDArray

from forecasts.tables.shapes import Texts, by_shape

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?|\(?(?:星期|週|周)?[一二三四五六日天]\)?)"
_DATES = (
    r"(?P<year>9{3,4}) ?[-/.年] ?(?P<month>99?) ?[-/.月] ?(?P<day>99?)日?",
    r"民國 ?(?P<roc>9{2,3}) ?[-/.年] ?(?P<month>99?) ?[-/.月] ?(?P<day>99?)日?",
    r"(?P<first>99?)[-/.] ?(?P<second>99?)[-/.] ?(?P<year>9999|99)",
    rf"(?P<day>99?)(?:st|nd|rd|th|\.)?[- ]?{_NAME}[-, ]*(?P<year>9999|99)",
    rf"{_NAME} (?P<day>99?)(?:st|nd|rd|th)?,? (?P<year>9999)",
    r"(?P<year>9{3,4})(?P<month>99)(?P<day>99)",
)
_ZONE = r"(?: ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zone_hour>99?)(?::?(?P<zone_minute>99))?)?)"
_CLOCK = (
    r"(?:,? +(?:at )?|[t_-]|(?<=[日)]))(?P<half>上午|下午)? ?"
    r"(?P<hour>99?)(?:[:.時點h]?(?P<minute>99)(?:[:.分]?(?P<seconds>99)(?:[.,](?P<tenths>9)9*)?)?)?[時點分秒]?"
    rf"(?: ?(?P<meridiem>[ap])\.?m\.?)?{_ZONE}"
    r"(?: ?[\[(]?(?<![a-z])(?P<zone_name>[a-z]{2,4}t|[a-z]+/[a-z_/-]+)[\])]?)?"
)
PATTERNS = (
    *(re.compile(rf"(?:{_WEEKDAY},? )?{date}(?: ?{_WEEKDAY})?(?:{_CLOCK})?") for date in _DATES),
    re.compile(r"(?P<year>9999)(?P<month>99)(?P<day>99)(?P<hour>99)(?P<minute>99)(?P<seconds>99)?"),
    re.compile(r"(?P<ten>9{10})(?:[.,]9+)?"),
    re.compile(r"(?P<unix>9{10})(?:999){1,3}(?:[.,]9+)?"),  # in milli-, micro- or nanoseconds
    re.compile(rf"(?P<serial>9{{5}})(?= ){_CLOCK}"),
    re.compile(r"(?P<serial>9{5})(?:[.,](?P<fraction>9{1,9})9*)?"),
)
NO_OFFSET = -30_000


class Fields:
    """What each cell of a column says, before any check. With `year_last`, month and day may yet change places."""

    def __init__(self, texts: Texts) -> None:
        self.year, self.month, self.day, self.hour, self.minute, self.second = np.zeros((6, len(texts)), np.int16)
        self.offset_min = np.full(len(texts), NO_OFFSET, np.int16)
        self.known, self.year_last, self.short_year = np.zeros((3, len(texts)), dtype=bool)
        self.zone_name = np.full(len(texts), "", dtype=object)  # such as CST or Asia/Taipei
        for shape, places, cells in by_shape(texts):
            match = next(filter(None, (pattern.fullmatch(shape) for pattern in PATTERNS)), None)
            if match:
                self.known[places] = True
                self._read(_Cells(match, cells), places)

    def _read(self, cells: "_Cells", at: NDArray[np.intp]) -> None:
        if cells.text("serial"):  # a spreadsheet's count of days
            days = cells["serial"] - 25_569 + cells["fraction"] / 10 ** len(cells.text("fraction"))
            self._set_seconds(np.rint(days * 86_400).astype(np.int64), at)
            if cells.text("hour"):
                self._read_clock(cells, at)
        elif cells.text("unix") or cells.text("ten"):
            self._read_ten_digits(cells["unix"] + cells["ten"], at, may_be_date=not cells.text("unix"))
        else:
            self._read_date(cells, at)
            self._read_clock(cells, at)

    def _read_ten_digits(self, digits: NDArray[np.int64], at: NDArray[np.intp], *, may_be_date: bool) -> None:
        """Unix seconds stay below 1,990,000,000 until 2033, where 1990010100 as a date and hour begins."""
        month, day, hour = digits // 10_000 % 100, digits // 100 % 100, digits % 100
        dated = (digits >= 1_990_000_000) & may_be_date
        self.year[at], self.month[at], self.day[at], self.hour[at] = digits // 1_000_000, month, day, hour
        self._set_seconds(digits[~dated], at[~dated])
        self.offset_min[at[~dated]] = 0

    def _set_seconds(self, seconds: NDArray[np.int64], at: NDArray[np.intp]) -> None:
        days = (seconds // 86_400).astype("M8[D]")
        months = days.astype("M8[M]")
        self.year[at], self.month[at] = months.astype(int) // 12 + 1970, months.astype(int) % 12 + 1
        self.day[at] = (days - months).astype(int) + 1
        self.hour[at], self.minute[at], self.second[at] = seconds // 3600 % 24, seconds // 60 % 60, seconds % 60

    def _read_date(self, cells: "_Cells", at: NDArray[np.intp]) -> None:
        year = cells["year"] + cells["roc"]
        if len(cells.text("year")) == 2:
            self.year[at], self.short_year[at] = year + 2000, True
        else:
            self.year[at] = np.where((year > 1) & (year < 200), year + 1911, year)  # the Republic of China's count
        self.year_last[at] = bool(cells.text("first"))
        self.month[at] = (
            MONTHS.index(cells.text("name")) + 1 if cells.text("name") else cells["month"] + cells["second"]
        )
        self.day[at] = cells["day"] + cells["first"]

    def _read_clock(self, cells: "_Cells", at: NDArray[np.intp]) -> None:
        hour = cells["hour"]
        if half := cells.text("half") or cells.text("meridiem"):
            afternoon = half in ("p", "下午")
            self.known[at] = (hour <= 12) | afternoon
            hour = np.where(hour <= 12, hour % 12 + 12 * afternoon, hour)
        self.hour[at], self.minute[at] = hour, cells["minute"]
        self.second[at] = cells["seconds"] + (cells["tenths"] >= 5)
        if cells.text("sign") or cells.text("utc"):
            minutes = 60 * cells["zone_hour"] + cells["zone_minute"]
            self.offset_min[at] = -minutes if cells.text("sign") == "-" else minutes
            self.known[at] &= minutes <= 14 * 60
        else:
            self.zone_name[at] = cells.text("zone_name")


class _Cells:
    """Cells of one shape, whose fields all stand at the same places."""

    def __init__(self, match: re.Match[str], texts: Texts) -> None:
        self._match = match
        self._digits = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8).reshape(len(texts), -1)

    def text(self, field: str) -> str:
        return self._match.groupdict().get(field) or ""

    def __getitem__(self, field: str) -> NDArray[np.int64]:
        """The field's value in each cell; 0 if this shape has no such field."""
        start, end = self._match.span(field) if self.text(field) else (0, 0)
        return (self._digits[:, start:end].astype(np.int64) - ord("0")) @ 10 ** np.arange(end - start - 1, -1, -1)
