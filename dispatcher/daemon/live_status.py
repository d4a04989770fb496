"""The plant at this moment, for the status: each device's order beside its readings, and the loads."""

import datetime as dt
from collections.abc import Iterator

from dispatcher.config import Config
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.publisher import Lease
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.records.status import DeviceStatus, MeterReading, SetpointStatus, Source


def setpoint_status(config: Config, lease: Lease | None) -> SetpointStatus | None:
    if lease is None:
        return None
    sent, issued_at = lease.setpoints, config.site_time(lease.issued_at).replace(microsecond=0)
    return SetpointStatus(source=sent.source, fallback=sent.fallback, reason=sent.reason, issued_at=issued_at)


def device_statuses(config: Config, inbox: Inbox, lease: Lease | None, now: dt.datetime) -> Iterator[DeviceStatus]:
    readings = _readings(config, inbox, now)
    for device in config.plan_devices:
        order = lease.orders.get(device, {}) if lease else {}
        source: Source | None = None
        if lease:
            source = "operator" if device in lease.setpoints.overridden else lease.setpoints.source
        yield DeviceStatus(
            device=device,
            order_kw=order.get("power_kw"),
            role=order.get("role"),
            source=source,
            power_kw=readings.get(f"{device}_kw"),
            soc=readings.get(f"{device}_soc"),
            heard_at=inbox.heard.get(device),
        )


def load_readings(config: Config, inbox: Inbox, now: dt.datetime) -> dict[str, MeterReading]:
    return {name: reading for name, reading in _readings(config, inbox, now).items() if name in LOAD_COLUMNS}


def _readings(config: Config, inbox: Inbox, now: dt.datetime) -> dict[str, MeterReading]:
    return {
        name: MeterReading(value=value, at=dt.datetime.fromtimestamp(int(at), config.zone))
        for name, (at, value) in inbox.latest(now).items()
    }
