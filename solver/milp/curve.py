"""A converter's output and input as a blend of points on its part-load curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.milp.program import Columns, Program, Term
from solver.plant import Array, Converter, Mask
from solver.plant.ratings import BARELY_ON_KW, input_curve, input_kw, recovered_kw


@dataclass(frozen=True, eq=False)
class Outlet:
    """Whatever a generator makes beyond `beyond_kw` must show in `flows`: its power or, with `is_heat`, its heat.

    The balances imply this for a real plan. Saying it for each point of the curve keeps the LP from running the unit
    flat out for part of a step with nothing sold or vented, which spares most of the branching.
    """

    beyond_kw: Array
    flows: list[Term]
    is_heat: bool


def add_curve(
    program: Program, unit: Converter, output: Columns, off: Columns, scale: Array | float, outlets: Sequence[Outlet]
) -> list[Term]:
    """Tie the output to the curve, and return the input. No blend reaches across a breakpoint, so both are exact."""
    least_kw = max(unit.min_kw, BARELY_ON_KW) if unit.switches else 0.0
    breakpoints = input_curve(unit)[0]
    heats = recovered_kw(unit, breakpoints)
    outlets = [outlet for outlet in outlets if not outlet.is_heat or (np.diff(heats) > 0).all()]
    kinks = [np.interp(each.beyond_kw, heats, breakpoints) if each.is_heat else each.beyond_kw for each in outlets]
    bends = breakpoints[1:-1][breakpoints[1:-1] > least_kw]
    most_kw = np.maximum(program.upper[output], least_kw)
    points = np.array([np.clip(kw, least_kw, most_kw) for kw in (0.0, *bends, np.inf, *kinks)])
    is_new = np.array([(points[:index] != kw).all(axis=0) for index, kw in enumerate(points)])
    points, shares = points[is_new.any(axis=1)], [program.columns(new * 1.0) for new in is_new if new.any()]

    def blend(values: Array | Mask) -> list[Term]:
        return list(zip(shares, values, strict=True))

    program.equal([(off, 1.0), *blend(np.ones_like(points))], 1.0)
    program.equal([(output, -1.0), *blend(points)], 0.0)
    for bend in bends:
        above, below = program.columns(1.0), program.columns(1.0)
        program.equal([(above, -1.0), *blend(points > bend)], 0.0)
        program.equal([(below, -1.0), (off, 1.0), *blend(points < bend)], 0.0)
        program.never_both(above, below, threshold=(unit.name, bend))
    for outlet in outlets:
        made = recovered_kw(unit, points, scale) if outlet.is_heat else points
        surplus = blend(np.minimum(outlet.beyond_kw - made, 0).round(9))
        telling = (outlet.beyond_kw > 0) & (outlet.beyond_kw < made.max(axis=0))
        program.rows([*outlet.flows, *surplus], lower=0.0, where=telling)
    return blend(input_kw(unit, points, scale)) if unit.part_load else [(output, scale / unit.efficiency)]
