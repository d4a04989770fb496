"""When a plan that is out should be made again."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import apart_s
from dispatcher.planning.overriding import touching
from dispatcher.planning.plant_state import PlantState
from dispatcher.planning.start import began_from, expected_start, fresh_levels, planned_levels
from dispatcher.records.inputs import Forecast, ForecastHour, Override
from dispatcher.records.stored import StoredPlan
from forecasts.errors import Note
from solver.plant import CARRIERS

# In shadow mode the machines follow no plan of ours, so they drift from each new one.
SHADOW_DRIFT_INTERVAL_S = 6 * 3600
# A carrier counts as at least this share of the whole load, so that a tiny one cannot change "by half".
SMALLEST_CARRIER_SHARE = 0.2
SHORTEST_REPLAN_INTERVAL_S = 60
SAME_LEVEL_KWH = SAME_POWER_KW = 0.01
_PREFIX = "replan_"
_FROM_THE_PLANT = {_PREFIX + cause for cause in ("drift", "commitment", "shortfall", "fallback")}


def because(cause: str, words: str) -> Note:
    """The warning by which a plan says why it replaced another."""
    return Note(_PREFIX + cause, f"Planned again: {words}.")


def has_rested(config: Config, stored: StoredPlan, now: dt.datetime) -> bool:
    """The limit is on the time between re-plans, so the daemon's first plan for a date may be corrected at once."""
    first = stored.origin == "daemon" and not any(note.code.startswith(_PREFIX) for note in stored.inputs.notes)
    return first or apart_s(stored.plan.created_at, now) >= config.replan.min_interval_minutes * 60


def device_change(config: Config, stored: StoredPlan, plant: PlantState, now: dt.datetime) -> Note | None:
    """A device that goes out does not wait for the rate limit. It cannot do so again until it has come back."""
    out, planned_out = plant.out(config, now), set(stored.inputs.unavailable)
    if gone := sorted(out - planned_out):
        how = dict.fromkeys(plant.failing(config, now), "does not follow its setpoints")
        how |= dict.fromkeys(plant.rejecting(config, now), "rejected its schedule")
        return because("device_out", " and ".join(f"{name} {how.get(name, 'is unavailable')}" for name in gone))
    if (back := sorted(planned_out - out)) and has_rested(config, stored, now):
        return because("device_back", " and ".join(f"{name} is back" for name in back))
    return None


def override_change(stored: StoredPlan, overrides: Sequence[Override], now: dt.datetime) -> Note | None:
    """An operator does not wait for the rate limit. Nor does a store's hold that begins and will meet its band."""
    plan = stored.plan
    span = max(now, plan.valid_from), plan.valid_until
    planned, wanted = touching(stored.inputs.overrides, *span), touching(overrides, *span)
    if devices := sorted({each.device for each in {*planned} ^ {*wanted}}):
        return because("override", f"an operator's orders for {' and '.join(devices)} have changed")
    stores = {store.name for store in build_plant(stored.config).stores}
    for hold in (each for each in wanted if each.device in stores and plan.valid_from < each.start <= now):
        steps = (step for step in plan.steps if hold.start <= step.start < hold.end)
        if hold.hold_kw and any(abs(step.power_kw(hold.device) - hold.hold_kw) > SAME_POWER_KW for step in steps):
            return because("override", f"the hold on {hold.device} has begun")
    return None


def may_chase_plant(stored: StoredPlan, now: dt.datetime) -> bool:
    """Whether a plan may be made again because the plant has left it. One that was made for that reason must wait."""
    wait_s = SHADOW_DRIFT_INTERVAL_S if stored.plan.mode == "shadow" else SHORTEST_REPLAN_INTERVAL_S
    chased = any(note.code in _FROM_THE_PLANT for note in stored.inputs.notes)
    return not chased or apart_s(stored.plan.created_at, now) >= wait_s


def level_drift(config: Config, stored: StoredPlan, plant: PlantState, now: dt.datetime) -> Note | None:
    plan = stored.plan
    if not (may_chase_plant(stored, now) and has_rested(config, stored, now)):
        return None
    for store, reading in fresh_levels(config, plant, now):
        of_the_day_before = plan.created_at.timestamp() <= reading.at.timestamp() < plan.valid_from.timestamp()
        if of_the_day_before or began_from(plan, reading):
            continue
        planned_soc = planned_levels(stored, reading.at)[store.name] / store.capacity_kwh
        if abs(reading.soc - planned_soc) > config.replan.level_drift_soc:
            return because("drift", f"{store.name} was at {reading.soc:.0%}, where the plan had {planned_soc:.0%}")
    return None


def today_changed(
    config: Config, tomorrow: StoredPlan, today: StoredPlan, plant: PlantState, now: dt.datetime
) -> Note | None:
    """Tomorrow starts where today ends. An operator's plan is left alone for an interval, or if it starts right."""
    if tomorrow.plan.revision > today.plan.revision:
        return None
    if tomorrow.origin == "command":
        start, planned = expected_start(config, today, plant, now, tomorrow.plan.valid_from), tomorrow.plan.initial
        gaps_kwh = (
            abs(unit.level_kwh - (planned.units[name].level_kwh or 0.0))
            for name, unit in start.units.items()
            if unit.level_kwh is not None
        )
        if max(gaps_kwh, default=0.0) <= SAME_LEVEL_KWH or not has_rested(config, tomorrow, now):
            return None
    return because("follows_today", "today's plan has changed")


def forecast_change(config: Config, old: Forecast, new: Forecast) -> Note | None:
    """Each carrier's change, summed hour by hour over what is left of the date, as a share of its load."""
    if old.made_up_loads and not new.made_up_loads:
        return because("forecast", "measured loads have taken the place of made-up ones")
    before = {hour.start.timestamp(): hour for hour in old.hours}
    pairs = [(before[hour.start.timestamp()], hour) for hour in new.hours if hour.start.timestamp() in before]
    change = np.sum([np.abs(_to_serve(then) - _to_serve(now)) for then, now in pairs], axis=0)
    load = np.sum([(then.electric_load_kw, then.heat_load_kw, then.cooling_load_kw) for then, _ in pairs], axis=0)
    shares = np.atleast_1d(change / np.maximum(load, max(SMALLEST_CARRIER_SHARE * load.sum(), 1.0)))
    if shares.max() <= config.replan.forecast_change_share:
        return None
    carrier = CARRIERS[shares.argmax()]
    return because("forecast", f"the forecast for {carrier} has moved by {shares.max():.0%}")


def _to_serve(hour: ForecastHour) -> np.ndarray:
    return np.array([hour.electric_load_kw - hour.pv_kw - hour.wind_kw, hour.heat_load_kw, hour.cooling_load_kw])
