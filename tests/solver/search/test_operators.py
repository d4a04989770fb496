"""The paper's operators, on its own worked example (section 3.5) where it has one."""

import math
from itertools import permutations

import numpy as np
import pytest

from solver.search.operators import crossing, donors, mutate, sso_update
from solver.search.paper import SHARES, LocalSearch
from solver.search.run import preset
from solver.search.swarm import Budget, Swarm


def as_genes(rows):
    """The paper lists a particle step by step, and we list it unit by unit."""
    return np.array(rows)[:, [0, 2, 1, 3]]


TABLE_3 = as_genes(
    [
        [36.89, 24.32, 15.88, 45.61],
        [31.47, 28.15, 12.36, 49.74],
        [29.92, 20.86, 18.07, 51.26],
        [39.52, 23.24, 17.61, 47.57],
        [41.69, 18.97, 21.66, 58.35],
        [28.18, 22.68, 23.12, 52.83],
        [33.41, 30.37, 14.95, 42.12],
        [35.34, 19.55, 19.53, 55.98],
    ]
)
COSTS_3 = [168.59, 132.17, 147.64, 159.38, 181.67, 153.26, 138.42, 171.83]
CHOSEN = np.array([2, 3, 6, 7]) - 1
# The paper prints 43.34 for V7's last value, and carries it into U7; and 22.67 for U6's copy of 22.68.
TABLE_4 = as_genes(
    [
        [32.09, 23.13, 16.11, 47.46],
        [30.39, 30.29, 10.34, 44.35],
        [40.73, 24.38, 19.37, 51.42],
        [34.18, 24.98, 15.15, 43.25],
    ]
)
TABLE_5 = as_genes(
    [
        [32.09, 23.13, 12.36, 47.46],
        [30.39, 30.29, 10.34, 51.26],
        [40.73, 22.68, 19.37, 51.42],
        [33.41, 24.98, 14.95, 43.25],
    ]
)
COSTS_5 = [131.69, 145.01, 161.75, 142.24]


def example_swarm():
    """The example minimises a cost that it does not define, so its printed values are looked up."""
    costs = dict(zip(map(tuple, [*TABLE_3, *TABLE_5]), COSTS_3 + COSTS_5, strict=True))
    return Swarm(lambda genes: -np.array([costs[tuple(row)] for row in genes]), TABLE_3, Budget(100, math.inf))


def test_table_3_picks_the_better_half():
    swarm = example_swarm()
    assert sorted(swarm.leaders(0.5)) == list(CHOSEN)
    assert list(swarm.best) == list(TABLE_3[1])


def test_table_4_mutates_particles_1_3_and_8_into_v7():
    assert mutate(TABLE_3[0], TABLE_3[2], TABLE_3[7], 0.5) == pytest.approx(TABLE_4[3], abs=0.0051)


def test_table_5_crosses_u2_with_the_draws_in_the_text():
    draws, forced = as_genes([[0.85, 0.52, 0.83, 0.29]]).reshape(1, 2, 2), np.array([[0, 1]])
    assert list(np.where(crossing(draws, forced, 0.75), TABLE_4[0], TABLE_3[1])[0]) == list(TABLE_5[0])


def test_tables_6_to_8_keep_only_improvements():
    swarm = example_swarm()
    improved = swarm.offer(CHOSEN, TABLE_5)
    expected = TABLE_3.copy()
    expected[[1, 2]] = TABLE_5[:2]  # the paper also keeps U7, although 142.24 is worse than X7's 138.42
    assert list(improved) == [True, True, False, False]
    assert (swarm.genes == expected).all()
    assert list(-swarm.fitness) == [168.59, 131.69, 145.01, 159.38, 181.67, 153.26, 138.42, 171.83]
    assert (list(swarm.best), -swarm.best_fitness) == (list(TABLE_5[0]), 131.69)


@pytest.mark.parametrize(
    ("season", "from_best", "renewed"), [("spring", 0.55, 0.05), ("summer", 0.5, 0.05), ("winter", 0.45, 0.05)]
)
def test_equation_35_reads_table_16_as_shares(season, from_best, renewed):
    updated = sso_update(np.full((1000, 96), 2.0), np.full(96, 3.0), SHARES[season], np.random.default_rng(0))
    new = updated[updated < 1]
    assert (updated == 3).mean() == pytest.approx(from_best, abs=0.005)
    assert (updated == 2).mean() == pytest.approx(1 - from_best - renewed, abs=0.005)
    assert new.size / updated.size == pytest.approx(renewed, abs=0.003)
    assert np.percentile(new, [10, 50, 90]) == pytest.approx([0.1, 0.5, 0.9], abs=0.03)


@pytest.mark.parametrize(
    ("name", "shares"),
    [("paper-spring", (0.55, 0.35, 0.05)), ("paper-summer", (0.5, 0.4, 0.05)), ("paper-winter", (0.45, 0.4, 0.1))],
)
def test_the_papers_presets_are_table_16(name, shares):
    algorithm = preset(name)
    assert (algorithm.particles, algorithm.shares) == (150, shares)
    assert algorithm.local_search == LocalSearch(0.9, 0.15, 0.0005, 0.85, 0.0005)


def test_f_and_cr_grow_with_the_generation():
    trials = []

    def evaluate(genes):
        trials.append(genes)
        return np.zeros(len(genes))

    # Two families of particles, so a mutant's genes are a parent's plus -F, 0 or F times their distance of 0.2.
    parents = np.repeat([[0.4], [0.6]], 75, axis=0) * np.ones(96)
    LocalSearch().improve(Swarm(evaluate, parents, Budget(1000, math.inf)), 200, 24, np.random.default_rng(0))
    assert len(trials[1]) == 135
    assert set(trials[1].round(9).ravel()) == {0.35, 0.4, 0.45, 0.55, 0.6, 0.65}  # F = 0.25
    kept = trials[1] == parents[:135]
    assert kept[~kept.all(axis=1)].mean() == pytest.approx((1 - 0.95) * 3 / 4, abs=0.006)  # one gene in four is forced


def test_donors_are_three_different_particles_and_any_three():
    assert set(zip(*donors(2000, 4, np.random.default_rng(0)), strict=True)) == set(permutations(range(4), 3))


def test_of_two_trials_for_one_particle_the_fitter_counts():
    swarm = Swarm(lambda genes: genes[:, 0].copy(), np.array([[0.1], [0.2]]), Budget(10, math.inf))
    swarm.offer(np.array([0, 0, 0]), np.array([[0.5], [0.9], [0.3]]))
    assert swarm.genes.tolist() == [[0.9], [0.2]]
