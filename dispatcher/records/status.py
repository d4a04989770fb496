"""The daemon's health: the `status` topic, the `status` command and the page all show this one record."""

import datetime as dt
from collections.abc import Mapping
from typing import Literal

from pydantic import AwareDatetime, Field

from dispatcher.config import Config
from dispatcher.config.service import Mode
from dispatcher.config.times import DAY, due_dates, planning_time
from dispatcher.records.operator import Action
from dispatcher.records.plan import Plan, Quality, Record
from forecasts.tariffs.taipower import BillingPeriod

Source = Literal["plan", "realtime", "operator"]
Fallback = Literal["disabled", "no_readings", "commitment", "slow", "failed"]

AlarmCode = Literal[
    "no_plan",  # the current hour, or tomorrow after plan_at, has no plan
    "replan_failing",  # a plan should be made again and cannot be, so the older one stays in force
    "not_delivered",  # a plan is stored, but the broker has not acknowledged it
    "broker_down",
    "publish_refused",
    "weather_failing",
    "history_unreadable",
    "tariff_date",  # the tariff's prices have lapsed
    "plan_degraded",
    "plan_shortfall",
    "ack_missing",
    "ack_rejected",
    "device_unavailable",
    "device_silent",
    "meter_silent",
    "meters_disagree",  # readings that should balance do not
    "meter_clock",
    "setpoint_not_followed",
    "unit_limited",  # a unit gives less than it is asked for, and is dispatched with that
    "import_limit",
    "config_changed",  # the file differs from the configuration that is running
    "telemetry_ignored",
    "journal_failing",
    "journal_replaced",
    "scheduler_stuck",
    "clock_behind",  # the clock is earlier than plans that were already made
    "realtime_failing",
    "contract_demand",  # this quarter hour is heading for an excess charge
    "notify_failing",
    "daemon_stopped",
]


class Cause(Record):
    """An alarm's cause as data, which can be worded in any language."""

    key: str
    figures: dict[str, str | float] = Field(default_factory=dict)
    notes: tuple[str, ...] = Field((), description="The codes of the plan's warnings that it speaks of.")


class Alarm(Record):
    code: AlarmCode
    severity: Literal["warning", "critical"]
    message: str = Field(description="The cause. It may quote a controller: show it as text.")
    device: str | None = None
    since: AwareDatetime
    cause: Cause | None = None


class Acknowledgement(Record):
    """`waiting` turns `missing` after `mqtt.ack_timeout_s`."""

    device: str
    status: Literal["accepted", "rejected", "waiting", "missing"]
    reason: str | None = None
    received_at: AwareDatetime | None = None


class PlanStatus(Record):
    date: dt.date
    plan_id: str
    revision: int
    mode: Mode
    quality: Quality
    created_at: AwareDatetime
    delivered_at: AwareDatetime | None
    acknowledgements: tuple[Acknowledgement, ...] = ()


class SetpointStatus(Record):
    """The setpoints that are in force."""

    source: Source
    fallback: Fallback | None = Field(None, description="Why they are the plan's own; `reason` says it in words.")
    reason: str | None = None
    issued_at: AwareDatetime


class MeterReading(Record):
    value: float
    at: AwareDatetime


class DeviceStatus(Record):
    """A device's live order, and its last readings, however old."""

    device: str
    order_kw: float | None = None
    role: Literal["follow", "balance"] | None = None
    source: Source | None = None
    power_kw: MeterReading | None = None
    soc: MeterReading | None = None
    heard_at: AwareDatetime | None = None
    limit_kw: float | None = Field(None, description="What it was found to reach in its order's direction, for now.")


class DemandStatus(Record):
    """Import against the contract. What was not measured is null, never zero."""

    period: BillingPeriod
    limit_kw: float = Field(description="What the contract allows in this period.")
    free_kw: float = Field(description="The limit, and the excess that this month has already paid for.")
    quarter_kw: float | None = Field(description="The mean so far in this quarter hour.")
    expected_kw: float | None = Field(description="The mean at its end, if import stays as it is.")
    quarter_gap_s: int = Field(description="How much of this quarter hour has gone unmeasured.")
    month_peak_kw: float | None
    peaks_kw: dict[BillingPeriod, float] = Field(description="This month's highest quarter hour in each period.")
    month_gaps: int = Field(description="This month's quarter hours that were less than half measured.")
    peak_order: int = Field(0, description="The id of the last order that set a peak.")


class Status(Record):
    """`healthy` means that the current hour has a delivered plan, and that the scheduler is running."""

    state: Literal["online", "offline"]
    site: str
    mode: Mode
    time: AwareDatetime
    healthy: bool
    alarms: tuple[Alarm, ...] = ()
    plans: tuple[PlanStatus, ...] = Field((), description="The newest revisions for today and tomorrow.")
    pause: Action | None = Field(None, description="While it stands, controllers are on local control.")
    overrides: tuple[Action, ...] = Field((), description="Those that are active, or are still to begin.")
    next_run: AwareDatetime | None = None
    last_tick: AwareDatetime | None = None
    broker_connected: bool = False
    weather_fetched_at: AwareDatetime | None = None
    setpoints: SetpointStatus | None = Field(None, description="Null while no lease is running.")
    devices: tuple[DeviceStatus, ...] = ()
    loads: dict[str, MeterReading] = Field(default_factory=dict, description="By the keys of telemetry/loads.")
    demand: DemandStatus | None = Field(None, description="Null without a contract.")
    counters: dict[str, int] = Field(default_factory=dict, description="Counts since the daemon started.")


def describe_plan(
    config: Config,
    plan: Plan,
    delivered_at: dt.datetime | None,
    answers: Mapping[str, Acknowledgement],
    now: dt.datetime,
) -> PlanStatus:
    """A plan's status in site time, with an entry for each device that gets a schedule."""
    overdue = delivered_at is not None and now.timestamp() - delivered_at.timestamp() > config.mqtt.ack_timeout_s
    acknowledgements = []
    for device in config.plan_devices:
        answer = answers.get(device) or Acknowledgement(device=device, status="missing" if overdue else "waiting")
        received_at = answer.received_at and config.site_time(answer.received_at)
        acknowledgements.append(answer.model_copy(update={"received_at": received_at}))
    return PlanStatus(
        **plan.model_dump(include={"date", "plan_id", "revision", "mode", "quality", "created_at"}),
        delivered_at=delivered_at and config.site_time(delivered_at),
        acknowledgements=tuple(acknowledgements),
    )


def next_run(config: Config, now: dt.datetime) -> dt.datetime:
    """The next `schedule.plan_at` after `now`."""
    return config.site_time(planning_time(config, due_dates(config, now)[-1] + DAY))
