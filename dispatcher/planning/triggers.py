"""When a plan that is out should be made again."""

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import DAY, apart_s, utc_time
from dispatcher.planning.outlook import corrected_hours, correction
from dispatcher.planning.overrides import touching
from dispatcher.planning.start import began_from, expected_start, fresh_levels, planned_levels
from dispatcher.records.inputs import Forecast, ForecastHour, Override
from dispatcher.records.plan import Step
from dispatcher.records.stored import StoredPlan
from dispatcher.state import SiteState
from dispatcher.state.meters import TOGETHER_S
from forecasts.errors import Note
from solver.milp.optimiser import OutOfTimeError
from solver.plant import CARRIERS, Array
from solver.plant.simulator import Orders
from solver.realtime import Dispatch

# In shadow mode the machines follow no plan of ours, so they drift from each new one.
SHADOW_DRIFT_INTERVAL_S = 6 * 3600
# A carrier counts as at least this share of the whole load, so that a tiny one cannot change "by half".
SMALLEST_CARRIER_SHARE = 0.2
SHORTEST_REPLAN_INTERVAL_S = 60
SAME_LEVEL_KWH = SAME_POWER_KW = 0.01
CHECKS_S = {"commitment": 900, "fallback": 3 * 3600}  # how often real time's checks that take time fall due
# As shares of a day's objective.
COSTLY_SHARE = 0.005
POOR_FALLBACK_SHARE = 0.05
SHORT_KW = 0.5
_PREFIX = "replan_"
_FROM_THE_PLANT = {_PREFIX + cause for cause in ("drift", "commitment", "shortfall", "fallback")}


def because(cause: str, words: str) -> Note:
    """The warning by which a plan says why it replaced another."""
    return Note(_PREFIX + cause, f"Planned again: {words}.")


def is_reason(note: Note) -> bool:
    return note.code.startswith(_PREFIX)


def keeps_forecast(reason: Note) -> bool:
    """Real time's re-plans, and tomorrow's after them, come too often to forecast the day again for each."""
    return reason.code.removeprefix(_PREFIX) in ("commitment", "shortfall", "fallback", "follows_today")


def has_rested(config: Config, stored: StoredPlan, now: dt.datetime) -> bool:
    """The limit is on the time between re-plans, so the daemon's first plan for a date may be corrected at once."""
    first = stored.origin == "daemon" and not any(map(is_reason, stored.inputs.notes))
    return first or apart_s(stored.plan.created_at, now) >= config.replan.min_interval_minutes * 60


def device_change(config: Config, stored: StoredPlan, site: SiteState, now: dt.datetime) -> Note | None:
    """A device that goes out does not wait for the rate limit. It cannot do so again until it has come back."""
    out, planned_out = site.availability.out(config, now), set(stored.inputs.unavailable)
    if gone := sorted(out - planned_out):
        how = dict.fromkeys(site.availability.failing(config, now), "does not follow its setpoints")
        how |= dict.fromkeys(site.availability.rejecting(config, now), "rejected its schedule")
        return because("device_out", " and ".join(f"{name} {how.get(name, 'is unavailable')}" for name in gone))
    if (back := sorted(planned_out - out)) and has_rested(config, stored, now):
        return because("device_back", " and ".join(f"{name} is back" for name in back))
    return None


def override_change(stored: StoredPlan, overrides: Sequence[Override], now: dt.datetime) -> Note | None:
    """An operator does not wait for the rate limit. Nor does a store's hold that begins and will meet its band."""
    plan = stored.plan
    sees = DAY * bool(stored.config.auto_stores)  # what such stores keep depends on the next day
    span = max(now, plan.valid_from), plan.valid_until + sees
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


def level_drift(config: Config, stored: StoredPlan, site: SiteState, now: dt.datetime) -> Note | None:
    plan = stored.plan
    if not (may_chase_plant(stored, now) and has_rested(config, stored, now)):
        return None
    levels = fresh_levels(config, site, now)
    for store in (store for store in build_plant(config).stores if store.name in levels):
        level = levels[store.name]
        of_the_day_before = plan.created_at.timestamp() <= level.at < plan.valid_from.timestamp()
        if of_the_day_before or began_from(plan, level):
            continue
        # Of a meter that reports often, one reading is not enough.
        socs = [level.soc]
        if level.measured and level.previous and level.measured.at - level.previous.at <= TOGETHER_S:
            socs.append(level.soc + level.previous.value - level.measured.value)
        planned_kwh = planned_levels(stored, utc_time(level.at))[store.name]
        planned_soc = planned_kwh / store.capacity_kwh
        if all(abs(soc - planned_soc) > config.replan.level_drift_soc for soc in socs):
            return because("drift", f"{store.name} was at {level.soc:.0%}, where the plan had {planned_soc:.0%}")
    return None


def peak_change(stored: StoredPlan, site: SiteState) -> Note | None:
    if site.imports.peak_order > stored.inputs.peak_order:
        return because("peak", "an operator has corrected this month's peak")
    return None


