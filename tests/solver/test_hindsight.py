"""Hindsight's front against one LP that finds a regret directly."""

from dataclasses import replace

import numpy as np
import pytest

from dispatcher.planning.problem import build_problem
from solver.hindsight import REGRET_GAP, Front, PastPeriod, Stretch, solve
from solver.milp.model import Model
from solver.milp.optimiser import Optimiser
from solver.plant import Horizon
from tests.support.site import reference_inputs, site_config

SEASONS = ("winter", "spring", "summer") * 2


def six_days(folder, **sections):
    config = site_config(folder, **sections)
    problems = [build_problem(config, reference_inputs(config, season)) for season in SEASONS[:3]]
    plant, days = problems[0].plant, [problem.horizon for problem in problems] * 2
    stretches = [Stretch(Horizon.joined(days[first : first + 4]), 48) for first in (0, 2, 4)]
    final_kwh = {store.name: store.final_soc * store.capacity_kwh for store in plant.stores}
    return PastPeriod(plant, stretches, final_kwh, np.zeros(2)), Horizon.joined(days)


def regret_by_one_lp(plant, horizon, totals, cuts=(1, 1)):
    model = Model(plant, horizon, elastic=False)
    optimiser = Optimiser(model.program, 60)
    (percent,) = optimiser.add_columns(1)
    for total, ours, cut in zip((model.cost, model.co2), totals, cuts, strict=True):
        optimiser.add_row(np.append(total.factors, cut * ours / 100), -np.inf, ours - total.constant)
    return -optimiser.relaxed(-1.0 * (np.arange(percent + 1) == percent)).value / 100


@pytest.mark.parametrize("base", ["site", "on-off"])
def test_stretches_and_a_few_weighted_solves_give_the_regret_of_one_lp(tmp_path, base):
    period, whole = six_days(tmp_path, base=base)
    usual = solve(period, np.array([1.0, 4.0]))[0].totals
    front = Front(period, usual)
    for factors in ([1.003, 1.003], [1.01, 1.08], [1.3, 1.0], [1.0, 1.5]):
        totals = usual * factors
        mix = front.best_against(totals)
        assert mix.regret == pytest.approx(regret_by_one_lp(period.plant, whole, totals), abs=2 * REGRET_GAP)
        counted = front.operation(mix).counted
        assert (1 - np.array([counted.cost.sum(), counted.co2_kg.sum()]) / totals).min() == pytest.approx(mix.regret)
        cheapest = regret_by_one_lp(period.plant, whole, totals, cuts=(1, 0))
        assert front.cheapest_against(totals).regret == pytest.approx(cheapest, abs=2 * REGRET_GAP)
    assert front.best_against(usual * 0.98).regret < -0.019
    assert front.priced_against(usual * 1.25, 4.0).regret == pytest.approx(0.2, abs=REGRET_GAP)
    cleanest = front.optima[-1].totals
    assert front.cheapest_against(cleanest * [2, 0.5]).regret == pytest.approx(0.5, abs=REGRET_GAP)


def test_a_load_that_the_plant_cannot_serve_is_shed_and_no_more(tmp_path):
    period, _ = six_days(tmp_path, rules=None)
    horizon, steps = period.stretches[1]
    cooling_kw = np.where(np.arange(horizon.steps) == 5, 5000.0, horizon.load_kw["cooling"])
    hard = Stretch(replace(horizon, load_kw={**horizon.load_kw, "cooling": cooling_kw}), steps)
    period = replace(period, stretches=[period.stretches[0], hard, period.stretches[2]])
    unserved_kw = solve(period, np.array([1.0, 4.0]))[1].schedule.unserved_kw
    most_kw = sum(unit.max_kw for unit in period.plant.converters if unit.carrier == "cooling")
    assert unserved_kw["cooling"][48 + 5] == pytest.approx(5000 - most_kw)
    assert sum(kw.sum() for kw in unserved_kw.values()) == pytest.approx(5000 - most_kw)
