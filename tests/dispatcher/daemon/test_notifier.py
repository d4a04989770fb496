"""Alarms through the real Apprise, to a webhook on loopback."""

import datetime as dt
import logging
import time

import pytest

from dispatcher.daemon import notifier as notifier_module
from dispatcher.daemon.alarms import AlarmBoard, Finding
from dispatcher.daemon.notifier import Notifier
from dispatcher.daemon.notify_services import NotifyError, read_services
from forecasts.errors import InputError
from tests.support.broker import PATIENCE_S, Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.link import NOW, ROOT
from tests.support.site import site_config
from tests.support.webhook import SECRET, Webhook

LATER = NOW + dt.timedelta(minutes=5)
WARNING, CRITICAL = Finding("weather_failing", "CWA is down."), Finding("broker_down", "No broker.", True)
NOBODY = f"json://127.0.0.1:1/{SECRET}"


@pytest.fixture
def hook():
    with Webhook() as running:
        yield running


@pytest.fixture
def notifying(tmp_path, monkeypatch):
    """Makes a notifier that has not started, and its board."""
    for name, seconds in {"GATHER_S": 0, "FIRST_RETRY_S": 0.01, "LAST_RETRY_S": 0.05, "FAREWELL_S": PATIENCE_S}.items():
        monkeypatch.setattr(notifier_module, name, seconds)
    made = []

    def make(urls, **alarms):
        made.append(Notifier(site_config(tmp_path, alarms=alarms), urls))
        return made[-1], AlarmBoard(made[-1].post)

    yield make
    for notifier in made:
        notifier.stop(LATER)


def test_a_daemon_sends_an_alarm_its_clearing_and_its_own_stop_while_other_services_are_dead(tmp_path, hook):
    with Mosquitto(tmp_path) as broker, CwaServer(forecast_of_now()) as cwa, Webhook() as hung:
        hung.answering.clear()
        (tmp_path / "urls").write_text(f"\ufeff# on call\r\n{hung.url}\r\n\r\n{NOBODY}, {hook.url}\r\n", "utf-8")
        path = write_noon_site(tmp_path, broker, cwa)
        with DaemonProcess(path, NOTIFY_URLS_FILE=str(tmp_path / "urls")) as daemon:
            wait_until(lambda: hung.messages and hook.messages)  # of the plan on made-up loads
            broker.stop()
            hook.wait_for("CRITICAL broker_down")
            broker.start()
            hook.wait_for("CLEARED broker_down")
            with Subscriber(broker) as battery:
                battery.wait_for(f"{ROOT}setpoint/battery")
            assert daemon.stop() == 0
        assert hook.wait_for("CRITICAL daemon_stopped") and len(hung.messages) == 1
        assert "service 2 (JSON) could not be reached" in daemon.log
    kept = [file.read_bytes() for file in (tmp_path / "state").iterdir()]
    assert SECRET not in f"{daemon.log}{kept}{battery.messages}{hook.messages}"


def test_a_start_clears_the_stop_before_it(site, hook, monkeypatch):
    monkeypatch.setenv("NOTIFY_URLS", hook.url)
    monkeypatch.setattr(notifier_module, "FAREWELL_S", PATIENCE_S)
    monkeypatch.setattr(notifier_module, "GATHER_S", 0)
    site.start().stop()
    assert [message["title"] for message in hook.messages] == ["xikou: CRITICAL daemon_stopped"]
    site.jump_to("2027-03-09 10:30").start()
    assert "from 2027-03-09 10:00:00 to 2027-03-09 10:30:00" in hook.wait_for("CLEARED daemon_stopped")


def test_a_service_that_keeps_failing_shows_in_the_daemons_status(site, monkeypatch):
    monkeypatch.setenv("NOTIFY_URLS", NOBODY)
    monkeypatch.setattr(notifier_module, "GATHER_S", 0)
    monkeypatch.setattr(notifier_module, "FIRST_RETRY_S", 0.01)
    site.broker.up = False
    site.start()
    assert "could not be reached" in wait_until(lambda: site.alarms().get("notify_failing")).message


def test_a_controllers_words_stay_text_for_a_service_that_takes_html(hook):
    [service] = read_services(f"{hook.url}&format=html")
    service.send("title", "<b>hot</b>", "critical")
    assert "&lt;b&gt;hot" in hook.messages[0]["message"]


def test_an_alarm_is_sent_once_and_so_is_its_clearing(notifying, hook):
    notifier, board = notifying(hook.url)
    notifier.start(NOW, None)
    for message in ("CWA is down.", "CWA is still down."):
        board.update([Finding("weather_failing", message), Finding("no_plan", "Passing.", True, grace_s=20)], NOW)
        hook.wait_for("WARNING")
    board.update([], LATER)
    hook.wait_for("CLEARED")
    assert [(message["type"], message["title"]) for message in hook.messages] == [
        ("warning", "xikou: WARNING weather_failing"),
        ("success", "xikou: CLEARED weather_failing"),
    ]
    assert hook.lines() == [
        "WARNING weather_failing, since 2027-04-15 10:20:30: CWA is down.",
        "CLEARED weather_failing, from 2027-04-15 10:20:30 to 2027-04-15 10:25:30: CWA is down.",
    ]


