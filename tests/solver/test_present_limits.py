"""Units that can do less than their ratings for now, on days solved on paper. The turbine's power costs 2 a kWh."""

from dataclasses import replace

import numpy as np
import pytest

from solver.checker import check
from solver.plant import Horizon
from solver.plant.simulator import Orders, simulate
from solver.realtime import Damping, Dispatch
from tests.solver.test_explanation import MONEY, NO_EXPORT, Explained
from tests.support.small_days import TURBINE, WAYS, day, grid, plan, site, store

FREE = np.inf


def limited(horizon, name, low=-FREE, high=FREE):
    return replace(horizon, limits_kw={name: tuple(np.full(horizon.steps, end, dtype=float) for end in (low, high))})


def test_limits_follow_their_steps_through_parts_and_joins():
    weak = limited(day([1, 2, 3]), "battery", [-10, -20, -30], [1, 2, 3])
    low, high = Horizon.joined([day([0]), weak.part(slice(1, 3), weak.start)]).limits_kw["battery"]
    assert (low.tolist(), high.tolist()) == ([-FREE, -20, -30], [FREE, 2, 3])


@pytest.mark.parametrize("way", WAYS)
def test_a_limit_pulls_a_converter_down_whatever_its_ramp_and_stops_it_under_its_minimum(way):
    plant = site(NO_EXPORT, replace(TURBINE, min_kw=40, ramp_kw_per_hour=10, min_up_hours=9))
    horizon = limited(day([150] * 4, buy=3, gas_turbine=(100, 1)), "gas_turbine", high=[FREE, 60, FREE, 39])
    schedule, relaxations = plan(way, plant, horizon)
    assert schedule.power_kw["gas_turbine"] == pytest.approx([100, 60, 70, 0], abs=0.05)
    assert relaxations == ()


@pytest.mark.parametrize("way", WAYS)
def test_a_store_has_a_limit_for_each_way(way):
    """It takes all that it can at 1, gives all that it can at 5, and the rest at 3."""
    horizon = limited(day([100] * 3, buy=[1, 5, 3]), "battery", low=-30, high=[0, 20, FREE])
    schedule, _ = plan(way, site(NO_EXPORT, store()), horizon)
    assert schedule.power_kw["battery"] == pytest.approx([-30, 20, 10], abs=0.05)


@pytest.mark.parametrize("way", WAYS[:2])
def test_a_final_level_out_of_reach_is_relaxed_and_the_limit_is_its_cause(way):
    _, (short,) = plan(way, site(grid(), store(final_soc=0.5)), limited(day([10, 10]), "battery", low=-15))
    assert (short.limit, short.amount) == ("battery.final_soc", pytest.approx(20, abs=0.01))
    assert short.cause == "the battery can take no more for now"


@pytest.mark.parametrize(
    ("limit_kw", "unserved_kw", "cause"),
    [
        (60, 40, "the gas turbine can give no more for now"),
        (90, 20, "gas_turbine.max_kw allows 100.0 kW, less gas_turbine.derate_per_c in the heat"),
    ],
)
def test_the_lower_of_the_limit_and_the_heat_is_blamed(limit_kw, unserved_kw, cause):
    horizon = limited(day([100], temperature=35), "gas_turbine", high=limit_kw)
    _, (shed,) = plan("milp", site(replace(TURBINE, derate_per_c=0.01)), horizon)
    assert (shed.amount, shed.cause) == (pytest.approx(unserved_kw, abs=0.01), cause)


@pytest.mark.parametrize(
    ("name", "low", "high", "ordered_kw", "followed_kw"),
    [("gas_turbine", -FREE, 60, 90, 60), ("battery", -10, FREE, -40, -10), ("battery", -FREE, 10, 40, 10)],
)
def test_the_simulator_keeps_a_limit_and_the_checker_refuses_a_plan_past_it(name, low, high, ordered_kw, followed_kw):
    plant, free = site(grid(), TURBINE, store()), day([100], battery=50)
    horizon, orders = limited(free, name, low, high), Orders({name: np.array([ordered_kw], float)})
    followed = simulate(plant, horizon, orders)
    assert (followed.power_kw[name].item(), followed.power_kw["grid"].item()) == (followed_kw, 100 - followed_kw)
    assert check(plant, horizon, followed) == []
    (violation,) = check(plant, horizon, simulate(plant, free, orders))
    assert f"{name}_kw" in str(violation)


def test_real_time_keeps_limits_even_inside_its_dead_band():
    plant = site(NO_EXPORT, replace(TURBINE, min_kw=40, ramp_kw_per_hour=60), store())
    horizon = day([200, 200], buy=3, hours=1 / 60, gas_turbine=(100, 5), battery=50)
    ends = limited(horizon, "gas_turbine", high=60).limits_kw | limited(horizon, "battery", high=49).limits_kw
    damping = Damping({"gas_turbine": 100, "battery": 50}, steps=1, dead_band_share=0.05, interval_h=1 / 60)
    first = Dispatch(plant, replace(horizon, limits_kw=ends), MONEY, {"gas_turbine": np.ones(2)}, damping, 10).first
    assert {name: kw.item() for name, kw in first.power_kw.items()} == {"gas_turbine": 60, "battery": 49, "grid": 91}


def test_explanations_name_the_limit_and_the_grid_sets_the_price():
    plant, horizon = site(NO_EXPORT, replace(TURBINE, min_kw=40)), day([90], buy=3)
    weak, too_weak = (Explained(plant, limited(horizon, "gas_turbine", high=kw)) for kw in (60, 30))
    assert weak.price("electricity") == (3, "grid")
    assert weak.codes("gas_turbine") == "at_maximum cost_heat_vented limited"
    assert weak.text("gas_turbine").endswith("For now it can give no more than 60 kW.")
    assert too_weak.codes("gas_turbine") == "off cost_heat_vented limited_under_minimum"
    battery = Explained(site(NO_EXPORT, store()), limited(day([100, 100], buy=[1, 5]), "battery", low=-30))
    assert battery.codes("battery") == "charging store_takes limited_charge kept_for"
