"""One device's loop: poll it, report what was read, and let its driver act."""

import asyncio
import datetime as dt
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from pydantic import ValidationError

from dispatcher.controller import Controller
from dispatcher.gateway.broker import Broker, NotYetError
from dispatcher.gateway.driver import Driver, objection
from dispatcher.gateway.ledger import Ledger
from dispatcher.gateway.links import Links
from dispatcher.gateway.points import FieldError, NoValueError, Raw, ReadPoint, RefusedError, UnreachableError
from dispatcher.gateway.settings import AVAILABLE, LOCAL, Settings
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.payloads import Ack, DeviceTelemetry, LoadTelemetry, Order, Setpoint
from dispatcher.mqtt.topics import Topics
from dispatcher.records.readings import CLOCK_SKEW, LOADS
from solver.plant import GRID

log = logging.getLogger(__name__)

Sender = tuple[str | None, int | None, str | None]  # link, unit and topic

FIRST_ORDER_S = 3  # how long a device that a crash left under our control waits for an order
MISSED_POLLS, RETRY_S = 3, 1
DEAD_TIMEOUTS = 5  # between two polls of a dead Modbus device, which holds up its line for each


def combine(model: type[DeviceTelemetry | LoadTelemetry], key: str, values: Sequence[float]) -> float | bool:
    """A key's reading from its points' values. Raises `NoValueError` for one that telemetry cannot carry."""
    if key in (AVAILABLE, LOCAL):
        return all(values) if key == AVAILABLE else any(values)
    total = round(sum(values), 6)
    try:
        model.model_validate({"time": "2000-01-01", key: total})
    except ValidationError as error:
        raise NoValueError(f"it is {total:g}, but {error.errors()[0]['msg'].replace('Input', key)}") from None
    return total


