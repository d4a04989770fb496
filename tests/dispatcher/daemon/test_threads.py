"""The tasks side by side, and the scheduler that wakes them."""

import datetime as dt
import socket
import threading

import pytest
from apscheduler.schedulers import base
from apscheduler.triggers import interval

from dispatcher.daemon import planning, scheduler, systemd
from dispatcher.daemon.scheduler import Scheduler, Task
from dispatcher.daemon.service import Daemon
from dispatcher.journal import Journal
from dispatcher.planning import driver
from dispatcher.web.server import serve
from forecasts.cwa.sample import sample_reply
from tests.support.broker import PATIENCE_S, wait_until
from tests.support.simulation import TOWNSHIP, codes
from tests.support.site import site_config


class Gate:
    """Lets calls through until it is shut, and then holds them until it is opened."""

    def __init__(self):
        self.opened, self.holding = threading.Event(), threading.Event()
        self.opened.set()

    def before(self, function):
        def gated(*arguments, **options):
            if not self.opened.is_set():
                self.holding.set()
            self.opened.wait(PATIENCE_S)
            return function(*arguments, **options)

        return gated


@pytest.fixture(autouse=True)
def quick_pulse(monkeypatch):
    monkeypatch.setattr(scheduler, "PULSE_S", 1)


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    gate.opened.set()


def start(site, fetch=lambda function: function):
    reply = fetch(lambda: sample_reply(site.now, TOWNSHIP))
    site.daemon = Daemon(site.config, clock=lambda: site.now, fetch=reply, link=site.broker.link)
    site.daemon.start(serve)
    wait_until(lambda: site.daemon.status().healthy, "a delivered plan")


def sent(site, topic, key):
    return [each[key][11:16] for each in site.broker.seen(topic)]


@pytest.mark.parametrize("slow", ["fetch", "solve", "disk"])
def test_setpoints_and_status_wait_for_nothing(site, gate, monkeypatch, slow):
    if slow == "solve":
        monkeypatch.setattr(driver, "make_plan", gate.before(driver.make_plan))
    if slow == "disk":
        monkeypatch.setattr(Journal, "add_plan", gate.before(Journal.add_plan))
    start(site, *([gate.before] if slow == "fetch" else []))
    gate.opened.clear()
    site.jump_to("2027-03-09 21:00")
    assert gate.holding.wait(PATIENCE_S)

    site.jump_to("2027-03-09 21:01")
    wait_until(lambda: "21:01" in sent(site, "setpoint/grid", "issued_at") and "21:01" in sent(site, "status", "time"))

    gate.opened.set()
    assert wait_until(lambda: site.broker.plan(site.tomorrow)).quality == "normal"


def test_a_forecast_that_comes_after_patience_has_run_out_gives_a_new_revision(site, gate, monkeypatch):
    monkeypatch.setattr(planning, "PATIENCE_TODAY_S", 0)
    gate.opened.clear()
    start(site, gate.before)
    assert site.broker.plan(site.today).sources.weather_kind == "climate"
    gate.opened.set()
    wait_until(lambda: "replan_weather" in codes(site.broker.plan(site.today)))


def test_a_port_that_is_taken_does_not_stop_planning(site, live, caplog):
    with socket.create_server(("127.0.0.1", 0)) as other:
        site.configure(web={"port": other.getsockname()[1]}, **live)
        start(site)
    assert (site.daemon.page_url, "The page cannot be served" in caplog.text) == (None, True)


def test_a_task_that_fails_is_an_alarm_and_lives_on(site, monkeypatch):
    start(site)
    with monkeypatch.context() as broken:
        broken.setattr(planning, "due_dates", None)
        wait_until(lambda: "scheduler_stuck" in site.alarms())
        assert not site.daemon.status().healthy
    wait_until(lambda: site.daemon.status().healthy)


@pytest.fixture
def timer(tmp_path, monkeypatch):
    """A scheduler, and what it has told systemd."""
    told = []
    monkeypatch.setenv("WATCHDOG_USEC", "100000")
    monkeypatch.setattr(systemd, "notify", told.append)
    running = Scheduler(site_config(tmp_path), lambda: dt.datetime.now(dt.UTC))
    yield running, told
    running.stop(0)


def test_the_watchdog_goes_hungry_while_a_task_hangs(timer, gate):
    (running, told), pulses = timer, []
    running.start([Task("planning", gate.before(lambda _: None), limit_s=0.2), Task("other", pulses.append, 60)])
    wait_until(lambda: told)
    gate.opened.clear()
    assert gate.holding.wait(PATIENCE_S)
    assert "planning" in wait_until(lambda: running.problem)

    def let_pulses_pass(count):
        before = len(pulses)
        wait_until(lambda: len(pulses) >= before + count)

    let_pulses_pass(1)
    told.clear()
    let_pulses_pass(2)
    assert told == []
    gate.opened.set()
    wait_until(lambda: told)


@pytest.mark.parametrize("days", [-1, 20 * 365])
def test_the_scheduler_carries_on_when_the_hosts_clock_jumps(timer, monkeypatch, days):
    class Jumped(dt.datetime):
        @classmethod
        def now(cls, tz=None):
            return dt.datetime.now(tz) + dt.timedelta(days=days)

    running, told = timer
    running.start([Task("any", lambda _: None, 60)])
    wait_until(lambda: told)
    for module in (base, interval):
        monkeypatch.setattr(module, "datetime", Jumped)
    told.clear()
    wait_until(lambda: len(told) > 5, "the watchdog to be fed")


def test_the_watchdog_of_another_process_is_not_fed(monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    assert systemd.watchdog_s() == 30
    monkeypatch.setenv("WATCHDOG_PID", "0")
    assert systemd.watchdog_s() is None
