"""What controllers and meters have told us, once it has been checked."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

LOADS = "loads"  # the sender of the load meters' readings
# A load meter's key, and the same quantity's in a forecast and a step.
FORECAST_KEYS = {
    "electric_kw": "electric_load_kw",
    "heat_kw": "heat_load_kw",
    "cooling_kw": "cooling_load_kw",
    "pv_kw": "pv_kw",
    "wind_kw": "wind_kw",
    "temperature_c": "temperature_c",
}
LOAD_COLUMNS = tuple(FORECAST_KEYS)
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

    @property
    def sender(self) -> str:
        return self.device

    @property
    def values(self) -> dict[str, float]:
        """By the names that the journal gives them."""
        values = {f"{self.device}_kw": self.power_kw, f"{self.device}_soc": self.soc}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class LoadReading:
    """`values` holds those columns of a load file that the meter sent."""

    time: dt.datetime
    values: dict[str, float]
    sender = LOADS


Reading = DeviceReading | LoadReading
