"""Why something gave way: the limits at which the machines that could have helped are standing."""

from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day
from solver.limits import capacities, reserve_needs, reserve_shortfalls, rule_limits
from solver.plant import Device, Plant, Store
from solver.schedule import Carrier, Easing, Schedule
from solver.turbine import state_after

NEAR = 0.005  # kW or kWh
NAMES: dict[Device, str] = {
    "gas_turbine": "gas turbine",
    "gas_boiler": "gas boiler",
    "absorption_chiller": "absorption chiller",
    "electric_chiller": "electric chiller",
    "battery": "battery",
    "heat_store": "heat store",
    "grid": "grid",
}
MORE, LESS = True, False
SOURCES: dict[Carrier, tuple[Device, ...]] = {
    "electricity": ("grid", "gas_turbine", "battery"),
    "heat": ("gas_boiler", "gas_turbine", "heat_store"),
    "cooling": ("electric_chiller", "absorption_chiller"),
}
STORES: dict[Carrier, Device] = {"electricity": "battery", "heat": "heat_store"}


@dataclass(frozen=True)
class Stop:
    """A limit that keeps a machine from going further. Its words hold no hourly figure, so that hours group."""

    words: str
    is_rule: bool = False


class Causes:
    def __init__(self, plant: Plant, day: Day, schedule: Schedule) -> None:
        self._plant, self._day, self._schedule = plant, day, schedule
        self._most, self._rules = capacities(plant, day), rule_limits(plant, day)

    def of(self, easing: Easing) -> str:
        # Rules give way before load, bands and trips do, so a rule is never the cause of those.
        with_rules = easing.kind in ("rule", "reserve", "final_level")
        stops = [
            stop.words
            for stop in self._stops(easing)
            if not stop.is_rule or (with_rules and f"{easing.limit} " not in f"{stop.words} ")
        ]
        return (
            "; ".join(dict.fromkeys(stops)) or "the limits of other hours, which the stores and the turbine carry over"
        )

    def _stops(self, easing: Easing) -> list[Stop]:
        step, carrier = easing.step, easing.carrier
        if easing.kind == "load":
            return self._supply(carrier, step, MORE) or [Stop(f"the site has no machine that supplies {carrier}")]
        if easing.kind == "trip":
            return self._supply(carrier, step, LESS, but="gas_turbine") or [Stop("nothing can take its power")]
        if easing.kind == "reserve":
            return self._reserve(carrier, step)
        if easing.kind == "rule":
            return self._rule(easing)
        return self._level(easing)

    def _level(self, easing: Easing) -> list[Stop]:
        device, step = STORES[easing.carrier], easing.step
        too_full = easing.limit.endswith("max_soc")
        stops = self._own(device, step, MORE if too_full else LESS)
        if all(stop.is_rule for stop in stops):
            others = self._supply(easing.carrier, step, LESS if too_full else MORE, but=device)
            if easing.kind == "final_level":
                others += self._reserve_kept(easing.carrier, step)
            lacking = "can take its energy" if too_full else "is left to charge it"
            stops += others if stops or others else [Stop(f"nothing {lacking}")]
        store: Store = getattr(self._plant, device)
        start_kwh = getattr(self._day.start, f"{device}_kwh")
        if not store.min_soc * store.capacity_kwh - NEAR <= start_kwh <= store.max_soc * store.capacity_kwh + NEAR:
            stops.insert(0, Stop(f"the {NAMES[device]} started outside its band, at {start_kwh:.1f} kWh"))
        return stops if too_full else stops + self._earlier_outages(easing.carrier, store, step)

    def _earlier_outages(self, carrier: Carrier, store: Store, step: int) -> list[Stop]:
        """An outage since the store was last full took energy that it has not got back."""
        level = getattr(self._schedule, f"{STORES[carrier]}_kwh")[:step]
        since = max(np.flatnonzero(level >= store.max_soc * store.capacity_kwh - NEAR), default=-1) + 1
        return [
            Stop(f"the {NAMES[device]} was out earlier")
            for device in SOURCES[carrier]
            if not self._is_out(device, step) and any(self._is_out(device, before) for before in range(since, step))
        ]

    def _reserve_kept(self, carrier: Carrier, step: int) -> list[Stop]:
        key, short_kw = reserve_shortfalls(self._plant, self._day, self._schedule)[carrier]
        binds = getattr(reserve_needs(self._plant, self._day), carrier)[step] > 0 and short_kw[step] > -NEAR
        return [Stop(f"{key} keeps the rest as headroom")] if binds else []

    def _reserve(self, carrier: Carrier, step: int) -> list[Stop]:
        device = SOURCES[carrier][0]
        stops = []
        if carrier == "electricity" and self._most.islanded[step]:
            device, stops = "gas_turbine", self._own("grid", step, MORE)
        if getattr(self._plant, device) is None:
            return [*stops, Stop(f"the site has no {NAMES[device]}")]
        if self._is_out(device, step):
            return [*stops, *self._own(device, step, MORE)]
        if device == "gas_turbine" and self._schedule.gas_turbine_kw[step] <= 0:
            return [*stops, Stop("the gas turbine is off"), *self._own(device, step, MORE)]
        key = "grid.max_import_kw" if device == "grid" else f"{device}.max_kw"
        return [*stops, Stop(f"{key} leaves too little headroom"), *self._supply(carrier, step, MORE, but=device)]

    def _rule(self, easing: Easing) -> list[Stop]:
        step, name = easing.step, easing.limit.removeprefix("rules.")
        device: Device
        if name.startswith("turbine"):
            device, wanted = "gas_turbine", MORE if name == "turbine_min_load_share" else LESS
        else:
            device = "grid" if name.startswith("grid") else STORES[easing.carrier]
            wanted = MORE if getattr(self._schedule, f"{device}_kw")[step] < 0 else LESS
        own = [stop for stop in self._own(device, step, wanted) if not stop.is_rule]
        if own:
            return own
        stops = self._supply(easing.carrier, step, not wanted, but=device)
        if device == "gas_turbine" and wanted == LESS and self._at(self._most.gas_boiler, "gas_boiler", step):
            stops += self._supply("heat", step, MORE, but=device) if self._day.heat_load_kw[step] > 0 else []
        return stops

    def _supply(self, carrier: Carrier, step: int, wanted: bool, but: Device | None = None) -> list[Stop]:
        """What keeps the carrier's machines from giving more, or less."""
        stops = []
        for device in SOURCES[carrier]:
            vents = (device, carrier, wanted) == ("gas_turbine", "heat", LESS)
            if device == but or vents or getattr(self._plant, device) is None:
                continue
            own = self._own(device, step, wanted)
            stops += own
            if wanted == MORE and all(stop.is_rule for stop in own):
                stops += self._behind(device, carrier, step)
        return stops

    def _behind(self, device: Device, carrier: Carrier, step: int) -> list[Stop]:
        """A machine that has room to give more is held back by what it runs on, or by what else it makes."""
        if device == "electric_chiller":
            return [Stop("no electricity is left for the electric chiller"), *self._supply("electricity", step, MORE)]
        if device == "absorption_chiller":
            return [Stop("no heat is left for the absorption chiller"), *self._supply("heat", step, MORE)]
        if device == "gas_turbine" and carrier == "heat":
            return [
                Stop("nothing can take more of the turbine's power"),
                *self._supply("electricity", step, LESS, device),
            ]
        if device in STORES.values():
            return [Stop(f"the {NAMES[device]} holds too little for all the hours that need it")]
        return []

    def _is_out(self, device: Device, step: int) -> bool:
        outage = self._day.outages.get(device)
        return getattr(self._plant, device) is not None and outage is not None and bool(outage[step])

    def _at(self, limit: Array, device: Device, step: int, sign: float = 1.0) -> bool:
        return bool(sign * getattr(self._schedule, f"{device}_kw")[step] >= limit[step] - NEAR)

    def _own(self, device: Device, step: int, wanted: bool) -> list[Stop]:
        """The machine's own limits that keep it from giving more, or less."""
        if getattr(self._plant, device) is None:
            return []
        if self._is_out(device, step):
            return [Stop(f"the {NAMES[device]} is out")]
        sign = 1.0 if wanted == MORE else -1.0
        stops = [
            Stop(f"{key} allows no more", True)
            if key.startswith("rules.")
            else Stop(f"{key} allows {limit[step]:.1f} kW")
            for key, limit in self._limits(device, wanted)
            if self._at(limit, device, step, sign)
        ]
        if device == "gas_turbine":
            stops = self._turbine(step, wanted) + stops
        elif device in STORES.values():
            store: Store = getattr(self._plant, device)
            level = getattr(self._schedule, f"{device}_kwh")[step]
            if wanted == MORE and level <= store.min_soc * store.capacity_kwh + NEAR:
                stops.append(Stop(f"the {NAMES[device]} is down to {device}.min_soc"))
            if wanted == LESS and level >= store.max_soc * store.capacity_kwh - NEAR:
                stops.append(Stop(f"the {NAMES[device]} is up to {device}.max_soc"))
        return stops

    def _limits(self, device: Device, wanted: bool) -> list[tuple[str, Array]]:
        most, rules, more = self._most, self._rules, wanted == MORE
        if device == "grid":
            key, limit = ("import", most.grid_import) if more else ("export", most.grid_export)
            beside_turbine = rules.grid_turbine_share * (self._schedule.gas_turbine_kw + 1e-12)
            return [
                (f"grid.max_{key}_kw", limit),
                ("rules.grid_max_load_share", rules.grid),
                ("rules.grid_max_turbine_share", beside_turbine),
            ]
        if device in STORES.values():
            way = "discharge" if more else "charge"
            limits = [(f"{device}.max_{way}_per_hour", getattr(most, f"{device}_{way}"))]
            if device == "battery":
                limits.append(("rules.battery_max_load_share", rules.battery))
            elif more:
                limits.append(("rules.heat_store_max_load_share", rules.heat_store_discharge))
            return limits
        if device == "gas_turbine":
            return [(f"rules.{rules.turbine_max_key}", rules.turbine_max)] if more else []
        return [(f"{device}.max_kw", getattr(most, device))] if more else []

    def _turbine(self, step: int, wanted: bool) -> list[Stop]:
        turbine, day, output = self._plant.gas_turbine, self._day, self._schedule.gas_turbine_kw
        if turbine is None:
            return []
        before = state_after(output[:step], day.hours[:step], day.start.turbine)
        power, capacity, more = output[step], self._most.gas_turbine[step], wanted == MORE
        if more and power >= capacity - NEAR:
            derated = ", less gas_turbine.derate_per_c in the heat" if capacity < turbine.max_kw else ""
            return [Stop(f"gas_turbine.max_kw allows {turbine.max_kw:.1f} kW{derated}")]
        if more and power <= 0 and before and before.power_kw <= 0 and before.hours_in_state < turbine.min_down_hours:
            return [Stop("gas_turbine.min_down_hours keeps the turbine off")]
        stops = []
        if turbine.min_kw and (power <= 0 if more else 0 < power <= turbine.min_kw + NEAR):
            stops.append(Stop(f"gas_turbine.min_kw allows nothing between 0 and {turbine.min_kw:.1f} kW"))
            if not more and before and before.power_kw > 0 and before.hours_in_state < turbine.min_up_hours:
                stops.append(Stop("gas_turbine.min_up_hours keeps the turbine on"))
        if not more and 0 < power <= self._rules.turbine_min[step] + NEAR:
            stops.append(Stop("rules.turbine_min_load_share allows no less", True))
        if self._is_ramping(step, 1.0 if more else -1.0):
            stops.append(Stop(f"gas_turbine.ramp_kw_per_hour allows {turbine.ramp_kw_per_hour:.1f} kW an hour"))
        return stops

    def _is_ramping(self, step: int, sign: float) -> bool:
        """Whether moving the turbine this way would take it too far from the step before or the step after."""
        turbine, output, before = self._plant.gas_turbine, self._schedule.gas_turbine_kw, self._day.start.turbine
        if turbine is None or turbine.ramp_kw_per_hour is None:
            return False
        neighbours = [(output[step - 1], step)] if step else [(before.power_kw, 0)] if before else []
        if step + 1 < self._day.steps and self._most.gas_turbine[step + 1] > 0:
            neighbours.append((output[step + 1], step + 1))
        ramp = turbine.ramp_kw_per_hour * self._day.hours
        return any(sign * (output[step] - power) >= ramp[later] - NEAR for power, later in neighbours)
