"""The TOPSIS score (Eq. 32-34) on fixed anchors, so that any two plans of a day compare."""

import math
from dataclasses import dataclass

import numpy as np

from solver.plant import Array
from solver.plant.objectives import Objectives

FLAT = 1e-6  # an axis whose anchors differ by less than this share of their size tells no plans apart
ROUNDING = 1e-5  # room for what rounding a schedule to three decimals does to its score
LEAST_COST_SHARE = 0.002  # of the weights: where cost has none, it still settles ties
TIE = 3e-5  # plans this close to the best score count as equal, and the steadiest of them is taken


@dataclass(frozen=True)
class Weights:
    """With `co2_price_per_t` the three weights do not count: the best plan has the least cost plus priced CO2."""

    cost: float = 0.2725
    co2: float = 0.353
    energy_utilization: float = 0.3745
    co2_price_per_t: float | None = None

    @property
    def co2_price_per_kg(self) -> float:
        """What CO2 adds to a bill: nothing, unless it is priced."""
        return (self.co2_price_per_t or 0.0) / 1000


@dataclass(frozen=True)
class Tradeoff:
    """A plan's score made linear, in money: what a kg of CO2, and a kWh taken in or put to use, count for beside cost.

    per_kwh: what a kWh of that plan's load came to, counted so.
    bill: how many times its price a demand charge counts, so that it weighs as it does against cost alone.
    """

    co2: float
    primary: float
    useful: float
    per_kwh: float
    bill: float

    @classmethod
    def at(
        cls, plan: Objectives, ideal: Objectives, anti_ideal: Objectives, weights: Weights, kwh: float
    ) -> "Tradeoff":
        """Each axis counts by its factor in the score. `kwh` is the energy that the plan puts to use."""
        sizes, kwh = np.hypot(as_point(ideal), as_point(anti_ideal)), max(kwh, 1.0)
        sizes[0] = max(sizes[0], 1e-3 * kwh)
        if weights.co2_price_per_t is None:
            shares = np.array([weights.cost, weights.co2, weights.energy_utilization])
            shares[0] = max(shares[0], LEAST_COST_SHARE * shares.sum())
            prices = np.divide(shares * sizes[0] / shares[0], sizes, out=np.zeros(3), where=sizes > 1e-6)
            (_, co2, ratio), bill = prices.tolist(), float(shares.sum() / shares[0])
        else:
            co2, ratio, bill = weights.co2_price_per_kg, 0.0, 1.0
        cost, co2_kg, used = np.nan_to_num(as_point(plan)).tolist()
        per_kwh = max(abs(cost) + co2 * co2_kg + ratio * used, 0.1 * float(sizes[0])) / kwh
        return cls(co2, ratio / kwh, -ratio * used / kwh, per_kwh, bill)

    def of(self, cost: Array, co2_kg: Array, primary_kwh: Array, useful_kwh: Array) -> Array:
        return cost + self.co2 * co2_kg + self.primary * primary_kwh + self.useful * useful_kwh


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
        best, worst = np.where(kept, best, 0.0), np.where(kept, worst, 0.0)
        if weights.co2_price_per_t is not None:
            prices = np.array([1.0, weights.co2_price_per_kg, 0.0]) * kept
            return PricedScale(best, worst, prices / (prices @ (worst - best) or 1.0))
        shares = np.array([weights.cost, weights.co2, weights.energy_utilization])
        return cls(best, worst, np.divide(shares, size, out=np.zeros(3), where=kept))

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


class PricedScale(Scale):
    """Cost plus priced CO2, on a straight line from 1 at the ideal to 0 at the anti-ideal."""

    def closeness(self, points: Array) -> Array:
        return np.asarray(np.clip(1 - (points - self.ideal)[..., :2] @ self.factors[:2], 0.0, 1.0))

    def slopes(self, point: Array) -> Array:
        return self.factors
