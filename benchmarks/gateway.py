"""The gateway's speed and size, how soon a pause releases the hospital, and a day's writes to each setpoint.

python -m benchmarks.gateway [load] [pause] [wear]        (needs Mosquitto and `make peers`, and no data files)
"""

import argparse
import asyncio
import datetime as dt
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from benchmarks.journal import live_a_minute
from benchmarks.replay import row
from dispatcher.demo.plant import SimulatedPlant
from dispatcher.gateway.driver import Driver
from dispatcher.gateway.ledger import Ledger
from dispatcher.gateway.links import Links
from dispatcher.gateway.settings import Settings
from dispatcher.mqtt.payloads import Setpoint
from dispatcher.planning.problem import configured_state
from tests.support.broker import Mosquitto, wait_until
from tests.support.field import Field, cells, words
from tests.support.gateway import ROOT, GatewayProcess, Orders, write_gateway
from tests.support.hospital_loop import hospital_history, hospital_loop
from tests.support.simulation import Simulation
from tests.support.site import HOSPITAL

DEVICES, ON_MODBUS, UNITS_ON_A_LINK, DEAD = 50, 40, 5, 3
ROUNDS, ROUND_S = 30, 10
PAUSES = 5
# Ten points each, with a hole between any two that are read.
MODBUS_DEVICE = """
read.power_kw = [{ input = 0, type = "float32" }, { input = 10, type = "float32" }, { input = 20, type = "float32" }]
read.soc = { input = 30, scale = 0.001 }
read.available = { input = 40, mask = 1 }
read.local = { input = 50 }
write.power_kw = { holding = 0, type = "int16", min = -999, max = 999 }
heartbeat = { holding = 10, every_s = 5 }
take = { holding = 20, value = 1 }
release = { holding = 20, value = 0 }
"""
BACNET_DEVICE = """
read.power_kw = [{ object = "analog-input,N1" }, { object = "analog-input,N2" }, { object = "analog-input,N3" }]
read.soc = { object = "analog-input,N4" }
read.available = { object = "binary-input,N1" }
read.local = { object = "binary-input,N2" }
write.power_kw = { object = "analog-value,N1", priority = 12, min = -999, max = 999 }
heartbeat = { object = "analog-value,N2", priority = 12, every_s = 5 }
start = { object = "binary-value,N1", priority = 12, value = 1 }
stop = { object = "binary-value,N1", priority = 12, value = 0 }
"""


def lay_out(field):
    """The links, the devices as TOML, and each living device's setpoint cell."""
    links, devices, setpoints = {"building": f"bacnet://127.0.0.1:{field.bacnet()}"}, [], {}
    for number in range(1, DEVICES + 1):
        name, link = f"unit_{number}", f"line_{(number - 1) // UNITS_ON_A_LINK}"
        if number <= ON_MODBUS:
            links[link] = links.get(link) or f"modbus-tcp://127.0.0.1:{field.modbus()}"
            devices.append(f'[devices.{name}]\nlink = "{link}"\nunit_id = {number}{MODBUS_DEVICE}')
            for address in (0, 10, 20):
                field.set(cells(f"{number}/input/{address}", words("f", 10)) | {f"{number}/holding/{address}": 0})
            field.set({f"{number}/input/30": 500, f"{number}/input/40": 1, f"{number}/input/50": 0})
            setpoints[f"{number}/holding/0"] = name
        else:
            devices.append(f'[devices.{name}]\nlink = "building"{BACNET_DEVICE.replace("N", str(number))}')
            field.set({f"analog-{use},{number}{at}": 0.5 for use in ("input", "value") for at in range(1, 5)})
            field.set({f"binary-input,{number}1": 1, f"binary-input,{number}2": 0, f"binary-value,{number}1": 0})
            setpoints[f"analog-value,{number}1@12"] = name
    field.fault(DEAD, silent=True)
    del setpoints[f"{DEAD}/holding/0"]
    return links, "\n".join(devices), setpoints


def load(folder):
    """Every device gets a new order at the same moment, at a random phase of the polls. Each key has its default."""
    draw, sent = random.Random(0), {}
    with Mosquitto(folder) as broker, Field() as field, Orders(broker, f"{ROOT}ack/+") as orders:
        links, devices, setpoints = lay_out(field)
        with GatewayProcess(write_gateway(folder, broker, links, devices)) as gateway:
            process = psutil.Process(gateway.process.pid)
            began, used_s = time.monotonic(), sum(process.cpu_times()[:2])
            for turn in range(1, ROUNDS + 1):
                time.sleep(draw.uniform(0.5, 1.5) * ROUND_S)
                for name in (f"unit_{number}" for number in range(1, DEVICES + 1)):
                    sent[name, turn] = time.time()
                    orders.order(name, float(turn), wait=False)
            time.sleep(ROUND_S)
            span_s, reads = time.monotonic() - began, field.call("counts")["reads"]
            share = (sum(process.cpu_times()[:2]) - used_s) / span_s
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak_mb = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
        landed = {
            (setpoints[cell], value): at for cell, value, at in field.call("writes", 0)[::-1] if cell in setpoints
        }
    delays_s = [landed.get(order, np.inf) - at for order, at in sent.items() if order[0] != f"unit_{DEAD}"]
    median_s, p99_s = np.percentile(delays_s, [50, 99], method="higher")
    yield row(f"order to register, median of {len(delays_s)}", f"{median_s:.3f} s")
    yield row("99th percentile", f"{p99_s:.3f} s", "within 1 s", p99_s <= 1)
    yield row("slowest", f"{max(delays_s):.3f} s")
    yield row("reads that the devices answered, each second", f"{reads / span_s:.0f}")
    yield row("peak memory", f"{peak_mb:.0f} MB", "under 100 MB", peak_mb < 100)
    yield row("share of one core", f"{share:.1%}", "under 5 %", share < 0.05)


