"""One exact solve or one search, as a worker process does it. Nothing here needs pandas."""

import datetime as dt
import math
import time
from dataclasses import dataclass

import numpy as np

from dispatcher.compare.contenders import algorithm, budget
from solver.checker import check
from solver.day import Array, Day
from solver.easings import given_way, gives_way_more, measure
from solver.exact import ExactDay
from solver.plant import Plant
from solver.rounding import rounded
from solver.score import Scale, Weights
from solver.search import search
from solver.search.paper import Season
from solver.solution import Easing, Settings

CURVE_POINTS = 60


@dataclass(frozen=True, eq=False)
class Case:
    date: dt.date
    loads: str
    season: Season
    plant: Plant
    day: Day
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Optimum:
    """What the exact engine says of a day. `easings` is what has to give way on it."""

    scale: Scale
    easings: tuple[Easing, ...]
    score: float
    bound: float | None
    timed_out: bool


@dataclass(frozen=True, eq=False)
class Run:
    """A plan is not `valid` if the checker refuses it, or it gives way more than it has to. It then scores zero.

    curve: rows of (evaluations, best score so far).
    """

    algorithm: str
    seed: int
    score: float
    valid: bool
    evaluations: int
    cpu_s: float
    curve: Array


def solve_exactly(case: Case, weights: Weights, time_limit_s: float) -> Optimum:
    exact = ExactDay(case.plant, case.day, weights, time_limit_s)
    anchors, best = exact.anchors(), exact.best()
    return Optimum(anchors.scale, anchors.easings, best.score, best.bound, best.timed_out)


def run_once(case: Case, optimum: Optimum, name: str, seed: int, generations: int) -> Run:
    """From a random start. It has no time limit, so that a slow machine changes no score."""
    plant, day = case.plant, case.day
    evaluations, last_generation = budget(name, generations)
    settings = Settings(seed=seed, evaluations=evaluations, time_limit_s=math.inf)
    began = time.thread_time()
    result = search(
        plant,
        day,
        optimum.scale,
        settings,
        allowed=optimum.easings,
        algorithm=algorithm(name, case.season, plant, day),
        generations=last_generation,
    )
    cpu_s = time.thread_time() - began
    schedule = rounded(plant, day, result.schedule)
    easings = measure(plant, day, schedule)
    needless = gives_way_more(given_way(plant, day, easings), given_way(plant, day, optimum.easings))
    valid = not needless and not check(plant, day, schedule, easings)
    rows = np.unique(np.linspace(0, len(result.history) - 1, CURVE_POINTS).round().astype(int))
    curve = np.maximum(result.history[rows], 0.0)
    return Run(name, seed, result.score if valid else 0.0, valid, result.evaluations, cpu_s, curve)
