"""What must hold on any plant and horizon."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from solver.checker import check
from solver.engines import solve
from solver.milp import Milp
from solver.plant.objectives import evaluate
from solver.relaxations import measure, relaxes_more
from solver.solution import Settings
from solver.topsis import ROUNDING, TIE, Scale, Weights, as_point
from tests.support.random_plants import random_case

EXACT = Settings(engine="milp")


def numbers(schedule):
    arrays = []
    schedule.mapped(arrays.append)
    return np.array(arrays)


def assert_sound(plant, day, solution):
    assert solution.notices == ()
    assert check(plant, day, solution.schedule, solution.relaxations) == []
    published = numbers(solution.schedule)
    assert np.array_equal(published, published.round(3))
    assert not np.signbit(published[published == 0]).any()
    assert solution.objectives == evaluate(plant, day, solution.schedule)
    assert 0 <= solution.score <= solution.score_bound <= 1
    assert all(relaxation.cause and relaxation.amount > 0 for relaxation in solution.relaxations)


@pytest.mark.parametrize("seed", range(60))
def test_every_plan_passes_the_checker(seed):
    plant, day, weights = random_case(seed, steps=1 + seed % 8)
    solution = solve(plant, day, weights, Settings(evaluations=900, seed=seed))
    assert_sound(plant, day, solution)
    # Steadying may spend `TIE` of the best score, which can be the search's.
    assert (solution.search_score or 0) <= min(solution.score + TIE + ROUNDING, solution.score_bound)


@pytest.mark.parametrize("seed", range(100, 112))
def test_whole_days_of_23_to_25_steps_are_proven(seed):
    plant, day, weights = random_case(seed, steps=23 + seed % 3, options=seed % 2 == 0)
    solution = solve(plant, day, weights, EXACT)
    assert_sound(plant, day, solution)
    assert solution.score_bound - solution.score <= 1e-4


@pytest.mark.parametrize("seed", range(200, 225))
def test_no_other_plan_beats_the_bound_or_the_anchors(seed):
    """The rivals are the best plans for other weights, so they lie along the front where a false bound would show."""
    plant, day, weights = random_case(seed, steps=5)
    exact = Milp(plant, day, weights)
    scale, bound = exact.anchors().scale, exact.best().bound
    others = np.random.default_rng(seed).dirichlet(np.ones(3), size=5)
    rivals = [evaluate(plant, day, Milp(plant, day, Weights(*shares)).best().schedule) for shares in others]
    assert max(map(scale.score, rivals)) <= bound
    for rival in map(as_point, rivals):
        slack = 1e-4 * np.maximum(np.abs(rival), 1)
        assert ((scale.ideal - slack <= rival) & (rival <= scale.anti_ideal + slack))[scale.factors > 0].all()
    for better, worse in permutations(rivals, 2):
        assert not (as_point(worse) >= as_point(better)).all() or scale.score(worse) <= scale.score(better) + 1e-12


@pytest.mark.parametrize("seed", range(300, 320))
def test_a_plan_for_other_prices_is_relaxed_no_less_and_scores_no_higher(seed):
    plant, day, weights = random_case(seed, steps=4)
    solution = solve(plant, day, weights, EXACT)
    other = solve(plant, replace(day, buy_price=day.buy_price[::-1] * 2, sell_price=day.buy_price), weights, EXACT)
    ours, theirs = (measure(plant, day, each.schedule)[1] for each in (solution, other))
    assert not relaxes_more(ours, theirs) and not relaxes_more(theirs, ours)
    scale = Scale.between(solution.ideal, solution.anti_ideal, weights)
    assert scale.score(evaluate(plant, day, other.schedule)) <= solution.score_bound


@pytest.mark.parametrize("seed", range(400, 406))
def test_the_same_input_and_seed_give_the_same_plan(seed):
    case = random_case(seed, steps=8)
    first, second = (solve(*case, Settings(evaluations=1500, seed=seed)) for _ in range(2))
    assert np.array_equal(numbers(first.schedule), numbers(second.schedule))
    assert vars(first) | {"schedule": None} == vars(second) | {"schedule": None}
