"""One value's readings from all files, in order of time, as intervals of mean power."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.loads import counters
from forecasts.loads.cleaning import ABSURD_KW, AIR_RANGE_C, Floats
from forecasts.loads.columns import LoadFormat
from forecasts.loads.intervals import LONGEST_STEP_S, Intervals, cadence, is_regular, reading_lengths, snap
from forecasts.loads.readings import Meaning, Piece
from forecasts.loads.stamps import Ints, Seconds
from forecasts.loads.units import FUEL, GRID, LOADS, METERS, TEMPERATURE
from forecasts.seconds import DAY_S, HOUR_S
from forecasts.tables.table import quoted


@dataclass
class Channel:
    """A reading's place is its position among all the pieces' readings."""

    ours: str
    pieces: list[Piece]
    timezone: str
    load_format: LoadFormat
    notes: list[Note] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)
    step_s: int = HOUR_S  # the shortest that is usual for a good part of the time

    def intervals(self, until: int, standby_kw: float) -> tuple[Intervals, pd.DataFrame]:
        """The intervals, and the `start`, `place` and `fault` of those that cannot be true."""
        self._refuse_words()
        meanings = dict.fromkeys(_kind(piece.meaning) for piece in self.pieces if not piece.blank.all())
        found = [self._of_one_kind(meaning, until) for meaning in meanings]
        intervals = found[0] if len(found) == 1 else _joined(found)
        values = intervals.values
        low, high = AIR_RANGE_C if self.ours == TEMPERATURE else (-ABSURD_KW if self.ours == GRID else 0, ABSURD_KW)
        values[(values < 0) & (values >= -standby_kw)] = 0
        wrong = np.flatnonzero((values < low) | (values > high))
        faults = np.where(values[wrong] > high, "absurdly high", "absurdly low" if low else "negative").astype(object)
        faults[np.isinf(values[wrong])] = "not a number"
        if self.ours in (*LOADS, FUEL) and np.count_nonzero(values < 0) > 3 + 9 * np.count_nonzero(values > 0):
            what = "Fuel is" if self.ours == FUEL else "Loads are"
            raise self._error(f"is negative throughout. {what} positive: turn its sign, or map another column.")
        values[wrong] = np.inf
        return intervals, pd.DataFrame(
            {"start": intervals.starts[wrong], "place": intervals.places[wrong], "fault": faults}
        )

    def cells(self, places: "np.typing.ArrayLike") -> pd.DataFrame:
        """The `source`, `row`, `column` and `text` of the readings at these places."""
        places = np.asarray(places, dtype=np.int64)
        firsts = np.cumsum([0, *(len(piece.rows) for piece in self.pieces)])
        found = []
        for place, number in zip(places, np.searchsorted(firsts, places, "right") - 1, strict=True):
            piece, at = self.pieces[number], int(place - firsts[number])
            unit = piece.meaning.unit
            number_text = f"{(piece.values[at] - unit.offset) / unit.factor:.10g}".replace("inf", "...")
            text = piece.texts.get(int(piece.seconds[at]), number_text)
            found.append((piece.source, piece.rows[at], piece.label, text))
        return pd.DataFrame(found, columns=["source", "row", "column", "text"])

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.pieces[0].source}: column {quoted(self.pieces[0].label)} {problem}")

    def _refuse_words(self) -> None:
        words = sum(np.count_nonzero(np.isinf(piece.values)) for piece in self.pieces)
        if self.ours in (*LOADS, *METERS) and words > max(
            sum(np.isfinite(piece.values).sum() for piece in self.pieces), 1
        ):
            example = next(text for piece in self.pieces for text in piece.texts.values())
            raise self._error(
                f"holds mostly text, such as {quoted(example)}, and not numbers. Export it as numbers, or name the "
                f"right column for {self.ours} under [loads.columns]."
            )

    def _of_one_kind(self, meaning: Meaning, until: int) -> Intervals:
        seconds, values, places = self._in_order(meaning)
        usual = cadence(seconds, by_time=meaning.counter or not meaning.unit.energy)
        regular = not meaning.on_change and is_regular(seconds, usual)
        if regular:
            snap(seconds, usual)
        self._refuse_long_steps(meaning, seconds, places)
        step_s = int(np.quantile(usual[:: len(usual) // 5000 + 1], 0.5, method="lower"))
        self.step_s = min(self.step_s, step_s)
        self._describe(meaning, f"every {step_s / 60:g} min" if regular else "at uneven times")
        if meaning.counter:
            return self._counted(meaning, seconds, values, places, step_s)
        self._doubt_counter(meaning, seconds, values)
        hold_s = 0 if regular else 2**30 if meaning.on_change else DAY_S
        if meaning.edge == "end":  # the same as starts, with time running backwards
            first = int(seconds[0] - usual[0])
            lengths = reading_lengths(-seconds[::-1], usual[::-1], hold_s, -first)[::-1]
            seconds -= lengths
        else:
            lengths = reading_lengths(seconds, usual, hold_s, until)
        if meaning.has_lengths:
            given = np.concatenate(
                [piece.rows * 0 if piece.lengths is None else piece.lengths for piece in self.pieces]
            )
            room = np.diff(seconds, append=seconds[-1] + DAY_S)
            lengths = np.where(given[places] > 0, np.minimum(given[places], room), lengths).astype(np.int32)
        if meaning.unit.energy:
            values *= HOUR_S / lengths
        return Intervals(seconds, lengths, values, places)

    def _in_order(self, meaning: Meaning) -> tuple[Seconds, Floats, Ints]:
        """Without empty cells, and with one reading for each time: where two exports overlap, they must agree."""
        seconds = np.concatenate([piece.seconds for piece in self.pieces])
        values = np.concatenate([piece.values for piece in self.pieces])
        places = np.arange(len(seconds), dtype=np.int32)
        kept = np.concatenate([~piece.blank & (_kind(piece.meaning) == meaning) for piece in self.pieces])
        if kept.all() and (seconds[1:] > seconds[:-1]).all():
            return seconds, values, places
        places = np.lexsort((~np.isnan(values), seconds)).astype(np.int32)
        places = places[kept[places]]
        seconds = seconds[places]
        values = values[places]
        again = np.flatnonzero(seconds[1:] == seconds[:-1])
        differs = again[~np.isclose(values[again], values[again + 1], rtol=1e-9, atol=0) & ~np.isnan(values[again])]
        if len(differs) and not meaning.on_change:  # such a log may see two changes within a second
            one, other = (cell for _, cell in self.cells(places[differs[0] : differs[0] + 2]).iterrows())
            elsewhere = "" if one["source"] == other["source"] else f" of {one['source']}"
            raise InputError(
                f"{other['source']}, row {other['row']}: {quoted(other['column'])} has two different values for "
                f"{self._when(seconds[differs[0]])}: {quoted(other['text'])} here and {quoted(one['text'])} in row "
                f"{one['row']}{elsewhere}. Remove the wrong row."
            )
        if len(again):
            return np.delete(seconds, again), np.delete(values, again), np.delete(places, again)
        return seconds, values, places

    def _refuse_long_steps(self, meaning: Meaning, seconds: Seconds, places: Ints) -> None:
        main = next(load for load in LOADS if load not in self.load_format.absent)
        if len(seconds) < 3 or meaning.on_change or not (self.ours == main or meaning.unit.energy):
            return
        if (shortest := np.diff(seconds).min()) > LONGEST_STEP_S:
            cell = self.cells(places[1:2]).iloc[0]
            raise InputError(
                f"{cell['source']}, row {cell['row']}: readings of {quoted(cell['column'])} are at least "
                f"{shortest / HOUR_S:g} hours apart. Export them hourly or more often. If the time of day has a column "
                "of its own, name it under [loads.columns] as time."
            )

    def _counted(self, meaning: Meaning, seconds: Seconds, totals: Floats, places: Ints, step_s: int) -> Intervals:
        if self.ours in (*LOADS, FUEL) and counters.falls_too_often(seconds, totals, self.timezone):
            raise self._error(f"keeps falling, so it is no running total. Take {self.ours} out of loads.counters.")
        unit_kwh = next(piece.meaning.unit.factor for piece in self.pieces if _kind(piece.meaning) == meaning)
        intervals, resets = counters.differences(
            seconds, totals, places, step_s, self.timezone, unit_kwh=unit_kwh, ends=meaning.edge == "end"
        )
        if len(resets):
            problem = f"was reset {len(resets):,} time(s), first by {self._when(resets[0])}, and may have lost a count."
            self.notes.append(Note("load_counter_reset", str(self._error(problem))))
        return intervals

    def _doubt_counter(self, meaning: Meaning, seconds: Seconds, values: Floats) -> None:
        named = self.load_format.counters
        if self.ours == TEMPERATURE or (named is not None and not named):
            return
        likeness = counters.counter_likeness(seconds, values, self.timezone, energy=meaning.unit.energy)
        error = self._error(
            f'only rises, or starts again from the bottom, as a running total does. If it is one, add "{self.ours}" to '
            "loads.counters. If no column is one, set loads.counters = []."
        )
        if likeness == "sure":
            raise error
        if likeness:
            self.notes.append(Note("load_counter_suspect", str(error), degrades=True))

    def _describe(self, meaning: Meaning, spacing: str) -> None:
        own = [piece for piece in self.pieces if _kind(piece.meaning) == meaning]
        units = " and ".join(dict.fromkeys(piece.meaning.unit.name for piece in own))
        kind = (
            "a running total in " if meaning.counter else "energy for each interval in " if meaning.unit.energy else ""
        )
        edge = "" if meaning.counter else f", stamped at the interval's {meaning.edge or 'start'}"
        zones = " or ".join(dict.fromkeys(piece.meaning.zone for piece in own))
        self.understood.append(
            f"{quoted(own[0].label)}, {kind}{units}, {spacing}{edge}, in {zones} unless a time says otherwise"
        )

    def _when(self, second: int) -> str:
        return f"{pd.Timestamp(second, unit='s', tz=self.timezone):%Y-%m-%d %H:%M}"


def _kind(meaning: Meaning) -> Meaning:
    """What must be the same for readings to be taken as one series. Their units and zones are converted already."""
    return replace(
        meaning, unit=replace(meaning.unit, name="", factor=1.0, offset=0.0), zone="", edge=meaning.edge or "start"
    )


def _joined(found: list[Intervals]) -> Intervals:
    """Readings of several kinds, as where a site changed its meter. Where they overlap, the later start holds."""
    none = Intervals(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0), np.empty(0, np.int32))
    columns = [np.concatenate(arrays) for arrays in zip(*(vars(it).values() for it in (none, *found)), strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Intervals(*(column[order] for column in columns))
