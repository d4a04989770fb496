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
class Bounds:
    """Columns with a row for each step, which broadcast over a swarm.

    electric_kw: the electric load if the electric chiller made all the cooling.
    grid_share, grid_slack_kw: Eq. 20 as |grid| <= share * turbine + slack.
    keep_running: a stop here would leave the turbine in its minimum down time when it is needed.
    heat_is_scarce, export_is_tied: whether the boiler's size, or Eq. 20 on exports, can narrow the turbine's range in
        any step. On most days neither can, which saves their arithmetic.
    """

    turbine: Steps
    electric_kw: Array
    heat_kw: Array
    cooling_kw: Array
    renewables_kw: Array
    turbine_min_kw: Array
    turbine_max_kw: Array
    keep_running: Mask
    absorption_min_kw: Array
    absorption_max_kw: Array
    electric_chiller_kw: Array
    boiler_kw: Array
    import_kw: Array
    export_kw: Array
    grid_share: Array
    grid_slack_kw: Array
    battery: Corridor
    heat_store: Corridor
    heat_is_scarce: bool
    export_is_tied: bool

    def grid_rule_kw(self, turbine_kw: Array) -> Array:
        return self.grid_share * turbine_kw + self.grid_slack_kw


Columns = TypeVar("Columns", bound=Bounds | Corridor | Steps)


def reshaped(columns: Columns, change: Callable[[Array], Array]) -> Columns:
    """The same bounds with `change` applied to every column: to pick one step, or to repeat it for each particle."""
    changed: dict[str, Any] = {}
    for name, value in vars(columns).items():
        if not isinstance(value, bool):
            changed[name] = reshaped(value, change) if isinstance(value, Corridor | Steps) else change(value)
    return replace(columns, **changed)


def bounds(asked: Demands, machines: Machines, given_up: GivenUp) -> Bounds:
    day, can, rules = asked.day, asked.capacities, asked.rules

    def by_rule(limit_kw: Array, rule_kw: Array) -> Array:
        return np.minimum(limit_kw, rule_kw) if given_up < GivenUp.RULES else limit_kw

    spare = 1.0 if given_up < GivenUp.RESERVE else 0.0
    turbine_reserve = spare * asked.reserve.electricity * can.islanded
    turbine_max = by_rule(np.maximum(can.gas_turbine - turbine_reserve, 0.0), rules.turbine_max)
    turbine_min = np.maximum(
        rules.turbine_min * (given_up < GivenUp.RULES), machines.least_kw * (turbine_reserve > NOISE)
    )
    # Reserve gives way before a rule does, and a rule before the machine's own limit.
    turbine_max = np.maximum(turbine_max, by_rule(np.minimum(turbine_min, can.gas_turbine), rules.turbine_max))
    turbine_min = np.minimum(turbine_min, turbine_max)
    export_kw = by_rule(can.grid_export, rules.grid)
    import_kw = by_rule(can.grid_import - spare * asked.reserve.electricity * ~can.islanded, rules.grid)
    import_kw = np.maximum(import_kw, -export_kw)
    ruled = np.isfinite(rules.grid_turbine_share) & (given_up < GivenUp.RULES)
    share, slack = np.where(ruled, rules.grid_turbine_share, 0.0), np.where(ruled, asked.grid_slack_kw, UNLIMITED_KW)
    boiler = np.maximum(can.gas_boiler - spare * asked.reserve.heat, 0.0)
    cooling = np.minimum(asked.cooling_kw, can.absorption_chiller + can.electric_chiller)
    absorption_max = np.minimum(cooling, can.absorption_chiller)
    electric_chiller = np.maximum(can.electric_chiller - spare * asked.reserve.cooling, 0.0)
    absorption_min = within(cooling - electric_chiller, 0.0, absorption_max)

    # The least and the most that each carrier's other machines can leave to its store.
    renewables = day.pv_kw + day.wind_kw
    bought = np.minimum(import_kw, share * turbine_max + slack)
    sold = np.minimum(export_kw, share * turbine_max + slack)
    chilled, loaded = given_up < GivenUp.RETURN_TO_BAND, given_up < GivenUp.LOAD
    least_electric = loaded * asked.electric_kw + chilled * (cooling - absorption_max) / machines.electric_cop
    most_electric = asked.electric_kw + (cooling - absorption_min) / machines.electric_cop
    least_heat = loaded * asked.heat_kw + chilled * absorption_min / machines.absorption_cop
    most_heat = asked.heat_kw + absorption_max / machines.absorption_cop
    goals = {"to_final": given_up < GivenUp.FINAL_LEVELS, "to_band": given_up < GivenUp.RETURN_TO_BAND}
    battery_out = by_rule(can.battery_discharge, rules.battery)
    battery = corridor(
        asked.battery,
        day.hours,
        (-by_rule(can.battery_charge, rules.battery), battery_out),
        (least_electric - renewables - turbine_max - bought, most_electric + sold - turbine_min),
        **goals,
    )
    heat_store = corridor(
        asked.heat_store,
        day.hours,
        (-can.heat_store_charge, by_rule(can.heat_store_discharge, rules.heat_store_discharge)),
        (least_heat - boiler - turbine_max * machines.heat_per_kw, most_heat),
        **goals,
    )

    battery_in = by_rule(can.battery_charge, rules.battery)
    turbine_max = within(most_electric + sold + battery_in, turbine_min, turbine_max)
    needed = within(least_electric - renewables - bought - battery_out, turbine_min, turbine_max)
    turbine_min, turbine_max = _within_ramps(needed, turbine_max, asked, machines)
    columns = Bounds(
        turbine=_without_doomed_starts(asked, machines),
        electric_kw=asked.electric_kw + cooling / machines.electric_cop,
        heat_kw=asked.heat_kw,
        cooling_kw=cooling,
        renewables_kw=renewables,
        turbine_min_kw=turbine_min,
        turbine_max_kw=turbine_max,
        keep_running=np.asarray(_soon(turbine_min > NOISE, day.hours, machines.turbine.min_down_hours).any(axis=1)),
        absorption_min_kw=absorption_min,
        absorption_max_kw=absorption_max,
        electric_chiller_kw=electric_chiller,
        boiler_kw=boiler,
        import_kw=import_kw,
        export_kw=export_kw,
        grid_share=share,
        grid_slack_kw=slack,
        battery=battery,
        heat_store=heat_store,
        heat_is_scarce=bool((most_heat + can.heat_store_charge > boiler).any()),
        export_is_tied=bool((ruled & (share < 1)).any()),
    )
    return reshaped(columns, lambda column: column[:, None])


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
