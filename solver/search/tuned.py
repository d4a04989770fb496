"""Our SSO-DE: the paper's two moves in each generation, set so that the swarm stays varied for longer."""

import numpy as np
from numpy.random import Generator

from solver.search.operators import Shares, donors, mutate, sso_update
from solver.search.swarm import Swarm

# The paper copies half of the genes from the global best and renews one in twenty, which soon leaves DE no
# differences to work with, and spoils nearly every trial of a particle that is already good.
SHARES = Shares(cg=0.2, cp=0.395, cw=0.395)
ELITE = 0.05
FACTORS = (0.3, 0.9)
CROSSOVER_RATE = 0.6


class TunedSso:
    """DE pulls each particle towards one of the elite, and crosses whole steps, whose genes only fit together."""

    particles = 200

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        genes, count = swarm.genes, len(swarm.genes)
        _, plus, minus = donors(count, count, rng)
        leaders = rng.choice(swarm.leaders(ELITE), count)
        crossed = rng.random((count, steps)) < CROSSOVER_RATE
        crossed[swarm.everyone, rng.integers(steps, size=count)] = True
        factors = np.tile(crossed * rng.uniform(*FACTORS, (count, 1)), genes.shape[1] // steps)
        trials = mutate(genes, genes[leaders] + genes[plus], genes + genes[minus], factors)
        # Both moves start from the same swarm, since one large batch is decoded faster than two small ones.
        both = np.concatenate([sso_update(genes, swarm.best, SHARES, rng), trials.clip(0.0, 1.0, out=trials)])
        swarm.offer(np.tile(swarm.everyone, 2), both)
