from dataclasses import replace

import pytest

from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.problem import build_problem
from dispatcher.records.conversions import flat_columns
from dispatcher.records.plan import Step
from dispatcher.web.comparison import compare, proven_gap_percent
from tests.support.control_room import TODAY, stored_plan
from tests.support.site import site_config


@pytest.fixture
def like_baseline(nightly):
    """Compares a plan that is the best baseline itself, but for changes to its last step."""
    stored = nightly[TODAY]
    problem = build_problem(stored.config, stored.inputs)
    schedule = BASELINES[compare(stored).rival](problem.plant, problem.horizon)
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


def test_an_excess_counts_by_the_days_share_and_the_margin_not_at_all(tmp_path):
    def compared(regular_kw):
        contract = {"regular_kw": regular_kw, "margin_share": 0.5}
        tariff = {"preset": "taipower-high-voltage-three-stage", "contract": contract}
        stored = stored_plan(site_config(tmp_path, tariff=tariff, gas_turbine=None, battery=None, rules=None))
        return compare(stored), max(step.grid_kw for step in stored.plan.steps)

    tight, peak_kw = compared(10)
    whole_charge = 3 * 166.9 * (peak_kw - 10)
    assert 0 < tight.ours.excess_cost < whole_charge / 10
    assert tight.lines[0].plan == pytest.approx(tight.ours.net_cost + tight.ours.excess_cost)
    assert compared(1.2 * peak_kw)[0].ours.excess_cost == 0


@pytest.mark.parametrize(
    ("score", "bound", "gap"),
    [(0.9, 1, 10), (0.98999, 1, 1.01), (0.9, 0.9, 0), (0.9, 0.8998, 0), (0, 0, 0), (0.9, None, None)],
)
def test_the_gap_is_rounded_up(nightly, score, bound, gap):
    report = nightly[TODAY].plan.solver.model_copy(update={"score": score, "score_bound": bound})
    assert proven_gap_percent(report) == gap
