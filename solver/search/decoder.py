"""Genes to orders and back, for a whole swarm at once. The simulator says what the plant does with those orders.

A balancing unit has a gene only if it switches or ramps. Best plans mostly sit on an end of a gene's range or on its
pivot, so genes can hit each exactly, and the exact engine's payoff table encodes without loss.

Inside, the step is the first axis and the particle the last, so that one step of the swarm is contiguous.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from solver.plant import CARRIERS, GRID, Array, Carrier, Converter, Horizon, Plant, Relaxation, Schedule, Store
from solver.plant.balancing import CURTAILMENT, UNSERVED, VENT, Balances
from solver.plant.following import ZERO, UnitStates, follow_converter, follow_store, least_kw, links_steps, within
from solver.plant.simulator import TRIPS, ByName, Simulator, Supplies, planned_trips
from solver.search.pivots import Pivots
from solver.search.ranges import Ranges, allowances
from solver.search.span import NOISE, Span, genes_for, leanings

# A unit that switches is off where its gene leans below the first, and at its lowest from there to the second.
OFF_BELOW, LOWEST_BELOW = -0.6, -0.54
CARRIER_OF: dict[str, Carrier] = {CURTAILMENT: "electricity", **{name: each for each, name in UNSERVED.items()}}


class Decoder:
    """A particle has a gene for each of `names` in each step, name by name. Any genes give a balanced schedule.

    elastic: genes span all that the units can physically do, and may shed load.
    """

    def __init__(
        self, plant: Plant, horizon: Horizon, allowed: Sequence[Relaxation] = (), *, elastic: bool = False
    ) -> None:
        self.plant, self.horizon, self._elastic = plant, horizon, elastic
        self._simulator, self.allowed = Simulator(plant, horizon), allowances(allowed, horizon.steps)
        if not elastic:  # the anchors were taken with exactly the allowed load shed
            always = np.ones((horizon.steps, 1), dtype=bool)
            self._simulator.conditions = replace(self._simulator.conditions, keeps_shed=always)
        trips = planned_trips(allowed, horizon.steps)
        self._trips = {name + TRIPS: at.astype(float)[:, None] for name, at in trips.items()}
        shed = [carrier for carrier, name in UNSERVED.items() if elastic or self.allowed[name].any()]
        self._order, balancers = _sequence(plant, shed)
        self.ranges = Ranges(plant, horizon, self._order, balancers, self.allowed, elastic=elastic)
        self._reachable = {} if elastic else {store.name: self.ranges.reachable_kwh(store) for store in plant.stores}
        self._pays_to_curtail = (np.minimum(horizon.buy_price, horizon.sell_price) < 0)[:, None] | elastic
        chosen = {CURTAILMENT: self._pays_to_curtail.any()} | dict.fromkeys(UNSERVED.values(), elastic)
        chosen |= dict.fromkeys(balancers.values(), False)
        self.names = [name for name in self._order if chosen.get(name, True)] or [CURTAILMENT]
        self.size = len(self.names) * horizon.steps
        self._pivots = Pivots(plant, horizon)

    def decode(self, genes: Array) -> Schedule:
        """A schedule for each row of genes."""
        particles, simulator = len(genes), self._simulator
        leaning = leanings(np.ascontiguousarray(genes.T)).reshape(len(self.names), -1, particles)
        by_name = dict(zip(self.names, leaning, strict=True))
        balances, levels = self._set_in_turn(lambda name, span: self._order_kw(name, span, by_name[name]), particles)
        outcome = simulator.close(balances, levels)
        if (again := np.flatnonzero(simulator.disturbed(balances))).size:
            shape = (self.horizon.steps, particles)
            outcome = Supplies(*({name: kw + np.zeros(shape) for name, kw in part.items()} for part in outcome))
            orders = {
                name: np.broadcast_to(kw, shape)[:, again] for name, kw in balances.ordered_kw.items() if kw is not ZERO
            }
            for whole, part in zip(outcome, simulator.stepwise(orders | self._trips), strict=True):
                for name, values in part.items():
                    whole[name][:, again] = values
        return simulator.schedule(outcome, (particles,))

    def encode(self, schedule: Schedule) -> Array:
        """Genes that decode to a schedule that keeps the limits, less any needless curtailment."""
        powers = {**schedule.power_kw, CURTAILMENT: -schedule.curtailed_kw}
        powers |= {name: schedule.unserved_kw[carrier] for carrier, name in UNSERVED.items()}
        found = []

        def order_kw(name: str, span: Span) -> Array:
            power_kw, unit = powers[name][:, None], self.plant.units.get(name)
            if isinstance(unit, Converter) and unit.switches:
                leaning = _running(unit, span).leaning(power_kw)
                found.append(np.where(power_kw > NOISE, np.maximum(leaning, leaning * -LOWEST_BELOW), -1.0))
            else:
                found.append(span.leaning(power_kw))
            return self._order_kw(name, span, found[-1])

        self._set_in_turn(order_kw, 1)
        return genes_for(np.concatenate(found)).ravel().clip(0.0, 1.0)

    def _set_in_turn(self, order_kw: Callable[[str, Span], Array], particles: int) -> tuple[Balances, ByName]:
        """Order one unit after another, each within what the earlier ones leave, and let it follow."""
        here, start, levels = self._simulator.conditions, self.horizon.start, {}
        balances, powers = Balances(self.plant, here), np.empty((self.horizon.steps, len(self._order) + 1, particles))
        powers[:, -1] = 0.0  # curtailment comes last, and the grid's range is read before it is set
        powers[:, 0], balances.kw[GRID] = 1.0, np.zeros((self.horizon.steps, particles))
        for term, name in enumerate(self._order, start=1):
            unit = self.plant.units.get(name)
            carrier = unit.carrier if unit else CARRIER_OF[name]
            if name in self.names:
                power_kw = order_kw(name, self._span(name, balances, powers))
            elif name == CURTAILMENT:
                power_kw = _curtailing_kw(balances, self.ranges.given_kw(GRID, powers)[0])
            else:
                power_kw = balances.lack_kw[carrier] if unit else self.ranges.widest_kw(name)[0][:, None]
            if isinstance(unit, Store):
                level_kwh, reachable = np.array([start.level_kwh[name]]), self._reachable.get(name)
                power_kw, levels[name] = follow_store(unit, power_kw, here.hours, level_kwh, reachable)
            elif unit:
                before, trips = UnitStates.of(start.converters.get(name)), self._trips.get(name + TRIPS, ZERO)
                power_kw, balances.ranges[name] = follow_converter(
                    unit, power_kw, here.high_kw[name], here.hours, before, trips
                )
            balances.put(name, carrier, power_kw)
            powers[:, term] = power_kw
        balances.put(VENT, "heat", within(balances.lack_kw["heat"], -balances.recovered_kw, ZERO))
        return balances, levels

    def _span(self, name: str, balances: Balances, earlier: Array) -> Span:
        """The range, with the kink at which a best plan is most likely to sit."""
        if name == CURTAILMENT:
            high_kw, low_kw = (_curtailing_kw(balances, kw) for kw in self.ranges.given_kw(GRID, earlier))
            low_kw = np.where(self._pays_to_curtail, low_kw, high_kw)
            return Span(low_kw, within(balances.lack_kw["electricity"], low_kw, high_kw), high_kw)
        low_kw, high_kw = self.ranges.given_kw(name, earlier)
        if name not in self.plant.units:  # shed load: none, just what cannot be supplied, or all
            return Span(ZERO, low_kw, high_kw)
        return Span(low_kw, within(self._pivots.of(self.plant.units[name], balances), low_kw, high_kw), high_kw)

    def _order_kw(self, name: str, span: Span, leaning: Array) -> Array:
        unit = self.plant.units.get(name)
        if not (isinstance(unit, Converter) and unit.switches):
            return span.value(leaning)
        runs = ((leaning >= OFF_BELOW) | (span.low > NOISE)) & (span.high > least_kw(unit) - NOISE)
        return _running(unit, span).value(within(leaning / -LOWEST_BELOW, -1.0, leaning)) * runs


def _sequence(plant: Plant, shed: Sequence[Carrier]) -> tuple[list[str], dict[Carrier, str]]:
    """The order in which units and exchanges are set, and for each carrier the one that needs no gene, if any.

    Stores and generators go first, then cooling, heat and electricity, each ending with its balancing unit. That unit
    keeps a gene if it switches or ramps, since it may then have to give more or less than is lacking.
    """
    order = [unit.name for unit in (*plant.stores, *plant.balancing_order("electricity"))]
    balancers: dict[Carrier, str] = {"electricity": GRID}
    for carrier in reversed(CARRIERS):
        units, last = ([], [CURTAILMENT]) if carrier == "electricity" else (plant.balancing_order(carrier), [])
        if units and not (units[0].switches or links_steps(units[0])):
            balancers[carrier] = units.pop(0).name
            last = [balancers[carrier]]
        order += [*(unit.name for unit in reversed(units)), *([UNSERVED[carrier]] if carrier in shed else []), *last]
    return order, balancers


def _curtailing_kw(balances: Balances, grid_kw: Array) -> Array:
    """The curtailment, as a supply, that comes nearest to leaving `grid_kw` for the grid."""
    return within(balances.lack_kw["electricity"] - grid_kw, -balances.conditions.renewables_kw, ZERO)


def _running(unit: Converter, span: Span) -> Span:
    return Span(*(np.maximum(power_kw, least_kw(unit)) for power_kw in span))
