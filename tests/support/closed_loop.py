"""A made-up plant in closed loop with the real daemon. Its physics shares no code with the dispatcher's.

loop = village(tmp_path).run(20)
loop.faults["grid_kw"] = reversed_sign
loop.run(45).quarters_kw()

Each minute the machines do as they were last told, the balancing devices take up the difference, and every meter
reads what then flows. A fault changes a reading, never the plant.
"""

import datetime as dt
import json
import math
import random
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from dispatcher.config.plant import build_plant
from dispatcher.controller import Controller
from forecasts.loads.sample import SAMPLE_LOADS
from tests.support.simulation import ROOT, Simulation
from tests.support.site import HOSPITAL

DATE = "2026-07-15"  # a summer weekday
MINUTE = dt.timedelta(minutes=1)
LOADS = {"electricity": "electric_kw", "heat": "heat_kw", "cooling": "cooling_kw"}
COST_ALONE = {"objective": {"cost": 1, "co2": 0, "energy_utilization": 0}}
VILLAGE = {
    "base": "time-of-use",
    "tariff": {"contract": {"regular_kw": 100}},
    "gas": {"price_per_m3": 30},
    **COST_ALONE,
}
VILLAGE_LOADS = {"electric_kw": 130.0, "heat_kw": 20.0, "cooling_kw": 60.0}
METER_ALARMS = {"meters_disagree", "meter_clock", "meter_silent", "telemetry_ignored"}


class Plant:
    """gives: by unit, what it does with an order, as a function of the order and the plant.
    draws: by unit, how many times its curve's input it truly takes.
    """

    def __init__(self, config):
        self.spec = build_plant(config)
        self.soc = {unit.name: unit.initial_soc for _, unit in config.units if hasattr(unit, "initial_soc")}
        self.kw, self.gives, self.draws = {}, {}, {}

    def run(self, orders, loads, hours):
        """`loads` has the keys of telemetry/loads. Returns every meter's true reading."""
        spec, kw, loads = self.spec, {}, dict(loads)
        balancing = {name for name, order in orders.items() if order.role == "balance"}
        for name, unit in spec.units.items():
            wanted_kw = self.gives.get(name, lambda order_kw, _: order_kw)(orders[name].power_kw, self)
            kw[name] = self._store(unit, wanted_kw, hours) if name in self.soc else self._ramped(unit, wanted_kw, hours)
        free_kw = loads.get("pv_kw", 0) + loads.get("wind_kw", 0)
        limit_kw = orders["renewables"].output_limit_kw if "renewables" in orders else None
        for key in ("pv_kw", "wind_kw") if limit_kw is not None and free_kw > limit_kw else ():
            loads |= {key: loads[key] * limit_kw / free_kw} if key in loads else {}
        renewables_kw = loads.get("pv_kw", 0) + loads.get("wind_kw", 0)
        for carrier in ("cooling", "heat", "electricity"):
            own = [unit for unit in spec.units.values() if unit.carrier == carrier]
            lack_kw = loads[LOADS[carrier]] + self._drawn_kw(carrier, kw, loads) - sum(kw[unit.name] for unit in own)
            lack_kw -= renewables_kw * (carrier == "electricity")
            for unit in (unit for unit in own if unit.name in balancing):
                power_kw = min(max(kw[unit.name] + lack_kw, unit.min_kw * (kw[unit.name] > 0)), unit.max_kw)
                kw[unit.name], lack_kw = power_kw, lack_kw - (power_kw - kw[unit.name])
        self.kw = kw | {"grid": lack_kw * ("grid" in balancing)}
        self.kw |= {"renewables": renewables_kw} if "renewables" in orders else {}
        self.chillers_kw = self._drawn_kw("electricity", kw, loads)
        socs = {f"{name}_soc": soc for name, soc in self.soc.items()}
        return loads | {f"{name}_kw": power_kw for name, power_kw in self.kw.items()} | socs

    def _ramped(self, unit, wanted_kw, hours):
        before_kw, ramp_kw = self.kw.get(unit.name, wanted_kw), (unit.ramp_kw_per_hour or math.inf) * hours
        if not wanted_kw and before_kw <= max(unit.min_kw, ramp_kw):
            return 0.0
        return min(max(wanted_kw, before_kw - ramp_kw), max(before_kw + ramp_kw, unit.min_kw), unit.max_kw)

    def _store(self, store, power_kw, hours):
        soc, size_kw = self.soc[store.name] * (1 - store.loss_per_hour * hours), store.capacity_kwh / hours
        most_kw = max(soc - store.min_soc, 0) * size_kw * store.discharge_efficiency
        power_kw = min(max(power_kw, -max(store.max_soc - soc, 0) * size_kw / store.charge_efficiency), most_kw)
        taken_kw = power_kw / store.discharge_efficiency if power_kw > 0 else power_kw * store.charge_efficiency
        self.soc[store.name] = soc - taken_kw / size_kw
        return power_kw

    def _drawn_kw(self, carrier, kw, loads):
        """What other units take of a carrier, less the heat that they recover."""
        total_kw = 0.0
        for unit in self.spec.converters:
            points = unit.efficiency_by_temperature
            efficiency = np.interp(loads["temperature_c"], *zip(*points, strict=True)) if points else unit.efficiency
            input_kw = kw[unit.name] / efficiency * self.draws.get(unit.name, 1)
            total_kw += input_kw * (unit.source == carrier)
            total_kw -= (input_kw - kw[unit.name]) * unit.heat_recovery * (carrier == "heat")
        return float(total_kw)


