"""A schedule in the three decimals that are published, still balanced and within its limits."""

import math
from dataclasses import fields, replace

import numpy as np

from solver.day import Array, Day
from solver.limits import capacities
from solver.plant import GasTurbine, Plant, Store
from solver.schedule import Schedule
from solver.turbine import recovered_kw

TELLING_KW = 0.002


def nearest(values: Array) -> Array:
    return np.round(values, 3) + 0.0  # adding zero turns -0.0 into 0.0


def within(values: Array, low: Array | float, high: Array | float) -> Array:
    """Round inwards where the nearest value would pass a limit. A value that is really outside stays outside."""
    inside = np.clip(values, np.ceil(low * 1000 - 1e-6) / 1000, np.floor(high * 1000 + 1e-6) / 1000)
    return nearest(np.where(np.abs(inside - values) < TELLING_KW, inside, values))


def store_power(store: Store | None, power: Array, hours: Array) -> Array:
    """Round each step up or down, whichever keeps the running level nearer, so that errors do not add up."""
    if store is None:
        return power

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


def store_level(store: Store | None, level: Array) -> Array:
    if store is None:
        return nearest(level)
    return within(level, store.min_soc * store.capacity_kwh, store.max_soc * store.capacity_kwh)


def turbine_and_vent(turbine: GasTurbine, capacity: Array, schedule: Schedule) -> tuple[Array, Array]:
    """Rounding the output moves the heat by a multiple of that. The vent takes it up, so a real lack rounds up."""
    exact, is_open = schedule.gas_turbine_kw, nearest(schedule.heat_vented_kw) > 0

    def heat_moved(output: Array) -> Array:
        return recovered_kw(turbine, output) - recovered_kw(turbine, exact)

    output = nearest(exact)
    output += 0.001 * (heat_moved(output) < -TELLING_KW)
    output = np.where(output == 0, 0.0, within(output, turbine.min_kw, capacity))
    moved = heat_moved(output)
    vented = np.maximum(schedule.heat_vented_kw + moved, 0) * (is_open | (moved > TELLING_KW))
    return output, within(vented, 0.0, recovered_kw(turbine, output))


def rounded(plant: Plant, day: Day, schedule: Schedule) -> Schedule:
    most = capacities(plant, day)
    plain = Schedule(*(nearest(getattr(schedule, field.name)) for field in fields(Schedule)))
    output, vented = plain.gas_turbine_kw, plain.heat_vented_kw
    if plant.gas_turbine:
        output, vented = turbine_and_vent(plant.gas_turbine, most.gas_turbine, schedule)
    battery = store_power(plant.battery, schedule.battery_kw, day.hours)
    heat_store = store_power(plant.heat_store, schedule.heat_store_kw, day.hours)
    return replace(
        plain,
        gas_turbine_kw=output,
        gas_boiler_kw=within(schedule.gas_boiler_kw, 0.0, most.gas_boiler),
        absorption_chiller_kw=within(schedule.absorption_chiller_kw, 0.0, most.absorption_chiller),
        electric_chiller_kw=within(schedule.electric_chiller_kw, 0.0, most.electric_chiller),
        battery_kw=within(battery, -most.battery_charge, most.battery_discharge),
        heat_store_kw=within(heat_store, -most.heat_store_charge, most.heat_store_discharge),
        grid_kw=within(schedule.grid_kw, -most.grid_export, most.grid_import),
        heat_vented_kw=vented,
        battery_kwh=store_level(plant.battery, schedule.battery_kwh),
        heat_store_kwh=store_level(plant.heat_store, schedule.heat_store_kwh),
    )
