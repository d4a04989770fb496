"""The algorithms that the paper measures SSO-DE against, with the settings of its Table 16."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from solver.plant import Array
from solver.plant.following import within
from solver.search.decoder import Decoder
from solver.search.paper import PARTICLES, LocalSearch
from solver.search.span import TINY
from solver.search.swarm import Rows, Swarm


def top_speeds(decoder: Decoder) -> Array:
    """Table 16's Vmax as a share of each gene's range: the load on the unit's carrier, and half of it for heat."""
    speeds = np.ones((len(decoder.names), decoder.horizon.steps))
    for speed, name in zip(speeds, decoder.names, strict=True):
        if unit := decoder.plant.units.get(name):
            low_kw, high_kw = decoder.ranges.widest_kw(name)
            speed_kw = decoder.horizon.load_kw[unit.carrier] * (0.5 if unit.carrier == "heat" else 1.0)
            np.minimum(speed_kw / np.maximum(high_kw - low_kw, TINY), 1.0, out=speed)
    return speeds.ravel()


@dataclass
class PsoDe:
    """The swarm holds the personal bests. A particle whose best DE improves carries on from there."""

    top_speeds: Array
    own_pull: float = 2.0
    swarm_pull: float = 2.0
    inertia: tuple[float, float] = (0.1, 0.25)
    local_search: LocalSearch = field(default_factory=LocalSearch)
    particles: int = PARTICLES
    _flight: tuple[Array, Array] | None = None

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        positions, velocities = self._flight or (swarm.genes, np.zeros_like(swarm.genes))
        own, shared = rng.random((2, *positions.shape))
        velocities = rng.uniform(*self.inertia, (len(positions), 1)) * velocities
        velocities += self.own_pull * own * (swarm.genes - positions)
        velocities += self.swarm_pull * shared * (swarm.best - positions)
        velocities = velocities.clip(-self.top_speeds, self.top_speeds)
        positions = (positions + velocities).clip(0.0, 1.0)
        swarm.offer(swarm.everyone, positions)
        improved = self.local_search.improve(swarm, generation, steps, rng)
        positions[improved] = swarm.genes[improved]
        self._flight = positions, velocities


def isso_update(genes: Array, best: Array, cr: float, cg: float, rng: Generator) -> Array:
    """With r in [-0.5, 0.5] and u = 1 / (2 * genes): x + r u, or g + r u, or else x + r (x - g)."""
    rho, r = rng.random(genes.shape), rng.uniform(-0.5, 0.5, genes.shape)
    nudge = r / (2 * genes.shape[1])
    choices = [(rho < cr) | (genes == best), rho < cr + cg]
    return within(np.select(choices, [genes + nudge, best + nudge], genes + r * (genes - best)), 0.0, 1.0)


@dataclass
class IssoDe:
    """A reconstruction: the paper gives iSSO's two settings, but not its update."""

    cr: float = 0.4
    cg: float = 0.3
    local_search: LocalSearch = field(default_factory=LocalSearch)
    particles: int = PARTICLES

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        swarm.offer(swarm.everyone, isso_update(swarm.genes, swarm.best, self.cr, self.cg, rng))
        self.local_search.improve(swarm, generation, steps, rng)


@dataclass
class AbcDe:
    """A bee colony on `particles` food sources: employed bees, as many onlookers, and at most one scout at a time."""

    limit: int = 20
    local_search: LocalSearch = field(default_factory=LocalSearch)
    particles: int = PARTICLES

    def __post_init__(self) -> None:
        self._failures = np.zeros(self.particles, dtype=int)

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        self._forage(swarm, swarm.everyone, rng)
        appeal = np.where(swarm.fitness >= 0, 1 + np.abs(swarm.fitness), 1 / (1 + np.abs(swarm.fitness)))
        self._forage(swarm, rng.choice(self.particles, self.particles, p=appeal / appeal.sum()), rng)
        stalest = self._failures.argmax(axis=0, keepdims=True)
        if self._failures[stalest] > self.limit:
            swarm.offer(stalest, rng.random((1, swarm.genes.shape[1])), always=True)
            self._failures[stalest] = 0
        self._failures[self.local_search.improve(swarm, generation, steps, rng)] = 0

    def _forage(self, swarm: Swarm, sources: Rows, rng: Generator) -> None:
        """Each bee moves one gene of its source, by up to the distance to that gene in another source."""
        trials, bees = swarm.genes[sources], np.arange(len(sources))
        others = (sources + rng.integers(1, self.particles, len(sources))) % self.particles
        gene = rng.integers(trials.shape[1], size=len(sources))
        trials[bees, gene] += rng.uniform(-1, 1, len(sources)) * (trials[bees, gene] - swarm.genes[others, gene])
        improved = swarm.offer(sources, trials.clip(0.0, 1.0))
        np.add.at(self._failures, sources, 1)
        self._failures[sources[improved]] = 0
