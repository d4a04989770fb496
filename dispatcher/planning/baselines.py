"""Three ways to run the plant without a plan.

Each reacts to the hour's true loads, so it has no forecast error. Each uses PV and wind first, and keeps to the
machines' physical limits but not to the operating rules, the reserve or the end-of-day levels. The stores are
buffers: they take what would be vented or curtailed, and give it back as soon as there is load for it. Like a
plan, a baseline makes up their self-loss at `min_soc`.
"""

from collections.abc import Callable
from dataclasses import replace

from dispatcher.planning.hour import ROUNDING_KW, Hour, clip, highest
from dispatcher.planning.settle import Orders, operate
from solver.day import Day
from solver.plant import Plant
from solver.schedule import Schedule


def follow_electric_load(plant: Plant, day: Day) -> Schedule:
    """The turbine makes the power that the site lacks. Its heat serves the heat load, then the absorption chiller."""
    return operate(plant, day, lambda _, hour: _orders(hour, _output_for_grid_kw(hour, 0.0)))


def follow_thermal_load(plant: Plant, day: Day) -> Schedule:
    """The turbine makes the heat for heating and for absorption cooling, as far as the grid can balance its power."""

    def control(_: int, hour: Hour) -> Orders:
        driving_kw = min(hour.cooling_load_kw, hour.absorption_max_kw) / hour.absorption_cop
        heat_kw = hour.heat_load_kw + driving_kw - hour.heat_store.spare_kw
        wanted_kw = highest(lambda output_kw: hour.recovered_kw(output_kw) < heat_kw, 0.0, hour.turbine.high_kw)
        least_kw, most_kw = (
            _output_for_grid_kw(hour, grid_kw) for grid_kw in (hour.import_max_kw, -hour.export_max_kw)
        )
        return _orders(hour, clip(wanted_kw, least_kw, most_kw))

    return operate(plant, day, control)


def separate_production(plant: Plant, day: Day) -> Schedule:
    """The grid, the boiler and the electric chiller. What the site cannot make with those goes unserved."""
    return operate(replace(plant, gas_turbine=None, absorption_chiller=None), day, lambda _, hour: _orders(hour, 0.0))


BASELINES: dict[str, Callable[[Plant, Day], Schedule]] = {
    baseline.__name__: baseline for baseline in (follow_electric_load, follow_thermal_load, separate_production)
}


def _orders(hour: Hour, wanted_kw: float) -> Orders:
    """The other setpoints, once the turbine has come as near to `wanted_kw` as it can."""
    least_kw = hour.plant.gas_turbine.min_kw if hour.plant.gas_turbine else 0.0
    can_do_without = _lacking_kw(hour, 0.0) <= hour.import_max_kw + hour.battery.spare_kw + ROUNDING_KW
    turbine_kw = hour.turbine.nearest(0.0 if wanted_kw < least_kw / 2 and can_do_without else wanted_kw)
    absorption_kw, lacking_kw = _absorption_kw(hour, turbine_kw), _lacking_kw(hour, turbine_kw)
    battery_kw = lacking_kw if lacking_kw > 0 else min(lacking_kw + hour.export_max_kw, 0.0)
    heat_store_kw = hour.heat_load_kw + absorption_kw / hour.absorption_cop - hour.recovered_kw(turbine_kw)
    return Orders(
        gas_turbine_kw=turbine_kw,
        absorption_chiller_kw=absorption_kw,
        battery_kw=min(battery_kw, hour.battery.spare_kw),
        heat_store_kw=min(heat_store_kw, hour.heat_store.spare_kw),
    )


def _output_for_grid_kw(hour: Hour, grid_kw: float) -> float:
    """The turbine's output at which the grid gives `grid_kw`, with the battery giving what it has."""
    others_kw = grid_kw + hour.battery.spare_kw
    return highest(lambda output_kw: _lacking_kw(hour, output_kw) > others_kw, 0.0, hour.turbine.high_kw)


def _lacking_kw(hour: Hour, turbine_kw: float) -> float:
    """The power that is left for the battery and the grid."""
    chiller_kw = min(hour.cooling_load_kw - _absorption_kw(hour, turbine_kw), hour.electric_chiller_max_kw)
    return hour.electric_load_kw + chiller_kw / hour.electric_cop - hour.renewable_kw - turbine_kw


def _absorption_kw(hour: Hour, turbine_kw: float) -> float:
    """It runs on spare heat, and on the boiler only for what the electric chiller cannot do or get power for."""
    most_power_kw = hour.import_max_kw + hour.turbine.high_kw + hour.renewable_kw + hour.battery.spare_kw
    electric_kw = clip((most_power_kw - hour.electric_load_kw) * hour.electric_cop, 0.0, hour.electric_chiller_max_kw)
    spare_kw = hour.recovered_kw(turbine_kw) + hour.heat_store.spare_kw - hour.heat_load_kw
    wanted_kw = max(spare_kw * hour.absorption_cop, hour.cooling_load_kw - electric_kw)
    return clip(wanted_kw, 0.0, min(hour.cooling_load_kw, hour.absorption_max_kw))
