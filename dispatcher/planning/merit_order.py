"""What all baselines share: one step's units loaded in merit order, and steps settled one after another."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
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


class Rule(ABC):
    """A way to run the plant without a plan."""

    keeps_contract = False  # whether it looks at a horizon's demand charges

    def __call__(self, plant: Plant, actuals: Horizon, readings: Horizon | None = None) -> Schedule:
        controller = self.controller(plant, self.usable(plant, readings or actuals))
        return Schedule.joined(list(operate(plant, self.usable(plant, actuals), controller)))

    def usable(self, plant: Plant, horizon: Horizon) -> Horizon:
        """The horizon, with the units that the rule does without taken out."""
        return horizon

    @abstractmethod
    def controller(self, plant: Plant, readings: Horizon) -> Controller:
        """Each step of `readings` holds what the meters say in it. Of other steps, only the tariff is looked at."""


def operate(plant: Plant, actuals: Horizon, controller: Controller) -> Iterator[Schedule]:
    """Settle a controller's orders against the actual loads, one step after another."""
    simulator, state = Simulator(plant, actuals), actuals.start
    for step in range(actuals.steps):
        settled = simulator.step(step, state, controller(step, state))
        state = simulator.after(step, state, settled)
        yield settled


class Span(NamedTuple):
    """What a unit can do in the step, and what it does when nothing is asked of it."""

    low_kw: float
    high_kw: float
    idle_kw: float


