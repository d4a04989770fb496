"""What is wrong, found by looking at the daemon's parts. It reads memory only, so it never waits."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dispatcher.config import Config
from dispatcher.config.times import DAY, apart_s, due_dates, today
from dispatcher.daemon.alarms import Finding, finding
from dispatcher.daemon.history import HistoryFile
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.daemon.planning import Failure
from dispatcher.daemon.publisher import Publisher
from dispatcher.daemon.weather import WeatherDesk
from dispatcher.mqtt.link import Link
from dispatcher.planning.overriding import PAUSED
from dispatcher.records.status import DemandStatus, PlanStatus

PASSING_S = 20  # for a connection, a delivery or today's plan
NIGHTLY_RUN_S = 180
REALTIME_FAILING_S = 180
IGNORED_SHOWN_S = 900
CLOCK_TOLERANCE_S = 300


@dataclass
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
            detail = failures[day].message if day in failures else ""
            if day not in planned:
                grace_s = 0 if detail else PASSING_S if day == date else NIGHTLY_RUN_S
                yield finding("no_plan", critical=True, date=day, grace_s=grace_s, detail=detail)
            elif detail:
                yield finding("replan_failing", critical=True, date=day, detail=detail)

    def _broker(self, now: dt.datetime) -> Iterator[Finding]:
        connected, problem = self.link.connected, self.link.problem
        if not connected:
            grace_s = PASSING_S if not problem or problem.endswith("not connected yet.") else 0
            key = "broker_down" if problem else "not_connected"
            yield finding("broker_down", key, critical=True, grace_s=grace_s, detail=problem)
        elif refusals := self.publisher.refusals() or ([problem] if problem else []):
            yield finding("publish_refused", critical=True, detail=" ".join(refusals))
        if connected and self.publisher.is_flapping(now):
            yield finding("broker_down", "flapping", critical=True)

    def _answers(self, plans: Sequence[PlanStatus], now: dt.datetime) -> Iterator[Finding]:
        config, plant = self.config, self.inbox.plant
        for plan in reversed(plans):  # where both days have the same alarm, today's stands
            for answer in plan.acknowledgements:
                if answer.status == "missing":
                    yield finding("ack_missing", device=answer.device, plan_id=plan.plan_id)
                elif answer.status == "rejected":
                    yield _rejected("rejected", answer.device, answer.reason)
        for name in sorted(plant.rejecting(config, now)):
            rejection = plant.rejections[name]
            key = "rejected_until" if rejection.willing else "rejected_out"
            yield _rejected(key, name, rejection.reason, rejection.until(config) if rejection.willing else None)
        for name in sorted(plant.unavailable(config, now)):
            key = "device_unsteady" if plant.availability[name].available else "device_unavailable"
            yield finding("device_unavailable", key, device=name)

    def _dispatch(self, demand: DemandStatus | None, now: dt.datetime) -> Iterator[Finding]:
        if (lease := self.publisher.lease(now)) and lease.setpoints.fallback in ("slow", "failed"):
            key, reason = f"realtime_{lease.setpoints.fallback}", lease.setpoints.reason or ""
            yield finding("realtime_failing", key, grace_s=REALTIME_FAILING_S, detail=reason)
        if demand and demand.expected_kw is not None and demand.expected_kw > demand.free_kw:
            yield finding("contract_demand", kw=demand.expected_kw, limit_kw=demand.free_kw)

    def _inputs(self, now: dt.datetime) -> Iterator[Finding]:
        if problem := self.weather.problem:
            yield finding("weather_failing", detail=problem)
        if problem := self.history.problem:
            yield finding("history_unreadable", detail=problem)
        if (ignored := self.inbox.ignored) and apart_s(ignored[0], now) < IGNORED_SHOWN_S:
            last = ignored[1]
            yield finding("telemetry_ignored", f"ignored_{last.reason}", topic=last.topic, detail=last.detail)

    def _records(self, now: dt.datetime) -> Iterator[Finding]:
        if problem := self.writer.problem:
            yield finding("journal_failing", critical=True, detail=problem.rstrip("."))
        if (replaced := self.writer.replaced) and apart_s(replaced[0], now) < DAY.total_seconds():
            yield finding("journal_replaced", detail=replaced[1])
        latest = max(self.cache.recently_made.copy(), default=now)
        if latest.timestamp() - now.timestamp() > CLOCK_TOLERANCE_S:
            yield finding("clock_behind", critical=True, at=self.config.site_time(latest))


def _plan_findings(entry: Entry, *, is_today: bool) -> Iterator[Finding]:
    plan, failure = entry.plan, entry.failure
    if entry.delivered_at is None:
        detail, grace_s = (failure.detail, 0) if failure else ("", PASSING_S)
        yield finding(
            "not_delivered", critical=is_today, date=plan.date, grace_s=grace_s, plan_id=plan.plan_id, detail=detail
        )
    if plan.quality == "normal":
        return
    notes = (*entry.stored.inputs.forecast.notes, *entry.stored.inputs.notes)
    harmless = {note.code for note in notes if not note.degrades} | {"outage", PAUSED.code}
    warnings = [warning for warning in plan.warnings if warning.code not in harmless]
    warnings.sort(key=lambda each: each.code != "unserved_load")
    yield finding(
        "plan_shortfall" if plan.quality == "shortfall" else "plan_degraded",
        critical=plan.quality == "shortfall",
        date=plan.date,
        codes=(each.code for each in warnings),
        notes=" ".join(each.message for each in warnings),
    )


def _rejected(key: str, device: str, reason: str | None, until: dt.datetime | None = None) -> Finding:
    said = f': "{reason}"' if reason else ""
    return finding("ack_rejected", key, critical=True, device=device, said=said, until=until)