def today_changed(
    config: Config, tomorrow: StoredPlan, today: StoredPlan, site: SiteState, now: dt.datetime
) -> Note | None:
    """Tomorrow starts where today ends. An operator's plan is left alone for an interval, or if it starts right."""
    if tomorrow.plan.revision > today.plan.revision:
        return None
    if tomorrow.origin == "command":
        start, planned = expected_start(config, today, site, now, tomorrow.plan.valid_from), tomorrow.plan.initial
        gaps_kwh = (
            abs(unit.level_kwh - (planned.units[name].level_kwh or 0.0))
            for name, unit in start.units.items()
            if unit.level_kwh is not None
        )
        if max(gaps_kwh, default=0.0) <= SAME_LEVEL_KWH or not has_rested(config, tomorrow, now):
            return None
    return because("follows_today", "today's plan has changed")


def forecast_change(config: Config, old: Forecast, new: Forecast, site: SiteState, now: dt.datetime) -> Note | None:
    """Each carrier's change, summed hour by hour over what is left of the date, as a share of its load.

    Both forecasts are corrected by the meters first, as a plan on them would be.
    """
    if old.made_up_loads and not new.made_up_loads:
        return because("forecast", "measured loads have taken the place of made-up ones")
    old_hours, new_hours = (
        corrected_hours(each.hours, correction(config, site, each, now), now.timestamp()) for each in (old, new)
    )
    before = {hour.start.timestamp(): hour for hour in old_hours}
    pairs = [(before[hour.start.timestamp()], hour) for hour in new_hours if hour.start.timestamp() in before]
    change = np.sum([np.abs(_to_serve(then) - _to_serve(now)) for then, now in pairs], axis=0)
    load = np.sum([(then.electric_load_kw, then.heat_load_kw, then.cooling_load_kw) for then, _ in pairs], axis=0)
    shares = np.atleast_1d(change / np.maximum(load, max(SMALLEST_CARRIER_SHARE * load.sum(), 1.0)))
    if shares.max() <= config.replan.forecast_change_share:
        return None
    carrier = CARRIERS[shares.argmax()]
    return because("forecast", f"the forecast for {carrier} has moved by {shares.max():.0%}")


def _to_serve(hour: ForecastHour) -> np.ndarray:
    return np.array([hour.electric_load_kw - hour.pv_kw - hour.wind_kw, hour.heat_load_kw, hour.cooling_load_kw])


def review(
    config: Config, stored: StoredPlan, dispatch: Dispatch | None, edges: Array, now: dt.datetime, due: Sequence[str]
) -> Note | None:
    """Why real time asks for a new plan, if it does.

    `dispatch` is `None` where the plan's commitment cannot be kept. That, and unserved load, do not wait for the
    rate limit unless this plan is itself the answer to them.
    """
    rested, why = has_rested(config, stored, now), None
    ends = np.array([step.start.timestamp() + step.duration_s for step in stored.plan.steps])
    steps = [
        stored.plan.steps[index] for index in ends.searchsorted(edges[:-1][edges[:-1] < ends[-1]], "right").tolist()
    ]
    if dispatch is None:
        why = because("commitment", "the units cannot be on and off as planned")
    elif _is_news(dispatch, steps):
        why = because("shortfall", "load would go unserved with the units on and off as planned")
    if why:
        return why if rested or all(note.code != why.code for note in stored.inputs.notes) else None
    if dispatch is None or not rested:
        return None
    with suppress(OutOfTimeError):  # the setpoints are made and checked, and this falls due again
        if "commitment" in due and (saving := dispatch.saving_by_recommitting()) > COSTLY_SHARE:
            return because("commitment", f"starting or stopping units otherwise saves {saving:.1%} of a day")
    if "fallback" not in due:
        return None
    power_kw = {name: np.array([step.power_kw(name) for step in steps]) for name in steps[0].units}
    if (loss := dispatch.loss_by_following(Orders(power_kw), len(steps))) > POOR_FALLBACK_SHARE:
        return because("fallback", f"its schedule, were real time to stop, would lose {loss:.0%} of a day")
    return None


def _is_news(dispatch: Dispatch, steps: list[Step]) -> bool:
    """Whether load goes unserved that a new plan might serve.

    A shortfall that the plan already has may move to other hours. In such a plan only a shortfall of this moment
    counts, and only while a unit stands idle.
    """
    short_kw = np.array([dispatch.ahead.unserved_kw[carrier][: len(steps)] for carrier in CARRIERS])
    if not np.count_nonzero(short_kw):
        return False
    known_kw = np.array([(s.unserved_electric_kw, s.unserved_heat_kw, s.unserved_cooling_kw) for s in steps])
    if known_kw.any():
        return bool((short_kw[known_kw[0] == 0, 0] > SHORT_KW).any()) and dispatch.has_idle_unit()
    return bool((short_kw.sum(axis=0) > SHORT_KW).any())
