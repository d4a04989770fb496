"""One search of one horizon."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from solver.plant import Array, Horizon, Plant, Relaxation, Schedule
from solver.plant.objectives import evaluate
from solver.search.paper import SHARES, LocalSearch, PaperSso
from solver.search.problem import Problem
from solver.search.swarm import Budget, Swarm
from solver.search.tuned import TunedSso
from solver.solution import Preset, Settings
from solver.topsis import Scale

PATIENCE = 0.3  # the share of the budget after which a search that still relaxes too much widens its genes


class Algorithm(Protocol):
    """An instance serves one search, and may remember earlier generations."""

    particles: int

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        """Run one generation. The first is number 1."""


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best plan found: unrounded, balanced and within physical limits.

    history: a row of (evaluations, best fitness so far) for each batch. Fitness is the score, or is negative while
        the best plan still relaxes more than allowed.
    """

    schedule: Schedule
    score: float
    evaluations: int
    history: Array
    timed_out: bool


def preset(name: Preset) -> Algorithm:
    for season, shares in SHARES.items():
        if name == f"paper-{season}":
            return PaperSso(shares, LocalSearch())
    return TunedSso()


def search(
    plant: Plant,
    horizon: Horizon,
    scale: Scale,
    settings: Settings,
    *,
    seeds: Sequence[Schedule] = (),
    allowed: Sequence[Relaxation] = (),
    algorithm: Algorithm | None = None,
    generations: int | None = None,
) -> SearchResult:
    """Search until `settings.evaluations` are spent, `generations` have run or the time is up.

    seeds: plans that join the first population.
    allowed: what is known to need relaxing. The search gets that much for free, and sheds exactly that load.
    algorithm: runs in place of `settings.preset`.
    """
    budget = Budget(settings.evaluations, deadline=time.monotonic() + settings.time_limit_s)
    rng = np.random.default_rng(settings.seed)
    algorithm = algorithm or preset(settings.preset)
    problem = Problem(plant, horizon, scale, allowed)
    swarm = _populate(problem, seeds, algorithm.particles, budget, rng)
    earlier: list[tuple[float, Schedule]] = []
    generation, patient = 0, True
    while generation != generations and not budget.exhausted():
        generation += 1
        algorithm.advance(swarm, generation, horizon.steps, rng)
        if patient and budget.spent >= PATIENCE * budget.evaluations and budget.left >= algorithm.particles:
            patient = False
            if swarm.best_fitness < 0 and problem.relaxes_gravely(swarm.best):
                # Relaxing a rule early may save load later, which genes that keep to the rules cannot express.
                earlier.append((swarm.best_fitness, problem.schedule(swarm.best)))
                problem = Problem(plant, horizon, scale, allowed, elastic=True)
                swarm = _populate(problem, [earlier[0][1]], algorithm.particles, budget, rng)
    _, schedule = max([*earlier, (swarm.best_fitness, problem.schedule(swarm.best))], key=lambda found: found[0])
    history = np.array(budget.history)
    history[:, 1] = np.maximum.accumulate(history[:, 1])
    return SearchResult(
        schedule, scale.score(evaluate(plant, horizon, schedule)), budget.spent, history, budget.timed_out
    )


def _populate(problem: Problem, seeds: Sequence[Schedule], particles: int, budget: Budget, rng: Generator) -> Swarm:
    genes = rng.random((particles, problem.decoder.size))
    for row, seed in enumerate(seeds[:particles]):
        genes[row] = problem.decoder.encode(seed)
    return Swarm(problem.fitness, genes, budget)
