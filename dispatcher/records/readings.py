"""What controllers and meters have told us, once it has been checked."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

LOAD_COLUMNS = ("electric_kw", "heat_kw", "cooling_kw", "pv_kw", "wind_kw", "temperature_c")
LEASE = dt.timedelta(seconds=180)  # how long a setpoint holds
CLOCK_SKEW = dt.timedelta(seconds=60)  # how far another clock may be ahead of ours


@dataclass(frozen=True)
class AckReceived:
    device: str
    plan_id: str
    status: Literal["accepted", "rejected"]
    reason: str | None
    received_at: dt.datetime


@dataclass(frozen=True)
class DeviceReading:
    device: str
    time: dt.datetime
    power_kw: float | None = None
    soc: float | None = None
    available: bool | None = None


@dataclass(frozen=True)
class LoadReading:
    """`values` holds those columns of a load file that the meter sent."""

    time: dt.datetime
    values: dict[str, float]
