"""`dispatcher gateway --check`: read every point, and say what looks wrong. It writes and publishes nothing."""

import asyncio
import json
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast, get_args

from pydantic import ValidationError

from dispatcher.gateway.broker import Broker, NotYetError
from dispatcher.gateway.device import combine
from dispatcher.gateway.driver import objection
from dispatcher.gateway.links import Links
from dispatcher.gateway.points import (
    FieldError,
    NoValueError,
    Output,
    Point,
    Raw,
    ReadPoint,
    RefusedError,
    UnreachableError,
    Words,
    WritePoint,
)
from dispatcher.gateway.settings import AVAILABLE, LOCAL, Settings
from dispatcher.mqtt.payloads import DeviceSchedule, plain_text
from dispatcher.mqtt.topics import Topics

if TYPE_CHECKING:
    from dispatcher.gateway.bacnet import BacnetLink

RETAINED_S = 1.0
TOPIC_WAIT_S = 15
LARGEST_KW, SMALLEST = 100_000, 1e-4
OTHER_FRAMING = {"modbus-tcp": "modbus-rtu-tcp", "modbus-rtu-tcp": "modbus-tcp"}
OK, WARN, FAIL, NOTE = "ok", "warn", "FAIL", ""

Line = tuple[str, str]


async def check(settings: Settings, password: str | None, show: Callable[[str], None]) -> bool:
    """Whether nothing failed."""
    trial, passed = _Trial(settings, password), True
    try:
        for verdict, text in await trial.run():
            show(f"{verdict:<6}{text}")
            passed &= verdict != FAIL
    finally:
        trial.close()
    return passed


@dataclass
class _Published:
    """The plans on the broker: every device that they name, and the schedules."""

    topics: Topics
    devices: set[str] = field(default_factory=set)
    schedules: list[DeviceSchedule] = field(default_factory=list)

    def receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        with suppress(ValidationError, ValueError, LookupError, TypeError, RecursionError):
            if self.topics.levels(topic)[0] == "plan":
                self.devices.update(map(str, json.loads(payload)["steps"][0]["units"]))
            else:
                self.schedules.append(DeviceSchedule.model_validate_json(payload))
                self.devices.add(self.schedules[-1].device)


