"""Tuned SSO-DE against pymoo's default DE: random starts, the same decoder and the same number of evaluations.

python -m benchmarks.search_vs_pymoo
"""

import statistics
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass

from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize

from benchmarks.days import cases
from solver.milp import Milp
from solver.plant import Horizon, Plant
from solver.search import search
from solver.search.problem import Problem
from solver.solution import Settings
from solver.topsis import Scale, Weights

MOST_GAP = 0.001
MOST_TIME_SHARE = 0.1
TIE = 1e-8  # on an easy day both reach the optimum, and floating point must not pick a winner


@dataclass(frozen=True)
class Measured:
    """Medians over the days: the score below the exact optimum, and CPU seconds for one search."""

    gap: float
    pymoo_gap: float
    cpu_s: float
    pymoo_cpu_s: float
    worst_gap: float
    days_ahead: int
    days_behind: int
    days: int


class WholePopulation(PymooProblem):
    """pymoo hands over a whole generation in one call, as our swarm does."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(n_var=problem.decoder.size, n_obj=1, xl=0.0, xu=1.0)
        self._problem = problem

    def _evaluate(self, genes, out, *args, **kwargs):
        out["F"] = -self._problem.fitness(genes)


def pymoo_score(plant: Plant, day: Horizon, scale: Scale, settings: Settings) -> float:
    problem = WholePopulation(Problem(plant, day, scale))
    return -float(minimize(problem, DE(), ("n_eval", settings.evaluations), seed=settings.seed).F[0])


def measure(cases: Iterable[tuple[Plant, Horizon, Scale, float]]) -> Measured:
    """Each case ends with its exact optimum. Its place in the list is the seed of both searches."""
    gaps, pymoo_gaps, times, pymoo_times = [], [], [], []
    for seed, (plant, day, scale, optimum) in enumerate(cases):
        settings = Settings(seed=seed)
        began = time.process_time()
        gaps.append(optimum - search(plant, day, scale, settings).score)
        times.append(time.process_time() - began)
        began = time.process_time()
        pymoo_gaps.append(optimum - pymoo_score(plant, day, scale, settings))
        pymoo_times.append(time.process_time() - began)
    leads = [theirs - ours for ours, theirs in zip(gaps, pymoo_gaps, strict=True)]
    ahead, behind = sum(lead > TIE for lead in leads), sum(lead < -TIE for lead in leads)
    medians = map(statistics.median, (gaps, pymoo_gaps, times, pymoo_times))
    return Measured(*medians, max(gaps), ahead, behind, len(gaps))


def rows(measured: Measured) -> list[tuple[str, str, str, bool]]:
    """What, figure, target, and whether the target is met."""
    share = measured.cpu_s / measured.pymoo_cpu_s
    return [
        (
            "SSO-DE alone, median score below the optimum",
            f"{measured.gap:.6f} (worst {measured.worst_gap:.6f}); pymoo's DE {measured.pymoo_gap:.6f}; "
            f"ahead on {measured.days_ahead} and behind on {measured.days_behind} of {measured.days} days",
            f"at most {MOST_GAP}, and ahead of pymoo",
            measured.gap <= MOST_GAP and measured.gap < measured.pymoo_gap - TIE,
        ),
        (
            "SSO-DE's median CPU time over pymoo's",
            f"{share:.3f} ({measured.cpu_s:.2f} s against {measured.pymoo_cpu_s:.2f} s)",
            f"at most {MOST_TIME_SHARE}",
            share <= MOST_TIME_SHARE,
        ),
    ]


def main() -> int:
    solved = []
    for case in cases():
        exact = Milp(case.plant, case.day, Weights())
        solved.append((case.plant, case.day, exact.anchors().scale, exact.best().score))
    results = rows(measure(solved))
    for what, figure, target, met in results:
        print(f"{'met   ' if met else 'MISSED'} {what}: {figure}. Target: {target}.")
    return 0 if all(met for *_, met in results) else 1


if __name__ == "__main__":
    sys.exit(main())
