"""Follows docs/tutorial.md block by block, against a broker, a CWA stand-in and a made-up battery of its own."""

import datetime as dt
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

from dispatcher.journal.lock import last_report
from forecasts.cwa.sample import sample_reply
from forecasts.loads.sample import sample_loads
from tests.support.broker import Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import KEY, CwaServer, good
from tests.support.field import Field, cells

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
INSTALL, *BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)  # .ci/try-install tries installing
KEEP_RUNNING = ("dispatcher run\n", "dispatcher gateway\n")
REMOTE, SETPOINT = "1/holding/199", "1/holding/200"


class Reader:
    """Does what each block says, and waits for what the text after it promises."""

    def __init__(self, folder, broker, cwa, field, processes):
        self.folder, self.processes = folder, processes
        field.set(cells("1/input/100", [0, 0, 500]) | {REMOTE: 0, SETPOINT: 0, "1/holding/210": 0})
        self.battery = f'"modbus-tcp://127.0.0.1:{field.modbus()}"\ntimeout_s = 20'
        # Where it is about noon, so that no midnight comes into the test by chance.
        zone = f"Etc/GMT{dt.datetime.now(dt.UTC).hour - 12:+d}"
        self.midnight = pd.Timestamp.now(zone).normalize()
        self.own_values = {
            "2026-08-01": f"{self.midnight - pd.Timedelta(days=1):%F}",
            "2026-08-31": f"{self.midnight - pd.Timedelta(days=1):%F}",
            "your-key": KEY,
        }
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "DISPATCHER_SITE__TIMEZONE": zone,
            "DISPATCHER_MQTT__PORT": str(broker.port),
            "DISPATCHER_WEATHER__BASE_URL": cwa.url,
            "DISPATCHER_WEB__PORT": "0",
        }

    def toml(self, text):
        name = "gateway.toml" if "[links." in text else "config.toml"
        with (self.folder / name).open("a", encoding="utf-8") as config:
            config.write(re.sub('"modbus-tcp://.*"', self.battery, text))

    def csv(self, text):
        """Two weeks of made-up quarter hours, under the page's header."""
        starts = pd.date_range(end=self.midnight, periods=14 * 96 + 1, freq="15min")[:-1]
        loads = sample_loads(starts)[["electric_kw", "heat_kw", "cooling_kw"]] / [4, 4, 3.517]
        loads.index = (starts + pd.Timedelta(minutes=15)).strftime("%Y/%m/%d %H:%M")
        rows = loads.to_csv(header=False, float_format="%.2f")
        (self.folder / "meters.csv").write_text(f"{text.splitlines()[0]}\n{rows}", encoding="utf-8")

    def sh(self, text):
        for theirs, ours in self.own_values.items():
            text = text.replace(theirs, ours)
        self.environment |= dict(re.findall(r"^export (\w+)=(\S+)", text, re.MULTILINE))
        log = self.folder / f"{text.split()[1] if text.startswith(KEEP_RUNNING) else 'commands'}.log"
        with log.open("a") as output:
            process = subprocess.Popen(
                ["bash", "-ec", text],
                cwd=self.folder,
                env=self.environment,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.processes.callback(end, process)
        if not text.startswith(KEEP_RUNNING):
            assert process.wait(180) == 0, log.read_text(encoding="utf-8")

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(encoding="utf-8")


def end(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def battery_is_known(folder):
    report = last_report(folder / "state" / "dispatcher.sqlite")
    return report and any(each.device == "battery" and each.soc for each in report.devices)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def test_the_tutorial_leads_from_a_meter_export_to_live_dispatch(tmp_path, broker):
    forecast = good(lambda: sample_reply(dt.datetime.now(dt.UTC), "金城鎮"))
    with CwaServer(forecast) as cwa, Subscriber(broker) as subscriber, Field() as field, ExitStack() as processes:
        reader = Reader(tmp_path, broker, cwa, field, processes)
        promised = {
            "dispatcher run": lambda: subscriber.wait_for("microgrid/hotel/setpoint/battery"),
            "dispatcher gateway\n": lambda: (
                subscriber.wait_for("microgrid/hotel/ack/battery"),
                subscriber.wait_for(
                    "microgrid/hotel/telemetry/battery", lambda message: message.json.get("soc") == 0.5
                ),
                wait_until(lambda: battery_is_known(tmp_path), "the daemon to hear the battery"),
            ),
            "dispatcher reload": lambda: wait_until(lambda: "battery: took control" in reader.log("gateway")),
            "dispatcher pause": lambda: field.wait_for({REMOTE: 0}),
        }
        for language, text in BLOCKS:
            getattr(reader, language)(text)
            for command in [command for command in promised if command in text]:
                promised.pop(command)()
        assert not promised and field.writes(REMOTE)[:2] == [1, 0]
        assert subscriber.wait_for("microgrid/hotel/ack/battery").json["status"] == "accepted"

    summary = json.loads((tmp_path / "replay" / "summary.json").read_text(encoding="utf-8"))
    assert summary["days"] == 1 and summary["best_baseline"] and summary["front"] and summary["contract_advice"]
    assert summary["step_minutes"] == 15 and summary["strategies"]["dispatcher"]["unserved_kwh"] == 0
    assert "<svg" in (tmp_path / "replay" / "report.html").read_text(encoding="utf-8")
    assert "engine " in reader.log("commands") and "suspect" not in reader.log("commands")
    assert "the plan has engine, and this file lacks it" in reader.log("commands")
    unanswered = re.findall(r"warning: (\w+) has never answered", reader.log("commands"))
    assert unanswered == ["engine", "gas_boiler", "electric_chiller", "grid"]
