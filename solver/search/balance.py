"""The three balances (Eq. 10-15), solved for the range that they leave to each machine in turn.

Every function takes one step or all steps alike, with the swarm along the last axis.
"""

from typing import NamedTuple

import numpy as np

from solver.day import Array, Mask
from solver.search.bounds import UNLIMITED_KW, Bounds
from solver.search.machines import Machines, Window
from solver.search.span import NOISE, TINY, Span, within


class Balance:
    """What is left to serve once the stores have given or taken their power."""

    def __init__(self, machines: Machines, limits: Bounds, battery_kw: Array, heat_store_kw: Array) -> None:
        self._machines, self._limits = machines, limits
        self._electric_kw = limits.electric_kw - battery_kw
        self._net_electric_kw = self._electric_kw - limits.renewables_kw
        self._least_electric_kw = self._net_electric_kw - limits.absorption_max_kw * (1 / machines.electric_cop)
        self._heat_kw = limits.heat_kw - heat_store_kw

    def turbine_range(self) -> tuple[Array, Array]:
        """Below the first output a load goes short, and above the second the power has nowhere to go."""
        machines, limits = self._machines, self._limits
        per_cop, absorption_cop = 1 / machines.electric_cop, machines.absorption_cop
        short = self._least_electric_kw
        low = np.maximum(short - limits.import_kw, (short - limits.grid_slack_kw) / (1 + limits.grid_share))
        if limits.heat_is_scarce:
            unheated = self._heat_kw - limits.boiler_kw
            low = np.maximum(low, machines.output_for_kw(unheated + limits.absorption_min_kw / absorption_cop))
            # Each kW of the turbine then also takes cooling off the electric chiller.
            saved = absorption_cop * per_cop
            both = self._net_electric_kw + unheated * saved - limits.import_kw
            low = np.maximum(low, both / (1 + machines.heat_per_kw * saved))
        room = self._electric_kw - limits.absorption_min_kw * per_cop
        high = room + limits.export_kw
        if limits.export_is_tied:
            slack = np.where(limits.grid_share < 1, limits.grid_slack_kw, UNLIMITED_KW)
            high = np.minimum(high, (room + slack) / np.maximum(1 - limits.grid_share, TINY))
        return np.maximum(low, limits.turbine_min_kw), np.minimum(high, limits.turbine_max_kw)

    def turbine_span(self, low_kw: Array, high_kw: Array, window: Window) -> Span:
        """The outputs of a running turbine. The pivot follows the lesser of the electric and the thermal load.

        Up to there it neither sells power nor vents heat, given an absorption chiller that takes the spare heat.
        """
        machines, limits, net_kw = self._machines, self._limits, self._net_electric_kw
        per_cop = 1 / machines.electric_cop
        saved = machines.absorption_cop * per_cop
        thermal = machines.output_for_kw(self._heat_kw + limits.absorption_max_kw * (1 / machines.absorption_cop))
        electric = (net_kw + self._heat_kw * saved) * (1 / (1 + machines.heat_per_kw * saved))
        electric = within(electric, self._least_electric_kw, net_kw - limits.absorption_min_kw * per_cop)
        high = within(np.maximum(high_kw, limits.turbine_min_kw), window.low_kw, window.high_kw)
        return Span.around(np.maximum(low_kw, window.low_kw), np.minimum(electric, thermal), high)

    def runs(self, wished: Mask, low_kw: Array, high_kw: Array, window: Window) -> Mask:
        """Whether the turbine is on: as wished, unless only the other choice balances or is permitted."""
        off_fits = low_kw <= NOISE
        on_fits = high_kw >= window.low_kw - NOISE
        chosen = np.where(off_fits == on_fits, wished, on_fits)
        return np.asarray((chosen | ~window.may_stop) & window.may_run)

    def with_turbine(self, turbine_kw: Array) -> "Remainder":
        limits = self._limits
        rule_kw = limits.grid_rule_kw(turbine_kw)
        return Remainder(
            self._machines,
            limits,
            self._net_electric_kw - turbine_kw - np.minimum(rule_kw, limits.import_kw),
            self._electric_kw - turbine_kw + np.minimum(rule_kw, limits.export_kw),
            self._heat_kw,
            self._machines.recovered_kw(turbine_kw) - self._heat_kw,
        )


class Remainder(NamedTuple):
    """What is left for the absorption chiller to settle, once the turbine is set too.

    short_kw, room_kw: with only electric cooling, the power lacking at full import, and to spare at full export.
    heat_kw, waste_heat_kw: the heat still needed before the turbine's, and left over after it.
    """

    machines: Machines
    limits: Bounds
    short_kw: Array
    room_kw: Array
    heat_kw: Array
    waste_heat_kw: Array

    def absorption_span(self) -> Span:
        """At the pivot the absorption chiller takes just the heat that would be vented."""
        limits, cop, absorption_cop = self.limits, self.machines.electric_cop, self.machines.absorption_cop
        pivot = self.waste_heat_kw * absorption_cop
        low = np.maximum(np.maximum(self.short_kw * cop, self.heat_kw * -absorption_cop), limits.absorption_min_kw)
        high = self.room_kw * cop
        if limits.heat_is_scarce:
            high = np.minimum(high, pivot + limits.boiler_kw * absorption_cop)
        return Span.around(low, pivot, within(high, limits.absorption_min_kw, limits.absorption_max_kw))

    def lacks(self, absorption_kw: Array) -> tuple[Array, Array]:
        """The electricity and heat that the grid and the boiler cannot make up. A surplus is negative."""
        saved_kw, used_kw = absorption_kw / self.machines.electric_cop, absorption_kw / self.machines.absorption_cop
        return (
            within(0.0, self.short_kw - saved_kw, self.room_kw - saved_kw),
            within(0.0, used_kw - self.waste_heat_kw - self.limits.boiler_kw, self.heat_kw + used_kw),
        )


def least_grid_kw(limits: Bounds, need_kw: Array, turbine_kw: Array) -> Array:
    """The exchange that curtails only what cannot be sold. `need_kw` is the exchange with nothing curtailed."""
    sold = np.minimum(limits.grid_rule_kw(turbine_kw), limits.export_kw)
    return within(need_kw, -sold, need_kw + limits.renewables_kw)


def grid_span(limits: Bounds, need_kw: Array, turbine_kw: Array) -> Span:
    """From curtailing the least to curtailing the most. At the pivot nothing is bought or sold."""
    low = least_grid_kw(limits, need_kw, turbine_kw)
    high = np.minimum(np.minimum(limits.grid_rule_kw(turbine_kw), limits.import_kw), need_kw + limits.renewables_kw)
    return Span.around(low, np.zeros(()), np.maximum(low, high))


def balanced(lacks: tuple[Array, Array]) -> bool:
    return all(np.abs(lack).max() <= NOISE for lack in lacks)
