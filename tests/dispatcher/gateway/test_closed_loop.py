"""The real daemon, Mosquitto and the gateway around the made-up hospital. benchmarks/gateway.py times the pause."""

import re

import pytest

from tests.support.broker import wait_until
from tests.support.hospital_loop import ON_BACNET, hospital_loop
from tests.support.site import run_cli


def test_the_hospital_follows_its_meters_and_a_pause_releases_every_device(tmp_path, command, monkeypatch):
    with hospital_loop(tmp_path) as (loop, daemon, gateway):

        def settled():
            status = daemon.status()
            measured = {each.device: each.power_kw.value for each in status.devices if each.power_kw}
            answers = {answer.status for plan in status.plans for answer in plan.acknowledgements}
            return (
                answers == {"accepted"}
                and measured == pytest.approx(loop.plant.power_kw, abs=0.01)
                and status.loads["electric_kw"].value == pytest.approx(loop.plant.loads["electric_kw"], abs=0.01)
                and {order["source"] for order in loop.setpoints().values()} == {"realtime"}
                and loop.follows()
            )

        def supply_kw():
            return sum(loop.setpoints()[name]["power_kw"] for name in ("grid", "engine_1", "engine_2", "battery"))

        loop.live_until(lambda: daemon.status().loads and settled(), "the loop to close")
        before_kw, loop.surge_kw = supply_kw(), 400
        loop.live_until(lambda: supply_kw() > before_kw + 100 and loop.follows(), "orders that meet a new load")
        held = loop.commanded_kw().keys()
        assert held & set(ON_BACNET) and held - set(ON_BACNET)
        assert not daemon.status().counters.get("telemetry_ignored")

        monkeypatch.setenv("MQTT_PASSWORD", daemon.environment["MQTT_PASSWORD"])
        assert command("pause", "--reason", "trial", "--config", daemon.config_path)[0] == 0
        wait_until(lambda: not loop.commanded_kw(), "every device to be released")
        assert gateway.stop() == 0
        assert "WARNING" not in gateway.log and "ERROR" not in gateway.log and "gateway-password" not in gateway.log


def test_the_demo_drives_its_machines_over_modbus(tmp_path):
    done = run_cli("demo", "--gateway", cwd=tmp_path)
    assert done.returncode == 0 and len(done.stderr.splitlines()) == 1, done.stderr
    said = " ".join(done.stdout.split())
    following = re.findall(r"^ (\w+) +24 .* accepted .* follow", done.stdout, re.MULTILINE)
    written = re.findall(r"(\w+) -?\d", re.search(r"Modbus registers, in kW: (.*?)\. On local", said)[1])
    assert {*written, "renewables"} == set(following) >= {"battery", "gas_turbine"}
    loads_kw = re.search(r"load is (\d+) kW, where (\d+) kW was planned", said)
    assert int(loads_kw[1]) > int(loads_kw[2]) + 15
    assert list(tmp_path.iterdir()) == []
