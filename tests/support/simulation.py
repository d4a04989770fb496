"""The real daemon, planner and journal on a clock that a test moves, with a broker and a CWA kept in memory.

site = Simulation(tmp_path, "2027-03-09 10:00").start()
site.report("battery", soc=0.9)
site.advance(minutes=1)
site.broker.plan(site.today)
"""

import datetime as dt
import json
import resource
from collections import deque
from contextlib import closing, contextmanager, nullcontext, suppress
from fnmatch import fnmatch
from unittest.mock import patch

import pandas as pd

from dispatcher.config import load_config
from dispatcher.daemon.reloading import ConfigFile
from dispatcher.daemon.service import Daemon
from dispatcher.journal import Journal
from dispatcher.journal.lock import REPORT_BYTES
from dispatcher.journal.standing import record_action
from dispatcher.mqtt.link import Delivery
from dispatcher.records.operator import Action
from dispatcher.records.plan import Plan
from forecasts.cwa.sample import sample_reply
from forecasts.loads.sample import sample_loads
from tests.support.site import site_config

ROOT = "microgrid/xikou/"
TOWNSHIP = "烈嶼鄉"
DAY = dt.timedelta(days=1)


class Killed(BaseException):
    """Stands for kill -9: no handler of the daemon's catches it."""


class Woken:
    again = False

    def __call__(self):
        self.again = True


class MemoryBroker:
    """It is its own `Link`. `log` holds the latest (topic below the root, payload) that it took."""

    def __init__(self):
        self.up, self.refusing, self.started = True, False, False
        self.retained, self.log, self.altered = {}, deque(maxlen=5000), set()
        self.before_publish = self.after_publish = lambda *_: None

    def link(self, _config, _password, *, now, on_connect, on_message, will):
        self._now, self._on_connect, self._on_message, self.started = now, on_connect, on_message, False
        return self

    @property
    def connected(self):
        return self.up and self.started

    @property
    def problem(self):
        return None if self.up else "Broker: the connection was refused."

    def start(self):
        self.started = True
        if self.up:
            self._on_connect()

    def reconfigure(self, _config):
        pass

    def stop(self):
        self.started = False

    def come_back(self, *, empty=False):
        self.up = True
        if empty:
            self.retained.clear()
        if self.started:
            self._on_connect()

    def held_revisions(self, _timeout_s):
        held = sorted((revision, topic[-10:]) for topic, (_, revision) in self.retained.copy().items() if revision)
        return {dt.date.fromisoformat(date): revision for revision, date in held}

    def held_devices(self, date):
        return {topic.split("/")[1] for topic in self.retained.copy() if fnmatch(topic, f"schedule/*/{date}")}

    def altered_topics(self):
        return {ROOT + topic for topic in self.altered}

    def publish(self, messages):
        if not self.connected:
            return Delivery(False, detail=self.problem or "stopped")
        if self.refusing:
            return Delivery(False, True, "Broker: it refused (Not authorized).")
        for message in messages:
            assert message.expires_at is None or message.expires_at > self._now(), f"{message.topic} has expired"
            topic, content = message.topic.removeprefix(ROOT), json.loads(message.payload or "null")
            self.before_publish(topic, content)
            self.log.append((topic, message.payload))
            self.altered.discard(topic)
            if message.retain and content:
                self.retained[topic] = message.payload, content.get("revision")
            elif message.retain:
                self.retained.pop(topic, None)
            self.after_publish(topic, content)
        return Delivery(True)

    def send(self, topic, content):
        """From a controller to the daemon."""
        if self.connected:
            payload = content if isinstance(content, bytes) else json.dumps(content, default=str).encode()
            self._on_message(ROOT + topic, payload, False)

    def plan(self, date):
        payload, _ = self.retained.get(f"plan/{date}", (None, None))
        return payload and Plan.model_validate_json(payload)

    def seen(self, topic):
        return [json.loads(payload) for name, payload in self.log.copy() if name == topic and payload]


