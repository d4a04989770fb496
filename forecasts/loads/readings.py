"""The files' rows as numbers with a time and a unit. Text is dropped part by part, so a long history stays small."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError, Note
from forecasts.loads.cleaning import ABSURD_KW, Flags, Floats
from forecasts.loads.columns import LoadFormat, missing_column
from forecasts.loads.layouts import Place, find_values, unfold_days
from forecasts.loads.sample import MADE_UP
from forecasts.loads.stamps import Seconds, Stamps, StampTexts, read_stamps, stamp_texts
from forecasts.loads.units import CELSIUS, LOADS, METERS, TEMPERATURE, UNITS, VOLUMES, Unit, split_unit, unit_called
from forecasts.seconds import DAY_S
from forecasts.tables import Table, data_files, name_key, parse_numbers, read_parts
from forecasts.tables.table import UnsettledError, quoted
from forecasts.tables.times import FIRST_YEAR, LAST_YEAR

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".htm", ".html")
DECIMAL = 'Set loads.decimal to the decimal mark, "." or ",".'
KEPT_TEXTS = 100


@dataclass(frozen=True)
class Meaning:
    """What a column's numbers and times stand for."""

    unit: Unit
    counter: bool
    edge: str | None
    zone: str
    on_change: bool
    has_lengths: bool


@dataclass(frozen=True, eq=False)
class Piece:
    """One value's readings from one part of a file."""

    source: str
    label: str
    meaning: Meaning
    rows: NDArray[np.int32]
    seconds: Seconds
    lengths: NDArray[np.int32] | None
    values: Floats  # in kW, kWh or °C; NaN for no reading, and infinite for a cell that is not a number
    blank: Flags
    texts: dict[int, str]  # of some cells that may turn out to be faults, by time

    def since(self, second: int) -> "Piece":
        kept = self.seconds >= second
        arrays = {name: array[kept] for name, array in vars(self).items() if isinstance(array, np.ndarray)}
        return self if kept.all() else replace(self, **arrays)  # type: ignore[arg-type]


@dataclass
class Readings:
    pieces: dict[str, list[Piece]] = field(default_factory=dict)  # by our name for the value
    notes: list[Note] = field(default_factory=list)
    skipped: list[tuple[int, str]] = field(default_factory=list)  # how many rows had no time, and the first of them
    like_ends: bool = False
    made_up: bool = False
    days: dict[str, set[int]] = field(default_factory=dict)  # that each value has readings on

    def forget_all_but(self, last_days: int) -> None:
        """Days without readings do not count, so neither a long silence nor a stray date pushes out the rest."""
        for ours, days in self.days.items():
            if len(days) > last_days:
                first = sorted(days)[-last_days]
                pieces = (piece.since(first * DAY_S) for piece in self.pieces[ours])
                self.pieces[ours] = [piece for piece in pieces if len(piece.rows)]


def load_files(path: Path) -> list[Path]:
    return data_files(path, SUFFIXES)


def read_readings(path: Path, timezone: str, load_format: LoadFormat, last_days: int | None) -> Readings:
    readings = Readings()
    waiting: list[tuple[Table, list[Place], StampTexts]] = []
    headers: dict[str, Table] = {}
    used: set[str] = set()
    for table, places, written in _parts(path, load_format):
        headers.setdefault(table.source, replace(table, cells=table.cells.iloc[:0].copy()))
        if written is None:
            continue
        used.add(table.source)
        try:
            _add(readings, table, places, written, timezone, load_format)
        except UnsettledError:
            waiting.append((table, places, written))
        if last_days:
            readings.forget_all_but(last_days)
    for table, places, written in waiting:  # by now other parts may have shown the date order or the decimal mark
        _add(readings, table, places, written, timezone, load_format)
    if not load_format.meter:
        _require_columns(readings, list(headers.values()), used, load_format)
    elif not used and load_format.meter in load_format.columns:
        raise missing_column(next(iter(headers.values())), load_format, load_format.meter)
    if readings.skipped:
        count = sum(count for count, _ in readings.skipped)
        message = f"{path}: skipped {count:,} row(s) without a time from {FIRST_YEAR} to {LAST_YEAR}, first "
        readings.notes.append(Note("load_rows_skipped", f"{message}{readings.skipped[0][1]}."))
    return readings


