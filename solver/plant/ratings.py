"""What each unit can do in each step, and what a converter takes and recovers for an output."""

import numpy as np

from solver.plant.horizon import Array, Horizon, Mask, UnitState
from solver.plant.units import GRID, Converter, Plant, Store

BARELY_ON_KW = 0.002  # "on" must survive rounding, also for a unit with a start cost but no minimum output
MOMENT_H = 1e-9


def derated_kw(unit: Converter, horizon: Horizon) -> Array:
    """A converter's rating in each step's heat: zero where that is under its minimum."""
    rating = np.full(horizon.steps, float(unit.max_kw))
    if unit.derate_per_c and horizon.temperature_c is not None:
        rating *= np.maximum(1 - unit.derate_per_c * np.maximum(horizon.temperature_c - unit.derate_above_c, 0), 0)
        rating[rating < unit.min_kw] = 0.0
    return rating


def capacity_kw(unit: Converter, horizon: Horizon) -> Array:
    """The most that a converter can give: derated for heat, within its present limit, and zero when it cannot run."""
    capacity = derated_kw(unit, horizon)
    if unit.name in horizon.limits_kw:
        _, most_kw = horizon.limits_kw[unit.name]
        capacity = np.where(most_kw < unit.min_kw, 0.0, np.minimum(capacity, most_kw))
    if unit.name in horizon.outages:
        capacity[horizon.outages[unit.name]] = 0.0
    return capacity


def rates_kw(store: Store) -> tuple[float, float]:
    """A store's lowest and highest power by its ratings."""
    return -store.capacity_kwh * store.max_charge_per_hour, store.capacity_kwh * store.max_discharge_per_hour


def power_range_kw(plant: Plant, horizon: Horizon, name: str) -> tuple[Array, Array]:
    """The lowest and highest power of a unit or the grid, by its ratings, its outages and its present limits."""
    if isinstance(unit := plant.units.get(name), Converter):
        return np.zeros(horizon.steps), capacity_kw(unit, horizon)
    (lowest_kw, highest_kw), usable = rated_range_kw(plant, name), 1.0 - horizon.is_out(name)
    if unit and name in horizon.limits_kw:
        low_kw, high_kw = horizon.limits_kw[name]
        return usable * np.maximum(low_kw, lowest_kw), usable * np.minimum(high_kw, highest_kw)
    return usable * lowest_kw, usable * highest_kw


def rated_range_kw(plant: Plant, name: str) -> tuple[float, float]:
    """The lowest and highest power on a unit's or the grid's nameplate."""
    unit = plant.units.get(name)
    if isinstance(unit, Converter):
        return 0.0, unit.max_kw
    if isinstance(unit, Store):
        return rates_kw(unit)
    return (-plant.grid.max_export_kw, plant.grid.max_import_kw) if plant.grid else (0.0, 0.0)


def is_islanded(plant: Plant, horizon: Horizon) -> Mask:
    return horizon.is_out(GRID) | (plant.grid is None)


def kept_share(store: Store, hours: Array) -> Array:
    """The share of its level that an idle store keeps over each step."""
    return np.maximum(1 - store.loss_per_hour * hours, 0.0)


def input_curve(unit: Converter) -> tuple[Array, Array]:
    """The part-load curve's breakpoints: output in kW, and the input that it takes at the rated temperature."""
    shares, efficiencies = np.array([(0.0, 1.0), *unit.part_load, (1.0, unit.efficiency)]).T
    output = shares * (unit.max_kw or 1.0)  # a unit rated at zero never runs, but its curve must still have a slope
    return output, output / efficiencies


def input_scale(unit: Converter, horizon: Horizon) -> Array | float:
    """How many times its rated input a converter takes at each step's temperature."""
    return input_scale_at(unit, horizon.temperature_c)


def input_scale_at(unit: Converter, temperature_c: Array | None) -> Array | float:
    if not unit.efficiency_by_temperature or temperature_c is None:
        return 1.0
    degrees, efficiencies = zip(*unit.efficiency_by_temperature, strict=True)
    return np.asarray(unit.efficiency / np.interp(temperature_c, degrees, efficiencies))


def input_kw(unit: Converter, output_kw: Array, scale: Array | float = 1.0) -> Array:
    """The fuel, electricity or heat taken for an output. `scale` is from `input_scale`."""
    if unit.part_load:
        return np.asarray(np.interp(output_kw, *input_curve(unit))) * scale
    return output_kw * (scale / unit.efficiency)


def output_for_kw(unit: Converter, taken_kw: Array, scale: Array | float = 1.0) -> Array:
    """The inverse of `input_kw`."""
    if unit.part_load:
        outputs, inputs = input_curve(unit)
        return np.asarray(np.interp(taken_kw / scale, inputs, outputs))
    return taken_kw * (unit.efficiency / scale)


def recovered_kw(unit: Converter, output_kw: Array, scale: Array | float = 1.0) -> Array:
    """Heat recovered from the exhaust (Eq. 13)."""
    return (input_kw(unit, output_kw, scale) - output_kw) * unit.heat_recovery


def outputs_before(output_kw: Array, state: UnitState | None) -> Array:
    """For each step, the output in the step before it."""
    before = np.empty_like(output_kw)
    before[..., 1:], before[..., 0] = output_kw[..., :-1], state.power_kw if state else output_kw[..., 0]
    return before


def hours_in_state(output_kw: Array, hours: Array, state: UnitState | None) -> Array:
    """How long a converter has been on, or off, at each step's end."""
    ends = np.cumsum(hours)
    switched = (output_kw > 0) != (outputs_before(output_kw, state) > 0)
    since = np.where(switched, ends - hours, -state.hours_in_state if state else -np.inf)
    return np.asarray(ends - np.maximum.accumulate(since, axis=-1))
