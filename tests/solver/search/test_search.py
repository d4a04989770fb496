"""Whole searches on the reference days."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from solver.checker import check
from solver.milp import Milp
from solver.plant.objectives import Objectives, evaluate
from solver.rounding import rounded
from solver.search import search, swarm
from solver.search.decoder import Decoder
from solver.search.paper import SHARES, PaperSso
from solver.search.rivals import AbcDe, IssoDe, PsoDe, isso_update, top_speeds
from solver.solution import Settings
from solver.topsis import Scale, Weights
from tests.support.reference import EXPECTED, SEASONS, reference_day, reference_plant

PLANT = reference_plant()


def searched(season="spring", *, seeds=(), algorithm=None, generations=None, **settings):
    ideal, anti_ideal = (Objectives(**EXPECTED[season][anchor]) for anchor in ("ideal", "anti_ideal"))
    scale = Scale.between(ideal, anti_ideal, Weights())
    day = reference_day(season)
    return search(PLANT, day, scale, Settings(**settings), seeds=seeds, algorithm=algorithm, generations=generations)


def passes(result, season="spring"):
    day = reference_day(season)
    return check(PLANT, day, rounded(PLANT, day, result.schedule)) == []


@pytest.mark.parametrize("season", SEASONS)
@pytest.mark.parametrize(("preset", "most_gap"), [("tuned", 0.001), ("paper-{}", 0.005)])
def test_a_random_start_comes_close_to_the_optimum(season, preset, most_gap):
    result = searched(season, preset=preset.format(season))
    assert -1e-4 <= EXPECTED[season]["best_score"] - result.score <= most_gap
    assert passes(result, season)
    assert (result.evaluations, result.timed_out) == (57_000, False)


def test_the_same_seed_gives_the_same_plan_and_another_seed_another():
    first, again, other = (searched(seed=seed, evaluations=2000).schedule for seed in (7, 7, 8))
    assert all(np.array_equal(kw, again.power_kw[name]) for name, kw in first.power_kw.items())
    assert not np.array_equal(first.power_kw["battery"], other.power_kw["battery"])


@pytest.mark.parametrize("preset", ["tuned", "paper-winter"])
@pytest.mark.parametrize("budget", [1, 2, 151, 200, 1234])
def test_every_decoded_particle_is_counted(monkeypatch, preset, budget):
    sizes, decode = [], Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda self, genes: sizes.append(len(genes)) or decode(self, genes))
    result = searched(preset=preset, evaluations=budget)
    assert sum(sizes[:-1]) == result.evaluations == result.history[-1, 0] == budget
    assert sizes[-1] == 1  # the winner, once more, to hand it back
    assert (np.diff(result.history[:, 1]) >= 0).all()
    assert result.history[-1, 1] == pytest.approx(result.score, abs=1e-12)


def test_when_time_is_up_the_best_so_far_comes_back(monkeypatch):
    readings = itertools.chain([-np.inf] * 3, itertools.repeat(np.inf))
    monkeypatch.setattr(swarm, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    result = searched()
    assert (result.timed_out, result.evaluations) == (True, 200 + 3 * 400)
    assert passes(result)


def test_with_no_time_at_all_there_is_still_a_plan():
    result = searched(time_limit_s=0)
    assert result.timed_out
    assert passes(result)


def test_seeds_join_the_first_population():
    day = reference_day("summer")
    anchors = Milp(PLANT, day, Weights()).anchors()
    best_corner = max(anchors.scale.score(evaluate(PLANT, day, corner)) for corner in anchors.payoff_table)
    assert searched("summer", evaluations=200).score < best_corner - 0.01
    assert searched("summer", evaluations=200, seeds=anchors.payoff_table).score == pytest.approx(best_corner, abs=1e-4)


def rivals():
    day = reference_day("spring")
    return {
        "sso": (PaperSso(SHARES["spring"], None), 150),
        "pso": (PsoDe(top_speeds(Decoder(PLANT, day))), 285),
        "isso": (IssoDe(), 285),
        "abc": (AbcDe(), 435),
    }


@pytest.mark.parametrize("name", rivals())
def test_each_rival_improves_by_its_own_move_and_spends_what_its_generations_take(name):
    algorithm, each_generation = rivals()[name]
    result = searched(algorithm=algorithm, generations=12)
    assert 0 <= result.evaluations - (150 + 12 * each_generation) <= 12 * (name == "abc")  # scouts
    gains, batches = np.diff(result.history[:, 1]), np.diff(result.history[:, 0])
    assert gains[batches == 150].sum() > 0  # DE's batches have 135
    assert passes(result)


def test_a_stale_food_source_is_abandoned_but_the_best_is_remembered():
    colony = AbcDe(limit=2, particles=10)
    start = np.random.default_rng(0).random((10, 4))
    known = {tuple(row) for row in start}
    bees = swarm.Swarm(
        lambda genes: np.array([float(tuple(row) in known) for row in genes]), start, swarm.Budget(999, 0)
    )
    for generation in range(1, 6):
        colony.advance(bees, generation, 1, np.random.default_rng(generation))
    assert 1 <= (bees.fitness == 0).sum() <= 5
    assert bees.best_fitness == 1


def test_pso_moves_no_faster_than_table_16():
    day = reference_day("spring")
    decoder = Decoder(PLANT, day)
    speeds = dict(zip(decoder.names, top_speeds(decoder).reshape(4, 24), strict=True))
    assert speeds["gas_turbine"] == pytest.approx(1 / (1.8 - 0.7))  # the load, over the range that Eq. 27 leaves
    batches = []
    flock = swarm.Swarm(
        lambda genes: batches.append(genes.copy()) or genes.sum(axis=1),
        np.random.default_rng(0).random((20, 4)),
        swarm.Budget(999, 0),
    )
    PsoDe(np.full(4, 0.05)).advance(flock, 1, 1, np.random.default_rng(0))
    assert np.abs(batches[1] - batches[0]).max() == pytest.approx(0.05)


def test_isso_has_three_moves():
    moved = isso_update(np.full((500, 50), 0.4), np.full(50, 0.8), 0.4, 0.3, np.random.default_rng(0))
    near_own, near_best = np.abs(moved - 0.4) <= 0.005, np.abs(moved - 0.8) <= 0.005
    assert near_best.mean() == pytest.approx(0.3, abs=0.01)
    assert near_own.mean() == pytest.approx(0.4 + 0.3 * 0.005 / 0.2, abs=0.01)
    assert (moved[~near_best].min(), moved[~near_best].max()) == pytest.approx((0.2, 0.6), abs=0.001)
