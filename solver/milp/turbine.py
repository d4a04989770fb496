"""The turbine in the linear model: on or off, its fuel curve, minimum times and ramp."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day
from solver.easings import Tier
from solver.exact.curve import Outlet, add_curve
from solver.exact.giving import SoftLimits
from solver.exact.program import Columns, Program, Term, earlier
from solver.plant import GasTurbine
from solver.turbine import capacity_kw

BARELY_ON_KW = 0.002  # "on" must survive rounding, also for a turbine with a start cost but no minimum output
MOMENT_H = 1e-9


@dataclass(frozen=True, eq=False)
class TurbineColumns:
    """`fuel` is a sum of terms, in kW. `on` and `start` exist only where being on differs from being off."""

    output: Columns
    fuel: list[Term]
    on: Columns | None = None
    start: Columns | None = None


def add_turbine(
    program: Program, soft: SoftLimits, turbine: GasTurbine | None, day: Day, outlets: Sequence[Outlet]
) -> TurbineColumns:
    if turbine is None:
        return TurbineColumns(program.columns(0.0), [])
    capacity = capacity_kw(turbine, day)
    output = program.columns(capacity)
    if not turbine.switches:
        add_ramp(program, soft, turbine, day, output, None)
        if not turbine.part_load:
            return TurbineColumns(output, [(output, 1 / turbine.efficiency)])
        return TurbineColumns(output, add_curve(program, turbine, output, program.columns(0.0), 0.0, outlets))
    on, off = program.columns(np.where(capacity > 0, 1.0, 0.0)), program.columns(1.0)
    program.equal([(on, 1.0), (off, 1.0)], 1.0)
    program.never_both(on, off)
    fuel = add_curve(program, turbine, output, off, max(turbine.min_kw, BARELY_ON_KW), outlets)
    start, stop = add_switching(program, soft, turbine, day, on)
    add_ramp(program, soft, turbine, day, output, (on, start, stop))
    return TurbineColumns(output, fuel, on, start)


def add_switching(
    program: Program, soft: SoftLimits, turbine: GasTurbine, day: Day, on: Columns
) -> tuple[Columns, Columns]:
    """Starts and stops, and the minimum times that follow each."""
    before = day.start.turbine
    first = np.arange(day.steps) == 0
    counted = ~first if before is None else np.ones(day.steps, dtype=bool)
    was_on = before is not None and before.power_kw > 0
    start, stop = program.columns(counted * 1.0), program.columns(counted * 1.0)
    carried = first * float(was_on)
    program.rows([(on, 1.0), (earlier(on), -1.0), (start, -1.0), (stop, 1.0)], carried, carried, counted)

    begins = np.cumsum(day.hours) - day.hours
    outages = np.cumsum(program.upper[on] == 0)
    recent_starts: list[Term] = [(start, 1.0)]
    recent_stops: list[Term] = [(stop, 1.0)]
    for back in range(1, min(day.steps, int(max(turbine.min_up_hours, turbine.min_down_hours)) + 2)):
        since = begins - np.roll(begins, back) + MOMENT_H
        unbroken = outages == np.roll(outages, back)
        recent_starts.append((earlier(start, back), (since < turbine.min_up_hours) & unbroken))
        recent_stops.append((earlier(stop, back), since < turbine.min_down_hours))
    program.rows([*recent_starts, (on, -1.0)], upper=0.0)
    program.rows([*recent_stops, (on, 1.0)], upper=1.0)

    if before is not None:
        held = before.hours_in_state + begins + MOMENT_H
        if was_on:
            # A trip that cannot be avoided comes as late as it can.
            weight = max(turbine.min_kw, 1.0) * np.arange(day.steps, 0, -1)
            bound = (held < turbine.min_up_hours) & (outages == 0)
            soft.at_most(Tier.TRIP, [(stop, 1.0)], np.zeros(day.steps), bound, weight)
        else:
            program.upper[on[held < turbine.min_down_hours]] = 0.0
    return start, stop


def add_ramp(
    program: Program,
    soft: SoftLimits,
    turbine: GasTurbine,
    day: Day,
    output: Columns,
    switching: tuple[Columns, Columns, Columns] | None,
) -> None:
    if turbine.ramp_kw_per_hour is None:
        return
    before, capacity = day.start.turbine, capacity_kw(turbine, day)
    first = np.arange(day.steps) == 0
    counted = ~first if before is None else np.ones(day.steps, dtype=bool)
    carried: Array = first * (before.power_kw if before else 0.0)
    ramp = turbine.ramp_kw_per_hour * day.hours
    rise: list[Term] = [(output, 1.0), (earlier(output), -1.0)]
    fall: list[Term] = [(output, -1.0), (earlier(output), 1.0)]
    allowed = ramp
    if switching:
        # Tying the allowance to on, start and stop says the same for whole numbers, and more for the relaxation.
        on, start, stop = switching
        jump = np.maximum(ramp, turbine.min_kw)
        rise += [(on, -ramp), (start, ramp - jump), (stop, turbine.min_kw * ~first)]
        fall += [(on, -ramp), (start, ramp + turbine.min_kw), (stop, -jump)]
        allowed = np.zeros(day.steps)
    # A turbine that is measured on its way up to the minimum may always get there.
    rises_from = np.where(carried > 0, np.maximum(carried, turbine.min_kw - ramp), 0.0)
    program.rows(rise, upper=allowed + rises_from, where=counted)

    highest = np.where(first, carried, np.roll(capacity, 1))
    squeeze = np.where(capacity > 0, np.maximum(highest - ramp - capacity, 0.0), 0.0)
    if squeeze.any():
        # Derating may pull the turbine down faster than its ramp, but no further than to its capacity.
        pulled, spare = program.columns(squeeze), program.columns(capacity)
        program.equal([(output, 1.0), (spare, 1.0)], capacity)
        program.never_both(pulled, spare)
        fall.append((pulled, -1.0))
    soft.at_most(Tier.TRIP, fall, allowed - carried, counted & (capacity > 0), weight=1.0)
