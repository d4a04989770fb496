"""The payloads that controllers receive and send. They depend on these names: add to them, never change them."""

import datetime as dt
import unicodedata
from typing import Annotated, Literal

from pydantic import AwareDatetime, BeforeValidator, Field, StrictBool, WithJsonSchema

from dispatcher.config.service import Mode
from dispatcher.records.plan import Record
from dispatcher.records.readings import LEASE as LEASE
from dispatcher.records.status import Source

REASON_CHARACTERS = 300

Role = Literal["follow", "balance"]


def _iso_time(value: object) -> object:
    """Left to itself, pydantic would take any number for a time."""
    if isinstance(value, str):
        return dt.datetime.fromisoformat(value)
    if isinstance(value, dt.datetime):
        return value
    raise ValueError("not an ISO 8601 time")


def plain_text(text: str, limit: int = REASON_CHARACTERS) -> str:
    """One line that cannot forge a log entry, steer a terminal or fail to encode."""
    shown = "".join(" " if unicodedata.category(mark).startswith("C") else mark for mark in text)
    line = " ".join(shown.split())
    return line if len(line) <= limit else line[: limit - 1] + "…"


def _reason(value: object) -> str | None:
    """A rejection counts whatever its reason looks like, a bare fault number included."""
    return None if value is None else plain_text(str(value)) or None


Number = Annotated[float, Field(strict=True)]
Load = Annotated[Number, Field(ge=-0.5)]  # an idle meter reads a little either side of zero
Revision = Annotated[int, Field(strict=True, ge=0, le=2**53)]
PlanId = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]{1,200}$")]
ReadingTime = Annotated[
    dt.datetime,
    BeforeValidator(_iso_time),
    WithJsonSchema({"type": "string"}),  # JSON Schema's date-time format would insist on an offset
    Field(description="When it was measured, in ISO 8601. Site time if it has no offset."),
]


class Order(Record):
    """What one device is to do. Keys that do not concern the device are left out."""

    power_kw: Number = Field(description="Output. Positive when a store discharges and when the grid sells to us.")
    role: Role = Field(description="follow: hold power_kw. balance: expect power_kw, and take up the difference.")
    heat_vented_kw: Number | None = Field(None, description="A turbine's recovered heat to let go.")
    level_kwh: Number | None = Field(None, description="A store's expected level at the step's end.")
    soc: Number | None = Field(None, description="level_kwh as a share of capacity.")
    curtailed_kw: Number | None = Field(None, description="The PV and wind output expected to be given up.")
    output_limit_kw: Number | None = Field(None, description="The most that PV and wind may give; null for no limit.")


class ScheduleStep(Order):
    """An order that holds from `start` for `duration_s`."""

    start: AwareDatetime
    duration_s: int = Field(strict=True, gt=0, le=86_400)

    def covers(self, moment: dt.datetime) -> bool:
        return 0 <= moment.timestamp() - self.start.timestamp() < self.duration_s


class DeviceSchedule(Record):
    """One device's part of a plan. A controller follows the date's highest revision."""

    schema_version: Literal[1] = Field(1, alias="schema")
    site: str
    device: str
    date: dt.date
    plan_id: PlanId
    revision: Revision
    mode: Mode
    valid_from: AwareDatetime
    valid_until: AwareDatetime
    steps: tuple[ScheduleStep, ...] = Field(min_length=1)


class Setpoint(Order):
    """What a device is to do now: a lease that ends at `valid_until`."""

    schema_version: Literal[1] = Field(1, alias="schema")
    mode: Mode
    plan_id: PlanId
    revision: Revision
    issued_at: AwareDatetime
    valid_until: AwareDatetime
    step_until: AwareDatetime | None = Field(
        None, description="The end of the plan's step. After it, the schedule's next step is the better figure."
    )
    source: Source = Field("plan", description="The plan's step, a solve from the meters, or an operator's order.")


class Ack(Record):
    """A controller's answer to a schedule."""

    plan_id: PlanId
    status: Literal["accepted", "rejected"]
    reason: Annotated[str | None, BeforeValidator(_reason)] = None


class DeviceTelemetry(Record):
    """A controller's reading: `time`, and at least one other key."""

    time: ReadingTime
    power_kw: Number | None = None
    soc: Annotated[Number, Field(ge=0, le=1)] | None = None
    available: StrictBool | None = None


class LoadTelemetry(Record):
    """A meter's reading: `time`, and at least one other key. `electric_kw` leaves out chillers and heat pumps."""

    time: ReadingTime
    electric_kw: Load | None = None
    heat_kw: Load | None = None
    cooling_kw: Load | None = None
    pv_kw: Number | None = None
    wind_kw: Number | None = None
    temperature_c: Annotated[Number, Field(ge=-60, le=60)] | None = None
