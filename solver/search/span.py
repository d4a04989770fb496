"""How a gene between 0 and 1 picks a value from a range."""

from typing import NamedTuple

import numpy as np

from solver.plant import Array
from solver.plant.following import ZERO, within

TINY = 1e-9  # kW or kWh: below this, a difference is rounding error
NOISE = 1e-5  # what the exact engine's tolerances may leave in a seed; far below the published decimals
PLATEAU = 0.1  # genes this close to one half all give the pivot


def leanings(genes: Array) -> Array:
    """Genes as -1 (the low end) to 1 (the high end), with a plateau at 0 (the pivot)."""
    centred = genes - 0.5
    centred -= centred.clip(-PLATEAU, PLATEAU)
    centred *= 1 / (0.5 - PLATEAU)
    return centred


def genes_for(leaning: Array) -> Array:
    """The inverse of `leanings`."""
    return np.asarray(0.5 + leaning * (0.5 - PLATEAU) + np.sign(leaning) * PLATEAU)


class Span(NamedTuple):
    """A feasible range, and the point inside it where the costs have a kink, such as an idle store.

    Best plans mostly sit on an end or on the pivot, so genes can hit all three exactly.
    """

    low: Array
    pivot: Array
    high: Array

    def value(self, leaning: Array) -> Array:
        up = np.maximum(leaning, ZERO)
        return self.pivot + up * (self.high - self.pivot) + (leaning - up) * (self.pivot - self.low)

    def leaning(self, value: Array) -> Array:
        """The leaning that gives `value`, or the nearest value in the range."""
        offset = value - self.pivot
        reach = np.where(offset > 0, self.high - self.pivot, self.pivot - self.low)
        return np.where(np.abs(offset) > TINY, within(offset / np.maximum(reach, TINY), -1.0, 1.0), 0.0)
