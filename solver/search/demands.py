"""What a day asks of a plan, once the easings that are known to be unavoidable have been taken off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day
from solver.easings import Tier, tier_under_band
from solver.limits import Capacities, ReserveNeeds, RuleLimits, capacities, reserve_needs, rule_limits
from solver.plant import Plant, Store
from solver.search.machines import Steps
from solver.solution import Easing

NO_STORE = Store(0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class StoreDemands:
    """A store's band at the end of each step, and its level at the end of the day. An absent store holds nothing."""

    store: Store
    start_kwh: float
    bottom_kwh: Array
    top_kwh: Array
    final_kwh: float

    @property
    def starts_under(self) -> bool:
        return tier_under_band(self.store, self.start_kwh) is Tier.BAND_RETURN


@dataclass(frozen=True, eq=False)
class Demands:
    """Loads are those left to serve. `grid_slack_kw` widens Eq. 20."""

    plant: Plant
    day: Day
    capacities: Capacities
    electric_kw: Array
    heat_kw: Array
    cooling_kw: Array
    rules: RuleLimits
    grid_slack_kw: Array
    reserve: ReserveNeeds
    battery: StoreDemands
    heat_store: StoreDemands
    turbine: Steps


def demands(plant: Plant, day: Day, allowed: Sequence[Easing] = ()) -> Demands:
    def eased(kind: str, limit: str = "", carrier: str = "") -> Array:
        amounts = np.zeros(day.steps)
        for easing in allowed:
            if easing.kind == kind and easing.limit.endswith(limit) and easing.carrier.startswith(carrier):
                amounts[easing.step] = max(amounts[easing.step], easing.amount)
        return amounts

    def less(amounts: Array, kind: str, limit: str = "", carrier: str = "") -> Array:
        return np.maximum(amounts - eased(kind, limit, carrier), 0.0)

    def store_demands(name: str, present: Store | None, start_kwh: float) -> StoreDemands:
        store = present or NO_STORE
        size = store.capacity_kwh
        return StoreDemands(
            store,
            start_kwh if present else 0.0,
            less(np.full(day.steps, store.min_soc * size), "band", f"{name}.min_soc"),
            store.max_soc * size + eased("band", f"{name}.max_soc"),
            store.final_soc * size - float(eased("final_level", f"{name}.final_soc").max()),
        )

    can, rules, needs = capacities(plant, day), rule_limits(plant, day), reserve_needs(plant, day)
    return Demands(
        plant,
        day,
        can,
        electric_kw=less(day.electric_load_kw, "load", carrier="electricity"),
        heat_kw=less(day.heat_load_kw, "load", carrier="heat"),
        cooling_kw=less(day.cooling_load_kw, "load", carrier="cooling"),
        rules=RuleLimits(
            turbine_min=less(rules.turbine_min, "rule", "turbine_min_load_share"),
            turbine_max=rules.turbine_max + eased("rule", rules.turbine_max_key),
            battery=rules.battery + eased("rule", "battery_max_load_share"),
            grid=rules.grid + eased("rule", "grid_max_load_share"),
            heat_store_discharge=rules.heat_store_discharge + eased("rule", "heat_store_max_load_share"),
            grid_turbine_share=rules.grid_turbine_share,
            turbine_max_key=rules.turbine_max_key,
        ),
        grid_slack_kw=eased("rule", "grid_max_turbine_share"),
        reserve=ReserveNeeds(
            less(needs.electricity, "reserve", carrier="electricity"),
            less(needs.heat, "reserve", carrier="heat"),
            less(needs.cooling, "reserve", carrier="cooling"),
        ),
        battery=store_demands("battery", plant.battery, day.start.battery_kwh),
        heat_store=store_demands("heat_store", plant.heat_store, day.start.heat_store_kwh),
        turbine=Steps(
            day.hours,
            can.gas_turbine,
            trip_kw=eased("trip", "ramp_kw_per_hour"),
            may_cut_short=eased("trip", "min_up_hours") > 0,
            may_start=can.gas_turbine > 0,
        ),
    )
