"""`dispatcher run` as a process, against Mosquitto and an HTTP server."""

import datetime as dt
import gzip
import json
import os
import resource
import signal
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from dispatcher.journal import Journal
from dispatcher.journal.lock import REPORT_BYTES
from tests.support import cwa_server
from tests.support.broker import PATIENCE_S, Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import KEY, CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.simulation import DAY, ROOT, write_history
from tests.support.site import run_cli

DEVICES = "gas_turbine gas_boiler absorption_chiller electric_chiller battery heat_store grid renewables"
PASSWORD = "made-up-pass-4417"


@pytest.fixture
def cwa():
    with CwaServer(forecast_of_now()) as server:
        yield server


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def subscriber(broker):
    with Subscriber(broker) as listening:
        yield listening


def stored_plan(daemon):
    with suppress(OSError):
        if journal := Journal.read_only(daemon.config.journal.path):
            with closing(journal):
                return journal.latest_plan(daemon.today)
    return None


def state(subscriber):
    return subscriber.catch_up().received(ROOT + "status")[-1].json["state"]


def assert_no_secret(daemon):
    path = daemon.config.journal.path
    with closing(sqlite3.connect(path)) as connection:
        replies = [gzip.decompress(body) for (body,) in connection.execute("SELECT body_gzip FROM replies")]
    for content in (daemon.log.encode(), *replies, *(file.read_bytes() for file in path.parent.iterdir())):
        assert KEY.encode() not in content
        assert PASSWORD.encode() not in content
    assert "Traceback" not in daemon.log


def test_the_nightly_job_reaches_every_device_over_tls_at_the_sites_time(tmp_path, cwa):
    with Mosquitto(tmp_path, users={"us": PASSWORD}, client_certificates=True) as broker:
        live = write_history(tmp_path, dt.datetime.now(dt.UTC).date())
        path = write_noon_site(tmp_path, broker, cwa, mqtt=broker.section("us"), solver={"engine": "sso-de"}, **live)
        daemon = DaemonProcess(path, MQTT_PASSWORD=PASSWORD, TZ="Pacific/Chatham")
        plan_at = (dt.datetime.now(daemon.config.zone) + dt.timedelta(seconds=9)).replace(microsecond=0)
        daemon.environment["DISPATCHER_SCHEDULE__PLAN_AT"] = f"{plan_at:%H:%M:%S}"
        with Subscriber(broker, username="us") as subscriber, daemon:
            tomorrow = subscriber.wait_for(f"{ROOT}plan/{daemon.today + DAY}", timeout_s=2 * PATIENCE_S).json
            today = subscriber.wait_for(f"{ROOT}plan/{daemon.today}").json
            for device in DEVICES.split():
                schedule = subscriber.wait_for(f"{ROOT}schedule/{device}/{tomorrow['date']}").json
                setpoint = subscriber.wait_for(f"{ROOT}setpoint/{device}")
                assert (schedule["plan_id"], len(schedule["steps"])) == (tomorrow["plan_id"], 24)
                assert (setpoint.json["plan_id"], setpoint.json["mode"]) == (today["plan_id"], "live")
                assert 0 < setpoint.expiry_s <= 180
            assert dt.datetime.fromisoformat(tomorrow["created_at"]) >= plan_at
            assert tomorrow["initial"]["battery_kwh"] == today["steps"][-1]["battery_kwh"]
            subscriber.wait_for(ROOT + "status", lambda status: status.json["healthy"])

            assert daemon.stop() == 0
            assert state(subscriber) == "offline"
    assert cwa.requests[0].key == KEY
    assert_no_secret(daemon)


def test_commands_work_beside_a_daemon_and_a_second_daemon_is_refused(tmp_path, broker, cwa, subscriber):
    with DaemonProcess(write_noon_site(tmp_path, broker, cwa)) as daemon:
        daemon.wait_for_status(lambda status: status.healthy, "a delivered plan")
        options = {"env": daemon.environment, "cwd": tmp_path}

        second = run_cli("run", **options)
        assert (second.returncode, "Another daemon is running" in second.stderr) == (1, True)
        assert state(subscriber) == "online"

        published = json.loads(run_cli("plan", "--date", daemon.today, "--publish", "--json", **options).stdout)
        answer = {"plan_id": published["plan_id"], "status": "accepted"}
        subscriber.wait_for(ROOT + "setpoint/grid", lambda setpoint: setpoint.json["plan_id"] == answer["plan_id"])
        subscriber.publish(ROOT + "telemetry/battery", b"\xff" * 100_000)
        subscriber.publish(ROOT + "ack/battery", answer)
        daemon.wait_for_status(lambda now: "accepted" in {a.status for a in now.plans[0].acknowledgements}, "the ack")

        status = json.loads(run_cli("status", "--json", **options).stdout)
        assert (status["state"], status["healthy"], status["broker_connected"]) == ("online", True, True)
        assert [plan["plan_id"] for plan in status["plans"]] == [published["plan_id"]]
        assert status["counters"]["telemetry_ignored_oversized"] == 1


