"""Seeded properties on random plants and horizons, with every option of a converter."""

from functools import cache
from operator import itemgetter

import numpy as np
import pytest

from solver.checker import check
from solver.milp import Milp
from solver.plant.objectives import evaluate
from solver.plant.simulator import Orders, simulate
from solver.relaxations import measure, relaxes_more
from solver.rounding import rounded
from solver.search import search
from solver.search.decoder import Decoder
from solver.search.problem import Problem
from solver.solution import Settings
from tests.support.random_plants import random_case

SEEDS = range(60)


@cache
def solved(seed):
    """Short horizons keep the exact engine quick where it needs integers."""
    plant, horizon, weights = random_case(seed, steps=(1, 3, 6, 9)[seed % 4])
    return plant, horizon, Milp(plant, horizon, weights).anchors()


def published(plant, horizon, schedule):
    """What the checker says of the rounded plan, what it relaxes, and each tier's total."""
    plan = rounded(plant, horizon, schedule)
    relaxations, totals = measure(plant, horizon, plan)
    return [str(it) for it in check(plant, horizon, plan, relaxations)], relaxations, totals


def any_genes(seed, size):
    """Half of the particles sit on the ends and the pivots, where the corner cases are."""
    genes = np.random.default_rng(seed).random((8, size))
    genes[4:] = np.floor(genes[4:] * 3) / 2
    return genes


def test_the_sample_has_ordinary_and_hard_days():
    hard = sum(bool(solved(seed)[2].relaxations) for seed in SEEDS)
    assert 15 <= hard <= len(SEEDS) - 15


@pytest.mark.parametrize("seed", SEEDS)
def test_any_genes_give_what_the_simulator_does_within_physical_limits(seed):
    plant, horizon, _ = random_case(seed)
    decoder = Decoder(plant, horizon, elastic=seed % 3 == 0)
    plans = decoder.decode(any_genes(seed, decoder.size))
    for row in range(8):
        plan = plans.mapped(itemgetter(row))
        assert published(plant, horizon, plan)[0] == []
        again = simulate(plant, horizon, Orders.of(plan, horizon, measure(plant, horizon, plan)[0]))
        for name, power_kw in plan.power_kw.items():
            assert again.power_kw[name] == pytest.approx(power_kw, abs=0.01), name


@pytest.mark.parametrize("seed", SEEDS)
def test_fitness_is_the_true_score_of_the_particle_alone_unless_it_relaxes_a_limit(seed):
    plant, horizon, anchors = solved(seed)
    problem = Problem(plant, horizon, anchors.scale)
    genes = any_genes(seed, problem.decoder.size)
    for row, fitness in zip(genes, problem.fitness(genes), strict=True):
        plan = problem.schedule(row)
        violations, relaxations, _ = published(plant, horizon, plan)
        if violations or relaxations:
            assert fitness < 0
        else:
            assert fitness == pytest.approx(anchors.scale.score(evaluate(plant, horizon, plan)), abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plan_of_the_payoff_table_decodes_to_one_at_least_as_good(seed):
    plant, horizon, anchors = solved(seed)
    # The relaxations are those of the first plan. On a hard day the others may relax in other steps.
    for plan in anchors.payoff_table[:1] if anchors.relaxations else anchors.payoff_table:
        settings = Settings(evaluations=1)
        result = search(plant, horizon, anchors.scale, settings, seeds=[plan], allowed=anchors.relaxations)
        violations, _, totals = published(plant, horizon, result.schedule)
        assert violations == []
        assert not relaxes_more(totals, anchors.relaxed)
        assert result.score >= anchors.scale.score(evaluate(plant, horizon, plan)) - 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_unaided_it_passes_the_checker_and_relaxes_only_on_hard_days(seed):
    plant, horizon, anchors = solved(seed)
    evaluations = 9000 if seed == 19 else 3000  # that plant has 14 genes a step, and all seven rules
    result = search(plant, horizon, anchors.scale, Settings(evaluations=evaluations))
    violations, relaxations, totals = published(plant, horizon, result.schedule)
    assert violations == []
    assert bool(relaxations) == bool(anchors.relaxations)
    assert not relaxes_more(anchors.relaxed, totals)
