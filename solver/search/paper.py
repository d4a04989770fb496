"""SSO-DE as the paper gives it (sections 3.4 and 3.5, Tables 16 and 17)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from solver.search.operators import Shares, crossing, donors, mutate, sso_update
from solver.search.swarm import Rows, Swarm

Season = Literal["spring", "summer", "winter"]

PARTICLES = 150
SHARES: dict[Season, Shares] = {
    "spring": Shares(0.55, 0.35, 0.05),
    "summer": Shares(0.5, 0.4, 0.05),
    "winter": Shares(0.45, 0.4, 0.1),
}


@dataclass(frozen=True)
class LocalSearch:
    """DE on the fittest `share` of the swarm. F and CR grow with each generation."""

    share: float = 0.9
    factor: float = 0.15
    factor_growth: float = 0.0005
    rate: float = 0.85
    rate_growth: float = 0.0005

    def improve(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> Rows:
        """Returns the particles that improved."""
        rows, genes = swarm.leaders(self.share), swarm.genes
        first, second, third = donors(len(rows), len(genes), rng)
        mutants = mutate(genes[first], genes[second], genes[third], self.factor + self.factor_growth * generation)
        units = genes.shape[1] // steps
        draws, forced = rng.random((len(rows), units, steps)), rng.integers(units, size=(len(rows), steps))
        taken = crossing(draws, forced, self.rate + self.rate_growth * generation)
        return rows[swarm.offer(rows, np.where(taken, mutants.clip(0.0, 1.0), genes[rows]))]


@dataclass
class PaperSso:
    """SSO, followed in each generation by `local_search` if there is one."""

    shares: Shares
    local_search: LocalSearch | None
    particles: int = PARTICLES

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        swarm.offer(swarm.everyone, sso_update(swarm.genes, swarm.best, self.shares, rng))
        if self.local_search:
            self.local_search.improve(swarm, generation, steps, rng)
