"""The turbine as the checker follows it through the day."""

import math

from solver.checker.findings import LIMIT_TOLERANCE, Findings
from solver.day import TurbineState
from solver.plant import GasTurbine


def available_kw(turbine: GasTurbine, temperature_c: float | None) -> float:
    degrees_over = 0.0 if temperature_c is None else max(temperature_c - turbine.derate_above_c, 0.0)
    available = turbine.max_kw * max(1 - turbine.derate_per_c * degrees_over, 0.0)
    return available if available >= turbine.min_kw else 0.0


def exhaust_heat_kw(turbine: GasTurbine, output_kw: float) -> float:
    """Eq. 13, on the true part-load curve."""
    low_kw = low_fuel = 0.0
    for share, efficiency in (*turbine.part_load, (1.0, turbine.efficiency)):
        high_kw = share * turbine.max_kw
        if low_kw < output_kw <= high_kw:
            fuel = low_fuel + (high_kw / efficiency - low_fuel) * (output_kw - low_kw) / (high_kw - low_kw)
            return (fuel - output_kw) * turbine.heat_recovery
        low_kw, low_fuel = high_kw, high_kw / efficiency
    return output_kw * (1 / turbine.efficiency - 1) * turbine.heat_recovery


class TurbineWatch:
    def __init__(self, turbine: GasTurbine, before: TurbineState | None, findings: Findings) -> None:
        self._turbine, self._findings = turbine, findings
        self._last_kw = before.power_kw if before else None
        self._held_hours = before.hours_in_state if before else math.inf

    def follow(self, output_kw: float, available: float, hours: float) -> None:
        if 0 < output_kw < self._turbine.min_kw - LIMIT_TOLERANCE:
            self._findings.add("gas_turbine.min_kw", f"is not reached by a turbine that runs at {output_kw:.3f} kW")
        if self._last_kw is not None:
            self._check_ramp(self._last_kw, output_kw, available, hours)
            if (output_kw > 0) != (self._last_kw > 0):
                self._check_switch(output_kw > 0, available)
                self._held_hours = 0.0
        self._last_kw = output_kw
        self._held_hours += hours

    def _check_switch(self, starts: bool, available: float) -> None:
        turbine, held = self._turbine, self._held_hours + 1e-6
        if starts and held < turbine.min_down_hours:
            self._findings.add("gas_turbine.min_down_hours", f"is cut short by a start after {held:.2f} h")
        if not starts and available > 0 and held < turbine.min_up_hours:
            self._findings.unless_eased("trip", "gas_turbine.min_up_hours", max(turbine.min_kw, 1.0))

    def _check_ramp(self, last_kw: float, output_kw: float, available: float, hours: float) -> None:
        turbine = self._turbine
        if turbine.ramp_kw_per_hour is None:
            return
        move_kw = turbine.ramp_kw_per_hour * hours
        if last_kw <= 0 or output_kw <= 0:
            move_kw = max(move_kw, turbine.min_kw)
        if output_kw > max(last_kw + move_kw, turbine.min_kw) + 2 * LIMIT_TOLERANCE:
            self._findings.add("gas_turbine.ramp_kw_per_hour", f"is passed by a rise of {output_kw - last_kw:.3f} kW")
        if available > 0:
            lowest_kw = min(last_kw - move_kw, available) if output_kw > 0 else last_kw - move_kw
            self._findings.unless_eased("trip", "gas_turbine.ramp_kw_per_hour", lowest_kw - output_kw)
