"""Weeks or a year of the daemon under random faults and orders, watched by checks that share none of its logic."""

import datetime as dt
import json
import random
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

from dispatcher.config import load_config
from dispatcher.config.plant import build_plant
from dispatcher.mqtt.orders import step_orders
from dispatcher.planning.realtime import STALE_INTERVALS
from dispatcher.records.conversions import to_horizon, to_schedule, to_state
from dispatcher.records.plan import Plan
from forecasts.cwa.client import CwaError
from forecasts.loads.sample import sample_loads
from solver.checker import check
from solver.relaxations import measure
from tests.support import closed_loop, cwa_server
from tests.support.simulation import Killed, Simulation, write_history

START = "2027-01-01"
TICK = dt.timedelta(minutes=30)
STORES = ("battery", "heat_store")
MACHINES = ("gas_turbine", "battery", "heat_store", "absorption_chiller")
CWA_FAULTS = {
    "cwa_401": CwaError("the key was refused (HTTP 401).", 401),
    "cwa_500": CwaError("the service failed (HTTP 500).", 500, passing=True),
    "cwa_slow": CwaError("timed out.", passing=True),
    "cwa_junk": cwa_server.junk().body,
    "cwa_empty": cwa_server.empty().body,
}
# These stop after some months. One daemon and one journal then last to the end, so that a slow leak would show.
FRESH_STARTS = ("kill", "kill_before_publish", "journal_lost", "journal_damaged")
FRESH_START_DAYS = 120
# Each fault's longest spell in hours. CWA's can outlast its forecast, so that the climate is needed.
FAULTS = {
    **dict.fromkeys(CWA_FAULTS, 110),
    **dict.fromkeys(("broker_down", "broker_emptied", "broker_refusing", "disk_full"), 12),
    **dict.fromkeys(("device_out", "rejecting"), 6),
    "telemetry_silent": 72,
    **dict.fromkeys((*FRESH_STARTS, "level_jump", "bad_telemetry", "weather_turns"), 0),
}
# One at a time, and each of a meter that is drawn from those named.
METER_FAULTS = {
    **dict.fromkeys(("meter_dead", "meter_frozen", "meter_reversed", "meter_scaled", "meter_slow"), 12),
    "meter_sees_battery": 12,
    "meter_glitch": 0,
}
FAULTY = ("electric_kw", "grid_kw", "electric_kw", "grid_kw", "gas_turbine_kw", "battery_soc", "cooling_kw")
FAULTS_A_DAY = 1.5
ORDERS = ("out", "hold", "clear", "pause", "reload", "bad_reload")
HOLDS_KW = {"gas_turbine": 120, "gas_boiler": 20, "heat_store": 0}
# A store that is carried through half steps loses a little differently than through whole ones.
TELEMETRY_TOLERANCE_KWH = 1.0


@dataclass
class Outcome:
    """`breaches` is empty when all went as it must."""

    hours: int = 0
    hours_covered: int = 0
    plans: Counter = field(default_factory=Counter)
    midnights: Counter = field(default_factory=Counter)
    largest_jump_kwh: Counter = field(default_factory=Counter)
    faults: Counter = field(default_factory=Counter)
    orders: Counter = field(default_factory=Counter)
    sources: Counter = field(default_factory=Counter)
    alarms: set = field(default_factory=set)
    breaches: list = field(default_factory=list)


