"""Where a plan starts: the stores' levels and the turbine's state, from telemetry and the plan in force."""

import datetime as dt

from dispatcher.config import Config
from dispatcher.config.model import STORES
from dispatcher.planning.carry import carried_forward
from dispatcher.planning.plant_state import Level, PlantState
from dispatcher.planning.problem import configured_start
from dispatcher.records.plan import Plan, Start
from dispatcher.records.stored import StoredPlan

_LEVELS = {f"{name}_kwh" for name in STORES}
_TURBINE = {"gas_turbine_kw", "gas_turbine_hours_in_state"}


def expected_start(
    config: Config, in_force: StoredPlan | None, plant: PlantState, now: dt.datetime, at: dt.datetime
) -> Start:
    """The plant at `at`, which is now or later.

    A store's level is its fresh telemetry carried forward through the plan in force, else that plan's own level,
    else `initial_soc`.
    """

    def carried(known: Start, since: dt.datetime) -> Start:
        return carried_forward(config, in_force.plan, known, since, at) if in_force else known

    start = configured_start(config)
    planned = planned_levels(in_force, at) if in_force else start
    for key in (f"{name}_kwh" for name in STORES if in_force and getattr(in_force.config, name)):
        start = start.model_copy(update={key: getattr(planned, key), "source": "plan"})
    for name, reading in fresh_levels(config, plant, now).items():
        if in_force and began_from(in_force.plan, reading):
            # The next plan must know this too, or it would take the reading for one of its own start.
            start = start.model_copy(update={"source": "telemetry"})
            continue
        key = f"{name}_kwh"
        measured = start.model_copy(update={key: reading.soc * getattr(config, name).capacity_kwh})
        start = start.model_copy(update={key: getattr(carried(measured, reading.at), key), "source": "telemetry"})
    if config.gas_turbine:
        turbine = carried(_turbine_now(config, in_force, plant, min(now, at)), min(now, at))
        start = start.model_copy(update=turbine.model_dump(include=_TURBINE))
    return start


def fresh_levels(config: Config, plant: PlantState, now: dt.datetime) -> dict[str, Level]:
    return {
        name: level for name, level in plant.levels.items() if getattr(config, name) and level.is_fresh(config, now)
    }


def planned_levels(stored: StoredPlan, at: dt.datetime) -> Start:
    """The levels that a plan expects at `at`. Before it begins they are its first, and once it is over its last."""
    plan, known, since = stored.plan, stored.plan.initial, stored.plan.valid_from
    # From the published levels, so that the next day starts exactly where this one is published to end.
    if ended := [step for step in plan.steps if step.start.timestamp() + step.duration_s <= at.timestamp()]:
        known, since = known.model_copy(update=ended[-1].model_dump(include=_LEVELS)), ended[-1].end
    return carried_forward(stored.config, plan, known, since, at)


def began_from(plan: Plan, reading: Level) -> bool:
    """Then the plan's own levels are that reading carried forward, through the plan before it as well."""
    return plan.initial.source == "telemetry" and reading.at.timestamp() < plan.created_at.timestamp()


def _turbine_now(config: Config, in_force: StoredPlan | None, plant: PlantState, now: dt.datetime) -> Start:
    state = configured_start(config)
    # Some time after a plan has run out, the turbine is under local control and may be doing anything.
    if in_force and now.timestamp() <= in_force.plan.valid_until.timestamp() + config.mqtt.telemetry_max_age_s:
        state = carried_forward(config, in_force.plan, in_force.plan.initial, in_force.plan.valid_from, now)
    reading = plant.turbine
    if reading is None or not reading.is_fresh(config, now):
        return state
    hours = max(0.0, (now.timestamp() - reading.since.timestamp()) / 3600)
    # Readings that began a minute ago must not make a turbine that has run all day seem just started.
    if state.gas_turbine_kw is not None and (state.gas_turbine_kw > 0) == (reading.power_kw > 0):
        hours = max(hours, state.gas_turbine_hours_in_state or 0.0)
    return state.model_copy(update={"gas_turbine_kw": reading.power_kw, "gas_turbine_hours_in_state": hours})
