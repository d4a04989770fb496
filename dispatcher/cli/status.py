"""`dispatcher status`."""

import datetime as dt
from collections.abc import Iterator
from typing import TYPE_CHECKING

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, print_json

if TYPE_CHECKING:
    from dispatcher.records.operator import Action
    from dispatcher.records.status import DemandStatus, PlanStatus, Status


def status(config_path: ConfigOption = DEFAULT_CONFIG, as_json: JsonOption = False) -> None:
    """Show the plans, their delivery and acknowledgements, the overrides, the alarms and the next run."""
    from dispatcher.config import load_config
    from dispatcher.daemon.offline_status import offline_status

    found = offline_status(load_config(config_path), dt.datetime.now(dt.UTC))
    if as_json:
        print_json(found.model_dump_json(indent=2))
    else:
        print(*_lines(found), sep="\n")


def _lines(found: "Status") -> Iterator[str]:
    online = found.state == "online"
    health = ("running and healthy" if found.healthy else "running, but NOT healthy") if online else "NOT running"
    yield f"{found.site}, {found.mode} mode: the daemon is {health}"
    if pause := found.pause:
        yield f"PAUSED by {pause.who} at {_when(pause.at)}, until `dispatcher resume`: {pause.reason}"
    yield f"Time         {_when(found.time)}"
    yield f"Last tick    {_when(found.last_tick)}"
    yield f"Next run     {_when(found.next_run)}" + ("" if online else ", if `dispatcher run` is started")
    yield f"Broker       {'connected' if found.broker_connected else 'not connected'}"
    yield f"Forecast     fetched {_when(found.weather_fetched_at)}"
    if sent := found.setpoints:
        yield f"Setpoints    {sent.source}" + (f": {sent.reason}" if sent.reason else "")
    if found.demand:
        yield from _demand_lines(found.demand)
    if found.overrides:
        yield "\nOverrides"
        yield from (f"  {override_line(order, found.time)}" for order in found.overrides)
    yield ""
    yield "Alarms" if found.alarms else "No alarms"
    for alarm in found.alarms:
        yield f"  {alarm.severity.upper()} {alarm.code}, since {_when(alarm.since)}"
        yield f"    {alarm.message}"
    for plan in found.plans:
        yield from _plan_lines(plan)
    if not found.plans:
        yield "\nNo plan for today or tomorrow"


def override_line(order: "Action", now: dt.datetime) -> str:
    what = "out" if order.hold_kw is None else f"held at {order.hold_kw:g} kW"
    state = "active" if order.start and order.start <= now else "to come"
    span = f"from {_when(order.start)} to {_when(order.end)}"
    return f"{order.device} {what} {span} ({state}), by {order.who}: {order.reason}"


def _demand_lines(demand: "DemandStatus") -> Iterator[str]:
    yield f"Contract     {_kw(demand.limit_kw)} in this period ({demand.period})"
    yield f"Quarter hour {_kw(demand.quarter_kw)}" + (f", with a gap of {s} s" if (s := demand.quarter_gap_s) else "")
    gaps = f", with {demand.month_gaps} quarter hours unmeasured" if demand.month_gaps else ""
    yield f"Month's peak {_kw(demand.month_peak_kw)}{gaps}"


def _kw(power_kw: float | None) -> str:
    return "not measured" if power_kw is None else f"{power_kw:.1f} kW"


def _plan_lines(plan: "PlanStatus") -> Iterator[str]:
    yield f"\nPlan for {plan.date}: {plan.quality}, {plan.mode} mode, revision {plan.revision}"
    yield f"  {'id':<20}{plan.plan_id}"
    yield f"  {'made':<20}{_when(plan.created_at)}"
    yield f"  {'delivered':<20}{_when(plan.delivered_at) if plan.delivered_at else 'NOT YET'}"
    for answer in plan.acknowledgements:
        yield f"  {answer.device:<20}{answer.status}" + (f": {answer.reason}" if answer.reason else "")


def _when(moment: dt.datetime | None) -> str:
    return moment.isoformat(" ", "seconds") if moment else "never"
