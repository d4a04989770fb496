"""An operator's commands against a real daemon, Mosquitto and webhook, with the released controller following."""

import datetime as dt
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import requests

from dispatcher.cli import app
from dispatcher.cli.common import CouldNotError
from dispatcher.config import load_config
from dispatcher.controller import Controller
from forecasts.errors import InputError
from tests.support.broker import Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import KEY, CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.simulation import ROOT, write_history
from tests.support.site import run_cli
from tests.support.webhook import Webhook

RELEASED = Path(__file__).parents[2] / "release_4f08093" / "controller.py"


def now():
    return dt.datetime.now(dt.UTC)


@pytest.fixture
def room(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("CWA_API_KEY", KEY)
    with ExitStack() as stack:
        broker, cwa = stack.enter_context(Mosquitto(tmp_path)), stack.enter_context(CwaServer(forecast_of_now()))
        live = write_history(tmp_path, now().date())
        path = write_noon_site(tmp_path, broker, cwa, **live)
        zone = {"timezone": load_config(path).site.timezone}

        def command(*arguments):
            app([*arguments, "--config", str(path)], standalone_mode=False)
            return "".join(capsys.readouterr())

        def edit(**sections):
            write_noon_site(tmp_path, broker, cwa, site=zone, **live, **sections)

        client = stack.enter_context(Subscriber(broker))
        yield SimpleNamespace(broker=broker, client=client, path=path, command=command, edit=edit)


@contextmanager
def reporting(client, readings):
    """Send whatever `readings` holds, five times a second."""
    done = threading.Event()

    def send():
        while not done.wait(0.2):
            for name, values in readings.copy().items():
                client.publish(f"{ROOT}telemetry/{name}", {"time": now().isoformat(), **values})

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def await_setpoint(room, device, **keys):
    def matches():
        sent = room.client.received(f"{ROOT}setpoint/{device}")
        return sent and keys.items() <= sent[-1].json.items() and sent[-1].json

    return wait_until(matches, f"{device} to get {keys}")


def from_schedules(room, device, moment):
    """What a controller that connects now, and gets no setpoint, would do then."""
    controller = Controller("xikou", device)
    with Subscriber(room.broker, controller.subscriptions[0]) as late:
        for message in late.catch_up().received():
            controller.receive(message.topic, message.payload, now())
    assert controller.schedules
    return (command := controller.command(moment)) and command.order.power_kw


def test_a_stalled_engine_a_dead_controller_and_too_much_import_are_told_and_acted_on(room):
    room.edit(alarms={"silent_after_s": 2, "deviation_after_s": 1})
    readings = {"battery": {"soc": 0.3}, "loads": {"electric_kw": 550}}
    with Webhook() as hook, DaemonProcess(room.path, NOTIFY_URLS=hook.url) as daemon, reporting(room.client, readings):
        assert await_setpoint(room, "gas_turbine", mode="live")["power_kw"] > 40
        daemon.wait_for_status(lambda status: status.loads, "readings")
        del readings["battery"], readings["loads"]
        # A grid meter that read the same before and after the stall would show that the turbine's meter is wrong.
        readings |= {"gas_turbine": {"power_kw": 0}, "grid": {"power_kw": 550}}
        assert "550.0 kW, above its limit of 300 kW" in hook.wait_for("CRITICAL import_limit")
        for start in (
            "CRITICAL setpoint_not_followed (gas_turbine)",
            "WARNING device_silent (battery)",
            "WARNING meter_",
        ):
            hook.wait_for(start)
        await_setpoint(room, "gas_turbine", power_kw=0)
        room.command("override", "battery", "--out", "--for", "3h", "--reason", "<b>dead</b>", "--by", "night shift")
        await_setpoint(room, "battery", power_kw=0, source="operator")
        hook.wait_for("CLEARED device_silent (battery)")
        with requests.Session() as session:
            session.trust_env = False
            url = daemon.log.split("The page is at ")[1].split()[0]
            english, chinese = (session.get(f"{url}?lang={language}", timeout=60).text for language in ("en", "zh"))
    assert all(text in english for text in ("Act now", "Battery out of service", "night shift", "&lt;b&gt;dead"))
    assert all(text in chinese for text in ("目前購電 550.0 kW，超過上限 300 kW。", "手動介入中", "操作紀錄"))


def test_a_window_published_by_hand_outlives_the_next_plan_and_the_file_is_reloaded(room):
    with Webhook() as hook, DaemonProcess(room.path, NOTIFY_URLS=hook.url) as daemon:
        await_setpoint(room, "gas_turbine", mode="live")
        start = now().replace(minute=0, second=0, microsecond=0) + dt.timedelta(hours=2)
        assert from_schedules(room, "gas_turbine", start) > 0
        window = {
            "device": "gas_turbine",
            "start": start.isoformat(),
            "end": (start + dt.timedelta(hours=2)).isoformat(),
        }
        room.edit(outages=[window], mqtt={"timeout_s": 11})
        said = room.command("plan", "--date", str(daemon.today), "--publish")
        assert "config_changed: this configuration differs from the daemon's in outages" in said
        room.client.publish(f"{ROOT}telemetry/heat_store", {"time": now().isoformat(), "available": False})
        room.client.wait_for(f"{ROOT}plan/+", lambda message: b"replan_device_out" in message.payload)
        assert from_schedules(room, "gas_turbine", start) == 0
        hook.wait_for("WARNING config_changed")

        assert room.command("reload").endswith(
            "outages.\nNOT taken up until the daemon is restarted: mqtt.timeout_s.\n"
        )
        room.path.write_text(room.path.read_text(encoding="utf-8") + "oops", encoding="utf-8")
        with pytest.raises(InputError, match="keeps the configuration that it has"):
            room.command("reload")
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "The reload is refused" in daemon.log)
        room.edit(gas_turbine={"max_kw": 30})
        daemon.process.send_signal(signal.SIGHUP)
        hook.wait_for("CLEARED config_changed")
        await_setpoint(room, "gas_turbine", power_kw=30)
        assert {message.json["state"] for message in room.client.received(f"{ROOT}status")} == {"online"}


