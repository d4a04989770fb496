"""What gave way in a schedule, whichever engine made it, and how two schedules compare in that."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from solver.causes import Causes
from solver.day import Array, Day
from solver.limits import capacities, reserve_shortfalls, rule_limits
from solver.plant import Plant, Store
from solver.schedule import Carrier, Easing, EasingKind, Schedule
from solver.turbine import state_after

DUST = 0.004  # in kW or kWh: what rounding can do to a schedule that keeps a limit
SAME_KWH = 0.02

Excess = tuple[EasingKind, str, Carrier, Array]


class Tier(IntEnum):
    """The order of giving way. A later tier gives all that it can before an earlier one gives anything."""

    TRIP = 0
    BAND = 1
    ELECTRIC_LOAD = 2
    HEAT_LOAD = 3
    COOLING_LOAD = 4
    BAND_RETURN = 5
    RULE = 6
    RESERVE = 7
    FINAL_LEVEL = 8


LOAD_TIERS = (Tier.ELECTRIC_LOAD, Tier.HEAT_LOAD, Tier.COOLING_LOAD)
TIERS = {
    "trip": Tier.TRIP,
    "electric_load_kw": Tier.ELECTRIC_LOAD,
    "heat_load_kw": Tier.HEAT_LOAD,
    "cooling_load_kw": Tier.COOLING_LOAD,
    "band": Tier.BAND_RETURN,
    "rule": Tier.RULE,
    "reserve": Tier.RESERVE,
    "final_level": Tier.FINAL_LEVEL,
}


def tier_under_band(store: Store, start_kwh: float) -> Tier:
    """A store that starts in its band stays there at the cost of load. One that starts below does not."""
    return Tier.BAND_RETURN if start_kwh < store.min_soc * store.capacity_kwh - DUST else Tier.BAND


def measure(plant: Plant, day: Day, schedule: Schedule, dust: float = DUST) -> tuple[Easing, ...]:
    """An easing for each limit and step where the schedule gives way by more than `dust`."""
    found = [
        Easing(kind, limit, int(step), carrier, float(excess[step]))
        for kind, limit, carrier, excess in excesses(plant, day, schedule)
        # A published shortfall is declared however small it is.
        for step in np.flatnonzero(excess > (min(dust, 1e-4) if kind == "load" else dust))
    ]
    if not found:
        return ()
    causes = Causes(plant, day, schedule)
    return tuple(replace(easing, cause=causes.of(easing)) for easing in sorted(found, key=lambda each: each.step))


def given_way(plant: Plant, day: Day, easings: Sequence[Easing]) -> Array:
    """The total of each tier, weighted as the exact engine weighs it."""
    totals = np.zeros(len(Tier))
    for easing in easings:
        tier = TIERS[easing.limit if easing.kind == "load" else easing.kind]
        weight = 1.0 if tier in (Tier.TRIP, Tier.FINAL_LEVEL) else day.hours[easing.step]
        if easing.limit == "battery.min_soc" and plant.battery:
            tier = tier_under_band(plant.battery, day.start.battery_kwh)
        elif easing.limit == "heat_store.min_soc" and plant.heat_store:
            tier = tier_under_band(plant.heat_store, day.start.heat_store_kwh)
        elif easing.limit == "gas_turbine.min_up_hours":
            weight = day.steps - easing.step
        totals[tier] += easing.amount * weight
    return totals


def gives_way_more(totals: Array, than: Array) -> bool:
    """Whether `totals` is the worse in the dearest tier where the two differ by more than rounding."""
    differences = totals - than
    telling = differences[np.abs(differences) > SAME_KWH]
    return bool(len(telling) and telling[0] > 0)


def excesses(plant: Plant, day: Day, schedule: Schedule) -> Iterator[Excess]:
    yield "load", "electric_load_kw", "electricity", schedule.unserved_electric_kw
    yield "load", "heat_load_kw", "heat", schedule.unserved_heat_kw
    yield "load", "cooling_load_kw", "cooling", schedule.unserved_cooling_kw
    yield from trips(plant, day, schedule.gas_turbine_kw)
    yield from store_excesses("battery", "electricity", plant.battery, schedule.battery_kwh)
    yield from store_excesses("heat_store", "heat", plant.heat_store, schedule.heat_store_kwh)
    yield from rule_excesses(plant, day, schedule)
    for carrier, (key, short_kw) in reserve_shortfalls(plant, day, schedule).items():
        yield "reserve", key, carrier, short_kw


def store_excesses(name: str, carrier: Carrier, store: Store | None, level: Array) -> Iterator[Excess]:
    if store:
        last = np.arange(len(level)) == len(level) - 1
        yield "band", f"{name}.min_soc", carrier, store.min_soc * store.capacity_kwh - level
        yield "band", f"{name}.max_soc", carrier, level - store.max_soc * store.capacity_kwh
        yield "final_level", f"{name}.final_soc", carrier, last * (store.final_soc * store.capacity_kwh - level)


def rule_excesses(plant: Plant, day: Day, schedule: Schedule) -> Iterator[Excess]:
    rules, turbine, traded = rule_limits(plant, day), schedule.gas_turbine_kw, np.abs(schedule.grid_kw)
    applies = np.isfinite(rules.grid_turbine_share)
    beside_turbine = applies * (traded - np.where(applies, rules.grid_turbine_share, 0.0) * turbine)
    yield "rule", "rules.turbine_min_load_share", "electricity", rules.turbine_min - turbine
    yield "rule", f"rules.{rules.turbine_max_key}", "electricity", turbine - rules.turbine_max
    yield "rule", "rules.battery_max_load_share", "electricity", np.abs(schedule.battery_kw) - rules.battery
    yield "rule", "rules.grid_max_load_share", "electricity", traded - rules.grid
    yield "rule", "rules.grid_max_turbine_share", "electricity", beside_turbine
    yield "rule", "rules.heat_store_max_load_share", "heat", schedule.heat_store_kw - rules.heat_store_discharge


def trips(plant: Plant, day: Day, output: Array) -> Iterator[Excess]:
    """Only the state that the day starts in can force a trip: a later start that would end in one is not made."""
    turbine, state = plant.gas_turbine, day.start.turbine
    if turbine is None or state is None or state.power_kw <= 0:
        return
    capacity = capacities(plant, day).gas_turbine
    too_fast, too_soon = np.zeros(day.steps), np.zeros(day.steps)
    for step in range(day.steps):
        if state is None or state.power_kw <= 0 or capacity[step] == 0:
            break
        stops = output[step] <= 0
        if turbine.ramp_kw_per_hour is not None:
            allowed = max(turbine.ramp_kw_per_hour * day.hours[step], turbine.min_kw if stops else 0.0)
            too_fast[step] = min(state.power_kw - allowed, np.inf if stops else capacity[step]) - output[step]
        if stops and state.hours_in_state + 1e-9 < turbine.min_up_hours:
            too_soon[step] = max(turbine.min_kw, 1.0)
        state = state_after(output[step : step + 1], day.hours[step : step + 1], state)
    yield "trip", "gas_turbine.ramp_kw_per_hour", "electricity", too_fast
    yield "trip", "gas_turbine.min_up_hours", "electricity", too_soon
