"""A schedule in the three decimals that are published, still balanced and within its limits."""

import math

import numpy as np

from solver.plant import GRID, Array, Converter, Horizon, Plant, Schedule, Store
from solver.plant.ratings import input_scale, power_range_kw, recovered_kw

TELLING_KW = 0.002


def nearest(values: Array) -> Array:
    return np.round(values, 3) + 0.0  # adding zero turns -0.0 into 0.0


def within(values: Array, low: Array | float, high: Array | float) -> Array:
    """Round inwards where the nearest value would pass a limit. A value that is really outside stays outside."""
    inside = np.clip(values, np.ceil(low * 1000 - 1e-6) / 1000, np.floor(high * 1000 + 1e-6) / 1000)
    return nearest(np.where(np.abs(inside - values) < TELLING_KW, inside, values))


def store_power(store: Store, power: Array, hours: Array) -> Array:
    """Round each step up or down, whichever keeps the running level nearer, so that errors do not add up."""

    def drawn(kw: float) -> float:
        return kw / store.discharge_efficiency if kw > 0 else kw * store.charge_efficiency

    chosen, drift_kwh = [], 0.0
    for exact, length in zip(power.tolist(), hours.tolist(), strict=True):
        drift_kwh = drift_kwh * (1 - store.loss_per_hour * length) + drawn(exact) * length
        down, up = math.floor(exact * 1000 + 0.01) / 1000, math.ceil(exact * 1000 - 0.01) / 1000
        kw = down if abs(drift_kwh - drawn(down) * length) <= abs(drift_kwh - drawn(up) * length) else up
        drift_kwh -= drawn(kw) * length
        chosen.append(kw)
    return np.array(chosen)


def converter_output(unit: Converter, horizon: Horizon, exact: Array, capacity: Array) -> Array:
    """Rounding the output moves the recovered heat by a multiple of that. Where heat would be lacking, round up."""
    output = nearest(exact)
    if unit.heat_recovery:
        scale = input_scale(unit, horizon)
        output += 0.001 * (recovered_kw(unit, output, scale) - recovered_kw(unit, exact, scale) < -TELLING_KW)
    return np.where(output == 0, 0.0, within(output, unit.min_kw, capacity))


def rounded(plant: Plant, horizon: Horizon, schedule: Schedule) -> Schedule:
    exact, levels = schedule.power_kw, {}
    powers = {GRID: within(exact[GRID], *power_range_kw(plant, horizon, GRID))}
    heat_kw, moved_kw = np.zeros(horizon.steps), np.zeros(horizon.steps)
    for name, unit in plant.units.items():
        low_kw, high_kw = power_range_kw(plant, horizon, name)
        if isinstance(unit, Store):
            powers[name] = within(store_power(unit, exact[name], horizon.hours), low_kw, high_kw)
            band_kwh = unit.min_soc * unit.capacity_kwh, unit.max_soc * unit.capacity_kwh
            levels[name] = within(schedule.level_kwh[name], *band_kwh)
            continue
        powers[name] = converter_output(unit, horizon, exact[name], high_kw)
        if unit.heat_recovery:
            before_kw, after_kw = recovered_kw(unit, np.array([exact[name], powers[name]]), input_scale(unit, horizon))
            heat_kw, moved_kw = heat_kw + after_kw, moved_kw + after_kw - before_kw
    # The vent takes up the heat that rounding moved.
    is_open = (nearest(schedule.vented_kw) > 0) | (moved_kw > TELLING_KW)
    vented_kw = within(np.maximum(schedule.vented_kw + moved_kw, 0) * is_open, 0.0, heat_kw)
    unserved_kw = {carrier: nearest(values) for carrier, values in schedule.unserved_kw.items()}
    return Schedule(powers, levels, vented_kw, nearest(schedule.curtailed_kw), unserved_kw)
