"""Which column of a table holds what."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from forecasts.errors import InputError
from forecasts.loads.units import COLUMNS, LOADS, OUTPUTS, UNITS, VALUES
from forecasts.tables import DateOrder, DecimalMark, Table, name_key
from forecasts.tables.table import quoted

TIME_NAMES = {
    "timestamp": ("timestamp", "datetime", "日期時間"),
    "date": ("date", "日期"),
    "time": ("time", "hour", "時間"),
}


@dataclass(frozen=True)
class LoadFormat:
    """What a file cannot say for itself. The keys of both mappings are our names for the columns."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for key, given, allowed in (
            ("loads.columns", self.columns, COLUMNS),
            ("loads.units", self.units, (*LOADS, *OUTPUTS)),
            ("loads.units", self.units.values(), tuple(UNITS)),
        ):
            if unknown := [name for name in given if name not in allowed]:
                raise InputError(f"[{key}] cannot take {unknown[0]!r}. Choose from {', '.join(allowed)}.")

    def header_hints(self) -> list[str]:
        return [*COLUMNS, *(name for names in TIME_NAMES.values() for name in names), *self.columns.values()]

    def find(self, table: Table, ours: str) -> str | None:
        """Our own name counts too, so that one configuration reads both the meters' export and a file of ours."""
        theirs = [self.columns[ours]] if ours in self.columns else []
        return table.find(*theirs, *TIME_NAMES.get(ours, (ours,)))

    def factor_to_kw(self, ours: str, column: str) -> float:
        """A unit belongs to the site's own column, if one is mapped: not to ours, found in its stead."""
        if ours in self.columns and name_key(column) != name_key(self.columns[ours]):
            return 1.0
        return UNITS[self.units.get(ours, "kW")]


def value_columns(table: Table, load_format: LoadFormat) -> dict[str, str]:
    """The table's column for each of our names that it has. The three loads are a must."""
    found = {ours: column for ours in VALUES if (column := load_format.find(table, ours))}
    for ours in VALUES:
        # A mapped column that is absent is a slip, unless the file is not in the site's own format at all.
        expected = ours in load_format.columns and any(
            name_key(column) != name_key(other) for other, column in found.items()
        )
        if ours not in found and (ours in LOADS or expected):
            raise _missing(table, load_format, ours)
    return found


def time_texts(table: Table, load_format: LoadFormat) -> "pd.Series[str]":
    """Each row's timestamp, from one column or from a date and a time."""
    stamp, day, clock = (load_format.find(table, ours) for ours in TIME_NAMES)
    if stamp and not (day and clock and {"date", "time"} & set(load_format.columns)):
        if not clock or table.cells[stamp].iloc[:100].str.contains(":").any():
            return table.cells[stamp]
        day = stamp
    if day and clock and day != clock:
        # A spreadsheet may write a date with a midnight of its own.
        days = table.cells[day].replace(r"[ T]0?0:00(:00)?$", "", regex=True)
        clocks = table.cells[clock].replace("1900-01-01", "24:00")  # a whole day, as a workbook keeps it
        return (days + " " + clocks).str.strip()
    if only := day or clock or table.find("column 1"):  # pandas, for one, writes no heading over its times
        return table.cells[only]
    raise _missing(table, load_format, "timestamp")


def _missing(table: Table, load_format: LoadFormat, ours: str) -> InputError:
    wanted = load_format.columns.get(ours, ours)
    taken = {load_format.find(table, other) for other in COLUMNS}
    free = {name_key(column): column for column in table.columns if column not in taken}
    nearest = [free[key] for key in difflib.get_close_matches(name_key(wanted), free, n=1, cutoff=0.5)]
    shown = ", ".join(map(quoted, table.columns[:12])) + (", ..." if len(table.columns) > 12 else "")
    mend = f'Rename the column, or name it under [loads.columns]: {ours} = "{nearest[0] if nearest else "..."}".'
    if ours in LOADS:
        mend += " If it is not in kW, give its unit under [loads.units]. A load that the site lacks is a column of 0."
    if table.delimiter and not "".join(table.columns).isascii():
        mend += " If the names look garbled, set loads.encoding."
    guess = f" Did you mean {quoted(nearest[0])}?" if nearest else ""
    return table.error(table.header_row, f"there is no column {wanted!r} among {shown}.{guess} {mend}")
