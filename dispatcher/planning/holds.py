"""Whether a device can do the hold that an operator asks for."""

import datetime as dt

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.overriding import is_at_band, rated_range_kw
from dispatcher.planning.plant_state import PlantState
from dispatcher.planning.start import expected_start
from dispatcher.records.conversions import to_horizon
from dispatcher.records.inputs import Override
from dispatcher.records.plan import Step, UnitStart
from dispatcher.records.stored import StoredPlan
from solver.plant import Converter, State, Store
from solver.plant.ratings import capacity_kw


def refusal(
    config: Config,
    hold: Override,
    others: tuple[Override, ...],
    plans: list[StoredPlan],
    told: PlantState,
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
    if power_kw and name in told.out(config, now):
        return "it is out of service, as `dispatcher status` shows"
    in_force = next((stored for stored in plans if stored.plan.step_at(now)), None)
    start_now = expected_start(config, in_force, told, now, now)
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
