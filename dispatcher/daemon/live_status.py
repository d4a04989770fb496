"""The plant at this moment, for the status: each device's order beside its readings, and the loads."""

import datetime as dt
from collections.abc import Iterator

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.daemon.publisher import Setpoints
from dispatcher.mqtt.orders import step_orders
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.records.status import DeviceStatus, MeterReading, SetpointStatus
from dispatcher.state import SiteState
from dispatcher.state.meters import Figure, Meter


def setpoint_status(config: Config, lease: Setpoints | None) -> SetpointStatus | None:
    if lease is None:
        return None
    made, issued_at = lease.decision, dt.datetime.fromtimestamp(int(lease.sent.sent_at), config.zone)
    return SetpointStatus(source=made.source, fallback=made.fallback, reason=made.reason, issued_at=issued_at)


def device_statuses(
    config: Config, site: SiteState, lease: Setpoints | None, now: dt.datetime
) -> Iterator[DeviceStatus]:
    limits = {each.device: each for each in site.limits(config, now)}
    orders = step_orders(build_plant(lease.entry.stored.config), lease.ordered) if lease else {}
    for device in config.plan_devices:
        order, limit = orders.get(device, {}), limits.get(device)
        yield DeviceStatus(
            device=device,
            order_kw=order.get("power_kw"),
            role=order.get("role"),
            source=lease.sources.get(device, lease.decision.source) if lease else None,
            power_kw=_reading(config, site.meters.get(f"{device}_kw")),
            soc=_reading(config, site.figures.get(f"{device}_soc")),
            heard_at=site.heard.get(device),
            limit_kw=limit and (limit.low_kw if order.get("power_kw", 0) < 0 else limit.high_kw),
        )


def load_readings(config: Config, site: SiteState) -> dict[str, MeterReading]:
    """As they are believed: worked out from the devices' readings where a load's own meter is missing or wrong."""
    figures = ((key, site.figures.get(key) or site.meters.get(key)) for key in LOAD_COLUMNS)
    return {key: reading for key, figure in figures if (reading := _reading(config, figure))}


def _reading(config: Config, known: Meter | Figure | None) -> MeterReading | None:
    return MeterReading(value=known.value, at=dt.datetime.fromtimestamp(int(known.at), config.zone)) if known else None
