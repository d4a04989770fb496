"""How a controller follows plans. There is no network and no clock in here: feed it messages, and ask it."""

import datetime as dt
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pydantic import ValidationError

from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.payloads import Ack, DeviceSchedule, DeviceTelemetry, Order, PlanId, Setpoint
from dispatcher.mqtt.topics import Topics
from dispatcher.records.plan import Record
from dispatcher.records.readings import CLOCK_SKEW


@dataclass(frozen=True)
class Command:
    """The order to follow, and where it comes from."""

    order: Order
    source: Literal["setpoint", "schedule"]
    plan_id: str


@dataclass(frozen=True)
class _Held:
    schedule: DeviceSchedule
    accepted: bool


class _Named(Record):
    plan_id: PlanId


class Controller:
    """One device's view of the plans. Any thread may call it, and every `now` needs an offset.

    objection: why the machine cannot follow an order, or `None` if it can. One objection rejects a whole plan.
    """

    def __init__(self, site: str, device: str, objection: Callable[[Order], str | None] = lambda _: None) -> None:
        self.device = device
        self._topics = Topics(site)
        self._objection = objection
        self._lock = threading.Lock()
        self._setpoint: Setpoint | None = None
        self._held: dict[str, _Held] = {}  # by the topic's date

    @property
    def subscriptions(self) -> tuple[str, str]:
        """Subscribe to these at QoS 1, again on each connect."""
        return self._topics.schedule(self.device, "+"), self._topics.setpoint(self.device)

    @property
    def schedules(self) -> tuple[DeviceSchedule, ...]:
        """The highest revision of each date, whether or not it is followed."""
        with self._lock:
            return tuple(held.schedule for _, held in sorted(self._held.items()))

    def receive(self, topic: str, payload: bytes, now: dt.datetime) -> Message | None:
        """Take in any message, junk included. Returns the acknowledgement to publish, if one is due."""
        with self._lock:
            match self._topics.levels(topic):
                case ["setpoint", self.device]:
                    self._take_setpoint(payload, now)
                case ["schedule", self.device, date]:
                    if ack := self._take_schedule(date, payload, now):
                        return Message(self._topics.ack(self.device), ack.model_dump_json().encode())
        return None

    def command(self, now: dt.datetime) -> Command | None:
        """What to do now. `None` means local control."""
        with self._lock:
            scheduled, setpoint = self._scheduled(now), self._leased(now)
        if setpoint is None:
            return scheduled
        if scheduled and setpoint.step_until and now >= setpoint.step_until:
            return scheduled  # the lease has outlived its step
        return Command(setpoint, "setpoint", setpoint.plan_id)

    def telemetry(
        self,
        now: dt.datetime,
        *,
        power_kw: float | None = None,
        soc: float | None = None,
        available: bool | None = None,
    ) -> Message:
        reading = DeviceTelemetry(time=now, power_kw=power_kw, soc=soc, available=available)
        return Message(self._topics.telemetry(self.device), reading.model_dump_json(exclude_none=True).encode())

    def _take_setpoint(self, payload: bytes, now: dt.datetime) -> None:
        try:
            new = Setpoint.model_validate_json(payload)
        except ValidationError:
            return
        old = self._setpoint
        superseded = old and _running(old, now) and (new.issued_at, new.revision) < (old.issued_at, old.revision)
        if _running(new, now) and not superseded:
            self._setpoint = new  # a shadow setpoint too: it ends the live lease before it

    def _take_schedule(self, date: str, payload: bytes, now: dt.datetime) -> Ack | None:
        self._held = {key: held for key, held in self._held.items() if now < held.schedule.valid_until}
        if not payload:  # the topic was cleared
            self._held.pop(date, None)
            return None
        try:
            schedule = DeviceSchedule.model_validate_json(payload)
        except ValidationError as error:
            return _unreadable(payload, error)
        if (schedule.device, str(schedule.date)) != (self.device, date) or schedule.valid_until <= now:
            return None
        # A broker that restarts from its disk may hand out a revision that has since been replaced.
        if date in self._held and schedule.revision < self._held[date].schedule.revision:
            return None
        ahead = (step for step in schedule.steps if step.start > now or step.covers(now))
        reason = next(filter(None, map(self._objection, ahead)), None)
        self._held[date] = _Held(schedule, accepted=reason is None)
        return Ack(plan_id=schedule.plan_id, status="rejected" if reason else "accepted", reason=reason)

    def _leased(self, now: dt.datetime) -> Setpoint | None:
        setpoint = self._setpoint
        if setpoint is None or setpoint.mode != "live" or not _running(setpoint, now):
            return None
        rejected = {held.schedule.plan_id for held in self._held.values() if not held.accepted}
        return None if setpoint.plan_id in rejected or self._objection(setpoint) else setpoint

    def _scheduled(self, now: dt.datetime) -> Command | None:
        for held in self._held.values():
            schedule = held.schedule
            if held.accepted and schedule.mode == "live" and schedule.valid_from <= now < schedule.valid_until:
                for step in schedule.steps:
                    if step.covers(now):
                        return Command(step, "schedule", schedule.plan_id)
        return None


def _running(setpoint: Setpoint, now: dt.datetime) -> bool:
    """One from the future is not: its lease would last for as long as the clocks disagree."""
    return setpoint.issued_at <= now + CLOCK_SKEW and now < setpoint.valid_until


def _unreadable(payload: bytes, error: ValidationError) -> Ack | None:
    """Reject a schedule that at least names its plan, so that the control room learns why."""
    try:
        plan_id = _Named.model_validate_json(payload).plan_id
    except ValidationError:
        return None
    first = error.errors()[0]
    place = ".".join(map(str, first["loc"]))
    return Ack(plan_id=plan_id, status="rejected", reason=f"cannot read the schedule: {place}: {first['msg']}")