class Soak:
    """With `realtime`, the machines follow the setpoints, every meter reads what then flows, and meters fail too."""

    def __init__(self, folder, days, seed, *, realtime=False, faults_a_day=FAULTS_A_DAY):
        sections = write_history(folder, START) | {"realtime": {"enabled": realtime, "interval_s": TICK.seconds}}
        self.realtime, self.faults_a_day, self.orders, self.true = realtime, faults_a_day, None, {}
        self.faults = FAULTS | METER_FAULTS if realtime else FAULTS
        self.site = Simulation(folder, f"{START} 00:00", weather={"refresh_minutes": 720}, **sections)
        self.days, self.random, self.outcome = days, random.Random(seed), Outcome()
        self.plant = build_plant(self.site.config)
        hours = pd.date_range(START, periods=24 * days + 1, freq="h", tz="Asia/Taipei")
        self.loads = sample_loads(hours).drop(columns="temperature_c")
        self.levels_kwh = dict.fromkeys(STORES, 60.0)
        self.spells, self.deck, self.device, self.armed = {}, [], None, False
        self.known, self.published, self.highest, self.covered, self.eve = {}, {}, 0, set(), None
        self.operator, self.order_deck, self.overrides, self.paused_until = (
            random.Random(f"operator {seed}"),
            [],
            [],
            None,
        )
        self.loop, self.silent_ticks, self.spoilt_ticks = closed_loop.Loop(self.site, None), 0, 0
        self.site.broker.after_publish = self.site.acknowledge
        self.site.broker.before_publish, self.site.answer = self._watch_broker, self._answer

    def run(self, each_day=lambda day: None):
        self.spells["broker_down"], self.site.broker.up = self.site.now + 2 * TICK, False  # it comes late
        for day in range(1, self.days + 1):
            self.covered.clear()
            for _ in range(dt.timedelta(days=1) // TICK):
                self._step()
            self.outcome.hours += 24
            self.outcome.hours_covered += sum({2 * hour, 2 * hour + 1} <= self.covered for hour in range(24))
            if not self.realtime:  # which takes the stores wherever it pays, whatever tomorrow's plan starts from
                self._cross_midnight()
            each_day(day)
        self.site.stop()
        return self.outcome

    def _step(self):
        site = self.site
        self._end_spells()
        if self.random.random() < self.faults_a_day * TICK / dt.timedelta(days=1):
            self._begin_fault()
        elif site.daemon and "disk_full" not in self.spells and not site.daemon._writer.problem:
            self._give_orders()
        site.broker.log.clear()
        while True:
            try:
                if site.daemon is None:
                    site.start()
                self._send_telemetry()
                site.tick()
                break
            except Killed:
                self._watch_plans()
                site.kill()
        self._watch_plans()
        self._follow(self._watch_coverage())
        self.outcome.alarms |= set(site.alarms())
        self.eve = site.plans()
        site.now += TICK

    def _begin_fault(self):
        """Dealt from a shuffled deck, so that even a month meets every fault."""
        site, self.deck = self.site, self.deck or self.random.sample(list(self.faults), len(self.faults))
        # A level that jumps late in the evening is a true break, which the check at midnight would blame on the daemon.
        if self.deck[-1] == "level_jump" and site.config.site_time(site.now).hour >= 20:
            return
        fault, path = self.deck.pop(), site.config.journal.path
        if fault in FRESH_STARTS and self.outcome.hours >= 24 * FRESH_START_DAYS:
            return
        self.outcome.faults[fault] += 1
        self.spells[fault] = site.now + dt.timedelta(hours=self.faults[fault] * self.random.random() ** 3) + TICK
        if fault in ("device_out", "rejecting"):
            self.device = self.random.choice(MACHINES)
        elif fault in ("broker_down", "broker_emptied"):
            site.broker.up = False
        elif fault in ("kill", "journal_lost") and site.daemon:
            site.kill()
        elif fault == "level_jump":
            self.levels_kwh["battery"] += 80 if self.levels_kwh["battery"] < 110 else -80
        elif fault in METER_FAULTS:
            self._spoil_meter(fault)
        elif fault == "bad_telemetry":
            site.report("battery", soc=65.54)
        if fault == "journal_lost":
            path.unlink(missing_ok=True)
        elif fault == "journal_damaged":
            path.write_bytes(self.random.randbytes(8192))
        self.armed |= fault == "kill_before_publish"
        site.weather_seed += fault == "weather_turns"
        self._apply_spells()

    def _spoil_meter(self, fault):
        meter = self.random.choice(FAULTY[:2] if fault == "meter_sees_battery" else FAULTY)
        self.spells = {name: until for name, until in self.spells.items() if name == fault or name not in METER_FAULTS}
        self.loop.slow_s = {"loads": 240} if fault == "meter_slow" else {}
        spoil = {
            "meter_dead": closed_loop.dead,
            "meter_frozen": closed_loop.frozen(),
            "meter_reversed": closed_loop.reversed_sign,
            "meter_scaled": closed_loop.scaled(self.random.choice((0.5, 2))),
            "meter_sees_battery": closed_loop.seeing("battery"),
            "meter_glitch": closed_loop.spike(0),
        }
        self.loop.faults = {meter: spoil[fault]} if fault in spoil else {}

    def _give_orders(self):
        """Half as often as faults, and through them. `overrides` holds (device, kW or None, start, end)."""
        site, draw = self.site, self.operator
        if self.paused_until and self.paused_until <= site.now:
            site.order("resume")
            self.paused_until = None
        if draw.random() >= self.faults_a_day / 2 * TICK / dt.timedelta(days=1):
            return
        self.order_deck = self.order_deck or draw.sample(ORDERS, len(ORDERS))
        order, device = self.order_deck.pop(), draw.choice(list(HOLDS_KW))
        self.outcome.orders[order] += 1
        if order in ("out", "hold"):
            hold_kw, (wait, length) = HOLDS_KW[device] if order == "hold" else None, draw.sample(range(1, 20), 2)
            wait *= draw.random() < 0.5
            site.order(order, device, hold_kw, after_minutes=30 * wait, minutes=30 * length)
            self.overrides.append((device, hold_kw, site.now + wait * TICK, site.now + (wait + length) * TICK))
        elif order == "clear":
            device = self.overrides[-1][0] if self.overrides else device
            site.order(order, device)
            self.overrides = [each for each in self.overrides if each[0] != device]
        elif order == "pause":
            site.order(order)
            self.paused_until = site.now + draw.randrange(1, 12) * TICK
        else:
            self._reload(is_good=order == "reload")

    def _reload(self, is_good):
        site, path = self.site, self.site.folder / "config.toml"
        text = path.read_text(encoding="utf-8")
        edited = re.sub(
            r"price_per_m3 = \S+", f"price_per_m3 = {self.operator.uniform(12, 13) if is_good else -1}", text
        )
        path.write_text(edited, encoding="utf-8")
        site.order("reload").daemon._take_orders(site.now)
        site.daemon._reloader.tend(site.now)
        if is_good:
            site.config = load_config(path, {})
        else:
            path.write_text(text, encoding="utf-8")
        self._require(site.daemon._config == site.config, "the daemon runs on another configuration")

    def _watch_orders(self, sent):
        """Setpoints and retained schedules are shadow just during a pause, and keep to the overrides."""
        site, mode = self.site, "shadow" if self.paused_until else "live"
        retained = [json.loads(payload) for topic, (payload, _) in site.broker.retained.items() if "schedule" in topic]
        self._require({each["mode"] for each in (*sent.values(), *retained)} == {mode}, f"not all is {mode}")
        for name, setpoint in sent.items():
            active = [kw for device, kw, start, end in self.overrides if device == name and start <= site.now < end]
            self._require((setpoint["source"] == "operator") == bool(active), f"{name} has the wrong source")
            if active:
                is_out = None in active or name in site.broker.plan(site.today).step_at(site.now).unavailable
                wanted = (0 if is_out else active[-1], "follow")
                self._require((setpoint["power_kw"], setpoint["role"]) == wanted, f"{name} got {setpoint}")
        for device, _, start, end in (each for each in self.overrides if each[1] is None and each[3] > site.now):
            steps = (step for plan in site.plans().values() for step in plan.steps)
            used = [s for s in steps if s.start < end and s.end > max(start, site.now) and s.power_kw(device)]
            self._require(not used, f"{device} is out, but planned")

    def _end_spells(self):
        ended = [fault for fault, until in self.spells.items() if until <= self.site.now]
        self.spells = {fault: until for fault, until in self.spells.items() if fault not in ended}
        if {"broker_down", "broker_emptied"} & set(ended):
            self.site.broker.come_back(empty="broker_emptied" in ended)
        if METER_FAULTS.keys() & ended:
            self.loop.faults, self.loop.slow_s = {}, {}
        self._apply_spells()

    def _apply_spells(self):
        self.site.cwa = next((answer for fault, answer in CWA_FAULTS.items() if fault in self.spells), None)
        self.site.disk_full, self.site.broker.refusing = "disk_full" in self.spells, "broker_refusing" in self.spells

    def _answer(self, device, _schedule):
        return ("rejected", "fault 17") if "rejecting" in self.spells and device == self.device else ("accepted", None)

    def _send_telemetry(self):
        site = self.site
        if "rejecting" in self.spells and (plan := site.plans().get(site.today)):
            site.acknowledge("schedule/", {"device": self.device, "plan_id": plan.plan_id})
        self.silent_ticks = (self.silent_ticks + 1) * ("telemetry_silent" in self.spells or not site.broker.up)
        self.spoilt_ticks = 3 if self.loop.faults or self.loop.slow_s or self.silent_ticks else self.spoilt_ticks - 1
        if "telemetry_silent" in self.spells:
            return
        loads = self.loads.loc[pd.Timestamp(site.now).floor("h")].to_dict()
        readings = {name: {"soc": level_kwh / 200} for name, level_kwh in self.levels_kwh.items()} | {"loads": loads}
        if self.realtime and self.orders:
            plant = self.loop.plant
            plant.soc = {name: level_kwh / 200 for name, level_kwh in self.levels_kwh.items()}
            self.true = plant.run(self.orders, loads | {"pv_kw": 10.0, "wind_kw": 5.0}, 1e-6)
            readings = dict(self.loop.messages(self.true, site.now))
        for sender, values in readings.items():
            site.report(sender, **values)
        for device in MACHINES:
            site.report(device, available="device_out" not in self.spells or device != self.device)

    def _follow(self, step):
        """The stores do as they are told for one tick, as far as their bands let them."""
        hours, orders = TICK / dt.timedelta(hours=1), step_orders(self.plant, step) if step else {}
        for name in orders if self.realtime else ():
            orders[name] = next(reversed(self.site.broker.seen(f"setpoint/{name}")), orders[name])
        self.orders = {name: SimpleNamespace(**order) for name, order in orders.items()}
        for name in STORES if step else ():
            store, power_kw = self.plant.units[name], orders[name]["power_kw"]
            kept = self.levels_kwh[name] * (1 - store.loss_per_hour * hours)
            flow = power_kw / store.discharge_efficiency if power_kw > 0 else power_kw * store.charge_efficiency
            low, high = min(kept, store.min_soc * store.capacity_kwh), store.max_soc * store.capacity_kwh
            self.levels_kwh[name] = float(np.clip(kept - flow * hours, low, high))

    def _watch_plans(self):
        """Each new plan passes the checker, and has a revision above all before it."""
        self.known = {key: date for key, date in self.known.items() if date >= self.site.today}
        for plan in sorted(self.site.plans().values(), key=lambda plan: plan.revision):
            if plan.plan_id in self.known:
                continue
            self.known[plan.plan_id] = plan.date
            self.outcome.plans[plan.quality] += 1
            self.outcome.plans[f"on {plan.sources.weather_kind}"] += 1
            self._require(plan.revision > self.highest, f"{plan.plan_id} is not above {self.highest}")
            self.highest = max(self.highest, plan.revision)
            self._require(not (found := violations(self.plant, plan)), f"{plan.plan_id}: {found[:1]}")

    def _watch_broker(self, topic, content):
        """No message about a date carries a lower revision than one before it, or the same for another plan."""
        if self.armed and topic.startswith("plan/") and content and content["plan_id"] not in self.known:
            self.armed = False
            raise Killed
        if content and "revision" in content:
            date, now = content.get("date", str(self.site.today)), (content["revision"], content["plan_id"])
            before = self.published.get(date, now)
            self._require(now[0] > before[0] or now == before, f"{topic} went from {before} to {now}")
            self.published[date] = now

    def _watch_coverage(self):
        site, broker, plans = self.site, self.site.broker, self.site.plans()
        local = site.config.site_time(site.now)
        step = plans[site.today].step_at(site.now) if site.today in plans else None
        if step:
            self.covered.add(2 * local.hour + local.minute // 30)
        self._require(step, "no plan covers this moment")
        self._require(local.hour < 21 or site.tomorrow in plans, "tomorrow has no plan")
        if step and broker.up and not broker.refusing:
            wanted = {date: plan.revision for date, plan in plans.items()}
            self._require(broker.held_revisions(0) == wanted, f"the broker does not hold exactly {wanted}")
            self._watch_setpoints(step)
            self._require(site.daemon.status().healthy, "the daemon is not healthy")
        return step

    def _watch_setpoints(self, step):
        """The plan's are its step. Real time's need a meter, keep to the ratings, and serve the true load."""
        sent = {
            name: seen[-1]
            for name in self.site.config.plan_devices
            if (seen := self.site.broker.seen(f"setpoint/{name}"))
        }
        if len(sent) < len(self.site.config.plan_devices):
            self._require(False, f"only {list(sent)} got setpoints")
            return
        self._watch_orders(sent)
        source, power_kw = sent["grid"]["source"], {name: each["power_kw"] for name, each in sent.items()}
        fallback = self.site.daemon.status().setpoints.fallback
        self.outcome.sources[fallback or source] += 1
        self._require(fallback != "failed", "the real-time step failed")
        if source == "plan":
            self._require(power_kw["grid"] == step.grid_kw, f"the grid got {power_kw['grid']}, not {step.grid_kw}")
            return
        self._require(self.silent_ticks <= STALE_INTERVALS, "real time acts without a meter")
        for unit in self.plant.converters:
            self._require(0 <= power_kw[unit.name] <= unit.max_kw, f"{unit.name} got {power_kw[unit.name]}")
        self._require("device_out" not in self.spells or not power_kw[self.device], f"{self.device} is out, but used")
        supply_kw = sum(power_kw[name] for name in ("grid", "gas_turbine", "battery", "renewables"))
        served_kw = supply_kw - power_kw["electric_chiller"] / self.site.config.electric_chiller[0].cop
        # Half an hour apart, a wrong meter cannot always be told from a change of load. It must never be followed far.
        true_kw = self.true.get("electric_kw", served_kw)
        allowed_kw = 0.5 * true_kw if self.spoilt_ticks > 0 else 0.01 * true_kw + 1
        self._require(abs(served_kw - true_kw) <= allowed_kw, f"{served_kw:.1f} kW is served, not {true_kw:.1f}")

    def _cross_midnight(self):
        """The new day starts where the old one's plan ends or, if it was planned on telemetry, where the stores are."""
        old, new = (self.eve[date] for date in sorted(self.eve))
        source = new.initial.source
        ends = self.levels_kwh if source == "telemetry" else {s: getattr(old.steps[-1], f"{s}_kwh") for s in STORES}
        jump_kwh = max(abs(getattr(new.initial, f"{name}_kwh") - ends[name]) for name in STORES)
        self.outcome.midnights[source] += 1
        self.outcome.largest_jump_kwh[source] = max(self.outcome.largest_jump_kwh[source], jump_kwh)
        limit_kwh = TELEMETRY_TOLERANCE_KWH if source == "telemetry" else 0.001
        self._require(jump_kwh <= limit_kwh, f"a level jumps by {jump_kwh:.3f} kWh at midnight ({source})")

    def _require(self, holds, breach):
        if not holds:
            self.outcome.breaches.append(f"{self.site.config.site_time(self.site.now):%Y-%m-%d %H:%M} {breach}")


def violations(plant, plan: Plan):
    """What the checker finds in the published numbers. Only a plan that says it is not normal may relax anything."""
    steps, out = plan.steps, {device for step in plan.steps for device in step.unavailable}
    # A re-plan does not show whether the hours before it had cooling, so it gets the wider of the two rules.
    cooling_day = plan.valid_from.time() >= dt.time(1) or sum(step.cooling_load_kw for step in steps) >= 1
    hours = np.array([step.duration_s / 3600 for step in steps])
    horizon = replace(
        to_horizon(steps, hours, to_state(plant, plan.initial), cooling_day=cooling_day),
        outages={device: np.array([device in step.unavailable for step in steps]) for device in out},
    )
    schedule = to_schedule(plant, steps)
    return check(plant, horizon, schedule, () if plan.quality == "normal" else measure(plant, horizon, schedule)[0])
