"""The timer: the plant as a careful operator would run it for money, with clocks and a demand controller.

It knows the tariff, the contract and the present loads. It expects those loads to last, and the prices to repeat.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from dispatcher.planning.merit_order import Controller, Loading, Rule, Span, clip, root
from solver.plant import Array, Converter, Horizon, Plant, State, Store
from solver.plant.balancing import DUST_KW, Balances, Conditions
from solver.plant.following import drawing_kw
from solver.plant.ratings import input_kw, rates_kw
from solver.plant.simulator import Orders

SHORTAGE_PRICE = 1e6  # of a kWh that cannot be balanced: above any real price


class Timer(Rule):
    """A demand charge's price is what it is worth to hold one kW through those steps that it counts."""

    keeps_contract = True

    def controller(self, plant: Plant, readings: Horizon) -> Controller:
        conditions = Conditions.of(plant, readings)

        def orders(step: int, state: State) -> Orders:
            choice = _Choice(plant, conditions.at(step), state, readings, step)
            return choice.orders(choice.best())

        return orders


class _Clock(NamedTuple):
    """A store's setting for one step.

    way: 1 to empty, -1 to fill, 0 to wait.
    hours, better_hours: until it next turns round, the hours at this price, and those at a better one.
    """

    way: int
    hours: float
    better_hours: float


@lru_cache(maxsize=64)
def _clocks(store: Store, costs: tuple[float, ...], hours: tuple[float, ...]) -> tuple[float, list[_Clock]] | None:
    """What a kWh out of the store has cost, and each step's setting. None if the day's prices do not repay its losses.

    costs: of a kWh of the store's carrier, in each step.
    """
    lowest, highest, steps = min(costs), max(costs), len(costs)
    dearest = costs.index(highest)
    waits_h = sum(hours[at] for at in takewhile(lambda at: costs[at] > lowest, range(dearest - 1, dearest - steps, -1)))
    waits_h += sum(length for cost, length in zip(costs, hours, strict=True) if cost == highest) / 2
    kept = store.charge_efficiency * store.discharge_efficiency * max(1 - store.loss_per_hour, 0.0) ** waits_h
    if lowest == highest or not kept or lowest >= highest * kept:
        return None
    worth = max(lowest / kept, lowest)
    ways = [1 if cost > worth else -1 if cost < highest * kept else 0 for cost in costs]
    clocks = []
    for step, way in enumerate(ways):
        same_h = better_h = 0.0
        for at in range(step - steps, step):
            if ways[at] == -way:
                break
            same_h += hours[at] * (costs[at] == costs[step])
            better_h += hours[at] * (way * costs[at] > way * costs[step])
        clocks.append(_Clock(way, same_h, better_h))
    return worth, clocks


class _Goal(NamedTuple):
    """A generator rises until the site, batteries aside, lacks only `lack_kw`, or until `heat_kw` is recovered."""

    lack_kw: float
    heat_kw: float


