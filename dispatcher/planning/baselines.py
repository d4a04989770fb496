"""Three ways to run the plant without a plan, each as an operator with a simple rule would.

They use PV and wind first, and load like units in merit order. They keep to physical limits, but not to the operating
rules, the reserve or the end-of-day levels. Stores take what would be vented or curtailed, give it back once there
is load, and are kept at `min_soc`. A cold store also charges in the cheapest hours and waits for the peak hours.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from solver.plant import CARRIERS, GRID, Carrier, Converter, Horizon, Plant, Schedule, State
from solver.plant.balancing import DUST_KW, Balances, Conditions
from solver.plant.following import UnitStates, drawing_kw, follow_converter
from solver.plant.ratings import kept_share
from solver.plant.simulator import Orders, Simulator

Controller = Callable[[int, State], Orders]  # a step's orders, for the state in which the plant enters it
Kw = Any  # one number, which the simulator's arithmetic takes as it does an array, and far faster
EXACT_KW, MOST_TRIALS = 1e-7, 20


class SimpleRule(NamedTuple):
    """`follows` is the carrier whose load the generators follow. Without `cogenerates`, none of them runs."""

    follows: Carrier
    cogenerates: bool = True

    def __call__(self, plant: Plant, actuals: Horizon, readings: Horizon | None = None) -> Schedule:
        controller = self.controller(plant, self.usable(plant, readings or actuals))
        return operate(plant, self.usable(plant, actuals), controller)

    def usable(self, plant: Plant, horizon: Horizon) -> Horizon:
        """The horizon, with the units that the rule does without taken out."""
        if self.cogenerates:
            return horizon
        unused = [unit.name for unit in plant.converters if unit.carrier == "electricity" or unit.source == "heat"]
        return replace(horizon, outages={**horizon.outages, **dict.fromkeys(unused, np.ones(horizon.steps, bool))})

    def controller(self, plant: Plant, readings: Horizon) -> Controller:
        """Each step of `readings` holds what the meters say in it. Of other steps, only the tariff is looked at."""
        conditions, prices = Conditions.of(plant, readings), readings.buy_price
        lowest, highest = prices.min(), prices.max()

        def orders(step: int, state: State) -> Orders:
            return _Rule(plant, conditions.at(step), state, float(prices[step]), lowest, highest).orders(self.follows)

        return orders


# The generators make the power that the site lacks. Their heat serves the heat load, then absorption cooling.
follow_electric_load = SimpleRule("electricity")
# The generators make the heat for heating and absorption cooling, as far as the grid can balance their power.
follow_thermal_load = SimpleRule("heat")
# No generator and no absorption chiller runs. What the site cannot make without them goes unserved.
separate_production = SimpleRule("electricity", cogenerates=False)

BASELINES = {
    "follow_electric_load": follow_electric_load,
    "follow_thermal_load": follow_thermal_load,
    "separate_production": separate_production,
}


def operate(plant: Plant, actuals: Horizon, controller: Controller) -> Schedule:
    """Settle a controller's orders against the actual loads, one step after another."""
    simulator, state, steps = Simulator(plant, actuals), actuals.start, []
    for step in range(actuals.steps):
        steps.append(simulator.step(step, state, controller(step, state)))
        state = simulator.after(step, state, steps[-1])
    return Schedule.joined(steps)


class _Range(NamedTuple):
    """What a unit can do in the step, and what it does when nothing is asked of it."""

    low_kw: float
    high_kw: float
    idle_kw: float


