"""What happens when setpoints meet the loads and the weather that came.

The turbine, the stores and the absorption chiller follow their setpoints as far as they physically can. The electric
chiller, the boiler or the vent, and the grid take up the error; in an island the turbine does the grid's part. These
know only physical limits, so forecast error may take them past an operating rule.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from dispatcher.planning.hour import ROUNDING_KW, Hour, clip, highest, hour_of, level_after
from solver.day import Day, State, TurbineState
from solver.limits import capacities
from solver.plant import Plant
from solver.schedule import Schedule
from solver.turbine import state_after


@dataclass(frozen=True)
class Orders:
    """One step's setpoints.

    shed_*_kw: load that the plan itself gave up, say to keep a store in its band. Up to this much goes unserved
        before a store's charging is cut for it.
    """

    gas_turbine_kw: float = 0.0
    absorption_chiller_kw: float = 0.0
    battery_kw: float = 0.0
    heat_store_kw: float = 0.0
    renewable_limit_kw: float = math.inf
    shed_electric_kw: float = 0.0
    shed_heat_kw: float = 0.0
    shed_cooling_kw: float = 0.0


Control = Callable[[int, Hour], Orders]


class _Thermal(NamedTuple):
    absorption_chiller_kw: float
    gas_boiler_kw: float
    heat_store_kw: float
    heat_vented_kw: float
    unserved_heat_kw: float


class _Electric(NamedTuple):
    electric_chiller_kw: float
    battery_kw: float
    grid_kw: float
    curtailed_kw: float
    unserved_electric_kw: float
    unserved_cooling_kw: float


def settle(plant: Plant, came: Day, planned: Schedule, forecast: Day) -> Schedule:
    """Follow `planned`, which was made for `forecast`, through the day that `came`, from that day's true start."""
    # PV and wind get a limit only where the plan curtails them.
    limit_kw = np.where(planned.curtailed_kw > 0, forecast.pv_kw + forecast.wind_kw - planned.curtailed_kw, np.inf)
    rows = np.column_stack(
        [
            planned.gas_turbine_kw,
            planned.absorption_chiller_kw,
            planned.battery_kw,
            planned.heat_store_kw,
            np.maximum(limit_kw, 0),
            planned.unserved_electric_kw,
            planned.unserved_heat_kw,
            planned.unserved_cooling_kw,
        ]
    ).tolist()
    return operate(plant, came, lambda step, _: Orders(*rows[step]))


def operate(plant: Plant, day: Day, control: Control) -> Schedule:
    """Run the plant through a day, asking `control` for each step's setpoints. Every step balances."""
    most, state, steps = capacities(plant, day), day.start, []
    for step, length_h in enumerate(day.hours.tolist()):
        hour = hour_of(plant, day, most, step, state)
        orders = control(step, hour)
        turbine_kw = _turbine_kw(hour, orders)
        thermal = _thermal(hour, orders, turbine_kw)
        electric = _electric(hour, orders, turbine_kw, thermal.absorption_chiller_kw)
        # As the solver has it, a turbine of unknown state has long been as it is in the first step.
        before = state.turbine or TurbineState(turbine_kw, math.inf)
        state = State(
            level_after(plant.battery, state.battery_kwh, electric.battery_kw, length_h),
            level_after(plant.heat_store, state.heat_store_kwh, thermal.heat_store_kw, length_h),
            state_after(np.array([turbine_kw]), np.array([length_h]), before),
        )
        levels = {"battery_kwh": state.battery_kwh, "heat_store_kwh": state.heat_store_kwh}
        steps.append({"gas_turbine_kw": turbine_kw, **thermal._asdict(), **electric._asdict(), **levels})
    return Schedule(**{field.name: np.array([step[field.name] for step in steps]) for field in fields(Schedule)})


def state_at(day: Day, schedule: Schedule, steps: int) -> State:
    """The plant once the day's first `steps` steps are over."""
    if steps == 0:
        return day.start
    turbine = state_after(schedule.gas_turbine_kw[:steps], day.hours[:steps], day.start.turbine)
    return State(float(schedule.battery_kwh[steps - 1]), float(schedule.heat_store_kwh[steps - 1]), turbine)


def _turbine_kw(hour: Hour, orders: Orders) -> float:
    """The nearest output to the setpoint that the turbine can give and something can take."""
    output_kw = hour.turbine.nearest(_island_need_kw(hour, orders) if hour.islanded else orders.gas_turbine_kw)
    # With PV and wind curtailed and the battery's discharge cut, only the load, the grid and charging are left.
    outlet_kw = hour.export_max_kw - min(hour.battery.nearest(orders.battery_kw), 0.0)

    def is_taken(turbine_kw: float) -> bool:
        return turbine_kw <= _demand_kw(hour, orders, turbine_kw) + outlet_kw

    if is_taken(output_kw):
        return output_kw
    most_kw = highest(is_taken, 0.0, output_kw)
    least_kw = hour.plant.gas_turbine.min_kw if hour.plant.gas_turbine else 0.0
    # Below its minimum output it trips, whatever its ramp and its minimum up time.
    return most_kw if most_kw >= least_kw - ROUNDING_KW else 0.0


