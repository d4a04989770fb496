"""The plant and its day as a linear program. Equation numbers are the paper's."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day
from solver.easings import Tier, tier_under_band
from solver.exact.curve import Outlet
from solver.exact.giving import SoftLimits
from solver.exact.program import Columns, Program, Term, Values, earlier
from solver.exact.turbine import add_turbine
from solver.limits import capacities, reserve_needs, rule_limits
from solver.plant import Chiller, Plant, Store
from solver.schedule import Schedule

OFF_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Total:
    """A sum over the day that is linear in the columns."""

    factors: Array
    constant: float = 0.0

    def at(self, point: Array) -> float:
        return float(self.factors @ point[: len(self.factors)]) + self.constant


@dataclass(frozen=True, eq=False)
class StoreColumns:
    charge: Columns
    discharge: Columns
    level: Columns


def scaled(terms: list[Term], by: Values) -> list[Term]:
    return [(columns, factor * by) for columns, factor in terms]


class Model:
    """With `hard_day`, every limit that may give way has a slack, and the program is always feasible."""

    def __init__(self, plant: Plant, day: Day, hard_day: bool) -> None:
        self._plant, self._day = plant, day
        self._most = most = capacities(plant, day)
        self.program = program = Program(day.steps)
        self.soft = soft = SoftLimits(program, day.hours, hard_day)
        self._boiler = program.columns(most.gas_boiler)
        self._absorption = program.columns(most.absorption_chiller)
        self._chiller = program.columns(most.electric_chiller)
        self._bought, self._sold = program.columns(most.grid_import), program.columns(most.grid_export)
        program.never_both(self._bought, self._sold, often_a_tie=bool((day.sell_price <= day.buy_price).all()))
        self._vented = program.columns(np.inf if plant.gas_turbine else 0.0)
        self._curtailed = program.columns(day.pv_kw + day.wind_kw)
        self._battery = self._add_store(
            plant.battery, day.start.battery_kwh, most.battery_charge, most.battery_discharge
        )
        self._heat_store = self._add_store(
            plant.heat_store, day.start.heat_store_kwh, most.heat_store_charge, most.heat_store_discharge
        )
        self._unserved_electric = soft.slack(Tier.ELECTRIC_LOAD, day.electric_load_kw)
        self._unserved_heat = soft.slack(Tier.HEAT_LOAD, day.heat_load_kw)
        self._unserved_cooling = soft.slack(Tier.COOLING_LOAD, day.cooling_load_kw)
        self._turbine = add_turbine(program, soft, plant.gas_turbine, day, self._outlets())
        self._add_balances()
        self._add_rules()
        self._add_reserve()
        self.trade = np.concatenate([self._bought, self._sold])
        self.trade_both_ways_kw = program.upper[self.trade]
        self._limit_trade()
        self.cost, self.co2, self.primary, self.useful = self._totals()

    def objectives(self, point: Array) -> Array:
        """As `solver.score.as_point` gives them."""
        useful = self.useful.at(point)
        return np.array(
            [self.cost.at(point), self.co2.at(point), self.primary.at(point) / useful if useful else np.nan]
        )

    def schedule(self, point: Array) -> Schedule:
        output = point[self._turbine.output]
        return Schedule(
            gas_turbine_kw=np.where(output > OFF_KW, output, 0.0),
            gas_boiler_kw=point[self._boiler],
            absorption_chiller_kw=point[self._absorption],
            electric_chiller_kw=point[self._chiller],
            battery_kw=point[self._battery.discharge] - point[self._battery.charge],
            heat_store_kw=point[self._heat_store.discharge] - point[self._heat_store.charge],
            grid_kw=point[self._bought] - point[self._sold],
            heat_vented_kw=point[self._vented],
            curtailed_kw=point[self._curtailed],
            battery_kwh=point[self._battery.level],
            heat_store_kwh=point[self._heat_store.level],
            unserved_electric_kw=point[self._unserved_electric],
            unserved_heat_kw=point[self._unserved_heat],
            unserved_cooling_kw=point[self._unserved_cooling],
        )

    def _add_store(self, store: Store | None, start_kwh: float, charge_kw: Array, discharge_kw: Array) -> StoreColumns:
        """Eq. 16-19."""
        program, hours = self.program, self._day.hours
        if store is None:
            nothing = program.columns(0.0)
            return StoreColumns(program.columns(0.0), nothing, nothing)
        charge, discharge = program.columns(charge_kw), program.columns(discharge_kw)
        program.never_both(charge, discharge, often_a_tie=True)
        kept = 1 - store.loss_per_hour * hours
        low, high = store.min_soc * store.capacity_kwh, store.max_soc * store.capacity_kwh
        if self.soft.hard_day:
            # Only the start and self-loss put a store outside its band: it is never driven further out.
            lowest, highest = min(start_kwh, low) * np.cumprod(kept), np.maximum(start_kwh * np.cumprod(kept), high)
            level = program.columns(highest, lowest)
            under = self.soft.slack(tier_under_band(store, start_kwh), low - lowest)
            over = self.soft.slack(Tier.BAND_RETURN, highest - high)
            program.rows([(level, 1.0), (under, 1.0), (over, -1.0)], low, high)
            program.never_both(under, discharge, often_a_tie=True)
            program.never_both(over, charge, often_a_tie=True)
        else:
            level = program.columns(high, low)
        step = np.arange(len(hours))
        flows = [(charge, -store.charge_efficiency * hours), (discharge, hours / store.discharge_efficiency)]
        program.equal([(level, 1.0), (earlier(level), -kept), *flows], (step == 0) * kept * start_kwh)
        self.soft.floor(Tier.FINAL_LEVEL, level, (step == step[-1]) * store.final_soc * store.capacity_kwh, weight=1.0)
        return StoreColumns(charge, discharge, level)

    def _outlets(self) -> list[Outlet]:
        plant, day = self._plant, self._day
        spilt: list[Term] = [(self._sold, 1.0), (self._curtailed, 1.0)]
        power = Outlet(day.electric_load_kw - day.pv_kw - day.wind_kw, spilt)
        heat = Outlet(day.heat_load_kw, [(self._vented, 1.0)], is_heat=True)
        return [
            *self._on_the_way(power, self._battery.charge, self._chiller, plant.electric_chiller),
            *self._on_the_way(heat, self._heat_store.charge, self._absorption, plant.absorption_chiller),
        ]

    def _on_the_way(self, last: Outlet, charge: Columns, cooling: Columns, chiller: Chiller | None) -> Iterator[Outlet]:
        """A surplus over the load goes to the chiller or the store before it takes the `last` way out."""
        most, load_kw, stored = self.program.upper, last.beyond_kw, [*last.flows, (charge, 1.0)]
        if chiller:
            yield Outlet(load_kw, [*stored, (cooling, 1 / chiller.cop)], last.is_heat)
            load_kw = load_kw + np.minimum(self._day.cooling_load_kw, most[cooling]) / chiller.cop
        yield Outlet(load_kw, stored, last.is_heat)
        yield Outlet(load_kw + most[charge], last.flows, last.is_heat)

    def _add_balances(self) -> None:
        """Eq. 10-15."""
        plant, day, program = self._plant, self._day, self.program
        electricity: list[Term] = [
            (self._turbine.output, 1.0),
            (self._bought, 1.0),
            (self._sold, -1.0),
            (self._battery.discharge, 1.0),
            (self._battery.charge, -1.0),
            (self._curtailed, -1.0),
            (self._unserved_electric, 1.0),
        ]
        heat: list[Term] = [
            (self._boiler, 1.0),
            (self._heat_store.discharge, 1.0),
            (self._heat_store.charge, -1.0),
            (self._unserved_heat, 1.0),
        ]
        if plant.electric_chiller:
            electricity.append((self._chiller, -1 / plant.electric_chiller.cop))
        if plant.absorption_chiller:
            heat.append((self._absorption, -1 / plant.absorption_chiller.cop))
        if turbine := plant.gas_turbine:
            exhaust = [*self._turbine.fuel, (self._turbine.output, -1.0)]
            used = [*scaled(exhaust, turbine.heat_recovery), (self._vented, -1.0)]
            program.rows(used, lower=0.0)
            heat += used
        program.equal(electricity, day.electric_load_kw - day.pv_kw - day.wind_kw)
        program.equal(heat, day.heat_load_kw)
        cooling = [(self._absorption, 1.0), (self._chiller, 1.0), (self._unserved_cooling, 1.0)]
        program.equal(cooling, day.cooling_load_kw)

    def _add_rules(self) -> None:
        """Eq. 20, 26-29 and 31."""
        rules, soft, output = rule_limits(self._plant, self._day), self.soft, self._turbine.output
        soft.floor(Tier.RULE, output, rules.turbine_min)
        soft.cap(Tier.RULE, output, rules.turbine_max)
        soft.cap(Tier.RULE, self._battery.charge, rules.battery)
        soft.cap(Tier.RULE, self._battery.discharge, rules.battery)
        soft.cap(Tier.RULE, self._bought, rules.grid)
        soft.cap(Tier.RULE, self._sold, rules.grid)
        soft.cap(Tier.RULE, self._heat_store.discharge, rules.heat_store_discharge)
        applies = np.isfinite(rules.grid_turbine_share)
        traded: list[Term] = [
            (self._bought, 1.0),
            (self._sold, 1.0),
            (output, -np.where(applies, rules.grid_turbine_share, 0.0)),
        ]
        soft.at_most(Tier.RULE, traded, np.zeros(self._day.steps), applies)

    def _add_reserve(self) -> None:
        needs, most, soft = reserve_needs(self._plant, self._day), self._most, self.soft
        wanted = needs.electricity > 0
        net_import = [(self._bought, 1.0), (self._sold, -1.0)]
        soft.at_most(Tier.RESERVE, net_import, most.grid_import - needs.electricity, wanted & ~most.islanded)
        output, on = self._turbine.output, self._turbine.on
        if on is None:
            soft.at_most(Tier.RESERVE, [(output, 1.0)], most.gas_turbine - needs.electricity, wanted & most.islanded)
        else:
            running: list[Term] = [(output, 1.0), (on, -most.gas_turbine)]
            soft.at_most(Tier.RESERVE, running, -needs.electricity, wanted & most.islanded)
        soft.at_most(Tier.RESERVE, [(self._boiler, 1.0)], most.gas_boiler - needs.heat, needs.heat > 0)
        soft.at_most(Tier.RESERVE, [(self._chiller, 1.0)], most.electric_chiller - needs.cooling, needs.cooling > 0)

    def _limit_trade(self) -> None:
        """Going one way, trade is no more than the site can use or make. Integers need that when the line is wide."""
        day, upper, chiller = self._day, self.program.upper, self._plant.electric_chiller
        usable_kw = day.electric_load_kw + upper[self._battery.charge]
        usable_kw += day.cooling_load_kw / chiller.cop if chiller else 0.0
        spare_kw = day.pv_kw + day.wind_kw + upper[self._turbine.output] + upper[self._battery.discharge]
        spare_kw += upper[self._unserved_electric] - day.electric_load_kw
        upper[self.trade] = np.clip(np.concatenate([usable_kw, spare_kw]), 0.0, upper[self.trade])

    def _totals(self) -> tuple[Total, Total, Total, Total]:
        """Eq. 2-9: cost, CO2, and the energy taken in and put to use."""
        plant, day = self._plant, self._day
        fuel, co2 = list(self._turbine.fuel), []
        cost: list[Term] = [(self._bought, day.buy_price), (self._sold, -day.sell_price)]
        if turbine := plant.gas_turbine:
            cost.append((self._turbine.output, turbine.om_per_kwh))
            if self._turbine.start is not None:
                cost.append((self._turbine.start, turbine.start_cost / day.hours))
        if boiler := plant.gas_boiler:
            fuel.append((self._boiler, 1 / boiler.efficiency))
            cost.append((self._boiler, boiler.om_per_kwh))
        if gas := plant.gas:
            cost += scaled(fuel, gas.price_per_m3 / gas.kwh_per_m3)
            co2 += scaled(fuel, gas.co2_kg_per_m3 / gas.kwh_per_m3)
        primary = list(fuel)
        if grid := plant.grid:
            co2.append((self._bought, grid.co2_kg_per_kwh))
            primary.append((self._bought, 1 / grid.efficiency))
        unserved = (self._unserved_electric, self._unserved_heat, self._unserved_cooling)
        useful: list[Term] = [(self._sold, 1.0), *((columns, -1.0) for columns in unserved)]

        def total(terms: list[Term], fixed_kw: Array) -> Total:
            return Total(self.program.total(scaled(terms, day.hours)), float(fixed_kw @ day.hours))

        return (
            total(cost, day.pv_kw * plant.pv_om_per_kwh + day.wind_kw * plant.wind_om_per_kwh),
            total(co2, np.zeros(day.steps)),
            total(primary, day.pv_kw + day.wind_kw),
            total(useful, day.electric_load_kw + day.heat_load_kw + day.cooling_load_kw),
        )
