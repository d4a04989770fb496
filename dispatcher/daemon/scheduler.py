"""Running the daemon's tasks: each on its own thread, woken by APScheduler's pulse and by events.

A task looks at the time and the facts, and does what is due. So it does not matter which wake-ups are missed.
"""

import datetime as dt
import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from dispatcher.config import Config
from dispatcher.daemon import systemd

log = logging.getLogger(__name__)

PULSE_S = 5


@dataclass(frozen=True)
class Task:
    """A run that takes longer than `limit_s` has hung. With `every_s` it runs that often, besides when it is woken."""

    name: str
    run: Callable[[dt.datetime], None]
    limit_s: float
    every_s: float | None = None


class _FromNow(BaseTrigger):  # type: ignore[misc]
    """APScheduler lists every run that it has missed. After the clock jumps a year ahead, that would take minutes."""

    def __init__(self, trigger: BaseTrigger) -> None:
        self._trigger = trigger

    def get_next_fire_time(self, _previous: dt.datetime | None, now: dt.datetime) -> object:
        return self._trigger.get_next_fire_time(None, now.astimezone(dt.UTC) + dt.timedelta(microseconds=1))


class _Worker(threading.Thread):
    """Not APScheduler's own pool, whose threads would keep the process from ending in the middle of a solve."""

    def __init__(self, task: Task, clock: Callable[[], dt.datetime], no_pulse: Callable[[], None]) -> None:
        super().__init__(name=task.name, daemon=True)
        self.task, self._clock, self._no_pulse = task, clock, no_pulse
        self.woken, self.stopping = threading.Event(), False
        self.failure: str | None = None
        self._busy_since: float | None = None

    @property
    def hung(self) -> bool:
        since = self._busy_since
        return since is not None and time.monotonic() - since > self.task.limit_s

    def run(self) -> None:
        while not self.stopping:
            self.woken.clear()
            self._run_once()
            if not (self.stopping or self.woken.wait(self.task.every_s or PULSE_S + 2) or self.task.every_s):
                self._no_pulse()

    def _run_once(self) -> None:
        self._busy_since = time.monotonic()
        try:
            self.task.run(self._clock())
            self.failure = None
        except Exception as error:  # the thread must live to try again
            if self.failure != (failure := f"{type(error).__name__}: {error}") and not self.stopping:
                log.exception("The %s task failed", self.name)
            self.failure = failure
        self._busy_since = None


class Scheduler:
    def __init__(self, config: Config, clock: Callable[[], dt.datetime]) -> None:
        self._config, self._clock = config, clock
        self._workers: list[_Worker] = []
        self._timer = BackgroundScheduler(
            timezone=config.zone, job_defaults={"coalesce": True, "misfire_grace_time": None}
        )
        self._timing = threading.Lock()

    @property
    def problem(self) -> str | None:
        for worker in self._workers:
            if worker.hung:
                return f"The {worker.name} task has been running for over {worker.task.limit_s:.0f} s."
            if failure := worker.failure:
                return f"The {worker.name} task fails: {failure}"
        return None

    def start(self, tasks: Sequence[Task]) -> None:
        self._workers = [_Worker(task, self._clock, self._set_timer) for task in tasks]
        self._timer.start()
        self._set_timer()
        for worker in self._workers:
            worker.start()

    def reconfigure(self, config: Config, tasks: Sequence[Task]) -> None:
        self._config = config
        for worker, task in zip(self._workers, tasks, strict=False):
            worker.task = task
        self._set_timer()

    def wake(self) -> None:
        for worker in self._workers:
            worker.woken.set()

    def stop(self, wait_s: float) -> set[str]:
        """Returns the names of the tasks that are still running after `wait_s`."""
        with self._timing:
            if self._timer.running:
                self._timer.shutdown(wait=False)
        for worker in self._workers:
            worker.stopping = True
        self.wake()
        deadline = time.monotonic() + wait_s
        for worker in self._workers:
            worker.join(max(0.0, deadline - time.monotonic()))
        return {worker.name for worker in self._workers if worker.is_alive()}

    def _set_timer(self) -> None:
        """Also called when pulses stop: after the clock is set back, APScheduler would wait for it to catch up."""
        at, zone, watchdog_s = self._config.schedule.plan_at, self._config.zone, systemd.watchdog_s()
        realtime = self._config.realtime
        pulse_s = 1 if realtime.enabled and realtime.interval_s % PULSE_S else PULSE_S
        jobs = {
            # In UTC, where no hour is skipped or repeated.
            "pulse": (self.wake, CronTrigger(second=f"*/{pulse_s}", timezone=dt.UTC)),
            "nightly": (self.wake, CronTrigger(hour=at.hour, minute=at.minute, second=at.second, timezone=zone)),
        }
        if watchdog_s:
            jobs["watchdog"] = (
                self._feed_watchdog,
                IntervalTrigger(seconds=min(watchdog_s / 2, PULSE_S), timezone=dt.UTC),
            )
        with self._timing:
            for name, (job, trigger) in jobs.items() if self._timer.running else ():
                self._timer.add_job(job, _FromNow(trigger), id=name, replace_existing=True)

    def _feed_watchdog(self) -> None:
        """A restart may cure a task that hangs. It cannot cure the broker, CWA or the disk, so those do not count."""
        if not any(worker.hung for worker in self._workers):
            systemd.notify("WATCHDOG=1")
