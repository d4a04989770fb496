"""Operating rules, reserve and holds as linear limits: the data that the MILP, the search and the checker all read."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import numpy as np

from solver.plant.horizon import Array, Flow, Horizon, Limit, Mask
from solver.plant.ratings import capacity_kw, power_range_kw
from solver.plant.schedule import Schedule
from solver.plant.units import CARRIERS, GRID, LOAD_NAMES, Carrier, Plant, Reserve, Rules

Terms = list[tuple[Flow, Array | float]]

NO_RULES, NO_RESERVE = Rules(), Reserve()


@lru_cache(maxsize=4)
def limits(plant: Plant, horizon: Horizon) -> tuple[Limit, ...]:
    """Every limit that applies in some step."""
    rules = _rules(plant, horizon) if plant.rules != NO_RULES else ()
    reserves = _reserves(plant, horizon) if plant.reserve != NO_RESERVE else ()
    found = (*_holds(plant, horizon), *rules, *reserves)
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
    reserve = plant.reserve
    for carrier in CARRIERS:
        key = f"{LOAD_NAMES[carrier]}_load_share"
        needed_kw = getattr(reserve, key) * horizon.load_kw[carrier]
        if carrier == "electricity":
            needed_kw = needed_kw + reserve.renewables_share * horizon.renewables_kw
            key = key if reserve.electric_load_share else "renewables_share"
        if needed_kw.any():
            for terms, most_kw in _headroom(plant, horizon, carrier, needed_kw):
                yield Limit("reserve", f"reserve.{key}", carrier, tuple(terms), most_kw)


def _headroom(plant: Plant, horizon: Horizon, carrier: Carrier, needed_kw: Array) -> Iterator[tuple[Terms, Array]]:
    """The device that `Plant.balancing_device` picks could add `needed_kw`. Each that may be picked has a row:

        power + needed * asked <= capacity * on + needed * (how many of those before it are on)

    `asked` is its own `on`, or 1 for the last that may be picked. So in each step only one row can be passed, and
    by as much as the reserve falls short.
    """
    names = plant.balancing_candidates(carrier)
    free = {name: ~horizon.is_out(name) & np.isnan(horizon.holds_kw.get(name, np.nan)) for name in names}
    unclaimed = needed_kw > 0
    before: Terms = []
    for place, name in enumerate(names):
        _, most_kw = power_range_kw(plant, horizon, name)
        terms: Terms = [*before, ((name, "out"), np.ones(horizon.steps))]
        if name == GRID:
            terms.append(((GRID, "in"), -1.0))
        applies = unclaimed & free[name]
        if plant.switches(name):
            is_last = ~np.any([free[later] for later in names[place + 1 :]], axis=0)
            terms.append(((name, "on"), needed_kw * ~is_last - most_kw))
            yield terms, np.where(applies, -needed_kw * is_last, np.inf)
            unclaimed = unclaimed & ~(applies & is_last)
        else:
            yield terms, np.where(applies, most_kw - needed_kw, np.inf)
            unclaimed = unclaimed & ~applies
        # One that is out or held stands in later rows with a factor of zero, so that causes can name it.
        before.append(((name, "on"), -needed_kw * (free[name] & plant.switches(name))))
    yield [(flow, np.zeros(horizon.steps)) for flow, _ in before], np.where(unclaimed, -needed_kw, np.inf)
