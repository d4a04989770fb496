"""The highest score, and the proof that no plan scores higher.

Measure a plan from the ideal, in units that put the anti-ideal at the unit vector A, and call that w. The plans that
score at least c > 0.5 form a ball around -m A, with m = (1 - c)^2 / (2c - 1). For each of them

    1 - score >= |w + m A| - m,

and the right side, the `loss`, is convex: tangent planes fence it in from below. The third axis is primary / useful,
which McCormick's envelope fences in on a box; boxes are split until the fence meets the best plan found.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solver.day import Array
from solver.exact.model import Model, Total
from solver.exact.optimiser import Optimiser, OutOfTimeError
from solver.objectives import Objectives
from solver.schedule import Schedule
from solver.score import Scale

GAP = 5e-5
ROUNDING = 1e-5  # what rounding to three decimals may add to a score
LOWEST_BALL = 0.5 + GAP / 2
MAX_SOLVES = 300


@dataclass(frozen=True, eq=False)
class Best:
    """The schedule is unrounded. If time ran out, `bound` is what had been proven by then, or `None`."""

    schedule: Schedule
    score: float
    bound: float | None
    timed_out: bool = False


@dataclass(frozen=True, order=True)
class Box:
    """A range of useful energy (as a multiple of the load served) and of the third axis, and its least loss."""

    loss: float
    useful: tuple[float, float]
    third: tuple[float, float]


class Proof:
    def __init__(self, model: Model, optimiser: Optimiser, scale: Scale, served_kwh: float) -> None:
        self._model, self._optimiser, self._scale, self._served_kwh = model, optimiser, scale, served_kwh
        self._highs = optimiser.highs
        span = (scale.anti_ideal - scale.ideal) * scale.factors
        length = float(np.linalg.norm(span)) or 1.0
        self._per_unit, self._anti = scale.factors / length, span / length
        first = len(model.program.lower)
        self._w = np.arange(first, first + 3)
        self._loss, self._useful, self._primary = first + 3, first + 4, first + 5
        self._width = first + 6
        self._tangents: dict[int, Array] = {}
        self._envelope: list[int] = []
        self._point, self._score, self._to_beat = np.zeros(0), -1.0, LOWEST_BALL
        self._solves = 0

    def run(self, corners: Sequence[Array], to_beat: Objectives | None) -> Best:
        for corner in corners:
            self._offer(corner)
        if to_beat is not None:
            self._to_beat = max(self._to_beat, self._scale.score(to_beat))
        if self._score > 1 - GAP:
            return Best(self._model.schedule(self._point), self._score, 1.0)
        rows = self._highs.getNumRow()
        self._extend_program()
        try:
            loss, timed_out = self._branch_and_bound()
        finally:
            added = np.arange(rows, self._highs.getNumRow(), dtype=np.int32)
            self._highs.deleteRows(len(added), added)
            self._highs.deleteCols(6, np.arange(self._w[0], self._width, dtype=np.int32))
        bound = min(max(1 - loss, self._to_beat) + ROUNDING, 1.0) if loss > 0 else None
        return Best(self._model.schedule(self._point), self._score, bound, timed_out)

    def _branch_and_bound(self) -> tuple[float, bool]:
        useful = self._model.useful
        most_kwh = float(np.maximum(useful.factors, 0) @ np.where(useful.factors > 0, self._model.program.upper, 0))
        most = 1 + (most_kwh + 1e-3) / self._served_kwh if self._per_unit[2] else 1.0
        boxes, closed = [Box(0.0, (1.0, most), (0.0, float(self._anti[2])))], math.inf
        try:
            while boxes and not self._is_closed(boxes[0].loss) and self._solves < MAX_SOLVES:
                loss, parts = self._examine(boxes[0])
                heapq.heappop(boxes)
                for part in parts:
                    heapq.heappush(boxes, part)
                closed = closed if parts else min(closed, loss)
        except OutOfTimeError:
            return min(closed, boxes[0].loss), True
        return min([closed, *(box.loss for box in boxes)]), False

    def _examine(self, box: Box) -> tuple[float, list[Box]]:
        """Solve once. Return the box's least loss, and what is left to examine of it."""
        self._solves += 1
        box = replace(box, third=(box.third[0], min(box.third[1], self._highest_third())))
        if box.third[0] > box.third[1]:
            return math.inf, []
        self._enclose(box)
        outcome = self._optimiser.minimise(self._unit(self._loss), GAP / 2, cutoff=1 - self._to_beat - 0.9 * GAP)
        box = replace(box, loss=max(box.loss, outcome.bound))
        if outcome.point is None:
            return box.loss, []
        point, before = outcome.point, self._to_beat
        self._offer(point)
        if self._is_closed(box.loss):
            return box.loss, []
        w = point[self._w]
        tangent_error = self._loss_at(w) - point[self._loss]
        envelope_error = self._loss_at(self._place(point)) - self._loss_at(w)
        if tangent_error > GAP / 20:
            self._add_tangents(w)
        if envelope_error > max(tangent_error, GAP / 10):
            return box.loss, self._split(box, point)
        progress = tangent_error > GAP / 20 or self._to_beat > before
        return box.loss, [box] if progress else []

    def _split(self, box: Box, point: Array) -> list[Box]:
        def halves(span: tuple[float, float], at: float) -> list[tuple[float, float]]:
            low, high = span
            at = min(max(at, low + 0.05 * (high - low)), high - 0.05 * (high - low))
            return [(low, at), (at, high)]

        if (box.third[1] - box.third[0]) / self._highest_third() > 4 * (box.useful[1] / box.useful[0] - 1):
            return [replace(box, third=half) for half in halves(box.third, float(self._place(point)[2]))]
        return [replace(box, useful=half) for half in halves(box.useful, float(point[self._useful]))]

    def _is_closed(self, loss: float) -> bool:
        return loss >= 1 - self._to_beat - GAP

    def _offer(self, point: Array) -> None:
        score = float(self._scale.closeness(self._objectives(point)))
        if score > self._score:
            self._point, self._score = point, score
        if score > self._to_beat:
            self._to_beat = score
            for row, normal in self._tangents.items():
                self._highs.changeRowBounds(row, -math.inf, self._offset(normal))

    def _objectives(self, point: Array) -> Array:
        model = self._model
        ratio = model.primary.at(point) / model.useful.at(point) if self._per_unit[2] else 0.0
        return np.array([model.cost.at(point), model.co2.at(point), ratio])

    def _place(self, point: Array) -> Array:
        return np.maximum(self._objectives(point) - self._scale.ideal, 0) * self._per_unit

    @property
    def _shift(self) -> float:
        return (1 - self._to_beat) ** 2 / (2 * self._to_beat - 1)

    def _loss_at(self, w: Array) -> float:
        return float(np.linalg.norm(w + self._shift * self._anti)) - self._shift

    def _highest_third(self) -> float:
        """How far along the third axis the ball reaches, where no axis is below the ideal."""
        loss, along = 1 - self._to_beat, self._shift * float(self._anti[2])
        return math.sqrt(loss**2 + 2 * loss * self._shift + along**2) - along

    def _offset(self, normal: Array) -> float:
        return self._shift * (1 - float(normal @ self._anti))

    def _add_tangents(self, w: Array) -> None:
        self._add_tangent(w + self._shift * self._anti)

    def _add_tangent(self, direction: Array) -> None:
        """loss >= n . (w + m A) - m, for the unit vector n."""
        normal = direction / np.linalg.norm(direction)
        row = -self._unit(self._loss)
        row[self._w] = normal
        self._tangents[self._optimiser.add_row(row, -math.inf, self._offset(normal))] = normal

    def _unit(self, column: int) -> Array:
        factors = np.zeros(self._width)
        factors[column] = 1.0
        return factors

    def _extend_program(self) -> None:
        model = self._model
        self._highs.addVars(6, np.zeros(6), np.full(6, math.inf))
        self._highs.changeColsCost(self._width, np.arange(self._width, dtype=np.int32), self._unit(self._loss))

        def define(column: int, total: Total, origin: float, per_unit: float, exactly: bool) -> None:
            row = self._unit(column)
            row[: len(total.factors)] = -per_unit * total.factors
            value = per_unit * (total.constant - origin)
            self._optimiser.add_row(row, value, value if exactly else math.inf)

        for axis, total in enumerate((model.cost, model.co2)):
            define(self._w[axis], total, self._scale.ideal[axis], self._per_unit[axis], exactly=False)
        if self._per_unit[2]:
            define(self._useful, model.useful, 0.0, 1 / self._served_kwh, exactly=True)
            define(self._primary, model.primary, 0.0, 1 / self._served_kwh, exactly=False)
            row = self._unit(self._primary) * self._per_unit[2]
            self._envelope = [self._optimiser.add_row(row, -math.inf, math.inf) for _ in range(2)]
        self._add_tangent(self._anti)
        self._add_tangents(self._place(self._point))

    def _enclose(self, box: Box) -> None:
        """primary <= ratio * useful, with the product replaced by the two planes that lie above it on the box."""
        self._highs.changeColBounds(self._w[2], *box.third)
        self._highs.changeColBounds(self._useful, *box.useful)
        ideal = self._scale.ideal[2] * self._per_unit[2]
        for row, third, useful in zip(self._envelope, box.third, reversed(box.useful), strict=False):
            self._highs.changeCoeff(row, self._w[2], -useful)
            self._highs.changeCoeff(row, self._useful, -(ideal + third))
            self._highs.changeRowBounds(row, -math.inf, -third * useful)
