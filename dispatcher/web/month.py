"""This month so far. A thread works it out a day at a time, so that neither a request nor the daemon waits for it."""

import datetime as dt
import logging
import threading
import time
from dataclasses import dataclass

import pandas as pd

from dispatcher.config import Config
from dispatcher.journal import Journal
from dispatcher.planning.accounts import Account, best_rival
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.metered import MEASURED, Runs, telemetry_names, usable_hours

log = logging.getLogger(__name__)

RENEW_S = 600
REST = 4  # after each day it rests this many times as long as it worked


@dataclass(frozen=True)
class Month:
    """The whole hours from `start` to `end`. `best` is the best simple strategy, if any serves the load."""

    start: dt.datetime
    end: dt.datetime
    hours: int
    measured_hours: int
    accounts: dict[str, Account]
    best: str | None

    def change_percent(self, baseline: str, key: str) -> float | None:
        """The plant against a baseline, where the two can fairly be compared."""
        ours, theirs = (getattr(self.accounts[name], key) for name in (MEASURED, baseline))
        if not (self.serves(baseline) and round(theirs)):
            return None
        return float((ours - theirs) / abs(theirs) * 100)

    def serves(self, name: str) -> bool:
        return self.accounts[MEASURED].serves_like(self.accounts[name])


class MonthCache:
    """Only days whose telemetry has changed are worked out again."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._days: list[tuple[pd.DataFrame, Runs]] = []
        self._month: Month | None = None
        self._asked_at: dt.datetime | None = None
        self._working = threading.Lock()
        self.failed = False

    def latest(self, journal: Journal, now: dt.datetime) -> Month | None:
        """What is ready, at once. `now` is site time."""
        is_due = self._asked_at is None or abs(now.timestamp() - self._asked_at.timestamp()) >= RENEW_S
        if is_due and self._working.acquire(blocking=False):
            self._asked_at = now
            threading.Thread(target=self._renew, args=(journal, now), name="month", daemon=True).start()
        month = self._month
        return month if month and month.start.date() == now.date().replace(day=1) else None

    def _renew(self, journal: Journal, now: dt.datetime) -> None:
        try:
            self._month, self.failed = self.work_out(journal, now), False
        except Exception:  # the page says so, and it is tried again
            log.exception("The page cannot work out this month's figures")
            self._month, self.failed = None, True
        finally:
            self._working.release()

    def work_out(self, journal: Journal, now: dt.datetime) -> Month:
        config = self._config
        start = dt.datetime.combine(now.date().replace(day=1), dt.time(), config.zone)
        end = now.replace(minute=0, second=0, microsecond=0)
        span = start - dt.timedelta(hours=1), end, config.site.timezone  # that hour has the stores' first levels
        measured = journal.measured(*span, telemetry_names(config))
        measured["temperature_c"] = measured["temperature_c"].fillna(journal.past_forecasts(*span)["temperature_c"])
        table = usable_hours(config, measured).loc[start:]
        runs = Runs.opened(config)
        for index, (_, day) in enumerate(table.groupby(pd.DatetimeIndex(table.index).date)):
            if not (index < len(self._days) and self._days[index][0].equals(day)):
                began = time.thread_time()
                self._days[index:] = [(day, runs.after(config, day))]
                time.sleep(REST * (time.thread_time() - began))
            runs = self._days[index][1]
        accounts = runs.accounts(config, start)
        rivals = {name: [(accounts[MEASURED], accounts[name])] for name in BASELINES}
        return Month(start, end, len(table), runs.hours, accounts, best_rival(rivals, config.objective.weights))
