"""A point: where a figure is in a device, and how its raw number and our value turn into each other."""

import math
import re
import struct
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dispatcher.config.section import NonNegative, Number, Positive, Section, Whole

Table = Literal["holding", "input", "coil", "discrete"]
Type = Literal["uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"]
Words = Literal["high-first", "low-first", "high-first-bytes-swapped", "low-first-bytes-swapped"]
Family = Literal["modbus", "bacnet", "mqtt"]
Address = Annotated[Whole, Field(ge=0, le=65535)]
UnitId = Annotated[Whole, Field(ge=0, le=255)]
Sent = float | str | tuple[int, ...]

TABLES: tuple[Table, ...] = ("holding", "input", "coil", "discrete")
PLACES: dict[str, Family] = {**dict.fromkeys((*TABLES, "sunspec"), "modbus"), "object": "bacnet", "topic": "mqtt"}
OWN_KEYS: dict[Family, set[str]] = {
    "modbus": {"type", "words", "scale_register", "unit_id", "function"},
    "bacnet": {"priority"},
    "mqtt": {"key", "max_age_s"},
}
FORMATS: dict[Type, str] = dict(zip(get_args(Type), "HhIiQqfd", strict=True))
# What each type of BACnet object holds.
OBJECT_TYPES = {
    **{
        f"{kind}-{use}": form
        for kind, form in (("analog", "float32"), ("binary", "bit"), ("multi-state", "uint32"))
        for use in ("input", "output", "value")
    },
    "integer-value": "int32",
    "positive-integer-value": "uint32",
    "large-analog-value": "float64",
    "accumulator": "uint32",
    "pulse-converter": "float32",
}
_LOCATION = attrgetter("link", "unit_id", *PLACES, "key", "mask")
# Swapped words, or an address that is off by one, turn most floats into a number that would pass for zero.
SMALLEST_FLOAT = 1e-20


class FieldError(Exception):
    """A point could not be read or written. The message says why."""


class UnreachableError(FieldError):
    """The device gave no answer."""


class RefusedError(FieldError):
    """The device answered with an error."""


class NoValueError(FieldError):
    """The number has no meaning, or does not fit."""


@dataclass(frozen=True)
class Raw:
    """What a device gave.

    number: `None` for a BACnet priority that is empty.
    factor: from the scale's register.
    arrived: for a value that came by itself, when, on the monotonic clock.
    outranked_by: the BACnet priority that overrides ours.
    """

    number: float | None
    words: tuple[int, ...] = ()
    factor: float = 1
    arrived: float | None = None
    outranked_by: int | None = None


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class SunSpecPlace(Section):
    """Offsets count from the register that holds the model's number."""

    model: Annotated[tuple[Address, ...], BeforeValidator(_as_list)]
    offset: Address
    scale_offset: Address | None = None


class Point(Section):
    link: str | None = None
    unit_id: UnitId | None = None
    holding: Address | None = None
    input: Address | None = None
    coil: Address | None = None
    discrete: Address | None = None
    sunspec: Annotated[tuple[SunSpecPlace, ...], BeforeValidator(_as_list), Field(min_length=1)] | None = None
    object: str | None = None
    topic: str | None = None
    key: str | None = None
    type: Type = "uint16"
    words: Words = "high-first"
    scale: Number = 1
    offset: Number = 0
    scale_register: Address | None = None
    mask: Annotated[Whole, Field(gt=0)] | None = None

    @field_validator("object")
    @classmethod
    def _type_and_instance(cls, text: str) -> str:
        found = re.fullmatch(r"([a-z-]+)\s*[,:]\s*([0-9]{1,7})", text.lower())
        if not found or int(found[2]) >= 2**22 - 1:
            raise ValueError('write the object\'s type and number, such as "analog-value,3"')
        if found[1] not in OBJECT_TYPES:
            raise ValueError(f"no such type of object. Use one of: {', '.join(OBJECT_TYPES)}")
        return f"{found[1]},{int(found[2])}"

    @field_validator("topic")
    @classmethod
    def _one_topic(cls, topic: str) -> str:
        if not 0 < len(topic) <= 1000 or re.search(r"[+#\x00-\x1f\x7f-\x9f]", topic):
            raise ValueError("name one topic, with no + or #")
        return topic

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(getattr(self, name) is not None for name in PLACES) != 1:
            raise ValueError(f"give exactly one of: {', '.join(PLACES)}")
        others = {key for family, keys in OWN_KEYS.items() if family != self.family for key in keys}
        if self.coil is not None or self.discrete is not None:
            others |= {"type", "words", "scale_register", "mask"}
        if self.sunspec:
            others.add("scale_register")
        if foreign := sorted(self.model_fields_set & others):
            raise ValueError(f"{foreign[0]} does not go with {self.place}: remove it")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.family == "modbus":
            if self.mask and (self.type.startswith("float") or self.mask >> 16 * self.size):
                raise ValueError(f"this mask does not fit a {self.type}")
            if self.place in TABLES and self.address + self.size > 65536:
                raise ValueError(f"a {self.type} at this address runs past the last register")
        return self

    def __str__(self) -> str:
        if self.sunspec:
            return f"SunSpec {self.sunspec[0].model[0]}+{self.sunspec[0].offset}"
        return f"{self.place} {getattr(self, self.place)}"

    @property
    def place(self) -> str:
        return next(name for name in PLACES if getattr(self, name) is not None)

    @property
    def family(self) -> Family:
        return PLACES[self.place]

    @property
    def address(self) -> int:
        return int(getattr(self, self.place))

    @property
    def size(self) -> int:
        """In registers."""
        return int(self.type[-2:]) // 16

    @property
    def form(self) -> str:
        """The kind of number that the device holds: a `type`, or "bit"."""
        if self.object:
            return OBJECT_TYPES[self.object.partition(",")[0]]
        return "bit" if self.place in ("coil", "discrete") else self.type

    @property
    def location(self) -> Hashable:
        """Equal for two points that name the same thing in a device."""
        return _LOCATION(self)

    @property
    def has_scale_register(self) -> bool:
        return self.scale_register is not None or any(each.scale_offset for each in self.sunspec or ())

    def unpack(self, words: Sequence[int]) -> float:
        number: float = struct.unpack(">" + FORMATS[self.type], struct.pack(f">{self.size}H", *self._turned(words)))[0]
        return number

    def pack(self, number: float) -> list[int]:
        return self._turned(struct.unpack(f">{self.size}H", struct.pack(">" + FORMATS[self.type], number)))

    def pack_bits(self, bits: int) -> list[int]:
        """The words with these bits set, whether or not the type has a sign."""
        return self._turned(struct.unpack(f">{self.size}H", (bits % 2 ** (16 * self.size)).to_bytes(2 * self.size)))

    def masked(self, number: float) -> float:
        """The mask's bits, moved down to the lowest."""
        return (int(number) & self.mask) // (self.mask & -self.mask) if self.mask else number

    def _turned(self, words: Sequence[int]) -> list[int]:
        """From the device's order to high-first, or back."""
        ordered = list(reversed(words) if self.words.startswith("low") else words)
        return [word >> 8 | (word & 0xFF) << 8 for word in ordered] if self.words.endswith("swapped") else ordered


