"""The highest score, and the proof that no plan scores higher: the outer approximation is refined until it is met."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import replace

from solver.milp.model import Model
from solver.milp.optimiser import Optimiser, OutOfTimeError, point_of
from solver.milp.outer_approximation import Box, OuterApproximation, Span
from solver.plant import Array
from solver.topsis import Scale

GAP, PRICED_GAP = 5e-5, 1e-5
LOWEST_FLOOR = 0.5 + GAP / 2  # at 0.5 and below, the plans that score more form no ball
MAX_SOLVES = 300
MAX_INTEGER_SOLVES = 25


class Proof:
    """After `run`, `point` is the best plan found and `score` its score."""

    def __init__(self, model: Model, optimiser: Optimiser, scale: Scale, payoff_table: Sequence[Array]) -> None:
        self._model, self._optimiser, self._scale = model, optimiser, scale
        self.point = max(payoff_table, key=self._score_of)
        self.score = self._score_of(self.point)
        self.timed_out = False

    def run(self, served_kwh: float, to_beat: float) -> float | None:
        """A score that no plan exceeds, or `None` if time ran out before there was one."""
        floor = max(self.score, to_beat, LOWEST_FLOOR)
        if floor > 1 - GAP:
            return 1.0
        with self._optimiser.for_a_while():
            outer = OuterApproximation(self._model, self._optimiser, self._scale, served_kwh, floor)
            outer.add_tangent(self.point)
            loss = self._branch_and_bound(outer)
        return max(1 - loss, outer.floor) if loss > 0 else None

    def _score_of(self, point: Array) -> float:
        return float(self._scale.closeness(self._model.objectives(point)))

    def _branch_and_bound(self, outer: OuterApproximation) -> float:
        boxes, closed = [outer.whole_box()], math.inf
        most_integer_solves = self._optimiser.integer_solves + MAX_INTEGER_SOLVES
        for _ in range(MAX_SOLVES):
            if not boxes or is_closed(outer, boxes[0].loss) or self._optimiser.integer_solves >= most_integer_solves:
                break
            try:
                loss, parts = self._examine(outer, boxes[0])
            except OutOfTimeError:
                self.timed_out = True
                break
            heapq.heappop(boxes)
            for part in parts:
                heapq.heappush(boxes, part)
            if not parts:
                closed = min(closed, loss)
        return min([closed, *(box.loss for box in boxes)])

    def _examine(self, outer: OuterApproximation, whole: Box) -> tuple[float, list[Box]]:
        """Solve once. Return the box's least loss, and what is left to examine of it."""
        box = outer.tightened(whole)
        if box is None:
            return math.inf, []
        minimum = outer.least_loss(box, GAP / 2, cutoff=1 - outer.floor - 0.9 * GAP)
        box, point = replace(box, loss=max(box.loss, minimum.bound)), minimum.point
        if point is None:
            return box.loss, []
        improved = self._offer(outer, point)
        if is_closed(outer, box.loss):
            return box.loss, []
        tangent_error, envelope_error = outer.errors(point)
        if tangent_error > GAP / 20:
            outer.add_tangent(point)
        if envelope_error > max(tangent_error, GAP / 10):
            return box.loss, split(outer, box, point)
        return box.loss, [box] if improved or tangent_error > GAP / 20 else []

    def _offer(self, outer: OuterApproximation, point: Array) -> bool:
        score = self._score_of(point)
        if score > self.score:
            self.point, self.score = point[: len(self.point)], score
        if score <= outer.floor:
            return False
        outer.raise_floor(score)
        return True


class PricedProof(Proof):
    """A score that is linear in cost and CO2 needs one solve."""

    def run(self, served_kwh: float, to_beat: float) -> float | None:
        model, (on_cost, on_co2, _) = self._model, self._scale.factors
        if self.score > 1 - PRICED_GAP:
            return 1.0
        per_loss = 1 / (on_cost or on_co2)  # in money, since HiGHS's tolerances suit that size
        costs = (on_cost * model.cost.factors + on_co2 * model.co2.factors) * per_loss
        try:
            minimum = self._optimiser.minimise(costs, PRICED_GAP * per_loss, known=[self.point])
        except OutOfTimeError:
            self.timed_out = True
            return None
        self.point = point_of(minimum)
        self.score = self._score_of(self.point)
        return self.score + float((minimum.value - minimum.bound) / per_loss)


def is_closed(outer: OuterApproximation, loss: float) -> bool:
    return loss >= 1 - outer.floor - GAP


def split(outer: OuterApproximation, box: Box, point: Array) -> list[Box]:
    """Cut the wider side at the point, since the envelope is exact on a box's edges."""
    useful, third = outer.place(point)
    if (box.third[1] - box.third[0]) / outer.highest_third > 4 * (box.useful[1] / box.useful[0] - 1):
        return [replace(box, third=half) for half in halves(box.third, third)]
    return [replace(box, useful=half) for half in halves(box.useful, useful)]


def halves(span: Span, at: float) -> tuple[Span, Span]:
    low, high = span
    margin = 0.05 * (high - low)
    at = min(max(at, low + margin), high - margin)
    return (low, at), (at, high)
