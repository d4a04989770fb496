"""An operator's orders, applied to plans and to the setpoints of the moment."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.plant_state import PlantState
from dispatcher.planning.start import fresh_levels, planned_levels
from dispatcher.records.inputs import Override
from dispatcher.records.plan import PlanWarning, Step, UnitStep
from dispatcher.records.stored import StoredPlan
from solver.plant import GRID, Converter, Plant, Store

PAUSED = PlanWarning(code="paused", message="Dispatch is paused, so this plan is marked shadow until it is resumed.")
AT_BAND_SOC = 0.001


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


def rated_range_kw(plant: Plant, device: str) -> tuple[float, float]:
    """The lowest and highest power of a unit or the grid."""
    unit = plant.units.get(device)
    if isinstance(unit, Converter):
        return 0.0, unit.max_kw
    if isinstance(unit, Store):
        return -unit.capacity_kwh * unit.max_charge_per_hour, unit.capacity_kwh * unit.max_discharge_per_hour
    return (-plant.grid.max_export_kw, plant.grid.max_import_kw) if plant.grid else (0.0, 0.0)


def is_at_band(store: Store, soc: float, power_kw: float, margin_soc: float = AT_BAND_SOC) -> bool:
    """Whether this power would take the store out of its band."""
    return soc <= store.min_soc + margin_soc if power_kw > 0 else power_kw < 0 and soc >= store.max_soc - margin_soc


def overridden(
    config: Config,
    stored: StoredPlan,
    step: Step,
    active: Mapping[str, Override],
    told: PlantState,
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
        if order.hold_kw is None or device in told.out(config, now) or (is_known and device in step.unavailable):
            power_kw = 0.0
            out.append(device)
        else:
            low_kw, high_kw = rated_range_kw(plant, device)
            power_kw = min(max(order.hold_kw, low_kw), high_kw)
            held.append(device)
        if isinstance(unit, Store) and device not in out:
            soc = next((level.soc for store, level in fresh_levels(config, told, now) if store.name == device), None)
            if is_known:  # the solve has seen where the band stops it
                power_kw = step.power_kw(device)
            elif soc is None:
                soc = planned_levels(stored, now)[device] / unit.capacity_kwh
            power_kw = 0.0 if soc is not None and is_at_band(unit, soc, power_kw) else power_kw
        if device == GRID:
            grid_kw = power_kw
        else:
            units[device] = UnitStep(power_kw=power_kw, level_kwh=units[device].level_kwh)
    lists = {"unavailable": tuple(dict.fromkeys(out)), "held": tuple(dict.fromkeys(held))}
    return step.model_copy(update={"units": units, "grid_kw": grid_kw, **lists})
