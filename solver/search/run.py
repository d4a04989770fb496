"""One search of one day."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from solver.day import Array, Day
from solver.objectives import evaluate
from solver.plant import Plant
from solver.schedule import Schedule
from solver.score import Scale
from solver.search.bounds import GivenUp
from solver.search.demands import demands
from solver.search.paper import SHARES, LocalSearch, PaperSso
from solver.search.problem import Problem
from solver.search.swarm import Budget, Swarm
from solver.search.tuned import TunedSso
from solver.solution import Easing, Preset, Settings

PATIENCE = 0.3  # the share of the budget after which a search that still breaks a rule or sheds load widens its genes


class Algorithm(Protocol):
    """An instance serves one search, and may remember earlier generations."""

    particles: int

    def advance(self, swarm: Swarm, generation: int, steps: int, rng: Generator) -> None:
        """Run one generation. The first is number 1."""


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best plan found: unrounded, balanced and within physical limits.

    history: a row of (evaluations, best fitness so far) for each batch. Fitness is the score, or is negative while
        the best plan still gives way further than allowed.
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
    day: Day,
    scale: Scale,
    settings: Settings,
    *,
    seeds: Sequence[Schedule] = (),
    allowed: Sequence[Easing] = (),
    algorithm: Algorithm | None = None,
    generations: int | None = None,
) -> SearchResult:
    """Search until `settings.evaluations` are spent, `generations` have run or the time is up.

    seeds: plans that join the first population.
    allowed: what is known to have to give way. The search gets that much for free, and sheds exactly that load.
    algorithm: runs in place of `settings.preset`.
    """
    budget = Budget(settings.evaluations, deadline=time.monotonic() + settings.time_limit_s)
    rng = np.random.default_rng(settings.seed)
    algorithm = algorithm or preset(settings.preset)
    asked = demands(plant, day, allowed)
    problem = Problem(asked, scale)
    swarm = _populate(problem, seeds, algorithm.particles, budget, rng)
    earlier: list[tuple[float, Schedule]] = []
    generation, patient = 0, True
    while generation != generations and not budget.exhausted():
        generation += 1
        algorithm.advance(swarm, generation, day.steps, rng)
        if patient and budget.spent >= PATIENCE * budget.evaluations and budget.left >= algorithm.particles:
            patient = False
            if swarm.best_fitness < 0 and problem.gives_way_gravely(swarm.best):
                # Bending a rule early may save load later, which genes that keep to the rules cannot express.
                earlier.append((swarm.best_fitness, problem.schedule(swarm.best)))
                problem = Problem(asked, scale, GivenUp.RULES)
                swarm = _populate(problem, [earlier[0][1]], algorithm.particles, budget, rng)
    _, schedule = max([*earlier, (swarm.best_fitness, problem.schedule(swarm.best))], key=lambda found: found[0])
    history = np.array(budget.history)
    history[:, 1] = np.maximum.accumulate(history[:, 1])
    return SearchResult(schedule, scale.score(evaluate(plant, day, schedule)), budget.spent, history, budget.timed_out)


def _populate(problem: Problem, seeds: Sequence[Schedule], particles: int, budget: Budget, rng: Generator) -> Swarm:
    genes = rng.random((particles, problem.decoder.size))
    for row, seed in enumerate(seeds[:particles]):
        genes[row] = problem.decoder.encode(seed)
    return Swarm(problem.fitness, genes, budget)
