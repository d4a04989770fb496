"""Money, CO2 and energy utilization (Eq. 2-9). Plans and replays are all counted here."""

from dataclasses import dataclass

import numpy as np

from solver.plant.horizon import Array, Horizon
from solver.plant.ratings import input_kw, input_scale, outputs_before
from solver.plant.schedule import Schedule
from solver.plant.units import CARRIERS, GRID, Plant


@dataclass(frozen=True)
class Objectives:
    """`energy_utilization` is `None` on a day that takes in no energy, where the ratio is undefined."""

    cost: float
    co2_kg: float
    energy_utilization: float | None


@dataclass(frozen=True, eq=False)
class Ledger:
    """Amounts for each step, without demand charges. Utilization is all `useful_kwh` over all `primary_kwh`."""

    cost: Array
    co2_kg: Array
    useful_kwh: Array
    primary_kwh: Array


def ledger(plant: Plant, horizon: Horizon, schedule: Schedule) -> Ledger:
    """Count each step. PV and wind count before curtailment, and load only as far as it is served."""
    bought, sold = schedule.flow((GRID, "out")), schedule.flow((GRID, "in"))
    fuel = np.zeros_like(bought)
    cost = bought * horizon.buy_price - sold * horizon.sell_price
    cost += horizon.pv_kw * plant.pv_om_per_kwh + horizon.wind_kw * plant.wind_om_per_kwh
    for unit in plant.converters:
        output = schedule.power_kw[unit.name]
        if unit.source == "fuel":
            fuel += input_kw(unit, output, input_scale(unit, horizon))
        if unit.om_per_kwh:
            cost += output * unit.om_per_kwh
        if unit.start_cost:
            starts = (output > 0) & (outputs_before(output, horizon.start.converters.get(unit.name)) <= 0)
            cost += starts * (unit.start_cost / horizon.hours)
    cost += fuel * plant.fuel_price
    co2 = fuel * plant.fuel_co2_kg
    primary = horizon.renewables_kw + fuel
    if grid := plant.grid:
        co2 += bought * grid.co2_kg_per_kwh
        primary += bought / grid.efficiency
    # Paying to be rid of energy puts it to no use.
    useful = sold * (horizon.sell_price >= 0)
    for carrier in CARRIERS:
        useful += horizon.load_kw[carrier] - schedule.unserved_kw[carrier]
    return Ledger(*(amount * horizon.hours for amount in (cost, co2, useful, primary)))


def demand_cost(horizon: Horizon, schedule: Schedule) -> Array:
    """What the highest imports cost, for each schedule."""
    grid_kw = schedule.power_kw[GRID]
    charges = (
        each.price_per_kw * (grid_kw - each.free_kw).max(axis=-1, initial=0.0) for each in horizon.demand_charges
    )
    return np.asarray(sum(charges, np.zeros(grid_kw.shape[:-1])))


def evaluate(plant: Plant, horizon: Horizon, schedule: Schedule) -> Objectives:
    """The three objectives of one schedule. Its cost includes the demand charges."""
    counted = ledger(plant, horizon, schedule)
    primary = float(counted.primary_kwh.sum())
    utilization = float(counted.useful_kwh.sum()) / primary if primary > 0 else None
    cost = float(counted.cost.sum() + demand_cost(horizon, schedule))
    return Objectives(cost, float(counted.co2_kg.sum()), utilization)
