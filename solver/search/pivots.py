"""For each unit, the power at which its costs have a kink. A pivot only guides the search, so an estimate will do."""

import numpy as np

from solver.plant import Array, Converter, Horizon, Plant, Store
from solver.plant.balancing import Balances
from solver.plant.following import ZERO, within
from solver.plant.ratings import capacity_kw, recovered_kw


class Pivots:
    def __init__(self, plant: Plant, horizon: Horizon) -> None:
        chillers = plant.balancing_order("cooling")
        heat_fed = [unit for unit in chillers if unit.source == "heat"]
        self._absorption_kw = sum((capacity_kw(unit, horizon) for unit in heat_fed), np.zeros(horizon.steps))[:, None]
        self._absorption_cop = heat_fed[0].efficiency if heat_fed else 1.0
        self._power_per_cooling = next((1 / unit.efficiency for unit in chillers if unit.source == "electricity"), 0.0)
        self._spare = {unit.name for unit in chillers if unit.source == "fuel" and self._power_per_cooling}
        self._heat_per_power = {
            unit.name: float(recovered_kw(unit, np.array(unit.max_kw))) / unit.max_kw
            for unit in plant.converters
            if unit.heat_recovery and unit.max_kw and unit.efficiency < 1
        }

    def of(self, unit: Converter | Store, balances: Balances) -> Array:
        """A store idles, as does a chiller that burns fuel beside an electric one.

        A chiller that runs on heat takes the surplus, and any other unit covers what its carrier lacks.
        """
        if isinstance(unit, Store):
            return ZERO
        if unit.name in self._heat_per_power:
            return self._following_kw(self._heat_per_power[unit.name], balances)
        if unit.source == "heat":
            return balances.output_using_kw(unit, -balances.lack_kw["heat"])
        return ZERO if unit.name in self._spare else balances.lack_kw[unit.carrier]

    def _following_kw(self, heat_per_power: float, balances: Balances) -> Array:
        """The most that a generator can give without selling power or venting heat, if its spare heat makes cooling."""
        lack_kw, saved = balances.lack_kw, self._absorption_cop * self._power_per_cooling
        absorbed_kw = np.minimum(self._absorption_kw, lack_kw["cooling"])
        most_kw = lack_kw["electricity"] + lack_kw["cooling"] * self._power_per_cooling
        electric_kw = (most_kw + lack_kw["heat"] * saved) * (1 / (1 + heat_per_power * saved))
        electric_kw = within(electric_kw, most_kw - absorbed_kw * self._power_per_cooling, most_kw)
        return np.minimum(electric_kw, (lack_kw["heat"] + absorbed_kw / self._absorption_cop) * (1 / heat_per_power))
