"""One day for the exact engine: what must give way, then the anchors, then the best plan."""

from dataclasses import dataclass

import numpy as np

from solver.day import Array, Day
from solver.easings import LOAD_TIERS, Tier, measure
from solver.exact.model import Model, Total
from solver.exact.optimiser import Optimiser, Outcome, SolverError
from solver.exact.proof import Best, Proof
from solver.objectives import Objectives
from solver.plant import Plant
from solver.schedule import Schedule
from solver.score import Scale, Weights
from solver.solution import Easing

ANCHOR_GAP = 2e-5  # as a share of the objective
TIER_GAP_KWH = 2e-4
NOTHING_KWH = 1e-6
MAX_RATIO_STEPS = 20


@dataclass(frozen=True, eq=False)
class Anchors:
    """corners: a best schedule for each objective. easings: what gives way in the first of them, step by step."""

    ideal: Objectives
    anti_ideal: Objectives
    scale: Scale
    corners: tuple[Schedule, ...]
    easings: tuple[Easing, ...]


def point_of(outcome: Outcome) -> Array:
    if outcome.point is None:
        raise SolverError("HiGHS found no plan")
    return outcome.point


class ExactDay:
    """Raises `SolverError` when HiGHS fails, or when `time_limit_s` is up before the anchors are known."""

    def __init__(self, plant: Plant, day: Day, weights: Weights, time_limit_s: float = 60.0) -> None:
        self._plant, self._day, self._weights = plant, day, weights
        self._model = Model(plant, day, hard_day=False)
        self._optimiser = Optimiser(self._model.program, time_limit_s)
        self._served_kwh = self._model.useful.constant
        self._corners: list[Array] = []
        self._anchors: Anchors | None = None

    def anchors(self) -> Anchors:
        if self._anchors is None:
            self._anchors = self._find_anchors()
        return self._anchors

    def best(self, to_beat: Objectives | None = None) -> Best:
        """The best plan and its bound. Given `to_beat`, a plan already in hand, it looks only for better ones."""
        scale = self.anchors().scale
        return Proof(self._model, self._optimiser, scale, self._served_kwh).run(self._corners, to_beat)

    def _find_anchors(self) -> Anchors:
        cheapest = self._least(self._model.cost)
        if cheapest.point is None:
            self._give_way()
            cheapest = self._least(self._model.cost)
        model = self._model
        corners = [point_of(cheapest), point_of(self._least(model.co2))]
        # With no load served, a plan may put nothing to use, and 1 / utilization has no maximum.
        has_ratio = self._served_kwh > 1e3 * NOTHING_KWH
        if has_ratio:
            corners.append(self._extreme_ratio(min(corners, key=self._ratio), least=True))
        dirtiest = point_of(self._optimiser.relaxed(-model.co2.factors))
        wasteful = self._extreme_ratio(dirtiest, least=False) if has_ratio else None
        dearest = point_of(self._optimiser.relaxed(-model.cost.factors))
        ideal = Objectives(
            min(map(model.cost.at, corners)),
            min(map(model.co2.at, corners)),
            self._utilization(corners[-1] if has_ratio else None),
        )
        anti_ideal = Objectives(model.cost.at(dearest), model.co2.at(dirtiest), self._utilization(wasteful))
        self._corners = corners
        schedules = tuple(map(model.schedule, corners))
        easings = measure(self._plant, self._day, schedules[0], dust=10 * NOTHING_KWH) if model.soft.hard_day else ()
        return Anchors(ideal, anti_ideal, Scale.between(ideal, anti_ideal, self._weights), schedules, easings)

    def _give_way(self) -> None:
        """Find the least that each tier must give, dearest tier first, and hold every later solve to it.

        Only a tier's total is held, so that the score still chooses the hours where there is a choice.
        """
        self._model = model = Model(self._plant, self._day, hard_day=True)
        self._optimiser = optimiser = Optimiser(model.program, self._optimiser.time_left_s)
        point = None
        for tier in Tier:
            if not model.soft.slacks[tier]:
                continue
            factors = model.program.total(model.soft.slacks[tier])
            if point is None or factors @ point > 0:
                point = point_of(optimiser.minimise(factors, TIER_GAP_KWH))
            least = float(factors @ point)
            if least < NOTHING_KWH / 1e3:
                optimiser.forbid(np.flatnonzero(factors).astype(np.int32))
            elif tier in LOAD_TIERS:
                optimiser.add_row(factors, least - NOTHING_KWH, least + NOTHING_KWH)
                self._served_kwh -= least + NOTHING_KWH
            else:
                optimiser.add_row(factors, -np.inf, least + NOTHING_KWH)

    def _least(self, total: Total) -> Outcome:
        relaxed = self._optimiser.relaxed(total.factors)
        if relaxed.point is None:
            return relaxed
        return self._optimiser.minimise(total.factors, ANCHOR_GAP * max(abs(total.at(relaxed.point)), 1.0))

    def _extreme_ratio(self, point: Array, least: bool) -> Array:
        """Dinkelbach's iteration on primary / useful. The maximum is that of the relaxation."""
        primary, useful = self._model.primary, self._model.useful
        for _ in range(MAX_RATIO_STEPS):
            ratio = self._ratio(point)
            excess = primary.factors - ratio * useful.factors
            gap = ANCHOR_GAP * max(ratio * self._served_kwh, 1e-3)
            if least:
                outcome = self._optimiser.minimise(excess, gap, cutoff=float(excess @ point) - gap)
            else:
                excess, gap = -excess, gap / 100
                outcome = self._optimiser.relaxed(excess)
            gain = float(excess @ point) - outcome.value
            if gain > 0:
                point = point_of(outcome)
            if gain <= gap:
                return point
        raise SolverError("the energy utilization did not converge")

    def _ratio(self, point: Array) -> float:
        return self._model.primary.at(point) / self._model.useful.at(point)

    def _utilization(self, point: Array | None) -> float | None:
        if point is None or self._model.primary.at(point) < 1e3 * NOTHING_KWH:
            return None
        return 1 / self._ratio(point)
