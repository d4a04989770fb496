"""Between the records that are stored and sent, and the solver's states and schedules."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np

from dispatcher.records.inputs import ForecastHour
from dispatcher.records.plan import Start, Step, UnitStart, UnitStep
from solver.plant import CARRIERS, GRID, KINDS, Array, Horizon, Plant, Schedule, State, UnitState
from solver.plant.units import LOAD_NAMES

STORE_KINDS = tuple(kind for kind, facts in KINDS.items() if facts.source is None)


def to_state(plant: Plant, start: Start) -> State:
    """What `start` knows of the plant's units. A store that it does not name has no level."""
    known = [(name, unit) for name, unit in start.units.items() if name in plant.units]
    stores = {store.name for store in plant.stores}
    return State(
        {name: unit.level_kwh for name, unit in known if name in stores and unit.level_kwh is not None},
        {
            name: UnitState(unit.power_kw, unit.hours_in_state)
            for name, unit in known
            if name not in stores and unit.power_kw is not None and unit.hours_in_state is not None
        },
    )


def to_start(plant: Plant, state: State, source: str) -> Start:
    """`state` as a plan's `initial`. JSON has no infinity, so "for ever" becomes a year."""
    units = {
        name: UnitStart(power_kw=unit.power_kw, hours_in_state=min(unit.hours_in_state, 8760.0))
        for name, unit in state.converters.items()
    }
    totals: dict[str, Any] = {
        f"{kind}_kwh": round(sum(state.level_kwh[name] for name in plant.names(kind)), 3) for kind in STORE_KINDS
    }
    if (turbines := plant.names("gas_turbine")) and units.keys() >= set(turbines):
        totals["gas_turbine_kw"] = round(sum(state.converters[name].power_kw for name in turbines), 3)
        totals["gas_turbine_hours_in_state"] = min(units[name].hours_in_state or 0.0 for name in turbines)
    units |= {name: UnitStart(level_kwh=level_kwh) for name, level_kwh in state.level_kwh.items()}
    return Start(**totals, units=units, source=source)


def to_schedule(plant: Plant, steps: Sequence[Step]) -> Schedule:
    """A plan's steps as arrays. `plant` is the one that the plan was made for."""
    return Schedule(
        {name: np.array([step.power_kw(name) for step in steps]) for name in (*plant.units, GRID)},
        {store.name: np.array([step.units[store.name].level_kwh for step in steps]) for store in plant.stores},
        _column(steps, "heat_vented_kw"),
        _column(steps, "curtailed_kw"),
        {carrier: _column(steps, f"unserved_{LOAD_NAMES[carrier]}_kw") for carrier in CARRIERS},
    )


def to_horizon(rows: Sequence[Step | ForecastHour], hours: Array, start: State, *, cooling_day: bool = True) -> Horizon:
    """The loads, weather and prices of a plan's steps or a forecast's hours, with nothing out."""
    return Horizon(
        hours=hours,
        load_kw={carrier: _column(rows, f"{LOAD_NAMES[carrier]}_load_kw") for carrier in CARRIERS},
        pv_kw=_column(rows, "pv_kw"),
        wind_kw=_column(rows, "wind_kw"),
        buy_price=_column(rows, "buy_price"),
        sell_price=_column(rows, "sell_price"),
        start=start,
        cooling_day=np.full(len(rows), cooling_day),
        temperature_c=None if any(row.temperature_c is None for row in rows) else _column(rows, "temperature_c"),
    )


def to_step(plant: Plant, horizon: Horizon, schedule: Schedule, index: int, start: dt.datetime) -> Step:
    """One step of a schedule as it is published. Of the weather, a horizon knows only the temperature."""
    power_kw = {name: float(values[index]) for name, values in schedule.power_kw.items()}
    level_kwh = {name: float(values[index]) for name, values in schedule.level_kwh.items()}
    return Step(
        start=start,
        duration_s=round(horizon.hours[index] * 3600),
        **{key: round(float(values[index]), 3) + 0.0 for key, values in flat_columns(plant, schedule).items()},
        **{f"{name}_load_kw": horizon.load_kw[carrier][index] for carrier, name in LOAD_NAMES.items()},
        **{key: getattr(horizon, key)[index] for key in ("pv_kw", "wind_kw", "buy_price", "sell_price")},
        temperature_c=None if horizon.temperature_c is None else horizon.temperature_c[index],
        wind_m_s=None,
        ghi_w_m2=None,
        unavailable=tuple(device for device, out in horizon.outages.items() if out[index]),
        held=tuple(device for device, held_kw in horizon.holds_kw.items() if not np.isnan(held_kw[index])),
        units={name: UnitStep(power_kw=power_kw[name], level_kwh=level_kwh.get(name)) for name in plant.units},
    )


def balancing_devices(plant: Plant, step: Step) -> set[str]:
    """One for each carrier, unless all are out or held. It is the one on which the solver keeps the reserve."""
    bound = {*step.unavailable, *step.held}
    return {device for carrier in CARRIERS if (device := plant.balancing_device(carrier, bound, step.power_kw))}


def flat_columns(plant: Plant, schedule: Schedule) -> dict[str, Array]:
    """A schedule under a step's flat keys: the total for each kind, and the exchanges."""
    zero = np.zeros(schedule.vented_kw.shape)
    return {
        **{f"{kind}_kw": sum((schedule.power_kw[name] for name in plant.names(kind)), zero) for kind in KINDS},
        "grid_kw": schedule.power_kw[GRID],
        "heat_vented_kw": schedule.vented_kw,
        "curtailed_kw": schedule.curtailed_kw,
        **{f"{kind}_kwh": sum((schedule.level_kwh[name] for name in plant.names(kind)), zero) for kind in STORE_KINDS},
        **{f"unserved_{LOAD_NAMES[carrier]}_kw": schedule.unserved_kw[carrier] for carrier in CARRIERS},
    }


def _column(rows: Sequence[object], key: str) -> Array:
    return np.array([getattr(row, key) for row in rows], dtype=float)