class _Rule:
    """One step's choice. It tries outputs for the generators on the simulator's balances."""

    def __init__(self, plant: Plant, here: Conditions, state: State, price: float, lowest: float, highest: float):
        self.plant, self.ranges = plant, _ranges(plant, here, state)
        self.here = replace(
            here,
            renewables_kw=_number(here.renewables_kw),
            load_kw={carrier: _number(kw) for carrier, kw in here.load_kw.items()},
            input_scale={name: _number(scale) for name, scale in here.input_scale.items()},
        )
        self.import_kw, self.export_kw = here.high_kw[GRID].item(), -here.low_kw[GRID].item()
        self.stores = {carrier: [s for s in plant.stores if s.carrier == carrier] for carrier in CARRIERS}
        fuel = plant.gas.price_per_m3 / plant.gas.kwh_per_m3 if plant.gas else 0.0

        def running_cost(unit: Converter) -> float:
            paid = price if unit.source == "electricity" else fuel
            return float(paid * self.here.input_scale.get(unit.name, 1.0) / unit.efficiency + unit.om_per_kwh)

        usable = [unit for unit in plant.converters if self.ranges[unit.name].high_kw > 0]
        self.generators = sorted((unit for unit in usable if unit.carrier == "electricity"), key=running_cost)
        if here.islanded.item() and self.generators:
            price = lowest = highest = running_cost(self.generators[0])
        usable.sort(key=running_cost)
        self.absorbers = [unit for unit in usable if unit.source == "heat"]
        self.chillers = [unit for unit in usable if unit.carrier == "cooling" and unit.source != "heat"]
        self.heaters = [unit for unit in usable if unit.carrier == "heat"]
        kept = min((s.charge_efficiency * s.discharge_efficiency for s in self.stores["cooling"]), default=0.0)
        shifting_pays = lowest < highest * kept
        self.fills_cold, self.spends_cold = shifting_pays and price == lowest, not shifting_pays or price == highest

    def orders(self, follows: Carrier) -> Orders:
        trial = self._generating(self._heat_wanted_kw() if follows == "heat" else None)
        lack_kw = self._without_stores_kw(trial, "electricity")
        self._store(trial, "electricity", lack_kw if lack_kw > 0 else min(lack_kw + self.export_kw, 0.0))
        return Orders({name: np.array([trial.kw[name]], float) for name in self.plant.units})

    def _heat_wanted_kw(self) -> float:
        """The heat that is missing if the absorption chillers do all that they can and no generator runs."""
        trial = self._begin(dict.fromkeys((unit.name for unit in self.generators), 0.0))
        self._load(trial, self.absorbers, _number(trial.lack_kw["cooling"]))
        return float(trial.lack_kw["heat"])

    def _generating(self, heat_wanted_kw: float | None) -> Balances:
        """Start generators in merit order until they meet the load that is followed, then find their output."""
        running = [unit for unit in self.generators if self.ranges[unit.name].idle_kw > 0]

        def attempt(units: Sequence[Converter], total_kw: float) -> tuple[float, Balances]:
            outputs = {unit.name: self.ranges[unit.name].low_kw for unit in units}
            for unit in (unit for unit in self.generators if unit.name in outputs):
                room_kw = self.ranges[unit.name].high_kw - outputs[unit.name]
                outputs[unit.name] += _clip(total_kw - sum(outputs.values()), 0.0, room_kw)
            trial = self._begin(outputs)
            recovered_kw = self.here.load_kw["heat"] - self._without_stores_kw(trial, "heat")
            self._serve(trial, sum(self.ranges[unit.name].high_kw for unit in self.generators) - total_kw)
            gap_kw = float(trial.lack_kw["electricity"])
            if heat_wanted_kw is not None:
                gap_kw = _clip(heat_wanted_kw - float(recovered_kw), gap_kw - self.import_kw, gap_kw + self.export_kw)
            return gap_kw, trial

        top_kw = sum(self.ranges[unit.name].low_kw for unit in running)
        gap_kw, trial = attempt(running, top_kw)
        for unit in self.generators:
            if gap_kw <= 0:
                break
            _, high_kw, idle_kw = self.ranges[unit.name]
            units, more_kw = running if idle_kw else [*running, unit], high_kw - idle_kw
            next_gap_kw, next_trial = attempt(units, top_kw + more_kw)
            # It is not started for less than half its minimum output, unless the grid cannot cover that.
            is_small = not idle_kw and gap_kw * more_kw < (gap_kw - next_gap_kw) * unit.min_kw / 2
            if not is_small or trial.lack_kw["electricity"] > self.import_kw + DUST_KW:
                running, top_kw, gap_kw, trial = units, top_kw + more_kw, next_gap_kw, next_trial
        if gap_kw >= 0 or not running:
            return trial
        least_kw = sum(self.ranges[unit.name].low_kw for unit in running)
        return _root(lambda total_kw: attempt(running, total_kw), least_kw, top_kw, gap_kw)

    def _begin(self, outputs_kw: Mapping[str, float]) -> Balances:
        """The given outputs, with the batteries and heat stores giving all that they have and the rest idle."""
        trial = Balances(self.plant, self.here)
        for name, unit in self.plant.units.items():
            _, high_kw, idle_kw = self.ranges[name]
            gives = not isinstance(unit, Converter) and unit.carrier != "cooling"
            if power_kw := outputs_kw.get(name, high_kw if gives else idle_kw):
                trial.put(name, unit.carrier, _number(power_kw))
        return trial

    def _serve(self, trial: Balances, headroom_kw: float) -> None:
        """Cool with spare heat, then the chillers, and last with a boiler's heat. Then heat, and store what is left."""
        lack_kw: Mapping[Carrier, Kw] = trial.lack_kw
        power_kw = self.import_kw + headroom_kw
        self._load(trial, self.absorbers, lack_kw["cooling"], 0.0)
        if self.spends_cold:
            self._store(trial, "cooling")
        self._load(trial, self.chillers, lack_kw["cooling"], power_kw)
        self._store(trial, "cooling")
        self._load(trial, self.absorbers, lack_kw["cooling"])
        self._load(trial, self.heaters, lack_kw["heat"], power_kw)
        self._store(trial, "heat")
        if self.stores["cooling"]:
            self._fill_cold(trial, self.absorbers, 0.0)
        if self.fills_cold:
            self._fill_cold(trial, [unit for unit in self.chillers if unit.source == "electricity"], power_kw)

    def _fill_cold(self, trial: Balances, chillers: Sequence[Converter], input_kw: float) -> None:
        room_kw = sum(float(trial.kw[each.name]) - self.ranges[each.name].low_kw for each in self.stores["cooling"])
        self._load(trial, chillers, room_kw, input_kw)
        self._store(trial, "cooling")

    def _load(self, trial: Balances, units: Sequence[Converter], more_kw: float, input_kw: float = math.inf) -> None:
        """Raise the units' output by `more_kw` in merit order, until the carrier they run on lacks `input_kw`."""
        for place, unit in enumerate(units):
            if more_kw <= EXACT_KW:
                return
            now_kw, (low_kw, high_kw, _) = float(trial.kw[unit.name]), self.ranges[unit.name]
            if unit.source != "fuel":
                high_kw = min(high_kw, float(trial.output_using_kw(unit, input_kw - trial.lack_kw[unit.source])))
            # To start at its minimum output, a unit needs those before it to come down.
            ahead = {each: max(float(trial.kw[each.name]) - self.ranges[each.name].low_kw, 0) for each in units[:place]}
            if high_kw < max(low_kw, now_kw) or now_kw + more_kw + sum(ahead.values()) < low_kw:
                continue
            power_kw = _clip(now_kw + more_kw, low_kw, high_kw)
            trial.put(unit.name, unit.carrier, _number(power_kw))
            more_kw -= power_kw - now_kw
            for each, room_kw in reversed(ahead.items()):
                if (down_kw := min(-more_kw, room_kw)) > 0:
                    trial.put(each.name, each.carrier, trial.kw[each.name] - down_kw)
                    more_kw += down_kw

    def _store(self, trial: Balances, carrier: Carrier, total_kw: float | None = None) -> None:
        """Have a carrier's stores give `total_kw` between them as far as they can, or else what it lacks."""
        if stores := self.stores[carrier]:
            rest_kw = self._without_stores_kw(trial, carrier) if total_kw is None else total_kw
            rest_kw -= sum(self.ranges[store.name].idle_kw for store in stores)
            for store in stores:
                low_kw, high_kw, idle_kw = self.ranges[store.name]
                power_kw = _clip(idle_kw + rest_kw, low_kw, high_kw)
                trial.put(store.name, carrier, _number(power_kw))
                rest_kw -= power_kw - idle_kw

    def _without_stores_kw(self, trial: Balances, carrier: Carrier) -> float:
        return float(trial.lack_kw[carrier]) + sum(float(trial.kw[store.name]) for store in self.stores[carrier])


