"""A township's temperature, wind and weather code, each as it is stamped in the reply."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from forecasts.cwa.document import Node
from forecasts.errors import InputError
from forecasts.weather import TAIPEI

THREE_DAY_PRODUCT = "the 3-day forecast (F-D0047-085 for Kinmen; each county's is two below its weekly one)"

_YEARS = range(2000, 2200)
_NUMBER = re.compile(r"(>=?|<=?|≥|≤|≧|≦)?\s*([-+]?[0-9]{1,9}(?:\.[0-9]+)?)")


@dataclass(frozen=True)
class Element:
    """What an element and its value are called since 10 December 2024, and before."""

    words: str
    quantity: str  # the column of `Weather` that it gives
    name: str
    old_name: str
    key: str
    old_position: int = 0


TEMPERATURE = Element("temperature", "temperature_c", "溫度", "T", "temperature")
WIND = Element("wind speed", "wind_m_s", "風速", "WS", "windspeed")
WEATHER = Element("weather code", "ghi_w_m2", "天氣現象", "Wx", "weathercode", old_position=1)


@dataclass(frozen=True)
class Slot:
    """A value at a time, or from one time to another, in Unix seconds. `words` describe a weather code."""

    start: int
    end: int | None
    value: str
    words: str

    def number(self) -> float | None:
        """The value without any `>=` or `<=`; None for a blank, a dash or anything else."""
        match = _NUMBER.fullmatch(self.value)
        return float(match[2]) if match else None

    @property
    def is_lower_bound(self) -> bool:
        return self.value.startswith((">", "≥", "≧"))


def read_slots(township: Node, element: Element, source: str) -> list[Slot]:
    """An element's slots, in the reply's order."""
    names = (element.name, element.old_name.lower())
    slots = [
        _slot(entry, element, f"{source}, {element.words}")
        for node in township.all("weatherelement")
        if node.text("elementname").lower() in names
        for entry in node.all("time")
    ]
    if not slots:
        raise InputError(
            f"{source} has no {element.words} (element {element.name} or {element.old_name}). "
            f"Fetch {THREE_DAY_PRODUCT} without a filter on elements or times."
        )
    return slots


def _slot(entry: Node, element: Element, place: str) -> Slot:
    old_values = [*entry.texts("elementvalue", "value"), "", ""]
    value = entry.text("elementvalue", element.key) or old_values[element.old_position]
    end = entry.text("endtime")
    return Slot(
        start=int(read_time(entry.text("datatime") or entry.text("starttime"), place).timestamp()),
        end=int(read_time(end, place).timestamp()) if end else None,
        value=unicodedata.normalize("NFKC", value),
        words=entry.text("elementvalue", "weather") or old_values[0],
    )


def read_time(text: str, place: str) -> datetime:
    """A time of the reply. One without an offset is Taipei time, wherever the site is."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = datetime.min.replace(tzinfo=UTC)
    if moment.year not in _YEARS:
        raise InputError(f"{place}: {text[:40]!r} is not the time of a forecast. Fetch or save the reply again.")
    return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(TAIPEI))
