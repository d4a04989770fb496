import pytest

from dispatcher.cli.load_trial import objective
from dispatcher.config import Config
from dispatcher.planning.driver import Driver
from dispatcher.planning.explanation import explain_plan
from dispatcher.planning.planner import make_plan
from dispatcher.planning.realtime import RealTime
from dispatcher.planning.triggers import because
from dispatcher.records.inputs import PlanInputs
from dispatcher.state import SiteState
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


@pytest.mark.parametrize("price", [None, 300])
def test_check_explain_and_real_time_use_one_price_all_day(tmp_path, price):
    realtime = {"realtime": {"enabled": True}}
    config = priced(tmp_path, price, **realtime) if price else site_config(tmp_path, base="time-of-use", **realtime)
    inputs = reference_inputs(config, "summer")
    night, noon = (inputs.forecast.hours[hour].start for hour in (0, 12))
    first = Driver(config, SiteState(site="xikou"), None, (), night).plan(inputs)
    day = RealTime(config, 60).decide(SiteState(site="xikou"), [first], night).day
    site = SiteState(site="xikou", day=day)
    again = Driver(config, site, first, (), noon).plan_again(first, because("drift", "made up"), 1)
    used = RealTime(config, 60).decide(site, [first, again], noon).day.tradeoff.co2
    assert [explain_plan(each)[0].co2_per_kg for each in (first, again)] == [round(used, 4)] * 2
    assert f"{1000 * used:,.0f} NTD for a tonne of CO2" in objective(first)
    assert ("weights imply" in objective(first)) == (price is None)
    assert used == 0.3 if price else used > 5
    assert PlanInputs.model_validate_json(again.inputs.model_dump_json()).tradeoff == day.tradeoff
