"""What is wrong, found by looking at the daemon's parts. It reads memory only, so it never waits."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dispatcher.config import Config
from dispatcher.config.tariff import build_tariff
from dispatcher.config.times import DAY, apart_s, due_dates, today
from dispatcher.daemon.alarms import Finding, finding
from dispatcher.daemon.history import HistoryFile
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.daemon.planning import Failure
from dispatcher.daemon.plant_alarms import rejected
from dispatcher.daemon.publisher import Publisher
from dispatcher.daemon.weather import WeatherDesk
from dispatcher.mqtt.link import Link
from dispatcher.planning.overrides import PAUSED
from dispatcher.records.status import PlanStatus
from dispatcher.state import SiteState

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
        site: SiteState,
        now: dt.datetime,
    ) -> Iterator[Finding]:
        yield from self._planning(failures, now)
        for entry in self.cache.current(now):
            yield from _plan_findings(entry, is_today=entry.plan.date == today(self.config, now))
        yield from self._broker(now)
        yield from self._answers(plans)
        yield from self._dispatch(site, now)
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

    def _answers(self, plans: Sequence[PlanStatus]) -> Iterator[Finding]:
        """A new revision is no answer: while the device has still to answer that one, its alarm stands."""
        answers = [(plan, answer) for plan in plans for answer in plan.acknowledgements]
        for plan, answer in answers:
            if answer.status == "waiting":
                yield finding("ack_missing", device=answer.device, plan_id=plan.plan_id, grace_s=math.inf)
        for plan, answer in reversed(answers):  # where both days have the same alarm, today's stands
            if answer.status == "missing":
                yield finding("ack_missing", device=answer.device, plan_id=plan.plan_id)
            elif answer.status == "rejected":
                yield rejected("rejected", answer.device, answer.reason)

    def _dispatch(self, site: SiteState, now: dt.datetime) -> Iterator[Finding]:
        """Real time that has never had readings is still being set up. Once it has run, it goes off with an alarm."""
        lease, since = self.publisher.lease(now), self.publisher.listening_since
        fallback = lease.decision.fallback if lease else None
        if lease and (
            fallback in ("slow", "failed") or (fallback in ("no_readings", "commitment") and site.has_steered)
        ):
            could_have_heard = since is not None and apart_s(since, now) >= REALTIME_FAILING_S
            grace_s = 0 if fallback == "no_readings" and could_have_heard else REALTIME_FAILING_S
            key = f"realtime_{fallback}" if fallback in ("slow", "failed") else "realtime_off"
            detail = lease.decision.reason or ""
            yield finding("realtime_failing", key, grace_s=grace_s, linger_s=REALTIME_FAILING_S, detail=detail)

    def _inputs(self, now: dt.datetime) -> Iterator[Finding]:
        if problem := self.weather.problem:
            yield finding("weather_failing", detail=problem)
        if problem := self.history.problem:
            yield finding("history_unreadable", detail=problem)
        tariff = build_tariff(self.config) if self.config.grid else None
        if tariff and tariff.book and today(self.config, now) > tariff.book.known_through:
            yield finding("tariff_date", through=str(tariff.book.known_through))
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
