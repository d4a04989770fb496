import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solver.plant.objectives import Objectives
from solver.topsis import Scale, Weights, as_point

IDEAL, ANTI_IDEAL = Objectives(11_000, 2_000, 0.82), Objectives(16_000, 3_000, 0.6)
PLANS = [Objectives(13_000, 2_400, 0.72), Objectives(12_500, 2_600, 0.73), Objectives(14_800, 2_300, 0.78)]


def test_the_papers_example_on_its_own_scale():
    """Section 3.3 normalises by the three plans. It prints r31 as 0.6437, a slip that carries into its closeness."""
    points = np.array([as_point(plan) for plan in PLANS])
    sizes = np.linalg.norm(points, axis=0)
    assert (points / sizes)[:, 0] == pytest.approx([0.5572, 0.5357, 0.6344], abs=1e-4)
    scale = Scale(as_point(IDEAL), as_point(ANTI_IDEAL), np.array([0.2725, 0.353, 0.3745]) / sizes)
    assert scale.closeness(points) == pytest.approx([0.6070, 0.5492, 0.6239], abs=5e-5)


def test_the_papers_example_on_our_scale():
    scale = Scale.between(IDEAL, ANTI_IDEAL, Weights())
    assert [scale.score(plan) for plan in PLANS] == pytest.approx([0.6066, 0.5485, 0.6157], abs=5e-5)
    assert (scale.score(IDEAL), scale.score(ANTI_IDEAL)) == (1, 0)


def test_flat_and_undefined_axes_are_dropped():
    scale = Scale.between(Objectives(-100, 50, None), Objectives(300, 50, 0.4), Weights())
    assert scale.score(Objectives(0, 50, None)) == pytest.approx(0.75)
    assert Scale.between(IDEAL, IDEAL, Weights()).score(PLANS[0]) == 1


def triples(low, high):
    return st.tuples(*[st.floats(low, high)] * 3).map(np.array)


@given(weights=triples(0, 1), place=triples(-2, 3), worse_by=triples(0, 2))
def test_a_plan_worse_on_all_three_never_scores_higher_even_beyond_the_anchors(weights, place, worse_by):
    scale = Scale.between(IDEAL, ANTI_IDEAL, Weights(*weights.round(3)))
    span = as_point(ANTI_IDEAL) - as_point(IDEAL)
    better, worse = scale.closeness(as_point(IDEAL) + np.array([place, place + worse_by]) * span)
    assert math.isfinite(better)
    assert worse <= better + 1e-12
