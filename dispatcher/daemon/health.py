"""What is wrong, found by looking at the daemon's parts. It reads memory only, so it never waits."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dispatcher.config import Config
from dispatcher.config.times import DAY, apart_s, due_dates, today
from dispatcher.daemon.alarms import Finding
from dispatcher.daemon.history import HistoryFile
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.daemon.planning import Failure
from dispatcher.daemon.publisher import Publisher
from dispatcher.daemon.weather import WeatherDesk
from dispatcher.mqtt.link import Link
from dispatcher.records.status import DemandStatus, PlanStatus

PASSING_S = 20  # for a connection, a delivery or today's plan
NIGHTLY_RUN_S = 180
REALTIME_FAILING_S = 180
IGNORED_SHOWN_S = 900
CLOCK_TOLERANCE_S = 300
FLAPPING = "The connection keeps dropping. See the broker's log, and look for a second dispatcher with this site.id."


@dataclass(frozen=True)
class Health:
    config: Config
    cache: PlanCache
    weather: WeatherDesk
    history: HistoryFile
    inbox: Inbox
    writer: JournalWriter
    publisher: Publisher
    link: Link

    def findings(
        self,
        plans: Sequence[PlanStatus],
        failures: Mapping[dt.date, Failure],
        demand: DemandStatus | None,
        now: dt.datetime,
    ) -> Iterator[Finding]:
        yield from self._planning(failures, now)
        for entry in self.cache.current(now):
            yield from _plan_findings(entry, is_today=entry.plan.date == today(self.config, now))
        yield from self._broker(now)
        yield from self._answers(plans, now)
        yield from self._dispatch(demand, now)
        yield from self._inputs(now)
        yield from self._records(now)

    def _planning(self, failures: Mapping[dt.date, Failure], now: dt.datetime) -> Iterator[Finding]:
        date = today(self.config, now)
        planned = {entry.plan.date for entry in self.cache.current(now)} - (
            set() if self.cache.in_force(now) else {date}
        )
        for day in sorted({*due_dates(self.config, now), *failures}):
            cause = f" {failures[day].message}" if day in failures else ""
            if day not in planned:
                grace_s = 0 if cause else PASSING_S if day == date else NIGHTLY_RUN_S
                yield Finding("no_plan", f"{day} has no plan.{cause}", True, date=day, grace_s=grace_s)
            elif cause:
                yield Finding("replan_failing", f"{day} cannot be planned again.{cause}", True, date=day)

    def _broker(self, now: dt.datetime) -> Iterator[Finding]:
        connected, problem = self.link.connected, self.link.problem
        if not connected:
            grace_s = PASSING_S if not problem or problem.endswith("not connected yet.") else 0
            yield Finding("broker_down", problem or "The broker is not connected.", True, grace_s=grace_s)
        elif refusals := self.publisher.refusals() or ([problem] if problem else []):
            yield Finding("publish_refused", " ".join(refusals), True)
        if connected and self.publisher.is_flapping(now):
            yield Finding("broker_down", FLAPPING, True)

    def _answers(self, plans: Sequence[PlanStatus], now: dt.datetime) -> Iterator[Finding]:
        config, plant = self.config, self.inbox.plant
        for plan in reversed(plans):  # where both days have the same alarm, today's stands
            for answer in plan.acknowledgements:
                name = answer.device
                if answer.status == "missing":
                    yield Finding("ack_missing", f"{name} has not answered {plan.plan_id}.", device=name)
                elif answer.status == "rejected":
                    yield Finding("ack_rejected", _rejected(name, answer.reason), True, name)
        for name in sorted(plant.rejecting(config, now)):
            rejection = plant.rejections[name]
            until = config.site_time(rejection.at + dt.timedelta(seconds=rejection.hold_s(config)))
            back = f"{until:%Y-%m-%d %H:%M}" if rejection.willing else "it accepts a schedule"
            message = f"{_rejected(name, rejection.reason)} It is planned around until {back}."
            yield Finding("ack_rejected", message, True, name)
        for name in sorted(plant.unavailable(config, now)):
            state = "is back, but not yet steady" if plant.availability[name].available else "says it is unavailable"
            yield Finding("device_unavailable", f"{name} {state}, and is planned around.", device=name)

    def _dispatch(self, demand: DemandStatus | None, now: dt.datetime) -> Iterator[Finding]:
        if (lease := self.publisher.lease(now)) and lease.setpoints.fallback in ("slow", "failed"):
            message = f"The plan's steps are sent as they are. {lease.setpoints.reason}"
            yield Finding("realtime_failing", message, grace_s=REALTIME_FAILING_S)
        if demand and demand.expected_kw is not None and demand.expected_kw > demand.free_kw:
            yield Finding(
                "contract_demand",
                f"This quarter hour's import is heading for {demand.expected_kw:.1f} kW, "
                f"where the contract and this month's peak allow {demand.free_kw:.0f} kW.",
            )

    def _inputs(self, now: dt.datetime) -> Iterator[Finding]:
        if problem := self.weather.problem:
            yield Finding("weather_failing", problem)
        if problem := self.history.problem:
            yield Finding("history_unreadable", problem)
        if (ignored := self.inbox.ignored) and apart_s(ignored[0], now) < IGNORED_SHOWN_S:
            last = ignored[1]
            yield Finding("telemetry_ignored", f"A message on {last.topic} was ignored ({last.reason}): {last.detail}.")

    def _records(self, now: dt.datetime) -> Iterator[Finding]:
        if problem := self.writer.problem:
            yield Finding("journal_failing", f"{problem.rstrip('.')}. Records wait in memory until it is fixed.", True)
        if (replaced := self.writer.replaced) and apart_s(replaced[0], now) < DAY.total_seconds():
            yield Finding("journal_replaced", replaced[1])
        latest = max(self.cache.recently_made.copy(), default=now)
        if latest.timestamp() - now.timestamp() > CLOCK_TOLERANCE_S:
            made = self.config.site_time(latest)
            yield Finding("clock_behind", f"The clock is earlier than a plan made at {made:%Y-%m-%d %H:%M}.", True)


def _plan_findings(entry: Entry, *, is_today: bool) -> Iterator[Finding]:
    plan, failure = entry.plan, entry.failure
    if entry.delivered_at is None:
        message = f"The broker has not acknowledged {plan.plan_id}. {failure.detail if failure else ''}"
        yield Finding("not_delivered", message, is_today, date=plan.date, grace_s=0 if failure else PASSING_S)
    if plan.quality == "normal":
        return
    notes = (*entry.stored.inputs.forecast.notes, *entry.stored.inputs.notes)
    harmless = {note.code for note in notes if not note.degrades} | {"outage"}
    warnings = [warning for warning in plan.warnings if warning.code not in harmless]
    causes = " ".join(each.message for each in sorted(warnings, key=lambda each: each.code != "unserved_load"))
    if plan.quality == "shortfall":
        yield Finding(
            "plan_shortfall", f"The plan for {plan.date} leaves load unserved. {causes}", True, date=plan.date
        )
    else:
        yield Finding("plan_degraded", f"The plan for {plan.date} is degraded. {causes}", date=plan.date)


def _rejected(device: str, reason: str | None) -> str:
    return f'{device} rejected its schedule: "{reason}".' if reason else f"{device} rejected its schedule."
