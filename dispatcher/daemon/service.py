"""The daemon: its parts joined, started and stopped."""

import datetime as dt
import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Protocol

from dispatcher.config import Config, site
from dispatcher.config.secrets import read_secret
from dispatcher.daemon.alarms import AlarmBoard, Finding
from dispatcher.daemon.events import Events
from dispatcher.daemon.health import Health
from dispatcher.daemon.history import HistoryFile
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.live_status import device_statuses, load_readings, setpoint_status
from dispatcher.daemon.notifier import Notifier
from dispatcher.daemon.plan_cache import PlanCache
from dispatcher.daemon.planning import Planning
from dispatcher.daemon.publisher import Publisher
from dispatcher.daemon.scheduler import Scheduler, Task
from dispatcher.daemon.steering import Steering
from dispatcher.daemon.weather import WeatherDesk
from dispatcher.journal import Journal
from dispatcher.journal.lock import last_report
from dispatcher.mqtt.link import Link
from dispatcher.records.status import Status, describe_plan, next_run

log = logging.getLogger(__name__)

STOP_WAIT_S = 0.5
SPARE_S = 300


class Page(Protocol):
    url: str

    def stop(self) -> None: ...


ServePage = Callable[[Config, Callable[[], Status], Callable[[], Journal | None]], Page]