class Figure(Point):
    """table: pairs of our value and the machine's own figure, with straight lines between them."""

    min: Number | None = None
    max: Number | None = None
    table: tuple[tuple[Number, Number], ...] = ()

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max")
        if len(self.table) == 1 or any(first[0] >= second[0] for first, second in pairwise(self.table)):
            raise ValueError("table needs two or more pairs of [kW, the machine's figure], with the kW rising")
        return self

    def require_within(self, value: float) -> None:
        if self.min is not None and value < self.min:
            raise NoValueError(f"{value:g} is below min, {self.min:g}")
        if self.max is not None and value > self.max:
            raise NoValueError(f"{value:g} is above max, {self.max:g}")


class ReadPoint(Figure):
    invalid: Annotated[tuple[Whole | float, ...], BeforeValidator(_as_list)] = ()
    equals: Annotated[tuple[Whole, ...], BeforeValidator(_as_list)] = ()
    invert: bool = False
    max_age_s: Positive = 120

    @model_validator(mode="after")
    def _reversible(self) -> Self:
        rises = [second[1] - first[1] for first, second in pairwise(self.table)]
        if not (all(rise > 0 for rise in rises) or all(rise < 0 for rise in rises)):
            raise ValueError("to be read, a table's figures must all rise or all fall")
        return self

    def value(self, raw: Raw) -> float:
        """Our value. Raises `NoValueError`."""
        number = raw.number
        if number is None or not math.isfinite(number):
            raise NoValueError("it is not a number")
        pattern = int.from_bytes(struct.pack(f">{len(raw.words)}H", *self._turned(raw.words))) if raw.words else None
        if pattern in self.invalid or any(_same(number, each) for each in self.invalid):
            raise NoValueError(f"{number:g} is listed as invalid")
        if 0 < abs(number) < SMALLEST_FLOAT:
            raise NoValueError(f"{number:.2g} is no real figure: check the address and the word order")
        number = self.masked(number)
        if self.equals or self.invert:
            return float((number in self.equals if self.equals else number != 0) != self.invert)
        value = number * raw.factor * self.scale + self.offset
        if self.table:
            value = _look_up(sorted((figure, ours) for ours, figure in self.table), value)
        value = round(value, 6) + 0.0
        self.require_within(value)
        return value