class Simulation:
    """cwa: what a fetch gives. Bytes, an exception to raise, or `None` for the sample forecast of `weather_seed`.
    answer: what each controller says to a schedule, as (status, reason); `None` is silence.
    """

    def __init__(self, folder, start="2027-03-09 10:00", **sections):
        self.folder, self.broker, self.daemon = folder, MemoryBroker(), None
        self._unsynced = None
        self.configure(**sections)
        self.jump_to(start)
        self.cwa, self.weather_seed, self.fetches, self.disk_full = None, 0, 0, False
        self.answer = lambda device, schedule: ("accepted", None)
        self.broker.after_publish = self.acknowledge

    def configure(self, **sections):
        self.config = site_config(self.folder, **({"solver": {"engine": "milp"}} | sections))

    @property
    def today(self):
        return self.config.site_time(self.now).date()

    @property
    def tomorrow(self):
        return self.today + DAY

    def start(self):
        file = ConfigFile(self.folder / "config.toml", lambda path: load_config(path, {}))
        self.daemon = Daemon(self.config, file=file, clock=lambda: self.now, fetch=self._fetch, link=self.broker.link)
        with self._disk():
            self.daemon.open()
        return self.tick()

    def stop(self):
        with self._disk():
            self.daemon.stop()
        self.daemon = None

    def kill(self):
        """Nothing is flushed and nothing said. Only the operating system's part is done: the files are closed."""
        self.daemon._writer.close()
        self.broker.stop()
        self.daemon = None

    def restart(self, **sections):
        self.stop()
        if sections:
            self.configure(**sections)
        return self.start()

    def order(self, verb, device=None, hold_kw=None, *, after_minutes=0, minutes=None):
        """Put an order in the journal, as a command does."""
        start = self.now + dt.timedelta(minutes=after_minutes)
        window = {"start": start, "end": start + dt.timedelta(minutes=minutes)} if minutes else {}
        action = Action(at=self.now, who="tester", verb=verb, reason="a test", device=device, hold_kw=hold_kw, **window)
        with closing(Journal.open(self.config.journal.path, verify=False)) as journal:
            record_action(self.config, journal, action)
        return self

    def tick(self):
        """Rounds of all the tasks until none wakes the others, as the daemon's threads would run them."""
        self._skip_syncing()
        woken = self.daemon._events.wake = Woken()
        for _ in range(10):
            woken.again = False
            with self._disk():
                self.daemon.tick(self.now)
            if not woken.again:
                return self
        raise AssertionError("the daemon does not come to rest")

    def advance(self, **span):
        self.now += dt.timedelta(**span)
        return self.tick()

    def jump_to(self, site_time):
        self.now = self.config.site_time(dt.datetime.fromisoformat(site_time)).astimezone(dt.UTC)
        return self

    def report(self, device, **values):
        self.broker.send(f"telemetry/{device}", {"time": self.now.isoformat(), **values})

    def acknowledge(self, topic, content):
        if topic.startswith("schedule/") and content and (answer := self.answer(content["device"], content)):
            ack = {"plan_id": content["plan_id"], "status": answer[0], "reason": answer[1]}
            self.broker.send(f"ack/{content['device']}", ack)

    def alarms(self):
        return {alarm.code: alarm for alarm in self.daemon.status().alarms}

    def plans(self):
        """Today's and tomorrow's as the daemon has them, whether or not they are stored or delivered."""
        return {entry.plan.date: entry.plan for entry in self.daemon._cache.current(self.now)}

    def revisions(self, date=None):
        return self.daemon.journal.revisions(date or self.today)

    def _fetch(self):
        self.fetches += 1
        if isinstance(self.cwa, Exception):
            raise self.cwa.with_traceback(None)
        return sample_reply(self.now, TOWNSHIP, self.weather_seed) if self.cwa is None else self.cwa

    def _skip_syncing(self):
        """No test cuts the power, and waiting for the disk would take most of a soak's time."""
        if (journal := self.daemon.journal) and journal is not self._unsynced:
            with suppress(OSError), journal.database.reading() as connection:
                connection.execute("PRAGMA synchronous = OFF")
                self._unsynced = journal

    def _disk(self):
        return files_limited_to(REPORT_BYTES) if self.disk_full else nullcontext()


@contextmanager
def files_limited_to(size):
    """The kernel refuses this process any write beyond `size` bytes into a file."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    try:
        with patch("sys.dont_write_bytecode", True):  # Python would keep a .pyc that the limit had cut short
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


def write_history(folder, until, days=21, scale=1.0):
    """Generated loads that stand for measured ones. Returns the sections of a live site that learns from them."""
    hours = pd.date_range(end=pd.Timestamp(str(until), tz="Asia/Taipei"), periods=24 * days, freq="h")
    loads = sample_loads(hours)
    loads[["electric_kw", "heat_kw", "cooling_kw"]] *= scale
    folder.mkdir(parents=True, exist_ok=True)
    loads.to_csv(folder / "history.csv", index_label="timestamp")
    return {"loads": {"history": "history.csv"}, "operation": {"mode": "live"}}


def codes(plan):
    return {warning.code for warning in plan.warnings}
