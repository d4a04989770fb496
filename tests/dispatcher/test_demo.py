"""The demo, as a newcomer runs it."""

import datetime as dt
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from dispatcher.demo.stage import running_demo
from tests.support.broker import PATIENCE_S, wait_until
from tests.support.site import run_cli

DEVICES = "gas_turbine gas_boiler absorption_chiller electric_chiller battery heat_store grid renewables"


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


def test_the_demo_ignores_its_surroundings_and_leaves_nothing_behind(tmp_path, scratch):
    (tmp_path / "config.toml").write_text("not TOML")
    with socket.create_server(("127.0.0.1", 0)) as bystander:
        port = bystander.getsockname()[1]
        environment = dict.fromkeys(
            ["http_proxy", "HTTP_PROXY", "all_proxy", "mqtt_proxy", "DISPATCHER_WEATHER__BASE_URL"],
            f"http://127.0.0.1:{port}",
        )
        environment |= {"DISPATCHER_MQTT__PORT": str(port), "DISPATCHER_JOURNAL__PATH": str(scratch / "journal")}
        environment |= {"CWA_API_KEY_FILE": "absent", "MQTT_PASSWORD_FILE": "absent", "no_proxy": "", "NO_PROXY": ""}
        environment |= {"NOTIFY_URLS": f"json://127.0.0.1:{port}"}
        done = run_cli("demo", env=environment | {"TMPDIR": str(scratch), "TZ": "America/Lima"}, cwd=tmp_path)
        bystander.setblocking(False)
        with pytest.raises(BlockingIOError):
            bystander.accept()
    assert done.returncode == 0, done.stderr
    assert len(done.stderr.splitlines()) == 1, done.stderr
    assert "normal, live mode" in done.stdout
    assert "made-up sample" in done.stdout
    loads_kw = re.search(r"load is (\d+) kW, where (\d+) kW was planned", " ".join(done.stdout.split()))
    assert int(loads_kw[1]) > int(loads_kw[2]) + 15
    assert len(re.findall(r"^ \d\d:00 ", done.stdout, re.MULTILINE)) == 24
    assert re.findall(r"^ (\w+) +24 .* accepted .*(?:follow|balance)", done.stdout, re.MULTILINE) == DEVICES.split()
    replay = [sys.executable, "-m", "dispatcher", "replay", "--sample", "--out", "replay-sample"]
    assert shlex.split(done.stdout.splitlines()[-1]) == replay
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["config.toml", "scratch"]


def test_the_controllers_hold_the_plan_and_the_day_so_far_is_near_it(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with running_demo(dt.date(2027, 7, 31)) as demo:
        plan, status = demo.await_tomorrow(), demo.daemon.status()
        assert (plan.date, status.healthy, status.alarms) == (dt.date(2027, 8, 1), True, ())
        assert (plan.initial.source in ("plan", "telemetry"), plan.sources.weather_kind) == (True, "forecast")
        for controller in demo.controllers[:-1]:
            received = [step.power_kw for step in controller.schedules[-1].steps]
            assert received == [getattr(step, f"{controller.device}_kw") for step in plan.steps]
        today = demo.daemon.journal.revisions(dt.date(2027, 7, 31))[0]
        measured = demo.daemon.journal.measured(today.valid_from, today.steps[21].start, "Asia/Taipei")
    planned_kw = [step.electric_load_kw for step in today.steps[:21]]
    assert list(measured["electric_kw"]) == pytest.approx(planned_kw, rel=0.25)
    assert list(measured["electric_kw"]) != pytest.approx(planned_kw, rel=0.01)
    supply_kw = measured[["gas_turbine_kw", "grid_kw", "battery_kw", "renewables_kw"]].sum(axis=1)
    demand_kw = measured["electric_kw"] + measured["electric_chiller_kw"] / demo.config.electric_chiller[0].cop
    assert list(supply_kw) == pytest.approx(list(demand_kw), abs=0.01)


def test_the_hospital_runs_with_a_controller_for_each_unit(tmp_path):
    done = run_cli("demo", "--example", "hospital", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "normal, live mode" in done.stdout and "demo --example hospital --serve" in done.stdout
    answered = re.findall(r"^ (\w+) +24 .* accepted .*(?:follow|balance)", done.stdout, re.MULTILINE)
    assert {"engine_1", "engine_2", "chiller_1", "chiller_2", "cold_store", "grid"} <= set(answered)
    assert int(re.search(r"load is (\d+) kW", " ".join(done.stdout.split()))[1]) > 600


def test_serve_moves_off_a_taken_port_and_ends_cleanly(tmp_path, scratch):
    output = tmp_path / "output"
    with socket.create_server(("127.0.0.1", 0)) as taken, output.open("w") as file:
        port = taken.getsockname()[1]
        command = [sys.executable, "-m", "dispatcher", "demo", "--serve", "--port", str(port)]
        environment = os.environ | {"TMPDIR": str(scratch)}
        demo = subprocess.Popen(command, stdout=file, stderr=subprocess.PIPE, text=True, env=environment)
        try:
            url = wait_until(lambda: re.search(r"page is at (\S+) ", output.read_text("utf-8")), "the page", 180)[1]
            page = HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)
            page.request("GET", "/healthz")
            assert page.getresponse().read() == b"ok\n"
            page.request("GET", "/")
            assert "made-up sample" in page.getresponse().read().decode()
            page.close()
            demo.send_signal(signal.SIGTERM)
            _, errors = demo.communicate(timeout=PATIENCE_S)
        finally:
            demo.kill()
    assert demo.returncode == 0
    assert errors.splitlines()[1:] == [
        f"Port {port} cannot be had (Address already in use), so the page is on a free one."
    ]
    assert list(scratch.iterdir()) == []
