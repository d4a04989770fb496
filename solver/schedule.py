"""What the machines do in each step, and what gave way for it."""

from dataclasses import dataclass
from typing import Literal

from solver.day import Array

Carrier = Literal["electricity", "heat", "cooling"]
EasingKind = Literal["final_level", "reserve", "rule", "band", "load", "trip"]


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


@dataclass(frozen=True)
class Easing:
    """One thing that gave way in one step.

    kind: `band` is a store outside `min_soc`..`max_soc`; `trip` is a turbine that had to come down faster than
        its ramp or minimum up time allows, because nothing could take its power.
    limit: the configuration key that gave way, such as `battery.final_soc`; for load, the input's name, such
        as `cooling_load_kw`.
    amount: kWh for `final_level` and `band`, else kW.
    cause: the limits that forced it, in an operator's words.
    """

    kind: EasingKind
    limit: str
    step: int
    carrier: Carrier
    amount: float
    cause: str = ""
