"""When each row of a load file was read, however the file writes that."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.loads.cleaning import Flags
from forecasts.loads.columns import CHANGE_NAMES, LoadFormat, missing_column
from forecasts.seconds import DAY_S
from forecasts.tables import Table, name_key, parse_times
from forecasts.tables.table import quoted
from forecasts.tables.zones import split_zone, zone_called

Seconds = NDArray[np.int64]
Ints = NDArray[np.int32]

CLOCK = r"(?:[上下]午 ?)?\d\d?(?::?\d\d){0,2}(?:\.\d+)?時?(?: ?[ap]m)?"
ZONE = r"(?:z| \(?[a-z]{2,4}[tc]\)?|[+-]\d\d:\d\d)"
RANGE = re.compile(
    rf"^(.*?\d\S*[ t]{CLOCK}(?:{ZONE}(?= ?(?:to|--|[~–/]|- )))?)( ?(?:to|until|--|[-~～〜–—至到/]) ?)(\S.*?)({ZONE}?)$",
    re.I,
)
DATED = re.compile(r"\d[-/.年 ]\w{1,9}[-/.月 ]\d|\d{8}|^\d{5}(?:\.|$)")
MIDNIGHT = r"[ T](0?0:00(:00)?|12:00(:00)? AM)$"
SAYS = {
    "start": re.compile(r"(?<![a-z])(start|begin)|開始|起始", re.I),
    "end": re.compile(r"(?<![a-z])(?i:end(ing)?)(?![a-z])|(?<=[a-z])End|^(?i:to)$|結束"),
}
DATE_ORDER = 'Set loads.date_order to "day-first" or "month-first", or write dates as 2019-04-16.'


@dataclass(frozen=True, eq=False)
class StampTexts:
    """Each row's time as text. `headings` are those of the columns that it comes from."""

    texts: "pd.Series[str]"
    ends: "pd.Series[str] | None"
    headings: list[str]
    last_date: str  # for rows further down that leave theirs out


@dataclass(frozen=True, eq=False)
class Stamps:
    timed: Flags  # which rows have a time. The other arrays are of those rows
    seconds: Seconds
    lengths: Ints | None  # of each interval, where the file gives both its ends
    edge: str | None  # "start" or "end", if the file or the configuration says so
    zone: str
    on_change: bool
    like_ends: bool  # there is a 24:00, or mostly times such as 00:59


def stamp_texts(table: Table, load_format: LoadFormat, last_date: str) -> StampTexts:
    stamp, day, clock, start, end = (
        load_format.find(table, role) for role in ("timestamp", "date", "time", "start", "end")
    )
    cells = table.cells
    if "time" not in load_format.columns and not (clock and _is_dated(cells[clock])):
        clock = start if start != day else clock
        clock = clock or load_format.find(table, "time") or (end if end != day else None)
    if stamp and not (day and clock and {"date", "time"} & set(load_format.columns)):
        has_clock = cells[stamp].iloc[:100].replace(MIDNIGHT, "", regex=True).str.contains(r":|\d{10}").any()
        day, clock = (None, stamp) if has_clock or not clock else (stamp, clock)
    dates = cells[day] if day else _dates_from_parts(table, load_format)
    if clock and dates is not None and day != clock and not _is_dated(cells[clock]):
        clocks = cells[clock].replace("1900-01-01", "24:00")  # a whole day, as a workbook keeps it
        if minute := load_format.find(table, "minute"):
            clocks = clocks.where(clocks.str.contains(":"), clocks + ":" + cells[minute].str.zfill(2))
        # A spreadsheet may write a date with a midnight of its own.
        texts, last_date = _joined(dates.replace(MIDNIGHT, "", regex=True), clocks, last_date)
    elif clock := clock or day or table.find("column 1"):  # pandas, for one, writes no heading over its times
        texts, last_date = _with_dates(cells[clock], last_date)
    else:
        raise missing_column(table, load_format, "timestamp")
    texts, ends = _split_ranges(texts)
    if ends is None and end and start and start in (clock, day) and end != clock:
        ends = cells[end]
    if zone := load_format.find(table, "zone"):
        texts = texts.where(texts.str.contains(r"Z$|[+-]\d\d:?\d\d$|^\d{10}"), (texts + " " + cells[zone]).str.strip())
    return StampTexts(texts.rename(clock), ends, [clock, *filter(None, [day])], last_date)


