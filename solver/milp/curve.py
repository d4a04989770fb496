"""The turbine's output and fuel as a blend of points on its true curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.day import Array, Mask
from solver.exact.program import Columns, Program, Term
from solver.plant import GasTurbine
from solver.turbine import fuel_curve, fuel_kw, recovered_kw


@dataclass(frozen=True, eq=False)
class Outlet:
    """Whatever the turbine makes beyond `beyond_kw` must show in `flows`: its power or, with `is_heat`, its heat.

    The balances imply this for a real plan. Saying it for each point of the curve keeps the relaxation from running
    the turbine flat out for part of a step with nothing sold or vented, which spares most of the branching.
    """

    beyond_kw: Array
    flows: list[Term]
    is_heat: bool = False


def add_curve(
    program: Program, turbine: GasTurbine, output: Columns, off: Columns, least_kw: float, outlets: Sequence[Outlet]
) -> list[Term]:
    """Tie the output to the curve, and return the fuel. No blend reaches across a corner, so both are exact."""
    corners = fuel_curve(turbine)[0]
    heats = recovered_kw(turbine, corners)
    outlets = [outlet for outlet in outlets if not outlet.is_heat or (np.diff(heats) > 0).all()]
    kinks = [np.interp(each.beyond_kw, heats, corners) if each.is_heat else each.beyond_kw for each in outlets]
    bends = corners[1:-1][corners[1:-1] > least_kw]
    most_kw = np.maximum(program.upper[output], least_kw)
    points = np.array([np.clip(kw, least_kw, most_kw) for kw in (0.0, *bends, np.inf, *kinks)])
    repeats = [(points[:index] == kw).any(axis=0) for index, kw in enumerate(points)]
    shares = [program.columns(np.where(repeat, 0.0, 1.0)) for repeat in repeats]

    def blend(values: Array | Mask) -> list[Term]:
        return list(zip(shares, values, strict=True))

    program.equal([(off, 1.0), *blend(np.ones_like(points))], 1.0)
    program.equal([(output, -1.0), *blend(points)], 0.0)
    for bend in bends:
        above, below = program.columns(1.0), program.columns(1.0)
        program.equal([(above, -1.0), *blend(points > bend)], 0.0)
        program.equal([(below, -1.0), (off, 1.0), *blend(points < bend)], 0.0)
        program.never_both(above, below)
    for outlet in outlets:
        made = recovered_kw(turbine, points) if outlet.is_heat else points
        surplus = blend(np.minimum(outlet.beyond_kw - made, 0).round(9))
        telling = (outlet.beyond_kw > 0) & (outlet.beyond_kw < made.max(axis=0))
        program.rows([*outlet.flows, *surplus], lower=0.0, where=telling)
    return blend(fuel_kw(turbine, points))