def spike(value):
    """One bad reading."""
    left = [value]
    return lambda kw, _: left.pop() if left else kw


def frozen():
    first = []
    return lambda kw, _: first[0] if first else (first.append(kw) or kw)


def scaled(factor):
    return lambda kw, _: kw * factor


def seeing(store, sign=-1):
    """A meter on the wrong side of a store."""
    return lambda kw, true: kw + sign * true[f"{store}_kw"]


def dead(_kw, _true):
    return None


reversed_sign = scaled(-1)


@dataclass
class Minute:
    at: dt.datetime
    true: dict
    orders: dict
    alarms: dict = field(default_factory=dict)


class Loop:
    """loads: the true loads at a moment, by the keys of telemetry/loads.
    faults: by a meter's name in the journal, what it makes of its true reading and of all the others.
    slow_s: by sender, how far its clock is behind.
    """

    def __init__(self, site, loads, noise=0.0, seed=0):
        self.site, self.loads, self.noise, self.seed = site, loads, noise, seed
        self.plant, self.faults, self.slow_s, self.more_kw = Plant(site.config), {}, {}, lambda _now: 0
        self.controllers = {device: Controller(site.config.site.id, device) for device in site.config.plan_devices}
        self.minutes, self.answering = [], True
        site.broker.after_publish = self._deliver

    def run(self, rounds, tick_every=1, minutes_each=1):
        site = self.site
        if site.daemon is None and not self.minutes:
            site.start()
        for _ in range(rounds):
            site.now += minutes_each * MINUTE
            # Between ticks that are far apart, the daemon would renew its setpoints.
            held = self.minutes[-1].orders if tick_every > 1 and self.minutes else None
            true = self.measure(site.now, minutes_each / 60, held)
            for sender, content in self.messages(true, site.now):
                site.broker.send(f"telemetry/{sender}", content)
            is_due = site.daemon and len(self.minutes) % tick_every == tick_every - 1
            alarms = site.tick().alarms() if is_due else {}
            orders = held if held and not is_due else self.orders(site.now)
            self.minutes.append(Minute(site.config.site_time(site.now), true, orders, alarms))
        return self

    def orders(self, now):
        return {name: command.order for name, each in self.controllers.items() if (command := each.command(now))}

    def measure(self, now, hours, orders=None):
        loads = self.loads(now)
        loads["electric_kw"] += self.more_kw(now)
        return self.plant.run(orders or self.orders(now - dt.timedelta(seconds=1)), loads, hours)

    def messages(self, true, now):
        """Each sender's telemetry. Noise is drawn by meter and minute, so that two runs have the same."""
        read = {}
        for name, value in true.items():
            if name == "electric_kw" and self.site.config.loads.electric_includes_chillers:
                value += self.plant.chillers_kw
            value *= 1 + self.noise * random.Random(f"{self.seed} {name} {now}").gauss(0, 1)
            value = min(value, 1.0) if name.endswith("_soc") else value
            if (value := self.faults.get(name, lambda kw, _: kw)(value, true)) is not None:
                sender, _, key = name.rpartition("_")
                sender, key = (sender, key.replace("kw", "power_kw")) if sender in self.controllers else ("loads", name)
                read.setdefault(sender, {})[key] = round(value, 4)
        for sender, values in read.items():
            yield sender, {"time": (now - dt.timedelta(seconds=self.slow_s.get(sender, 0))).isoformat(), **values}

    def step_up(self, more_kw):
        self.more_kw = lambda _now: more_kw
        return self

    def true(self, name, since=0):
        return np.array([minute.true[name] for minute in self.minutes[since:]])

    def ordered_kw(self, device, since=0):
        return np.array([minute.orders[device].power_kw for minute in self.minutes[since:]])

    def quarters_kw(self, since=0):
        """The true mean import of each whole quarter hour, by its start."""
        quarters = groupby(self.minutes[since:], lambda each: each.at.replace(minute=each.at.minute // 15 * 15))
        found = {f"{start:%H:%M}": [max(each.true["grid_kw"], 0) for each in some] for start, some in quarters}
        return {start: float(np.mean(kw)) for start, kw in found.items() if len(kw) == 15}

    def alarm_changes(self, since=0):
        codes = [set(minute.alarms) for minute in self.minutes[since:]]
        return [code for before, after in pairwise(codes) for code in sorted(before ^ after)]

    def raised(self, since=0):
        return {code for minute in self.minutes[since:] for code in minute.alarms}

    def sources(self, since=0):
        return {getattr(minute.orders["grid"], "source", "schedule") for minute in self.minutes[since:]}

    def _deliver(self, topic, content):
        if (device := [*topic.split("/"), None][1]) in self.controllers:
            payload = json.dumps(content).encode() if content else b""
            answer = self.controllers[device].receive(ROOT + topic, payload, self.site.now)
            if answer and self.answering:
                self.site.broker.send(answer.topic.removeprefix(ROOT), answer.payload)


def write_loads(folder, until, loads):
    """A history in which every day was as `loads` says. It moves a little, or it would be taken for a stuck meter."""
    hours = pd.date_range(end=pd.Timestamp(until, tz="Asia/Taipei").floor("h"), periods=24 * 21, freq="h")[:-1]
    table = pd.DataFrame([loads(hour) for hour in hours], hours)[list(LOADS.values())]
    folder.mkdir(parents=True, exist_ok=True)
    (table * np.random.default_rng(0).normal(1, 0.002, table.shape)).to_csv(
        folder / "history.csv", index_label="timestamp"
    )


def closed_loop(folder, start, loads, sections, noise=0.0, seed=0):
    """A live site with real time on, whose history is like its `loads`, and whose PV and wind are as forecast."""
    write_loads(folder, start, loads)
    usual = {"operation": {"mode": "live"}, "realtime": {"enabled": True}}
    sections = usual | sections | {"loads": {"history": "history.csv"} | sections.get("loads", {})}
    site, weather = Simulation(folder, start, **sections), {}

    def with_weather(now):
        hour = now.replace(minute=0, second=0)
        if hour not in weather:
            plan = next(plan for plan in site.plans().values() if plan.step_at(now))
            raw = site.daemon.journal.stored(plan.plan_id).inputs.forecast.hours
            keys = [*(f"{name}_kw" for name in site.config.renewable_sources), "temperature_c"]
            weather.update(
                {each.start: each.model_dump(include=set(keys)) for each in raw if each.start not in weather}
            )
        return weather[hour] | loads(site.config.site_time(now))

    loop = Loop(site, with_weather, noise, seed)
    loop.sections = sections
    return loop


def village(folder, start=f"{DATE} 10:00", loads=VILLAGE_LOADS, noise=0.0, **sections):
    return closed_loop(folder, start, lambda _: dict(loads), VILLAGE | sections, noise)


def hospital(folder, start=f"{DATE} 01:00", noise=0.0, **sections):
    return closed_loop(folder, start, sample_loads("hospital"), HOSPITAL | sections, noise)


def sample_loads(example, scale=1.0):
    """A sample day's loads, the same on every date, and moving evenly from hour to hour."""
    hours = pd.date_range(DATE, periods=24, freq="h", tz="Asia/Taipei")
    day = SAMPLE_LOADS[example](hours, None)[list(LOADS.values())] * scale

    def loads(now):
        hour = now.hour + now.minute / 60
        return {key: float(np.interp(hour, np.arange(24), day[key].to_numpy(), period=24)) for key in day}

    return loads
