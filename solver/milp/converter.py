"""A converter in the linear model: on or off, its minimum times and its ramp."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.milp.curve import Outlet, add_curve
from solver.milp.elastic import SoftLimits
from solver.milp.program import Columns, Program, Term, earlier
from solver.plant import Array, Converter, Horizon
from solver.plant.ratings import MOMENT_H, capacity_kw, input_scale
from solver.relaxations import Tier, as_late_as_possible


@dataclass(frozen=True, eq=False)
class Commitment:
    on: Columns
    off: Columns
    start: Columns
    stop: Columns


def add_converter(
    program: Program, soft: SoftLimits, unit: Converter, horizon: Horizon, output: Columns, outlets: Sequence[Outlet]
) -> tuple[list[Term], Commitment | None]:
    """Returns the input in kW and, where being on differs from being off, the commitment."""
    capacity, scale = capacity_kw(unit, horizon), input_scale(unit, horizon)
    commitment = _add_commitment(program, soft, unit, horizon, capacity) if unit.switches else None
    if unit.ramp_kw_per_hour is not None:
        _add_ramp(program, soft, unit, horizon, output, commitment)
    if not (commitment or unit.part_load):
        return [(output, scale / unit.efficiency)], None
    off = commitment.off if commitment else program.columns(0.0)
    return add_curve(program, unit, output, off, scale, outlets), commitment


def _add_commitment(
    program: Program, soft: SoftLimits, unit: Converter, horizon: Horizon, capacity: Array
) -> Commitment:
    """Starts and stops, and the minimum times that follow each."""
    on, off = program.columns(np.where(capacity > 0, 1.0, 0.0)), program.columns(1.0)
    program.equal([(on, 1.0), (off, 1.0)], 1.0)
    program.never_both(on, off, threshold=(unit.name, 0.0), binary=True)
    before, step = horizon.start.converters.get(unit.name), np.arange(horizon.steps)
    counted = (step > 0) | (before is not None)
    was_on = before is not None and before.power_kw > 0
    start, stop = program.columns(counted * 1.0), program.columns(counted * 1.0)
    carried = (step == 0) * float(was_on)
    program.rows([(on, 1.0), (earlier(on), -1.0), (start, -1.0), (stop, 1.0)], carried, carried, counted)

    begins, outages = np.cumsum(horizon.hours) - horizon.hours, np.cumsum(capacity == 0)
    recent_starts: list[Term] = [(start, 1.0)]
    recent_stops: list[Term] = [(stop, 1.0)]
    for back in range(1, horizon.steps):
        since = np.where(step >= back, begins - begins[step - back] + MOMENT_H, np.inf)
        if since.min() >= max(unit.min_up_hours, unit.min_down_hours):
            break
        recent_starts.append((earlier(start, back), (since < unit.min_up_hours) & (outages == outages[step - back])))
        recent_stops.append((earlier(stop, back), since < unit.min_down_hours))
    program.rows([*recent_starts, (on, -1.0)], upper=0.0)
    program.rows([*recent_stops, (on, 1.0)], upper=1.0)

    if before is not None:
        held = before.hours_in_state + begins + MOMENT_H
        if was_on:
            stops = np.where((held < unit.min_up_hours) & (outages == 0), 0.0, np.inf)
            soft.at_most(Tier.TRIP, [(stop, 1.0)], stops, max(unit.min_kw, 1.0) * as_late_as_possible(horizon))
        else:
            program.upper[on[held < unit.min_down_hours]] = 0.0
    return Commitment(on, off, start, stop)


def _add_ramp(
    program: Program, soft: SoftLimits, unit: Converter, horizon: Horizon, output: Columns, switch: Commitment | None
) -> None:
    before, capacity = horizon.start.converters.get(unit.name), capacity_kw(unit, horizon)
    first = np.arange(horizon.steps) == 0
    counted = ~first | (before is not None)
    carried = np.where(first, before.power_kw if before else 0.0, 0.0)
    allowed = ramp = (unit.ramp_kw_per_hour or 0.0) * horizon.hours
    rise: list[Term] = [(output, 1.0), (earlier(output), -1.0)]
    fall: list[Term] = [(output, -1.0), (earlier(output), 1.0)]
    if switch:
        # Tying the allowance to on, start and stop says the same for whole numbers, and more for the LP.
        jump = np.maximum(ramp, unit.min_kw)
        rise += [(switch.on, -ramp), (switch.start, ramp - jump), (switch.stop, unit.min_kw * ~first)]
        fall += [(switch.on, -ramp), (switch.start, ramp + unit.min_kw), (switch.stop, -jump)]
        allowed = np.zeros(horizon.steps)
    # A unit that is measured on its way up to the minimum may always get there.
    rises_from = np.where(carried > 0, np.maximum(carried, unit.min_kw - ramp), 0.0)
    program.rows(rise, upper=allowed + rises_from, where=counted)

    highest = np.where(first, carried, np.roll(capacity, 1))
    squeeze = np.where(capacity > 0, np.maximum(highest - ramp - capacity, 0.0), 0.0)
    if squeeze.any():
        # Derating or a present limit may pull the unit down faster than its ramp, but only to its capacity.
        pulled, spare = program.columns(squeeze), program.columns(capacity)
        program.equal([(output, 1.0), (spare, 1.0)], capacity)
        program.never_both(pulled, spare)
        fall.append((pulled, -1.0))
    soft.at_most(Tier.TRIP, fall, np.where(counted & (capacity > 0), allowed - carried, np.inf), 1.0)