def test_the_least_severity_holds_back_a_warning_until_it_turns_critical(notifying, hook):
    notifier, board = notifying(hook.url, notify_severity="critical")
    notifier.start(NOW, None)
    for critical in (False, True, False):
        board.update([WARNING, Finding("not_delivered", "Not yet.", critical)], NOW)
    hook.wait_for("CRITICAL not_delivered")
    board.update([], LATER)
    hook.wait_for("CLEARED not_delivered")
    assert len(hook.lines()) == 2


def test_a_flood_is_grouped_with_the_worst_first_and_nothing_left_out(notifying, hook):
    notifier, board = notifying(hook.url)
    many = [Finding("ack_missing", "No answer.", device=f"chiller_{number}") for number in range(60)]
    for _ in range(500):
        board.update([*many, WARNING, CRITICAL], NOW)
        board.update([*many, CRITICAL], NOW)
    notifier.start(NOW, None)
    assert "raised 500 times" in hook.wait_for("CLEARED weather_failing")
    first, second = hook.messages
    assert first["title"].startswith("xikou: 1 critical, ") and first["message"].startswith("CRITICAL broker_down")
    assert (first["type"], len(hook.lines())) == ("failure", 62)
    assert max(len(first["message"]), len(second["message"])) <= notifier_module.BODY_CHARACTERS


def test_an_alarm_that_keeps_coming_and_going_slows_the_messages(notifying, hook):
    notifier, board = notifying(hook.url)
    notifier.start(NOW, None)
    for count in range(1, 6):
        board.update([WARNING] * (count % 2), NOW)
        wait_until(lambda count=count: len(hook.messages) == count)
    for count in range(6, 26):
        board.update([WARNING] * (count % 2), NOW)
        time.sleep(0.01)
    assert len(hook.messages) == 5
    notifier.stop(LATER)
    assert "raised 10 times" in hook.messages[5]["message"]


def test_a_failing_service_is_an_alarm_and_is_tried_until_it_has_everything(notifying, hook, caplog):
    with Webhook(503) as failing:
        notifier, board = notifying(f"{hook.url} {failing.url}")
        notifier.start(NOW, None)
        board.update([CRITICAL], NOW)
        [finding] = wait_until(lambda: list(notifier.findings()))
        assert finding.message == "NOTIFY_URLS: service 2 (JSON) answered with HTTP status 503."
        hook.wait_for("CRITICAL broker_down")
        board.update([WARNING], LATER)
        failing.status = 200
        assert "No broker." in failing.wait_for("CLEARED broker_down")
        failing.wait_for("WARNING weather_failing")
        wait_until(lambda: not list(notifier.findings()))
        notifier.stop(LATER)
    assert sum(line.startswith("CRITICAL broker_down") for line in hook.lines()) == 1
    assert caplog.text.count("HTTP status 503") == 1


def test_what_changes_while_a_message_is_under_way_is_sent_next(notifying, hook):
    notifier, board = notifying(hook.url)
    hook.answering.clear()
    notifier.start(NOW, None)
    board.update([CRITICAL], NOW)
    hook.wait_for("CRITICAL")
    board.update([], LATER)
    hook.answering.set()
    assert "times" not in hook.wait_for("CLEARED broker_down")


def test_no_librarys_log_or_error_gets_a_url(hook, caplog, capsys):
    caplog.set_level(1)
    hook.status = 404
    tls_to_a_plain_port = hook.url.replace("json:", "jsons:").replace("rto=120", "rto=0.2&cto=0.2")
    for service in read_services(f"{hook.url} {NOBODY} {tls_to_a_plain_port}"):
        with pytest.raises(NotifyError) as raised:
            service.send("title", "body", "test")
        assert SECRET not in f"{raised.value} {raised.value.__context__} {service}"
    logging.getLogger("urllib3").debug("another request")
    assert caplog.messages[-1] == "another request"
    assert SECRET not in caplog.text and "127.0.0.1" not in caplog.text
    assert SECRET not in "".join(capsys.readouterr())


@pytest.mark.parametrize("bad", [SECRET, f"nosuch://{SECRET}", f"tgram://{SECRET}", f"{NOBODY} nosuch://{SECRET}"])
def test_a_bad_url_is_named_by_its_line_alone(bad, caplog):
    caplog.set_level(1)
    with pytest.raises(InputError, match="NOTIFY_URLS: line 2") as raised:
        read_services(f"{NOBODY}\n{bad}")
    assert SECRET not in f"{raised.value}{caplog.text}"


def test_the_manuals_kinds_of_url_are_known():
    urls = (
        "line://token/user\ntgram://123456789:abcdefg_hijklmnop/12345\nmailtos://me:word@example.org?to=a@example.org"
    )
    names = [service.name for service in read_services(urls)]
    assert names == ["service 1 (Line)", "service 2 (Telegram)", "service 3 (E-Mail)"]
