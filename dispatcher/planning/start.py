"""Where a plan starts: the stores' levels and the converters' states, from telemetry and the plan in force."""

import datetime as dt
from collections.abc import Iterator

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.carry import carried_forward
from dispatcher.planning.plant_state import Level, PlantState
from dispatcher.planning.problem import configured_state
from dispatcher.records.conversions import to_start, to_state
from dispatcher.records.plan import Plan, Start
from dispatcher.records.stored import StoredPlan
from solver.plant import State, Store, UnitState


def expected_start(
    config: Config, in_force: StoredPlan | None, told: PlantState, now: dt.datetime, at: dt.datetime
) -> Start:
    """The plant at `at`, which is now or later.

    A store's level is its fresh telemetry carried forward through the plan in force, else that plan's own level,
    else `initial_soc`.
    """
    plant = build_plant(config)

    def carried(known: State, since: dt.datetime) -> State:
        return carried_forward(plant, in_force.plan, known, since, at) if in_force else known

    levels, source = dict(configured_state(config).level_kwh), "initial_soc"
    for name, level_kwh in planned_levels(in_force, at).items() if in_force else ():
        if name in levels:
            levels[name], source = level_kwh, "plan"
    for store, reading in fresh_levels(config, told, now):
        # Also when the plan began from this reading, or the next plan would take it for one of its own start.
        source = "telemetry"
        if not (in_force and store.name in in_force.plan.initial.units and began_from(in_force.plan, reading)):
            levels |= carried(State({store.name: reading.soc * store.capacity_kwh}), reading.at).level_kwh
    converters = _converters_now(config, in_force, told, min(now, at))
    return to_start(plant, State(levels, carried(State({}, converters), min(now, at)).converters), source)


def planned_state(config: Config, stored: StoredPlan, now: dt.datetime) -> State:
    """Where a plan alone says that the plant stands."""
    return to_state(build_plant(config), expected_start(config, stored, PlantState(site=config.site.id), now, now))


def fresh_levels(config: Config, told: PlantState, now: dt.datetime) -> Iterator[tuple[Store, Level]]:
    for store in build_plant(config).stores:
        if (level := told.levels.get(store.name)) and level.is_fresh(config, now):
            yield store, level


def planned_levels(stored: StoredPlan, at: dt.datetime) -> dict[str, float]:
    """The levels that a plan expects at `at`. Before it begins they are its first, and once it is over its last."""
    plant, plan = build_plant(stored.config), stored.plan
    levels, since = to_state(plant, plan.initial).level_kwh, plan.valid_from
    # From the published levels, so that the next day starts exactly where this one is published to end.
    if ended := [step for step in plan.steps if step.start.timestamp() + step.duration_s <= at.timestamp()]:
        levels, since = {name: ended[-1].units[name].level_kwh or 0.0 for name in levels}, ended[-1].end
    return dict(carried_forward(plant, plan, State(levels), since, at).level_kwh)


def began_from(plan: Plan, reading: Level) -> bool:
    """Then the plan's own levels are that reading carried forward, through the plan before it as well."""
    return plan.initial.source == "telemetry" and reading.at.timestamp() < plan.created_at.timestamp()


def _converters_now(
    config: Config, in_force: StoredPlan | None, told: PlantState, now: dt.datetime
) -> dict[str, UnitState]:
    states: dict[str, UnitState] = {}
    # Some time after a plan has run out, the machines are under local control and may be doing anything.
    if in_force and now.timestamp() <= in_force.plan.valid_until.timestamp() + config.mqtt.telemetry_max_age_s:
        plant, plan = build_plant(in_force.config), in_force.plan
        states |= carried_forward(plant, plan, to_state(plant, plan.initial), plan.valid_from, now).converters
    for name, reading in told.outputs.items():
        if reading.is_fresh(config, now):
            hours = max(0.0, (now.timestamp() - reading.since.timestamp()) / 3600)
            # Readings that began a minute ago must not make a unit that has run all day seem just started.
            if (planned := states.get(name)) and (planned.power_kw > 0) == (reading.power_kw > 0):
                hours = max(hours, planned.hours_in_state)
            states[name] = UnitState(reading.power_kw, hours)
    return {unit.name: states[unit.name] for unit in build_plant(config).converters if unit.name in states}