class _Choice(Loading):
    """One step of the timer.

    excesses: each limit of the contract, rising, and what a kWh above it costs more than one just below it.
    worth: by store, what a kWh out of it has cost. It is zero for a store that only saves waste.
    """

    def __init__(self, plant: Plant, here: Conditions, state: State, tariff: Horizon, step: int) -> None:
        self.price, self.sell_price = float(tariff.buy_price[step]), float(tariff.sell_price[step])
        super().__init__(plant, here, state, self.price)
        self.state, self.tariff, self.step = state, tariff, step
        self.excesses = sorted(
            (float(each.free_kw[step]), each.price_per_kw / float(tariff.hours @ np.isfinite(each.free_kw)))
            for each in tariff.demand_charges
            if each.free_kw[step] < self.import_kw
        )
        self.worth = dict.fromkeys(self.timed, 0.0)
        for store in () if self.islanded else plant.stores:
            self._set_clock(store)
        self.batteries = self.stores["electricity"]
        self.battery_worth = max((self.worth[each.name] for each in self.batteries), default=0.0)
        spans = (self.timed[each.name] for each in self.batteries)
        self.battery_kw = sum(low_kw + high_kw - idle_kw for low_kw, high_kw, idle_kw in spans)

    def best(self) -> Balances:
        if self.islanded:
            return self.following("electricity")
        trial = self._held()
        running = [unit for unit in self.generators if trial.kw[unit.name]]
        if running and trial.lack_kw["electricity"] < DUST_KW:  # nothing is bought: the last generator sets the price
            order = self.chillers, self.heaters
            self.rank(self.running_cost(running[-1]))
            if order != (self.chillers, self.heaters):
                trial = min(trial, self._committed(), key=self._cost)
        if self._unbalanced_kw(trial) > DUST_KW:
            self.untime()
            self.rank(self.price)
            trial = min(trial, self.following("electricity"), key=self._unbalanced_kw)
        return trial

    def _set_clock(self, store: Store) -> None:
        """Spread what the store has room for, or holds, evenly over the best hours that are left.

        Under a contract it fills as early as the demand controller allows, since there may be no room later.
        """
        low_kw, high_kw, idle_kw = self.ranges[store.name]
        found = _clocks(store, tuple(self._costs(store).tolist()), tuple(self.tariff.hours.tolist()))
        if not found:
            if self.excesses and store.carrier == "electricity":  # it stands by for the demand controller
                self.timed[store.name] = Span(low_kw, idle_kw, idle_kw)
            return
        self.worth[store.name], (way, hours, better_hours) = found[0], found[1][self.step]
        share = store.min_soc if way > 0 else store.max_soc
        energy_kwh = np.array(self.state.level_kwh[store.name] - share * store.capacity_kwh)
        due_kwh = float(drawing_kw(store, energy_kwh, np.ones(()))) - rates_kw(store)[way > 0] * better_hours
        power_kw = due_kwh / hours if way * due_kwh > 0 else 0.0
        if way < 0 and self.excesses and not better_hours:
            power_kw = low_kw
        self.timed[store.name] = Span(clip(power_kw, low_kw, idle_kw), clip(power_kw, idle_kw, high_kw), idle_kw)

    def _costs(self, store: Store) -> Array:
        """What a kWh of the store's carrier costs in each step, from the best unit that runs on electricity."""
        prices = self.tariff.buy_price
        if store.carrier == "electricity":
            return prices
        makers = [u for u in self.plant.converters if u.carrier == store.carrier and u.source == "electricity"]
        best = max(makers, key=lambda unit: unit.efficiency, default=None)
        return prices / best.efficiency + best.om_per_kwh if best else 0 * prices

    def _held(self) -> Balances:
        """The demand controller. Above `limit_kw`, stores stop charging and then batteries discharge.

        A kWh that they give up is missed in the dearest hours. Where that costs more than the excess, they shave only
        the top of the import, which is seldom reached: a tenth of it, if the excess costs a tenth as much.
        """
        missed = float(self.tariff.buy_price.max()) - self.price if any(self.worth.values()) else 0.0
        self.limit_kw = next((free_kw for free_kw, more in self._surcharges() if more >= missed), math.inf)
        trial = self._committed()
        grid_kw = float(trial.lack_kw["electricity"])
        shaved_kw = [max(kw, grid_kw * (1 - more / missed)) for kw, more in self._surcharges() if more < missed]
        if (least_kw := min(shaved_kw, default=math.inf)) < min(grid_kw - DUST_KW, self.limit_kw):
            self.limit_kw = least_kw
            trial = self._committed()
        return trial

    def _surcharges(self) -> Iterator[tuple[float, float]]:
        """Each limit of the contract, and what a kWh above it costs beyond its price."""
        more = 0.0
        for free_kw, price in self.excesses:
            yield free_kw, (more := more + price)

    def _committed(self) -> Balances:
        """Go through the generators, best first, and run each that pays."""
        running = [unit for unit in self.generators if self.ranges[unit.name].idle_kw > 0]
        alone = self.attempt((), 0.0)[1]
        goals = {unit.name: self._goals(unit, alone) for unit in self.generators}
        trial = self._loaded(running, goals)
        for unit in self.generators:
            if unit not in running:
                more = [each for each in self.generators if each in running or each is unit]
                other = self._loaded(more, goals)
                bought_kw = [max(float(each.lack_kw["electricity"]), 0.0) for each in (trial, other)]
                if self._pays(unit, self._cost(trial) - self._cost(other), bought_kw[0] - bought_kw[1]):
                    running, trial = more, other
        return trial

    def _pays(self, unit: Converter, gain: float, saved_kw: float) -> bool:
        """Whether to run a generator that now gains so much an hour, by buying `saved_kw` less.

        It starts if the hours ahead repay the start, and runs through a loss that is smaller than a new start.
        That loss counts what it would miss during its minimum down time.
        """
        before = self.state.converters.get(unit.name)
        is_on = before is None or before.power_kw > 0
        if is_on == (gain > 0):
            return is_on
        hours, prices = (np.roll(each, -self.step) for each in (self.tariff.hours, self.tariff.buy_price))
        gains = (gain + saved_kw * (prices - self.price)) * hours
        sums = np.cumsum(gains)
        if is_on:
            restarts = (gains > 0) & (np.cumsum(hours) - hours >= unit.min_down_hours - 1e-6)
            return bool(restarts.any() and (sums - gains)[np.argmax(restarts)] > -unit.start_cost)
        may_stop = np.cumsum(hours) >= min(unit.min_up_hours, hours.sum()) - 1e-6
        return bool(np.any(may_stop & (sums > unit.start_cost) & (np.minimum.accumulate(sums) > 0)))

    def _loaded(self, units: Sequence[Converter], goals: Mapping[str, Sequence[_Goal]]) -> Balances:
        """Raise these generators from their least output, best first, for as long as each has a goal to meet."""

        def gap_kw(unit: Converter, recovered_kw: float, trial: Balances) -> float:
            lack_kw = self.without_stores_kw(trial, "electricity")
            return max(min(lack_kw - goal.lack_kw, goal.heat_kw - recovered_kw) for goal in goals[unit.name])

        def attempt(unit: Converter, total_kw: float) -> tuple[float, Balances]:
            recovered_kw, trial = self.attempt(units, total_kw)
            return gap_kw(unit, recovered_kw, trial), trial

        total_kw = sum(self.ranges[unit.name].low_kw for unit in units)
        recovered_kw, trial = self.attempt(units, total_kw)
        for unit in units:
            if gap_kw(unit, recovered_kw, trial) <= 0:
                break
            least_kw, total_kw = total_kw, total_kw + self.ranges[unit.name].high_kw - self.ranges[unit.name].low_kw
            recovered_kw, trial = self.attempt(units, total_kw)
            if (top_gap_kw := gap_kw(unit, recovered_kw, trial)) < 0:
                trial = root(partial(attempt, unit), least_kw, total_kw, top_gap_kw)
                break
        if self.batteries:
            self._use_batteries(trial)
        return trial

    def _goals(self, unit: Converter, alone: Balances) -> list[_Goal]:
        """One for each supply that the generator could replace. `alone` is the plant with no generator running.

        If it is cheaper than that supply, it follows the electric load. Else it follows the heat that makes up for it.
        """
        timed_kw, most_kw = self.battery_kw, sum(self.ranges[each.name].high_kw for each in self.batteries)
        supplies = [(math.inf, self.import_kw + most_kw), (self.price, timed_kw)]  # a price, and the lack where it ends
        for free_kw, more in self._surcharges():
            supplies.append((self.price + more, free_kw + (most_kw if self.limit_kw <= free_kw else timed_kw)))
        if timed_kw > 0:
            supplies.append((self.battery_worth, 0.0))
        if self.export_kw:
            supplies.append((self.sell_price, (timed_kw if self._sells() else min(timed_kw, 0.0)) - self.export_kw))
        own, heat = self.running_cost(unit), (1 / unit.efficiency - 1) * unit.heat_recovery
        needed = [_Goal(-self.export_kw, float(alone.lack_kw["heat"]))] if heat > 0 else []  # what no heater can give
        return needed + [
            _Goal(lack_kw, math.inf if price > own else self._heat_worth_kw((own - price) / heat, alone))
            for price, lack_kw in supplies
            if price > own or heat > 0
        ]

    def _heat_worth_kw(self, value: float, alone: Balances) -> float:
        """How much recovered heat would save more than `value` a kWh. It goes to heating, then to absorption."""

        def dearer_kw(units: Sequence[Converter], cost: float) -> float:
            return sum(float(alone.kw[unit.name]) for unit in units if self.running_cost(unit, self.price) > cost)

        absorbed_kw = cooled_kw = 0.0
        for unit in self.absorbers:
            more_kw = clip(
                dearer_kw(self.chillers, value / unit.efficiency) - cooled_kw, 0, self.ranges[unit.name].high_kw
            )
            absorbed_kw, cooled_kw = absorbed_kw + more_kw / unit.efficiency, cooled_kw + more_kw
        if absorbed_kw:
            return float(self.here.load_kw["heat"]) + absorbed_kw
        return float(alone.lack_kw["heat"]) + dearer_kw(self.heaters, value)

    def _sells(self) -> bool:
        """Whether a kWh is better sold than kept in a battery."""
        kept = min((each.charge_efficiency * each.discharge_efficiency for each in self.batteries), default=0.0)
        return self.sell_price > (self.battery_worth or self.price * kept)

    def _use_batteries(self, trial: Balances) -> None:
        """They go by their clocks, but take what is left over, and give what the import must not."""
        lack_kw = self.without_stores_kw(trial, "electricity")
        power_kw = min(self.battery_kw, lack_kw + self.export_kw * self._sells())
        power_kw = max(power_kw, lack_kw - min(self.limit_kw, self.import_kw))
        self.store(trial, "electricity", power_kw, self.timed if power_kw == self.battery_kw else None)

    def _unbalanced_kw(self, trial: Balances) -> float:
        """What nothing can supply, and what nothing can take."""
        most_kw = {"electricity": self.import_kw}
        spare_kw = {"electricity": self.export_kw + self.here.renewables_kw, "heat": trial.recovered_kw}
        return sum(
            max(float(kw) - most_kw.get(carrier, 0.0), -float(kw + spare_kw.get(carrier, 0.0)), 0.0)
            for carrier, kw in trial.lack_kw.items()
        )

    def _cost(self, trial: Balances) -> float:
        """Of an hour."""
        grid_kw = max(float(trial.lack_kw["electricity"]), -self.export_kw)
        cost = grid_kw * (self.price if grid_kw > 0 else self.sell_price) + SHORTAGE_PRICE * self._unbalanced_kw(trial)
        cost += sum(price * max(grid_kw - free_kw, 0.0) for free_kw, price in self.excesses)
        cost += sum(worth * float(trial.kw[name]) for name, worth in self.worth.items())
        for unit in self.usable:
            if power_kw := trial.kw[unit.name]:
                cost += unit.om_per_kwh * float(power_kw)
                if unit.source == "fuel":
                    scale = self.here.input_scale.get(unit.name, 1.0)
                    cost += self.plant.fuel_price * float(input_kw(unit, power_kw, scale))
        return cost