def test_orders_survive_kill_9_and_work_with_no_daemon(room, tmp_path):
    output = tmp_path / "output"

    def await_controller(start):
        wait_until(lambda: output.read_text().rstrip().rpartition("\n")[2].startswith(start), start)

    with ExitStack() as stack:
        options = ["gas_turbine", "--max-kw=400", f"--host={room.broker.host}", f"--port={room.broker.port}"]
        released = subprocess.Popen([sys.executable, RELEASED, *options], stdout=stack.enter_context(output.open("w")))
        stack.callback(released.wait)
        stack.callback(released.kill)
        with DaemonProcess(room.path) as daemon:
            await_controller("follow")
            room.command("override", "gas_turbine", "--hold", "123", "--for", "2h", "--reason", "a trial")
            await_controller("follow 123.0 kW")
            daemon.stop(signal.SIGKILL)

        assert run_cli("pause", "--reason", "switchgear", "--config", room.path).returncode == 0
        await_controller("local control")
        assert "PAUSED" in room.command("plan", "--date", str(daemon.today), "--publish")
        assert from_schedules(room, "gas_turbine", now()) is None
        room.command("resume")
        await_controller("follow 123.0 kW")
        room.command("override", "gas_turbine", "--out", "--for", "20m", "--reason", "a leak")
        await_controller("follow 0.0 kW")
        later = [from_schedules(room, "gas_turbine", now() + dt.timedelta(minutes=minutes)) for minutes in (19, 21)]
        assert later == [0, 123]

        room.client.catch_up().messages.clear()
        with DaemonProcess(room.path) as daemon:
            await_setpoint(room, "gas_turbine", mode="live", power_kw=0, source="operator")
            room.command("pause", "--reason", "switchgear")
            await_controller("local control")
            daemon.stop(signal.SIGKILL)
        room.client.catch_up().messages.clear()
        with DaemonProcess(room.path):
            await_setpoint(room, "gas_turbine", mode="shadow", power_kw=0, source="operator")
            status = room.command("status")
            assert all(text in status for text in ("PAUSED by", "gas_turbine held at 123 kW", "a leak"))
            assert "No override for gas_turbine" in room.command("override", "gas_turbine", "--clear")
            room.command("resume")
            await_setpoint(room, "gas_turbine", mode="live", source="plan")


def test_a_pause_that_cannot_reach_the_broker_is_loud_and_is_kept(room):
    room.broker.stop()
    with pytest.raises(CouldNotError, match="MACHINES ARE STILL FOLLOWING"):
        room.command("pause", "--reason", "switchgear")
    assert "PAUSED by" in room.command("status")
