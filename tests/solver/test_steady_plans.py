"""Among plans that tie, the steadiest goes out."""

from dataclasses import replace

import numpy as np
import pytest

from solver.engines import solve
from solver.milp import Milp
from solver.milp.bound import Proof
from solver.plant import DemandCharge
from solver.plant.objectives import evaluate
from solver.solution import Settings
from solver.topsis import ROUNDING, TIE, Weights
from tests.support.random_plants import random_case
from tests.support.reference import SEASONS, reference_day, reference_plant
from tests.support.small_days import CHILLER, COST_ONLY, TURBINE, day, grid, site, store

EXACT = Settings(engine="milp")
ENGINES = pytest.mark.parametrize("settings", [EXACT, Settings(evaluations=1500)], ids=["milp", "sso-de"])
TWINS = site(grid(), *(replace(CHILLER, name=name, min_kw=30) for name in "ab"))


@ENGINES
def test_twin_chillers_do_not_take_turns(settings):
    powers = solve(TWINS, day([10] * 8, cooling=[40, 50] * 4, buy=[1, 2] * 4), Weights(), settings).schedule.power_kw
    assert sorted([powers["a"].tolist(), powers["b"].tolist()]) == [[0] * 8, [40, 50] * 4]


@ENGINES
@pytest.mark.parametrize("name", "ab")
def test_a_replan_keeps_the_twin_that_was_planned(settings, name):
    previous = {"a": np.zeros(4), "b": np.zeros(4), name: np.array([50, 50, 50, np.nan])}
    schedule = solve(TWINS, day([10] * 4, cooling=45), Weights(), settings, previous).schedule
    assert schedule.power_kw[name].tolist() == [45] * 4


def test_a_replan_does_change_what_it_has_reason_to():
    previous = {"gas_turbine": np.full(2, 50.0)}
    schedule = solve(site(grid(), TURBINE), day([50, 50], buy=[3, 1]), COST_ONLY, EXACT, previous).schedule
    assert schedule.power_kw["gas_turbine"].tolist() == [50, 0]


@ENGINES
def test_a_store_without_losses_does_not_cycle_at_one_price(settings):
    schedule = solve(site(grid(), store(final_soc=0.5)), day([20, 60] * 3, battery=50), Weights(), settings).schedule
    assert not schedule.power_kw["battery"].any()


@pytest.mark.parametrize("season", SEASONS)
def test_steadiness_costs_no_more_than_a_tie_and_planning_again_changes_nothing(season):
    plant, horizon = reference_plant(), reference_day(season)
    milp, first = Milp(plant, horizon, Weights()), solve(plant, horizon, Weights(), EXACT)
    assert first.score >= milp.anchors().scale.score(evaluate(plant, horizon, milp.best().schedule)) - TIE - ROUNDING
    again = solve(plant, horizon, Weights(), Settings(evaluations=1500, seed=5), first.schedule.power_kw)
    for name, power_kw in first.schedule.power_kw.items():
        assert again.schedule.power_kw[name] == pytest.approx(power_kw, abs=0.01)


@pytest.mark.parametrize("seed", [110, 255])
def test_a_plan_is_steadied_where_zero_weights_leave_almost_no_room(seed):
    milp = Milp(*random_case(seed, steps=5))
    assert milp.steadiest(milp.best().schedule, {}) is not None


def test_a_plan_that_could_not_be_steadied_says_so(monkeypatch):
    monkeypatch.setattr(Milp, "steadiest", lambda *_: None)
    (notice,) = solve(TWINS, day([10] * 2, cooling=45), Weights(), EXACT).notices
    assert "could not steady" in notice.message


def test_a_proof_that_uses_up_the_time_leaves_some_for_steadying(monkeypatch):
    def spend(proof, *_):
        proof._optimiser.time_left_s = 0.0

    monkeypatch.setattr(Proof, "run", spend)
    previous = {"a": np.zeros(4), "b": np.full(4, 50.0)}
    for name, powers in (("b", previous), ("a", dict(zip("ba", previous.values(), strict=True)))):
        solution = solve(TWINS, day([10] * 4, cooling=45), COST_ONLY, EXACT, powers)
        assert solution.schedule.power_kw[name].tolist() == [45] * 4


def under_contract(horizon, free_kw, price_per_kw):
    return replace(horizon, demand_charges=(DemandCharge(np.full(horizon.steps, float(free_kw)), price_per_kw),))


@ENGINES
@pytest.mark.parametrize(("price_per_kw", "bought_kw"), [(2.5, 60), (1.5, 90)])
def test_import_passes_the_contract_only_where_that_is_cheaper(settings, price_per_kw, bought_kw):
    """Keeping a kW off the grid for both hours costs 2."""
    horizon = under_contract(day([90, 90]), 60, price_per_kw)
    solution = solve(site(grid(), TURBINE), horizon, COST_ONLY, settings)
    assert solution.schedule.power_kw["grid"] == pytest.approx([bought_kw] * 2, abs=0.01)
    assert solution.score_bound - solution.score <= 1e-4


@ENGINES
def test_the_contract_is_passed_before_load_is_shed_but_not_for_a_final_level(settings):
    horizon = under_contract(day([90, 30], battery=10), 60, 400)
    solution = solve(site(grid(), store(final_soc=0.9)), horizon, Weights(0, 1, 1), settings)
    assert solution.schedule.power_kw["grid"] == pytest.approx([80, 80], abs=0.01)
    assert [each.kind for each in solution.relaxations] == ["final_level"]
    assert solution.anti_ideal.cost < 400
