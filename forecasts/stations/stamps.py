"""Which hour each row of a station file describes. Its stamp is the hour's end, in Taipei time."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError
from forecasts.seconds import HOUR_S
from forecasts.tables import Table, name_key, parse_times
from forecasts.weather import TAIPEI, unix_seconds

HOUR_NAMES = ("ObsTime", "觀測時間(hour)", "觀測時間", "Hour", "DataTime", "DateTime", "Timestamp", "Time", "時間")
DATE_NAMES = ("Date", "日期", "觀測日期")

_BARE_HOUR = r"\A(\d{1,2})(?:[.,]0+|:00(?::00)?)?\Z"
_DATE_IN_NAME = re.compile(r"(?<![0-9])((?:19|20)\d\d|1\d\d)(?:[-_./年](\d\d?)[-_./月](\d\d?)|(\d\d)(\d\d))(?![0-9])")
_ROC_YEAR_ZERO = 1911
_DAILY = "Download the daily reports (日報表), which have a row for each hour."


class NotHourlyError(InputError):
    """The file is in order, but is not hourly observations."""


def refuse_summaries(table: Table) -> None:
    """A monthly report numbers its days as a daily one numbers its hours. Only its header tells."""
    header = name_key(" ".join([table.title, *table.columns]))
    if "觀測時間month" in header:
        raise NotHourlyError(f"{table.source} is a yearly report, with a row for each month. {_DAILY}")
    if "觀測時間day" in header or "tmaxtime" in header:
        raise NotHourlyError(f"{table.source} is a monthly report, with a row for each day. {_DAILY}")


def hour_starts(table: Table) -> NDArray[np.int64]:
    """The start of each row's hour, in Unix seconds."""
    date_column = table.find(*DATE_NAMES)
    time_column = table.find(*HOUR_NAMES) or date_column or _unnamed_time_column(table)
    texts = table.cells[time_column]
    hours = texts.replace({"23:59": "24", "23:59:00": "24"}).str.extract(_BARE_HOUR, expand=False)
    if hours.notna().mean() < 0.5:
        return _whole_stamps(table, texts) - HOUR_S
    numbers = np.array([int(hour) if isinstance(hour, str) else 0 for hour in hours])
    _refuse_first(table, texts, (numbers < 1) | (numbers > 24), "is no hour. A station's hours run from 1 to 24.")
    dates = table.cells[date_column] if date_column else pd.Series(_date_of_file(table).isoformat(), texts.index)
    return np.asarray(_seconds(table, dates) + (numbers - 1) * HOUR_S)


def _unnamed_time_column(table: Table) -> str:
    for column in table.columns:
        if re.fullmatch(r"column \d+|Unnamed: \d+", column) and len(table.cells[column].iloc[0]) >= len("2019010101"):
            return column
    raise table.error(
        table.header_row, "no column gives the time. Name it ObsTime, beside a Date if it has only hours."
    )


def _whole_stamps(table: Table, texts: "pd.Series[str]") -> NDArray[np.int64]:
    seconds = _seconds(table, texts)
    # CODiS writes the end of a day's last hour as 23:59.
    seconds = np.where(seconds % HOUR_S >= HOUR_S - 60, (seconds // HOUR_S + 1) * HOUR_S, seconds)
    _refuse_first(table, texts, seconds % HOUR_S != 0, "is not on the hour. Give hourly observations.")
    if len(seconds) > 1 and not (np.diff(seconds) % (24 * HOUR_S)).any():
        raise NotHourlyError(f"{table.source} has a row for each day, like a monthly report. {_DAILY}")
    return seconds


def _seconds(table: Table, texts: "pd.Series[str]") -> NDArray[np.int64]:
    times = pd.DatetimeIndex(parse_times(table, texts, TAIPEI))
    _refuse_first(
        table, texts, np.asarray(times.isna()), "is not the date of an observation. Correct or remove the row."
    )
    return unix_seconds(times)


def _refuse_first(table: Table, texts: "pd.Series[str]", wrong: NDArray[np.bool_], problem: str) -> None:
    if wrong.any():
        place = int(wrong.argmax())
        raise table.error(int(texts.index[place]), f"{texts.iloc[place][:40]!r} {problem}")


def _date_of_file(table: Table) -> date:
    """A download has its date only in its name. A title is no guide: it may hold the date of the export."""
    found = set()
    for match in _DATE_IN_NAME.finditer(Path(table.source).stem):
        year, month, day = (int(part) for part in match.groups() if part)
        try:
            found.add(date(year if year > _ROC_YEAR_ZERO else year + _ROC_YEAR_ZERO, month, day))
        except ValueError:
            continue
    if len(found) != 1:
        raise InputError(
            f"{table.source}: the rows give only the hour, and the file's name does not give one date. "
            "Name it as CODiS does, such as 467110-2024-07-01.csv, or add a Date column."
        )
    return found.pop()
