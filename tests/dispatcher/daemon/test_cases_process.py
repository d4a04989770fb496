"""A wild reading, a reload and a kill, with a real daemon and Mosquitto in closed loop on the real clock."""

import datetime as dt
import signal
import threading
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from types import SimpleNamespace

from dispatcher.config import load_config
from tests.support import closed_loop as loops
from tests.support.broker import PATIENCE_S, Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.simulation import ROOT, MemoryBroker

INTERVAL_S = 2


def now():
    return dt.datetime.now(dt.UTC)


@contextmanager
def plant_on_broker(folder, loads, sections):
    """Its meters report twice a second, once every device has a setpoint."""
    with ExitStack() as stack:
        broker, cwa = stack.enter_context(Mosquitto(folder)), stack.enter_context(CwaServer(forecast_of_now()))
        loops.write_loads(folder, f"{now():%Y-%m-%d}", lambda _: loads)
        sections = sections | {
            "operation": {"mode": "live"},
            "loads": {"history": "history.csv"},
            "pv": None,
            "wind": None,
        }
        sections |= {"realtime": {"enabled": True, "interval_s": INTERVAL_S}}
        path = write_noon_site(folder, broker, cwa, **sections)
        config, client, done = load_config(path), stack.enter_context(Subscriber(broker)), threading.Event()
        loop = loops.Loop(SimpleNamespace(config=config, broker=MemoryBroker()), lambda _: dict(loads))

        def run():
            seen = 0
            while not done.wait(0.5):
                messages = client.received()
                for message in messages[seen:]:
                    for controller in loop.controllers.values():
                        controller.receive(message.topic, message.payload, now())
                seen = len(messages)
                if len(orders := loop.orders(at := now())) == len(loop.controllers):
                    for sender, content in loop.messages(loop.measure(at, 0.5 / 3600, orders), at):
                        client.publish(f"{ROOT}telemetry/{sender}", content)

        def sent(device):
            return [each.json for each in client.received(f"{ROOT}setpoint/{device}")]

        def steps(count):
            """Wait for so many more real-time setpoints."""
            first = len(sent("grid"))
            times = lambda: {each["issued_at"] for each in sent("grid")[first:] if each["source"] == "realtime"}  # noqa: E731
            wait_until(lambda: len(times()) >= count, "real-time setpoints", 3 * PATIENCE_S)

        def edit(**changes):
            write_noon_site(
                folder, broker, cwa, **sections | changes | {"site": config.site.model_dump(exclude_none=True)}
            )

        thread = threading.Thread(target=run)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield SimpleNamespace(loop=loop, client=client, path=path, sent=sent, steps=steps, edit=edit)


def test_one_wild_load_reading_starts_no_engine(tmp_path):
    loads = {"electric_kw": 660.0, "heat_kw": 100.0, "cooling_kw": 300.0}
    dear_gas = {
        "base": "hospital",
        "site": {"id": "xikou"},
        "weather": {"township": "烈嶼鄉"},
        "gas": {"price_per_m3": 60},
    }
    with plant_on_broker(tmp_path, loads, dear_gas | loops.COST_ALONE) as site, DaemonProcess(site.path):
        site.steps(2)
        site.loop.faults["electric_kw"] = loops.spike(3277)
        site.client.wait_for(ROOT + "telemetry/loads", lambda message: message.json["electric_kw"] == 3277)
        site.steps(3)
        assert {each["power_kw"] for engine in ("engine_1", "engine_2") for each in site.sent(engine)} == {0}
        assert max(each["power_kw"] for each in site.sent("grid")) < 1500
        plans = [each.json for each in site.client.received(ROOT + "plan/+") if each.payload]
        assert max(step["electric_load_kw"] for plan in plans for step in plan["steps"]) < 700


def test_a_ramp_holds_through_a_reload_and_a_kill(tmp_path):
    ramp_kw_per_s, loads = 0.5, {"electric_kw": 250.0, "heat_kw": 10.0, "cooling_kw": 0.0}
    sections = loops.VILLAGE | {"gas_turbine": {"ramp_kw_per_hour": 3600 * ramp_kw_per_s}, "battery": None}
    sections |= {"tariff": {"contract": {"regular_kw": 260}}, "gas": {"price_per_m3": 60}}
    with plant_on_broker(tmp_path, loads, sections) as site:
        with DaemonProcess(site.path) as daemon:
            site.steps(1)
            site.loop.step_up(200)  # the plan has no turbine, and the grid cannot give that
            wait_until(lambda: site.sent("gas_turbine")[-1]["power_kw"] > 3, "the ramp")
            site.edit(alarms={"silent_after_s": 400})
            daemon.process.send_signal(signal.SIGHUP)
            wait_until(lambda: "Reloaded. Changed: alarms.silent_after_s" in daemon.log, "the reload")
            site.steps(3)
            daemon.stop(signal.SIGKILL)
        with DaemonProcess(site.path):
            site.steps(2)
    sent = site.sent("gas_turbine")
    sent = sent[next(index for index, each in enumerate(sent) if each["source"] == "realtime") :]
    for before, after in pairwise(sent):
        apart_s = (
            dt.datetime.fromisoformat(after["issued_at"]) - dt.datetime.fromisoformat(before["issued_at"])
        ).seconds
        assert abs(after["power_kw"] - before["power_kw"]) <= ramp_kw_per_s * (apart_s + INTERVAL_S) + 0.01, (
            before,
            after,
        )
    assert sent[-1]["power_kw"] > 5
