"""The least that an elastic model must relax, tier by tier."""

from typing import NamedTuple

import numpy as np

from solver.milp.model import Model, Total
from solver.milp.optimiser import LOOSE, Optimiser, point_of
from solver.plant import Array
from solver.relaxations import LOAD_TIERS, Tier

GAP_KWH = 2e-4
NOTHING_KWH = 1e-6


class LeastRelaxed(NamedTuple):
    """`known` holds a point that relaxes no more."""

    known: list[Array]
    unserved_kwh: float
    proven: bool


def least_relaxed(model: Model, optimiser: Optimiser, bill: Total) -> LeastRelaxed:
    """Find the least for each tier, gravest first, and hold every later solve to it.

    Only a tier's total is held, so that the score still chooses the hours where there is a choice. The highest imports
    are held to those of the least `bill`, before final levels are.
    """
    stress = max(1.0, 0.01 / model.horizon.hours[0])  # in a step of seconds, a trace of energy is a visible power
    known: list[Array] = []
    unserved_kwh, proven = 0.0, True
    for tier in Tier:
        if tier is Tier.FINAL_LEVEL and len(model.excess):
            # A demand charge is paid once for a month, so its price alone decides it, and the score has no say.
            gap = 2e-5 * abs(float(bill.factors @ known[0])) + GAP_KWH
            known = [point_of(optimiser.minimise(bill.factors, gap, known=known))]
            optimiser.cap(model.excess, np.maximum(known[0][model.excess], 0.0))
        if not model.soft.slacks[tier]:
            continue
        factors = model.program.total(model.soft.slacks[tier])
        if not known or factors @ known[0] > 0:
            minimum = optimiser.minimise(factors, GAP_KWH, known=known)
            known, proven = [point_of(minimum)], proven and minimum.value - minimum.bound <= LOOSE * GAP_KWH
        least = float(factors @ known[0])
        if least < NOTHING_KWH / 1e3:
            optimiser.cap(np.flatnonzero(factors).astype(np.int32), 0.0)
        elif tier in LOAD_TIERS.values():
            optimiser.add_row(stress * factors, stress * least - NOTHING_KWH, stress * least + NOTHING_KWH)
            unserved_kwh += least + NOTHING_KWH
        else:
            optimiser.add_row(stress * factors, -np.inf, stress * least + NOTHING_KWH)
    return LeastRelaxed(known, unserved_kwh, proven)
