"""Why a limit was relaxed: the limits at which the units that could have helped are standing."""

from dataclasses import dataclass, replace

import numpy as np

from solver.plant import GRID, Carrier, Converter, Horizon, Limit, Plant, Relaxation, Schedule, Store
from solver.plant.limits import excess_kw, limits
from solver.plant.ratings import derated_kw, hours_in_state, power_range_kw, rates_kw

NEAR = 0.005  # kW or kWh
MORE, LESS = 1.0, -1.0


@dataclass(frozen=True)
class Stop:
    """A limit that keeps a unit from going further. Its words hold no hourly figure, so that hours group.

    key: the setting, or what else it is, such as `out`.
    is_soft: a rule or the reserve. These are relaxed before loads, bands and trips, so they never cause those.
    """

    key: str
    words: str
    is_soft: bool = False


class Causes:
    def __init__(self, plant: Plant, horizon: Horizon, schedule: Schedule) -> None:
        self._plant, self._horizon, self._schedule = plant, horizon, schedule
        self._ranges = {name: power_range_kw(plant, horizon, name) for name in schedule.power_kw}
        self._limits = [(limit, excess_kw(limit, schedule)) for limit in limits(plant, horizon)]

    def of(self, relaxed: Relaxation) -> str:
        with_soft = relaxed.kind in ("rule", "reserve", "final_level")
        stops = (stop for stop in self._stops(relaxed) if not stop.is_soft or (with_soft and stop.key != relaxed.limit))
        words = dict.fromkeys(stop.words for stop in stops)
        return "; ".join(words) or "the limits of other hours, which stores and running units carry over"

    def own(self, name: str, step: int, way: float) -> list[Stop]:
        """What keeps one unit, or the grid, from giving more or less."""
        if self._horizon.is_out(name)[step]:
            return [Stop("out", f"{self._called(name)} is out")]
        unit, power_kw = self._plant.units.get(name), self._schedule.power_kw[name][step]
        end_kw = self._ranges[name][way == MORE][step]
        at_end = way * (power_kw - end_kw) >= -NEAR
        if at_end and unit and self._is_limited(unit, step, way):
            verb = "give" if way == MORE else "take"
            stops = [Stop("limited", f"{self._called(name)} can {verb} no more for now")]
        elif isinstance(unit, Converter):
            stops = self._converter(unit, step, way, at_end)
        else:
            keys = ("max_charge_per_hour", "max_discharge_per_hour") if unit else ("max_export_kw", "max_import_kw")
            key = f"{name}.{keys[way == MORE]}"
            stops = [Stop(key, f"{key} allows {abs(end_kw):.1f} kW")] if at_end else []
        if isinstance(unit, Store):
            end, soc = ("min_soc", unit.min_soc) if way == MORE else ("max_soc", unit.max_soc)
            if way * (self._schedule.level_kwh[name][step] - soc * unit.capacity_kwh) <= NEAR:
                stops.append(Stop(f"{name}.{end}", f"{self._called(name)} is at {name}.{end}"))
        for limit, excess in self._limits:
            if limit.kind == "reserve" and name != self._balancing(limit.carrier, step):
                continue
            if excess[step] > -NEAR and self._slope(limit, name, step, way) > 0:
                words = {"reserve": "keeps the rest as headroom", "hold": "is an operator's order"}.get(limit.kind)
                words = words or ("allows no more" if way * power_kw >= 0 else "allows no less")
                stops.append(Stop(limit.key, f"{limit.key} {words}", limit.kind != "hold"))
        return stops

    def reserve_needing(self, name: str, step: int) -> str | None:
        """The key of a reserve that would fall short if the unit stopped, and the balancing device took its output."""
        powers = {each: kw.copy() for each, kw in self._schedule.power_kw.items()}
        carrier = self._plant.units[name].carrier
        output_kw, powers[name][step] = powers[name][step], 0.0
        heir = self._balancing(carrier, step, stopped=name)
        if heir and (powers[heir][step] > 0 or not self._plant.switches(heir)):
            powers[heir][step] += output_kw
            if powers[heir][step] > self._ranges[heir][1][step] + NEAR:
                return None  # the load itself needs the unit
        without = replace(self._schedule, power_kw=powers)
        reserves = (limit for limit, _ in self._limits if limit.kind == "reserve" and limit.carrier == carrier)
        return next((limit.key for limit in reserves if excess_kw(limit, without)[step] > NEAR), None)

    def _balancing(self, carrier: Carrier, step: int, stopped: str | None = None) -> str | None:
        horizon, powers = self._horizon, self._schedule.power_kw
        bound = {name for name, out in horizon.outages.items() if out[step]}
        bound |= {name for name, held_kw in horizon.holds_kw.items() if not np.isnan(held_kw[step])}
        return self._plant.balancing_device(carrier, bound, lambda name: powers[name][step] * (name != stopped))

    def _is_limited(self, unit: Converter | Store, step: int, way: float) -> bool:
        """Whether a unit's present limit ends its range this way, before its rating or the heat does."""
        limit_kw = float(self._horizon.limit_kw(unit.name)[way == MORE][step])
        if isinstance(unit, Store):
            return way * limit_kw < way * rates_kw(unit)[way == MORE]
        return way == MORE and limit_kw < derated_kw(unit, self._horizon)[step]

    def _called(self, name: str) -> str:
        unit = self._plant.units.get(name)
        return name if unit and unit.kind != name else f"the {name.replace('_', ' ')}"

    def _slope(self, limit: Limit, name: str, step: int, way: float) -> float:
        """How much a limit's sum rises as a unit moves a kW this way."""
        gives = self._schedule.power_kw[name][step] + way * NEAR > 0
        factor = dict(limit.terms).get((name, "out" if gives else "in"), 0.0)
        return float(np.broadcast_to(factor, self._horizon.steps)[step]) * (way if gives else -way)

    def _stops(self, relaxed: Relaxation) -> list[Stop]:
        step, carrier, name = relaxed.step, relaxed.carrier, relaxed.limit.rpartition(".")[0]
        if relaxed.kind == "load":
            return self._supply(carrier, step, MORE) or [
                Stop("none", f"the site has no machine that supplies {carrier}")
            ]
        if relaxed.kind == "trip":
            return self._supply(carrier, step, LESS, name) or [Stop("none", "nothing can take its output")]
        if relaxed.kind in ("band", "final_level"):
            return self._level(next(store for store in self._plant.stores if store.name == name), relaxed)
        passed = (limit for limit, excess in self._limits if limit.key == relaxed.limit and excess[step] > 0)
        return [stop for limit in passed for stop in self._limit(limit, step)]

    def _level(self, store: Store, relaxed: Relaxation) -> list[Stop]:
        step, too_full = relaxed.step, relaxed.limit.endswith("max_soc")
        way, top_kwh = MORE if too_full else LESS, store.max_soc * store.capacity_kwh
        stops = self.own(store.name, step, way)
        if all(stop.is_soft for stop in stops):
            stops += self._supply(store.carrier, step, -way, store.name)
        stops = stops or [Stop("none", "nothing can take its energy" if too_full else "nothing is left to charge it")]
        start_kwh = self._horizon.start.level_kwh[store.name]
        if not store.min_soc * store.capacity_kwh - NEAR <= start_kwh <= top_kwh + NEAR:
            stops.insert(
                0, Stop("start", f"{self._called(store.name)} started outside its band, at {start_kwh:.1f} kWh")
            )
        # An outage since the store was last full took energy that it has not got back.
        since = max(np.flatnonzero(self._schedule.level_kwh[store.name][:step] >= top_kwh - NEAR), default=-1) + 1
        for name in () if too_full else self._sources(store.carrier):
            if self._horizon.is_out(name)[since:step].any() and not self._horizon.is_out(name)[step]:
                stops.append(Stop("out", f"{self._called(name)} was out earlier"))
        return stops

    def _limit(self, limit: Limit, step: int) -> list[Stop]:
        """What keeps each unit that the limit names from moving back inside it, or others from making room."""
        stops = []
        for name in dict.fromkeys(name for (name, _), _ in limit.terms if name != GRID or self._plant.grid):
            way = LESS if self._slope(limit, name, step, LESS) < 0 else MORE
            own, unit = self.own(name, step, way), self._plant.units.get(name)
            stops += [stop for stop in own if not stop.is_soft and stop.key != limit.key]
            if all(stop.is_soft or stop.key == limit.key for stop in own):
                stops += self._supply(limit.carrier, step, -way, name)
                if isinstance(unit, Converter) and unit.heat_recovery and self._horizon.load_kw["heat"][step] > 0:
                    stops += self._supply("heat", step, MORE, name) if way == LESS else []
        if limit.kind == "reserve":
            stops.insert(0, Stop("none", f"the device that balances {limit.carrier} has too little headroom"))
        return stops

    def _sources(self, carrier: Carrier) -> list[str]:
        return [GRID] * (carrier == "electricity" and self._plant.grid is not None) + [
            name
            for name, unit in self._plant.units.items()
            if unit.carrier == carrier or (carrier == "heat" and isinstance(unit, Converter) and unit.heat_recovery)
        ]

    def _supply(self, carrier: Carrier, step: int, way: float, but: str | None = None) -> list[Stop]:
        """What keeps the carrier's sources from giving more, or less."""
        stops = []
        for name in self._sources(carrier):
            unit = self._plant.units.get(name)
            recovers = unit is not None and unit.carrier != carrier
            if name == but or (recovers and way == LESS):  # recovered heat can be vented
                continue
            stops += (own := self.own(name, step, way))
            if way == LESS or unit is None or not all(stop.is_soft for stop in own):
                continue
            # A unit with room to give more is held back by what it runs on, or by what else it makes.
            if isinstance(unit, Store):
                stops.append(Stop("none", f"{self._called(name)} holds too little for all the hours that need it"))
            elif recovers:
                stops.append(Stop("none", f"nothing can take more power from {self._called(name)}"))
                stops += self._supply(unit.carrier, step, LESS, name)
            elif unit.source != "fuel":
                stops.append(Stop("none", f"no {unit.source} is left for {self._called(name)}"))
                stops += self._supply(unit.source, step, MORE)
        return stops

    def _converter(self, unit: Converter, step: int, way: float, at_end: bool) -> list[Stop]:
        def stop(key: str, words: str) -> Stop:
            return Stop(f"{unit.name}.{key}", f"{unit.name}.{key} {words}")

        output, capacity = self._schedule.power_kw[unit.name], self._ranges[unit.name][1]
        state, hours = self._horizon.start.converters.get(unit.name), self._horizon.hours
        if way == MORE and at_end:
            derated = f", less {unit.name}.derate_per_c in the heat" if capacity[step] < unit.max_kw else ""
            return [stop("max_kw", f"allows {unit.max_kw:.1f} kW{derated}")]
        before_kw = output[step - 1] if step else state.power_kw if state else None
        held_h = hours_in_state(output, hours, state)[step - 1] if step else state.hours_in_state if state else np.inf
        if way == MORE and output[step] <= 0 and not before_kw and held_h < unit.min_down_hours:
            return [stop("min_down_hours", "keeps it off")]
        stops = []
        if unit.min_kw and (output[step] <= 0 if way == MORE else 0 < output[step] <= unit.min_kw + NEAR):
            stops.append(stop("min_kw", f"allows nothing between 0 and {unit.min_kw:.1f} kW"))
            if way == LESS and before_kw and held_h < unit.min_up_hours:
                stops.append(stop("min_up_hours", "keeps it on"))
        neighbours = [] if before_kw is None else [(before_kw, hours[step])]
        if step + 1 < len(hours) and capacity[step + 1] > 0:
            neighbours.append((output[step + 1], hours[step + 1]))
        ramp = unit.ramp_kw_per_hour
        if ramp and any(way * (output[step] - kw) >= ramp * length - NEAR for kw, length in neighbours):
            stops.append(stop("ramp_kw_per_hour", f"allows {ramp:.1f} kW an hour"))
        return stops
