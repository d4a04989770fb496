"""Money, CO2 and energy utilization (Eq. 2-9). Plans and replays are all counted here."""

from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day
from solver.plant import Plant
from solver.schedule import Schedule
from solver.turbine import fuel_kw, starts


@dataclass(frozen=True)
class Objectives:
    """`energy_utilization` is `None` on a day that takes in no energy, where the ratio is undefined."""

    cost: float
    co2_kg: float
    energy_utilization: float | None


@dataclass(frozen=True, eq=False)
class Ledger:
    """Amounts for each step. Utilization is the sum of `useful_kwh` over the sum of `primary_kwh`."""

    cost: Array
    co2_kg: Array
    useful_kwh: Array
    primary_kwh: Array


def ledger(plant: Plant, day: Day, schedule: Schedule) -> Ledger:
    """Count each step. PV and wind count before curtailment, and load only as far as it is served."""
    bought, sold = np.maximum(schedule.grid_kw, 0), np.maximum(-schedule.grid_kw, 0)
    fuel, co2, start_costs = np.zeros_like(bought), np.zeros_like(bought), np.zeros_like(bought)
    cost = bought * day.buy_price - sold * day.sell_price
    cost += day.pv_kw * plant.pv_om_per_kwh + day.wind_kw * plant.wind_om_per_kwh
    if turbine := plant.gas_turbine:
        fuel += fuel_kw(turbine, schedule.gas_turbine_kw)
        cost += schedule.gas_turbine_kw * turbine.om_per_kwh
        start_costs += starts(schedule.gas_turbine_kw, day.start.turbine) * turbine.start_cost
    if boiler := plant.gas_boiler:
        fuel += schedule.gas_boiler_kw / boiler.efficiency
        cost += schedule.gas_boiler_kw * boiler.om_per_kwh
    if gas := plant.gas:
        cost += fuel * (gas.price_per_m3 / gas.kwh_per_m3)
        co2 += fuel * (gas.co2_kg_per_m3 / gas.kwh_per_m3)
    primary = day.pv_kw + day.wind_kw + fuel
    if grid := plant.grid:
        co2 += bought * grid.co2_kg_per_kwh
        primary += bought / grid.efficiency
    unserved = schedule.unserved_electric_kw + schedule.unserved_heat_kw + schedule.unserved_cooling_kw
    useful = day.electric_load_kw + day.heat_load_kw + day.cooling_load_kw - unserved + sold
    return Ledger(cost * day.hours + start_costs, co2 * day.hours, useful * day.hours, primary * day.hours)


def evaluate(plant: Plant, day: Day, schedule: Schedule) -> Objectives:
    """The three objectives of one schedule."""
    counted = ledger(plant, day, schedule)
    primary = float(counted.primary_kwh.sum())
    utilization = float(counted.useful_kwh.sum()) / primary if primary > 0 else None
    return Objectives(float(counted.cost.sum()), float(counted.co2_kg.sum()), utilization)
