"""A linear program put together from arrays, one column or row for each step at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Rows(NamedTuple):
    terms: list[Term]
    lower: Values
    upper: Values
    where: Mask | None


def earlier(columns: Columns, steps: int = 1) -> Columns:
    """For each step, the column of a step before it. Rows leave out terms from before the horizon."""
    return np.concatenate([np.array([NO_COLUMN] * steps, dtype=np.int32), columns])[: len(columns)]


class Program:
    """Given `base`, it adds to that program's columns.

    Real time makes one for each step, so rows are only noted as they come, and are put together at once when it is
    loaded. Their arrays must not be changed before that.
    """

    def __init__(self, steps: int, base: "Program | None" = None) -> None:
        self.steps = steps
        self._loaded = self._width = len(base.lower) if base else 0
        self._lower, self._upper = np.zeros((2, self._width + 32 * steps))
        self.exclusions: list[Exclusion] = []
        self._rows: list[Rows] = []
        self.height = 0

    @property
    def lower(self) -> Array:
        return self._lower[: self._width]

    @property
    def upper(self) -> Array:
        return self._upper[: self._width]

    def columns(self, upper: Values, lower: Values = 0.0) -> Columns:
        return self._add_columns(self.steps, lower, upper)

    def column(self, upper: float = np.inf) -> Columns:
        """One column that stands in every step."""
        return self._add_columns(1, 0.0, upper).repeat(self.steps)

    def distance(self, terms: Sequence[Term], target: Array) -> list[Term]:
        """Terms whose least sum is how far `terms` is from `target`, in the steps where that is a number."""
        counted, sides = ~np.isnan(target), np.full((2, self.steps), NO_COLUMN, dtype=np.int32)
        above, below, count = sides[0], sides[1], int(np.count_nonzero(counted))
        above[counted], below[counted] = self._add_columns(count, 0.0, np.inf), self._add_columns(count, 0.0, np.inf)
        self.rows([*terms, (above, -1.0), (below, 1.0)], target, target, counted)
        return [(above, 1.0), (below, 1.0)]

    def rows(
        self, terms: Sequence[Term], lower: Values = -np.inf, upper: Values = np.inf, where: Mask | None = None
    ) -> None:
        """lower <= sum of factor * column <= upper, in each step or in those of `where`."""
        factors: dict[bytes, Term] = {}  # HiGHS refuses a row that names a column twice
        for columns, factor in terms:
            key = columns.tobytes()
            factors[key] = columns, 0.0 + factors[key][1] + factor if key in factors else factor
        self._rows.append(Rows(list(factors.values()), lower, upper, where))
        self.height += self.steps if where is None else int(np.count_nonzero(where))

    def equal(self, terms: Sequence[Term], value: Values) -> Columns:
        """Returns the rows' numbers."""
        self.rows(terms, value, value)
        return np.arange(self.height - self.steps, self.height, dtype=np.int32)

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

    def total(self, terms: Sequence[Term], by: Values = 1.0) -> Array:
        """A sum over the horizon, as one factor for each column. Each step counts `by` times."""
        if not terms:
            return np.zeros(self._width)
        columns, factors = self._tables(terms)
        return np.bincount(columns.ravel() - NO_COLUMN, (factors * by).ravel(), self._width + 1)[1:].astype(float)

    def load_into(self, highs: highspy.Highs) -> None:
        highs.addVars(self._width - self._loaded, self.lower[self._loaded :], self.upper[self._loaded :])
        columns, factors = self._tables([term for each in self._rows for term in each.terms])
        lower, upper = np.empty((2, len(self._rows), self.steps))
        kept = np.ones(lower.shape, dtype=bool)
        for place, each in enumerate(self._rows):
            lower[place], upper[place] = each.lower, each.upper
            if each.where is not None:
                kept[place] = each.where
        places = np.arange(len(self._rows)).repeat([len(each.terms) for each in self._rows])
        used = kept[places] & (columns != NO_COLUMN) & (factors != 0)
        rows = (kept.cumsum() - 1).reshape(kept.shape)[places][used]
        order = rows.argsort(kind="stable")
        starts = rows[order].searchsorted(np.arange(self.height)).astype(np.int32)
        highs.addRows(
            self.height, lower[kept], upper[kept], len(rows), starts, columns[used][order], factors[used][order]
        )

    def _add_columns(self, count: int, lower: Values, upper: Values) -> Columns:
        first, self._width = self._width, self._width + count
        if self._width > len(self._lower):
            self._lower, self._upper = (np.append(each, np.zeros(self._width)) for each in (self._lower, self._upper))
        self._lower[first : self._width], self._upper[first : self._width] = lower, upper
        return np.arange(first, self._width, dtype=np.int32)

    def _tables(self, terms: Sequence[Term]) -> tuple[Columns, Array]:
        """The columns and their factors, with a line for each term."""
        columns = np.array([columns for columns, _ in terms], dtype=np.int32)
        factors = np.empty(columns.shape)
        for place, (_, factor) in enumerate(terms):
            factors[place] = factor
        return columns, factors
