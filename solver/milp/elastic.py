"""Limits that may be relaxed."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from solver.milp.program import Columns, Program, Term, Values
from solver.plant import Array
from solver.relaxations import Tier


class SoftLimits:
    """States limits as hard ones, which keeps an ordinary day's program small, or, if `elastic`, with slack columns."""

    def __init__(self, program: Program, elastic: bool) -> None:
        self.elastic = elastic
        self.slacks: dict[Tier, list[Term]] = defaultdict(list)
        self._program = program

    def slack(self, tier: Tier, most: Values, weight: Values) -> Columns:
        """Columns for how far a limit is passed. They count in their tier by `weight`."""
        columns = self._program.columns(most if self.elastic else 0.0)
        self.slacks[tier].append((columns, weight))
        return columns

    def at_most(self, tier: Tier, terms: Sequence[Term], limit: Array, weight: Values) -> None:
        """The sum is at most `limit`, in the steps where that is finite."""
        applies, program = np.isfinite(limit), self._program
        if not applies.any():
            return
        if self.elastic:
            terms = [*terms, (self.slack(tier, np.where(applies, np.inf, 0.0), weight), -1.0)]
        match terms:
            case [(columns, float(factor))] if factor > 0:
                program.upper[columns] = np.minimum(program.upper[columns], limit / factor)
            case [(columns, float(factor))] if factor < 0:
                program.lower[columns] = np.maximum(program.lower[columns], limit / factor)
            case _:
                program.rows(terms, upper=limit, where=applies)
