"""All that is written to one device: taking control, following orders, giving way to operators, and releasing."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

from dispatcher.gateway import interlocks
from dispatcher.gateway.ledger import Ledger
from dispatcher.gateway.links import Links
from dispatcher.gateway.points import (
    FieldError,
    NoValueError,
    Output,
    RefusedError,
    Sent,
    Step,
    UnreachableError,
    WritePoint,
)
from dispatcher.gateway.readback import ReadBack
from dispatcher.gateway.settings import LIMIT, LOCAL, DeviceSection
from dispatcher.mqtt.payloads import Order, Setpoint

log = logging.getLogger(__name__)

FAILED_S = 60  # how long a device is left alone after a write has failed
UNANSWERED_WRITES = 3
RETAKES, CONTEST_S = 3, 600
THRIFTY_SHARE = 0.05  # of a point's range: its dead band once half of the budget is used
FIRST_RETRY_S, SILENT_RETRY_S, REFUSED_RETRY_S = 0.5, 5, 3600


class _InterruptedError(Exception):
    """The order may no longer be carried out. A release follows, since that also ends a pulse."""


class _BudgetError(FieldError):
    """The day's writes are used up."""


@dataclass(frozen=True)
class _Setpoint:
    point: WritePoint
    value: float
    number: float
    refresh_at: float


def targets(device: DeviceSection, order: Order) -> Iterator[tuple[str, WritePoint, float]]:
    """Each point that the order has a value for: a name for it, the point and the value."""
    for key, points in device.write.items():
        for number, point in enumerate(points):
            value: float | None = getattr(order, key)
            if key == LIMIT and point.max is not None:  # a ceiling above the rating is no ceiling
                value = point.max if value is None else min(value, point.max)
            left_to_stop = key == "power_kw" and value == 0 and device.stop and not point.takes_zero
            if value is not None and not left_to_stop:
                yield f"{key}[{number + 1}]" if number else key, point, value


def objection(device: DeviceSection, order: Order, factors: dict[Hashable, float]) -> str | None:
    """Why the order cannot be written. `factors` holds what is known of the scales' registers."""
    for name, point, value in targets(device, order) if order.role == "follow" else ():
        try:
            figure = point.figure(value)
            if point.location in factors or not point.has_scale_register:
                point.raw(figure, factors.get(point.location, 1))
        except NoValueError as error:
            return f"write.{name}: {error}"
    return None


