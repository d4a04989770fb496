"""Days small enough to solve on paper, searched from a random start with no help from the exact engine."""

from dataclasses import replace

import numpy as np
import pytest

from solver.checker import check
from solver.plant import DemandCharge, Relaxation, Reserve, Rules
from solver.plant.objectives import Objectives
from solver.relaxations import measure
from solver.rounding import rounded
from solver.search import search
from solver.solution import Settings
from solver.topsis import Scale, Weights
from tests.support.small_days import BOILER, CHILLER, HEAT_PUMP, TURBINE, day, grid, site, store

BY_COST = Scale.between(Objectives(-1e4, 0, None), Objectives(1e4, 0, None), Weights())
WEAK_CHILLER = replace(CHILLER, efficiency=2)


def planned(plant, horizon, allowed=()):
    """The checked plan, and the total by which each limit is relaxed."""
    found = search(plant, horizon, BY_COST, Settings(evaluations=8000), allowed=allowed)
    plan = rounded(plant, horizon, found.schedule)
    relaxations, _ = measure(plant, horizon, plan)
    assert check(plant, horizon, plan, relaxations) == []
    limits = {it.limit for it in relaxations}
    return plan, {limit: sum(it.amount for it in relaxations if it.limit == limit) for limit in limits}


def near(expected):
    return pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("price", "sell", "grid_kw", "curtailed_kw"), [(1, 0.5, -30, 0), (1, 0, -30, 0), (1, -0.5, 0, 30), (-1, -1, 20, 50)]
)
def test_sun_is_curtailed_only_when_that_pays(price, sell, grid_kw, curtailed_kw):
    plan, _ = planned(site(grid()), day([20], pv=50, buy=price, sell=sell))
    assert (plan.power_kw["grid"][0], plan.curtailed_kw[0]) == near((grid_kw, curtailed_kw))


def test_a_short_first_step_charges_less():
    plan, _ = planned(site(grid(), store()), day([50, 50], buy=[1, 9], hours=[0.5, 1]))
    assert plan.power_kw["battery"] == near([-50, 25])


def test_the_end_of_day_level_is_bought_in_time_even_at_peak_prices():
    plant = site(grid(), store(final_soc=0.8))
    plan, relaxed = planned(plant, day([10, 10], buy=[9, 1]))
    assert (list(plan.power_kw["battery"]), relaxed) == (near([-30, -50]), {})


@pytest.mark.parametrize(
    ("option", "output_kw"),
    [
        ({}, [0, 40, 0, 0]),
        ({"start_cost": 150}, [0, 0, 0, 0]),  # running saves 3 * 40
        ({"min_up_hours": 3}, [0, 40, 20, 20]),
        ({"min_down_hours": 3}, [0, 0, 0, 0]),  # it has been off for one hour
        ({"ramp_kw_per_hour": 30}, [0, 30, 0, 0]),
        ({"part_load": ((0.4, 0.19),)}, [0, 0, 0, 0]),  # 40 kW now cost more than 5 a kWh
    ],
)
def test_turbine_options(option, output_kw):
    plant = site(grid(max_export_kw=0), replace(TURBINE, min_kw=20, **option))
    plan, relaxed = planned(plant, day([20, 40, 20, 20], buy=[0.1, 5, 1, 1], gas_turbine=(0, 1)))
    assert (list(plan.power_kw["gas_turbine"]), relaxed) == (near(output_kw), {})


@pytest.mark.filterwarnings("error")
def test_machines_of_no_size_are_as_good_as_absent():
    plant = site(grid(), replace(TURBINE, max_kw=0), store(capacity_kwh=0))
    plan, relaxed = planned(plant, day([30, 40]))
    assert (list(plan.power_kw["grid"]), relaxed) == ([30, 40], {})


def test_reserve_keeps_headroom_on_the_grid():
    plant = site(grid(max_import_kw=100), TURBINE, reserve=Reserve(electric_load_share=0.3))
    plan, relaxed = planned(plant, day([100]))
    assert (plan.power_kw["gas_turbine"][0], relaxed) == (near(30), {})


LAST_RESORTS = site(
    grid(max_import_kw=100),
    WEAK_CHILLER,
    store(final_soc=0.1),
    rules=Rules(grid_max_load_share=1.0),
    reserve=Reserve(electric_load_share=0.5),
)


