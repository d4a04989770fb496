"""The gas turbine's physics: fuel, recovered heat, capacity and starts."""

import numpy as np

from solver.day import Array, Day, Mask, TurbineState
from solver.plant import GasTurbine


def fuel_curve(turbine: GasTurbine) -> tuple[Array, Array]:
    """The corners of the fuel curve: output in kW, and the fuel in kW that it takes."""
    points = [*turbine.part_load, (1.0, turbine.efficiency)]
    size_kw = turbine.max_kw or 1.0  # a turbine rated at zero never runs, but its curve must still have a slope
    output = np.array([0.0, *(share * size_kw for share, _ in points)])
    fuel = np.array([0.0, *(share * size_kw / efficiency for share, efficiency in points)])
    return output, fuel


def fuel_kw(turbine: GasTurbine, output_kw: Array) -> Array:
    """Fuel burnt for an electric output."""
    if not turbine.part_load:
        return output_kw / turbine.efficiency
    return np.asarray(np.interp(output_kw, *fuel_curve(turbine)))


def recovered_kw(turbine: GasTurbine, output_kw: Array) -> Array:
    """Heat recovered from the exhaust (Eq. 13)."""
    return (fuel_kw(turbine, output_kw) - output_kw) * turbine.heat_recovery


def capacity_kw(turbine: GasTurbine, day: Day) -> Array:
    """The most that the turbine can give in each step: derated for heat, and zero when it cannot run."""
    capacity = np.full(day.steps, float(turbine.max_kw))
    if day.temperature_c is not None:
        capacity *= np.clip(1 - turbine.derate_per_c * np.maximum(day.temperature_c - turbine.derate_above_c, 0), 0, 1)
    capacity[capacity < turbine.min_kw] = 0.0
    if "gas_turbine" in day.outages:
        capacity[day.outages["gas_turbine"]] = 0.0
    return capacity


def starts(output_kw: Array, before: TurbineState | None) -> Mask:
    """True in each step where the turbine goes from off to on."""
    on = output_kw > 0
    was_on = np.roll(on, 1, axis=-1)
    was_on[..., 0] = before is None or before.power_kw > 0
    return on & ~was_on


def state_after(output_kw: Array, hours: Array, before: TurbineState | None) -> TurbineState | None:
    """The turbine's state once it has given `output_kw` for `hours` each."""
    state = before
    for power, length in zip(output_kw.tolist(), hours.tolist(), strict=True):
        held = state.hours_in_state if state is not None and (state.power_kw > 0) == (power > 0) else 0.0
        state = TurbineState(power, held + length)
    return state
