"""The TOPSIS score (Eq. 32-34) on fixed anchors, so that any two plans of a day compare."""

import math
from dataclasses import dataclass

import numpy as np

from solver.plant import Array
from solver.plant.objectives import Objectives

FLAT = 1e-6  # an axis whose anchors differ by less than this share of their size tells no plans apart
ROUNDING = 1e-5  # room for what rounding a schedule to three decimals does to its score
TIE = 3e-5  # plans this close to the best score count as equal, and the steadiest of them is taken


@dataclass(frozen=True)
class Weights:
    cost: float = 0.2725
    co2: float = 0.353
    energy_utilization: float = 0.3745


def as_point(objectives: Objectives) -> Array:
    """(cost, CO2, 1 / utilization): less is better on each axis. An undefined ratio is NaN."""
    utilization = objectives.energy_utilization
    return np.array([objectives.cost, objectives.co2_kg, 1 / utilization if utilization else math.nan])


@dataclass(frozen=True, eq=False)
class Scale:
    """The two anchors as points, and each axis's factor. A dropped axis has factor zero and anchors at zero."""

    ideal: Array
    anti_ideal: Array
    factors: Array

    @classmethod
    def between(cls, ideal: Objectives, anti_ideal: Objectives, weights: Weights) -> "Scale":
        best, worst = as_point(ideal), as_point(anti_ideal)
        size = np.hypot(best, worst)
        kept = np.isfinite(size) & (worst - best > FLAT * np.maximum(size, 1.0))
        shares = np.array([weights.cost, weights.co2, weights.energy_utilization])
        factors = np.divide(shares, size, out=np.zeros(3), where=kept)
        return cls(np.where(kept, best, 0.0), np.where(kept, worst, 0.0), factors)

    def closeness(self, points: Array) -> Array:
        """The score of points whose last axis is as in `as_point`.

        Points are held between the anchors, where being worse never scores higher. An undefined ratio counts as
        the worst.
        """
        if not self.factors.any():
            return np.ones(points.shape[:-1])
        held = np.fmax(np.fmin(points, self.anti_ideal), self.ideal)
        to_ideal = np.linalg.norm((held - self.ideal) * self.factors, axis=-1)
        to_anti_ideal = np.linalg.norm((held - self.anti_ideal) * self.factors, axis=-1)
        return np.asarray(to_anti_ideal / (to_ideal + to_anti_ideal))

    def slopes(self, point: Array) -> Array:
        """How fast the score falls as each objective rises from a point."""
        step = np.where(self.factors > 0, 1e-7 * (self.anti_ideal - self.ideal), 1.0)
        return np.asarray((self.closeness(point) - self.closeness(point + np.diag(step))) / step)

    def score(self, objectives: Objectives) -> float:
        return float(self.closeness(as_point(objectives)))