def _is_dated(texts: "pd.Series[str]") -> bool:
    return any(len(text) >= 10 and DATED.search(text) and not RANGE.match("1 " + text) for text in texts.iloc[:3])


def _dates_from_parts(table: Table, load_format: LoadFormat) -> "pd.Series[str] | None":
    year, month, day = (load_format.find(table, role) for role in ("year", "month", "day"))
    if not (year and month and day):
        return table.cells[day] if day and table.cells[day].iloc[:3].str.len().max() > 5 else None
    parts = table.cells[[year, month, day]].replace("", np.nan).ffill().fillna("")
    dates = parts[year] + "-" + parts[month] + "-" + parts[day]
    named = parts[day] + "-" + parts[month] + "-" + parts[year]
    return dates.where(~parts[month].str.isalpha(), named).where((parts != "").all(axis=1), "")


def _joined(dates: "pd.Series[str]", clocks: "pd.Series[str]", last_date: str) -> "tuple[pd.Series[str], str]":
    """A date that is merged over its rows, or written once a day, holds for the times below it."""
    filled = dates.where(dates != "").ffill().fillna(last_date)
    dates = filled.where(clocks.str.contains(r"\d"), dates)
    texts = (dates + " " + clocks).str.strip()
    return texts.where(dates.str.contains(r"\d"), dates), filled.iloc[-1] if len(filled) else last_date


def _with_dates(texts: "pd.Series[str]", last_date: str) -> "tuple[pd.Series[str], str]":
    """One column, in which only a day's first row may have the date."""
    if not any(":" in text[:3] for text in texts):
        return texts, re.sub(r"[ T]\d\d?:.*", "", texts.iloc[-1]) if len(texts) else last_date
    parts = texts.str.extract(r"^(.*?)[ T]?((?<!\d)\d\d?:.*)?$").fillna("")
    return _joined(parts[0], parts[1], last_date)


def _split_ranges(texts: "pd.Series[str]") -> "tuple[pd.Series[str], pd.Series[str] | None]":
    """`07:00-08:00` is a range where what follows the dash keeps changing, and else a time with an offset."""
    if not any(map(RANGE.match, texts.iloc[:5])):
        return texts, None
    parts = texts.str.extract(RANGE)
    if parts[1].dropna().isin(["-", " -"]).all() and parts[2].nunique() < 5:
        return texts, None
    starts = parts[0].where(parts[0].str.contains(f"{ZONE}$", case=False), parts[0] + parts[3])
    return starts.fillna(texts), parts[2].fillna("")


def read_stamps(table: Table, written: StampTexts, timezone: str, load_format: LoadFormat) -> Stamps:
    # Words in place of a time are a row of units above the readings, or totals below them. Amid them they are a fault.
    texts = written.texts
    first = next((place for place, text in enumerate(texts) if _may_be_time(text)), len(texts))
    last = next((place for place in range(len(texts), first, -1) if _may_be_time(texts.iloc[place - 1])), first)
    if first == last and len(texts) > 10:
        first, last = 0, len(texts)
    zone = _zone(table, written.headings, timezone, load_format)
    options = {"date_order": load_format.date_order, "fix": DATE_ORDER, "only_zone": bool(load_format.timezone)}
    times = pd.DatetimeIndex(parse_times(table, texts.iloc[first:last], zone, **options))  # type: ignore[arg-type]
    timed = np.zeros(len(texts), dtype=bool)
    timed[first:last] = times.notna()
    times, texts = times.dropna(), texts[timed]
    seconds, wall = times.as_unit("s").asi8, times.tz_localize(None).as_unit("s").asi8
    late = _midnights_that_end_a_day(wall)
    at_24 = texts[wall % DAY_S == 0].str.contains(r"[ T]24(?::?00)*時?$").any()
    return Stamps(
        timed,
        seconds + late * DAY_S,
        None if written.ends is None else _lengths(table, texts, written.ends[timed], load_format),
        _edge(table, written, load_format),
        str(zone),
        on_change=name_key(written.headings[0]) in map(name_key, CHANGE_NAMES),
        like_ends=bool(at_24 or late.any() or np.count_nonzero(wall % 300 >= 240) > 0.9 * len(wall))
        or bool((wall % DAY_S >= DAY_S - 60).any() and np.isin(wall % 300, (0, 240, 299)).all()),
    )