def test_a_late_broker_gets_the_plan_and_so_does_one_that_restarts_empty(tmp_path, cwa):
    broker = Mosquitto(tmp_path)
    with DaemonProcess(write_noon_site(tmp_path, broker, cwa)) as daemon:
        plan = wait_until(lambda: stored_plan(daemon), "a stored plan")
        assert "refused" in daemon.wait_for_alarm("broker_down").message
        assert not daemon.status().healthy
        for _ in range(2):
            with broker, Subscriber(broker) as subscriber:
                assert subscriber.wait_for(f"{ROOT}schedule/renewables/{plan.date}").json["plan_id"] == plan.plan_id
                subscriber.wait_for(ROOT + "status", lambda status: status.json["healthy"])
        with broker, Subscriber(broker) as subscriber:
            subscriber.wait_for(ROOT + "status")
            subscriber.publish(ROOT + "ack/battery", {"plan_id": plan.plan_id, "status": "rejected", "reason": "hot"})
            assert "hot" in daemon.wait_for_alarm("ack_rejected").message


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_refusal_by_the_acl_is_an_alarm_and_no_delivery(tmp_path, cwa, protocol):
    acl = f"user us\ntopic read #\ntopic write {ROOT}status"
    with Mosquitto(tmp_path, users={"us": PASSWORD}, acl=acl) as broker:
        path = write_noon_site(tmp_path, broker, cwa, mqtt=broker.section("us", protocol=protocol))
        with DaemonProcess(path, MQTT_PASSWORD=PASSWORD) as daemon:
            assert ROOT in daemon.wait_for_alarm("publish_refused").message
            daemon.wait_for_alarm("not_delivered")
            status = daemon.status()
            assert (status.healthy, status.plans[0].delivered_at) == (False, None)
            assert "Alarm publish_refused" in daemon.log


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (cwa_server.unauthorized(), "HTTP 401"),
        (cwa_server.failing(500), "HTTP 500"),
        (cwa_server.good(f"<html>No page at ?Authorization={KEY}</html>".encode()), "F-D0047-085"),
        (cwa_server.empty(), "holds no township"),
    ],
    ids=["401", "500", "junk", "empty"],
)
def test_a_failing_cwa_gives_a_degraded_plan_that_says_why(tmp_path, broker, cwa, subscriber, answer, reason):
    cwa.answer = answer
    with DaemonProcess(write_noon_site(tmp_path, broker, cwa)) as daemon:
        plan = subscriber.wait_for(ROOT + "plan/+").json
        assert reason in daemon.wait_for_alarm("weather_failing").message
        assert daemon.stop() == 0
    warnings = {warning["code"]: warning["message"] for warning in plan["warnings"]}
    assert (plan["quality"], plan["sources"]["weather_kind"]) == ("degraded", "climate")
    assert reason in warnings["weather_fallback"]
    assert_no_secret(daemon)


def test_a_slow_cwa_holds_up_neither_the_plan_nor_the_stop(tmp_path, broker, cwa, subscriber):
    cwa.answer = cwa_server.slow()
    with DaemonProcess(write_noon_site(tmp_path, broker, cwa, weather={"timeout_s": 120, "retries": 10})) as daemon:
        subscriber.wait_for(ROOT + "setpoint/grid")
        assert "CWA has given no forecast yet" in json.dumps(subscriber.wait_for(ROOT + "plan/+").json["warnings"])
        assert len(cwa.requests) == 1
        assert daemon.stop(signal.SIGINT) == 0
    assert state(subscriber) == "offline"


def test_a_plan_stored_before_kill_9_is_delivered_by_the_next_daemon(tmp_path, broker, cwa):
    path = write_noon_site(tmp_path, broker, cwa)
    broker.freeze()
    with DaemonProcess(path) as first:
        plan = wait_until(lambda: stored_plan(first), "a stored plan")
        assert first.stop(signal.SIGKILL) == -signal.SIGKILL
    dead = first.status()
    assert (dead.state, dead.healthy, dead.plans[0].delivered_at) == ("offline", False, None)
    broker.thaw()

    with Subscriber(broker) as subscriber, DaemonProcess(path) as second:
        second.wait_for_status(lambda status: status.healthy, "a delivered plan")
        assert [message.json["plan_id"] for message in subscriber.catch_up().received(ROOT + "plan/+")][:1] == [
            plan.plan_id
        ]
        assert stored_plan(second) == plan
        second.stop(signal.SIGKILL)
        subscriber.wait_for(ROOT + "status", lambda will: will.json["state"] == "offline")


