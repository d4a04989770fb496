"""One exact solve or one search, as a worker process does it. Nothing here needs pandas."""

import datetime as dt
import math
import time
from dataclasses import dataclass

import numpy as np

from dispatcher.compare.contenders import algorithm, budget
from solver.checker import check
from solver.milp import Milp
from solver.plant import Array, Horizon, Plant, Relaxation
from solver.relaxations import Tier, measure, relaxes_more
from solver.rounding import rounded
from solver.score_error import score_error
from solver.search import search
from solver.search.paper import Season
from solver.solution import Settings
from solver.topsis import Scale, Weights

CURVE_POINTS = 60


@dataclass(frozen=True, eq=False)
class Case:
    date: dt.date
    loads: str
    season: Season
    plant: Plant
    horizon: Horizon
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ExactResult:
    """What the exact engine says of a day. `relaxed` holds each tier's total of its `relaxations`.

    score_error: how far rounding may take a score above `bound`.
    """

    scale: Scale
    relaxations: tuple[Relaxation, ...]
    relaxed: Array
    score: float
    bound: float | None
    timed_out: bool
    score_error: float


@dataclass(frozen=True, eq=False)
class Run:
    """A plan is not `valid` if the checker refuses it, or it relaxes more than it has to. It then scores zero.

    curve: rows of (evaluations, best score so far).
    """

    algorithm: str
    seed: int
    score: float
    valid: bool
    evaluations: int
    cpu_s: float
    curve: Array


def solve_exactly(case: Case, weights: Weights, time_limit_s: float) -> ExactResult:
    exact = Milp(case.plant, case.horizon, weights, time_limit_s)
    anchors, best = exact.anchors(), exact.best()
    relaxed = np.zeros(len(Tier)) if anchors.relaxed is None else anchors.relaxed
    error = score_error(case.plant, case.horizon, anchors.scale, best.schedule)
    return ExactResult(anchors.scale, anchors.relaxations, relaxed, best.score, best.bound, best.timed_out, error)


def run_once(case: Case, optimum: ExactResult, name: str, seed: int, generations: int) -> Run:
    """From a random start. It has no time limit, so that a slow machine changes no score."""
    plant, horizon = case.plant, case.horizon
    evaluations, last_generation = budget(name, generations)
    settings = Settings(seed=seed, evaluations=evaluations, time_limit_s=math.inf)
    began = time.thread_time()
    result = search(
        plant,
        horizon,
        optimum.scale,
        settings,
        allowed=optimum.relaxations,
        algorithm=algorithm(name, case.season, plant, horizon),
        generations=last_generation,
    )
    cpu_s = time.thread_time() - began
    schedule = rounded(plant, horizon, result.schedule)
    relaxations, relaxed = measure(plant, horizon, schedule)
    valid = not relaxes_more(relaxed, optimum.relaxed) and not check(plant, horizon, schedule, relaxations)
    rows = np.unique(np.linspace(0, len(result.history) - 1, CURVE_POINTS).round().astype(int))
    curve = np.maximum(result.history[rows], 0.0)
    return Run(name, seed, result.score if valid else 0.0, valid, result.evaluations, cpu_s, curve)
