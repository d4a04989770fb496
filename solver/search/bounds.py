"""Each step's limits for the decoder, narrowed by what later steps need.

Looking ahead only ever removes plans that could not be completed, so the best plan is always within the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from solver.day import Array, Mask
from solver.search.corridor import Corridor, corridor
from solver.search.demands import Demands
from solver.search.machines import Machines, Steps
from solver.search.span import NOISE, TINY, within

UNLIMITED_KW = 1e12


class GivenUp(IntEnum):
    """The order of giving way. Each member includes those before it."""

    NOTHING = 0
    FINAL_LEVELS = 1
    RESERVE = 2
    RULES = 3
    RETURN_TO_BAND = 4  # and the stores are no longer saved for later cooling
    LOAD = 5


@dataclass(frozen=True, eq=False)
class Limits:
    """What each step asks and allows, taken by itself.

    electric_kw: the electric load if the electric chiller made all the cooling.
    grid_share, grid_slack_kw: Eq. 20 as |grid| <= share * turbine + slack.
    """

    electric_kw: Array
    heat_kw: Array
    cooling_kw: Array
    renewables_kw: Array
    turbine_min_kw: Array
    turbine_max_kw: Array
    absorption_min_kw: Array
    absorption_max_kw: Array
    electric_chiller_kw: Array
    boiler_kw: Array
    import_kw: Array
    export_kw: Array
    grid_share: Array
    grid_slack_kw: Array
    battery_in_kw: Array
    battery_out_kw: Array
    heat_store_out_kw: Array

    def grid_rule_kw(self, turbine_kw: Array) -> Array:
        return self.grid_share * turbine_kw + self.grid_slack_kw


@dataclass(frozen=True, eq=False)
class Bounds(Limits):
    """Columns with a row for each step, which broadcast over a swarm.

    keep_running: a stop here would leave the turbine in its minimum down time when it is needed.
    heat_is_scarce, export_is_tied: whether the boiler's size, or Eq. 20 on exports, can narrow the turbine's range in
        any step. On most days neither can, which saves their arithmetic.
    """

    turbine: Steps
    keep_running: Mask
    battery: Corridor
    heat_store: Corridor
    heat_is_scarce: bool
    export_is_tied: bool


Columns = TypeVar("Columns", bound=Bounds | Corridor | Steps)


def reshaped(columns: Columns, change: Callable[[Array], Array]) -> Columns:
    """The same bounds with `change` applied to every column: to pick one step, or to repeat it for each particle."""
    changed: dict[str, Any] = {}
    for name, value in vars(columns).items():
        if not isinstance(value, bool):
            changed[name] = reshaped(value, change) if isinstance(value, Corridor | Steps) else change(value)
    return replace(columns, **changed)


def bounds(asked: Demands, machines: Machines, given_up: GivenUp) -> Bounds:
    own, hours, heat_in_kw = _own_limits(asked, machines, given_up), asked.day.hours, asked.capacities.heat_store_charge
    chilled, loaded = given_up < GivenUp.RETURN_TO_BAND, given_up < GivenUp.LOAD
    cop, absorption_cop, rule_kw = machines.electric_cop, machines.absorption_cop, own.grid_rule_kw(own.turbine_max_kw)

    # The least that the turbine and a store must give between them, and the most that they can be rid of.
    least_electric = loaded * asked.electric_kw + chilled * (own.cooling_kw - own.absorption_max_kw) / cop
    least_electric -= own.renewables_kw + np.minimum(own.import_kw, rule_kw)
    most_electric = own.electric_kw - own.absorption_min_kw / cop + np.minimum(own.export_kw, rule_kw)
    least_heat = loaded * own.heat_kw + chilled * own.absorption_min_kw / absorption_cop - own.boiler_kw
    most_heat = own.heat_kw + own.absorption_max_kw / absorption_cop
    battery_kw = (least_electric - own.turbine_max_kw, most_electric - own.turbine_min_kw)
    heat_store_kw = (least_heat - own.turbine_max_kw * machines.heat_per_kw, most_heat)
    highest = within(most_electric + own.battery_in_kw, own.turbine_min_kw, own.turbine_max_kw)
    lowest = within(least_electric - own.battery_out_kw, own.turbine_min_kw, highest)
    lowest, highest = _within_ramps(lowest, highest, asked, machines)

    goals = {"to_final": given_up < GivenUp.FINAL_LEVELS, "to_band": given_up < GivenUp.RETURN_TO_BAND}
    columns = Bounds(
        **vars(replace(own, turbine_min_kw=lowest, turbine_max_kw=highest)),
        turbine=_without_doomed_starts(asked, machines),
        keep_running=np.asarray(_soon(lowest > NOISE, hours, machines.turbine.min_down_hours).any(axis=1)),
        battery=corridor(asked.battery, hours, (-own.battery_in_kw, own.battery_out_kw), battery_kw, **goals),
        heat_store=corridor(asked.heat_store, hours, (-heat_in_kw, own.heat_store_out_kw), heat_store_kw, **goals),
        heat_is_scarce=bool((most_heat + heat_in_kw > own.boiler_kw).any()),
        export_is_tied=bool(((own.grid_slack_kw < UNLIMITED_KW) & (own.grid_share < 1)).any()),
    )
    return reshaped(columns, lambda column: column[:, None])


def _own_limits(asked: Demands, machines: Machines, given_up: GivenUp) -> Limits:
    can, rules, reserve = asked.capacities, asked.rules, asked.reserve
    ruled, reserved = given_up < GivenUp.RULES, given_up < GivenUp.RESERVE

    def by_rule(limit_kw: Array, rule_kw: Array) -> Array:
        return np.minimum(limit_kw, rule_kw) if ruled else limit_kw

    on_turbine_kw, on_grid_kw = (reserved * reserve.electricity * where for where in (can.islanded, ~can.islanded))
    turbine_min = np.maximum(ruled * rules.turbine_min, machines.least_kw * (on_turbine_kw > NOISE))
    # Reserve gives way before a rule does, and a rule before the machine's own limit.
    turbine_max = by_rule(within(can.gas_turbine - on_turbine_kw, turbine_min, can.gas_turbine), rules.turbine_max)
    export_kw = by_rule(can.grid_export, rules.grid)
    tied = np.isfinite(rules.grid_turbine_share) & ruled
    cooling = np.minimum(asked.cooling_kw, can.absorption_chiller + can.electric_chiller)
    absorption_max = np.minimum(cooling, can.absorption_chiller)
    electric_chiller = np.maximum(can.electric_chiller - reserved * reserve.cooling, 0.0)
    return Limits(
        electric_kw=asked.electric_kw + cooling / machines.electric_cop,
        heat_kw=asked.heat_kw,
        cooling_kw=cooling,
        renewables_kw=asked.day.pv_kw + asked.day.wind_kw,
        turbine_min_kw=np.minimum(turbine_min, turbine_max),
        turbine_max_kw=turbine_max,
        absorption_min_kw=within(cooling - electric_chiller, 0.0, absorption_max),
        absorption_max_kw=absorption_max,
        electric_chiller_kw=electric_chiller,
        boiler_kw=np.maximum(can.gas_boiler - reserved * reserve.heat, 0.0),
        import_kw=np.maximum(by_rule(can.grid_import - on_grid_kw, rules.grid), -export_kw),
        export_kw=export_kw,
        grid_share=np.where(tied, rules.grid_turbine_share, 0.0),
        grid_slack_kw=np.where(tied, asked.grid_slack_kw, UNLIMITED_KW),
        battery_in_kw=by_rule(can.battery_charge, rules.battery),
        battery_out_kw=by_rule(can.battery_discharge, rules.battery),
        heat_store_out_kw=by_rule(can.heat_store_discharge, rules.heat_store_discharge),
    )


def _within_ramps(least_kw: Array, most_kw: Array, asked: Demands, machines: Machines) -> tuple[Array, Array]:
    """Narrow each step's range to the outputs from which the next step's can be reached."""
    least, most, min_kw = least_kw.copy(), most_kw.copy(), machines.least_kw
    for step in range(asked.day.steps - 1, 0, -1):
        ramp_kw = machines.ramp_kw_per_hour * asked.day.hours[step]
        if most[step] < asked.capacities.gas_turbine[step] and not asked.turbine.trip_kw[step]:
            highest_kw = most[step] + ramp_kw if most[step] >= min_kw - NOISE else max(ramp_kw, min_kw)
            most[step - 1] = max(min(most[step - 1], highest_kw), least[step - 1])
        if least[step] > min_kw + TINY:
            least[step - 1] = min(max(least[step - 1], least[step] - ramp_kw), most[step - 1])
    return least, most


def _soon(marked: Mask, hours: Array, span_hours: float) -> Mask:
    """Entry (i, j) says that step j is marked and starts after step i, by less than `span_hours`."""
    starts = np.cumsum(hours) - hours
    ahead = starts[None, :] - starts[:, None]
    return np.asarray((ahead > 0) & (ahead < span_hours - TINY) & marked)


def _without_doomed_starts(asked: Demands, machines: Machines) -> Steps:
    """Forbid a start if, within the minimum up time, a step has no use for even the least output."""
    can = asked.capacities
    chiller_kw = np.minimum(asked.cooling_kw, can.electric_chiller) / machines.electric_cop
    unwanted = asked.electric_kw + chiller_kw + can.grid_export + can.battery_charge < machines.least_kw - NOISE
    outages = np.cumsum(can.gas_turbine == 0)
    doomed = _soon(unwanted, asked.day.hours, machines.turbine.min_up_hours) & (outages[:, None] == outages)
    return replace(asked.turbine, may_start=~doomed.any(axis=1))
