"""The daemon: its parts joined, started and stopped."""

import copy
import datetime as dt
import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol

from dispatcher.config import Config, site
from dispatcher.config.secrets import read_secret
from dispatcher.daemon.alarms import AlarmBoard, finding
from dispatcher.daemon.events import Events
from dispatcher.daemon.health import Health
from dispatcher.daemon.history import HistoryFile
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.live_status import device_statuses, load_readings, setpoint_status
from dispatcher.daemon.logbook import Logbook
from dispatcher.daemon.notifier import Notifier
from dispatcher.daemon.plan_cache import PlanCache
from dispatcher.daemon.planning import Planning
from dispatcher.daemon.plant_alarms import plant_findings
from dispatcher.daemon.publisher import Publisher
from dispatcher.daemon.reloading import ConfigFile, Reloader
from dispatcher.daemon.scheduler import Scheduler, Task
from dispatcher.daemon.steering import Steering
from dispatcher.daemon.weather import WeatherDesk
from dispatcher.journal import Journal
from dispatcher.journal.lock import last_report
from dispatcher.journal.standing import reported_actions
from dispatcher.mqtt.link import Link
from dispatcher.records.operator import RUNNING_NAME, Running
from dispatcher.records.status import Status, describe_plan, next_run
from dispatcher.records.text import as_unicode

log = logging.getLogger(__name__)

STOP_WAIT_S = 0.5
SPARE_S = 300
ORDERS_EVERY_S, STEERING_EVERY_S = 0.25, 1.0


class Page(Protocol):
    url: str

    def reconfigure(self, config: Config) -> None: ...

    def stop(self) -> None: ...


ServePage = Callable[[Config, Callable[[], Status], Callable[[], Journal | None]], Page]


