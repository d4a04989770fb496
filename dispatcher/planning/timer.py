"""The timer: the plant as a careful operator would run it for money, with clocks and a demand controller.

It knows the tariff, the contract and the present loads. It expects those loads to last, and the prices to repeat.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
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


class _Tier(NamedTuple):
    """A generator saves `price` on each kWh, until the site lacks only `lack_kw`."""

    price: float
    lack_kw: float


class _Choice(Loading):
    """One step of the timer."""

    def __init__(self, plant: Plant, here: Conditions, state: State, tariff: Horizon, step: int) -> None:
        self.price, self.sell_price = float(tariff.buy_price[step]), float(tariff.sell_price[step])
        super().__init__(plant, here, state, self.price)
        self.state, self.tariff, self.step = state, tariff, step
        # Above each of the contract's limits, what a kWh costs more.
        self.excesses = sorted(
            (float(each.free_kw[step]), each.price_per_kw / float(tariff.hours @ np.isfinite(each.free_kw)))
            for each in tariff.demand_charges
            if each.free_kw[step] < self.import_kw
        )
        self.limit_kw = self.import_kw
        self.worth = dict.fromkeys(self.timed, 0.0)
        if not self.islanded:
            for store in plant.stores:
                self._set_clock(store)

    def _set_clock(self, store: Store) -> None:
        """Spread what the store has room for, or holds, evenly over the best hours that are left."""
        low_kw, high_kw, idle_kw = self.ranges[store.name]
        found = _clocks(store, tuple(self._costs(store).tolist()), tuple(self.tariff.hours.tolist()))
        if not found:
            if self.excesses and store.carrier == "electricity":  # it stands by for the demand controller
                self.timed[store.name] = Span(low_kw, idle_kw, idle_kw)
            return
        self.worth[store.name], (way, hours, better_hours) = found[0], found[1][self.step]
        power_kw = 0.0
        if way:
            share = store.min_soc if way > 0 else store.max_soc
            energy_kwh = self.state.level_kwh[store.name] - share * store.capacity_kwh
            later_kwh = rates_kw(store)[way > 0] * better_hours
            power_kw = (
                way
                * max(way * (float(drawing_kw(store, np.array(energy_kwh), np.array(1.0))) - later_kwh), 0.0)
                / hours
            )
        self.timed[store.name] = Span(clip(power_kw, low_kw, idle_kw), clip(power_kw, idle_kw, high_kw), idle_kw)

    def _costs(self, store: Store) -> Array:
        """What a kWh of the store's carrier costs in each step, from the best unit that runs on electricity."""
        prices = self.tariff.buy_price
        if store.carrier == "electricity":
            return prices
        makers = [u for u in self.plant.converters if u.carrier == store.carrier and u.source == "electricity"]
        best = max(makers, key=lambda unit: unit.efficiency, default=None)
        return prices / best.efficiency + best.om_per_kwh if best else 0 * prices

    def best(self) -> Balances:
        if self.islanded:
            return self.following("electricity")
        trial = self._committed()
        if self.excesses and trial.lack_kw["electricity"] > self.excesses[0][0] + DUST_KW:
            self.limit_kw = self.excesses[0][0]
            trial = self._committed()
        if self._unbalanced_kw(trial) > DUST_KW:
            self.timed = {name: Span(self.ranges[name].idle_kw, *self.ranges[name][1:]) for name in self.timed}
            trial = min(trial, self.following("electricity"), key=self._unbalanced_kw)
        return trial

    def _committed(self) -> Balances:
        """Go through the generators, best first, and run each that pays."""
        running = [unit for unit in self.generators if self.ranges[unit.name].idle_kw > 0 or not unit.switches]
        self._idle = self.attempt((), 0.0)[1]
        cost, trial = self._loaded(running)
        for unit in self.generators:
            if unit not in running:
                with_cost, with_it = self._loaded([each for each in self.generators if each in running or each is unit])
                saved_kw = max(float(trial.lack_kw["electricity"]), 0) - max(float(with_it.lack_kw["electricity"]), 0)
                if self._pays(unit, cost - with_cost, saved_kw):
                    running, cost, trial = [e for e in self.generators if e in running or e is unit], with_cost, with_it
        return trial

    def _pays(self, unit: Converter, gain: float, saved_kw: float) -> bool:
        """Whether to run a generator that now gains so much an hour, by buying `saved_kw` less.

        It starts if the hours ahead repay the start, and runs through a loss that is smaller than a new start.
        """
        before = self.state.converters.get(unit.name)
        is_on = before is None or before.power_kw > 0
        if is_on == (gain > 0):
            return is_on
        hours, prices = (np.roll(each, -self.step) for each in (self.tariff.hours, self.tariff.buy_price))
        gains = (gain + saved_kw * (prices - self.price)) * hours
        sums = np.cumsum(gains)
        if is_on:
            return bool(gains.max() > 0 and sums[np.argmax(gains > 0)] > -unit.start_cost)
        may_stop = np.cumsum(hours) >= min(unit.min_up_hours, hours.sum()) - 1e-6
        return bool(np.any(may_stop & (sums > unit.start_cost) & (np.minimum.accumulate(sums) > 0)))

    def _loaded(self, units: Sequence[Converter]) -> tuple[float, Balances]:
        """Raise these generators, best first, for as long as each kWh pays. Also the cost of an hour."""
        total_kw = sum(self.ranges[unit.name].low_kw for unit in units)
        recovered_kw, trial = self.attempt(units, total_kw)
        for unit in units:
            goals = self._goals(unit)

            def gap_kw(recovered_kw: float, trial: Balances, goals: list[tuple[float, float]] = goals) -> float:
                lack_kw = self.without_stores_kw(trial, "electricity")
                return max(min(lack_kw - least_kw, heat_kw - recovered_kw) for least_kw, heat_kw in goals)

            def attempt(total_kw: float) -> tuple[float, Balances]:
                found = self.attempt(units, total_kw)
                return gap_kw(*found), found[1]

            if gap_kw(recovered_kw, trial) <= 0:
                break
            least_kw, total_kw = total_kw, total_kw + self.ranges[unit.name].high_kw - self.ranges[unit.name].low_kw
            recovered_kw, trial = self.attempt(units, total_kw)
            if (top_gap_kw := gap_kw(recovered_kw, trial)) < 0:
                trial = root(attempt, least_kw, total_kw, top_gap_kw)
                break
        self._use_batteries(trial)
        return self._cost(trial), trial

    def _battery_kw(self) -> float:
        return sum(sum(self.timed[s.name][:2]) - self.timed[s.name].idle_kw for s in self.stores["electricity"])

    def _goals(self, unit: Converter) -> list[tuple[float, float]]:
        """A generator rises while, for any of these, the site lacks more power and recovers less heat than that."""
        batteries = self.stores["electricity"]
        timed_kw, most_kw = self._battery_kw(), sum(self.ranges[each.name].high_kw for each in batteries)
        worth = max((self.worth[each.name] for each in batteries), default=0.0)
        tiers = [_Tier(math.inf, self.import_kw + most_kw), _Tier(self.price, timed_kw)]
        more = 0.0
        for free_kw, price in self.excesses:
            more += price
            tiers.append(_Tier(self.price + more, free_kw + (most_kw if self.limit_kw < self.import_kw else timed_kw)))
        if timed_kw > 0:
            tiers.append(_Tier(worth, 0.0))
        if self.export_kw:
            tiers.append(
                _Tier(self.sell_price, (timed_kw if timed_kw < 0 or self.sell_price > worth else 0) - self.export_kw)
            )
        own, heat = self.running_cost(unit), (1 / unit.efficiency - 1) * unit.heat_recovery
        return [
            (lack_kw, math.inf if price > own else self._heat_worth_kw((own - price) / heat))
            for price, lack_kw in tiers
            if price > own or heat > 0
        ]

    def _heat_worth_kw(self, value: float) -> float:
        """How much recovered heat would save more than `value` a kWh. It goes to heating, then to absorption."""
        kw = self._idle.kw
        heat_kw = sum(float(kw[u.name]) for u in self.heaters if self.running_cost(u, self.price) > value)
        for absorber in self.absorbers:
            dearer = (u for u in self.chillers if self.running_cost(u, self.price) * absorber.efficiency > value)
            cooling_kw = min(sum(float(kw[u.name]) for u in dearer), self.ranges[absorber.name].high_kw)
            if cooling_kw > 0:
                heat_kw = max(heat_kw, float(self.here.load_kw["heat"])) + cooling_kw / absorber.efficiency
        return float(heat_kw)

    def _use_batteries(self, trial: Balances) -> None:
        if batteries := self.stores["electricity"]:
            lack_kw, timed_kw = self.without_stores_kw(trial, "electricity"), self._battery_kw()
            worth = max(self.worth[each.name] for each in batteries)
            kept = min(each.charge_efficiency * each.discharge_efficiency for each in batteries)
            sells = self.sell_price > (worth or self.price * kept)
            power_kw = max(min(timed_kw, lack_kw + self.export_kw * sells), lack_kw - self.limit_kw)
            within = self.timed if math.isclose(power_kw, timed_kw) else None
            self.store(trial, "electricity", power_kw, within)

    def _unbalanced_kw(self, trial: Balances) -> float:
        lack_kw = trial.lack_kw
        surplus_kw = -lack_kw["electricity"] - self.export_kw - self.here.renewables_kw
        shortages_kw = lack_kw["electricity"] - self.import_kw, lack_kw["heat"], lack_kw["cooling"], surplus_kw
        return sum(max(float(kw), 0.0) for kw in shortages_kw)

    def _cost(self, trial: Balances) -> float:
        grid_kw = max(float(trial.lack_kw["electricity"]), -self.export_kw)
        cost = grid_kw * (self.price if grid_kw > 0 else self.sell_price) + SHORTAGE_PRICE * self._unbalanced_kw(trial)
        cost += sum(price * max(grid_kw - free_kw, 0.0) for free_kw, price in self.excesses)
        cost += sum(worth * float(trial.kw[name]) for name, worth in self.worth.items())
        for unit in self.usable:
            if power_kw := trial.kw[unit.name]:
                cost += unit.om_per_kwh * float(power_kw)
                if unit.source == "fuel":
                    cost += self.fuel_price * float(input_kw(unit, power_kw, self.here.input_scale.get(unit.name, 1.0)))
        return cost