def _island_need_kw(hour: Hour, orders: Orders) -> float:
    """What the turbine must give for the island to balance."""
    others_kw = min(hour.renewable_kw, orders.renewable_limit_kw) + hour.battery.nearest(orders.battery_kw)

    def need_kw(shed_kw: float) -> float:
        return highest(
            lambda output_kw: output_kw <= _demand_kw(hour, orders, output_kw) - others_kw - shed_kw,
            0.0,
            hour.turbine.high_kw,
        )

    wanted_kw = need_kw(0.0)
    shed_kw = orders.shed_electric_kw + orders.shed_cooling_kw / hour.electric_cop
    if shed_kw > 0 and wanted_kw > orders.gas_turbine_kw:
        wanted_kw = max(need_kw(shed_kw), orders.gas_turbine_kw)
    return orders.gas_turbine_kw if abs(wanted_kw - orders.gas_turbine_kw) < ROUNDING_KW / 2 else wanted_kw


def _demand_kw(hour: Hour, orders: Orders, turbine_kw: float) -> float:
    """The electric load and the electric chiller, which makes up what the turbine's heat leaves uncooled."""
    uncooled_kw = hour.cooling_load_kw - _thermal(hour, orders, turbine_kw).absorption_chiller_kw
    return hour.electric_load_kw + min(uncooled_kw, hour.electric_chiller_max_kw) / hour.electric_cop


def _thermal(hour: Hour, orders: Orders, turbine_kw: float) -> _Thermal:
    """When heat is short, the store's charging gives way first, then the absorption chiller, then the heat load."""
    recovered_kw, store_kw = hour.recovered_kw(turbine_kw), hour.heat_store.nearest(orders.heat_store_kw)
    driving_kw = min(orders.absorption_chiller_kw, hour.absorption_max_kw, hour.cooling_load_kw) / hour.absorption_cop
    lacking_kw = hour.heat_load_kw + driving_kw - recovered_kw - store_kw
    if lacking_kw <= 0:
        vented_kw, uncalled_kw = _share(-lacking_kw, recovered_kw, math.inf)
        return _Thermal(driving_kw * hour.absorption_cop, 0.0, store_kw - uncalled_kw, vented_kw, 0.0)
    boiler_kw, shed_kw, uncharged_kw, undriven_kw, unserved_kw = _share(
        lacking_kw,
        hour.boiler_max_kw,
        min(orders.shed_heat_kw, hour.heat_load_kw),
        max(-store_kw, 0.0),
        driving_kw,
        math.inf,
    )
    absorption_kw = (driving_kw - undriven_kw) * hour.absorption_cop
    return _Thermal(absorption_kw, boiler_kw, store_kw + uncharged_kw, 0.0, shed_kw + unserved_kw)


def _electric(hour: Hour, orders: Orders, turbine_kw: float, absorption_kw: float) -> _Electric:
    """When power is short, curtailing stops first, then the battery's charging, then cooling, then the load."""
    uncooled_kw = max(hour.cooling_load_kw - absorption_kw, 0.0)
    chiller_kw, cop = min(uncooled_kw, hour.electric_chiller_max_kw), hour.electric_cop
    battery_kw = hour.battery.nearest(orders.battery_kw)
    renewable_kw = min(hour.renewable_kw, orders.renewable_limit_kw)
    held_back_kw = hour.renewable_kw - renewable_kw
    lacking_kw = hour.electric_load_kw + chiller_kw / cop - renewable_kw - turbine_kw - battery_kw
    if lacking_kw <= 0:
        sold_kw, curtailed_kw, uncalled_kw = _share(-lacking_kw, hour.export_max_kw, renewable_kw, max(battery_kw, 0.0))
        return _Electric(
            chiller_kw, battery_kw - uncalled_kw, -sold_kw, held_back_kw + curtailed_kw, 0.0, uncooled_kw - chiller_kw
        )
    planned_idle_kw = clip(orders.shed_cooling_kw - (uncooled_kw - chiller_kw), 0.0, chiller_kw) / cop
    bought_kw, released_kw, idle_kw, shed_kw, uncharged_kw, more_idle_kw, unserved_kw = _share(
        lacking_kw,
        hour.import_max_kw,
        held_back_kw,
        planned_idle_kw,
        min(orders.shed_electric_kw, hour.electric_load_kw),
        max(-battery_kw, 0.0),
        chiller_kw / cop - planned_idle_kw,
        math.inf,
    )
    chiller_kw = max(chiller_kw - (idle_kw + more_idle_kw) * cop, 0.0)
    return _Electric(
        chiller_kw,
        battery_kw + uncharged_kw,
        bought_kw,
        held_back_kw - released_kw,
        shed_kw + unserved_kw,
        uncooled_kw - chiller_kw,
    )


def _share(amount_kw: float, *limits_kw: float) -> list[float]:
    """Hand out an amount in turn, to each taker up to its limit."""
    shares = []
    for limit_kw in limits_kw:
        shares.append(min(amount_kw, limit_kw))
        amount_kw -= shares[-1]
    return shares
