"""A schedule in the three decimals that are published, still balanced and within its limits."""

import math

import numpy as np

from solver.plant import GRID, Array, Converter, Horizon, Plant, Schedule, Store
from solver.plant.ratings import input_scale, power_range_kw, recovered_kw

TELLING_KW = 0.002


def nearest(values: Array) -> Array:
    return np.rint(values * 1000) / 1000 + 0.0  # adding zero turns -0.0 into 0.0


def within(values: Array, low: Array | float, high: Array | float) -> Array:
    """Round inwards where the nearest value would pass a limit. A value that is really outside stays outside."""
    inside = np.minimum(np.maximum(values, np.ceil(low * 1000 - 1e-6) / 1000), np.floor(high * 1000 + 1e-6) / 1000)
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


def converter_output(unit: Converter, horizon: Horizon, exact: Array) -> Array:
    """Rounding the output moves the recovered heat by a multiple of that. Where heat would be lacking, round up."""
    output = nearest(exact)
    if unit.heat_recovery:
        scale = input_scale(unit, horizon)
        output += 0.001 * (recovered_kw(unit, output, scale) - recovered_kw(unit, exact, scale) < -TELLING_KW)
    return output


def rounded(plant: Plant, horizon: Horizon, schedule: Schedule) -> Schedule:
    exact, names = schedule.power_kw, (GRID, *plant.units)
    # A line for each power and each level, with its limits, so that all are rounded at once.
    lines = np.empty((3, len(names) + len(plant.stores), horizon.steps))
    values, lows, highs = lines[0], lines[1], lines[2]
    for line, name in enumerate(names):
        unit, (lows[line], highs[line]) = plant.units.get(name), power_range_kw(plant, horizon, name)
        if isinstance(unit, Converter):
            values[line] = converter_output(unit, horizon, exact[name])
            if unit.min_kw:
                lows[line] = unit.min_kw * (values[line] != 0)
        else:
            values[line] = store_power(unit, exact[name], horizon.hours) if unit else exact[name]
    for line, store in enumerate(plant.stores, len(names)):
        values[line] = schedule.level_kwh[store.name]
        lows[line], highs[line] = store.min_soc * store.capacity_kwh, store.max_soc * store.capacity_kwh
    values = within(values, lows, highs)
    powers = {name: values[line] for line, name in enumerate(names)}
    levels = {store.name: values[line] for line, store in enumerate(plant.stores, len(names))}
    heat_kw, moved_kw = np.zeros(horizon.steps), np.zeros(horizon.steps)
    for unit in (unit for unit in plant.converters if unit.heat_recovery):
        outputs_kw = np.array([exact[unit.name], powers[unit.name]])
        before_kw, after_kw = recovered_kw(unit, outputs_kw, input_scale(unit, horizon))
        heat_kw, moved_kw = heat_kw + after_kw, moved_kw + after_kw - before_kw
    # The vent takes up the heat that rounding moved.
    is_open = (nearest(schedule.vented_kw) > 0) | (moved_kw > TELLING_KW)
    vented_kw = within(np.maximum(schedule.vented_kw + moved_kw, 0) * is_open, 0.0, heat_kw)
    unserved_kw = {carrier: nearest(values) for carrier, values in schedule.unserved_kw.items()}
    return Schedule(powers, levels, vented_kw, nearest(schedule.curtailed_kw), unserved_kw)
