"""One step as the machines meet it: the loads that came, and what each machine can do from where it stands."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from solver.day import Array, Day, State, TurbineState
from solver.limits import Capacities
from solver.plant import GasTurbine, Plant, Store
from solver.turbine import recovered_kw

ROUNDING_KW = 0.01  # published setpoints balance to this, so a smaller difference is no forecast error
_PRECISION_KW = 1e-7


@dataclass(frozen=True)
class TurbineRange:
    """The turbine can give `low_kw` to `high_kw` in this step, or nothing if `may_be_off`."""

    low_kw: float = 0.0
    high_kw: float = 0.0
    may_be_off: bool = True

    def nearest(self, wanted_kw: float) -> float:
        """The output nearest to `wanted_kw`. Any wish above zero keeps the turbine on."""
        return 0.0 if wanted_kw <= 0 and self.may_be_off else clip(wanted_kw, self.low_kw, self.high_kw)


@dataclass(frozen=True)
class StoreRange:
    """The most that a store can take and give in this step, by its rates and its band.

    spare_kw: what it can give and still end inside its band; negative when it must be charged for that.
    """

    charge_kw: float = 0.0
    discharge_kw: float = 0.0
    spare_kw: float = 0.0

    def nearest(self, wanted_kw: float) -> float:
        return clip(wanted_kw, -self.charge_kw, self.discharge_kw)


@dataclass(frozen=True)
class Hour:
    """Loads and limits in kW. A machine that is absent or out has a limit of zero."""

    plant: Plant
    electric_load_kw: float
    heat_load_kw: float
    cooling_load_kw: float
    renewable_kw: float
    boiler_max_kw: float
    absorption_max_kw: float
    electric_chiller_max_kw: float
    import_max_kw: float
    export_max_kw: float
    islanded: bool
    turbine: TurbineRange
    battery: StoreRange
    heat_store: StoreRange

    @property
    def absorption_cop(self) -> float:
        return self.plant.absorption_chiller.cop if self.plant.absorption_chiller else 1.0

    @property
    def electric_cop(self) -> float:
        return self.plant.electric_chiller.cop if self.plant.electric_chiller else 1.0

    def recovered_kw(self, turbine_kw: float) -> float:
        output: Any = turbine_kw  # the curve takes a single number as well as an array, and far faster
        return float(recovered_kw(self.plant.gas_turbine, output)) if self.plant.gas_turbine else 0.0


def hour_of(plant: Plant, day: Day, most: Capacities, step: int, state: State) -> Hour:
    """One of the day's steps, which the plant enters in `state`."""
    length_h = float(day.hours[step])

    def at(values: Array) -> float:
        return float(values[step])

    return Hour(
        plant=plant,
        electric_load_kw=at(day.electric_load_kw),
        heat_load_kw=at(day.heat_load_kw),
        cooling_load_kw=at(day.cooling_load_kw),
        renewable_kw=at(day.pv_kw) + at(day.wind_kw),
        boiler_max_kw=at(most.gas_boiler),
        absorption_max_kw=at(most.absorption_chiller),
        electric_chiller_max_kw=at(most.electric_chiller),
        import_max_kw=at(most.grid_import),
        export_max_kw=at(most.grid_export),
        islanded=bool(most.islanded[step]),
        turbine=_turbine_range(plant.gas_turbine, state.turbine, at(most.gas_turbine), length_h),
        battery=store_range(
            plant.battery, state.battery_kwh, at(most.battery_charge), at(most.battery_discharge), length_h
        ),
        heat_store=store_range(
            plant.heat_store, state.heat_store_kwh, at(most.heat_store_charge), at(most.heat_store_discharge), length_h
        ),
    )


def level_after(store: Store | None, level_kwh: float, power_kw: float, length_h: float) -> float:
    """A store's level once it has given `power_kw` for `length_h` (Eq. 16, 18)."""
    if store is None:
        return 0.0
    drawn_kw = power_kw / store.discharge_efficiency if power_kw > 0 else power_kw * store.charge_efficiency
    return max(level_kwh * (1 - store.loss_per_hour * length_h) - drawn_kw * length_h, 0.0)


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def highest(fits: Callable[[float], bool], low_kw: float, high_kw: float) -> float:
    """The highest power in a range that `fits`, where all below it fit too; `low_kw` if none does."""
    if fits(high_kw):
        return high_kw
    if not fits(low_kw):
        return low_kw
    while high_kw - low_kw > _PRECISION_KW * max(high_kw / 1000, 1):
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (middle_kw, high_kw) if fits(middle_kw) else (low_kw, middle_kw)
    return low_kw


def store_range(
    store: Store | None, level_kwh: float, charge_kw: float, discharge_kw: float, length_h: float
) -> StoreRange:
    if store is None:
        return StoreRange()
    kept_kwh = level_after(store, level_kwh, 0.0, length_h)
    room_kwh = store.max_soc * store.capacity_kwh - kept_kwh
    stock_kwh = kept_kwh - store.min_soc * store.capacity_kwh
    spare_kwh = stock_kwh * store.discharge_efficiency if stock_kwh > 0 else stock_kwh / store.charge_efficiency
    spare_kw = clip(spare_kwh / length_h, -charge_kw, discharge_kw)
    return StoreRange(clip(room_kwh / store.charge_efficiency / length_h, 0.0, charge_kw), max(spare_kw, 0.0), spare_kw)


def _turbine_range(
    turbine: GasTurbine | None, before: TurbineState | None, capacity_kw: float, length_h: float
) -> TurbineRange:
    if turbine is None or capacity_kw <= 0:
        return TurbineRange()
    if before is None:
        return TurbineRange(turbine.min_kw, capacity_kw)
    ramp_kw = math.inf if turbine.ramp_kw_per_hour is None else turbine.ramp_kw_per_hour * length_h
    jump_kw = max(ramp_kw, turbine.min_kw)
    if before.power_kw <= 0:
        rested = before.hours_in_state >= turbine.min_down_hours - 1e-6
        return TurbineRange(turbine.min_kw, min(jump_kw, capacity_kw)) if rested else TurbineRange()
    high_kw = clip(before.power_kw + ramp_kw, turbine.min_kw, capacity_kw)
    has_run = before.hours_in_state >= turbine.min_up_hours - 1e-6
    return TurbineRange(
        clip(before.power_kw - ramp_kw, turbine.min_kw, high_kw),
        high_kw,
        may_be_off=has_run and before.power_kw <= jump_kw + ROUNDING_KW,
    )