class Daemon:
    """Plans, publishes and listens from `start` to `stop`.

    To run it on a clock of your own, call `open` instead of `start`, and then `tick` for each moment.

    api_key, password, notify_urls: instead of the environment's.
    fetch, link: stand-ins for CWA's client and for the `Link` class.
    Making one raises `InputError` for a missing key, an unreadable history, bad TLS files or a bad URL.
    """

    def __init__(
        self,
        config: Config,
        *,
        clock: Callable[[], dt.datetime] = partial(dt.datetime.now, dt.UTC),  # noqa: B008
        api_key: str | None = None,
        password: str | None = None,
        notify_urls: str | None = None,
        fetch: Callable[[], bytes] | None = None,
        link: Callable[..., Link] = Link,
    ) -> None:
        self._config, self._clock = config, clock
        self._stopping, self._lifecycle = threading.Event(), threading.Lock()
        # A client is made for each fetch, so that a key file which has been renewed is read again.
        client = partial(site.cwa_client, config, api_key, self._stopping)
        if fetch is None:
            client()
        self._scheduler = Scheduler(config, self._now)
        self._events = events = Events(self._scheduler.wake)
        self._writer = writer = JournalWriter(config, events)
        self._cache = cache = PlanCache(config, writer, events)
        self._inbox = inbox = Inbox(config, cache, writer, events)
        self._weather = weather = WeatherDesk(config, fetch or (lambda: client().fetch()), writer, events)
        self._link = link(
            config,
            password or read_secret("MQTT_PASSWORD"),
            now=self._now,
            on_connect=lambda: self._publisher.connected(self._now()),
            on_message=lambda topic, payload, _retained: inbox.receive(topic, payload, self._now()),
            will=True,
        )
        self._publisher: Publisher = Publisher(config, self._link, cache, events)
        history = HistoryFile(config)
        self._steering = steering = Steering(config, cache, inbox, events, self._now)
        inbox.on_loads = steering.notice
        self._planning = Planning(config, cache, weather, history, inbox, steering, writer, events)
        self._health = Health(config, cache, weather, history, inbox, writer, self._publisher, self._link)
        self._notifier = Notifier(config, notify_urls)
        self._alarms = AlarmBoard(self._notifier.post)
        self._last_tick: dt.datetime | None = None
        self._page = ExitStack()
        self._opened = False
        self.page_url: str | None = None

    @property
    def journal(self) -> Journal | None:
        """The journal of the moment. It is another after damage, and `None` while none can be opened."""
        return self._writer.journal

    def open(self) -> None:
        """Take the journal and begin to connect. Raises `AlreadyRunningError` if another daemon has the journal."""
        now, report = self._now(), last_report(self._config.journal.path)
        try:
            self._writer.open(now)
        except BaseException:
            self._writer.close()
            raise
        self._opened = True
        self._recall(now)
        # The last daemon may have published plans that a full disk or a restored backup has kept from the journal.
        if report and report.site == self._config.site.id:
            self._cache.outrank({plan.date: plan.revision for plan in report.plans}, now)
        self._notifier.start(now, report.time if report else None)
        self._report(now)
        self._link.start()

    def start(self, serve_page: ServePage | None = None) -> None:
        self.open()
        with self._lifecycle:
            if self._stopping.is_set():
                return
            self._scheduler.start(self._tasks())
        if serve_page and self._config.web.enabled:
            self._serve_page(serve_page)

    def tick(self, now: dt.datetime) -> None:
        """Do all that is due, in turn. `start` runs the same tasks side by side."""
        for task in self._tasks():
            task.run(now)

    def stop(self) -> None:
        """Say `offline` and let go of the journal, within a few seconds. A solve under way is left to run out."""
        with self._lifecycle:
            if self._stopping.is_set():
                return
            self._stopping.set()
        unfinished = self._scheduler.stop(STOP_WAIT_S)
        self._link.stop()
        if self._opened:
            self._inbox.save(self._now(), at_once=True)
            self._save_setpoints()
            if "journal" not in unfinished:
                self._writer.flush()
            self._writer.report(self.status())
        self._page.close()
        self._writer.close()
        self._notifier.stop(self._now())

    def status(self) -> Status:
        """As of this instant, whatever the tasks are busy with."""
        config, now = self._config, self._config.site_time(self._now()).replace(microsecond=0)
        entries, in_force, stuck = self._cache.current(now), self._cache.in_force(now), self._scheduler.problem
        plans = [describe_plan(config, entry.plan, entry.delivered_at, entry.answers, now) for entry in entries]
        running = not self._stopping.is_set()
        delivered = in_force is not None and in_force.is_delivered(now, connected=self._link.connected)
        lease, demand = self._publisher.lease(now), self._inbox.meter.status(config, now)
        findings = [*self._health.findings(plans, self._planning.failures, demand, now), *self._notifier.findings()]
        findings += [Finding("scheduler_stuck", stuck, critical=True)] if stuck else []
        return Status(
            state="online" if running else "offline",
            site=config.site.id,
            mode=config.operation.mode,
            time=now,
            healthy=running and delivered and not stuck,
            alarms=self._alarms.update(findings, now) if running else (),
            plans=tuple(plans),
            next_run=next_run(config, now) if running else None,
            last_tick=self._last_tick,
            broker_connected=self._link.connected,
            weather_fetched_at=self._weather.fetched_at,
            setpoints=setpoint_status(config, lease),
            devices=tuple(device_statuses(config, self._inbox, lease, now)),
            loads=load_readings(config, self._inbox, now),
            demand=demand,
            counters=self._events.counts(),
        )

    def _tasks(self) -> list[Task]:
        weather, solve_s = self._config.weather, self._config.solver.time_limit_s
        publishing_s = 8 * self._config.mqtt.timeout_s + 60
        return [
            Task("weather", self._weather.fetch_if_due, (weather.retries + 1) * (weather.timeout_s + 60) + SPARE_S),
            Task("planning", self._planning.reconcile, 6 * solve_s + SPARE_S),
            Task("delivery", self._publisher.deliver, publishing_s + SPARE_S),
            Task("journal", self._record, SPARE_S),
            Task("realtime", self._steering.decide, SPARE_S),
            Task("setpoints", self._beat, publishing_s),
            Task("report", self._report, SPARE_S),
        ]

    def _record(self, now: dt.datetime) -> None:
        self._inbox.match_early_acks(now)
        if self._inbox.save(now) and not self._writer.problem:
            self._save_setpoints()
        if self._writer.tend(now):
            self._recall(now)
        else:
            self._cache.refresh(now)

    def _save_setpoints(self) -> None:
        unsaved = self._publisher.unsaved
        if rounds := [unsaved.popleft() for _ in range(len(unsaved))]:
            self._writer.later(object(), lambda journal: journal.add_setpoints(rounds))

    def _recall(self, now: dt.datetime) -> None:
        self._inbox.recall()
        self._weather.recall(now)
        self._cache.refresh(now)

    def _beat(self, now: dt.datetime) -> None:
        self._last_tick = self._config.site_time(now).replace(microsecond=0)
        self._publisher.send_setpoints(*self._steering.setpoints(now))
        if not self._stopping.is_set():
            self._publisher.send_status(self.status())

    def _report(self, _now: dt.datetime) -> None:
        self._writer.report(self.status())

    def _serve_page(self, serve: ServePage) -> None:
        web = self._config.web
        try:
            page = serve(self._config, self.status, lambda: self.journal)
        except Exception as error:  # a plan matters more than the page, whatever is wrong with it
            log.error("The page cannot be served on %s:%d (%s). Planning goes on.", web.host, web.port, error)
            return
        self._page.callback(page.stop)
        self.page_url = page.url
        log.info("The page is at %s", page.url)

    def _now(self) -> dt.datetime:
        return self._clock().astimezone(dt.UTC)
