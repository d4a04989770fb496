"""One station file's readings, in our units, with every marker understood."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from forecasts.errors import Note
from forecasts.seconds import HOUR_S
from forecasts.stations.stamps import DATE_NAMES, HOUR_NAMES, NotHourlyError, hour_starts, refuse_summaries
from forecasts.tables import Table, parse_numbers, read_table
from forecasts.weather import POSSIBLE, SAMPLE_LABEL, Floats, Remark, hours_at

W_M2_PER_MJ_M2 = 1e6 / HOUR_S


@dataclass(frozen=True)
class Reading:
    """A column's names in CODiS, the range of true values in our unit, and the factor to that unit."""

    names: tuple[str, ...]
    possible: tuple[float, float]
    factor: float = 1.0


READINGS = {
    "temperature_c": Reading(("Temperature", "Tx", "氣溫(℃)", "氣溫"), POSSIBLE["temperature_c"]),
    "wind_m_s": Reading(("WS", "風速(m/s)", "風速"), POSSIBLE["wind_m_s"]),
    "ghi_w_m2": Reading(("GloblRad", "全天空日射量(MJ/㎡)", "全天空日射量"), POSSIBLE["ghi_w_m2"], W_M2_PER_MJ_M2),
    "sunshine_h": Reading(("SunShine", "日照時數(hour)", "日照時數(h)", "日照時數"), (0, 1)),
    "cloud_tenths": Reading(("Cloud Amount", "總雲量(0~10)", "總雲量"), (0, 10)),
    "rain_mm": Reading(("Precp", "降水量(mm)", "降水量"), (0, 500)),
}

_HEADER_HINTS = [*(name for reading in READINGS.values() for name in reading.names), *HOUR_NAMES, *DATE_NAMES]
_FIGURE = re.compile(r"[-+]?\d[-+\d.,:/ T]*")
_TOTALS = {"total", "sum", "mean", "average", "合計", "總計", "平均"}
# Fault, variable, unknown, not observed, and "counted in a later hour". Blanks and dashes are the table reader's.
_MARKERS = ["X", "V", "/", "...", "…", "&"]
_TRACE, _TRACE_MM = "T", 0.05


@dataclass(frozen=True, eq=False)
class StationFile:
    """`rows` is indexed by hour starts in Unix seconds. It has each of READINGS, and the `row` in the file."""

    source: str
    rows: pd.DataFrame
    remarks: tuple[Remark, ...]
    sample: bool


def read_station_file(path: Path, timezone: str) -> StationFile:
    """Raises `NotHourlyError` for a file of another kind, and a plain `InputError` for a fault in one of this kind."""
    table = read_table(path, header_hints=_HEADER_HINTS)
    refuse_summaries(table)
    columns = {name: column for name, reading in READINGS.items() if (column := table.find(*reading.names))}
    if not columns:
        raise NotHourlyError(
            f"{table.source} is neither a CWA forecast (JSON or XML) nor station observations: it has no column "
            "Temperature, WS or GloblRad. Give a saved reply, or daily reports from CODiS."
        )
    table = _observations_only(table)
    starts = hour_starts(table)

    values = {name: np.full(len(starts), np.nan) for name in READINGS}
    remarks = []
    for name, column in columns.items():
        values[name], faulty = _read_column(table, column, name)
        if len(faulty):
            message = (
                f"{table.source}, row {faulty[0]}: {table.cells[column][faulty[0]][:20]!r} is no possible {column}. "
                f"Such values were left out: {len(faulty)} in this column."
            )
            hours = hours_at(np.unique(starts[table.cells.index.isin(faulty)]), timezone)
            remarks.append(Remark(Note("station_value", message), hours, name))
    label = table.find("note")
    sample = SAMPLE_LABEL in " ".join([table.title, *(table.cells[label].unique() if label else ())]).lower()
    rows = pd.DataFrame({**values, "row": table.cells.index.to_numpy()}, index=starts)
    return StationFile(table.source, rows, tuple(remarks), sample)


def _observations_only(table: Table) -> Table:
    """Without a second language's header, the headers of joined downloads, a row of units or one of totals."""
    has_figure, is_total = np.zeros((2, len(table.cells)), dtype=bool)
    for _, cells in table.cells.items():
        places, texts = pd.factorize(cells.to_numpy())
        has_figure |= np.array([bool(_FIGURE.fullmatch(text)) for text in texts], dtype=bool)[places]
        is_total |= np.array([text.casefold() in _TOTALS for text in texts], dtype=bool)[places]
    rows = table.cells[has_figure & ~is_total]
    if rows.empty:
        raise NotHourlyError(f"{table.source} has a header but no observations. Download it again.")
    return replace(table, cells=rows)


def _read_column(table: Table, column: str, name: str) -> tuple[Floats, list[int]]:
    """The values, and the rows that hold neither a possible value nor a marker."""
    numbers = parse_numbers(table, column)
    texts = numbers.unreadable.str.upper()
    values = numbers.values.to_numpy(dtype=float) * READINGS[name].factor
    if name == "rain_mm":
        values[table.cells.index.isin(texts.index[texts == _TRACE])] = _TRACE_MM
    lowest, highest = READINGS[name].possible
    impossible = (values < lowest) | (values > highest)
    # Numbers stand as markers too: -99, -99.8, -999 and, where no value is negative, -9.8 and its like.
    marker = numbers.values.to_numpy() <= (-99 if lowest < 0 else -9)
    faulty = [*texts.index[~texts.isin([*_MARKERS, _TRACE])], *table.cells.index[impossible & ~marker]]
    return np.where(impossible, np.nan, values), sorted(faulty)