class Daemon:
    """Plans, publishes and listens from `start` to `stop`.

    To run it on a clock of your own, call `open` instead of `start`, and then `tick` for each moment.

    file: where `config` came from, to be watched and reloaded.
    api_key, password, notify_urls: instead of the environment's.
    fetch, link: stand-ins for CWA's client and for the `Link` class.
    Making one raises `InputError` for a missing key, an unreadable history, bad TLS files or a bad URL.
    """

    def __init__(
        self,
        config: Config,
        *,
        file: ConfigFile | None = None,
        clock: Callable[[], dt.datetime] = partial(dt.datetime.now, dt.UTC),  # noqa: B008
        api_key: str | None = None,
        password: str | None = None,
        notify_urls: str | None = None,
        fetch: Callable[[], bytes] | None = None,
        link: Callable[..., Link] = Link,
    ) -> None:
        self._config, self._file, self._clock, self._notify_urls = config, file, clock, notify_urls
        self._stopping, self._lifecycle = threading.Event(), threading.Lock()
        # A client is made for each fetch, so that a key file which has been renewed is read again.
        client = partial(site.cwa_client, api_key=api_key, stop=self._stopping)
        self._try_weather: Callable[[Config], object] = (lambda _: None) if fetch else client
        self._try_weather(config)
        self._scheduler = Scheduler(config, self._now)
        self._events = events = Events(self._scheduler.wake)
        self._writer = writer = JournalWriter(config, events)
        self._logbook = logbook = Logbook(writer, events)
        self._cache = cache = PlanCache(config, writer, logbook, events)
        self._inbox = inbox = Inbox(config, cache, writer, events, self._now)
        self._weather = weather = WeatherDesk(config, fetch or (lambda: client(self._config).fetch()), writer, events)
        self._link = link(
            config,
            password or read_secret("MQTT_PASSWORD"),
            now=self._now,
            on_connect=lambda: self._publisher.connected(self._now()),
            on_message=lambda topic, payload, _retained: inbox.receive(topic, payload, self._now()),
            will=True,
        )
        self._publisher: Publisher = Publisher(config, self._link, cache, events)
        self._history = history = HistoryFile(config)
        self._steering = steering = Steering(config, cache, inbox, self._publisher, logbook, events, self._now)
        self._planning = Planning(config, cache, weather, history, inbox, steering, logbook, writer, events)
        self._reloader = Reloader(config, file, logbook, self._reconfigure)
        self._health = Health(config, cache, weather, history, inbox, writer, self._publisher, self._link)
        self._notifier = Notifier(config, notify_urls)
        self._alarms = AlarmBoard(lambda change: self._notifier.post(change))
        self._last_tick: dt.datetime | None = None
        self._page: Page | None = None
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
        self._logbook.recall(reported_actions(self._config))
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

    def reload(self) -> None:
        """Have the file read again, as SIGHUP does. It does not wait."""
        self._reloader.signal(self._now())
        self._events.wake()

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
        if self._page:
            self._page.stop()
        self._writer.close()
        self._notifier.stop(self._now())

    def status(self) -> Status:
        """As of this instant, whatever the tasks are busy with."""
        config, now = self._config, self._config.site_time(self._now()).replace(microsecond=0)
        entries, in_force, stuck = self._cache.current(now), self._cache.in_force(now), self._scheduler.problem
        plans = [describe_plan(config, entry.plan, entry.delivered_at, entry.answers, now) for entry in entries]
        running = not self._stopping.is_set()
        delivered = in_force is not None and in_force.is_delivered(now, connected=self._link.connected)
        state, standing, lease = self._inbox.site(), self._logbook.standing(now), self._publisher.lease(now)
        demand, since = state.imports.status(config, now), self._publisher.listening_since
        findings = [*self._health.findings(plans, self._planning.failures, state, now), *self._notifier.findings()]
        findings += [
            *plant_findings(config, state, demand, standing.active(now), since, now),
            *self._reloader.findings(),
        ]
        findings += [finding("scheduler_stuck", critical=True, detail=stuck)] if stuck else []
        return Status(
            state="online" if running else "offline",
            site=config.site.id,
            mode=config.operation.mode,
            time=now,
            healthy=running and delivered and not stuck,
            alarms=self._alarms.update(findings, now) if running else (),
            plans=tuple(plans),
            pause=standing.pause,
            overrides=standing.orders,
            next_run=next_run(config, now) if running else None,
            last_tick=self._last_tick,
            broker_connected=self._link.connected,
            weather_fetched_at=self._weather.fetched_at,
            setpoints=setpoint_status(config, lease),
            devices=tuple(device_statuses(config, state, lease, now)),
            loads=load_readings(config, state),
            demand=demand,
            counters=self._events.counts(),
        )

    def _tasks(self) -> list[Task]:
        weather, solve_s = self._config.weather, self._config.solver.time_limit_s
        publishing_s = 8 * self._config.mqtt.timeout_s + 60
        return [
            Task("orders", self._take_orders, SPARE_S, ORDERS_EVERY_S),
            Task("reload", self._reloader.tend, SPARE_S),
            Task("weather", self._weather.fetch_if_due, (weather.retries + 1) * (weather.timeout_s + 60) + SPARE_S),
            Task("planning", self._planning.reconcile, 6 * solve_s + SPARE_S),
            Task("delivery", self._publisher.deliver, publishing_s + SPARE_S),
            Task("journal", self._record, SPARE_S),
            Task("realtime", self._steering.decide, SPARE_S, STEERING_EVERY_S),
            Task("setpoints", self._beat, publishing_s),
            Task("report", self._report, SPARE_S),
        ]

    def _take_orders(self, now: dt.datetime) -> None:
        self._logbook.refresh()
        self._logbook.announce_edges(now)
        self._inbox.take_orders(self._logbook.actions, now)

    def _reconfigure(self, config: Config) -> None:
        """All that can be refused comes first. If a part fails after that, all go back to the old configuration."""
        self._try_weather(config)
        old, history, notifier = self._config, HistoryFile(config), Notifier(config, self._notify_urls)
        old_history, is_new_notifier = copy.copy(self._history), not notifier.is_like(self._notifier)
        try:
            self._hand_out(config, history)
            if is_new_notifier:
                notifier.start(self._now(), None)
        except Exception:
            self._hand_out(old, old_history)
            raise
        self._save_config()
        if is_new_notifier:
            retired, self._notifier = self._notifier, notifier
            retired.retire()
            for change in self._alarms.announced():
                notifier.post(change)

    def _hand_out(self, config: Config, history: HistoryFile) -> None:
        """What builds something comes first, so that no plan is begun on a configuration that is then taken back."""
        self._config = self._health.config = config
        if self._page:
            self._page.reconfigure(config)
        self._scheduler.reconfigure(config, self._tasks())
        self._history.replace_with(history)
        # The plans are marked as outdated before real time hears of the change.
        parts = self._link, self._writer, self._weather, self._inbox, self._planning, self._cache, self._steering
        for part in (*parts, self._publisher):
            part.reconfigure(config)

    def _save_config(self) -> None:
        running = Running(path=self._file and as_unicode(str(self._file.path.resolve())), config=self._config)
        self._writer.later(RUNNING_NAME, lambda journal: journal.set_state(RUNNING_NAME, running))

    def _record(self, now: dt.datetime) -> None:
        self._inbox.match_early_acks(now)
        self._inbox.save(now)
        if not self._writer.problem:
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
        self._save_config()
        self._inbox.recall(now)
        self._weather.recall(now)
        self._cache.refresh(now)

    def _beat(self, now: dt.datetime) -> None:
        self._last_tick = self._config.site_time(now).replace(microsecond=0)
        self._steering.steer(now)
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
        self._page, self.page_url = page, page.url
        log.info("The page is at %s", page.url)

    def _now(self) -> dt.datetime:
        return self._clock().astimezone(dt.UTC)