class Loading:
    """One step's choice. It tries outputs for the generators on the simulator's balances.

    timed: the part of its range that each store uses by choice. It uses the rest only to serve load or to save waste.
    limit_kw: the import at which chillers and heat pumps stop charging stores.
    """

    def __init__(self, plant: Plant, here: Conditions, state: State, price: float) -> None:
        self.plant, self.ranges = plant, _ranges(plant, here, state)
        self.here = replace(
            here,
            renewables_kw=_number(here.renewables_kw),
            load_kw={carrier: _number(kw) for carrier, kw in here.load_kw.items()},
            input_scale={name: _number(scale) for name, scale in here.input_scale.items()},
        )
        self.import_kw, self.export_kw = here.high_kw[GRID].item(), -here.low_kw[GRID].item()
        self.stores = {carrier: [s for s in plant.stores if s.carrier == carrier] for carrier in CARRIERS}
        self.untime()
        self.usable = [unit for unit in plant.converters if self.ranges[unit.name].high_kw > 0]
        self.generators = sorted((unit for unit in self.usable if unit.carrier == "electricity"), key=self.running_cost)
        self.islanded = bool(here.islanded.item() and self.generators)
        self.rank(self.running_cost(self.generators[0]) if self.islanded else price)

    def untime(self) -> None:
        """Let the stores give all that they have, and take only what would be wasted."""
        spans = {store.name: self.ranges[store.name] for store in self.plant.stores}
        self.timed = {name: span._replace(low_kw=span.idle_kw) for name, span in spans.items()}
        self.limit_kw = math.inf

    def running_cost(self, unit: Converter, price: float = 0.0) -> float:
        """Of a kWh at full load, with electricity at `price` and heat at the price of fuel."""
        paid = price if unit.source == "electricity" else self.plant.fuel_price
        return float(paid * self.here.input_scale.get(unit.name, 1.0) / unit.efficiency + unit.om_per_kwh)

    def rank(self, price: float) -> None:
        """Put the chillers and heaters in their merit order at a price of electricity."""
        units = sorted(self.usable, key=lambda unit: self.running_cost(unit, price))
        self.absorbers = [unit for unit in units if unit.source == "heat"]
        self.chillers = [unit for unit in units if unit.carrier == "cooling" and unit.source != "heat"]
        self.heaters = [unit for unit in units if unit.carrier == "heat"]

    def following(self, carrier: Carrier) -> Balances:
        """The generators follow one carrier's load."""
        trial = self._generating(self._heat_wanted_kw() if carrier == "heat" else None)
        lack_kw = self.without_stores_kw(trial, "electricity")
        self.store(trial, "electricity", lack_kw if lack_kw > 0 else min(lack_kw + self.export_kw, 0.0))
        return trial

    def orders(self, trial: Balances) -> Orders:
        return Orders({name: np.array([trial.kw[name]], float) for name in self.plant.units})

    def attempt(self, units: Sequence[Converter], total_kw: float) -> tuple[float, Balances]:
        """Some generators give `total_kw` between them, and the rest serve the loads. Also the heat recovered."""
        outputs = {unit.name: self.ranges[unit.name].low_kw for unit in units}
        for unit in (unit for unit in self.generators if unit.name in outputs):
            room_kw = self.ranges[unit.name].high_kw - outputs[unit.name]
            outputs[unit.name] += clip(total_kw - sum(outputs.values()), 0.0, room_kw)
        trial = self._begin(outputs)
        recovered_kw = self.here.load_kw["heat"] - self.without_stores_kw(trial, "heat")
        self._serve(trial, sum(self.ranges[unit.name].high_kw for unit in self.generators) - total_kw)
        return float(recovered_kw), trial

    def _heat_wanted_kw(self) -> float:
        """The heat that is missing if the absorption chillers do all that they can and no generator runs."""
        trial = self._begin(dict.fromkeys((unit.name for unit in self.generators), 0.0))
        self._load(trial, self.absorbers, _number(trial.lack_kw["cooling"]))
        return float(trial.lack_kw["heat"])

    def _generating(self, heat_wanted_kw: float | None) -> Balances:
        """Start generators in merit order until they meet the load that is followed, then find their output."""
        running = [unit for unit in self.generators if self.ranges[unit.name].idle_kw > 0]

        def attempt(units: Sequence[Converter], total_kw: float) -> tuple[float, Balances]:
            recovered_kw, trial = self.attempt(units, total_kw)
            gap_kw = float(trial.lack_kw["electricity"])
            if heat_wanted_kw is not None:
                gap_kw = clip(heat_wanted_kw - recovered_kw, gap_kw - self.import_kw, gap_kw + self.export_kw)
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
        return root(lambda total_kw: attempt(running, total_kw), least_kw, top_kw, gap_kw)

    def _begin(self, outputs_kw: Mapping[str, float]) -> Balances:
        """The given outputs, with the batteries and heat stores giving all that they may and the rest idle."""
        trial = Balances(self.plant, self.here)
        for name, unit in self.plant.units.items():
            _, high_kw, idle_kw = self.timed.get(name) or self.ranges[name]
            gives = not isinstance(unit, Converter) and unit.carrier != "cooling"
            if power_kw := outputs_kw.get(name, high_kw if gives else idle_kw):
                trial.put(name, unit.carrier, _number(power_kw))
        return trial

    def _serve(self, trial: Balances, headroom_kw: float) -> None:
        """Cool with spare heat, then the chillers, and last with a boiler's heat. Then heat, and store what is left."""
        lack_kw: Mapping[Carrier, Kw] = trial.lack_kw
        power_kw = self.import_kw + headroom_kw
        self._load(trial, self.absorbers, lack_kw["cooling"], 0.0)
        self.store(trial, "cooling", ranges=self.timed)
        self._load(trial, self.chillers, lack_kw["cooling"], power_kw)
        self.store(trial, "cooling")
        self._load(trial, self.absorbers, lack_kw["cooling"], after=self.chillers)
        self._load(trial, self.heaters, lack_kw["heat"], power_kw)
        self.store(trial, "heat")
        self._fill(trial, self.absorbers, 0.0, self.ranges)
        for carrier, units in ("cooling", self.chillers), ("heat", self.heaters):
            if any(
                self.timed[s.name].low_kw < self.timed[s.name].idle_kw
                for s in self.plant.stores
                if s.carrier == carrier
            ):
                self._fill(
                    trial,
                    [unit for unit in units if unit.source == "electricity"],
                    min(power_kw, self.limit_kw),
                    self.timed,
                )

    def _fill(self, trial: Balances, units: Sequence[Converter], input_kw: float, ranges: Mapping[str, Span]) -> None:
        """Have units of one carrier charge its stores, as fast as `ranges` allow."""
        if units and (stores := self.stores[units[0].carrier]):
            room_kw = sum(float(trial.kw[each.name]) - ranges[each.name].low_kw for each in stores)
            self._load(trial, units, room_kw, input_kw)
            self.store(trial, units[0].carrier)

    def _load(
        self,
        trial: Balances,
        units: Sequence[Converter],
        more_kw: float,
        input_kw: float = math.inf,
        after: Sequence[Converter] = (),
    ) -> None:
        """Raise the units' output by `more_kw` in merit order, until the carrier they run on lacks `input_kw`."""
        for place, unit in enumerate(units):
            if more_kw <= EXACT_KW:
                return
            now_kw, (low_kw, high_kw, _) = float(trial.kw[unit.name]), self.ranges[unit.name]
            if unit.source != "fuel":
                high_kw = min(high_kw, float(trial.output_using_kw(unit, input_kw - trial.lack_kw[unit.source])))
            # To start at its minimum output, a unit needs those before it to come down.
            before = (*after, *units[:place])
            ahead = {each: max(float(trial.kw[each.name]) - self.ranges[each.name].low_kw, 0) for each in before}
            if high_kw < max(low_kw, now_kw) or now_kw + more_kw + sum(ahead.values()) < low_kw:
                continue
            power_kw = clip(now_kw + more_kw, low_kw, high_kw)
            trial.put(unit.name, unit.carrier, _number(power_kw))
            more_kw -= power_kw - now_kw
            for each, room_kw in reversed(ahead.items()):
                if (down_kw := min(-more_kw, room_kw)) > 0:
                    trial.put(each.name, each.carrier, trial.kw[each.name] - down_kw)
                    more_kw += down_kw

    def store(
        self, trial: Balances, carrier: Carrier, total_kw: float | None = None, ranges: Mapping[str, Span] | None = None
    ) -> None:
        """Have a carrier's stores give `total_kw` between them as far as they can, or else what it lacks."""
        if stores := self.stores[carrier]:
            rest_kw = self.without_stores_kw(trial, carrier) if total_kw is None else total_kw
            rest_kw -= sum(self.ranges[store.name].idle_kw for store in stores)
            for store in stores:
                low_kw, high_kw, idle_kw = (ranges or self.ranges)[store.name]
                power_kw = clip(idle_kw + rest_kw, low_kw, high_kw)
                trial.put(store.name, carrier, _number(power_kw))
                rest_kw -= power_kw - idle_kw

    def without_stores_kw(self, trial: Balances, carrier: Carrier) -> float:
        return float(trial.lack_kw[carrier]) + sum(float(trial.kw[store.name]) for store in self.stores[carrier])


def _ranges(plant: Plant, here: Conditions, state: State) -> dict[str, Span]:
    """A store's range ends inside its band, so one that would leak out of it must charge."""
    ranges, hours = {}, _number(here.hours)
    for unit in plant.converters:
        capacity_kw, before = here.high_kw[unit.name], UnitStates.of(state.converters.get(unit.name))
        _, (low, high, may_stop) = follow_converter(unit, capacity_kw, capacity_kw, here.hours, before)
        ranges[unit.name] = Span(low.item(), high.item(), 0.0 if may_stop.item() else low.item())
    for store in plant.stores:
        kept_kwh = state.level_kwh[store.name] * kept_share(store, hours)
        rates_kw = here.low_kw[store.name].item(), here.high_kw[store.name].item()
        low_kw, high_kw = (
            clip(float(drawing_kw(store, kept_kwh - share * store.capacity_kwh, hours)), *rates_kw)
            for share in (store.max_soc, store.min_soc)
        )
        ranges[store.name] = Span(min(low_kw, 0.0), high_kw, min(high_kw, 0.0))
    return ranges


def root(attempt: Callable[[float], tuple[float, Balances]], low: float, high: float, high_gap: float) -> Balances:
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


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
