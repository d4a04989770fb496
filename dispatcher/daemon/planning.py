"""Making sure that the rest of today, and tomorrow when it is due, has a plan that still fits the facts."""

import datetime as dt
import logging
import time
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

from dispatcher.config import Config
from dispatcher.config.times import DAY, apart_s, due_dates, today
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.daemon.history import HistoryFile, with_journal
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.logbook import Logbook
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.daemon.steering import Steering
from dispatcher.daemon.weather import FALLBACK, WeatherDesk
from dispatcher.journal import StoredPlan
from dispatcher.planning import triggers
from dispatcher.planning.driver import Driver
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.records.inputs import Forecast
from forecasts.errors import Note

log = logging.getLogger(__name__)

RETRY_S = 60
# A plan can begin just after `now` if the clock was nudged back, or if it was adopted while this task ran.
ABOUT_TO_BEGIN_S = 30
# How long a missing plan waits for CWA. After that it is made on what there is, and made again when CWA answers.
PATIENCE_TODAY_S, PATIENCE_TOMORROW_S = 8.0, 25.0


@dataclass(frozen=True)
class Failure:
    at: dt.datetime
    message: str


class Planning(Configured):
    """`failures` holds the dates whose last attempt failed."""

    def __init__(
        self,
        config: Config,
        cache: PlanCache,
        weather: WeatherDesk,
        history: HistoryFile,
        inbox: Inbox,
        steering: Steering,
        logbook: Logbook,
        writer: JournalWriter,
        events: Events,
    ) -> None:
        self._config, self._cache, self._weather, self._history = config, cache, weather, history
        self._inbox, self._steering, self._writer, self._events = inbox, steering, writer, events
        self._logbook = logbook
        self._waiting_since: float | None = None
        self.failures: dict[dt.date, Failure] = {}

    def reconcile(self, now: dt.datetime) -> None:
        cache, first = self._cache, today(self._config, now)
        cache.refresh(now)
        self._history.refresh()
        if not self._weather.awaited(now):
            self._waiting_since = None
        dates = due_dates(self._config, now)
        if cache.entry(first + DAY) or first + DAY in cache.held:
            dates = [first, first + DAY]
        failures = {}
        for date in dates:
            if (failure := self.failures.get(date)) and apart_s(failure.at, now) < RETRY_S:
                failures[date] = failure
                continue
            try:
                self._reconcile_date(date, now)
            except Exception as error:  # whatever it was, the other date and the next minute still get their turn
                failures[date] = Failure(now, str(error) or type(error).__name__)
                self._events.count("planning_failures")
                if failure is None or failure.message != failures[date].message:
                    log.exception("Planning %s failed", date)
        self.failures = failures

    def _reconcile_date(self, date: dt.date, now: dt.datetime) -> None:
        entry, is_today = self._cache.entry(date), date == today(self._config, now)
        fits = entry is not None and entry.fits and not entry.outdated
        if entry and fits and is_today and 0 < (entry.plan.valid_from - now).total_seconds() <= ABOUT_TO_BEGIN_S:
            return
        if entry and fits and entry.plan.step_at(self._needed_from(date, now)):
            reason = self._reason(entry, is_today, now)
            if reason is None and triggers.may_chase_plant(entry.stored, now):
                reason = self._steering.replan(entry, now)
            if reason and triggers.keeps_forecast(reason) and (is_today or entry.compared == self._versions()):
                stored = replace(self._driver(now).plan_again(entry.stored, reason), origin="daemon")
                self._issue(stored, entry, (reason,), entry.compared)
            elif reason:
                self._plan(date, now, entry, (reason,))
        elif not self._waits_for_weather(now, PATIENCE_TODAY_S if is_today else PATIENCE_TOMORROW_S):
            cause = ("clock", "the clock was set back") if fits else ("config", "the site has changed")
            self._plan(date, now, entry, (triggers.because(*cause),) if entry else ())

    def _needed_from(self, date: dt.date, now: dt.datetime) -> dt.datetime:
        """A plan that begins later than this was made while the clock was ahead."""
        return max(now, dt.datetime.combine(date, dt.time(), self._config.zone).astimezone(dt.UTC))

    def _waits_for_weather(self, now: dt.datetime, patience_s: float) -> bool:
        if not self._weather.awaited(now):
            return False
        self._waiting_since = self._waiting_since or time.monotonic()
        return time.monotonic() - self._waiting_since < patience_s

    def _reason(self, entry: Entry, is_today: bool, now: dt.datetime) -> Note | None:
        driver = self._driver(now)
        reason = driver.reason(entry.stored)
        if is_today and not (reason or self._steering.is_acting(now) or self._steering.replan(entry, now)):
            reason = triggers.level_drift(driver.config, entry.stored, driver.site, now)
        return reason or self._news(entry, now)

    def _news(self, entry: Entry, now: dt.datetime) -> Note | None:
        """A forecast is costly, so one is made only when the weather or the history file is new to this plan."""
        stored, fresh, inputs_now = entry.stored, self._weather.fresh, self._versions()
        if stored.pinned or fresh is None or entry.compared == inputs_now or self._weather.awaited(now):
            return None
        on_fallback = any(note.code == FALLBACK for note in stored.inputs.notes)
        if not (on_fallback or triggers.has_rested(self._config, stored, now)):
            return None
        if stored.origin == "command" and fresh.at <= stored.plan.created_at:
            return None  # the command asked CWA later than we did
        reason = None
        if not self._weather.choose(stored.plan.date, now).notes:
            if on_fallback:
                return triggers.because("weather", "CWA's forecast has come")
            forecast, _ = self._forecast(stored.plan.date, now)
            reason = triggers.forecast_change(self._config, stored.inputs.forecast, forecast, self._inbox.site(), now)
        if reason is None:
            entry.compared = inputs_now
        return reason

    def _plan(self, date: dt.date, now: dt.datetime, old: Entry | None, reasons: tuple[Note, ...]) -> None:
        versions = self._versions()
        kept = old.stored.inputs.forecast if old and old.fits and not old.outdated and old.stored.pinned else None
        if kept and kept.hours[0].start > self._needed_from(date, now):
            kept = None
        forecast, notes = (kept, ()) if kept else self._forecast(date, now)
        driver, from_now = self._driver(now), date == today(self._config, now)
        stored = driver.plan(driver.inputs(forecast, old.plan if old else None, (*reasons, *notes), from_now=from_now))
        fell_back = any(note.code == FALLBACK for note in notes)
        self._issue(replace(stored, pinned=kept is not None), old, reasons, None if fell_back else versions)

    def _issue(self, stored: StoredPlan, old: Entry | None, reasons: tuple[Note, ...], compared: Hashable) -> None:
        if entry := self._cache.add(stored, instead_of=old, compared=compared):
            self._events.count("plans_made", *(["replans"] if old else []))
            why = "".join(f" {reason.message}" for reason in reasons)
            log.info("Made %s: %s, %s mode.%s", entry.plan.plan_id, entry.plan.quality, entry.plan.mode, why)

    def _driver(self, now: dt.datetime) -> Driver:
        overrides = self._logbook.standing(now).overrides
        return Driver(self._config, self._inbox.site(), self._in_force(now), overrides, now)

    def _in_force(self, now: dt.datetime) -> StoredPlan | None:
        """What the machines have been following: today's plan, else yesterday's, even if the site has changed since."""
        date = today(self._config, now)
        entries = filter(None, map(self._cache.entry, (date, date - DAY)))
        return next((entry.stored for entry in entries if entry.plan.site == self._config.site.id), None)

    def _forecast(self, date: dt.date, now: dt.datetime) -> tuple[Forecast, tuple[Note, ...]]:
        config, choice = self._config, self._weather.choose(date, now)
        notes = list(choice.notes)
        if problem := self._history.problem:
            notes.append(Note("history_unreadable", f"The history is used as it was last read. {problem}"))
        known = ForecastInputs(config.site_time(now), choice.weather, choice.fetched_at, self._history.table)
        try:
            if recalled := self._writer.attempt(partial(with_journal, config, known)):
                return forecast_day(config, date, recalled, since=now), tuple(notes)
        except Exception:  # telemetry that nobody has looked over must not be able to stop a plan
            log.exception("The journal's telemetry could not be used")
        notes.append(Note("journal_unread", "The journal cannot be used, so the loads are learnt without it."))
        return forecast_day(config, date, known, since=now), tuple(notes)

    def _versions(self) -> tuple[bytes | None, int]:
        fresh = self._weather.fresh
        return fresh.digest if fresh else None, self._history.version