class Device:
    def __init__(
        self,
        name: str,
        settings: Settings,
        links: Links,
        broker: Broker,
        ledger: Ledger,
        now: Callable[[], dt.datetime],
    ) -> None:
        self.name, self._section = name, settings.devices[name]
        self._links, self._broker, self._ledger, self._now = links, broker, ledger, now
        self._model, is_meter = settings.telemetry_model(name), settings.is_meter(name)
        self._topic = Topics(settings.site).telemetry(LOADS if is_meter else name)
        link = settings.links[self._section.link]
        self._is_on_a_bus = link.url.family != "mqtt"  # where a poll that passes is an answer
        self._dead_poll_s = max(self._section.poll_s, DEAD_TIMEOUTS * link.timeout_s * (link.url.family == "modbus"))
        self._driver = Driver(name, self._section, links, ledger, lambda: self._order, self._poll_if_due)
        gets_orders = not (is_meter or self._section.meter_only)
        self.controller = Controller(settings.site, name, self._objection) if gets_orders else None
        self._setpoint_topic = Topics(settings.site).setpoint(name)
        self._acceptances: dict[str, Message] = {}  # by schedule: they wait until the device has answered
        for pattern in self.controller.subscriptions if self.controller else ():
            broker.listen(pattern, self._receive)
        self._wake = asyncio.Event()
        self._order: Order | None = None
        self._passed: Order | None = None  # the last one to which there was no objection
        self._stopping = self._answered = self._acting = False
        self._poll_at, self._patient_until = 0.0, time.monotonic() + FIRST_ORDER_S
        self._missed = 0
        self._own_word: bool | None = None if AVAILABLE in self._section.read else True
        self._reported: bool | None = None
        self._arrivals: dict[str, float] = {}
        self._said: dict[str, str | None] = {}

    async def run(self) -> None:
        """Until it has been told to stop, and is released."""
        while True:
            if self._wake.is_set() or time.monotonic() >= self._act_at():
                await self._guarded(self._act)
            if time.monotonic() >= self._poll_at and not self._stopping:
                await self._guarded(self._poll)
                await self._guarded(self._act)
            if self._stopping and not self._ledger.holds(self.name):
                return
            if self._availability() not in (None, self._reported) and not self._stopping:
                self._report({})
            due_at = min(math.inf if self._stopping else self._poll_at, self._act_at())
            with suppress(TimeoutError):
                async with asyncio.timeout(max(due_at - time.monotonic(), 0.01)):
                    await self._wake.wait()

    def review(self) -> None:
        """Call it several times a second, since leases and steps end without a message."""
        command = self.controller.command(self._now()) if self.controller and not self._stopping else None
        order = command.order if command and command.order.role == "follow" else None
        if order is not self._order:
            self._order = order
            self._wake.set()

    def stop(self) -> None:
        self._stopping, self._order, self._patient_until = True, None, 0.0
        self._driver.hurry()
        self._wake.set()

    def _act_at(self) -> float:
        return max(self._driver.due_at, self._patient_until)

    def _objection(self, order: Order) -> str | None:
        if order is self._passed:
            return None
        if why := objection(self._section, order, self._driver.read_back.factors):
            self._say("objection", f"an order is rejected: {why}")
        else:
            self._passed = order
        return why

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self.controller and (ack := self.controller.receive(topic, payload, self._now())):
            self._acceptances.pop(topic, None)
            if self._answered or Ack.model_validate_json(ack.payload).status != "accepted":
                self._broker.send(ack)
            else:
                self._acceptances[topic] = ack
        if topic == self._setpoint_topic and not retained:
            self._check_clock(payload)
        self.review()

    def _check_clock(self, payload: bytes) -> None:
        with suppress(ValidationError):
            setpoint, now = Setpoint.model_validate_json(payload), self._now()
            is_lost = not setpoint.issued_at - CLOCK_SKEW <= now < setpoint.valid_until
            problem = (
                f"its setpoints are ignored, since one of {setpoint.issued_at.astimezone(dt.UTC):%F %T} came at "
                f"{now.astimezone(dt.UTC):%F %T} UTC. Check this computer's clock, and the daemon's"
            )
            self._say("clock", problem if is_lost else None, "its setpoints come in time again", again=False)

    async def _guarded(self, job: Callable[[], Awaitable[None]]) -> None:
        """A fault of ours in one device must not leave it, or the others, with nobody to release them."""
        try:
            await job()
        except UnreachableError as error:
            self._miss(error)
        except Exception as error:
            if self._said.get("fault") != repr(error):
                log.exception("%s: the gateway has a fault.", self.name)
            self._said["fault"] = repr(error)
            self._miss(UnreachableError("the gateway has a fault"))

    async def _act(self) -> None:
        self.review()
        self._wake.clear()
        if self._order:
            self._patient_until = 0.0
        elif time.monotonic() < self._patient_until:
            return
        if self._order and self._missed >= MISSED_POLLS and not self._answered:
            self._say("live", "it has a live order, but has never answered")
        self._acting = True
        try:
            await self._driver.act()
        finally:
            self._acting = False
        if self._order:
            trouble = self._driver.trouble
            self._say("trouble", trouble and f"its order is not followed: {trouble}", "it follows its orders again")

    async def _poll_if_due(self) -> None:
        if time.monotonic() >= self._poll_at:
            await self._guarded(self._poll)

    async def _poll(self) -> None:
        section = self._section
        self._poll_at = next_at = time.monotonic() + section.poll_s
        refusals: list[RefusedError] = []
        readings: dict[str, tuple[float | bool, float]] = {}
        silent: dict[Sender, FieldError] = {}
        for key, points in section.read.items():
            if key != LOCAL and (reading := await self._reading(key, points, silent, refusals)):
                readings[key] = reading
        if self._poll_at != next_at:  # a sequence came between, with newer polls
            return
        is_heard = bool(readings) or not silent
        if AVAILABLE in section.read:
            self._own_word = bool(readings.pop(AVAILABLE)[0]) if AVAILABLE in readings else None
        try:
            for (link, unit, topic), error in silent.items():
                # A separate meter that is silent says nothing of the machine, and one topic of several little.
                is_itself = link == section.link and (not is_heard if topic else unit in (section.unit_id, None))
                if isinstance(error, UnreachableError) and (is_itself or not (is_heard or section.controls)):
                    raise error
            await self._driver.inspect()
            refuses_all = 0 < len(refusals) == len(section.read.keys() - {LOCAL})
            if refuses_all and not self._driver.read_back.found_anything:
                raise UnreachableError(f"it refuses every read: {refusals[0]}")
        except UnreachableError as error:
            self._miss(error)
        else:
            self._missed, self._answered = 0, self._answered or is_heard or self._is_on_a_bus
            self._say("silence", None, "it answers again")
            while self._answered and self._acceptances:
                self._broker.send(self._acceptances.pop(next(iter(self._acceptances))))
        self._report(readings)

    async def _reading(
        self, key: str, points: Sequence[ReadPoint], silent: dict[Sender, FieldError], refusals: list[RefusedError]
    ) -> tuple[float | bool, float] | None:
        """The value and when it was read, or nothing unless every point gave one. A silent unit is asked once."""
        values, raws = [], list[Raw]()
        for point in points:
            if (unit := (point.link, point.unit_id, point.topic)) in silent:
                return None
            if not self._acting and (self._wake.is_set() or time.monotonic() >= self._act_at()):
                await self._act()  # a slow poll holds up no order
            is_own = self._section.owns(point)
            try:
                raws.append(await self._links.of(point).read(point))
                if is_own and (arrived := raws[-1].arrived):
                    self._driver.hear(arrived)
                values.append(point.value(raws[-1]))
                total = combine(self._model, key, values) if len(values) == len(points) else 0
            except FieldError as error:
                if isinstance(error, UnreachableError | NotYetError):
                    silent[unit] = error
                if isinstance(error, RefusedError) and is_own:
                    refusals.append(error)
                if not isinstance(error, NotYetError):
                    self._say(key, f"read.{key}, {point}: {error}", again=False)
                return None
        self._say(key, None, f"read.{key} can be read again")
        return total, max(raw.arrived or time.monotonic() for raw in raws)

    def _miss(self, error: UnreachableError) -> None:
        self._missed += 1
        dead = self._missed >= MISSED_POLLS
        self._driver.lose_touch(for_long=dead)
        self._poll_at = time.monotonic() + (self._dead_poll_s if dead else min(RETRY_S, self._section.poll_s))
        if dead:
            self._say("silence", f"it cannot be reached: {error}")

    def _availability(self) -> bool | None:
        """`None` where nothing can be said. A grid whose meter is silent is still there, so it is not planned out."""
        if self.controller is None or (self.name == GRID and (self._missed or AVAILABLE not in self._section.read)):
            return None
        if self._missed >= MISSED_POLLS or self._driver.trouble:
            return False
        return self._own_word if self._answered and not self._missed else None

    def _report(self, readings: dict[str, tuple[float | bool, float]]) -> None:
        """Values that were read within a second of each other share a message, which is stamped with that time."""
        clock, now = time.monotonic(), self._now()
        fresh = sorted((at, key, value) for key, (value, at) in readings.items() if at != self._arrivals.get(key))
        self._arrivals |= {key: at for at, key, _ in fresh}
        if (available := self._availability()) is not None:
            fresh.append((clock, AVAILABLE, available))
            self._reported = available
        while fresh:
            group = [each for each in fresh if each[0] - fresh[0][0] < 1]
            stamp, fresh = now - dt.timedelta(seconds=clock - group[-1][0]), fresh[len(group) :]
            reading = self._model.model_validate({"time": stamp} | {key: value for _, key, value in group})
            self._broker.send(Message(self._topic, reading.model_dump_json(exclude_none=True).encode()))

    def _say(self, subject: str, problem: str | None, cleared: str = "", *, again: bool = True) -> None:
        """Log a problem when it comes and when it goes. With `again`, also when its wording changes."""
        before = self._said.get(subject)
        if problem and problem != before and (again or not before):
            log.warning("%s: %s.", self.name, problem)
        elif before and not problem:
            log.info("%s: %s.", self.name, cleared)
        self._said[subject] = problem
