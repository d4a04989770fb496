"""Anchors without a solver, for a night when HiGHS fails. They are wide, but enough for the search to steer by."""

import numpy as np

from solver.plant import CARRIERS, GRID, Horizon, Plant, Schedule
from solver.plant.objectives import Objectives, ledger
from solver.plant.ratings import capacity_kw, input_kw, input_scale, power_range_kw


def rough_anchors(plant: Plant, horizon: Horizon) -> tuple[Objectives, Objectives]:
    """An ideal and an anti-ideal from each step's extremes: all units off or flat out, all trade one way or none."""
    nothing, (export_kw, import_kw) = np.zeros(horizon.steps), power_range_kw(plant, horizon, GRID)
    demand_kw, spare_kw = dict(horizon.load_kw), horizon.renewables_kw - horizon.load_kw["electricity"]
    for store in plant.stores:
        lowest_kw, highest_kw = power_range_kw(plant, horizon, store.name)
        demand_kw[store.carrier] = demand_kw[store.carrier] - lowest_kw
        spare_kw += highest_kw * (store.carrier == "electricity")
    flat_out = {}
    for unit in (unit for carrier in reversed(CARRIERS) for unit in plant.balancing_order(carrier)):
        generates = unit.carrier == "electricity"
        flat_out[unit.name] = most = np.minimum(
            capacity_kw(unit, horizon), demand_kw[unit.carrier] - generates * export_kw
        )
        spare_kw += most * generates
        if unit.source != "fuel":
            demand_kw[unit.source] = demand_kw[unit.source] + input_kw(unit, most, input_scale(unit, horizon))
    extremes = [
        ledger(plant, horizon, Schedule(units | {GRID: grid}, {}, nothing, nothing, dict.fromkeys(CARRIERS, nothing)))
        for units in (dict.fromkeys(flat_out, nothing), flat_out)
        for grid in (nothing, np.minimum(import_kw, demand_kw["electricity"]), np.clip(-spare_kw, export_kw, 0))
    ]
    cost, co2, useful, primary = (
        np.array([getattr(extreme, name) for extreme in extremes])
        for name in ("cost", "co2_kg", "useful_kwh", "primary_kwh")
    )
    stored_kwh = sum(horizon.start.level_kwh[store.name] for store in plant.stores if store.carrier == "electricity")
    least_in = max(float(primary.min(axis=0).sum()), float(horizon.load_kw["electricity"] @ horizon.hours) - stored_kwh)
    most_in = float(primary.max(axis=0).sum())
    best = float(useful.max(axis=0).sum()) / least_in if least_in > 0 else None
    worst = float(useful.min(axis=0).sum()) / most_in if most_in > 0 else None
    return (
        Objectives(float(cost.min(axis=0).sum()), float(co2.min(axis=0).sum()), best),
        Objectives(float(cost.max(axis=0).sum()), float(co2.max(axis=0).sum()), worst),
    )
