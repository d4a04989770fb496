"""The made-up hospital in closed loop: the daemon and the gateway as processes, Mosquitto, and the peers' devices."""

import datetime as dt
import struct
from contextlib import ExitStack, contextmanager
from zoneinfo import ZoneInfo

from dispatcher.demo.past import write_history
from dispatcher.demo.plant import SimulatedPlant
from dispatcher.mqtt.payloads import Order
from dispatcher.planning.problem import configured_state
from dispatcher.records.plan import Plan
from tests.support.broker import Subscriber, wait_until
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.field import Field, cells, words
from tests.support.gateway import GatewayProcess, write_gateway
from tests.support.shipped_broker import ShippedMosquitto
from tests.support.simulation import ROOT
from tests.support.site import HOSPITAL

ON_BACNET = ("gas_boiler", "heat_pump", "absorption_chiller", "gas_chiller", "chiller_1", "chiller_2")
LOAD_KEYS = ("electric_kw", "heat_kw", "cooling_kw")


def hospital_history(folder, now):
    """The sections of a live site that has learnt the loads which the simulated hospital has."""
    write_history(folder / "history.csv", now.astimezone(ZoneInfo("Asia/Taipei")) - dt.timedelta(days=1), "hospital")
    return {"loads": {"history": "history.csv"}, "operation": {"mode": "live"}}


class HospitalLoop:
    """The machines know only their registers and objects, and every meter shows what the simulator makes of those."""

    def __init__(self, field, config, viewer):
        self.field, self.config, self.viewer = field, config, viewer
        self.plant = SimulatedPlant(config, configured_state(config), "hospital")
        self.numbers = {name: number for number, name in enumerate((*config.plan_devices, "loads"), start=1)}
        self._ran_at = dt.datetime.now(dt.UTC)
        self.surge_kw = 0
        for name, number in self.numbers.items():
            field.set({f"analog-value,{number}": 0} if name in ON_BACNET else cells(f"{number}/holding/0", [0] * 3))

    def toml(self):
        lines = []
        for name, number in self.numbers.items():
            lines += [f"[devices.{name}]", "poll_s = 1"]
            if name in ON_BACNET:
                lines += ['link = "building"', f'read.power_kw = {{ object = "analog-input,{number}" }}']
                lines += [f'write.power_kw = {{ object = "analog-value,{number}", priority = 12 }}']
                continue
            keys = LOAD_KEYS if name == "loads" else ("power_kw", "soc")[: 1 + (name in self.plant.socs)]
            lines += ['link = "plant"', f"unit_id = {number}"]
            lines += [f'read.{key} = {{ input = {2 * at}, type = "float32" }}' for at, key in enumerate(keys)]
            if name not in ("grid", "loads"):
                key = "output_limit_kw" if name == "renewables" else "power_kw"
                lines += [f'write.{key} = {{ holding = 0, type = "int32", scale = 0.001 }}', "write_first = true"]
                lines += ["take = { holding = 2, value = 1 }", "release = { holding = 2, value = 0 }"]
        return "\n".join(lines)

    def commanded_kw(self):
        """By device, for those that are under remote control."""
        held, found = self.field.call("cells"), {}
        for name, number in self.numbers.items():
            if f"analog-value,{number}@12" in held:
                found[name] = held[f"analog-value,{number}@12"]
            elif held.get(f"{number}/holding/2"):
                packed = struct.pack(">2H", held[f"{number}/holding/0"], held[f"{number}/holding/1"])
                found[name] = struct.unpack(">i", packed)[0] / 1000
        return found

    def setpoints(self):
        return {message.topic.rpartition("/")[2]: message.json for message in self.viewer.received(f"{ROOT}setpoint/+")}

    def live(self):
        """Let the plant catch up with the clock, and set its meters."""
        now, commanded = dt.datetime.now(dt.UTC), self.commanded_kw()
        plans = self.viewer.wait_for(f"{ROOT}plan/{self.config.site_time(now).date()}")
        plan = Plan.model_validate_json(plans.payload)
        orders = {name: Order(power_kw=commanded.get(name, 0.0), role="follow") for name in self.config.devices}
        orders["renewables"] = Order(power_kw=0.0, role="follow", output_limit_kw=commanded.get("renewables"))
        hours, self._ran_at = (now - self._ran_at).total_seconds() / 3600, now
        self.plant.run(plan.step_at(now) or plan.steps[0], orders, hours, self.surge_kw)
        meters = {f"analog-input,{self.numbers[name]}": self.plant.power_kw[name] for name in ON_BACNET}
        readings = {name: [kw, self.plant.socs.get(name, 0)] for name, kw in self.plant.power_kw.items()}
        for name, values in (readings | {"loads": [self.plant.loads[key] for key in LOAD_KEYS]}).items():
            meters |= cells(f"{self.numbers[name]}/input/0", [word for each in values for word in words("f", each)])
        self.field.set(meters)

    def live_until(self, condition, what):
        return wait_until(lambda: self.live() or condition(), what, 180)

    def follows(self):
        """Whether exactly the units that are told to follow are under control, each at its setpoint."""
        wanted = {
            name: order["output_limit_kw"] if name == "renewables" else order["power_kw"]
            for name, order in self.setpoints().items()
            if (order["mode"], order["role"]) == ("live", "follow")
        }
        wanted, commanded = {name: kw for name, kw in wanted.items() if kw is not None}, self.commanded_kw()
        same = wanted.keys() == commanded.keys() and all(abs(commanded[name] - wanted[name]) < 0.01 for name in wanted)
        return same and bool(wanted)


@contextmanager
def hospital_loop(folder):
    """Under the shipped ACL. Yields the loop, the daemon and the gateway."""
    with ExitStack() as stack:
        broker, field = stack.enter_context(ShippedMosquitto(folder, "gateway")), stack.enter_context(Field())
        cwa = stack.enter_context(CwaServer(forecast_of_now()))
        sections = hospital_history(folder, dt.datetime.now(dt.UTC))
        sections |= {"mqtt": broker.section("dispatcher"), "realtime": {"enabled": True, "interval_s": 2}}
        path = write_noon_site(folder, broker, cwa, **HOSPITAL, **sections)
        viewer = stack.enter_context(Subscriber(broker, username="viewer"))
        daemon = stack.enter_context(DaemonProcess(path, MQTT_PASSWORD=broker.users["dispatcher"]))
        loop = HospitalLoop(field, daemon.config, viewer)
        loop.live()
        links = {
            "plant": f"modbus-tcp://127.0.0.1:{field.modbus()}",
            "building": f"bacnet://127.0.0.1:{field.bacnet()}",
        }
        file = write_gateway(folder, broker, links, loop.toml(), loop.config.site.id, "gateway", timeout_s=10)
        yield loop, daemon, stack.enter_context(GatewayProcess(file, MQTT_PASSWORD=broker.users["gateway"]))