def _ranges(plant: Plant, here: Conditions, state: State) -> dict[str, _Range]:
    """A store's range ends inside its band, so one that would leak out of it must charge."""
    ranges, hours = {}, _number(here.hours)
    for unit in plant.converters:
        capacity_kw, before = here.high_kw[unit.name], UnitStates.of(state.converters.get(unit.name))
        _, (low, high, may_stop) = follow_converter(unit, capacity_kw, capacity_kw, here.hours, before)
        ranges[unit.name] = _Range(low.item(), high.item(), 0.0 if may_stop.item() else low.item())
    for store in plant.stores:
        kept_kwh = state.level_kwh[store.name] * kept_share(store, hours)
        rates_kw = here.low_kw[store.name].item(), here.high_kw[store.name].item()
        low_kw, high_kw = (
            _clip(float(drawing_kw(store, kept_kwh - share * store.capacity_kwh, hours)), *rates_kw)
            for share in (store.max_soc, store.min_soc)
        )
        ranges[store.name] = _Range(min(low_kw, 0.0), high_kw, min(high_kw, 0.0))
    return ranges


def _root(attempt: Callable[[float], tuple[float, Balances]], low: float, high: float, high_gap: float) -> Balances:
    """The trial at which a falling gap is zero, by secants: exact once two trials lie on one straight piece."""
    (gap, trial), point, last, last_gap = attempt(low), low, high, high_gap
    for _ in range(MOST_TRIALS):
        low, high = (point, high) if gap > 0 else (low, point)
        if abs(gap) < EXACT_KW or high - low < EXACT_KW:
            break
        guess = point - gap * (point - last) / (gap - last_gap) if gap != last_gap else math.inf
        last, last_gap, point = point, gap, guess if low < guess < high else (low + high) / 2
        gap, trial = attempt(point)
    return trial


def _number(value: Any) -> Kw:
    return value.item() if isinstance(value, np.ndarray) else value


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
