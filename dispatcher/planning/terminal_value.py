"""What is left in the stores is worth what it would take to supply it by separate production."""

from dataclasses import dataclass, fields

import numpy as np

from solver.day import Day, State
from solver.objectives import ledger
from solver.plant import Plant, Store
from solver.schedule import Schedule


@dataclass(frozen=True)
class Worth:
    cost: float = 0.0
    co2_kg: float = 0.0


@dataclass(frozen=True)
class StoreValues:
    """The worth of one kWh in each store."""

    battery: Worth
    heat_store: Worth

    @classmethod
    def at(cls, plant: Plant, mean_buy_price: float) -> "StoreValues":
        """What a stored kWh would deliver, valued as power bought at the mean price and as heat from the boiler.

        With no grid, the power is the turbine's at full load. With no boiler, stored heat has no price.
        """
        power, heat = Worth(), Worth()
        if plant.grid:
            power = _supplying(plant, mean_buy_price, "grid_kw", 1.0, plant.battery)
        elif plant.gas_turbine:
            power = _supplying(plant, mean_buy_price, "gas_turbine_kw", plant.gas_turbine.max_kw, plant.battery)
        if plant.gas_boiler:
            heat = _supplying(plant, mean_buy_price, "gas_boiler_kw", 1.0, plant.heat_store)
        return cls(power, heat)

    def used(self, start: State, schedule: Schedule) -> Worth:
        """The worth of what a schedule took out of the stores; negative if it left more than it found."""
        battery_kwh = start.battery_kwh - float(schedule.battery_kwh[-1])
        heat_kwh = start.heat_store_kwh - float(schedule.heat_store_kwh[-1])
        return Worth(
            battery_kwh * self.battery.cost + heat_kwh * self.heat_store.cost,
            battery_kwh * self.battery.co2_kg + heat_kwh * self.heat_store.co2_kg,
        )


def _supplying(plant: Plant, price: float, source: str, power_kw: float, store: Store | None) -> Worth:
    """Count an hour in which `source` alone runs, so that the objectives stay the one place that knows the prices."""
    if store is None or power_kw <= 0:
        return Worth()
    none, one = np.zeros(1), np.ones(1)
    hour = Day(
        one, none, none, none, none, none, buy_price=one * price, sell_price=none, start=State(), cooling_day=False
    )
    running = Schedule(**{field.name: one * power_kw if field.name == source else none for field in fields(Schedule)})
    counted = ledger(plant, hour, running)
    share = store.discharge_efficiency / power_kw
    return Worth(float(counted.cost[0]) * share, float(counted.co2_kg[0]) * share)
