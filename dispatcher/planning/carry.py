"""Where the plant will stand later, if it follows its plan from a state that is known now."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np

from dispatcher.records.conversions import to_horizon
from dispatcher.records.plan import Plan
from solver.plant import Plant, State
from solver.plant.simulator import Orders, Simulator, state_after


def carried_forward(plant: Plant, plan: Plan, known: State, since: dt.datetime, until: dt.datetime) -> State:
    """`known` held at `since`, and the result holds at `until`. It has the levels of the stores that `known` has.

    A store follows its setpoints only as far as its band allows. A converter does as planned, even if that is a trip.
    """
    begin, end = since.timestamp(), until.timestamp()
    overlaps_s = np.array([min(step.end.timestamp(), end) - max(step.start.timestamp(), begin) for step in plan.steps])
    steps = [step for step, seconds in zip(plan.steps, overlaps_s, strict=True) if seconds > 0]
    if not steps:
        return known
    stores = tuple(store for store in plant.stores if store.name in known.level_kwh)
    converters = tuple(unit for unit in plant.converters if unit.name in {*steps[0].units, *known.converters})
    plant = Plant(converters, stores)
    horizon = to_horizon(steps, overlaps_s[overlaps_s > 0] / 3600, known)
    power_kw = {name: np.array([step.power_kw(name) for step in steps]) for name in plant.units}
    schedule = replace(Simulator(plant, horizon).followed(Orders(power_kw)), power_kw=power_kw)
    after = state_after(plant, horizon, schedule, horizon.steps)
    states = dict(after.converters)
    for unit in converters:
        if math.isinf(states[unit.name].hours_in_state):
            # It has long been as it is: as long as we know of, and so long that no minimum time binds it.
            hours = max(float(horizon.hours.sum()), unit.min_up_hours, unit.min_down_hours)
            states[unit.name] = replace(states[unit.name], hours_in_state=hours)
    return State(after.level_kwh, states)
