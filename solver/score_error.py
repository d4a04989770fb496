"""How far a published plan may score above a true bound, which speaks of plans with exact numbers."""

from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np

from solver.milp.optimiser import DUST
from solver.plant import GRID, Horizon, Plant, Schedule
from solver.plant.objectives import evaluate, ledger
from solver.rounding import TELLING_KW
from solver.topsis import Scale, as_point


def score_error(plant: Plant, horizon: Horizon, scale: Scale, schedule: Schedule) -> float:
    """The most that rounding can have added to a schedule's score, plus HiGHS's tolerance.

    Rounding moves a power by less than `TELLING_KW`. At worst each power moved that far, in each step, to the good.
    """
    counted = np.array(astuple(ledger(plant, horizon, schedule)))
    moved = np.zeros(len(counted))
    for either_way in _nudged(plant, schedule):
        changes = [np.abs(np.array(astuple(ledger(plant, horizon, each))) - counted) for each in either_way]
        moved += np.max(changes, axis=0).sum(axis=1)
    (cost, co2_kg, useful_kwh, primary_kwh), (*_, all_useful_kwh, all_primary_kwh) = moved, counted.sum(axis=1)
    ratio = (all_primary_kwh + primary_kwh) / (all_useful_kwh - useful_kwh) if all_useful_kwh > useful_kwh else np.nan
    point = as_point(evaluate(plant, horizon, schedule))
    worst = np.array([point[0] + cost, point[1] + co2_kg, ratio])
    return max(float(scale.closeness(point) - scale.closeness(worst)), 0.0) + DUST


def _nudged(plant: Plant, schedule: Schedule) -> Iterator[list[Schedule]]:
    """For each power that an objective counts, the schedule with it higher, and lower. No unit starts or stops."""
    powers, unserved, ways = schedule.power_kw, schedule.unserved_kw, (TELLING_KW, -TELLING_KW)
    yield [replace(schedule, power_kw={**powers, GRID: powers[GRID] + kw}) for kw in ways]
    for name in (unit.name for unit in plant.converters):
        outputs = (np.maximum(powers[name] + kw, powers[name] / 2) * (powers[name] > 0) for kw in ways)
        yield [replace(schedule, power_kw={**powers, name: output_kw}) for output_kw in outputs]
    for carrier, shed_kw in unserved.items():
        yield [replace(schedule, unserved_kw={**unserved, carrier: shed_kw + kw * (shed_kw > 0)}) for kw in ways]
