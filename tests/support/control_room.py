"""The page on a real server and journal, with a status that the test sets. Plans and telemetry are made up."""

import datetime as dt
import html
import re
from contextlib import contextmanager
from zoneinfo import ZoneInfo

import numpy as np
import requests

from dispatcher.config.plant import build_plant
from dispatcher.journal import Journal, QuarterMean, StoredPlan
from dispatcher.mqtt.orders import step_orders
from dispatcher.planning.planner import make_plan
from dispatcher.records.status import (
    Acknowledgement,
    Alarm,
    DeviceStatus,
    MeterReading,
    SetpointStatus,
    Status,
    next_run,
)
from dispatcher.web.server import serve
from tests.support.site import reference_inputs

NOW = dt.datetime(2027, 4, 14, 21, 40, tzinfo=ZoneInfo("Asia/Taipei"))
TODAY = NOW.date()
TOMORROW, YESTERDAY = TODAY + dt.timedelta(days=1), TODAY - dt.timedelta(days=1)


def stored_plan(config, date=TODAY, season="spring", **changes):
    """Made at 21:00 the day before, or at `start_at`. `changes` go to the plan's inputs."""
    inputs = reference_inputs(config, season, date).model_copy(update=changes)
    made_at = inputs.start_at or inputs.forecast.hours[0].start - dt.timedelta(hours=3)
    return StoredPlan(make_plan(config, inputs, now=made_at, revision=int(made_at.timestamp())), inputs, config)


def words(reply, section=None):
    """What a reader sees of a page, or of one of its sections."""
    markup = re.search(f'<section id="{section}".*?</section>' if section else "<main>.*", reply.text, re.DOTALL)[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


class ControlRoom:
    def __init__(self, config):
        self.config, self.now, self.alarms, self.changes = config, NOW, [], {}
        self.journal = Journal.open(config.journal.path)
        self.plans, self.kept, self.readings = {}, {}, {}
        self.server = None
        self.start()
        self.url = self.server.url

    def start(self):
        """After a stop, on the same port again."""
        port = int(self.url.rsplit(":", 1)[1].strip("/")) if self.server else self.config.web.port
        config = self.config.model_copy(update={"web": self.config.web.model_copy(update={"port": port})})
        self.server = serve(config, lambda: self.status(), lambda: self.journal)

    def status(self):
        fields = {
            "state": "online",
            "site": self.config.site.id,
            "mode": self.config.operation.mode,
            "time": self.now,
            "healthy": self.now.date() in self.plans,
            "alarms": self.alarms,
            "plans": [plan for date, plan in self.plans.items() if date >= self.now.date()],
            "next_run": next_run(self.config, self.now),
            "last_tick": self.now,
            "broker_connected": True,
        }
        return Status(**fields | self.live() | self.changes)

    def live(self):
        """The plan's setpoints, and meters that agree with them. `readings` changes fields by device."""
        told = self.plans.get(self.now.date())
        step = told and told.date in self.kept and self.kept[told.date].step_at(self.now)
        if not step:
            return {}
        orders, devices = step_orders(build_plant(self.config), step), []

        def read(value):
            return None if value is None else MeterReading(value=value, at=self.now)

        for name in self.config.plan_devices:
            kw, role, soc = (orders[name].get(key) for key in ("power_kw", "role", "soc"))
            fields = {"order_kw": kw, "role": role, "power_kw": read(kw), "soc": read(soc), "heard_at": self.now}
            devices.append(DeviceStatus(device=name, **fields | self.readings.get(name, {})))
        loads = {f"{name}_kw": read(getattr(step, f"{name}_load_kw")) for name in ("electric", "heat", "cooling")}
        setpoints = SetpointStatus(source="plan", fallback="disabled", issued_at=self.now)
        return {"devices": devices, "loads": loads, "setpoints": setpoints}

    def add(self, stored, *, delivered=True, rejections=None):
        """Store a plan, deliver it at once, and let every controller answer. `rejections` maps devices to reasons."""
        plan = stored.plan
        self.journal.keep_plan(stored)
        self.kept[plan.date] = plan
        if delivered:
            self.journal.add_delivery(plan.plan_id, plan.created_at, True)
            for asked in self.journal.plan_status(plan.plan_id, self.now).acknowledgements:
                reason = (rejections or {}).get(asked.device)
                status = "rejected" if reason else "accepted"
                answer = Acknowledgement(device=asked.device, status=status, reason=reason, received_at=plan.created_at)
                self.journal.add_acknowledgement(plan.plan_id, answer)
        self.plans[plan.date] = self.journal.plan_status(plan.plan_id, self.now)
        return plan

    def alarm(self, code, message="A cause.", severity="warning", device=None):
        since = self.now - dt.timedelta(minutes=12)
        self.alarms.append(Alarm(code=code, severity=severity, message=message, device=device, since=since))

    def measure(self, plan):
        """Telemetry close to the plan, for its hours that have passed."""
        random, totals = np.random.default_rng(0), []
        for step in (step for step in plan.steps if step.end <= self.now):
            values = {f"{name}_kw": getattr(step, f"{name}_load_kw") for name in ("electric", "heat", "cooling")}
            values |= {f"{name}_kw": step.power_kw(name) for name in self.config.devices}
            values["renewables_kw"] = step.pv_kw + step.wind_kw - step.curtailed_kw
            for store in build_plant(self.config).stores:
                values[f"{store.name}_soc"] = step.units[store.name].level_kwh / store.capacity_kwh
            hour = int(step.start.timestamp())
            for name, planned in values.items():
                value = planned * random.normal(1, 0.04)
                totals += [QuarterMean(name, start, value, 900, value) for start in range(hour, hour + 3600, 900)]
        self.journal.add_telemetry(totals)

    def get(self, path="", method="GET", **options):
        with requests.Session() as session:
            session.trust_env = False
            return session.request(method, self.url + path, timeout=60, **options)


@contextmanager
def control_room(config):
    room = ControlRoom(config)
    journal = room.journal
    try:
        yield room
    finally:
        room.server.stop()
        journal.close()
