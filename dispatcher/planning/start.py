"""Where a plan or a real-time step starts: the site's state, and the plan in force for what that does not know."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import utc_time
from dispatcher.planning.problem import configured_state
from dispatcher.records.conversions import to_horizon, to_start, to_state
from dispatcher.records.plan import Plan, Start
from dispatcher.records.stored import StoredPlan
from dispatcher.state import SiteState
from dispatcher.state.levels import Level
from dispatcher.state.meters import AHEAD_S
from solver.plant import Plant, State, UnitState
from solver.plant.simulator import Orders, Simulator, state_after


def expected_start(
    config: Config, in_force: StoredPlan | None, site: SiteState, now: dt.datetime, at: dt.datetime
) -> Start:
    """`expected_state` as a plan's `initial`."""
    plant, levels = build_plant(config), fresh_levels(config, site, now)
    is_planned = in_force is not None and any(store.name in in_force.plan.initial.units for store in plant.stores)
    source = "plan" if is_planned or levels else "initial_soc"
    # Also when the plan began from this reading, or the next plan would take it for one of its own start.
    source = "telemetry" if any(level.measured for level in levels.values()) else source
    return to_start(plant, expected_state(config, in_force, site, now, at), source)


def expected_state(
    config: Config, in_force: StoredPlan | None, site: SiteState, now: dt.datetime, at: dt.datetime
) -> State:
    """The plant at `at`, which is now or later.

    A store's level is the site's state carried forward through the plan in force, else that plan's own level, else
    `initial_soc`.
    """
    plant, site = build_plant(config), site.steered_to(config, now.timestamp())

    def carried(known: State, since: float) -> State:
        is_later = at.timestamp() > since
        return carried_forward(plant, in_force.plan, known, utc_time(since), at) if in_force and is_later else known

    levels: dict[str, float] = {}
    for name, level in fresh_levels(config, site, now).items():
        if not (in_force and name in in_force.plan.initial.units and began_from(in_force.plan, level)):
            size_kwh = next(store.capacity_kwh for store in plant.stores if store.name == name)
            levels |= carried(State({name: level.soc * size_kwh}), level.at).level_kwh
    if len(levels) < len(plant.stores):
        configured, planned = configured_state(config).level_kwh, planned_levels(in_force, at) if in_force else {}
        levels = {name: levels.get(name, planned.get(name, kwh)) for name, kwh in configured.items()}
    converters = _converters_now(config, in_force, site, min(now, at))
    return State(levels, carried(State({}, converters), min(now, at).timestamp()).converters)


def fresh_levels(config: Config, site: SiteState, now: dt.datetime) -> dict[str, Level]:
    levels = ((store.name, site.level_at(config, store.name, now.timestamp())) for store in build_plant(config).stores)
    return {name: level for name, level in levels if level and _is_fresh(config, level.at, now)}


def planned_levels(stored: StoredPlan, at: dt.datetime) -> dict[str, float]:
    """The levels that a plan expects at `at`. Before it begins they are its first, and once it is over its last."""
    plant, plan = build_plant(stored.config), stored.plan
    levels, since = to_state(plant, plan.initial).level_kwh, plan.valid_from
    # From the published levels, so that the next day starts exactly where this one is published to end.
    if ended := [step for step in plan.steps if step.start.timestamp() + step.duration_s <= at.timestamp()]:
        levels, since = {name: ended[-1].units[name].level_kwh or 0.0 for name in levels}, ended[-1].end
    return dict(carried_forward(plant, plan, State(levels), since, at).level_kwh)


def began_from(plan: Plan, level: Level) -> bool:
    """Then the plan's own levels are that reading carried forward, through the plan before it as well."""
    return plan.initial.source == "telemetry" and level.at < plan.created_at.timestamp() and not level.trail


def _converters_now(
    config: Config, in_force: StoredPlan | None, site: SiteState, now: dt.datetime
) -> dict[str, UnitState]:
    names, is_steered = [unit.name for unit in build_plant(config).converters], site.is_steered(config, now.timestamp())
    units = {name: unit for name in names if (unit := site.units.get(name)) and _is_fresh(config, unit.at, now)}
    states = {name: unit.state(now.timestamp()) for name, unit in units.items()}
    # Some time after a plan has run out, the machines are under local control and may be doing anything.
    if not in_force or (is_steered and len(units) == len(names)):
        return states
    if now.timestamp() <= in_force.plan.valid_until.timestamp() + config.mqtt.telemetry_max_age_s:
        plant, plan = build_plant(in_force.config), in_force.plan
        planned = carried_forward(plant, plan, to_state(plant, plan.initial), plan.valid_from, now).converters
        for name in (name for name in names if name in planned):
            known = states.setdefault(name, planned[name])
            # Readings that began a minute ago must not make a unit that has run all day seem just started.
            if not is_steered and (planned[name].power_kw > 0) == (known.power_kw > 0):
                states[name] = UnitState(known.power_kw, max(known.hours_in_state, planned[name].hours_in_state))
    return states


def _is_fresh(config: Config, at: float | None, now: dt.datetime) -> bool:
    return at is not None and -AHEAD_S - 1 <= now.timestamp() - at <= config.mqtt.telemetry_max_age_s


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
