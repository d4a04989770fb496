"""The plans of the days at hand, in memory, so that setpoints and status never wait for the disk."""

import datetime as dt
import logging
import threading
from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

from dispatcher.config import Config
from dispatcher.config.times import DAY, today
from dispatcher.daemon.events import Events
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.logbook import Logbook
from dispatcher.journal import Journal, StoredPlan
from dispatcher.mqtt.link import Delivery
from dispatcher.planning.overrides import under_pause
from dispatcher.records.plan import Plan, next_revision
from dispatcher.records.status import Acknowledgement

log = logging.getLogger(__name__)

RECENT_PLANS = 10
_NO_BEARING_ON_A_PLAN = {
    **dict.fromkeys(("schedule", "replan", "realtime", "alarms", "mqtt", "journal", "web"), True),
    "weather": {"base_url", "timeout_s", "retries", "refresh_minutes", "ca_file"},
}


@dataclass(eq=False)
class Entry:
    """A date's newest plan, and what has become of it.

    fits: it was made for the site as it is now configured. No other plan is published or gives setpoints.
    outdated: a reload has changed the site. It stays in force until another is made, so that setpoints have no gap.
    offered: the broker may have it under this revision.
    compared: the weather and history that its forecast was last found to agree with.
    relieves: the delivered plan that controllers follow until this one reaches them.
    """

    stored: StoredPlan
    fits: bool = True
    outdated: bool = False
    offered: bool = False
    delivered_at: dt.datetime | None = None
    failure: Delivery | None = None
    answers: dict[str, Acknowledgement] = field(default_factory=dict)
    compared: Hashable = None
    relieves: Plan | None = None

    @property
    def plan(self) -> Plan:
        return self.stored.plan

    def is_delivered(self, now: dt.datetime, *, connected: bool) -> bool:
        """While a revision is on its way, the one before it counts. Once it is held up, that one is stale."""
        on_its_way = connected and self.failure is None
        return bool(self.delivered_at or (on_its_way and self.relieves and self.relieves.step_at(now)))


