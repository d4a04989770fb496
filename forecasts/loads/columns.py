"""Which column of a table holds what."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from forecasts.errors import InputError
from forecasts.loads.units import COLUMNS, FUEL, LOADS, METERS, POWERS, UNITS, VALUES, VOLUMES, split_unit
from forecasts.tables import DateOrder, DecimalMark, Table, name_key
from forecasts.tables.table import quoted
from forecasts.tables.zones import split_zone, zone_called

CHANGE_NAMES = ("last_changed", "last_updated")  # of a log that has a row only when a value changes
_EDGES = ("{}", "{} time", "{} datetime", "{} timestamp", "interval {}", "period {}", "hour {}", "time {}", "{} date")
# The headings that we know, in order of preference.
NAMES = {
    "timestamp": ("timestamp", "datetime", "日期時間", *CHANGE_NAMES, "unix time", "epoch"),
    "date": ("date", "日期", "start date", "end date"),
    "time": ("time", "hour", "時間", "時段", "小時", "時", "time of day", "period", "interval"),
    "start": (*(edge.format(word) for word in ("start", "begin", "beginning", "from") for edge in _EDGES), "開始時間"),
    "end": (*(edge.format(word) for word in ("end", "ending", "to") for edge in _EDGES), "結束時間"),
    "year": ("year", "年"),
    "month": ("month", "月"),
    "day": ("day", "日"),
    "minute": ("minute", "分"),
    "zone": ("time zone", "tz", "時區"),
    "value": ("value", "state", "reading", "usage", "consumption", "mean", "數值", "讀值", "值"),
    "unit": ("unit", "units", "unit_of_measurement", "uom", "單位"),
}


@dataclass(frozen=True)
class LoadFormat:
    """What a file cannot say for itself: the keys of `[loads]`. Columns go by our names for them.

    meter: one of `METERS`, to be read instead of the loads. Without it, their columns are not looked at.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    counters: Collection[str] | None = None  # empty says that there are none, however the columns look
    absent: Collection[str] = ()
    stamps: str | None = None
    timezone: str | None = None
    electric_includes_chillers: bool | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    meter: str | None = None
    kwh_per_m3: float = 0.0

    def __post_init__(self) -> None:
        for key, given, allowed in (
            ("[loads.columns]", self.columns, (*COLUMNS, *METERS)),
            ("[loads.units]", self.units, (*POWERS, *METERS)),
            *(
                ("[loads.units]", [unit], (*UNITS, *(VOLUMES if ours == FUEL else ())))
                for ours, unit in self.units.items()
            ),
            ("loads.counters", self.counters or (), (*POWERS, *METERS)),
            ("loads.absent", self.absent, LOADS),
        ):
            if unknown := [name for name in given if name not in allowed]:
                raise InputError(f"{key} cannot take {unknown[0]!r}. Choose from {', '.join(allowed)}.")
        if set(self.absent) == set(LOADS):
            raise InputError("loads.absent names every load. Leave out those that the site has.")
        if self.timezone is not None and not zone_called(self.timezone):
            raise InputError(f'loads.timezone cannot take {self.timezone!r}. Give one such as "Asia/Taipei" or "UTC".')

    @property
    def sought(self) -> tuple[str, ...]:
        return (*VALUES, self.meter) if self.meter else VALUES

    def header_hints(self) -> list[str]:
        times = (name for role in ("timestamp", "date", "time", "start", "end", "day") for name in NAMES[role])
        with_units = (ours.removesuffix("kw") + unit for ours in POWERS for unit in UNITS)
        theirs = (name for ours, name in self.columns.items() if ours in (*COLUMNS, self.meter))
        # "From" and "To" stand in titles too.
        return [*COLUMNS, *theirs, *with_units, *set(times) - {"from", "to", "start date", "end date"}]

    def find(self, table: Table, role: str) -> str | None:
        """Our own name counts too, so that one configuration reads both the meters' export and a file of ours."""
        theirs = (self.columns[role],) if role in self.columns else ()
        for names in (theirs, NAMES.get(role, (role,))):
            if found := table.find(*names):
                return found
            alike = _alike(table.columns, names, role)
            if len(alike) > 1 and role in self.sought:
                problem = f"{quoted(alike[0])} and {quoted(alike[1])} may both be {role}"
                raise table.error(table.header_row, f"{problem}. Name one under [loads.columns].")
            if alike:
                return alike[0]
        return None

    def named_by(self, text: str) -> list[str]:
        """The values that `text`, such as a sensor's name, stands for."""
        mapped = [ours for ours in self.sought if ours in self.columns and is_called(text, self.columns[ours], ours)]
        return mapped or [ours for ours in self.sought if is_called(text, ours, ours)]

    def describes(self, ours: str, heading: str) -> bool:
        """A unit or a counter belongs to the site's own column, if one is mapped: not to ours, found in its stead."""
        return ours not in self.columns or name_key(heading) != name_key(ours) or heading == self.columns[ours]


@lru_cache(maxsize=256)
def _alike(columns: tuple[str, ...], names: tuple[str, ...], role: str) -> list[str]:
    return [column for column in columns if any(is_called(column, name, role) for name in names)]


def is_called(heading: str, name: str, role: str) -> bool:
    """Whether a heading is that name, with or without a unit or a zone."""
    if name_key(heading) == name_key(name):
        return True
    if role not in (*VALUES, *METERS, "value"):
        return name_key(split_zone(heading)[0]) == name_key(name)
    stem, unit = split_unit(heading, role)
    return bool(unit) and name_key(stem) in (name_key(name), name_key(re.sub("_(kw|c)$", "", name)))


def missing_column(table: Table, load_format: LoadFormat, ours: str) -> InputError:
    wanted = load_format.columns.get(ours, ours)
    taken = {load_format.find(table, other) for other in COLUMNS}
    free = {name_key(column): column for column in table.columns if column not in taken}
    nearest = [free[key] for key in difflib.get_close_matches(name_key(wanted), free, n=1, cutoff=0.5)]
    shown = ", ".join(map(quoted, table.columns[:12])) + (", ..." if len(table.columns) > 12 else "")
    what = "column, or the sensor in its rows," if load_format.find(table, "value") else "column"
    fix = f'Rename the {what} or name it under [loads.columns]: {ours} = "{nearest[0] if nearest else "..."}".'
    if ours in LOADS:
        fix += f' If the site has no such load, set loads.absent = ["{ours}"].'
    if table.delimiter and not "".join(table.columns).isascii():
        fix += " If the names look garbled, set loads.encoding."
    guess = f" Did you mean {quoted(nearest[0])}?" if nearest else ""
    return table.error(table.header_row, f"there is no column {wanted!r} among {shown}.{guess} {fix}")
