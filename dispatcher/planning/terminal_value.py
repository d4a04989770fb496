"""What is left in the stores is worth what it would take to supply it by separate production."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from solver.plant import CARRIERS, GRID, Carrier, Horizon, Plant, Schedule, State
from solver.plant.objectives import ledger


class Worth(NamedTuple):
    cost: float = 0.0
    co2_kg: float = 0.0


@dataclass(frozen=True)
class StoreValues:
    """The worth of one kWh in each store, by its name."""

    per_kwh: Mapping[str, Worth]

    @classmethod
    def at(cls, plant: Plant, mean_buy_price: float) -> Self:
        """What a stored kWh would deliver, valued as its carrier's balancing unit would supply it at full load.

        Power is bought at the mean price where there is a grid. A carrier that nothing supplies has no price.
        """
        supplied: dict[Carrier, Worth] = {}
        for carrier in CARRIERS:  # a converter runs only on fuel or on a carrier before its own
            unit = next((unit for unit in plant.balancing_order(carrier) if unit.max_kw > 0), None)
            worth = np.zeros(2)
            if carrier == "electricity" and plant.grid:
                worth += _running(plant, GRID, 1.0, mean_buy_price)
            elif unit:
                worth += _running(plant, unit.name, unit.max_kw, mean_buy_price)
                if unit.source != "fuel":
                    worth += np.divide(supplied[unit.source], unit.efficiency)
            supplied[carrier] = Worth(*worth.tolist())
        return cls({s.name: Worth(*(s.discharge_efficiency * x for x in supplied[s.carrier])) for s in plant.stores})

    def used(self, start: State, schedule: Schedule) -> Worth:
        """The worth of what a schedule took out of the stores; negative if it left more than it found."""
        return self.of({name: start.level_kwh[name] - schedule.level_kwh[name][-1] for name in self.per_kwh})

    def of(self, amounts_kwh: Mapping[str, float]) -> Worth:
        total = sum((np.multiply(self.per_kwh[name], kwh) for name, kwh in amounts_kwh.items()), np.zeros(2))
        return Worth(*total.tolist())


def _running(plant: Plant, name: str, power_kw: float, price: float) -> Worth:
    """A kWh from one unit alone. The objectives count it, so that they stay the one place that knows the prices."""
    none, one = np.zeros(1), np.ones(1)
    no_load = dict.fromkeys(CARRIERS, none)
    hour = Horizon(one, no_load, none, none, one * price, none, State(), cooling_day=one > 0)
    powers = dict.fromkeys((*plant.units, GRID), none) | {name: one * power_kw}
    counted = ledger(plant, hour, Schedule(powers, {}, none, none, no_load))
    return Worth(counted.cost.item() / power_kw, counted.co2_kg.item() / power_kw)