def pause(folder):
    """From starting the command `dispatcher pause` to the last device's release."""
    spans_s = []
    with hospital_loop(folder) as (loop, daemon, _):
        command = [sys.executable, "-m", "dispatcher"]
        options = {"env": os.environ | daemon.environment, "cwd": folder, "stdout": subprocess.DEVNULL}
        for _ in range(PAUSES):
            loop.live_until(loop.follows, "the hospital to follow")
            began = time.monotonic()
            with subprocess.Popen([*command, "pause", "--reason", "benchmark"], **options):
                wait_until(lambda: not loop.commanded_kw(), "every device to be released")
                spans_s.append(time.monotonic() - began)
            subprocess.run([*command, "resume"], check=True, **options)
    yield row(
        f"a pause releases the hospital, slowest of {PAUSES}", f"{max(spans_s):.1f} s", "within 5 s", max(spans_s) <= 5
    )


def a_days_setpoints(folder):
    """The hospital's configuration, and its setpoints of each minute in real time, with 2 % noise on every meter."""
    history = hospital_history(folder, dt.datetime(2027, 7, 9, tzinfo=dt.UTC))
    sections = HOSPITAL | history | {"realtime": {"enabled": True}}
    site, draw, minutes = Simulation(folder, "2027-07-09 00:00", **sections).start(), random.Random(0), []
    plant, nightly = (
        SimulatedPlant(site.config, configured_state(site.config), "hospital"),
        site.broker.plan(site.today),
    )
    for _ in range(24 * 60 - 1):
        sent = dict(site.broker.log)
        minutes.append(
            {unit.name: Setpoint.model_validate_json(sent[f"setpoint/{unit.name}"]) for _, unit in site.config.units}
        )
        live_a_minute(site, plant, nightly, lambda: draw.gauss(1, 0.02))
    site.stop()
    return site.config, minutes


async def count_writes(folder, setpoints, rating_kw, band_share):
    """The real driver, on the setpoints' clock. Returns the writes that landed, and the minutes not followed."""
    with Field() as field:
        field.set(cells("1/holding/0", [0, 0]))
        point = {"holding": 0, "type": "int16", "scale": 0.1, "max": rating_kw, "dead_band": band_share * rating_kw}
        device = {"link": "plant", "write": {"power_kw": point}}
        device |= {"take": {"holding": 1, "value": 1}, "release": {"holding": 1, "value": 0}}
        links = {"plant": {"url": f"modbus-tcp://127.0.0.1:{field.modbus()}", "timeout_s": 10}}
        settings = Settings(site="hospital", links=links, devices={"unit": device})
        order, unfollowed, places = setpoints[0], 0, {"unit": settings.places("unit")}

        def ordered():
            return order if order.role == "follow" else None

        with (
            closing(Ledger(Path(tempfile.mkdtemp(dir=folder)) / "state", places, lambda: order.issued_at)) as ledger,
            closing(Links(settings, None)) as opened,
        ):
            driver = Driver("unit", settings.devices["unit"], opened, ledger, ordered)
            for minute in setpoints:
                order = minute
                await driver.inspect()
                await driver.act()
                unfollowed += bool(driver.trouble)
        return len(field.writes("1/holding/0")), unfollowed


def wear(folder):
    config, minutes = a_days_setpoints(folder)
    solved = sum(any(order.source == "realtime" for order in minute.values()) for minute in minutes)
    yield row(f"minutes with real-time setpoints, of {len(minutes)}", str(solved))
    for _, unit in config.units:
        rating_kw = getattr(unit, "max_kw", 0) or unit.capacity_kwh * max(
            unit.max_charge_per_hour, unit.max_discharge_per_hour
        )
        for band_share in (0, 0.02):
            orders = [minute[unit.name] for minute in minutes]
            writes, unfollowed = asyncio.run(count_writes(folder, orders, rating_kw, band_share))
            figure = f"{writes} writes"
            yield row(f"{unit.name}, dead band {band_share:.0%}: {unfollowed} minutes not followed", figure)


def main():
    parts = {part.__name__: part for part in (load, pause, wear)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    chosen, met = parser.parse_args().parts or list(parts), []
    if unknown := set(chosen) - parts.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            met += parts[name](Path(folder))
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
