"""The highest score, and the proof that no plan scores higher: the fence is drawn in until it meets the best plan."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import replace

from solver.day import Array
from solver.exact.fence import Box, Fence, Span
from solver.exact.model import Model
from solver.exact.optimiser import Optimiser, OutOfTimeError
from solver.score import Scale

GAP = 5e-5
LOWEST_FLOOR = 0.5 + GAP / 2  # at 0.5 and below, the plans that score more form no ball
MAX_SOLVES = 300
MAX_INTEGER_SOLVES = 25


class Proof:
    """After `run`, `point` is the best plan found and `score` its score."""

    def __init__(self, model: Model, optimiser: Optimiser, scale: Scale, corners: Sequence[Array]) -> None:
        self._model, self._optimiser, self._scale = model, optimiser, scale
        self.point = max(corners, key=self._score_of)
        self.score = self._score_of(self.point)
        self.timed_out = False

    def run(self, served_kwh: float, to_beat: float) -> float | None:
        """A score that no plan exceeds, or `None` if time ran out before there was one."""
        floor = max(self.score, to_beat, LOWEST_FLOOR)
        if floor > 1 - GAP:
            return 1.0
        with self._optimiser.for_a_while():
            fence = Fence(self._model, self._optimiser, self._scale, served_kwh, floor)
            fence.add_tangent(self.point)
            loss = self._branch_and_bound(fence)
        return max(1 - loss, fence.floor) if loss > 0 else None

    def _score_of(self, point: Array) -> float:
        return float(self._scale.closeness(self._model.objectives(point)))

    def _branch_and_bound(self, fence: Fence) -> float:
        boxes, closed = [fence.whole_box()], math.inf
        most_integer_solves = self._optimiser.integer_solves + MAX_INTEGER_SOLVES
        for _ in range(MAX_SOLVES):
            if not boxes or is_closed(fence, boxes[0].loss) or self._optimiser.integer_solves >= most_integer_solves:
                break
            try:
                loss, parts = self._examine(fence, boxes[0])
            except OutOfTimeError:
                self.timed_out = True
                break
            heapq.heappop(boxes)
            for part in parts:
                heapq.heappush(boxes, part)
            if not parts:
                closed = min(closed, loss)
        return min([closed, *(box.loss for box in boxes)])

    def _examine(self, fence: Fence, whole: Box) -> tuple[float, list[Box]]:
        """Solve once. Return the box's least loss, and what is left to examine of it."""
        box = fence.tightened(whole)
        if box is None:
            return math.inf, []
        outcome = fence.least_loss(box, GAP / 2, cutoff=1 - fence.floor - 0.9 * GAP)
        box, point = replace(box, loss=max(box.loss, outcome.bound)), outcome.point
        if point is None:
            return box.loss, []
        improved = self._offer(fence, point)
        if is_closed(fence, box.loss):
            return box.loss, []
        tangent_error, envelope_error = fence.errors(point)
        if tangent_error > GAP / 20:
            fence.add_tangent(point)
        if envelope_error > max(tangent_error, GAP / 10):
            return box.loss, split(fence, box, point)
        return box.loss, [box] if improved or tangent_error > GAP / 20 else []

    def _offer(self, fence: Fence, point: Array) -> bool:
        score = self._score_of(point)
        if score > self.score:
            self.point, self.score = point[: len(self.point)], score
        if score <= fence.floor:
            return False
        fence.raise_floor(score)
        return True


def is_closed(fence: Fence, loss: float) -> bool:
    return loss >= 1 - fence.floor - GAP


def split(fence: Fence, box: Box, point: Array) -> list[Box]:
    """Cut the wider side at the point, since the envelope is exact on a box's edges."""
    useful, third = fence.place(point)
    if (box.third[1] - box.third[0]) / fence.highest_third > 4 * (box.useful[1] / box.useful[0] - 1):
        return [replace(box, third=half) for half in halves(box.third, third)]
    return [replace(box, useful=half) for half in halves(box.useful, useful)]


def halves(span: Span, at: float) -> tuple[Span, Span]:
    low, high = span
    margin = 0.05 * (high - low)
    at = min(max(at, low + margin), high - margin)
    return (low, at), (at, high)
