"""A plant and its horizon as a linear program. Equation numbers are the paper's."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from solver.milp.converter import Commitment, add_converter
from solver.milp.curve import Outlet
from solver.milp.elastic import SoftLimits
from solver.milp.program import Columns, Program, Term, Values, earlier
from solver.plant import CARRIERS, GRID, Array, Carrier, Converter, Horizon, Plant, Schedule, Store
from solver.plant.horizon import Flow
from solver.plant.limits import limits
from solver.plant.ratings import capacity_kw, input_kw, input_scale, kept_share, power_range_kw
from solver.relaxations import LOAD_TIERS, Tier, tier_and_weight, tier_under_band

OFF_KW = 1e-4


@dataclass(frozen=True, eq=False)
class Total:
    """A sum over the horizon that is linear in the columns."""

    factors: Array
    constant: float = 0.0

    def at(self, point: Array) -> float:
        return float(self.factors @ point[: len(self.factors)]) + self.constant


class Bus:
    """What supplies a carrier, and what draws on it besides the load: stores and converters, each with its most."""

    def __init__(self, steps: int) -> None:
        self.supply: list[Term] = []
        self.stored: list[Term] = []
        self.converted: list[Term] = []
        self.most_stored_kw, self.most_converted_kw = np.zeros(steps), np.zeros(steps)


def scaled(terms: list[Term], by: Values) -> list[Term]:
    return [(columns, factor * by) for columns, factor in terms]


class Model:
    """If `elastic`, every limit that may be relaxed has a slack, and the program is always feasible.

    Without `tight` it lacks the cuts and implied bounds that spare branching, which would take a share of the duals.

    excess: for each demand charge, the column of the highest import above what is free.
    excess_rows: for each demand charge, its rows: one for each step that counts.
    balances: each carrier's rows, whose duals are its marginal costs.
    store_balances: each store's rows.
    """

    def __init__(self, plant: Plant, horizon: Horizon, elastic: bool, tight: bool = True) -> None:
        self.plant, self.horizon, self._tight = plant, horizon, tight
        self.program = program = Program(horizon.steps)
        self.soft = soft = SoftLimits(program, elastic)
        self.flows: dict[Flow, Columns] = {}
        self.commitments: dict[str, Commitment] = {}
        self.store_balances: dict[str, Columns] = {}
        self.levels: dict[str, Columns] = {}
        self.excess_rows: list[Columns] = []
        self._fuel: list[Term] = []
        self._recovered: list[Term] = []
        self._buses = {carrier: Bus(horizon.steps) for carrier in CARRIERS}
        self._sold, self._bought = self._add_both_ways(GRID, bool((horizon.sell_price <= horizon.buy_price).all()))
        self._vented = program.columns(np.inf if any(unit.heat_recovery for unit in plant.converters) else 0.0)
        self._curtailed = program.columns(horizon.renewables_kw)
        self._unserved = {c: soft.slack(tier, horizon.load_kw[c], horizon.hours) for c, tier in LOAD_TIERS.items()}
        for store in plant.stores:
            self._add_store(store)
        for carrier in reversed(CARRIERS):  # so that all that draws on a carrier is known before its sources are
            for unit in plant.balancing_order(carrier):
                self._add_converter(unit)
        self.balances = self._add_balances()
        for limit in limits(plant, horizon):
            tier, weight = tier_and_weight(limit, horizon)
            terms = [(self.flows[flow], factor) for flow, factor in limit.terms if flow in self.flows]
            soft.at_most(tier, terms, limit.most_kw, weight)
        self.excess = np.array([self._add_excess(each.free_kw) for each in horizon.demand_charges], dtype=np.int32)
        self.trade = np.concatenate([self._bought, self._sold])
        self.trade_both_ways_kw = program.upper[self.trade]
        if tight:
            self._limit_trade()
        self.cost, self.co2, self.primary, self.useful = self._totals()
        self.demand_cost = Total(
            program.total([(self.excess, np.array([c.price_per_kw for c in horizon.demand_charges]))])
        )

    def objectives(self, point: Array) -> Array:
        """As `solver.topsis.as_point` gives them."""
        useful = self.useful.at(point)
        return np.array(
            [self.cost.at(point), self.co2.at(point), self.primary.at(point) / useful if useful else np.nan]
        )

    def bill(self, co2_price_per_kg: float = 0.0) -> Total:
        """The cost, with the demand charges and priced CO2."""
        return Total(
            self.cost.factors + self.demand_cost.factors + co2_price_per_kg * self.co2.factors, self.cost.constant
        )

    def power(self, name: str) -> list[Term]:
        """A unit's or the grid's power, signed as in a schedule."""
        taken = self.flows.get((name, "in"))
        return [(self.flows[name, "out"], 1.0), *([] if taken is None else [(taken, -1.0)])]

    def idle(self, power_kw: Mapping[str, Array]) -> Columns:
        """The columns that are zero at these powers: on or off, the segments of curves, and buying or selling."""
        idle = [np.zeros(0, dtype=np.int32)]
        for each in self.program.exclusions:
            if each.threshold:
                idle.append(np.where(power_kw[each.threshold[0]] > each.threshold[1], each.second, each.first))
        return np.concatenate(idle)

    def schedule(self, point: Array) -> Schedule:
        names = (*self.plant.units, GRID)
        powers = point[np.array([self.flows[name, "out"] for name in names])]
        for place, name in enumerate(names):
            if (name, "in") in self.flows:
                powers[place] -= point[self.flows[name, "in"]]
        return Schedule(
            dict(zip(names, np.where(np.abs(powers) > OFF_KW, powers, 0.0), strict=True)),
            {name: point[level] for name, level in self.levels.items()},
            point[self._vented],
            point[self._curtailed],
            {carrier: point[unserved] for carrier, unserved in self._unserved.items()},
        )

    def _add_both_ways(self, name: str, often_a_tie: bool = True) -> tuple[Columns, Columns]:
        lowest_kw, highest_kw = power_range_kw(self.plant, self.horizon, name)
        self.flows[name, "in"] = taken = self.program.columns(-lowest_kw)
        self.flows[name, "out"] = given = self.program.columns(highest_kw)
        self.program.never_both(given, taken, often_a_tie, None if often_a_tie else (name, 0.0))
        return taken, given

    def _add_store(self, store: Store) -> None:
        """Eq. 16-19."""
        program, soft, hours, bus = self.program, self.soft, self.horizon.hours, self._buses[store.carrier]
        charge, discharge = self._add_both_ways(store.name)
        kept, start_kwh = kept_share(store, hours), self.horizon.start.level_kwh[store.name]
        low, high = store.min_soc * store.capacity_kwh, store.max_soc * store.capacity_kwh
        if soft.elastic:
            # Only the start and self-loss put a store outside its band: it is never driven further out.
            lowest, highest = min(start_kwh, low) * np.cumprod(kept), np.maximum(start_kwh * np.cumprod(kept), high)
            level = program.columns(highest, lowest)
            under = soft.slack(tier_under_band(store, self.horizon), low - lowest, hours)
            over = soft.slack(Tier.BAND_RETURN, highest - high, hours)
            program.rows([(level, 1.0), (under, 1.0), (over, -1.0)], low, high)
            program.never_both(under, discharge, often_a_tie=True)
            program.never_both(over, charge, often_a_tie=True)
        else:
            level = program.columns(high, low)
        step = np.arange(len(hours))
        flows = [(charge, -store.charge_efficiency * hours), (discharge, hours / store.discharge_efficiency)]
        change: list[Term] = [(level, 1.0), (earlier(level), -kept), *flows]
        self.store_balances[store.name] = program.equal(change, (step == 0) * kept * start_kwh)
        final = np.where(step == step[-1], -store.final_soc * store.capacity_kwh, np.inf)
        soft.at_most(Tier.FINAL_LEVEL, [(level, -1.0)], final, 1.0)
        self.levels[store.name] = level
        bus.supply.append((discharge, 1.0))
        bus.stored.append((charge, 1.0))
        bus.most_stored_kw += program.upper[charge]

    def _add_converter(self, unit: Converter) -> None:
        horizon, bus, generates = self.horizon, self._buses[unit.carrier], unit.carrier == "electricity"
        most_kw = capacity_kw(unit, horizon)
        if self._tight and not generates:
            most_kw = np.minimum(most_kw, horizon.load_kw[unit.carrier] + bus.most_stored_kw + bus.most_converted_kw)
        self.flows[unit.name, "out"] = output = self.program.columns(most_kw)
        outlets = list(self._outlets()) if self._tight and generates else []
        taken, commitment = add_converter(self.program, self.soft, unit, horizon, output, outlets)
        if commitment:
            self.commitments[unit.name], self.flows[unit.name, "on"] = commitment, commitment.on
        bus.supply.append((output, 1.0))
        if unit.source == "fuel":
            self._fuel += taken
        else:
            self._buses[unit.source].converted += taken
            self._buses[unit.source].most_converted_kw += input_kw(unit, most_kw, input_scale(unit, horizon))
        if unit.heat_recovery:
            self._recovered += scaled([*taken, (output, -1.0)], unit.heat_recovery)

    def _outlets(self) -> Iterator[Outlet]:
        """A surplus over the load goes to converters or stores before it is sold, curtailed or vented."""
        spilt: dict[Carrier, list[Term]] = {
            "electricity": [(self._sold, 1.0), (self._curtailed, 1.0)],
            "heat": [(self._vented, 1.0)],
        }
        for carrier, last in spilt.items():
            bus, is_heat = self._buses[carrier], carrier == "heat"
            load_kw = self.horizon.load_kw[carrier] - (0.0 if is_heat else self.horizon.renewables_kw)
            yield Outlet(load_kw, last + bus.stored + bus.converted, is_heat)
            if bus.converted:
                yield Outlet(load_kw + bus.most_converted_kw, last + bus.stored, is_heat)
            if bus.stored:
                yield Outlet(load_kw + bus.most_converted_kw + bus.most_stored_kw, last, is_heat)

    def _add_balances(self) -> dict[Carrier, Columns]:
        """Eq. 10-15."""
        used = [*self._recovered, (self._vented, -1.0)]
        if self._recovered:
            self.program.rows(used, lower=0.0)
        exchanged = {"electricity": [*self.power(GRID), (self._curtailed, -1.0)], "heat": used, "cooling": []}
        rows = {}
        for carrier, bus in self._buses.items():
            terms = bus.supply + scaled(bus.stored + bus.converted, -1.0) + exchanged[carrier]
            load_kw = self.horizon.load_kw[carrier] - (carrier == "electricity") * self.horizon.renewables_kw
            rows[carrier] = self.program.equal([*terms, (self._unserved[carrier], 1.0)], load_kw)
        return rows

    def _add_excess(self, free_kw: Array) -> int:
        excess, first = self.program.column(), self.program.height
        self.program.rows([(self._bought, 1.0), (excess, -1.0)], upper=free_kw, where=np.isfinite(free_kw))
        self.excess_rows.append(np.arange(first, self.program.height, dtype=np.int32))
        return int(excess[0])

    def _limit_trade(self) -> None:
        """Going one way, trade is no more than the site can use or make. Integers need that when the line is wide."""
        upper, bus, load_kw = self.program.upper, self._buses["electricity"], self.horizon.load_kw["electricity"]
        usable_kw = load_kw + bus.most_stored_kw + bus.most_converted_kw
        spare_kw = self.horizon.renewables_kw + upper[self._unserved["electricity"]] - load_kw
        spare_kw += sum(upper[columns] for columns, _ in bus.supply)
        upper[self.trade] = np.clip(np.concatenate([usable_kw, spare_kw]), 0.0, upper[self.trade])

    def _totals(self) -> tuple[Total, Total, Total, Total]:
        """Eq. 2-9: cost, CO2, and the energy taken in and put to use."""
        plant, horizon, fuel = self.plant, self.horizon, self._fuel
        cost: list[Term] = [(self._bought, horizon.buy_price), (self._sold, -horizon.sell_price)]
        for unit in plant.converters:
            cost.append((self.flows[unit.name, "out"], unit.om_per_kwh))
            if unit.start_cost:
                cost.append((self.commitments[unit.name].start, unit.start_cost / horizon.hours))
        cost += scaled(fuel, plant.fuel_price)
        co2 = scaled(fuel, plant.fuel_co2_kg)
        primary = list(fuel)
        if grid := plant.grid:
            co2.append((self._bought, grid.co2_kg_per_kwh))
            primary.append((self._bought, 1 / grid.efficiency))
        useful: list[Term] = [(columns, -1.0) for columns in self._unserved.values()]
        useful.append((self._sold, horizon.sell_price >= 0))

        def total(terms: list[Term], fixed_kw: Array) -> Total:
            return Total(self.program.total(terms, horizon.hours), float(fixed_kw @ horizon.hours))

        return (
            total(cost, horizon.pv_kw * plant.pv_om_per_kwh + horizon.wind_kw * plant.wind_om_per_kwh),
            total(co2, np.zeros(horizon.steps)),
            total(primary, horizon.renewables_kw),
            total(useful, sum(horizon.load_kw.values(), np.zeros(horizon.steps))),
        )
