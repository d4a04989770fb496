"""A day's limits step by step, as both engines read them. The checker works them out again by itself."""

from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day, Mask
from solver.plant import Device, Plant, Store
from solver.schedule import Carrier, Schedule
from solver.turbine import capacity_kw


@dataclass(frozen=True, eq=False)
class Capacities:
    """Physical limits in kW: zero where a machine is absent or out."""

    gas_turbine: Array
    gas_boiler: Array
    absorption_chiller: Array
    electric_chiller: Array
    grid_import: Array
    grid_export: Array
    battery_charge: Array
    battery_discharge: Array
    heat_store_charge: Array
    heat_store_discharge: Array
    islanded: Mask


@dataclass(frozen=True, eq=False)
class RuleLimits:
    """The operating rules in kW: infinite (zero for a minimum) where a rule is off or suspended.

    grid_turbine_share: the share of Eq. 20 in each step, infinite likewise.
    turbine_max_key: which of the two rules gives `turbine_max`.
    """

    turbine_min: Array
    turbine_max: Array
    battery: Array
    grid: Array
    heat_store_discharge: Array
    grid_turbine_share: Array
    turbine_max_key: str


@dataclass(frozen=True, eq=False)
class ReserveNeeds:
    """Headroom to keep, in kW."""

    electricity: Array
    heat: Array
    cooling: Array


def capacities(plant: Plant, day: Day) -> Capacities:
    def unless_out(device: Device, limit_kw: float) -> Array:
        return np.where(day.outages.get(device, np.zeros(day.steps, dtype=bool)), 0.0, limit_kw)

    def rates(device: Device, store: Store | None) -> tuple[Array, Array]:
        charge = store.capacity_kwh * store.max_charge_per_hour if store else 0.0
        discharge = store.capacity_kwh * store.max_discharge_per_hour if store else 0.0
        return unless_out(device, charge), unless_out(device, discharge)

    grid = plant.grid
    return Capacities(
        capacity_kw(plant.gas_turbine, day) if plant.gas_turbine else np.zeros(day.steps),
        unless_out("gas_boiler", plant.gas_boiler.max_kw if plant.gas_boiler else 0.0),
        unless_out("absorption_chiller", plant.absorption_chiller.max_kw if plant.absorption_chiller else 0.0),
        unless_out("electric_chiller", plant.electric_chiller.max_kw if plant.electric_chiller else 0.0),
        unless_out("grid", grid.max_import_kw if grid else 0.0),
        unless_out("grid", grid.max_export_kw if grid else 0.0),
        *rates("battery", plant.battery),
        *rates("heat_store", plant.heat_store),
        islanded=unless_out("grid", 1.0 if grid else 0.0) == 0,
    )


def rule_limits(plant: Plant, day: Day) -> RuleLimits:
    rules, load = plant.rules, day.electric_load_kw
    has_turbine = capacities(plant, day).gas_turbine > 0

    def at_most(share: float | None, of: Array) -> Array:
        return np.full(day.steps, np.inf) if share is None else share * of

    replaced = not day.cooling_day and rules.turbine_max_load_share_without_cooling is not None
    key = "turbine_max_load_share_without_cooling" if replaced else "turbine_max_load_share"
    return RuleLimits(
        turbine_min=np.where(has_turbine, (rules.turbine_min_load_share or 0.0) * load, 0.0),
        turbine_max=np.where(has_turbine, at_most(getattr(rules, key), load), np.inf),
        battery=at_most(rules.battery_max_load_share, load),
        grid=at_most(rules.grid_max_load_share, load),
        heat_store_discharge=at_most(rules.heat_store_max_load_share, day.heat_load_kw),
        grid_turbine_share=np.where(has_turbine, at_most(rules.grid_max_turbine_share, np.ones(day.steps)), np.inf),
        turbine_max_key=key,
    )


def reserve_needs(plant: Plant, day: Day) -> ReserveNeeds:
    reserve = plant.reserve
    return ReserveNeeds(
        reserve.electric_load_share * day.electric_load_kw + reserve.renewables_share * (day.pv_kw + day.wind_kw),
        reserve.heat_load_share * day.heat_load_kw,
        reserve.cooling_load_share * day.cooling_load_kw,
    )


def reserve_shortfalls(plant: Plant, day: Day, schedule: Schedule) -> dict[Carrier, tuple[str, Array]]:
    """For each carrier, the reserve's key and the kW of it that a schedule lacks: negative where it has more."""
    needs, most, turbine = reserve_needs(plant, day), capacities(plant, day), schedule.gas_turbine_kw
    ready = (turbine > 0) | (plant.gas_turbine is not None and not plant.gas_turbine.switches)
    electric = np.where(most.islanded, ready * (most.gas_turbine - turbine), most.grid_import - schedule.grid_kw)
    boiler, chiller = most.gas_boiler - schedule.gas_boiler_kw, most.electric_chiller - schedule.electric_chiller_kw
    key = "electric_load_share" if plant.reserve.electric_load_share else "renewables_share"
    return {
        "electricity": (f"reserve.{key}", needs.electricity - np.maximum(electric, 0)),
        "heat": ("reserve.heat_load_share", needs.heat - np.maximum(boiler, 0)),
        "cooling": ("reserve.cooling_load_share", needs.cooling - np.maximum(chiller, 0)),
    }
