"""The strategy `as_run`: what the site really paid, by its own grid and gas meters.

The meters do not show what each machine did. So a model serves the same loads on the same import, at the least cost.
Its upkeep stands in for the site's, and its fuel is set against the gas meter. The stores end as they began.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from dispatcher.planning.accounts import fuel_kw
from dispatcher.replay.days import SettledDay
from dispatcher.replay.summary import FuelCheck
from forecasts.errors import InputError
from forecasts.loads.cleaning import FROZEN_ELECTRIC_H
from forecasts.loads.units import FUEL
from forecasts.loads.units import GRID as GRID_KW
from forecasts.seconds import HOUR_S
from solver.hindsight import PastPeriod, Stretch, solve
from solver.milp.optimiser import SolverError
from solver.plant import CARRIERS, GRID, Array, Horizon, Plant, Reserve, Rules, Schedule
from solver.plant.objectives import Ledger, ledger
from solver.plant.ratings import input_kw, input_scale, rated_range_kw

AS_RUN = "as_run"
TOLERANCE = 0.1  # as a share of the model's fuel, or of the site's use of electricity
STORES_SHARE = 0.02  # of the loads: so much fuel may turn on how the stores were used, which no meter shows
WRONG_SHARE = 0.5  # a meter that is out by this share of the electricity, or on this share of the days, is misread
# A reading cannot be true at this many times what the plant could take. A smaller error in fuel is left to the check.
ABSURD = {GRID_KW: 2, FUEL: 5}
DOUBT_SHARE = 0.25  # a few hours are held to the configuration less tightly than the whole period is
STRETCH_DAYS = 14
ADVICE = "Check its sign and its unit (loads.units). Buying is positive, and selling is negative."
FROZEN = (
    f"{GRID_KW} stands still for {FROZEN_ELECTRIC_H} hours or more while the loads move, and neither the fuel nor the "
    "stores account for that. The grid meter seems dead or frozen."
)


@dataclass(frozen=True, eq=False)
class AsRun:
    """`days` are those that the meters cover. `notes` say what the reader must know, also why there are none."""

    days: Mapping[dt.date, SettledDay] = field(default_factory=dict)
    fuel: FuelCheck | None = None
    notes: tuple[str, ...] = ()


class _Day(NamedTuple):
    """A day as any strategy met it, and the meters in each of its steps."""

    settled: SettledDay
    grid_kw: Array
    fuel_kw: Array


class _Modelled(NamedTuple):
    """In each hour. `unbalanced_kw` is the import that had no use, and the load that had no supply."""

    upkeep: Array
    fuel_kw: Array
    electricity_kw: Array
    unbalanced_kw: Array

    @property
    def fuel_kwh(self) -> float:
        return float(self.fuel_kw.sum())

    @property
    def unbalanced_share(self) -> float:
        return float(self.unbalanced_kw.sum()) / max(float(self.electricity_kw.sum()), 1.0)


def as_run(plant: Plant, meters: pd.DataFrame, days: Mapping[dt.datetime, SettledDay]) -> AsRun:
    """`days` are any strategy's, by their start. `meters` has a row for each of their steps."""
    if meters.columns.empty:
        return AsRun()
    try:
        every = _metered_days(plant, meters, days)
        faults = {date: fault for date, day in every.items() if (fault := _fault(plant, day))}
        metered, notes = _without(every, faults)
        modelled = _modelled(plant, list(metered.values()))
        if frozen := dict.fromkeys(_frozen_dates(plant, metered, modelled), FROZEN):
            metered, notes = _without(every, faults | frozen)
            modelled = _modelled(plant, list(metered.values()))
        fuel = _fuel_check(plant, list(metered.values()), modelled)
    except (InputError, SolverError) as error:
        return AsRun(notes=(not_counted(error),))
    if modelled.unbalanced_share > TOLERANCE:
        notes.append(f"{_unbalanced(modelled)} So do not trust the saving against what the site really paid. {ADVICE}")
    notes += _fuel_notes(fuel) if fuel else ()
    upkeeps = np.split(
        modelled.upkeep, np.cumsum([len(day.settled.by_hour(day.grid_kw)) for day in metered.values()])[:-1]
    )
    settled = (_settled(plant, day, upkeep) for day, upkeep in zip(metered.values(), upkeeps, strict=True))
    return AsRun(dict(zip(metered, settled, strict=True)), fuel, tuple(notes))


