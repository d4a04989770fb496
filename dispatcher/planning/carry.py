"""Where the plant will stand later, if it follows its plan from levels that are known now."""

import datetime as dt

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.hour import level_after, store_range
from dispatcher.planning.problem import start_state
from dispatcher.records.plan import Plan, Start
from solver.turbine import state_after


def carried_forward(
    config: Config, plan: Plan, known: Start, since: dt.datetime, until: dt.datetime | None = None
) -> Start:
    """`known` held at `since`; the result holds at `until`, or at the plan's end. It keeps `known.source`.

    A store follows its setpoints only as far as its band allows.
    """
    begin, end = since.timestamp(), (until or plan.valid_until).timestamp()
    overlaps_s = [min(step.end.timestamp(), end) - max(step.start.timestamp(), begin) for step in plan.steps]
    parts = [(step, seconds / 3600) for step, seconds in zip(plan.steps, overlaps_s, strict=True) if seconds > 0]
    plant, levels = build_plant(config), {}
    for name in ("battery", "heat_store"):
        store, level_kwh = getattr(plant, name), getattr(known, f"{name}_kwh")
        for step, length_h in parts:
            power_kw = store_range(store, level_kwh, np.inf, np.inf, length_h).nearest(getattr(step, f"{name}_kw"))
            level_kwh = level_after(store, level_kwh, power_kw, length_h)
        levels[f"{name}_kwh"] = level_kwh
    outputs_kw, lengths_h = [step.gas_turbine_kw for step, _ in parts], [length_h for _, length_h in parts]
    turbine = state_after(np.array(outputs_kw), np.array(lengths_h), start_state(known).turbine)
    return Start(
        **levels,
        gas_turbine_kw=turbine.power_kw if turbine else None,
        gas_turbine_hours_in_state=turbine.hours_in_state if turbine else None,
        source=known.source,
    )
