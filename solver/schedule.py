"""What the machines do in each step."""

from dataclasses import dataclass

from solver.day import Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """The last axis of each array is the step. An absent machine has zeros.

    `grid_kw` is positive when buying, and a store's power when it discharges. Levels are at the step's end.
    """

    gas_turbine_kw: Array
    gas_boiler_kw: Array
    absorption_chiller_kw: Array
    electric_chiller_kw: Array
    battery_kw: Array
    heat_store_kw: Array
    grid_kw: Array
    heat_vented_kw: Array
    curtailed_kw: Array
    battery_kwh: Array
    heat_store_kwh: Array
    unserved_electric_kw: Array
    unserved_heat_kw: Array
    unserved_cooling_kw: Array
