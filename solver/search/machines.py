"""The machines' constants and the turbine's memory, in the form that the decoder needs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solver.day import Array, Mask, TurbineState
from solver.plant import GasTurbine, Plant
from solver.search.span import NOISE, TINY
from solver.turbine import fuel_curve, recovered_kw

RUNNING_KW = 0.002  # "on" must survive rounding, also for a turbine that has no minimum output
NO_TURBINE = GasTurbine(max_kw=1.0, efficiency=1.0, heat_recovery=0.0)  # its capacity is zero in every step


class Window(NamedTuple):
    """What the turbine can do in a step, given the step before: run between two outputs, stop, or either."""

    low_kw: Array
    high_kw: Array
    may_run: Mask
    may_stop: Mask


@dataclass(frozen=True, eq=False)
class Steps:
    """The turbine's own limits. `trip_kw` and `may_cut_short` ease its ramp and its minimum up time."""

    hours: Array
    capacity_kw: Array
    trip_kw: Array
    may_cut_short: Mask
    may_start: Mask


class Machines:
    """`heat_per_kw` is the most heat that a kW of the turbine's output brings, at any load."""

    def __init__(self, plant: Plant) -> None:
        self.turbine = turbine = plant.gas_turbine if plant.gas_turbine and plant.gas_turbine.max_kw else NO_TURBINE
        self.absorption_cop = plant.absorption_chiller.cop if plant.absorption_chiller else 1.0
        self.electric_cop = plant.electric_chiller.cop if plant.electric_chiller else 1.0
        self.ramp_kw_per_hour = math.inf if turbine.ramp_kw_per_hour is None else turbine.ramp_kw_per_hour
        self.switches = turbine.switches
        self.least_kw = max(turbine.min_kw, RUNNING_KW) if turbine.switches else 0.0
        self.remembers = self.switches or turbine.ramp_kw_per_hour is not None
        self._output_kw = fuel_curve(turbine)[0]
        heat_kw = recovered_kw(turbine, self._output_kw)
        self.heat_per_kw = max(float((heat_kw[1:] / self._output_kw[1:]).max()), TINY)
        self._most_heat_kw = np.maximum.accumulate(heat_kw)

    def recovered_kw(self, output_kw: Array) -> Array:
        return recovered_kw(self.turbine, output_kw) if self.turbine.part_load else output_kw * self.heat_per_kw

    def output_for_kw(self, heat_kw: Array) -> Array:
        """No lower output than this recovers `heat_kw`."""
        if self.turbine.part_load:
            return np.asarray(np.interp(heat_kw - TINY, self._most_heat_kw, self._output_kw, left=0.0))
        return (heat_kw - TINY) * (1 / self.heat_per_kw)

    def window(self, before: "Memory | None", steps: Steps) -> Window:
        least_kw, capacity_kw, available = self.least_kw, steps.capacity_kw, steps.capacity_kw > 0
        if before is None:
            return Window(np.minimum(least_kw, capacity_kw), capacity_kw, available, np.ones_like(available))
        ramp_kw = self.ramp_kw_per_hour * steps.hours
        running = before.power_kw > 0
        rested = before.hours_in_state >= self.turbine.min_down_hours - TINY
        ran_enough = (before.hours_in_state >= self.turbine.min_up_hours - TINY) | steps.may_cut_short
        slow_enough = before.power_kw <= np.maximum(ramp_kw, least_kw) + steps.trip_kw + NOISE
        slowest_kw = np.minimum(before.power_kw - ramp_kw, capacity_kw) - steps.trip_kw
        return Window(
            np.minimum(np.maximum(slowest_kw, least_kw), capacity_kw),
            np.minimum(np.maximum(before.power_kw + ramp_kw, least_kw), capacity_kw),
            available & (running | (rested & steps.may_start)),
            (ran_enough & slow_enough) | ~(running & available),
        )


class Memory(NamedTuple):
    """`TurbineState` for a whole swarm."""

    power_kw: Array
    hours_in_state: Array

    @classmethod
    def at_start(cls, state: TurbineState | None) -> "Memory | None":
        return None if state is None else cls(np.array([state.power_kw]), np.array([state.hours_in_state]))

    @classmethod
    def after(cls, before: "Memory | None", power_kw: Array, hours: Array) -> "Memory":
        if before is None:
            return cls(power_kw, np.full_like(power_kw, np.inf))  # nobody knows since when, so nothing binds it
        unchanged = (before.power_kw > 0) == (power_kw > 0)
        return cls(power_kw, np.where(unchanged, before.hours_in_state, 0.0) + hours)
