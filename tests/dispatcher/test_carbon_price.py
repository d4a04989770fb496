import pytest

from dispatcher.config import Config
from dispatcher.planning.planner import make_plan
from forecasts.errors import InputError
from tests.support.site import reference_inputs, reference_plan, site_config

NO_WEIGHTS = dict.fromkeys(("cost", "co2", "energy_utilization"))


def priced(folder, price, **sections):
    return site_config(
        folder, **{"base": "time-of-use", "objective": NO_WEIGHTS | {"co2_price_per_t": price}} | sections
    )


def test_a_price_beside_a_weight_is_refused(tmp_path):
    with pytest.raises(InputError, match="co2_price_per_t replaces the weights: remove it, or remove cost"):
        site_config(tmp_path, objective=NO_WEIGHTS | {"cost": 1, "co2_price_per_t": 0})


@pytest.mark.parametrize("price", [0, 300])
def test_a_stored_configuration_keeps_its_price(tmp_path, price):
    stored = Config.model_validate_json(priced(tmp_path, price).model_dump_json())
    assert stored.objective.weights.co2_price_per_t == price


def test_each_plan_is_the_least_at_its_own_price_and_reports_money_alone(tmp_path):
    plans = {price: reference_plan(priced(tmp_path, price), "summer") for price in (0, 300, 5000, 1e6)}
    for price, plan in plans.items():
        totals = {p: each.objectives.cost + price / 1000 * each.objectives.co2_kg for p, each in plans.items()}
        assert totals[price] <= min(totals.values()) * 1.0001
        assert 0 <= plan.solver.score_bound - plan.solver.score < 1e-4
    assert plans[0].objectives.cost == pytest.approx(plans[0].solver.ideal.cost, rel=1e-4)
    assert plans[1e6].objectives.co2_kg == pytest.approx(plans[0].solver.ideal.co2_kg, rel=1e-3)
    assert plans[5000].objectives.cost > plans[0].objectives.cost
    assert plans[5000].objectives.co2_kg < 0.95 * plans[0].objectives.co2_kg


def test_the_search_works_on_a_price_too(tmp_path):
    config = priced(tmp_path, 5000, solver={"evaluations": 5000})
    inputs = reference_inputs(config, "summer", engine="sso-de")
    report = make_plan(config, inputs, now=inputs.forecast.hours[0].start, revision=1).solver
    assert report.score_bound - 0.02 < report.search_score <= report.score_bound
