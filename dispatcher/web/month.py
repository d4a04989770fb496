"""This month so far. A thread works it out a day at a time, so that neither a request nor the daemon waits for it."""

import datetime as dt
import logging
import threading
import time
from dataclasses import dataclass

import pandas as pd

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.journal import Journal
from dispatcher.planning.metered import MEASURED, Accounts, Figures, telemetry_names, usable_hours

log = logging.getLogger(__name__)

RENEW_S = 600
REST = 4  # after each day it rests this many times as long as it worked
SAME_SERVICE = 0.001  # a baseline that leaves more than this share of the load unserved is not compared


@dataclass(frozen=True)
class Month:
    """The whole hours from `start` to `end`. `paid` is the plant's cost without what its stores gained or lost."""

    start: dt.datetime
    end: dt.datetime
    hours: int
    measured_hours: int
    load_kwh: float
    paid: float
    figures: dict[str, Figures]

    def change_percent(self, baseline: str, key: str) -> float | None:
        """The plant against a baseline, where the two can fairly be compared."""
        ours, theirs = (getattr(self.figures[name], key) for name in (MEASURED, baseline))
        if not (self.serves(baseline) and round(theirs)):
            return None
        return float((ours - theirs) / abs(theirs) * 100)

    def serves(self, name: str) -> bool:
        return self.figures[name].unserved_kwh <= SAME_SERVICE * self.load_kwh


class MonthCache:
    """Only days whose telemetry has changed are worked out again."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._days: list[tuple[pd.DataFrame, Accounts]] = []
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
        accounts = Accounts.opened(config)
        for index, (_, day) in enumerate(table.groupby(pd.DatetimeIndex(table.index).date)):
            if not (index < len(self._days) and self._days[index][0].equals(day)):
                began = time.thread_time()
                self._days[index:] = [(day, accounts.after(config, day))]
                time.sleep(REST * (time.thread_time() - began))
            accounts = self._days[index][1]
        figures, paid = accounts.figures(build_plant(config)), accounts.by_name[MEASURED].cost
        return Month(start, end, len(table), accounts.hours, accounts.load_kwh, paid, figures)