class _Trial:
    def __init__(self, settings: Settings, password: str | None) -> None:
        self._settings, self._broker = settings, Broker(settings.mqtt, password)
        self._links, topics = Links(settings, self._broker), Topics(settings.site)
        self._published = _Published(topics)
        self._factors: dict[Hashable, float] = {}
        self._heard: set[str | None] = set()
        self._silent: dict[tuple[str | None, int | None], Point] = {}
        self._began = time.monotonic()
        for pattern in (topics.plan("+"), topics.schedule("+", "+")):
            self._broker.listen(pattern, self._published.receive)

    async def run(self) -> list[Line]:
        self._broker.start()
        await self._broker.tried.wait()
        problem = self._broker.problem
        lines = [(FAIL if problem else OK, f"broker {self._broker.name}: {problem or 'connected'}")]
        devices = asyncio.gather(*map(self._device, self._settings.devices))
        await asyncio.sleep(0 if problem else RETAINED_S)
        lines += [line for each in await devices for line in each]
        lines += await self._other_framings()
        lines += [(WARN, warning) for warning in self._settings.warnings()]
        return lines if problem else lines + self._against_the_plan()

    def close(self) -> None:
        self._links.close()
        self._broker.stop()

    async def _device(self, name: str) -> list[Line]:
        lines: list[Line] = []
        sums: dict[str, list[float]] = {}
        device, silent = self._settings.devices[name], set()
        for label, point in device.points():
            if (unit := (point.link, point.unit_id)) in silent:
                continue
            key = label.partition(".")[2].partition("[")[0]
            try:
                if isinstance(point, ReadPoint):
                    found = await self._reading(name, key, point, sums.setdefault(key, []))
                else:
                    found = await self._output(cast(Output, point))
                self._heard.add(point.link)
                found += _numbering(point) if found[0][0] != OK else []
            except UnreachableError as error:
                found = [(FAIL, str(error))]
                silent.add(unit)
                self._silent[unit] = point
            lines += [(verdict, f"{name} {label}, {point}: {text}" if verdict else text) for verdict, text in found]
        for key, values in sums.items():
            if 1 < len(values) == len(device.read[key]):
                try:
                    total = combine(self._settings.telemetry_model(name), key, values)
                    lines.append((OK, f"{name} read.{key}, all together: {_shown(total)}"))
                except NoValueError as error:
                    lines.append((FAIL, f"{name} read.{key}, all together: {error}"))
        return lines

    async def _reading(self, name: str, key: str, point: ReadPoint, values: list[float]) -> list[Line]:
        raw = None
        try:
            raw = await self._read(point)
            value = point.value(raw)
            alone = len(self._settings.devices[name].read[key]) == 1
            shown = combine(self._settings.telemetry_model(name), key, [value]) if alone else value
            values.append(value)
            tiny = raw.number and abs(raw.number * raw.factor * point.scale) < SMALLEST
            if key in (AVAILABLE, LOCAL) or not (tiny or abs(value) > LARGEST_KW):
                return [(OK, f"{_raw(raw)} -> {_shown(shown)}")]
            line = WARN, f"{_raw(raw)} -> {value:g}, which is unlikely"
        except (RefusedError, NoValueError) as error:
            line = WARN if isinstance(error, NotYetError) else FAIL, f"{_raw(raw)}: {error}" if raw else str(error)
        return [line, *await self._alternatives(point)]

    async def _read(self, point: ReadPoint) -> Raw:
        while True:
            try:
                return await self._links.of(point).read(point)
            except NotYetError:
                if self._broker.problem or time.monotonic() > self._began + TOPIC_WAIT_S:
                    raise
                await asyncio.sleep(0.1)

    async def _alternatives(self, point: ReadPoint) -> list[Line]:
        """Each word order: at this address, at its neighbours, and in the other table."""
        if point.place not in ("holding", "input"):
            return []
        other, lines = "input" if point.place == "holding" else "holding", []
        places = [(point.place, point.address + shift) for shift in (0, -1, 1)] + [(other, point.address)]
        orders = [each for each in get_args(Words) if point.size > 1 or each.startswith("high")]
        for table, address in (place for place in places if 0 <= place[1] <= 65536 - point.size):
            there = point.model_copy(update={point.place: None} | {table: address})
            try:
                raw = await self._links.of(there).read(there)
            except FieldError as error:
                lines += [(NOTE, f"  {there}: {error}")] if there != point else []
                continue
            numbers = {each: there.model_copy(update={"words": each}).unpack(raw.words) for each in orders}
            values = (f"{each} {n * raw.factor * point.scale + point.offset:g}" for each, n in numbers.items())
            lines.append((NOTE, f"  {there}: {_words(raw)} -> {', '.join(values)}"))
        return lines

    async def _output(self, point: Output) -> list[Line]:
        link = self._links.of(point)
        try:
            raw = await link.read_back(point)
        except (RefusedError, NoValueError) as error:
            if point.family == "bacnet" or point.sunspec or point.has_scale_register:
                return [(FAIL, str(error))]
            return [(WARN, f"{error}. That is right only for a register that can be written but not read")]
        if raw is None:
            return [(OK, "not tried, since nothing is written")]
        self._factors[point.location] = raw.factor
        lines = [(OK, f"holds {_raw(raw)}")]
        if raw.number is None:
            lines = [(OK, f"priority {point.priority} is free")]
        elif point.priority:
            lines = [(WARN, f"priority {point.priority} holds {raw.number:g}: ours, or another system's?")]
        elif isinstance(point, WritePoint) and not point.table:
            lines = [
                (OK, f"holds {_raw(raw)} -> {point.masked(raw.number) * raw.factor * point.scale + point.offset:g}")
            ]
        if raw.outranked_by:
            lines.append((WARN, f"priority {raw.outranked_by} is in use, and overrides ours"))
        if point.object and not point.priority:
            with suppress(RefusedError, NoValueError):
                await cast("BacnetLink", link).priorities(point)
                lines.append((FAIL, "it has priorities, so give one, such as priority = 12"))
        return lines + (_overflows(point, raw.factor) if isinstance(point, WritePoint) else [])

    async def _other_framings(self) -> list[Line]:
        """A converter that passes RTU frames looks like a Modbus TCP device, and is as silent as a dead one."""
        self._links.close()  # a device may allow one connection
        lines = []
        for name, point in {
            link: point for (link, _), point in self._silent.items() if link not in self._heard
        }.items():
            section = self._settings.links[str(name)]
            if (scheme := OTHER_FRAMING.get(section.url.scheme)) and point.unit_id:
                from dispatcher.gateway.modbus import ModbusLink

                link = ModbusLink(section.model_copy(update={"url": replace(section.url, scheme=scheme)}))
                with suppress(UnreachableError):
                    with suppress(RefusedError, NoValueError):
                        await link.read(point)
                    lines.append((FAIL, f"link {name}: it answers as {scheme}://, so write that in its url"))
                link.close()
        return lines

    def _against_the_plan(self) -> list[Line]:
        settings, published = self._settings, self._published
        if not published.devices:
            return [
                (WARN, f"the broker shows no plan of the site {settings.site}. Check site, and that the daemon runs.")
            ]
        ours = {name for name in settings.devices if not settings.is_meter(name)}
        lines = [
            (
                WARN,
                f"the plan has {plain_text(name)}, and this file lacks it. It needs a controller, here or elsewhere.",
            )
            for name in sorted(published.devices - ours)
        ]
        lines += [(WARN, f"the plan has no device named {name}.") for name in sorted(ours - published.devices)]
        for schedule in (each for each in published.schedules if each.device in ours):
            objections = (objection(settings.devices[schedule.device], step, self._factors) for step in schedule.steps)
            if why := next(filter(None, objections), None):
                lines.append((WARN, f"{schedule.device} would reject its schedule for {schedule.date}: {why}."))
        return lines or [(OK, "this file has every device of the plan")]


def _numbering(point: Point) -> list[Line]:
    first = {"holding": 40001, "input": 30001}.get(point.place)
    if first is None or not first <= point.address < first + 9999:
        return []
    return [(NOTE, f"  Addresses count from 0: a manual's {point.address} is usually {point.address - first}")]


def _overflows(point: WritePoint, factor: float) -> list[Line]:
    try:
        for limit in (each for each in (point.min, point.max) if each is not None):
            point.raw(point.figure(limit), factor)
    except NoValueError as error:
        return [(WARN, f"not all from min to max can be written: {error}")]
    return []


def _words(raw: Raw) -> str:
    return f"[{' '.join(f'{word:04X}' for word in raw.words)}]"


def _raw(raw: Raw) -> str:
    number = "nothing" if raw.number is None else str(raw.number) if isinstance(raw.number, int) else f"{raw.number:g}"
    return (f"{_words(raw)} = " if raw.words else "") + number + (f" x {raw.factor:g}" if raw.factor != 1 else "")


def _shown(value: float | bool) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value:g}"
