"""Our own tree against HiGHS's search, and one solve after another."""

import numpy as np
import pytest

from solver.milp import optimiser
from solver.milp.branching import Tree
from solver.milp.model import Model
from solver.milp.optimiser import Optimiser
from solver.milp.program import Program
from tests.support.reference import SEASONS, reference_day, reference_plant

GAP = 0.01


def least_primary(season, briefly=False):
    model = Model(reference_plant("on-off"), reference_day(season), elastic=False)
    solver = Optimiser(model.program, 60)
    return model, solver, solver.minimise(model.primary.factors, GAP, briefly=briefly)


@pytest.mark.parametrize("season", ["spring", "winter"])
def test_the_tree_and_highs_prove_the_same_minimum(season, monkeypatch):
    with monkeypatch.context() as tree_alone:
        tree_alone.setattr(optimiser, "EFFORTS", ())
        model, solver, ours = least_primary(season)
    monkeypatch.setattr(optimiser, "TREE_NODES", 0)
    _, _, theirs = least_primary(season)
    assert solver.needs_integers
    assert ours.value - GAP <= ours.bound <= theirs.value + 1e-6
    assert ours.value == pytest.approx(theirs.value, abs=GAP)
    on = ours.point[model.commitments["gas_turbine"].on]
    assert on == pytest.approx(on.round(), abs=1e-6)


@pytest.mark.parametrize("nodes", [1, 2, 5])
def test_a_tree_that_is_cut_short_gives_a_true_bound(nodes, monkeypatch):
    monkeypatch.setattr(optimiser, "BRIEF_NODES", nodes)
    assert least_primary("spring", briefly=True)[2].bound <= least_primary("spring")[2].value + 1e-6


def test_counts_that_are_both_a_trace_under_whole_are_not_branched_on():
    program = Program(4)
    on, off = program.columns(1.0), program.columns(1.0)
    program.equal([(on, 1.0), (off, 1.0)], 1.0)
    program.never_both(on, off, binary=True)
    solver = Optimiser(program, 60)
    tree = Tree(solver.highs, program.exclusions, solver._run)
    point = np.array([1, 0, 0, 0, 0, 1, 1, 1, 1 - 1e-12, 3 - 1e-12])
    assert tree._children(tree._upper, point, 0.0, 0) == []


def test_a_solve_does_not_depend_on_the_one_that_used_highs_before():
    optimiser._spare.clear()
    first = least_primary("winter")[2]
    for season in SEASONS:
        least_primary(season)
        assert optimiser._spare
        assert np.array_equal(least_primary("winter")[2].point, first.point)


def test_a_repair_that_costs_only_dust_leaves_nothing_to_branch_on():
    program = Program(1)
    first, second, spare = (program.columns(upper) for upper in (0.6, 0.6, 1.0))
    program.equal([(first, 1.0), (second, 1.0), (spare, 1.0)], 1.0)
    program.never_both(first, second)
    minimum = Optimiser(program, 60).minimise(np.array([0.0, 0.0, 2e-7]), 1e-9)
    assert minimum.point[first] * minimum.point[second] == 0
    assert minimum.bound <= minimum.value < 1e-6
