"""A step that does not balance: give way in the fixed order until it does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from solver.day import Array
from solver.search.balance import Balance, balanced
from solver.search.bounds import Bounds
from solver.search.machines import Machines, Window
from solver.search.span import NOISE, TINY, within


class Setpoints(NamedTuple):
    """The four decisions of a step, and the load that they leave unserved beyond what was allowed."""

    absorption_kw: Array
    turbine_kw: Array
    battery_kw: Array
    heat_store_kw: Array
    shed_electric_kw: Array
    shed_heat_kw: Array
    shed_cooling_kw: Array

    @classmethod
    def serving(cls, absorption_kw: Array, turbine_kw: Array, battery_kw: Array, heat_store_kw: Array) -> "Setpoints":
        none = np.zeros_like(turbine_kw)
        return cls(absorption_kw, turbine_kw, battery_kw, heat_store_kw, none, none, none)


class Mender:
    """Mends one step. `kept_kwh` is what the two stores would hold at its end if they were idle."""

    def __init__(self, machines: Machines, window: Window, kept_kwh: tuple[Array, Array]) -> None:
        self._machines, self._window, self._kept_kwh = machines, window, kept_kwh

    def mend(self, points: Setpoints, ladder: Sequence[Bounds]) -> Setpoints:
        """`ladder` holds ever wider bounds. Particles that balance already are left as they are."""
        *wider, last = ladder
        for limits in wider:
            points = self._move_stores(self._move_turbine(points, limits), limits)
            if balanced(self._lacks(points, limits)):
                return points
        return self._shed(self._trip(points, wider[-1]), last)

    def _balance(self, points: Setpoints, limits: Bounds) -> Balance:
        return Balance(self._machines, limits, points.battery_kw, points.heat_store_kw)

    def _lacks(self, points: Setpoints, limits: Bounds) -> tuple[Array, Array]:
        return self._balance(points, limits).with_turbine(points.turbine_kw).lacks(points.absorption_kw)

    def _move_turbine(self, points: Setpoints, limits: Bounds) -> Setpoints:
        balance = self._balance(points, limits)
        low_kw, high_kw = balance.turbine_range()
        span = balance.turbine_span(low_kw, high_kw, self._window)
        turbine_kw = within(points.turbine_kw, span.low, span.high)
        if self._machines.switches:
            turbine_kw = turbine_kw * balance.runs(points.turbine_kw > 0, low_kw, high_kw, self._window)
        return self._with_turbine(points, turbine_kw, limits)

    def _with_turbine(self, points: Setpoints, turbine_kw: Array, limits: Bounds) -> Setpoints:
        span = self._balance(points, limits).with_turbine(turbine_kw).absorption_span()
        return points._replace(turbine_kw=turbine_kw, absorption_kw=within(points.absorption_kw, span.low, span.high))

    def _move_stores(self, points: Setpoints, limits: Bounds) -> Setpoints:
        electric_kw, heat_kw = self._lacks(points, limits)
        return points._replace(
            battery_kw=limits.battery.helping(self._kept_kwh[0], points.battery_kw, electric_kw),
            heat_store_kw=limits.heat_store.helping(self._kept_kwh[1], points.heat_store_kw, heat_kw),
        )

    def _trip(self, points: Setpoints, limits: Bounds) -> Setpoints:
        """Take off the turbine whatever nothing can absorb, even against its ramp and minimum up time."""
        points = self._move_stores(self._with_turbine(points, points.turbine_kw, limits), limits)
        surplus_kw = np.maximum(-self._lacks(points, limits)[0], 0.0)
        left_kw = points.turbine_kw - surplus_kw * (surplus_kw > NOISE)
        turbine_kw = np.where(left_kw >= self._machines.least_kw - TINY, np.maximum(left_kw, 0.0), 0.0)
        return self._move_stores(self._with_turbine(points, turbine_kw, limits), limits)

    def _shed(self, points: Setpoints, limits: Bounds) -> Setpoints:
        """Serve heat and electricity before cooling. A store gives up its band only when it has no source at all."""
        cop, absorption_cop = self._machines.electric_cop, self._machines.absorption_cop
        heat_source_kw = self._machines.recovered_kw(points.turbine_kw) + limits.boiler_kw
        heat_lack_kw = np.maximum(limits.heat_kw - heat_source_kw - points.heat_store_kw, 0.0)
        heat_store_kw = limits.heat_store.helping(self._kept_kwh[1], points.heat_store_kw, heat_lack_kw)
        heat_store_kw = np.maximum(heat_store_kw, -heat_source_kw)
        spare_heat_kw = heat_source_kw + heat_store_kw - limits.heat_kw
        absorption_kw = within(spare_heat_kw * absorption_cop, 0.0, points.absorption_kw)
        heat_store_kw = np.minimum(heat_store_kw, limits.heat_kw + absorption_kw / absorption_cop)

        load_kw = limits.electric_kw - limits.cooling_kw / cop
        source_kw = points.turbine_kw + limits.renewables_kw + limits.import_kw
        lack_kw = np.maximum(load_kw - source_kw - points.battery_kw, 0.0)
        battery_kw = np.maximum(limits.battery.helping(self._kept_kwh[0], points.battery_kw, lack_kw), -source_kw)
        spare_kw = source_kw + battery_kw - load_kw
        uncooled_kw = limits.cooling_kw - absorption_kw
        chilled_kw = within(spare_kw * cop, 0.0, np.minimum(uncooled_kw, limits.electric_chiller_kw))
        return Setpoints(
            *(absorption_kw, points.turbine_kw, battery_kw, heat_store_kw),
            *(np.maximum(-spare_kw, 0.0), np.maximum(-spare_heat_kw, 0.0), uncooled_kw - chilled_kw),
        )
