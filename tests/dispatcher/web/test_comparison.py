from dataclasses import replace

import pytest

from dispatcher.planning.baselines import follow_electric_load
from dispatcher.planning.problem import build_problem
from dispatcher.records.conversions import flat_columns
from dispatcher.records.plan import Step
from dispatcher.web.comparison import compare, proven_gap_percent
from tests.support.control_room import TODAY


@pytest.fixture
def like_baseline(nightly):
    """Compares a plan that is the baseline itself, but for changes to its last step."""
    stored = nightly[TODAY]
    problem = build_problem(stored.config, stored.inputs)
    schedule = follow_electric_load(problem.plant, problem.horizon)
    columns = flat_columns(problem.plant, schedule)
    rows = [
        step.model_dump(exclude={"units"}) | {key: values[index] for key, values in columns.items()}
        for index, step in enumerate(stored.plan.steps)
    ]
    steps = [Step(**row) for row in rows]

    def compared(**added):
        last = Step(**rows[-1] | {key: rows[-1][key] + more for key, more in added.items()})
        comparison = compare(replace(stored, plan=stored.plan.model_copy(update={"steps": (*steps[:-1], last)})))
        return {line.name: line for line in comparison.lines}

    return compared


def test_the_baseline_ties_with_itself(like_baseline):
    assert [line.verdict for line in like_baseline().values()] == ["same"] * 4


def test_a_plan_that_loses_is_called_worse(like_baseline):
    lines = like_baseline(gas_boiler_kw=500)
    assert [line.verdict for line in lines.values()] == ["worse", "worse", "worse", "same"]
    assert lines["cost"].change_percent > 0 > lines["energy_utilization"].change_percent


def test_energy_left_in_a_store_counts_at_the_mean_price(like_baseline, live_site):
    cost = like_baseline(battery_kwh=100)["cost"]
    mean_price = (15 * 3.33 + 9 * 1.39) / 24
    assert cost.baseline - cost.plan == pytest.approx(100 * live_site.battery[0].discharge_efficiency * mean_price)
    assert cost.verdict == "better"


def test_shedding_load_is_no_saving(like_baseline):
    lines = like_baseline(gas_turbine_kw=-20, unserved_electric_kw=20)
    assert lines["cost"].plan < lines["cost"].baseline
    assert [line.verdict for line in lines.values()] == [None, None, None, "worse"]


@pytest.mark.parametrize(
    ("score", "bound", "gap"),
    [(0.9, 1, 10), (0.98999, 1, 1.01), (0.9, 0.9, 0), (0.9, 0.8998, 0), (0, 0, 0), (0.9, None, None)],
)
def test_the_gap_is_rounded_up(nightly, score, bound, gap):
    report = nightly[TODAY].plan.solver.model_copy(update={"score": score, "score_bound": bound})
    assert proven_gap_percent(report) == gap
