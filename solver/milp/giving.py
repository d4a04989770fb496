"""Limits that may give way on a hard day."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from solver.day import Array, Mask
from solver.easings import Tier
from solver.exact.program import Columns, Program, Term, Values


class SoftLimits:
    """States limits as hard ones for an ordinary day, which keeps its program small, and else with slack columns."""

    def __init__(self, program: Program, hours: Array, hard_day: bool) -> None:
        self.hard_day = hard_day
        self.slacks: dict[Tier, list[Term]] = defaultdict(list)
        self._program = program
        self._hours = hours

    def slack(self, tier: Tier, most: Values, weight: Values | None = None) -> Columns:
        """Columns for how far something gives way. They count in their tier by the step's length, or by `weight`."""
        columns = self._program.columns(most if self.hard_day else 0.0)
        self.slacks[tier].append((columns, self._hours if weight is None else weight))
        return columns

    def at_most(
        self, tier: Tier, terms: Sequence[Term], limit: Array, where: Mask | None = None, weight: Values | None = None
    ) -> None:
        applies = np.isfinite(limit) if where is None else where
        if not applies.any():
            return
        if self.hard_day:
            terms = [*terms, (self.slack(tier, np.where(applies, np.inf, 0.0), weight), -1.0)]
        self._program.rows(terms, upper=limit, where=applies)

    def cap(self, tier: Tier, columns: Columns, limit: Array) -> None:
        upper = self._program.upper
        if self.hard_day:
            self.at_most(tier, [(columns, 1.0)], limit, limit < upper[columns])
        else:
            upper[columns] = np.minimum(upper[columns], limit)

    def floor(self, tier: Tier, columns: Columns, limit: Array, weight: Values | None = None) -> None:
        lower = self._program.lower
        if self.hard_day:
            self.at_most(tier, [(columns, -1.0)], -limit, limit > lower[columns], weight)
        else:
            lower[columns] = np.maximum(lower[columns], limit)