def not_counted(error: Exception) -> str:
    return f"What the site really paid (as_run) is not counted. {error}"


def _most_kw(plant: Plant, actuals: Horizon) -> dict[str, float]:
    """The most that each meter could show, either way."""
    taken_kw = {
        source: sum(float(input_kw(u, np.array(u.max_kw))) for u in plant.converters if u.source == source)
        for source in ("electricity", "fuel")
    }
    own = (name for name, unit in plant.units.items() if unit.carrier == "electricity")
    own_kw = sum(max(map(abs, rated_range_kw(plant, name))) for name in own)
    site_kw = float((actuals.load_kw["electricity"] + actuals.renewables_kw).max())
    return {GRID_KW: site_kw + own_kw + taken_kw["electricity"], FUEL: taken_kw["fuel"]}


def _usable_kw(plant: Plant, day: SettledDay) -> Array:
    """The most import that each step could use: its highest loads within an hour, with every store charging."""
    steps = 2 * (HOUR_S // day.step_s) + 1
    wanted_kw = {
        carrier: pd.Series(kw).rolling(steps, min_periods=1, center=True).max().to_numpy()
        - sum(rated_range_kw(plant, store.name)[0] for store in plant.stores if store.carrier == carrier)
        for carrier, kw in day.actuals.load_kw.items()
    }
    for carrier in reversed(CARRIERS):
        for unit in plant.balancing_order(carrier):
            if unit.source != "fuel":
                output_kw = np.minimum(wanted_kw[carrier], unit.max_kw)
                wanted_kw[unit.source] += input_kw(unit, output_kw, input_scale(unit, day.actuals))
    return np.asarray(wanted_kw["electricity"])


def _metered_days(plant: Plant, meters: pd.DataFrame, days: Mapping[dt.datetime, SettledDay]) -> dict[dt.date, _Day]:
    burns = any(unit.source == "fuel" and unit.max_kw for unit in plant.converters)
    needed = {GRID_KW: bool(plant.grid), FUEL: burns}
    for meter, is_needed in needed.items():
        if is_needed and meter not in meters:
            how = "burns gas" if meter == FUEL else "has a grid"
            raise InputError(f"The site {how}, but the load file has no {meter}. Add it, or name it in loads.columns.")
        if not is_needed and meter in meters and meters[meter].abs().max() > 0:
            lack = "nothing that burns gas" if meter == FUEL else "no [grid]"
            raise InputError(f"The load file has readings of {meter}, but the configuration has {lack}.")
    meters = meters.assign(**{meter: 0.0 for meter, is_needed in needed.items() if not is_needed})
    found = {}
    for start, settled in days.items():
        rows = meters.loc[start:].iloc[: settled.actuals.steps]
        found[start.date()] = _Day(settled, rows[GRID_KW].to_numpy(), rows[FUEL].to_numpy())
    return found


def _without(days: Mapping[dt.date, _Day], faults: Mapping[dt.date, str]) -> tuple[dict[dt.date, _Day], list[str]]:
    """The days with no fault, and a note on the others. Raises `InputError` if too few are left to be believed."""
    found = {date: day for date, day in days.items() if date not in faults}
    by_fault = {fault: [date for date in faults if faults[date] == fault] for fault in dict.fromkeys(faults.values())}
    said = " ".join(f"On {len(dates):,} day(s), first {dates[0]}, {fault}" for fault, dates in by_fault.items())
    absurd = sum("loads.units" in fault for fault in faults.values())
    if not found or absurd > WRONG_SHARE * (absurd + len(found)):
        raise InputError(said)
    covered = f"What the site really paid (as_run) is counted on only {len(found):,} of the {len(days):,} days."
    return found, [f"{covered} {said}"] if faults else []


def _fault(plant: Plant, day: _Day) -> str | None:
    """Import is judged in each step, because one step can set a month's peak."""
    most_kw = _most_kw(plant, day.settled.actuals)
    for meter, power_kw in ((GRID_KW, day.grid_kw), (FUEL, day.settled.by_hour(day.fuel_kw))):
        if np.isnan(power_kw).any():
            return f"{meter} lacks usable readings."
        if np.abs(power_kw).max() > ABSURD[meter] * most_kw[meter]:
            return f"{meter} is far more than the site could take: check those readings, and loads.units."
    usable_kw = _usable_kw(plant, day.settled)
    if (day.grid_kw - usable_kw).max() > DOUBT_SHARE * usable_kw.max():
        return (
            f"{GRID_KW} does not fit the loads: it shows more import than they and the stores could take at that time. "
            "Look for a spike or for a load that the file lacks, and check the sign and loads.units."
        )
    return None


def _frozen_dates(plant: Plant, days: Mapping[dt.date, _Day], modelled: _Modelled) -> list[dt.date]:
    """A site may hold its import still, or at zero. But then its generators or its stores must follow the loads."""
    hourly = [day.settled.hourly().actuals for day in days.values()]
    dates = np.repeat(np.array(list(days)), [each.steps for each in hourly])
    actuals = Horizon.joined(hourly)
    loads_kw = np.array([*actuals.load_kw.values(), actuals.renewables_kw])
    metered_kw = np.concatenate([day.settled.by_hour(day.fuel_kw) for day in days.values()])
    still = _still_hours(np.concatenate([day.grid_kw for day in days.values()]), len(dates))
    moving = np.ones(len(dates), dtype=bool)
    for hours in still:
        moving[hours] = False
    # What the gas meter is out by in the other hours, in kW or as a ratio, is no fault of the grid meter.
    more_kw = (metered_kw - modelled.fuel_kw)[moving].sum() / max(moving.sum(), 1)
    ratio = (metered_kw[moving].sum() + 1) / (modelled.fuel_kw[moving].sum() + 1)
    stored_kwh = _stores_as_fuel_kwh(plant)

    def accounted_for(hours: slice) -> bool:
        needed_kw = modelled.fuel_kw[hours]
        usual_kwh = needed_kw.sum(), (needed_kw + more_kw).sum(), ratio * needed_kw.sum()
        doubt_kwh = DOUBT_SHARE * needed_kw.sum() + stored_kwh
        balanced = modelled.unbalanced_kw[hours].sum() <= TOLERANCE * modelled.electricity_kw[hours].sum()
        return bool(balanced and min(usual_kwh) - doubt_kwh <= metered_kw[hours].sum() <= max(usual_kwh) + doubt_kwh)

    frozen = (hours for hours in still if np.ptp(loads_kw[:, hours], axis=1).any() and not accounted_for(hours))
    return [date for hours in frozen for date in dates[hours]]


def _still_hours(power_kw: Array, hours: int) -> list[slice]:
    """The whole hours of each long run of one value."""
    steps, changes = len(power_kw) // hours, np.flatnonzero(~np.isclose(power_kw[1:], power_kw[:-1])) + 1
    runs = pairwise([0, *changes.tolist(), len(power_kw)])
    return [slice(-(-first // steps), end // steps) for first, end in runs if end - first >= FROZEN_ELECTRIC_H * steps]


def _stores_as_fuel_kwh(plant: Plant) -> float:
    """About the fuel that it takes to fill every store."""
    generators = (unit for unit in plant.balancing_order("electricity") if unit.max_kw)
    per_kwh = max((float(input_kw(unit, np.array(unit.max_kw))) / unit.max_kw for unit in generators), default=1.0)
    return sum(
        (store.max_soc - store.min_soc) * store.capacity_kwh * (per_kwh if store.carrier == "electricity" else 1.0)
        for store in plant.stores
    )


def _modelled(plant: Plant, days: list[_Day], sign: int = 1) -> _Modelled:
    """By the hour, as an island that is given the metered import as if it were wind, and must supply the export."""
    island = replace(plant, grid=None, rules=Rules(), reserve=Reserve(), pv_om_per_kwh=0.0, wind_om_per_kwh=0.0)
    actuals = Horizon.joined([day.settled.hourly().actuals for day in days])
    grid_kw = sign * np.concatenate([day.settled.by_hour(day.grid_kw) for day in days])
    load_kw = {**actuals.load_kw, "electricity": actuals.load_kw["electricity"] + np.maximum(-grid_kw, 0)}
    given = replace(actuals, load_kw=load_kw, wind_kw=actuals.wind_kw + np.maximum(grid_kw, 0))
    hours, start = 24 * STRETCH_DAYS, given.start
    stretches = [
        Stretch(given.part(slice(first, first + hours + 24), start), min(hours, given.steps - first))
        for first in range(0, given.steps, hours)
    ]
    _, operation = solve(PastPeriod(island, stretches, start.level_kwh, np.zeros(2)), np.array([1.0, 0.0]))
    schedule, counted = operation.schedule, operation.counted
    burnt_kwh = fuel_kw(island, given, schedule, counted)
    unused_kw = np.maximum(schedule.curtailed_kw - actuals.renewables_kw, 0)
    drawing = (unit for unit in plant.converters if unit.source == "electricity")
    used_kw = actuals.load_kw["electricity"] + sum(input_kw(unit, schedule.power_kw[unit.name]) for unit in drawing)
    upkeep = counted.cost - burnt_kwh * plant.fuel_price
    return _Modelled(upkeep, burnt_kwh, used_kw, unused_kw + schedule.unserved_kw["electricity"])


def _fuel_check(plant: Plant, days: list[_Day], modelled: _Modelled) -> FuelCheck | None:
    """Raises `InputError` if the grid meter cannot be this site's as it is read."""
    metered_kwh = sum(float(day.settled.by_hour(day.fuel_kw).sum()) for day in days)
    load_kwh = sum(kw @ day.settled.actuals.hours for day in days for kw in day.settled.actuals.load_kw.values())
    tolerance_kwh = max(TOLERANCE * modelled.fuel_kwh, STORES_SHARE * float(load_kwh))

    def fits(model: _Modelled) -> bool:
        return abs(metered_kwh - model.fuel_kwh) <= tolerance_kwh and model.unbalanced_share <= TOLERANCE

    if modelled.unbalanced_share > WRONG_SHARE:
        raise InputError(f"{_unbalanced(modelled)} {ADVICE}")
    if not fits(modelled) and sum(day.grid_kw.sum() for day in days) < 0:
        turned = _modelled(plant, days, sign=-1)
        nearer = abs(metered_kwh - turned.fuel_kwh) < abs(metered_kwh - modelled.fuel_kwh)
        if fits(turned) or (nearer and turned.unbalanced_share <= modelled.unbalanced_share):
            raise InputError(f"{GRID_KW} fits the loads and the fuel better with the opposite sign. {ADVICE}")
    if not (metered_kwh or modelled.fuel_kwh):
        return None
    return FuelCheck(
        metered_kwh=metered_kwh, modelled_kwh=modelled.fuel_kwh, reproduced=fits(modelled), tolerance_kwh=tolerance_kwh
    )


def _unbalanced(modelled: _Modelled) -> str:
    return (
        f"{GRID_KW} does not fit the loads: with that import, {modelled.unbalanced_share:.0%} of the site's "
        "electricity could not have been supplied or used."
    )


def _fuel_notes(fuel: FuelCheck) -> Iterator[str]:
    more_kwh = fuel.metered_kwh - fuel.modelled_kwh
    said = (
        f"The gas meter shows {abs(more_kwh):,.0f} kWh {'more' if more_kwh > 0 else 'less'} fuel than the configured "
        f"machines need for the same loads and import. Up to {fuel.tolerance_kwh:,.0f} kWh would be normal."
    )
    if more_kwh > fuel.tolerance_kwh:
        yield (
            f"{said} The site may have wasted heat. But its machines may be worse than configured, or the meter may "
            "also feed a kitchen: then the saving is too high. Check the efficiencies and loads.units."
        )
    elif more_kwh < -fuel.tolerance_kwh:
        yield f"{said} The saving may be too low. Check the efficiencies, loads.units, and that all gas is metered."


def _settled(plant: Plant, day: _Day, upkeep: Array) -> SettledDay:
    """A schedule in which only the grid is known, and a ledger that also has the fuel and the upkeep."""
    actuals, nothing = day.settled.actuals, np.zeros(len(day.grid_kw))
    levels = {name: nothing + kwh for name, kwh in actuals.start.level_kwh.items()}
    powers = dict.fromkeys(plant.units, nothing) | {GRID: day.grid_kw}
    schedule = Schedule(powers, levels, nothing, nothing, dict.fromkeys(CARRIERS, nothing))
    bare, burnt_kwh = ledger(plant, actuals, schedule), day.fuel_kw * actuals.hours
    cost = bare.cost + burnt_kwh * plant.fuel_price + upkeep.repeat(len(nothing) // len(upkeep)) * actuals.hours
    counted = Ledger(cost, bare.co2_kg + burnt_kwh * plant.fuel_co2_kg, bare.useful_kwh, bare.primary_kwh + burnt_kwh)
    return SettledDay(actuals, schedule, counted)
