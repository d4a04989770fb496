"""A population that keeps only improvements and counts every evaluation against its budget."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from solver.plant import Array, Mask

Rows = NDArray[np.intp]


@dataclass
class Budget:
    """`history` holds (evaluations spent, best fitness so far) after each batch."""

    evaluations: int
    deadline: float
    spent: int = 0
    timed_out: bool = False
    history: list[tuple[int, float]] = field(default_factory=list)

    @property
    def left(self) -> int:
        return max(self.evaluations - self.spent, 0)

    def exhausted(self) -> bool:
        self.timed_out = self.left > 0 and time.monotonic() >= self.deadline
        return self.timed_out or not self.left


class Swarm:
    """Each row of `genes` is a particle. `best` is the best that was ever evaluated."""

    def __init__(self, evaluate: Callable[[Array], Array], genes: Array, budget: Budget) -> None:
        self._evaluate, self.budget = evaluate, budget
        self.genes = genes[: max(budget.left, 1)].copy()
        self.best, self.best_fitness = self.genes[0].copy(), -np.inf
        self.fitness = self._count(self.genes)

    @property
    def everyone(self) -> Rows:
        return np.arange(len(self.genes))

    def leaders(self, share: float) -> Rows:
        """The fittest `share` of the particles, best first."""
        return np.argsort(-self.fitness, kind="stable")[: max(round(share * len(self.genes)), 1)]

    def offer(self, rows: Rows, trials: Array, *, always: bool = False) -> Mask:
        """Evaluate as many trials as the budget has left. Each replaces its row unless it is worse (Eq. 38).

        Says which trials were strictly better. Of several trials for one row, the fittest counts.
        """
        improved = np.zeros(len(rows), dtype=bool)
        count = min(len(rows), self.budget.left)
        if count:
            rows, fitness = rows[:count], self._count(trials[:count])
            before = self.fitness[rows]
            improved[:count] = fitness > before
            if always:
                self.fitness[rows] = fitness
            else:
                np.maximum.at(self.fitness, rows, fitness)
            kept = np.flatnonzero(fitness == self.fitness[rows])
            self.genes[rows[kept]] = trials[kept]
        return improved

    def _count(self, genes: Array) -> Array:
        fitness = self._evaluate(genes)
        leader = int(fitness.argmax())
        if fitness[leader] > self.best_fitness:
            self.best, self.best_fitness = genes[leader].copy(), float(fitness[leader])
        self.budget.spent += len(genes)
        self.budget.history.append((self.budget.spent, self.best_fitness))
        return fitness
