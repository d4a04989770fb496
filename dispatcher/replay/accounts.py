"""What each strategy's days come to. Money and CO2 are the solver's own count."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from dispatcher.planning.hour import ROUNDING_KW
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.replay.chains import Played
from solver.day import Array
from solver.limits import rule_limits
from solver.objectives import ledger
from solver.plant import Plant


@dataclass(frozen=True)
class Account:
    """Sums over some days. `storage_*` is the worth of what was taken out of the stores, less what was put in."""

    cost: float
    storage_cost: float
    co2_kg: float
    storage_co2_kg: float
    useful_kwh: float
    primary_kwh: float
    load_kwh: float
    unserved_electric_kwh: float
    unserved_heat_kwh: float
    unserved_cooling_kwh: float
    bought_kwh: float
    sold_kwh: float
    curtailed_kwh: float
    vented_kwh: float
    beyond_rules_kwh: float

    @classmethod
    def of(cls, plant: Plant, values: StoreValues, played: Played) -> "Account":
        day, schedule = played.day, played.schedule
        counted, used = ledger(plant, day, schedule), values.used(day.start, schedule)

        def energy(power_kw: Array) -> float:
            """What the setpoints' rounding leaves over is not counted."""
            return float(np.where(power_kw > ROUNDING_KW, power_kw, 0.0) @ day.hours)

        return cls(
            cost=float(counted.cost.sum()),
            storage_cost=used.cost,
            co2_kg=float(counted.co2_kg.sum()),
            storage_co2_kg=used.co2_kg,
            useful_kwh=float(counted.useful_kwh.sum()),
            primary_kwh=float(counted.primary_kwh.sum()),
            load_kwh=energy(day.electric_load_kw + day.heat_load_kw + day.cooling_load_kw),
            unserved_electric_kwh=energy(schedule.unserved_electric_kw),
            unserved_heat_kwh=energy(schedule.unserved_heat_kw),
            unserved_cooling_kwh=energy(schedule.unserved_cooling_kw),
            bought_kwh=energy(schedule.grid_kw),
            sold_kwh=energy(-schedule.grid_kw),
            curtailed_kwh=energy(schedule.curtailed_kw),
            vented_kwh=energy(schedule.heat_vented_kw),
            beyond_rules_kwh=energy(_beyond_rules_kw(plant, played)),
        )

    @classmethod
    def total(cls, accounts: Sequence["Account"]) -> "Account":
        return cls(*np.sum([astuple(account) for account in accounts], axis=0).tolist())

    @property
    def net_cost(self) -> float:
        return self.cost + self.storage_cost

    @property
    def net_co2_kg(self) -> float:
        return self.co2_kg + self.storage_co2_kg

    @property
    def energy_utilization(self) -> float | None:
        return self.useful_kwh / self.primary_kwh if self.primary_kwh > 0 else None

    @property
    def unserved_kwh(self) -> float:
        return self.unserved_electric_kwh + self.unserved_heat_kwh + self.unserved_cooling_kwh


def _beyond_rules_kw(plant: Plant, played: Played) -> Array:
    """By how much each step passes the operating rule that it passes most, at the loads that came."""
    limits, did = rule_limits(plant, played.day), played.schedule
    traded_kw, share = np.abs(did.grid_kw), limits.grid_turbine_share
    tied = np.isfinite(share)
    excesses_kw = [
        limits.turbine_min - did.gas_turbine_kw,
        did.gas_turbine_kw - limits.turbine_max,
        np.abs(did.battery_kw) - limits.battery,
        traded_kw - limits.grid,
        np.where(tied, traded_kw - np.where(tied, share, 0.0) * did.gas_turbine_kw, 0.0),
        did.heat_store_kw - limits.heat_store_discharge,
    ]
    return np.asarray(np.max(excesses_kw, axis=0))
