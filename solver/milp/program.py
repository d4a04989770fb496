"""A linear program put together from arrays, one column or row for each step at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from solver.plant import Array, Mask

Columns = NDArray[np.int32]
Values = NDArray[Any] | float
Term = tuple[Columns, Values]

NO_COLUMN = -1


@dataclass(frozen=True, eq=False)
class Exclusion:
    """In each step, one of two non-negative columns is zero. All that is not linear in the plant takes this form.

    often_a_tie: where the LP breaks it, repairing it mostly costs nothing, so it is the last to be given integers.
    threshold: a unit and a power. `second` is the zero one where the unit is above that power, and else `first`.
    binary: the other one is 1.
    """

    first: Columns
    second: Columns
    often_a_tie: bool
    threshold: tuple[str, float] | None
    binary: bool


def earlier(columns: Columns, steps: int = 1) -> Columns:
    """For each step, the column of a step before it. Rows leave out terms from before the horizon."""
    shifted = np.full_like(columns, NO_COLUMN)
    shifted[steps:] = columns[: max(len(columns) - steps, 0)]
    return shifted


class Program:
    """Given `base`, it adds to that program's columns."""

    def __init__(self, steps: int, base: "Program | None" = None) -> None:
        self.steps, self._loaded = steps, len(base.lower) if base else 0
        self.lower: Array = np.zeros(self._loaded)
        self.upper: Array = np.zeros(self._loaded)
        self.exclusions: list[Exclusion] = []
        self._row_lower: list[Array] = []
        self._row_upper: list[Array] = []
        self._row_sizes: list[Columns] = []
        self._indices: list[Columns] = []
        self._factors: list[Array] = []

    def columns(self, upper: Values, lower: Values = 0.0) -> Columns:
        first = len(self.lower)
        self.lower = np.concatenate([self.lower, np.full(self.steps, lower)])
        self.upper = np.concatenate([self.upper, np.full(self.steps, upper)])
        return np.arange(first, first + self.steps, dtype=np.int32)

    def column(self, upper: float = np.inf) -> Columns:
        """One column that stands in every step."""
        self.lower, self.upper = np.append(self.lower, 0.0), np.append(self.upper, upper)
        return np.full(self.steps, len(self.lower) - 1, dtype=np.int32)

    def distance(self, terms: Sequence[Term], target: Array) -> list[Term]:
        """Terms whose least sum is how far `terms` is from `target`, in the steps where that is a number."""
        counted, first = ~np.isnan(target), len(self.lower)
        count = int(counted.sum())
        self.lower, self.upper = np.append(self.lower, np.zeros(2 * count)), np.append(self.upper, [np.inf] * 2 * count)
        above = np.where(counted, first + np.cumsum(counted) - 1, NO_COLUMN).astype(np.int32)
        below = np.where(counted, above + count, NO_COLUMN).astype(np.int32)
        self.rows([*terms, (above, -1.0), (below, 1.0)], target, target, counted)
        return [(above, 1.0), (below, 1.0)]

    def rows(
        self, terms: Sequence[Term], lower: Values = -np.inf, upper: Values = np.inf, where: Mask | None = None
    ) -> None:
        """lower <= sum of factor * column <= upper, in each step or in those of `where`."""
        # Two columns more hold the row's bounds, so that they are spread over the steps and picked with the rest.
        places: dict[bytes, int] = {}  # HiGHS refuses a row that names a column twice
        indices = np.empty((self.steps, len(terms)), dtype=np.int32)
        factors = np.zeros((self.steps, len(terms) + 2))
        for columns, factor in terms:
            place = places.setdefault(columns.tobytes(), len(places))
            indices[:, place] = columns
            factors[:, place] += factor
        factors[:, -2], factors[:, -1] = lower, upper
        if where is not None:
            indices, factors = indices[where], factors[where]
        used = (indices != NO_COLUMN) & (factors[:, :-2] != 0)
        self._row_lower.append(factors[:, -2])
        self._row_upper.append(factors[:, -1])
        self._row_sizes.append(used.sum(axis=1))
        self._indices.append(indices[used])
        self._factors.append(factors[:, :-2][used])

    def equal(self, terms: Sequence[Term], value: Values) -> Columns:
        """Returns the rows' numbers."""
        first = sum(map(len, self._row_sizes))
        self.rows(terms, value, value)
        return np.arange(first, first + self.steps, dtype=np.int32)

    def never_both(
        self,
        first: Columns,
        second: Columns,
        often_a_tie: bool = False,
        threshold: tuple[str, float] | None = None,
        binary: bool = False,
    ) -> None:
        self.exclusions.append(Exclusion(first, second, often_a_tie, threshold, binary))
        self.exclusions.sort(key=lambda exclusion: exclusion.often_a_tie)

    def total(self, terms: Sequence[Term]) -> Array:
        """A sum over the horizon, as one factor for each column."""
        factors = np.zeros(len(self.lower) + 1)  # the last takes what has `NO_COLUMN`
        for columns, factor in terms:
            factors[columns] += factor
        return factors[:-1]

    def load_into(self, highs: highspy.Highs) -> None:
        sizes, indices = np.concatenate(self._row_sizes), np.concatenate(self._indices)
        highs.addVars(len(self.lower) - self._loaded, self.lower[self._loaded :], self.upper[self._loaded :])
        highs.addRows(
            len(sizes),
            np.concatenate(self._row_lower),
            np.concatenate(self._row_upper),
            len(indices),
            (np.cumsum(sizes) - sizes).astype(np.int32),
            indices,
            np.concatenate(self._factors),
        )
