"""A reply's elements, which each keep their own times, joined on one row of hours."""

from collections import defaultdict
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from forecasts.cwa.elements import TEMPERATURE, THREE_DAY_PRODUCT, WEATHER, WIND, Element, Slot
from forecasts.cwa.product import SLOT_H
from forecasts.errors import InputError, Note
from forecasts.seconds import HOUR_S
from forecasts.sky import SKIES_OF_CODE, bridge_ghi, code_of_words, ghi_of_codes
from forecasts.sun import sun_over
from forecasts.weather import POSSIBLE, TAIPEI, Floats, Location, Remark, bridge, hours_at

_LONGEST_REPLY_H = 31 * 24
# The codes changed during December 2018. The words beside them did not, so all of that month is read by its words.
_CODES_SINCE = datetime(2019, 1, 1, tzinfo=ZoneInfo(TAIPEI)).timestamp()


def join_by_time(
    slots: dict[Element, list[Slot]], location: Location, source: str
) -> tuple[pd.DataFrame, tuple[Remark, ...]]:
    """The table of a `Weather`, and what had to be assumed for it."""
    grid = _Grid([slot for some in slots.values() for slot in some], location, source)
    table = {
        "temperature_c": grid.points(TEMPERATURE, slots[TEMPERATURE], POSSIBLE["temperature_c"]),
        "wind_m_s": grid.points(WIND, slots[WIND], POSSIBLE["wind_m_s"]),
        "ghi_w_m2": grid.irradiance(slots[WEATHER]),
    }
    return pd.DataFrame(table, index=grid.hours), grid.remarks()


class _Grid:
    """The hours from a reply's first time to the end of its last slot, and the notes on them."""

    def __init__(self, slots: list[Slot], location: Location, source: str) -> None:
        self._location, self._source = location, source
        self._first_s = min(slot.start for slot in slots) // HOUR_S * HOUR_S
        self._length = (max(slot.start for slot in slots) - self._first_s) // HOUR_S + SLOT_H
        if self._length > _LONGEST_REPLY_H:
            raise InputError(
                f"{source} has times {self._length // 24} days apart. Give one reply of {THREE_DAY_PRODUCT}."
            )
        self.hours = hours_at(self._first_s + HOUR_S * np.arange(self._length), location.timezone)
        self._noted: dict[tuple[Note, str], set[int]] = defaultdict(set)

    def remarks(self) -> tuple[Remark, ...]:
        return tuple(
            Remark(note, self.hours[sorted(rows)], quantity) for (note, quantity), rows in self._noted.items() if rows
        )

    def points(self, element: Element, slots: list[Slot], possible: tuple[float, float]) -> Floats:
        """Straight lines between an element's points; the last point holds to the end of its 3 hours."""
        values = np.full(self._length, np.nan)
        for slot in slots:
            row, number = self._row(slot.start), slot.number()
            if number is None or not possible[0] <= number <= possible[1]:
                message = f"The forecast gives {slot.value[:20]!r} as a {element.words}, which was left out."
                self._note(element, "forecast_value", message, range(row, row + 1))
                continue
            self._put(values, range(row, row + 1), number, element)
            if element is WIND and slot.is_lower_bound:
                message = (
                    f'The forecast says only "at least {number:g} m/s" of the wind. {number:g} m/s was used: '
                    "the wind turbine may give more, or stop in a storm."
                )
                self._note(element, "wind_open_ended", message, range(row - SLOT_H + 1, row + SLOT_H))
        ordinary = bridge(values, SLOT_H - 1, hold_h=SLOT_H - 1)
        filled = bridge(values, 2 * SLOT_H - 1, hold_h=SLOT_H - 1)
        self._note_filled(element, ordinary, filled)
        return filled

    def irradiance(self, slots: list[Slot]) -> Floats:
        """Each interval's code applies to its own hours. One missing interval takes after its neighbours."""
        codes = np.full(self._length, np.nan)
        for slot in slots:
            first = self._row(slot.start)
            rows = range(first, min(first + SLOT_H if slot.end is None else self._row(slot.end), self._length))
            if (code := self._code(slot, rows)) is not None:
                self._put(codes, rows, code, WEATHER)
        sun = sun_over(self._location, self.hours)
        ghi = ghi_of_codes(codes, sun)
        filled = bridge_ghi(ghi, sun, SLOT_H)
        self._note_filled(WEATHER, ghi, filled)
        return filled

    def _code(self, slot: Slot, rows: range) -> int | None:
        number = slot.number()
        if slot.start < _CODES_SINCE:
            trouble = "Forecasts from before December 2018 number their weather codes differently"
        elif number is not None and number in SKIES_OF_CODE:
            return int(number)
        else:
            trouble = f"The forecast's weather code {slot.value[:20]!r} is not in CWA's table"
        code = code_of_words(slot.words)
        outcome = "the sky was read from its description" if code else "no known description stands beside it"
        self._note(WEATHER, "weather_code", f"{trouble}; {outcome}.", rows)
        return code

    def _row(self, seconds: int) -> int:
        row, rest = divmod(seconds - self._first_s, HOUR_S)
        if rest:
            moment = datetime.fromtimestamp(seconds, ZoneInfo(TAIPEI))
            raise InputError(f"{self._source}: {moment:%Y-%m-%d %H:%M:%S} is not on the hour. Fetch the reply again.")
        return row

    def _put(self, values: Floats, rows: range, number: float, element: Element) -> None:
        for row in rows:
            if not np.isnan(values[row]) and values[row] != number:
                raise InputError(
                    f"{self._source} gives both {values[row]:g} and {number:g} as the {element.words} at "
                    f"{self.hours[row]:%Y-%m-%d %H:%M}. Give one reply, unedited."
                )
            values[row] = number

    def _note(self, element: Element, code: str, message: str, rows: range | list[int]) -> None:
        self._noted[Note(code, message), element.quantity].update(row for row in rows if 0 <= row < self._length)

    def _note_filled(self, element: Element, before: Floats, after: Floats) -> None:
        message = f"The forecast skips a {element.words}, which was filled in from its neighbours."
        self._note(element, "forecast_gap", message, np.flatnonzero(np.isnan(before) & ~np.isnan(after)).tolist())
