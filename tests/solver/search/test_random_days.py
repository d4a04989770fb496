"""Seeded properties on random sites and days, with every machine option."""

from dataclasses import fields
from functools import cache

import numpy as np
import pytest

from solver.checker import check
from solver.easings import given_way, gives_way_more, measure
from solver.exact import ExactDay
from solver.objectives import evaluate
from solver.rounding import rounded
from solver.schedule import Schedule
from solver.search import search
from solver.search.decoder import Decoder
from solver.search.demands import demands
from solver.search.problem import Problem
from solver.solution import Settings
from tests.support.random_days import random_case

SEEDS = range(60)


@cache
def solved(seed):
    """Short days keep the exact engine quick where it needs integers."""
    plant, day, weights = random_case(seed, steps=(1, 3, 6, 9)[seed % 4])
    return plant, day, ExactDay(plant, day, weights).anchors()


def published(plant, day, schedule):
    """What the checker says of the rounded plan, and what gave way in it."""
    plan = rounded(plant, day, schedule)
    easings = measure(plant, day, plan)
    return check(plant, day, plan, easings), easings


def any_genes(seed, size):
    """Half of the particles sit on the ends and the pivots, where the corner cases are."""
    genes = np.random.default_rng(seed).random((8, size))
    genes[4:] = np.floor(genes[4:] * 3) / 2
    return genes


def particle(plans, row):
    return Schedule(*(getattr(plans, field.name)[row] for field in fields(Schedule)))


def test_the_sample_has_ordinary_and_hard_days():
    hard = sum(bool(solved(seed)[2].easings) for seed in SEEDS)
    assert 15 <= hard <= len(SEEDS) - 15


@pytest.mark.parametrize("seed", SEEDS)
def test_any_genes_balance_within_physical_limits(seed):
    plant, day, _ = random_case(seed)
    decoder = Decoder(demands(plant, day))
    plans, tripped_kw, _ = decoder.decode(any_genes(seed, decoder.size))
    trips = np.broadcast_to(tripped_kw, plans.grid_kw.shape).any(axis=1)
    for row, tripped in enumerate(trips):
        violations, _ = published(plant, day, particle(plans, row))
        # A trip that the genes brought about is theirs to avoid: it is reported, and costs more than anything else.
        excused = {"gas_turbine.ramp_kw_per_hour", "gas_turbine.min_up_hours"} if tripped else set()
        assert [str(it) for it in violations if it.limit not in excused] == []


@pytest.mark.parametrize("seed", SEEDS)
def test_fitness_is_the_true_score_of_the_particle_alone_unless_it_gives_way(seed):
    plant, day, anchors = solved(seed)
    problem = Problem(demands(plant, day), anchors.scale)
    genes = any_genes(seed, problem.decoder.size)
    problem.fitness(genes)  # after a first batch, it may skip looking for what gave way
    for row, fitness in zip(genes, problem.fitness(genes), strict=True):
        plan = problem.schedule(row)
        violations, easings = published(plant, day, plan)
        if violations or easings:
            assert fitness < 0
        else:
            assert fitness == pytest.approx(anchors.scale.score(evaluate(plant, day, plan)), abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_corner_plan_decodes_to_one_at_least_as_good(seed):
    plant, day, anchors = solved(seed)
    # The easings are those of the first corner. On a hard day the others may give way in other steps.
    for corner in anchors.corners[:1] if anchors.easings else anchors.corners:
        result = search(plant, day, anchors.scale, Settings(evaluations=1), seeds=[corner], allowed=anchors.easings)
        violations, easings = published(plant, day, result.schedule)
        assert violations == []
        assert not gives_way_more(given_way(plant, day, easings), given_way(plant, day, anchors.easings))
        assert result.score >= anchors.scale.score(evaluate(plant, day, corner)) - 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_unaided_it_passes_the_checker_and_gives_way_only_on_hard_days(seed):
    plant, day, anchors = solved(seed)
    violations, easings = published(plant, day, search(plant, day, anchors.scale, Settings(evaluations=3000)).schedule)
    assert violations == []
    assert bool(easings) == bool(anchors.easings)
    assert not gives_way_more(given_way(plant, day, anchors.easings), given_way(plant, day, easings))