class Output(Point):
    """What every point that is written has. `read_back` is `None` where the kind of point decides."""

    priority: Annotated[Whole, Field(ge=1, le=16)] | None = None
    function: Literal[16] | None = None
    read_back: bool | None = None

    @model_validator(mode="after")
    def _writable(self) -> Self:
        if self.place in ("input", "discrete"):
            raise ValueError(f"Modbus cannot write to {self.place}: use holding or coil")
        if self.mask and self.family != "modbus":
            raise ValueError("only a Modbus register can be written through a mask")
        if self.priority == 6:
            raise ValueError("BACnet keeps priority 6 for minimum on and off times: use another, such as 12")
        if self.topic and self.topic.startswith("microgrid/"):
            raise ValueError("the topics under microgrid/ are the dispatcher's own: use another")
        return self

    def overlaps(self, other: "Output") -> bool:
        """Whether writing one changes the other."""
        if self.holding is None or other.holding is None or (self.link, self.unit_id) != (other.link, other.unit_id):
            return self.location == other.location
        first, second = self._bits(), other._bits()
        return any(first[at] & second[at] for at in first.keys() & second.keys())

    def _bits(self) -> dict[int, int]:
        """By register."""
        value = getattr(self, "value", None)
        size = len(value) if isinstance(value, tuple) else self.size
        return dict(enumerate(self.pack_bits(self.mask) if self.mask else [0xFFFF] * size, start=self.address))

    def raw(self, figure: float, factor: float = 1) -> float:
        """The number to send, rounded as the device will hold it. Raises `NoValueError` if it would overflow."""
        number = (figure - self.offset) / self.scale / factor
        if self.family == "mqtt":
            return round(number, 6) + 0.0
        kind, low, high = self._range()
        if math.isfinite(number) and not kind.startswith("float"):
            number = round(number)
        if not low <= number <= high:
            raise NoValueError(f"{figure:g} would be the raw number {number:g}, which does not fit {self} ({kind})")
        return float(struct.unpack("f", struct.pack("f", number))[0]) if kind == "float32" else number

    def _range(self) -> tuple[str, float, float]:
        if self.mask:
            return "its mask", 0, self.masked(self.mask)
        if (kind := self.form) == "bit":
            return "0 or 1", 0, 1
        if kind.startswith("float"):
            return kind, -3.4e38, 3.4e38
        bits = int(kind[-2:])
        return (kind, 0, 2**bits - 1) if kind.startswith("u") else (kind, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


class WritePoint(Output, Figure):
    dead_band: NonNegative = 0
    refresh_s: Annotated[Positive, Field(ge=0.1)] | None = None

    def figure(self, value: float) -> float:
        """The machine's own figure for an order's value. 0 means off, so it passes any `min`."""
        if value:
            self.require_within(value)
        return _look_up(self.table, value) if self.table else value

    @property
    def is_watched(self) -> bool:
        return self.read_back is not False

    @property
    def takes_zero(self) -> bool:
        return (self.min or 0) <= 0 and (not self.table or self.table[0][0] <= 0 <= self.table[-1][0])


class Step(Output):
    """One write of a sequence. A list of numbers goes to that many registers in one request."""

    value: float | str | tuple[Address, ...]
    wait_s: Annotated[NonNegative, Field(le=60)] = 0

    @field_validator("value", mode="plain")
    @classmethod
    def _number_text_or_words(cls, value: Any) -> Sent:
        if isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e300):
            return int(value) if isinstance(value, bool) else value
        if isinstance(value, list) and 0 < len(value) < 124 and all(type(v) is int and 0 <= v < 65536 for v in value):
            return tuple(value)
        raise ValueError("write a number, or a list of registers' words from 0 to 65535")

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if isinstance(self.value, str) and self.family != "mqtt":
            raise ValueError("value must be a number, with no quotes")
        if isinstance(self.value, tuple) and (self.holding is None or self.mask):
            raise ValueError("a list of words needs holding, and no mask")
        try:
            if not self.has_scale_register:
                self.sent(1)
        except NoValueError as error:
            raise ValueError(str(error)) from None
        return self

    def sent(self, factor: float) -> Sent:
        return self.value if isinstance(self.value, str | tuple) else self.raw(self.value, factor)


class Heartbeat(Step):
    """Without a value, it counts."""

    value: float | str | tuple[Address, ...] = 1
    every_s: Annotated[Positive, Field(ge=0.1)]

    @model_validator(mode="after")
    def _unscaled(self) -> Self:
        if self.has_scale_register:
            raise ValueError("a heartbeat is a raw number: remove its scale's register")
        return self

    def beat(self, count: int) -> Sent:
        if "value" in self.model_fields_set:
            return self.sent(1)
        highest = 32767 if self.family == "mqtt" else int(min(self._range()[2], 32767))
        return count % (highest + 1)


def holds(point: Point, found: Raw | None, number: float) -> bool:
    """Whether what was read back is the number that was written."""
    return found is not None and found.number is not None and _same(point.masked(found.number), number)


def _same(first: float, second: float) -> bool:
    """A float32 has seven digits."""
    whole = isinstance(first, int) and isinstance(second, int)
    return first == second if whole else math.isclose(first, second, rel_tol=2e-7)


def _look_up(table: Sequence[tuple[float, float]], x: float) -> float:
    for (x0, y0), (x1, y1) in pairwise(table):
        if x0 <= x <= x1:
            return y0 + (y1 - y0) * (x - x0) / (x1 - x0)
    raise NoValueError(f"{x:g} is outside its table, which runs from {table[0][0]:g} to {table[-1][0]:g}")
