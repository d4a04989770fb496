"""An operator's pause and overrides: whether a hold can be done, and what they make of plans and setpoints."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.start import expected_start, expected_state, fresh_levels
from dispatcher.records.conversions import to_horizon
from dispatcher.records.inputs import Override
from dispatcher.records.plan import PlanWarning, Step, UnitStart, UnitStep
from dispatcher.records.stored import StoredPlan
from dispatcher.state import SiteState
from dispatcher.state.levels import is_at_band
from solver.plant import GRID, Converter, State, Store
from solver.plant.ratings import capacity_kw, rated_range_kw

PAUSED = PlanWarning(code="paused", message="Dispatch is paused, so this plan is marked shadow until it is resumed.")


def under_pause(stored: StoredPlan, paused: bool) -> StoredPlan:
    """The plan marked shadow for a pause, or freed of that. It is the same object if nothing changes."""
    plan = stored.plan
    if paused == (PAUSED in plan.warnings):
        return stored
    mode = "shadow" if paused or stored.inputs.forecast.made_up_loads else stored.config.operation.mode
    warnings = (PAUSED, *plan.warnings) if paused else tuple(each for each in plan.warnings if each != PAUSED)
    return replace(stored, plan=plan.model_copy(update={"mode": mode, "warnings": warnings}))


def touching(overrides: Iterable[Override], since: dt.datetime, until: dt.datetime) -> tuple[Override, ...]:
    return tuple(each for each in overrides if each.end > since and each.start < until)


def overridden(
    config: Config,
    stored: StoredPlan,
    step: Step,
    active: Mapping[str, Override],
    site: SiteState,
    now: dt.datetime,
    *,
    solved: bool = False,
) -> Step:
    """The step with each active override in it, so that none has to wait for a solve.

    solved: the step was solved with these overrides, whether or not the plan was.
    """
    plant, units, grid_kw = build_plant(stored.config), dict(step.units), step.grid_kw
    out, held = list(step.unavailable), list(step.held)
    for device in (device for device in active if device in stored.config.devices):
        order, unit = active[device], plant.units.get(device)
        is_known = solved or order in stored.inputs.overrides
        if (
            order.hold_kw is None
            or device in site.availability.out(config, now)
            or (is_known and device in step.unavailable)
        ):
            power_kw = 0.0
            out.append(device)
        else:
            low_kw, high_kw = rated_range_kw(plant, device)
            power_kw = min(max(order.hold_kw, low_kw), high_kw)
            held.append(device)
        if isinstance(unit, Store) and device not in out:
            if is_known:  # the solve has seen where the band stops it
                power_kw = step.power_kw(device)
            if not is_known or device in fresh_levels(config, site, now):
                level_kwh = expected_state(stored.config, stored, site, now, now).level_kwh[device]
                power_kw = 0.0 if is_at_band(unit, level_kwh / unit.capacity_kwh, power_kw) else power_kw
        if device == GRID:
            grid_kw = power_kw
        else:
            units[device] = UnitStep(power_kw=power_kw, level_kwh=units[device].level_kwh)
    lists = {"unavailable": tuple(dict.fromkeys(out)), "held": tuple(dict.fromkeys(held))}
    return step.model_copy(update={"units": units, "grid_kw": grid_kw, **lists})


def refusal(
    config: Config,
    hold: Override,
    others: tuple[Override, ...],
    plans: list[StoredPlan],
    site: SiteState,
    now: dt.datetime,
) -> str | None:
    """Why not, if it cannot. `plans` are those of today and later, and `others` the overrides that stand."""
    plant, name, power_kw = build_plant(config), hold.device, hold.hold_kw or 0.0
    unit, (low_kw, high_kw) = plant.units.get(name), rated_range_kw(plant, name)
    if not low_kw <= power_kw <= high_kw:
        return f"it is rated for {low_kw + 0:g} to {high_kw:g} kW"
    if isinstance(unit, Converter) and 0 < power_kw < unit.min_kw:
        return f"it runs at no less than {unit.min_kw:g} kW (min_kw)"
    windows = [(config.site_time(o.start), config.site_time(o.end)) for o in config.outages if o.device == name]
    windows += [(each.start, each.end) for each in others if each.device == name and each.hold_kw is None]
    for start, end in windows:
        if start < hold.end and hold.start < end:
            return f"it is out from {_when(config, start)} to {_when(config, end)}"
    steps = [step for stored in plans for step in stored.plan.steps if step.start < hold.end and hold.start < step.end]
    if isinstance(unit, Converter) and (reason := _too_hot(config, unit, power_kw, steps)):
        return reason
    if hold.start > now:
        return None  # plans will bring it into the state that the hold needs
    if power_kw and name in site.availability.out(config, now):
        return "it is out of service, as `dispatcher status` shows"
    in_force = next((stored for stored in plans if stored.plan.step_at(now)), None)
    start_now = expected_start(config, in_force, site, now, now)
    state = start_now.units.get(name, UnitStart())
    if isinstance(unit, Store) and start_now.source != "initial_soc":
        soc = (state.level_kwh or 0.0) / unit.capacity_kwh
        if is_at_band(unit, soc, power_kw):
            return f"it is at {soc:.0%}, the end of its band ({'min_soc' if power_kw > 0 else 'max_soc'})"
    return _too_soon(config, unit, power_kw, state, now) if isinstance(unit, Converter) else None


def _too_hot(config: Config, unit: Converter, power_kw: float, steps: list[Step]) -> str | None:
    most_kw = capacity_kw(unit, to_horizon(steps, np.ones(len(steps)), State()))
    for step, limit_kw in zip(steps, most_kw, strict=True):
        if power_kw > limit_kw:
            return f"the heat at {_when(config, step.start)} derates it to {int(limit_kw)} kW"
    return None


def _too_soon(config: Config, unit: Converter, power_kw: float, state: UnitStart, now: dt.datetime) -> str | None:
    if state.power_kw is None or state.hours_in_state is None or (state.power_kw > 0) == (power_kw > 0):
        return None
    verb, key = ("rest", "min_down_hours") if power_kw else ("run", "min_up_hours")
    if (left_h := getattr(unit, key) - state.hours_in_state) <= 0:
        return None
    until = now + dt.timedelta(hours=left_h, seconds=59)
    return f"it must {verb} until {_when(config, until)} ({key}). Give that time with --from"


def _when(config: Config, moment: dt.datetime) -> str:
    return f"{config.site_time(moment):%Y-%m-%d %H:%M}"
