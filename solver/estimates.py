"""Anchors without a solver, for a night when HiGHS fails. They are wide, but enough for the search to steer by."""

from dataclasses import fields, replace

import numpy as np

from solver.day import Day
from solver.limits import capacities
from solver.objectives import Objectives, ledger
from solver.plant import Plant
from solver.schedule import Schedule


def rough_anchors(plant: Plant, day: Day) -> tuple[Objectives, Objectives]:
    """An ideal and an anti-ideal from each step's extremes: all burners off or flat out, all trade one way or none."""
    most, nothing = capacities(plant, day), np.zeros(day.steps)
    idle = Schedule(*(nothing for _ in fields(Schedule)))
    renewables = day.pv_kw + day.wind_kw
    chiller = day.cooling_load_kw / plant.electric_chiller.cop if plant.electric_chiller else nothing
    absorption = day.cooling_load_kw / plant.absorption_chiller.cop if plant.absorption_chiller else nothing
    demand = day.electric_load_kw + chiller + most.battery_charge
    turbine = np.minimum(most.gas_turbine, demand + most.grid_export)
    boiler = np.minimum(most.gas_boiler, day.heat_load_kw + absorption + most.heat_store_charge)
    sold = np.clip(renewables + turbine + most.battery_discharge - day.electric_load_kw, 0, most.grid_export)
    extremes = [
        ledger(plant, day, replace(burners, grid_kw=grid))
        for burners in (idle, replace(idle, gas_turbine_kw=turbine, gas_boiler_kw=boiler))
        for grid in (nothing, np.minimum(most.grid_import, demand), -sold)
    ]
    cost, co2, useful, primary = (
        np.array([getattr(extreme, name) for extreme in extremes])
        for name in ("cost", "co2_kg", "useful_kwh", "primary_kwh")
    )
    least_in = max(float(primary.min(axis=0).sum()), float(day.electric_load_kw @ day.hours) - day.start.battery_kwh)
    most_in = float(primary.max(axis=0).sum())
    best = float(useful.max(axis=0).sum()) / least_in if least_in > 0 else None
    worst = float(useful.min(axis=0).sum()) / most_in if most_in > 0 else None
    return (
        Objectives(float(cost.min(axis=0).sum()), float(co2.min(axis=0).sum()), best),
        Objectives(float(cost.max(axis=0).sum()), float(co2.max(axis=0).sum()), worst),
    )