class PlanCache:
    """Reading never waits. Changes take turns, as they go through the journal."""

    def __init__(self, config: Config, writer: JournalWriter, logbook: Logbook, events: Events) -> None:
        self._config, self._writer, self._logbook, self._events = config, writer, logbook, events
        self._entries: dict[dt.date, Entry] = {}
        self._highest = 0
        self._inherited: int | None = None
        self._changing = threading.RLock()
        self.held: Mapping[dt.date, int] = {}
        self.recently_made: deque[dt.datetime] = deque(maxlen=RECENT_PLANS)

    def reconfigure(self, config: Config) -> None:
        with self._changing:
            is_news, self._config = _bearing(config) != _bearing(self._config), config
            for entry in self._entries.values() if is_news else ():
                entry.outdated = _bearing(entry.stored.config) != _bearing(config)

    def entry(self, date: dt.date) -> Entry | None:
        return self._entries.get(date)

    def current(self, now: dt.datetime) -> list[Entry]:
        """Today's and tomorrow's, where they fit."""
        date = today(self._config, now)
        return [entry for day in (date, date + DAY) if (entry := self.entry(day)) and entry.fits]

    def in_force(self, now: dt.datetime) -> Entry | None:
        return next((entry for entry in self.current(now) if entry.plan.step_at(now)), None)

    def planned_dates(self, since: dt.date, before: dt.date) -> list[dt.date]:
        return [date for date in self._writer.attempt(Journal.dates) or self._entries if since <= date < before]

    def planned_units(self, date: dt.date) -> set[str]:
        return self._writer.attempt(lambda journal: journal.units(date)) or set()

    def refresh(self, now: dt.datetime) -> None:
        """Take up newer plans from the journal, give it those that it lacks, and mark them for a pause or its end."""
        dates = [today(self._config, now) + offset * DAY for offset in (-1, 0, 1)]
        with self._changing:
            self._entries = {date: entry for date, entry in self._entries.items() if date in dates}
            self._writer.attempt(partial(self._compare, dates))
            # A command stores its order before its plans. So read in this order, no plan is newer than the orders.
            if self._logbook.refresh():
                paused = bool(self._logbook.standing(now).pause)
                for entry in sorted(self.current(now), key=lambda entry: entry.plan.revision):
                    if (marked := under_pause(entry.stored, paused)) is not entry.stored:
                        self._issue(marked, entry.compared, outdated=entry.outdated)

    def add(self, stored: StoredPlan, *, instead_of: Entry | None, compared: Hashable = None) -> Entry | None:
        """Number and store a plan, unless one from `plan --publish` has meanwhile taken the place of `instead_of`."""
        with self._changing:
            self._writer.attempt(partial(self._compare, [stored.plan.date]))
            if self.entry(stored.plan.date) is not instead_of:
                return None
            stored = under_pause(stored, bool(self._logbook.standing(stored.plan.created_at).pause))
            return self._issue(stored, compared, outdated=_bearing(stored.config) != _bearing(self._config))

    def outrank(self, held: Mapping[dt.date, int], now: dt.datetime) -> None:
        """Controllers may hold these revisions. A plan that they would not prefer is issued again above them."""
        with self._changing:
            self.held = held
            self._highest = max([self._highest, *held.values()])
            for entry in self.current(now):
                date, ours = entry.plan.date, entry.plan.revision
                if (theirs := held.get(date, 0)) > ours or (theirs == ours and not entry.offered):
                    log.warning("Revision %d for %s has been out before, so ours is issued above it.", theirs, date)
                    self._issue(entry.stored, entry.compared, outdated=entry.outdated)

    def record_delivery(self, entry: Entry, delivery: Delivery, now: dt.datetime) -> None:
        if delivery.delivered or delivery != entry.failure:
            self._store_delivery(entry.plan.plan_id, now, delivery)
            self._events.wake()
        entry.failure = None if delivery.delivered else delivery
        entry.delivered_at = entry.delivered_at or (now if delivery.delivered else None)

    def record_answer(self, entry: Entry, answer: Acknowledgement) -> None:
        entry.answers = entry.answers | {answer.device: answer}
        plan_id = entry.plan.plan_id
        self._writer.later((plan_id, answer.device), lambda journal: journal.add_acknowledgement(plan_id, answer))

    def _issue(self, stored: StoredPlan, compared: Hashable, *, outdated: bool = False) -> Entry:
        numbered = self._writer.attempt(lambda journal: journal.add_plan(stored, above=self._highest))
        entry = Entry(numbered or stored.numbered(next_revision(self._highest, stored.plan.created_at)))
        entry.compared, entry.outdated = compared, outdated
        if numbered is None:
            self._store_later(entry)
        self.recently_made.append(stored.plan.created_at)
        self._enter(entry)
        return entry

    def _compare(self, dates: list[dt.date], journal: Journal) -> None:
        self._highest = max(self._highest, journal.last_revision())
        if self._inherited is None:
            self.recently_made.extend(journal.creation_times(RECENT_PLANS))
            self._inherited = self._highest
        for date in dates:
            entry, (revision, plan_id) = self.entry(date), journal.newest(date) or (0, "")
            if entry and entry.plan.revision > revision:
                self._store_later(entry)
            elif not (entry and entry.plan.plan_id == plan_id) and (stored := journal.stored(plan_id)):
                self._adopt(stored, journal)
                if entry and entry.plan.revision == revision and self._entries[date].fits:
                    self._issue(stored, None)  # ours had to be numbered without the journal, and took the same number

    def _adopt(self, stored: StoredPlan, journal: Journal) -> None:
        """A plan from before this daemon must match its whole configuration. The operator's, beside it, need not."""
        plan, configs = stored.plan, (self._config, stored.config)
        beside_us = stored.origin == "command" and plan.revision > (self._inherited or 0)
        ours, theirs = map(_outline if beside_us else _bearing, configs)
        entry = Entry(stored, fits=ours == theirs, offered=True, delivered_at=journal.delivered_at(plan.plan_id))
        entry.answers = journal.acknowledgements(plan.plan_id)
        if beside_us and entry.fits:
            log.info("Adopted %s from `dispatcher plan --publish`.", plan.plan_id)
            self._events.count("plans_adopted")
        self._enter(entry)

    def _enter(self, entry: Entry) -> None:
        if (before := self.entry(entry.plan.date)) and before.fits and before.failure is None:
            entry.relieves = before.plan if before.delivered_at else before.relieves
        self._highest = max(self._highest, entry.plan.revision)
        self._entries = self._entries | {entry.plan.date: entry}
        self._events.wake()

    def _store_later(self, entry: Entry) -> None:
        self._writer.later(entry.plan.plan_id, lambda journal: journal.keep_plan(entry.stored))
        if entry.delivered_at:
            self._store_delivery(entry.plan.plan_id, entry.delivered_at, Delivery(True))
        for answer in entry.answers.values():
            self.record_answer(entry, answer)

    def _store_delivery(self, plan_id: str, at: dt.datetime, delivery: Delivery) -> None:
        self._writer.later(
            (plan_id, delivery.delivered),
            lambda journal: journal.add_delivery(plan_id, at, delivery.delivered, delivery.detail),
        )


def _bearing(config: Config) -> object:
    return config.model_dump(exclude=_NO_BEARING_ON_A_PLAN)  # type: ignore[arg-type]


def _outline(config: Config) -> object:
    """What must agree for a plan's messages to make sense to our controllers."""
    units = {unit.name: kind for kind, unit in config.units}
    return config.site.id, config.site.timezone, config.operation.mode, units, not config.grid, config.renewable_sources
