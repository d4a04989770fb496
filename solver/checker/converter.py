"""A converter as the checker follows it from step to step."""

import math
from collections.abc import Sequence
from itertools import pairwise

from solver.checker.findings import LIMIT_TOLERANCE, Findings
from solver.plant import Converter, UnitState


def available_kw(unit: Converter, temperature_c: float | None, limit_kw: float) -> float:
    degrees_over = 0.0 if temperature_c is None else max(temperature_c - unit.derate_above_c, 0.0)
    available = min(unit.max_kw * max(1 - unit.derate_per_c * degrees_over, 0.0), limit_kw)
    return available if available >= unit.min_kw else 0.0


def taken_kw(unit: Converter, output_kw: float, temperature_c: float | None) -> float:
    """The input for an output, on the true part-load curve and at the outdoor temperature."""
    taken = output_kw / unit.efficiency
    if unit.part_load and 0 < output_kw < unit.max_kw:
        points = [(0.0, 1.0), *unit.part_load, (1.0, unit.efficiency)]
        taken = _along([(share * unit.max_kw, share * unit.max_kw / ratio) for share, ratio in points], output_kw)
    if unit.efficiency_by_temperature and temperature_c is not None:
        taken *= unit.efficiency / _along(unit.efficiency_by_temperature, temperature_c)
    return taken


def _along(points: Sequence[tuple[float, float]], x: float) -> float:
    for (left, low), (right, high) in pairwise(points):
        if left <= x <= right:
            return low + (high - low) * (x - left) / (right - left)
    return points[0 if x < points[0][0] else -1][1]


class ConverterWatch:
    def __init__(self, unit: Converter, before: UnitState | None, findings: Findings) -> None:
        self._unit, self._findings = unit, findings
        self._last_kw = before.power_kw if before else None
        self._held_hours = before.hours_in_state if before else math.inf

    def follow(self, output_kw: float, available: float, hours: float) -> None:
        if 0 < output_kw < self._unit.min_kw - LIMIT_TOLERANCE:
            self._findings.add(f"{self._unit.name}.min_kw", f"is not reached by a unit that runs at {output_kw:.3f} kW")
        if self._last_kw is not None:
            if self._unit.ramp_kw_per_hour is not None:
                self._check_ramp(self._last_kw, output_kw, available, self._unit.ramp_kw_per_hour * hours)
            if (output_kw > 0) != (self._last_kw > 0):
                self._check_switch(output_kw > 0, available)
                self._held_hours = 0.0
        self._last_kw = output_kw
        self._held_hours += hours

    def _check_switch(self, starts: bool, available: float) -> None:
        unit, held = self._unit, self._held_hours + 1e-6
        if starts and held < unit.min_down_hours:
            self._findings.add(f"{unit.name}.min_down_hours", f"is cut short by a start after {held:.2f} h")
        if not starts and available > 0 and held < unit.min_up_hours:
            self._findings.unless_relaxed("trip", f"{unit.name}.min_up_hours", max(unit.min_kw, 1.0))

    def _check_ramp(self, last_kw: float, output_kw: float, available: float, move_kw: float) -> None:
        unit, key = self._unit, f"{self._unit.name}.ramp_kw_per_hour"
        if last_kw <= 0 or output_kw <= 0:
            move_kw = max(move_kw, unit.min_kw)
        if output_kw > max(last_kw + move_kw, unit.min_kw) + 2 * LIMIT_TOLERANCE:
            self._findings.add(key, f"is passed by a rise of {output_kw - last_kw:.3f} kW")
        if available > 0:
            lowest_kw = min(last_kw - move_kw, available) if output_kw > 0 else last_kw - move_kw
            self._findings.unless_relaxed("trip", key, lowest_kw - output_kw)
