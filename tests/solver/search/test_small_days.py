"""Days small enough to solve on paper, searched from a random start with no help from the exact engine."""

from dataclasses import replace

import numpy as np
import pytest

from solver.checker import check
from solver.day import Day, State, TurbineState
from solver.easings import measure
from solver.objectives import Objectives
from solver.plant import Chiller, Gas, GasTurbine, Grid, Plant, Reserve, Rules, Store
from solver.rounding import rounded
from solver.score import Scale, Weights
from solver.search import search
from solver.solution import Easing, Settings

BY_COST = Scale.between(Objectives(-1e4, 0, None), Objectives(1e4, 0, None), Weights())
GRID = Grid(200, 200, 0.5, 0.4)
BATTERY = Store(100, 1, 1, 0, 0.5, 0.5, 0, 1, 0)
TURBINE = GasTurbine(100, 0.5, 0.5)
GAS = Gas(1, 1, 0.2)  # so the turbine's power costs 2 a kWh


def day_of(load, *, price=1.0, sell=0.0, pv=0.0, cooling=0.0, hours=1.0, out=(), **start):
    def column(values):
        return np.broadcast_to(np.array(values, dtype=float), len(load)).copy()

    outages = {device: column(steps) > 0 for device, steps in dict(out).items()}
    columns = map(column, (hours, load, 0, cooling, pv, 0, price, sell))
    return Day(*columns, State(**start), cooling_day=True, outages=outages)


def planned(plant, day, allowed=()):
    """The checked plan, and the total by which each limit gave way."""
    plan = rounded(plant, day, search(plant, day, BY_COST, Settings(evaluations=8000), allowed=allowed).schedule)
    easings = measure(plant, day, plan)
    assert check(plant, day, plan, easings) == []
    return plan, {
        limit: sum(it.amount for it in easings if it.limit == limit) for limit in {it.limit for it in easings}
    }


def near(expected):
    return pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("price", "sell", "grid_kw", "curtailed_kw"), [(1, 0.5, -30, 0), (1, 0, -30, 0), (1, -0.5, 0, 30), (-1, -1, 20, 50)]
)
def test_sun_is_curtailed_only_when_that_pays(price, sell, grid_kw, curtailed_kw):
    plan, _ = planned(Plant(grid=GRID), day_of([20], pv=50, price=price, sell=sell))
    assert (plan.grid_kw[0], plan.curtailed_kw[0]) == near((grid_kw, curtailed_kw))


def test_a_short_first_step_charges_less():
    plan, _ = planned(Plant(grid=GRID, battery=BATTERY), day_of([50, 50], price=[1, 9], hours=[0.5, 1]))
    assert plan.battery_kw == near([-50, 25])


def test_the_end_of_day_level_is_bought_in_time_even_when_it_is_dear():
    plant = Plant(grid=GRID, battery=replace(BATTERY, final_soc=0.8))
    plan, eased = planned(plant, day_of([10, 10], price=[9, 1]))
    assert (list(plan.battery_kw), eased) == (near([-30, -50]), {})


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
    plant = Plant(GAS, replace(GRID, max_export_kw=0), replace(TURBINE, min_kw=20, **option))
    plan, eased = planned(plant, day_of([20, 40, 20, 20], price=[0.1, 5, 1, 1], turbine=TurbineState(0, 1)))
    assert (list(plan.gas_turbine_kw), eased) == (near(output_kw), {})


@pytest.mark.filterwarnings("error")
def test_machines_of_no_size_are_as_good_as_absent():
    plant = Plant(GAS, GRID, replace(TURBINE, max_kw=0), battery=replace(BATTERY, capacity_kwh=0))
    plan, eased = planned(plant, day_of([30, 40]))
    assert (list(plan.grid_kw), eased) == ([30, 40], {})


def test_reserve_keeps_headroom_on_the_grid():
    plant = Plant(GAS, replace(GRID, max_import_kw=100), TURBINE, reserve=Reserve(electric_load_share=0.3))
    plan, eased = planned(plant, day_of([100]))
    assert (plan.gas_turbine_kw[0], eased) == (near(30), {})


LAST_RESORTS = Plant(
    grid=replace(GRID, max_import_kw=100),
    electric_chiller=Chiller(100, 2),
    battery=replace(BATTERY, final_soc=0.1),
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
def test_things_give_way_in_order_and_by_the_least(load, cooling, expected):
    assert planned(LAST_RESORTS, day_of([load], cooling=cooling, battery_kwh=10))[1] == near(expected)


def test_a_rule_is_bent_early_to_save_load_later():
    plant = Plant(grid=GRID, battery=BATTERY, rules=Rules(battery_max_load_share=1.0))
    assert planned(plant, day_of([10, 40], out={"grid": [0, 1]}))[1] == near({"rules.battery_max_load_share": 30})


def test_cooling_is_shed_early_to_save_electricity_later():
    plant = Plant(electric_chiller=Chiller(100, 2), battery=BATTERY)
    assert planned(plant, day_of([0, 30], cooling=[40, 0], battery_kwh=40))[1] == near({"cooling_load_kw": 20})


def test_allowed_load_is_shed_exactly_even_where_it_could_be_served():
    allowed = [Easing("load", "electric_load_kw", 1, "electricity", 12.5)]
    plan, _ = planned(Plant(grid=GRID), day_of([50, 50], price=-1), allowed)
    assert list(plan.unserved_electric_kw) == [0, 12.5]


@pytest.mark.parametrize(("start_kwh", "levels_kwh"), [(0, [20, 40, 45]), (100, [80, 60, 55])])
def test_a_store_outside_its_band_comes_back_at_full_rate(start_kwh, levels_kwh):
    plant = Plant(grid=GRID, battery=Store(100, 1, 1, 0, 0.2, 0.2, 0.45, 0.55, 0))
    plan, _ = planned(
        plant, day_of([30] * 3, price=np.array([3, 2, 1]) * (-1 if start_kwh else 1), battery_kwh=start_kwh)
    )
    assert plan.battery_kwh == near(levels_kwh)


def test_a_store_inside_its_band_stays_there_at_the_cost_of_load():
    plant = Plant(battery=replace(BATTERY, min_soc=0.2, loss_per_hour=0.1))
    assert planned(plant, day_of([10], pv=10, battery_kwh=20))[1] == near({"electric_load_kw": 2})


def test_the_turbine_trips_only_by_what_nothing_can_take():
    plant = Plant(GAS, gas_turbine=replace(TURBINE, ramp_kw_per_hour=10), battery=BATTERY)
    _, eased = planned(plant, day_of([20], turbine=TurbineState(100, 5)))
    assert eased == near({"gas_turbine.ramp_kw_per_hour": 90 - 20 - 50})


def test_no_start_is_made_that_would_end_in_a_trip():
    plant = Plant(GAS, gas_turbine=replace(TURBINE, min_kw=30, min_up_hours=2))
    assert planned(plant, day_of([50, 10], turbine=TurbineState(0, 5)))[1] == near({"electric_load_kw": 60})
