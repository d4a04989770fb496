"""Our SSO-DE: the paper's two steps, with settings that keep the swarm varied for longer."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from solver.search.operators import Shares, donors, mutate, sso_update
from solver.search.swarm import Swarm


@dataclass
class TunedSso:
    particles: int = 200
    shares: Shares = Shares(0.2, 0.395, 0.395)
    elite: float = 0.1
    rate: float = 0.9
    low: float = 0.4
    high: float = 0.9
    every: int = 1

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        genes, count = swarm.genes, len(swarm.genes)
        if generation % self.every == 0:
            swarm.offer(swarm.everyone, sso_update(genes, swarm.best, self.shares, rng))
        leaders = swarm.leaders(self.elite)
        _, plus, minus = donors(count, count, rng)
        factor = rng.uniform(self.low, self.high, (count, 1))
        mutants = mutate(genes, genes[rng.choice(leaders, count)] + genes[plus], genes + genes[minus], factor)
        taken = rng.random(genes.shape, dtype=np.float32) < self.rate
        swarm.offer(swarm.everyone, np.where(taken, mutants.clip(0.0, 1.0), genes))
