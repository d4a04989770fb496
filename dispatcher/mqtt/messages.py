"""Plans, setpoints and status as the messages that carry them."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES, STORES
from dispatcher.mqtt.payloads import LEASE, DeviceSchedule, Role, ScheduleStep, Setpoint
from dispatcher.mqtt.topics import Topics
from dispatcher.records.plan import Plan, Step
from dispatcher.records.status import Status
from solver.plant import DEVICES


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
    for device in config.plan_devices:
        schedule = device_schedule(config, plan, device)
        payloads[topics.schedule(device, plan.date)] = schedule.model_dump_json(exclude_unset=True)
    return [Message(topic, text.encode(), True, plan.valid_until) for topic, text in payloads.items()]


def device_schedule(config: Config, plan: Plan, device: str) -> DeviceSchedule:
    return DeviceSchedule(
        schema_version=1,
        site=plan.site,
        device=device,
        date=plan.date,
        plan_id=plan.plan_id,
        revision=plan.revision,
        mode=plan.mode,
        valid_from=plan.valid_from,
        valid_until=plan.valid_until,
        steps=tuple(
            ScheduleStep(start=step.start, duration_s=step.duration_s, **_order(config, step, device))
            for step in plan.steps
        ),
    )


def setpoint_messages(config: Config, plan: Plan, now: dt.datetime) -> list[Message]:
    """Each device's lease for the step in force; none if the plan does not cover `now`."""
    step = plan.step_at(now)
    if step is None:
        return []
    issued_at = now.astimezone(dt.UTC).replace(microsecond=0)
    # The lease is not cut at the step's end: a controller that follows only setpoints would
    # drop to local control every hour, for as long as the next one takes to arrive.
    valid_until = issued_at + LEASE
    messages = []
    for device in config.plan_devices:
        setpoint = Setpoint(
            schema_version=1,
            mode=plan.mode if config.operation.mode == "live" else "shadow",
            plan_id=plan.plan_id,
            revision=plan.revision,
            issued_at=config.site_time(issued_at),
            valid_until=config.site_time(valid_until),
            step_until=step.end,
            **_order(config, step, device),
        )
        payload = setpoint.model_dump_json(exclude_unset=True).encode()
        messages.append(Message(Topics(config.site.id).setpoint(device), payload, False, valid_until))
    return messages


def status_message(config: Config, status: Status) -> Message:
    return Message(Topics(config.site.id).status, status.model_dump_json().encode(), retain=True)


def offline_message(config: Config, now: dt.datetime) -> Message:
    """The last will, and the farewell of a clean stop."""
    time = config.site_time(now).replace(microsecond=0)
    status = Status(state="offline", site=config.site.id, mode=config.operation.mode, time=time, healthy=False)
    return status_message(config, status)


def clearing_messages(config: Config, date: dt.date) -> list[Message]:
    """Empty payloads that make the broker forget a date, also for devices that the site no longer has."""
    topics = Topics(config.site.id)
    names = [topics.plan(date), *(topics.schedule(device, date) for device in (*DEVICES, RENEWABLES))]
    return [Message(topic, b"", retain=True) for topic in names]


def _order(config: Config, step: Step, device: str) -> dict[str, Any]:
    if device == RENEWABLES:
        output_kw = max(0.0, round(step.pv_kw + step.wind_kw - step.curtailed_kw, 3))
        return {
            "power_kw": output_kw,
            "role": "follow",
            "curtailed_kw": step.curtailed_kw,
            "output_limit_kw": output_kw if step.curtailed_kw > 0 else None,
        }
    order = {"power_kw": getattr(step, f"{device}_kw"), "role": _role(config, step, device)}
    if device == "gas_turbine":
        order["heat_vented_kw"] = step.heat_vented_kw
    if device in STORES:
        level_kwh = getattr(step, f"{device}_kwh")
        order |= {"level_kwh": level_kwh, "soc": round(level_kwh / getattr(config, device).capacity_kwh, 4)}
    return order


def _role(config: Config, step: Step, device: str) -> Role:
    """A device that is out follows its zero: `balance` would let it start by itself."""
    islanded = config.grid is None or "grid" in step.unavailable
    balancing = ("gas_turbine" if islanded else "grid", "gas_boiler", "electric_chiller")
    return "balance" if device in balancing and device not in step.unavailable else "follow"