@contextmanager
def small_disk(folder):
    """Yields `full(daemon)`: a real disk of 1 MB where one may be mounted, else a limit on the process's files."""
    folder.mkdir()
    mounted = (
        subprocess.run(f"mount -t tmpfs -o size=1m none '{folder}'", shell=True, capture_output=True).returncode == 0
    )

    @contextmanager
    def full(daemon):
        if mounted:
            with suppress(OSError), (folder / "filler").open("wb", buffering=0) as filler:
                while True:
                    filler.write(bytes(4096))
            yield
            (folder / "filler").unlink()
        else:
            _, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
            before = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (REPORT_BYTES, hard))
            yield
            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, before)

    try:
        yield full
    finally:
        if mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)


def test_on_a_full_disk_a_plan_still_goes_out_and_is_stored_when_there_is_room(tmp_path, broker, cwa, subscriber):
    daemon = DaemonProcess(write_noon_site(tmp_path, broker, cwa), PYTHONDONTWRITEBYTECODE="1")
    with small_disk(tmp_path / "state") as full, daemon:
        first = daemon.wait_for_status(lambda status: status.healthy, "a delivered plan").plans[0]
        with full(daemon):
            out = {"time": dt.datetime.now(dt.UTC).isoformat(), "available": False}
            subscriber.publish(ROOT + "telemetry/gas_turbine", out)
            sent = subscriber.wait_for(ROOT + "setpoint/gas_turbine", lambda m: m.json["revision"] > first.revision)
            assert sent.json["power_kw"] == 0
            daemon.wait_for_alarm("journal_failing")
            unsaved = stored_plan(daemon)
            assert unsaved is None or unsaved.plan_id == first.plan_id
        wait_until(lambda: (plan := stored_plan(daemon)) and plan.plan_id == sent.json["plan_id"], "the plan's storing")
        daemon.wait_for_status(lambda status: "journal_failing" not in {a.code for a in status.alarms}, "no alarm")
        assert not list((tmp_path / "state").glob("*damaged*"))


def test_systemd_hears_of_start_life_and_a_stop_in_the_middle_of_a_solve(tmp_path, broker, cwa, subscriber):
    endless = {"engine": "sso-de", "evaluations": 10_000_000, "time_limit_s": 600}
    # A socket's path must be short, and pytest's folders are not.
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(Path(folder, "notify")))
        systemd.settimeout(PATIENCE_S)
        path = write_noon_site(tmp_path, broker, cwa, solver=endless)
        with DaemonProcess(path, NOTIFY_SOCKET=address, WATCHDOG_USEC="1000000") as daemon:
            wait_until(lambda: systemd.recv(100) == b"READY=1")
            daemon.wait_for_status(lambda status: status.weather_fetched_at, "the forecast")
            assert [systemd.recv(100) for _ in range(3)] == [b"WATCHDOG=1"] * 3
            subscriber.wait_for(ROOT + "status")
            daemon.process.terminate()
            wait_until(lambda: systemd.recv(100) == b"STOPPING=1")
            assert daemon.process.wait(PATIENCE_S) == 0
    assert stored_plan(daemon) is None
    assert state(subscriber) == "offline"


def test_sigterm_ends_a_start_that_is_stuck(tmp_path):
    os.mkfifo(path := tmp_path / "config.toml")
    with DaemonProcess(path) as daemon, path.open("wb"):  # it opens once the daemon is reading it
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_signal_that_the_kernel_hands_to_another_thread_still_stops_it(tmp_path):
    os.mkfifo(path := tmp_path / "config.toml")
    with DaemonProcess(path) as daemon, path.open("wb"):
        pid = daemon.process.pid
        wait_until(lambda: Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] == "S")
        other = next(int(task.name) for task in Path(f"/proc/{pid}/task").iterdir() if int(task.name) != pid)
        os.kill(other, signal.SIGTERM)
        assert daemon.process.wait(PATIENCE_S) == 0


def test_a_missing_key_is_bad_input_and_nothing_is_created(tmp_path, broker, cwa, subscriber):
    result = run_cli("run", "--config", write_noon_site(tmp_path, broker, cwa))

    assert (result.returncode, result.stderr.startswith("error: CWA_API_KEY is not set")) == (2, True)
    assert not (tmp_path / "state").exists()
    assert subscriber.catch_up().received() == []
