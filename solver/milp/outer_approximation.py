"""An outer approximation of the score: linear rows that bound it from above.

Measure a plan from the ideal, in units that put the anti-ideal at the unit vector A, and call that w. The plans that
score at least c > 0.5 form a ball around -m A, with m = (1 - c)^2 / (2c - 1). For each of them

    1 - score >= |w + m A| - m.

The right side is the `loss`. It is convex, so its tangent planes lie below it. The third axis is the ratio
primary / useful, which McCormick's envelope bounds on a box of useful energy and of that ratio.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from solver.milp.model import Model, Total
from solver.milp.optimiser import Minimum, Optimiser
from solver.plant import Array
from solver.topsis import Scale

Span = tuple[float, float]

FAN_ANGLES = np.linspace(0, np.pi / 2, 33)
MARGIN = 1e-6


@dataclass(frozen=True, order=True)
class Box:
    """A range of useful energy (as a multiple of the load served) and of w's third axis, and its least loss."""

    loss: float
    useful: Span
    third: Span


class OuterApproximation:
    """Adds its columns and rows to the optimiser, to hold for every plan that scores at least `floor`."""

    def __init__(self, model: Model, optimiser: Optimiser, scale: Scale, served_kwh: float, floor: float) -> None:
        self._model, self._optimiser, self._scale, self._served_kwh = model, optimiser, scale, served_kwh
        self._highs, self.floor = optimiser.highs, floor
        span = (scale.anti_ideal - scale.ideal) * scale.factors
        self._per_unit, self._anti = scale.factors / np.linalg.norm(span), span / np.linalg.norm(span)
        columns = optimiser.add_columns(7)
        self._w, (self._loss, self._useful, self._primary, self._flat) = columns[:3], columns[3:]
        self._offsets: dict[int, float] = {}
        self._envelope: list[int] = []
        self._has_fans = False
        # HiGHS's tolerances are absolute. Unless a kWh counts for about 1, it overlooks gains on a large site.
        self._size = max(model.useful.constant, 1.0)
        for axis, total in enumerate((model.cost, model.co2)):
            self._define(self._w[axis], total, scale.ideal[axis], self._per_unit[axis])
        if self._per_unit[2]:
            self._define(self._useful, model.useful, 0.0, 1 / served_kwh, exactly=True)
            self._define(self._primary, model.primary, 0.0, 1 / served_kwh)
            row = self._unit(self._primary) * self._per_unit[2]
            self._envelope = [optimiser.add_row(row, -math.inf, math.inf) for _ in range(2)]
        self._add_plane(self._anti)

    def whole_box(self) -> Box:
        if not self._envelope:
            return Box(0.0, (1.0, 1.0), (0.0, 0.0))
        sold = self._model.useful.factors > 0
        most_sold_kwh = float(self._model.useful.factors[sold] @ self._model.program.upper[sold])
        return Box(0.0, (1.0, 1 + (most_sold_kwh + 1e-3) / self._served_kwh), (0.0, self.highest_third))

    def raise_floor(self, score: float) -> None:
        self.floor = score
        for row, offset in self._offsets.items():
            self._highs.changeRowBounds(row, -math.inf, self._shift * offset)

    @property
    def highest_third(self) -> float:
        """How far along the third axis the ball reaches, where no axis is below the ideal."""
        loss, along = 1 - self.floor, self._shift * float(self._anti[2])
        return math.sqrt(loss**2 + 2 * loss * self._shift + along**2) - along

    def least_loss(self, box: Box, gap: float, cutoff: float) -> Minimum:
        if self._optimiser.needs_integers and not self._has_fans:
            self._add_fans()
        self._enclose(box)
        size = self._size
        minimum = self._optimiser.minimise(size * self._unit(self._loss), size * gap, size * cutoff)
        return Minimum(minimum.point, minimum.value / size, minimum.bound / size)

    def tightened(self, box: Box) -> Box | None:
        """The part of a box where the ball may lie, if any. Before an integer solve, four more LPs are cheap."""
        box = replace(box, third=(box.third[0], min(box.third[1], self.highest_third)))
        if box.third[0] > box.third[1]:
            return None
        if not (self._envelope and self._optimiser.needs_integers):
            return box
        self._highs.changeColBounds(self._loss, 0.0, 1 - self.floor)
        third = self._range(box, self._w[2], box.third)
        useful = third and self._range(replace(box, third=third), self._useful, box.useful)
        self._highs.changeColBounds(self._loss, 0.0, math.inf)
        return Box(box.loss, useful, third) if third and useful else None

    def errors(self, point: Array) -> tuple[float, float]:
        """How much of a solved point's true loss the tangent planes miss, and how much the envelope does."""
        modelled = self._loss_at(point[self._w])
        return modelled - point[self._loss], self._loss_at(self._true_w(point)) - modelled

    def add_tangent(self, point: Array) -> None:
        w = point[self._w] if len(point) > self._w[0] else self._true_w(point)
        direction = w + self._shift * self._anti
        self._add_plane(direction / np.linalg.norm(direction))

    def place(self, point: Array) -> tuple[float, float]:
        """Where a solved point truly lies on a box's two sides."""
        return float(point[self._useful]), float(self._true_w(point)[2])

    @property
    def _shift(self) -> float:
        return (1 - self.floor) ** 2 / (2 * self.floor - 1)

    def _true_w(self, point: Array) -> Array:
        return np.fmax((self._model.objectives(point) - self._scale.ideal) * self._per_unit, 0.0)

    def _loss_at(self, w: Array) -> float:
        return float(np.linalg.norm(w + self._shift * self._anti)) - self._shift

    def _unit(self, column: int) -> Array:
        factors = np.zeros(self._highs.getNumCol())
        factors[column] = 1.0
        return factors

    def _define(self, column: int, total: Total, origin: float, per_unit: float, exactly: bool = False) -> None:
        """column >= (total - origin) * per_unit."""
        row = self._unit(column)
        row[: len(total.factors)] = -per_unit * total.factors
        value = per_unit * (total.constant - origin)
        self._optimiser.add_row(self._size * row, self._size * value, self._size * value if exactly else math.inf)

    def _add_plane(self, normal: Array, flat: float = 0.0, loss: float = 1.0) -> None:
        """normal . (w + m A) + flat * the flat column <= loss * (the loss column + m)."""
        row = flat * self._unit(self._flat) - loss * self._unit(self._loss)
        row[self._w] = normal
        offset = loss - float(normal @ self._anti)
        self._offsets[self._optimiser.add_row(row, -math.inf, self._shift * offset)] = offset

    def _add_fans(self) -> None:
        """Planes all round the ball, where a solve for each would be dear.

        One fan holds the flat column above the length of the first two axes, and one the loss above the length
        of that and the third.
        """
        for cos, sin in zip(np.cos(FAN_ANGLES).round(12), np.sin(FAN_ANGLES), strict=True):
            self._add_plane(np.array([cos, sin, 0.0]), flat=-1.0, loss=0.0)
            self._add_plane(np.array([0.0, 0.0, sin]), flat=cos)
        self._has_fans = True

    def _enclose(self, box: Box) -> None:
        """primary <= ratio * useful, with the product replaced by the two planes that lie above it on the box."""
        self._highs.changeColBounds(self._w[2], *box.third)
        self._highs.changeColBounds(self._useful, *box.useful)
        ideal = self._scale.ideal[2] * self._per_unit[2]
        for row, third, useful in zip(self._envelope, box.third, reversed(box.useful), strict=False):
            self._highs.changeCoeff(row, self._w[2], -useful)
            self._highs.changeCoeff(row, self._useful, -(ideal + third))
            self._highs.changeRowBounds(row, -math.inf, -third * useful)

    def _range(self, box: Box, column: int, span: Span) -> Span | None:
        if span[1] - span[0] <= MARGIN:  # as the useful energy is where nothing can be sold
            return span
        self._enclose(box)
        low = self._optimiser.relaxed(self._size * self._unit(column)).value / self._size
        if math.isinf(low):
            return None
        high = -self._optimiser.relaxed(-self._size * self._unit(column)).value / self._size
        return max(span[0], low - MARGIN), min(span[1], max(high, low) + MARGIN)
