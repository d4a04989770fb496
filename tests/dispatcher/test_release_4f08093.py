"""What a site on release 4f08093 has keeps working. `journal/test_version_1.py` covers its journal."""

import datetime as dt
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dispatcher.config import load_config
from dispatcher.config.plant import build_plant
from dispatcher.mqtt.messages import device_schedules
from dispatcher.records.plan import Plan
from tests.support.broker import Mosquitto, Subscriber, wait_until
from tests.support.control_room import control_room, stored_plan
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now
from tests.support.simulation import ROOT, write_history
from tests.support.site import reference_plan, site_config
from tests.support.soak import violations

RELEASE = Path(__file__).parents[1] / "release_4f08093"
CONFIG = load_config(RELEASE / "config.toml", {})
SAVED = json.loads((RELEASE / "plan.json").read_text(encoding="utf-8"))


def within(old, new):
    """`new` without the keys that have been added since `old`."""
    if isinstance(old, dict):
        return {key: within(value, new[key]) for key, value in old.items()}
    return [within(*pair) for pair in zip(old, new, strict=True)] if isinstance(old, list) else new


def test_a_saved_plan_reads_whole_with_units_named_after_their_kinds():
    plan = Plan.model_validate(SAVED)
    assert within(SAVED, plan.model_dump(mode="json")) == SAVED
    assert violations(build_plant(CONFIG), plan) == []
    schedules = device_schedules(CONFIG, plan)
    for device in CONFIG.devices:
        assert [step.power_kw for step in schedules[device].steps] == [step[f"{device}_kw"] for step in SAVED["steps"]]
    assert [step.level_kwh for step in schedules["battery"].steps] == [step["battery_kwh"] for step in SAVED["steps"]]


def test_its_configuration_gives_as_good_a_plan_with_every_key_that_it_had():
    new = within(SAVED, reference_plan(CONFIG).model_dump(mode="json"))
    assert new["initial"] == SAVED["initial"]
    assert new["solver"]["score"] == pytest.approx(SAVED["solver"]["score"], abs=1e-4)


def test_a_plans_csv_keeps_its_columns_in_their_places(tmp_path):
    with control_room(site_config(tmp_path)) as room:
        plan = room.add(stored_plan(room.config))
        columns = room.get(f"plans/{plan.plan_id}/plan.csv").content.decode("utf-8-sig").splitlines()[0].split(",")
    released = [*SAVED["steps"][0], "plan_id", "mode", "quality"]
    assert columns[: len(released)] == released
    assert {"cold_store_kwh", "battery.level_kwh"} < set(columns)


def test_its_example_controller_follows_a_daemon_on_its_configuration(tmp_path):
    output = tmp_path / "output"
    write_history(tmp_path, dt.datetime.now(dt.UTC).date())
    with Mosquitto(tmp_path) as broker, CwaServer(forecast_of_now()) as cwa, output.open("w") as file:
        overrides = {
            "SITE__TIMEZONE": f"Etc/GMT{dt.datetime.now(dt.UTC).hour - 12:+d}",
            "MQTT__HOST": broker.host,
            "MQTT__PORT": str(broker.port),
            "WEATHER__BASE_URL": cwa.url,
            "WEB__PORT": "0",
            "LOADS__HISTORY": "history.csv",
            "OPERATION__MODE": "live",
        }
        environment = {f"DISPATCHER_{key}": value for key, value in overrides.items()}
        options = ["battery", "--max-kw=80", f"--host={broker.host}", f"--port={broker.port}"]
        path = Path(shutil.copy(RELEASE / "config.toml", tmp_path))
        example = subprocess.Popen([sys.executable, RELEASE / "controller.py", *options], stdout=file, stderr=file)
        try:
            with Subscriber(broker) as watcher, DaemonProcess(path, **environment):
                assert watcher.wait_for(ROOT + "ack/battery").json["status"] == "accepted"
                setpoint = watcher.wait_for(ROOT + "setpoint/battery").json
                wait_until(lambda: f"follow {setpoint['power_kw']} kW" in output.read_text(), "the controller")
        finally:
            example.kill()
            example.wait()
