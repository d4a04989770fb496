"""A plan's step as an order for each device."""

from typing import Any

import numpy as np

from dispatcher.config.model import RENEWABLES
from dispatcher.records.conversions import balancing_devices
from dispatcher.records.plan import Step
from solver.plant import GRID, Plant
from solver.plant.ratings import recovered_kw


def step_orders(plant: Plant, step: Step) -> dict[str, dict[str, Any]]:
    """The keys of an `Order` for each unit, the grid and the renewables."""
    balancing = balancing_devices(plant, step)
    orders: dict[str, dict[str, Any]] = {
        device: {"power_kw": step.power_kw(device), "role": "balance" if device in balancing else "follow"}
        for device in (*plant.units, GRID)
    }
    for name, share in _shares_of_recovered_heat(plant, step).items():
        orders[name]["heat_vented_kw"] = round(share * step.heat_vented_kw, 3)
    for store in plant.stores:
        level_kwh = step.units[store.name].level_kwh or 0.0
        orders[store.name] |= {"level_kwh": level_kwh, "soc": round(level_kwh / store.capacity_kwh, 4)}
    output_kw = max(0.0, round(step.pv_kw + step.wind_kw - step.curtailed_kw, 3))
    orders[RENEWABLES] = {
        "power_kw": output_kw,
        "role": "follow",
        "curtailed_kw": step.curtailed_kw,
        "output_limit_kw": output_kw if step.curtailed_kw > 0 else None,
    }
    return orders


def _shares_of_recovered_heat(plant: Plant, step: Step) -> dict[str, float]:
    generators = plant.balancing_order("electricity")
    heat_kw = {unit.name: float(recovered_kw(unit, np.array(step.power_kw(unit.name)))) for unit in generators}
    total_kw = sum(heat_kw.values())
    return {name: own_kw / total_kw if total_kw else 0.0 for name, own_kw in heat_kw.items()}