def _may_be_time(text: str) -> bool:
    return sum(map(str.isdigit, text)) >= 4 and (text[0].isdigit() or ":" in text or text.startswith("民國"))


def _midnights_that_end_a_day(wall: Seconds) -> Flags:
    """In rows that run 22:00, 23:00, 00:00 under one date, the last is that date's 24:00."""
    steps = np.diff(wall, prepend=wall[:1], append=wall[-1:] + 2 * DAY_S)
    late = (wall % DAY_S == 0) & (steps[:-1] > -DAY_S) & (steps[:-1] <= 3600 - DAY_S) & (steps[1:] > DAY_S)
    return np.asarray(late & (np.count_nonzero(steps >= 0) > 0.9 * len(steps)))


def _lengths(table: Table, starts: "pd.Series[str]", ends: "pd.Series[str]", load_format: LoadFormat) -> Ints:
    """Seconds from each start to its end, by the clock alone. An end such as 00:59 is the full hour."""

    def clock_s(texts: "pd.Series[str]") -> Seconds:
        texts = texts.replace(rf"(?i)(?<=[\dm])(?:{ZONE}| \w+/\w+)+$", "", regex=True)
        texts = texts.where(texts.str.contains(DATED), ("2000-01-01 " + texts).str.strip())
        times = parse_times(table, texts, "UTC", date_order=load_format.date_order, fix=DATE_ORDER)
        return pd.DatetimeIndex(times).as_unit("s").asi8

    lengths = (clock_s(ends) - clock_s(starts)) % DAY_S
    return np.asarray(np.where(lengths % 300 >= 240, lengths + -lengths % 300, lengths), dtype=np.int32)


def _zone(table: Table, headings: list[str], timezone: str, load_format: LoadFormat) -> tzinfo:
    """The zone of times that give none themselves: by their heading or the title, else by the configuration."""
    home = zone_called(load_format.timezone or timezone, timezone) or ZoneInfo(timezone)
    title = re.search(r"(?:time ?zone|times(?: are)?(?: in)?|時區)\W+(\S+(?: ?[+-]\S+)?)", table.title, re.I)
    below = (text for name in headings if not (text := table.first_row.get(name, ""))[:1].isdigit() and len(text) < 18)
    for text in (*headings, *below, title[1] if title else ""):
        if name := split_zone(text)[1]:
            zone = zone_called(name, home, only_home=bool(load_format.timezone))
            if zone is None:
                raise table.error(
                    table.header_row,
                    f"the times are in {quoted(name)}, which is not the zone {home}. Set loads.timezone to the file's.",
                )
            return zone
    return home


def _edge(table: Table, written: StampTexts, load_format: LoadFormat) -> str | None:
    if written.ends is not None:
        return "start"
    said = next((edge for edge, words in SAYS.items() if words.search(written.headings[0])), None)
    if said and load_format.stamps not in (None, said):
        problem = f'the times are those of each interval\'s {said}, but loads.stamps is "{load_format.stamps}"'
        raise table.error(table.header_row, f"{problem}. Correct the key, or leave it out.")
    return said or load_format.stamps