class Driver:
    """One task calls it: `inspect` at each poll; `act` after that, for a new order, and at `due_at`.

    Both raise `UnreachableError`.

    ordered: the live `follow` order, if there is one. It is asked again before each write.
    meanwhile: called while a step waits. It may call `inspect`, but not `act`.
    """

    def __init__(
        self,
        name: str,
        device: DeviceSection,
        links: Links,
        ledger: Ledger,
        ordered: Callable[[], Order | None],
        meanwhile: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0),
    ) -> None:
        self._name, self._device, self._links, self._ledger, self._ordered = name, device, links, ledger, ordered
        self._meanwhile = meanwhile
        self.read_back = ReadBack(name, device, links)
        self._in_touch = True
        self._operator: str | None = None
        self._failure: str | None = None
        self._failed_until = self._contested_until = self._beat_at = self._release_at = self._release_wait_s = 0.0
        self._beats = self._unanswered = 0
        self._retakes: list[float] = []
        self._taken = self._starting = self._in_sequence = self._looked_for_traces = self._was_held_up = False
        self._spared_until, self._unheard_since = 0.0, math.inf
        self._on_topics = any(step.topic for step in device.release)
        self._running: bool | None = None
        self._setpoints: dict[str, _Setpoint] = {}

    @property
    def trouble(self) -> str | None:
        """Why an order that stands is not followed."""
        why = self._operator or self._failure
        return why if why and self._order() else None

    @property
    def due_at(self) -> float:
        """When `act` next has something to do though the order stays the same, on the monotonic clock."""
        if not self._taken:
            return self._release_at if self._ledger.holds(self._name) and not self._to_follow() else math.inf
        due = [each.refresh_at for each in self._setpoints.values()]
        due += [self._beat_at] if self._device.heartbeat else []
        return min(due, default=math.inf) if self._in_touch else math.inf

    def lose_touch(self, *, for_long: bool) -> None:
        """It may have restarted, so control is taken again. But only what is read back can call for a new start."""
        self._in_touch, self._retakes = False, []
        if for_long or not self.read_back.expects_anything:
            self._taken, self._running, self._setpoints = False, self._running or None, {}

    def hear(self, arrived: float) -> None:
        """A value came on a topic. The box may have been away when the broker took its release, so that comes again."""
        if arrived > self._unheard_since and not self._ledger.holds(self._name):
            self._ledger.mark(self._name, held=True)

    async def inspect(self) -> None:
        """Look for an operator, and read back what was written."""
        local = await interlocks.local_switch(self._device, self._links)
        operator = await self.read_back.read() or local
        if self._in_sequence:  # what it holds is half-way, and shows nothing
            self._operator = self._operator or operator
            return
        await self._look_for_traces()
        self._notice_hand_back(is_held_up=bool(operator))
        if time.monotonic() < self._contested_until:
            operator = operator or self._operator
        was_away = not self._in_touch
        if was_away or (self._operator and not operator):  # a release that failed may pass now
            self._in_touch, self._release_at = True, 0.0
        if not operator:
            self._confirm_release()
            operator = self._notice_changes(was_away)
        if operator:
            self._forget()
        self._operator = operator

    async def act(self) -> None:
        if (order := self._to_follow()) is None:
            return await self._release()
        try:
            if self._in_touch:
                await self._follow(order)
            return None
        except _InterruptedError:
            pass
        except UnreachableError as error:
            self._unanswered += 1
            if self._unanswered < UNANSWERED_WRITES:
                raise
            self._fail(f"a write failed: {error}")
        except FieldError as error:
            self._fail(str(error))
        except OSError as error:
            self._fail(f"state.path cannot be written ({error.strerror}), so a crash could not be cleared")
        return await self._release()

    def _order(self) -> Order | None:
        """An order that sets nothing, such as no limit for a point with no `max`, needs no control."""
        order, device = self._ordered(), self._device
        if order is None or not device.controls:
            return None
        return order if device.start or not device.write or any(targets(device, order)) else None

    def _to_follow(self) -> Order | None:
        """With none, the device is released, so that no old command of ours stands behind an operator's."""
        order, now = self._order(), time.monotonic()
        if order is None or self._operator or now < self._failed_until:
            return None
        is_operators = isinstance(order, Setpoint) and order.source == "operator"
        is_idle = order.power_kw == 0 and LIMIT not in self._device.write
        return None if is_idle and now < self._spared_until and not is_operators else order

    async def _follow(self, order: Order) -> None:
        device, running = self._device, order.power_kw != 0
        self._starting = False
        if not self._taken or (device.start and running != self._running):
            await self.inspect()  # the last poll may be minutes old
        self._starting = bool(device.start) and running and not self._running
        self._require_order()
        if self._starting:
            await interlocks.may_start(device, self._links)  # if that cannot be told, nothing is written
        stopping = bool(device.stop) and not running and self._running is not False
        try:
            await self._take_and_set(order)
        except (RefusedError, NoValueError, _BudgetError) as error:
            # A stop is not counted, so with no budget left it goes only to a machine that we started.
            is_ours = self._running if isinstance(error, _BudgetError) else self._ledger.holds(self._name)
            if stopping and is_ours:
                await self._switch(on=False)
            raise
        if stopping or (self._starting and await interlocks.may_start(device, self._links)):
            await self._switch(on=running)
        self._failure, self._unanswered = None, 0

    async def _switch(self, *, on: bool) -> None:
        self._running = None
        await self._run(*(("start", self._device.start) if on else ("stop", self._device.stop)))
        self._running = on
        log.info("%s: %s.", self._name, "started" if on else "stopped")

    async def _take_and_set(self, order: Order) -> None:
        device, taking = self._device, not self._taken
        if taking:
            self._require_budget(None)
        values = list(targets(device, order))
        for name in self._setpoints.keys() - {name for name, _, _ in values}:
            del self._setpoints[name]  # as for a stopped unit: it is no longer refreshed
        # First, so that control is not taken for an order that cannot be written.
        changes = [
            (name, point, value, point.raw(point.figure(value), await self._links.of(point).factor(point)))
            for name, point, value in values
            if self._is_due(name, point, value)
        ]
        if taking:
            self._spend("take")  # even with no steps, since each try ends in a release
            await self._ledger.hold(self._name)
            self._beat_at = self._release_at = self._release_wait_s = self._spared_until = 0.0
            self._unheard_since = math.inf
        await self._beat()
        if taking and not device.write_first:
            await self._run("take", device.take)
        for change in changes:
            await self._set(*change)
        if taking and device.write_first:
            await self._run("take", device.take)
        if taking:
            log.info("%s: took control.", self._name)
        self._taken = True

    def _is_due(self, name: str, point: WritePoint, value: float) -> bool:
        last = self._setpoints.get(name)
        if last is None or time.monotonic() >= last.refresh_at:
            return True
        if value == last.value:
            return False
        band = point.dead_band
        if not point.refresh_s and 2 * self._ledger.writes(self._name, name) >= self._device.writes_per_day:
            band = max(band, THRIFTY_SHARE * max(abs(point.min or 0), abs(point.max or value)))
        return 0 in (value, last.value) or abs(value - last.value) > band

    async def _set(self, name: str, point: WritePoint, value: float, number: float) -> None:
        last, kept = self._setpoints.pop(name, None), self.read_back.held(point, number)
        stands = last.number == number if last else kept  # a device may keep it through its restart or ours
        if point.refresh_s or not stands:
            if not point.refresh_s:
                self._spend(name, is_free=value == 0)
            await self._write(point, number)
        self._setpoints[name] = _Setpoint(point, value, number, time.monotonic() + (point.refresh_s or math.inf))
        if point.is_watched:
            self.read_back.expect(point, number)
            self.read_back.note_for_release(point, number)

    async def _run(self, name: str, steps: Sequence[Step]) -> None:
        if name == "start":
            self._spend(name)
        self._in_sequence = True
        try:
            for number, step in enumerate(steps, start=1):
                await self._step(name, step)
                if step.wait_s:
                    await self._wait(step.wait_s)
                    await self.inspect()
                    self._require_order()
                    goes_on_starting = name == "start" and number < len(steps)
                    if goes_on_starting and not await interlocks.may_start(self._device, self._links):
                        raise _InterruptedError
        finally:
            self._in_sequence = False

    async def _step(self, sequence: str, step: Step) -> None:
        sent = step.sent(await self._links.of(step).factor(step))
        # A stop button may reset a run command, so start and stop are not watched unless the file asks.
        # Nor is a command that the device clears at once.
        watch = (sequence == "take" or bool(step.priority)) if step.read_back is None else step.read_back
        if not (watch and isinstance(sent, int | float)):
            return await self._write(step, sent)
        self.read_back.note_for_release(step, sent)  # first, since a write may land though its answer is lost
        await self._write(step, sent)
        if await self.read_back.holds_now(step, sent):
            self.read_back.expect(step, sent)

    async def _wait(self, wait_s: float) -> None:
        until = time.monotonic() + wait_s
        while (left_s := until - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, 0.1))
            self._require_order()
            await self._meanwhile()
            await self._beat()
            for name, last in list(self._setpoints.items()):
                if last.point.refresh_s and time.monotonic() >= last.refresh_at:
                    await self._set(name, last.point, last.value, last.number)

    async def _beat(self) -> None:
        if (heartbeat := self._device.heartbeat) and time.monotonic() >= self._beat_at:
            self._beats, self._beat_at = self._beats + 1, time.monotonic() + heartbeat.every_s
            await self._write(heartbeat, heartbeat.beat(self._beats))

    async def _write(self, point: Output, sent: Sent) -> None:
        self._require_order()
        self.read_back.forget(point)
        try:
            await self._links.of(point).write(point, sent)
        except RefusedError as error:
            raise RefusedError(f"{point} cannot be written: {error}") from None

    async def _release(self) -> None:
        """Each step is tried, whatever became of the one before. It all comes again until every step is taken."""
        self._forget()
        if not self._ledger.holds(self._name) or time.monotonic() < self._release_at:
            return
        errors: dict[Hashable, FieldError] = {}
        writes: list[tuple[Output, Step | None]] = [(step, step) for step in self._device.release]
        for point, step in writes + [(point, None) for point in self.read_back.prioritised]:
            link = self._links.of(point)
            try:
                if not isinstance(errors.get(point.unit_id), UnreachableError):
                    await link.write(point, step.sent(await link.factor(step)) if step else None)
                    await asyncio.sleep(step.wait_s if step else 0)
            except FieldError as error:
                errors[point.unit_id] = type(error)(f"{point}: {error}")
        if self._on_topics and not self._in_touch:
            errors.setdefault(None, FieldError("its topics are silent, so it may not have heard"))
        if not errors:
            is_first = self._on_topics and self._unheard_since == math.inf
            self._unheard_since = time.monotonic() if is_first else math.inf
            self._ledger.mark(self._name, held=False)
            self._release_wait_s = 0.0
            log.info("%s: released to local control.", self._name)
            return await self._ledger.try_saving()
        silent = [error for error in errors.values() if isinstance(error, UnreachableError)]
        if not self._release_wait_s:
            log.error("%s: NOT RELEASED, and may keep its last order. %s.", self._name, next(iter(errors.values())))
        longest_s = SILENT_RETRY_S if silent else REFUSED_RETRY_S  # steps that pass are written again, and wear
        self._release_wait_s = min(max(2 * self._release_wait_s, FIRST_RETRY_S), longest_s)
        self._release_at = time.monotonic() + self._release_wait_s
        if silent:
            raise silent[0]

    def hurry(self) -> None:
        """Try a release that is waiting at once."""
        self._release_at = 0.0

    async def _look_for_traces(self) -> None:
        """Once, at the start. Nothing is released for them, since they may be another system's."""
        is_due = not self._looked_for_traces and not self._ledger.holds(self._name)
        if is_due and (traces := await self.read_back.traces()):
            log.warning(
                "%s: %s is already set, and state.path does not list it. Another system or gateway may be "
                "driving it. If a crash left it so, release it by hand.",
                self._name,
                traces[0],
            )
        self._looked_for_traces = True

    def _notice_hand_back(self, *, is_held_up: bool) -> None:
        """The daemon orders 0 kW for some time after a device was unavailable, which is no reason to stop it."""
        if self._was_held_up and not is_held_up:
            self._spared_until = time.monotonic() + self._device.hand_back_s
            self._failure, self._failed_until = None, 0.0  # a machine on local may refuse writes
            log.info(
                "%s: handed back. For %g s, 0 kW leaves it on local control.", self._name, self._device.hand_back_s
            )
        self._was_held_up = is_held_up and (self._was_held_up or self._order() is not None)

    def _confirm_release(self) -> None:
        """A restart may bring back what a device had stored, and a write may land late. Once, so as to fight nobody."""
        if not self._ledger.holds(self._name) and (back := self.read_back.outlived_release()):
            log.warning("%s: %s still holds our order, so it is released again.", self._name, back[0])
            self._ledger.mark(self._name, held=True)

    def _notice_changes(self, was_away: bool) -> str | None:
        """A change is a restart, unless it keeps coming. Then it is an operator, who is named in the result.

        Taking control again would start a machine that somebody has stopped. So for that, something must speak against
        an operator: it was out of touch, its switch is on remote, or it has lost a priority.
        """
        changed, now = self.read_back.changed(), time.monotonic()
        if not changed:
            return None
        may_be_stopped = self._running and not (was_away or LOCAL in self._device.read or changed[0].priority)
        self._forget()
        self._retakes = [*(at for at in self._retakes if now - at < CONTEST_S), now]
        if len(self._retakes) <= RETAKES and not may_be_stopped:
            log.warning("%s: %s has changed, as after a restart. Taking control again.", self._name, changed[0])
            return None
        self._contested_until, self._retakes = now + CONTEST_S, []
        return (
            f"{changed[0]} {'has changed' if may_be_stopped else 'keeps changing'}, "
            "so an operator or another system may be writing there. "
            "If the device does that itself, set refresh_s or read_back = false"
        )

    def _spend(self, name: str, *, is_free: bool = False) -> None:
        if not is_free:
            self._require_budget(name)
        self._ledger.count(self._name, name)

    def _require_budget(self, name: str | None) -> None:
        if self._ledger.writes(self._name, name) >= (budget := self._device.writes_per_day):
            raise _BudgetError(
                f"its {budget} writes for 24 hours are used up: widen dead_band, or raise writes_per_day"
            )

    def _require_order(self) -> None:
        order = self._to_follow()
        if order is None or (self._starting and order.power_kw == 0):
            raise _InterruptedError

    def _fail(self, why: str) -> None:
        self._failure, self._failed_until, self._unanswered = why, time.monotonic() + FAILED_S, 0

    def _forget(self) -> None:
        self._taken, self._running, self._setpoints = False, None, {}
        self.read_back.expect_nothing()