def _parts(path: Path, load_format: LoadFormat) -> Iterator[tuple[Table, list[Place], StampTexts | None]]:
    habits: dict[tuple[str, ...], dict[str, str]] = {}  # files with the same header are taken to share them
    for file in load_files(path):
        last_date = ""
        for part in read_parts(file, header_hints=load_format.header_hints(), encoding=load_format.encoding):
            table = unfold_days(replace(part, habits=habits.setdefault(part.columns, {})))
            places = find_values(table, load_format)
            if file != path and len({place.label for place in places}) < len(places):
                raise InputError(
                    f"{file}: [loads.columns] gives one heading to two values, so the files cannot be told apart. "
                    "Remove those keys and name each file after its load, such as heat.csv."
                )
            written = stamp_texts(table, load_format, last_date) if _wanted(places, load_format) else None
            last_date = written.last_date if written else last_date
            yield table, places, written


def _wanted(places: list[Place], load_format: LoadFormat) -> list[Place]:
    """A heading that is mapped to a load is no meter, unless it is mapped to that too."""
    if (meter := load_format.meter) is None:
        return places
    taken = () if meter in load_format.columns else [place.label for place in places if place.ours != meter]
    return [place for place in places if place.ours == meter and place.label not in taken]


def _add(
    readings: Readings, table: Table, places: list[Place], written: StampTexts, timezone: str, load_format: LoadFormat
) -> None:
    stamps = read_stamps(table, written, timezone, load_format)
    timed = replace(table, cells=table.cells[stamps.timed])
    rows = timed.cells.index.to_numpy(dtype=np.int32)
    alone, places = len({place.column for place in places}) == 1, _wanted(places, load_format)
    pieces = [_piece(timed, rows, place, stamps, load_format, alone=alone) for place in places]
    for place, piece in zip(places, pieces, strict=True):
        readings.pieces.setdefault(place.ours, []).append(piece)
        readings.days.setdefault(place.ours, set()).update(np.unique(piece.seconds[~piece.blank] // DAY_S).tolist())
    if len(skipped := written.texts[~stamps.timed]):
        where = f"row {skipped.index[0]} of {Path(table.source).name} ({quoted(skipped.iloc[0])})"
        readings.skipped.append((skipped.index.nunique(), where))
    remarks = table.cells[column].unique() if (column := table.find("note")) else ()
    readings.made_up |= any(MADE_UP in text.lower() for text in (table.title, *remarks))
    readings.like_ends |= stamps.like_ends and not stamps.on_change


def _piece(
    table: Table, rows: NDArray[np.int32], place: Place, stamps: Stamps, load_format: LoadFormat, *, alone: bool
) -> Piece:
    own = slice(None) if place.rows is None else place.rows[stamps.timed]
    table = replace(table, cells=table.cells[own])
    cells = table.cells[place.column]
    values, unreadable, suffixes = _numbers(table, place, load_format)
    if alone and (column := load_format.find(table, "unit")):
        suffixes = np.where(suffixes == "", table.cells[column].to_numpy(), suffixes)
    counter = place.ours in (load_format.counters or ()) and load_format.describes(place.ours, place.label)
    codes, names = pd.factorize(suffixes) if suffixes.any() else (np.zeros(len(cells), dtype=np.intp), suffixes[:1])
    units = [_unit(table, place, name, load_format, counter=counter, alone=alone) for name in names]
    used = [units[code] for code in np.flatnonzero(np.bincount(codes[np.isfinite(values)]))] or [
        _unit(table, place, "", load_format, counter=counter, alone=alone)
    ]
    if len({unit.energy for unit in used}) > 1:
        raise table.error(table.header_row, f"{quoted(place.label)} mixes power and energy. Export one of them.")
    values = (
        values * np.array([unit.factor for unit in units])[codes] + np.array([unit.offset for unit in units])[codes]
    )
    values[unreadable] = np.inf
    suspects = [
        *np.flatnonzero(unreadable)[:KEPT_TEXTS],
        *np.flatnonzero((values < 0) | (values > ABSURD_KW))[:KEPT_TEXTS],
    ]
    return Piece(
        table.source,
        place.label,
        Meaning(used[0], counter, stamps.edge, stamps.zone, stamps.on_change, stamps.lengths is not None),
        rows[own],
        stamps.seconds[own],
        None if stamps.lengths is None else stamps.lengths[own],
        values,
        cells.to_numpy(dtype=object) == "",
        {int(stamps.seconds[own][at]): cells.iloc[at] for at in suspects},
    )


def _numbers(table: Table, place: Place, load_format: LoadFormat) -> tuple[Floats, Flags, NDArray[np.object_]]:
    """The numbers, which cells hold none, and the unit that each cell ends in, if any."""
    cells = table.cells[place.column]
    numbers = parse_numbers(table, place.column, decimal=load_format.decimal, fix=DECIMAL)
    suffixes = np.full(len(cells), "", dtype=object)
    if len(numbers.unreadable):
        parts = cells.str.extract(r"^([-+(−]?[\d.,' ]*\d\)?) ?([^\d.,].*)$")
        known = parts[1].map(lambda text: bool(unit_called(text, place.ours)), na_action="ignore").eq(True).to_numpy()
        suffixes[known] = parts[1][known]
        cells = cells.where(~known, parts[0].to_numpy())
        table = replace(table, cells=table.cells.assign(**{place.column: cells.to_numpy()}).astype(object))
        numbers = parse_numbers(table, place.column, decimal=load_format.decimal, fix=DECIMAL)
    return np.asarray(numbers.values, np.float64), cells.isin(numbers.unreadable).to_numpy(), suffixes


def _unit(table: Table, place: Place, in_row: str, load_format: LoadFormat, *, counter: bool, alone: bool) -> Unit:
    """The one unit that the row, the heading and the configuration agree on."""
    ours = place.ours
    stated = {
        f"a row's {quoted(in_row)}": unit_called(in_row, ours),
        "the row below the header": unit_called(table.first_row.get(place.column, ""), ours),
        # Our own names end in _kw whatever their columns hold.
        **{quoted(name): split_unit(name, ours)[1] for name in (place.column, place.label) if name.casefold() != ours},
    }
    key = (UNITS | VOLUMES).get(load_format.units.get(ours, "")) if load_format.describes(ours, place.label) else None
    title = re.search(r"(?:\bunits?|單位) ?[:：= ] ?(\S+)", table.title, re.I)
    if title and not any(stated.values()) and (alone or not key) and place.label.casefold() != ours:
        stated["the title"] = unit_called(title[1], ours)
    # The key is how to say what to make of a unit that we cannot convert.
    units = {
        where: unit
        for where, unit in {**stated, f"loads.units.{ours}": key}.items()
        if unit and (unit.factor or not key)
    }
    units = {
        where: replace(unit, factor=load_format.kwh_per_m3) if unit.volume else unit for where, unit in units.items()
    }
    units = {where: replace(unit, energy=True) if counter else unit for where, unit in units.items()}
    (where, unit), *others = units.items() or [
        ("", CELSIUS if ours == TEMPERATURE else UNITS["kWh" if counter else "kW"])
    ]
    for other_where, other in others:
        if (other.factor, other.energy) != (unit.factor, unit.energy):
            problem = f"{ours} is in {unit.name} by {where}, but in {other.name} by {other_where}"
            raise table.error(table.header_row, f"{problem}. Correct the one that is wrong.")
    if not unit.factor:
        problem = f"{ours} is in {unit.name} by {where}, which cannot be converted to kW"
        raise table.error(table.header_row, f"{problem}. Export it as power or energy, or set loads.units.{ours}.")
    return unit


def _require_columns(readings: Readings, headers: list[Table], used: set[str], load_format: LoadFormat) -> None:
    pieces = [(ours, piece) for ours, pieces in readings.pieces.items() for piece in pieces]
    # A mapped column that is absent is a slip, unless the file is not in the site's own format at all.
    own_format = any(name_key(piece.label) != name_key(ours) for ours, piece in pieces)
    for ours in (*LOADS, *(load_format.columns if own_format else ())):
        if ours not in (*readings.pieces, *load_format.absent, *METERS, "timestamp", "date", "time"):
            table = next((table for table in headers if table.source not in used), headers[0])
            if table.row_a_day:
                raise InputError(
                    f"{table.source} has a row for each day, and nothing says which of them are {ours}. Name the "
                    "loads that the site lacks in loads.absent, or give a folder with a file named after each load."
                )
            raise missing_column(table, load_format, ours)
    if not any(len(piece.rows) for _, piece in pieces):
        raise InputError(
            f"{headers[0].source}: there are no readings from {FIRST_YEAR} to {LAST_YEAR} below the header in row "
            f"{headers[0].header_row}. Add a row for each hour."
        )
    if unused := [
        table.source for table in headers if table.source not in used and not _of_a_meter(table, load_format)
    ]:
        message = f"{len(unused)} file(s) are left out for having no known load column, first {unused[0]}."
        readings.notes.append(Note("load_file_left_out", f"{message} If they hold loads, see [loads.columns]."))


def _of_a_meter(table: Table, load_format: LoadFormat) -> bool:
    names = (*table.columns, *(f"{word}_kw" for word in re.split(r"[\W_]+", Path(table.source).stem)))
    return any(meter in replace(load_format, meter=meter).named_by(name) for meter in METERS for name in names)
