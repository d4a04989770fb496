"""How far plans fall short of a day's demands, as one penalty that keeps the order of giving way."""

import numpy as np

from solver.day import Array
from solver.schedule import Schedule
from solver.search.demands import Demands, StoreDemands
from solver.search.span import NOISE

# For each kWh. A rung costs so much more than the one below that storage losses cannot make the trade worthwhile.
FINAL_LEVEL, RESERVE, RULE, RETURN_TO_BAND = 1.0, 3e1, 1e3, 3e4
COOLING, HEAT, ELECTRICITY, BAND, TRIP = 1e6, 1e7, 1e8, 1e10, 1e11


def final_level_penalty(asked: Demands, plans: Schedule) -> Array:
    battery = _excess(asked.battery.final_kwh - plans.battery_kwh[..., -1])
    return FINAL_LEVEL * (battery + _excess(asked.heat_store.final_kwh - plans.heat_store_kwh[..., -1]))


def graver_penalty(asked: Demands, plans: Schedule, tripped_kw: Array | float) -> Array:
    """Everything that gives way after the end-of-day levels."""
    day = asked.day
    power = RESERVE * _reserve_lack_kw(asked, plans) + RULE * _rule_excess_kw(asked, plans)
    power += COOLING * _excess(plans.unserved_cooling_kw - (day.cooling_load_kw - asked.cooling_kw))
    power += HEAT * _excess(plans.unserved_heat_kw - (day.heat_load_kw - asked.heat_kw))
    power += ELECTRICITY * _excess(plans.unserved_electric_kw - (day.electric_load_kw - asked.electric_kw))
    bands = _band_penalty(asked.battery, plans.battery_kwh) + _band_penalty(asked.heat_store, plans.heat_store_kwh)
    return np.asarray(((power + bands) * day.hours + TRIP * _excess(np.asarray(tripped_kw))).sum(axis=-1))


def _excess(amount: Array) -> Array:
    return np.maximum(amount - NOISE, 0.0)


def _band_penalty(asked: StoreDemands, level_kwh: Array) -> Array:
    under, over = _excess(asked.bottom_kwh - level_kwh), _excess(level_kwh - asked.top_kwh)
    return under * (RETURN_TO_BAND if asked.starts_under else BAND) + over * RETURN_TO_BAND


def _reserve_lack_kw(asked: Demands, plans: Schedule) -> Array:
    can, needs, turbine_kw = asked.capacities, asked.reserve, plans.gas_turbine_kw
    ready = turbine_kw > 0 if asked.plant.gas_turbine and asked.plant.gas_turbine.switches else True
    electric = np.where(can.islanded, (can.gas_turbine - turbine_kw) * ready, can.grid_import - plans.grid_kw)
    return (
        _excess(needs.electricity - electric)
        + _excess(needs.heat - can.gas_boiler + plans.gas_boiler_kw)
        + _excess(needs.cooling - can.electric_chiller + plans.electric_chiller_kw)
    )


def _rule_excess_kw(asked: Demands, plans: Schedule) -> Array:
    rules, turbine_kw, exchanged_kw = asked.rules, plans.gas_turbine_kw, np.abs(plans.grid_kw)
    applies = np.isfinite(rules.grid_turbine_share)
    beyond_share_kw = exchanged_kw - np.where(applies, rules.grid_turbine_share, 0.0) * turbine_kw - asked.grid_slack_kw
    return (
        _excess(rules.turbine_min - turbine_kw)
        + _excess(turbine_kw - rules.turbine_max)
        + _excess(np.abs(plans.battery_kw) - rules.battery)
        + _excess(exchanged_kw - rules.grid)
        + _excess(plans.heat_store_kw - rules.heat_store_discharge)
        + _excess(beyond_share_kw) * applies
    )
