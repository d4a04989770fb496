"""Plans, setpoints and status as the messages that carry them."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.mqtt.orders import step_orders
from dispatcher.mqtt.payloads import LEASE, DeviceSchedule, ScheduleStep, Setpoint
from dispatcher.mqtt.topics import Topics
from dispatcher.records.plan import Plan, Step
from dispatcher.records.status import Source, Status
from solver.plant import GRID, KINDS


@dataclass(frozen=True)
class Message:
    """It is never sent after `expires_at`, and under MQTT 5 the broker drops it then too."""

    topic: str
    payload: bytes
    retain: bool = False
    expires_at: dt.datetime | None = None


def plan_messages(config: Config, plan: Plan) -> list[Message]:
    """The whole plan, then each device's schedule."""
    topics = Topics(config.site.id)
    payloads = {topics.plan(plan.date): plan.model_dump_json()}
    for device, schedule in device_schedules(config, plan).items():
        payloads[topics.schedule(device, plan.date)] = schedule.model_dump_json(exclude_unset=True)
    return [Message(topic, text.encode(), True, plan.valid_until) for topic, text in payloads.items()]


def device_schedules(config: Config, plan: Plan) -> dict[str, DeviceSchedule]:
    plant = build_plant(config)
    orders = [(step, step_orders(plant, step)) for step in plan.steps]
    heading = plan.model_dump(include={"site", "date", "plan_id", "revision", "mode", "valid_from", "valid_until"})
    return {
        device: DeviceSchedule(
            schema_version=1,
            device=device,
            steps=tuple(
                ScheduleStep(start=step.start, duration_s=step.duration_s, **to[device]) for step, to in orders
            ),
            **heading,
        )
        for device in config.plan_devices
    }


def setpoint_messages(
    config: Config,
    plan: Plan,
    now: dt.datetime,
    instead: Step | None = None,
    source: Source = "plan",
    sources: Mapping[str, Source] | None = None,
) -> list[Message]:
    """Each device's lease for the plan's step in force, or for the one `instead`; none if the plan lacks `now`.

    sources: the devices whose orders have another source than the rest.
    """
    step = plan.step_at(now)
    if step is None:
        return []
    orders, mode = step_orders(build_plant(config), instead or step), config.operation.mode
    heading: dict[str, Any] = {
        "mode": plan.mode if mode == "live" else mode,
        "plan_id": plan.plan_id,
        "revision": plan.revision,
    }
    heading["step_until"] = step.end
    return [
        _lease(config, device, now, **heading, source=(sources or {}).get(device, source), **orders[device])
        for device in config.plan_devices
    ]


def release_messages(config: Config, devices: Iterable[str], revision: int, now: dt.datetime) -> list[Message]:
    """Shadow setpoints, which end the live leases before them. They need no plan."""
    order = {"mode": "shadow", "plan_id": "paused", "source": "operator", "power_kw": 0.0, "role": "follow"}
    return [_lease(config, device, now, revision=revision, **order) for device in devices]


def _lease(config: Config, device: str, now: dt.datetime, **keys: Any) -> Message:
    issued_at = now.astimezone(dt.UTC).replace(microsecond=0)
    # The lease is not cut at the step's end: a controller that follows only setpoints would
    # drop to local control every hour, for as long as the next one takes to arrive.
    valid_until = issued_at + LEASE
    setpoint = Setpoint(
        schema_version=1, issued_at=config.site_time(issued_at), valid_until=config.site_time(valid_until), **keys
    )
    payload = setpoint.model_dump_json(exclude_unset=True).encode()
    return Message(Topics(config.site.id).setpoint(device), payload, False, valid_until)


def status_message(config: Config, status: Status) -> Message:
    return Message(Topics(config.site.id).status, status.model_dump_json().encode(), retain=True)


def offline_message(config: Config, now: dt.datetime) -> Message:
    """The last will, and the farewell of a clean stop."""
    time = config.site_time(now).replace(microsecond=0)
    status = Status(state="offline", site=config.site.id, mode=config.operation.mode, time=time, healthy=False)
    return status_message(config, status)


def clearing_messages(config: Config, date: dt.date, former: Iterable[str] = ()) -> list[Message]:
    """Empty payloads that make the broker forget a date. `former` names devices that the site may no longer have."""
    topics = Topics(config.site.id)
    devices = dict.fromkeys((*config.plan_devices, *KINDS, GRID, RENEWABLES, *sorted(former)))
    names = [topics.plan(date), *(topics.schedule(device, date) for device in devices)]
    return [Message(topic, b"", retain=True) for topic in names]


def delivery_messages(config: Config, plan: Plan, former: Iterable[str]) -> list[Message]:
    """A plan's messages. They first clear the schedules of those `former` devices that the site no longer has."""
    topics, gone = Topics(config.site.id), sorted(set(former) - set(config.plan_devices))
    clearing = [Message(topics.schedule(device, plan.date), b"", retain=True) for device in gone]
    return [*clearing, *plan_messages(config, plan)]
