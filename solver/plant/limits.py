"""Operating rules, reserve and holds as linear limits: the data that the MILP, the search and the checker all read."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import numpy as np

from solver.plant.horizon import Array, Flow, Horizon, Limit, Mask
from solver.plant.ratings import capacity_kw, is_islanded
from solver.plant.schedule import Schedule
from solver.plant.units import CARRIERS, GRID, LOAD_NAMES, Carrier, Plant

Terms = list[tuple[Flow, Array | float]]


@lru_cache(maxsize=4)
def limits(plant: Plant, horizon: Horizon) -> tuple[Limit, ...]:
    """Every limit that applies in some step."""
    found = (*_holds(plant, horizon), *_rules(plant, horizon), *_reserves(plant, horizon))
    return tuple(limit for limit in found if np.isfinite(limit.most_kw).any())


def excess_kw(limit: Limit, schedule: Schedule) -> Array:
    """How far each step passes a limit: negative where there is room."""
    return np.asarray(sum((schedule.flow(flow) * factor for flow, factor in limit.terms), -limit.most_kw))


def _holds(plant: Plant, horizon: Horizon) -> Iterator[Limit]:
    for name, held_kw in horizon.holds_kw.items():
        carrier = plant.units[name].carrier if name != GRID else "electricity"
        for sign in (1.0, -1.0):
            most_kw = np.where(np.isnan(held_kw) | horizon.is_out(name), np.inf, sign * held_kw)
            yield Limit("hold", f"{name}.hold", carrier, (((name, "out"), sign), ((name, "in"), -sign)), most_kw)


def _rules(plant: Plant, horizon: Horizon) -> Iterator[Limit]:
    """Eq. 20, 26-29 and 31. Those that name the turbine rest while none can run."""
    rules, load_kw, always = plant.rules, horizon.load_kw["electricity"], np.ones(horizon.steps, dtype=bool)

    def total(kind: str, way: Literal["out", "in"], factor: float = 1.0) -> Terms:
        return [((name, way), factor) for name in plant.names(kind)]

    def rule(key: str, terms: Terms, of_kw: Array, where: Mask = always, on: Carrier = "electricity") -> list[Limit]:
        share = getattr(rules, key)
        if share is None or not terms:
            return []
        return [Limit("rule", f"rules.{key}", on, tuple(terms), np.where(where, share * of_kw, np.inf))]

    running = ~always
    for unit in plant.balancing_order("electricity"):
        running = running | (capacity_kw(unit, horizon) > 0)
    usual = horizon.cooling_day | (rules.turbine_max_load_share_without_cooling is None)
    yield from rule("turbine_min_load_share", total("gas_turbine", "out", -1.0), -load_kw, running)
    yield from rule("turbine_max_load_share", total("gas_turbine", "out"), load_kw, running & usual)
    yield from rule("turbine_max_load_share_without_cooling", total("gas_turbine", "out"), load_kw, running & ~usual)
    traded: Terms = [((GRID, "out"), 1.0), ((GRID, "in"), 1.0)]
    for way, trade in zip(("out", "in"), traded, strict=True):
        yield from rule("battery_max_load_share", total("battery", "out" if way == "out" else "in"), load_kw)
        yield from rule("grid_max_load_share", [trade], load_kw)
    beside_turbine = traded + total("gas_turbine", "out", -(rules.grid_max_turbine_share or 0.0))
    yield from rule("grid_max_turbine_share", beside_turbine, 0 * load_kw, running)
    yield from rule("heat_store_max_load_share", total("heat_store", "out"), horizon.load_kw["heat"], on="heat")


def _reserves(plant: Plant, horizon: Horizon) -> Iterator[Limit]:
    """Headroom is the grid's unused import, or else what the running units of the balancing kind could add."""
    reserve = plant.reserve
    for carrier in CARRIERS:
        key = f"{LOAD_NAMES[carrier]}_load_share"
        needed_kw = getattr(reserve, key) * horizon.load_kw[carrier]
        terms: Terms = []
        room_kw, unclaimed = np.zeros(horizon.steps), np.ones(horizon.steps, dtype=bool)
        if carrier == "electricity":
            needed_kw = needed_kw + reserve.renewables_share * horizon.renewables_kw
            key = key if reserve.electric_load_share else "renewables_share"
            unclaimed = is_islanded(plant, horizon)
            connected = np.where(unclaimed, 0.0, 1.0)
            terms += [((GRID, "out"), connected), ((GRID, "in"), -connected)]
            room_kw += ~unclaimed * (plant.grid.max_import_kw if plant.grid else 0.0)
        if not needed_kw.any():
            continue
        order = plant.balancing_order(carrier)
        for kind in dict.fromkeys(unit.kind for unit in order):
            capacities = {unit: capacity_kw(unit, horizon) * unclaimed for unit in order if unit.kind == kind}
            for unit, capacity in capacities.items():
                terms.append(((unit.name, "out"), np.sign(capacity)))
                if unit.switches:
                    terms.append(((unit.name, "on"), -capacity))
                else:
                    room_kw += capacity
                unclaimed = unclaimed & (capacity == 0)
        most_kw = np.where(needed_kw > 0, room_kw - needed_kw, np.inf)
        yield Limit("reserve", f"reserve.{key}", carrier, tuple(terms), most_kw)