@pytest.mark.parametrize(
    ("load", "cooling", "expected"),
    [
        (60, 0, {}),
        (70, 0, {"battery.final_soc": 5}),
        (80, 0, {"battery.final_soc": 10, "reserve.electric_load_share": 10}),
        (80, 40, {"battery.final_soc": 10, "reserve.electric_load_share": 30, "rules.grid_max_load_share": 10}),
        (100, 40, {"battery.final_soc": 10, "reserve.electric_load_share": 50, "cooling_load_kw": 20}),
        (
            120,
            40,
            {"battery.final_soc": 10, "reserve.electric_load_share": 60, "cooling_load_kw": 40, "electric_load_kw": 10},
        ),
    ],
)
def test_limits_are_relaxed_in_order_and_by_the_least(load, cooling, expected):
    assert planned(LAST_RESORTS, day([load], cooling=cooling, battery=10))[1] == near(expected)


def test_a_rule_is_relaxed_early_to_save_load_later():
    plant = site(grid(), store(), rules=Rules(battery_max_load_share=1.0))
    assert planned(plant, day([10, 40], out={"grid": [1]}))[1] == near({"rules.battery_max_load_share": 30})


def test_cooling_is_shed_early_to_save_electricity_later():
    plant = site(WEAK_CHILLER, store())
    assert planned(plant, day([0, 30], cooling=[40, 0], battery=40))[1] == near({"cooling_load_kw": 20})


def test_allowed_load_is_shed_exactly_even_where_it_could_be_served():
    allowed = [Relaxation("load", "electric_load_kw", 1, "electricity", 12.5)]
    plan, _ = planned(site(grid()), day([50, 50], buy=-1), allowed)
    assert list(plan.unserved_kw["electricity"]) == [0, 12.5]


@pytest.mark.parametrize(("start_kwh", "levels_kwh"), [(0, [20, 40, 45]), (100, [80, 60, 55])])
def test_a_store_outside_its_band_comes_back_at_full_rate(start_kwh, levels_kwh):
    plant = site(grid(), store(max_charge_per_hour=0.2, max_discharge_per_hour=0.2, min_soc=0.45, max_soc=0.55))
    plan, _ = planned(plant, day([30] * 3, buy=np.array([3, 2, 1]) * (-1 if start_kwh else 1), battery=start_kwh))
    assert plan.level_kwh["battery"] == near(levels_kwh)


def test_a_store_inside_its_band_stays_there_at_the_cost_of_load():
    plant = site(store(min_soc=0.2, loss_per_hour=0.1))
    assert planned(plant, day([10], pv=10, battery=20))[1] == near({"electric_load_kw": 2})


def test_the_turbine_trips_only_by_what_nothing_can_take():
    plant = site(replace(TURBINE, ramp_kw_per_hour=10), store())
    _, relaxed = planned(plant, day([20], gas_turbine=(100, 5)))
    assert relaxed == near({"gas_turbine.ramp_kw_per_hour": 90 - 20 - 50})


def test_no_start_is_made_that_would_end_in_a_trip():
    plant = site(replace(TURBINE, min_kw=30, min_up_hours=2))
    assert planned(plant, day([50, 10], gas_turbine=(0, 5)))[1] == near({"electric_load_kw": 60})


def test_the_cheaper_of_two_like_units_runs_whichever_balances():
    plant = site(grid(), CHILLER, replace(CHILLER, name="better", efficiency=5, min_kw=30))
    plan, _ = planned(plant, day([0, 0, 0], cooling=[20, 60, 150]))
    assert plan.power_kw["better"] == near([0, 60, 100])


def test_a_heat_pump_and_a_cold_store_work_while_power_is_cheap():
    plant = site(grid(), BOILER, HEAT_PUMP, CHILLER, store("cold_store"))
    plan, _ = planned(plant, day([0, 0], heat=40, cooling=30, buy=[1, 9]))
    assert (list(plan.power_kw["heat_pump"]), list(plan.power_kw["cold_store"])) == (near([40, 0]), near([-30, 30]))


def test_a_demand_charge_is_part_of_the_cost():
    horizon = replace(day([50, 90]), demand_charges=(DemandCharge(np.full(2, 60.0), 10),))
    assert planned(site(grid(), TURBINE), horizon)[0].power_kw["gas_turbine"] == near([0, 30])


def test_a_hold_is_kept_although_it_costs():
    horizon = replace(day([50, 50]), holds_kw={"gas_turbine": np.array([np.nan, 35])})
    plan, relaxed = planned(site(grid(), TURBINE), horizon)
    assert (list(plan.power_kw["gas_turbine"]), relaxed) == (near([0, 35]), {})
