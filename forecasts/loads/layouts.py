"""Where a table keeps each value: in a column of its own, in rows of its own, or across a row for each day."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from forecasts.loads.cleaning import Flags
from forecasts.loads.columns import NAMES, LoadFormat
from forecasts.loads.units import LOADS, split_unit
from forecasts.tables import Table, name_key

SLOT = re.compile(
    r"(?:h|he|hr|hour|p|第)?[ _]?(\d{1,3}|\d\d(?=\d\d))(?:(?::|(?<=^\d\d))(\d\d)(?::00)?)?[時點h]?(?: ?([ap])m)?"
    r"(?: ?(?:[-~–]|to).+)?"
)
SLOTS_A_DAY = (24, 48, 72, 96, 144, 288)
FEWEST_SLOTS = 20
MOST_SENSORS = 2_000


@dataclass(frozen=True, eq=False)
class Place:
    """Where one of our values is. `label` is what the file calls it: a heading, a sensor or the file's own name."""

    ours: str
    label: str
    column: str
    rows: Flags | None = None


def unfold_days(table: Table) -> Table:
    """A table with a row for each day as one with a row for each reading. Any other table stays as it is."""
    slots = {column: slot for column in table.columns if (slot := SLOT.fullmatch(_bare(column)))}
    numbered = not any(slot[2] or slot[3] for slot in slots.values())
    if len(slots) < FEWEST_SLOTS or (numbered and len(slots) not in SLOTS_A_DAY):
        return table
    minutes = np.array([_minutes(slot, 1440 // len(slots), numbered=numbered) for slot in slots.values()])
    minutes += minutes % 5 == 4  # 00:59
    if minutes[-1] == 0 and minutes[-2] == minutes.max():
        minutes[-1] = 1440
    if minutes.max() > 1440 or len(set(minutes)) < len(minutes):
        return table
    cells = table.cells.drop(columns=list(slots)).iloc[np.arange(len(table.cells)).repeat(len(slots))]
    clocks = np.array([f"{minute // 60:02}:{minute % 60:02}" for minute in minutes], dtype=object)
    unit = split_unit(next(iter(slots)))[1] or split_unit(table.title)[1]
    value = f"value ({unit.name})" if unit else "value"
    cells = cells.drop(columns=[name for name in cells if name_key(name) in NAMES["value"]])  # the day's total
    cells["end time" if minutes.min() and minutes.max() == 1440 else "time"] = np.tile(clocks, len(table.cells))
    cells[value] = table.cells[list(slots)].to_numpy().ravel()
    # An hour that a clock change skips has an empty cell.
    return replace(table, cells=cells[cells[value] != ""].astype(object), row_a_day=True)


def _bare(heading: str) -> str:
    return split_unit(heading)[0].casefold().strip(" ()[]_")


def _minutes(slot: re.Match[str], step: int, *, numbered: bool) -> int:
    """The time of day in a heading. Slots that are numbered from 1 go by their ends."""
    hour = int(slot[1]) % 12 + 12 * (slot[3] == "p") if slot[3] else int(slot[1])
    return hour * step if numbered else hour * 60 + int(slot[2] or 0)


def find_values(table: Table, load_format: LoadFormat) -> list[Place]:
    """Every one of our values that these rows hold."""
    columns = {ours: column for ours in load_format.sought if (column := load_format.find(table, ours))}
    if columns and not table.row_a_day:
        return [Place(ours, column, column) for ours, column in columns.items()]
    value = table.columns[-1] if table.row_a_day else _value_column(table, load_format)
    if value is None:
        return []
    known = {value, *(load_format.find(table, role) for role in NAMES)}
    for column in (column for column in table.columns if column not in known):
        names = table.cells[column].unique()
        names = names if len(names) <= MOST_SENSORS else names[:0]
        places = [
            Place(ours, name, value, (table.cells[column] == name).to_numpy())
            for name in names
            for ours in load_format.named_by(name)
        ]
        if places:
            table.habits["sensors"] = column
            return places
    if "sensors" in table.habits:
        return []
    # Nothing in the rows says what they are of: the file's name may, or the site has only one load.
    stem = Path(table.source).stem
    words = [stem, *re.split(r"[\W_]+", stem), *re.split(r"\s+", table.title), *(table.columns[:1])]
    named = {ours for word in words for ours in load_format.named_by(word) or load_format.named_by(f"{word}_kw")}
    named = named or (set(LOADS) - set(load_format.absent) if table.row_a_day else set())
    return [Place(named.pop(), stem, value)] if len(named) == 1 else []


def _value_column(table: Table, load_format: LoadFormat) -> str | None:
    """The column that is called so or by a unit, else the only one of numbers beside the time."""
    times = {load_format.find(table, role) for role in NAMES}
    others = [name for name in table.columns if name not in times]
    numeric = [name for name in others if pd.to_numeric(table.cells[name].iloc[:50], errors="coerce").notna().any()]
    candidates = [name for name in others if split_unit(name)[1]] or numeric
    return load_format.find(table, "value") or (candidates[0] if len(candidates) == 1 else None)
