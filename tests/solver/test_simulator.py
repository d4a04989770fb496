"""The simulator: steps to work on paper, and random plants judged by the checker."""

from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest

from solver.checker import check
from solver.engines import solve
from solver.plant import CARRIERS, UnitState
from solver.plant.following import follow_store
from solver.plant.simulator import Orders, Simulator, simulate, state_after
from solver.relaxations import measure
from solver.solution import Settings
from tests.support.random_plants import random_case
from tests.support.small_days import (
    ABSORPTION,
    BOILER,
    CHILLER,
    GAS_CHILLER,
    HEAT_PUMP,
    TURBINE,
    day,
    grid,
    site,
    store,
)

BIG_CHILLER = replace(CHILLER, name="big", min_kw=40)


def orders(**kw):
    return Orders({name: np.atleast_1d(np.array(values, dtype=float)) for name, values in kw.items()})


def running(schedule):
    """The first step's powers that are not zero."""
    powers = {**schedule.power_kw, "vented": schedule.vented_kw, "curtailed": schedule.curtailed_kw}
    powers |= {f"unserved {carrier}": kw for carrier, kw in schedule.unserved_kw.items()}
    return {name: kw for name, values in powers.items() if (kw := round(float(values[0]), 4))}


CASES = {
    "the balancing units take up the difference from their orders": (
        site(grid(), TURBINE, BOILER, ABSORPTION, CHILLER),
        day([130], heat=60, cooling=70),
        orders(gas_turbine=100, absorption_chiller=30, gas_boiler=90, electric_chiller=5),
        {"gas_turbine": 100, "absorption_chiller": 30, "gas_boiler": 40, "electric_chiller": 40, "grid": 40},
    ),
    "the next unit takes over from one that is out or at its limit": (
        site(grid(), BOILER, HEAT_PUMP, CHILLER, GAS_CHILLER),
        day([0], heat=40, cooling=130, out={"gas_boiler": [0]}),
        orders(),
        {"heat_pump": 40, "electric_chiller": 100, "gas_chiller": 30, "grid": 35},
    ),
    "a unit that starts at its minimum output displaces another": (
        site(grid(), BIG_CHILLER, CHILLER),
        day([0], cooling=120),
        orders(),
        {"big": 40, "electric_chiller": 80, "grid": 30},
    ),
    "a unit whose minimum output nothing can take is passed over": (
        site(grid(), BIG_CHILLER, GAS_CHILLER),
        day([0], cooling=30),
        orders(),
        {"gas_chiller": 30},
    ),
    "surplus power is sold, then curtailed, before the battery and the turbine come down": (
        site(grid(max_export_kw=20), TURBINE, store()),
        day([40], pv=10, battery=50),
        orders(gas_turbine=90, battery=20),
        {"gas_turbine": 60, "grid": -20, "curtailed": 10, "vented": 30},
    ),
    "charging stops, then cooling goes, then heat, before the electric load": (
        site(grid(100), CHILLER, HEAT_PUMP, store()),
        day([95], heat=40, cooling=40),
        orders(battery=-30),
        {"grid": 100, "heat_pump": 20, "unserved heat": 20, "unserved cooling": 40},
    ),
    "the heat load comes before the absorption chiller": (
        site(grid(), BOILER, ABSORPTION, CHILLER),
        day([0], heat=120, cooling=40),
        orders(absorption_chiller=40),
        {"gas_boiler": 100, "unserved heat": 20, "electric_chiller": 40, "grid": 10},
    ),
    "an island's turbine also drives the heat pump that its own heat relieves": (
        site(TURBINE, HEAT_PUMP),
        day([70], heat=80),  # 70 + (80 - t / 2) / 4 = t
        orders(),
        {"gas_turbine": 80, "heat_pump": 40},
    ),
    "a turbine trips when nothing can take its minimum output": (
        site(replace(TURBINE, min_kw=80, min_up_hours=3)),
        day([50], gas_turbine=(90, 1)),
        orders(gas_turbine=90),
        {"unserved electricity": 50},
    ),
    "a store outside its band is not driven further out": (
        site(grid(), BOILER, store(min_soc=0.2), store("heat_store", max_soc=0.9)),
        day([60], battery=10, heat_store=85),
        orders(battery=40, heat_store=-40),
        {"grid": 60, "heat_store": -5, "gas_boiler": 5},
    ),
    "load that the plan gave up goes before its charging": (
        site(grid(100), store()),
        day([90]),
        replace(orders(battery=-30), shed_kw={"electricity": np.array([20.0])}),
        {"grid": 100, "battery": -30, "unserved electricity": 20},
    ),
    "load that the plan gave up is served if there is less of it": (
        site(grid(100), store()),
        day([60]),
        replace(orders(battery=-30), shed_kw={"electricity": np.array([20.0])}),
        {"grid": 90, "battery": -30},
    ),
    "cooling that the plan gave up is served if the grid has room after all": (
        site(grid(100), CHILLER),
        day([90], cooling=100),
        replace(orders(electric_chiller=20), shed_kw={"cooling": np.array([80.0])}),
        {"grid": 100, "electric_chiller": 40, "unserved cooling": 60},
    ),
}


@pytest.mark.parametrize(("plant", "horizon", "ordered", "expected"), CASES.values(), ids=CASES)
def test_a_step_goes_as_on_paper(plant, horizon, ordered, expected):
    assert running(simulate(plant, horizon, ordered)) == expected


def test_minimum_times_and_ramps_count_hours_and_not_steps():
    plant = site(grid(), replace(TURBINE, min_kw=20, min_up_hours=1, min_down_hours=1, ramp_kw_per_hour=40))
    horizon = day([100] * 7, hours=0.5, gas_turbine=(0, 0.5))
    ran = simulate(plant, horizon, orders(gas_turbine=[90, 90, 90, 0, 0, 90, 90]))
    assert list(ran.power_kw["gas_turbine"]) == [0, 20, 40, 20, 0, 0, 20]
    assert state_after(plant, horizon, ran, 4).converters == {"gas_turbine": UnitState(20, 1.5)}


def test_levels_are_carried_forward_without_loads():
    plant, horizon = site(store(loss_per_hour=0.1)), day([0, 0, 0], battery=100)
    assert Simulator(plant, horizon).followed(orders(battery=[70, 70, -10])).level_kwh["battery"] == pytest.approx(
        [40, 0, 10]
    )


@pytest.mark.parametrize(("ordered", "named"), [(orders(engine=5), "engine"), (orders(battery=[1, 2]), "2 steps")])
def test_orders_that_do_not_fit_are_refused(ordered, named):
    with pytest.raises(ValueError, match=named):
        simulate(site(store()), day([0]), ordered)


def wild_orders(seed, plant, shape):
    rng = np.random.default_rng(seed)
    return Orders(
        {name: rng.uniform(-150, 300, shape) * (rng.random(shape) < 0.7) for name in plant.units},
        rng.uniform(0, 300, shape),
        {carrier: rng.uniform(-200, 50, shape).clip(0) for carrier in CARRIERS},
        rng.uniform(-90, 50, shape).clip(0),
    )


def part(ordered, index):
    powers, shed = ({key: kw[index] for key, kw in it.items()} for it in (ordered.power_kw, ordered.shed_kw))
    return Orders(powers, ordered.renewable_limit_kw[index], shed, ordered.vented_kw[index])


def flat(schedule):
    named = (amounts[key] for amounts in (schedule.power_kw, schedule.unserved_kw) for key in sorted(amounts))
    return np.array([*named, schedule.vented_kw, schedule.curtailed_kw])


@pytest.mark.parametrize("seed", [*range(100), 374])  # in the last, three heat pumps compete for too little power
def test_any_orders_balance_within_physical_limits(seed):
    plant, horizon, _ = random_case(seed)
    ran = simulate(plant, horizon, wild_orders(seed, plant, (4, horizon.steps)))
    for row in range(4):
        one = ran.mapped(itemgetter(row))
        assert [str(it) for it in check(plant, horizon, one, measure(plant, horizon, one)[0])] == []


@pytest.mark.parametrize("seed", range(30))
def test_a_batch_gives_what_each_of_its_orders_gives_step_by_step(seed):
    plant, horizon, _ = random_case(seed, steps=5)
    simulator, ordered, state = Simulator(plant, horizon), wild_orders(seed, plant, (2, 3, 5)), horizon.start
    whole = simulator.run(ordered).mapped(itemgetter((1, 2)))
    for step in range(5):
        ran = simulator.step(step, state, part(ordered, np.s_[1, 2, step : step + 1]))
        assert flat(ran)[:, 0] == pytest.approx(flat(whole)[:, step], abs=1e-5)
        state = simulator.after(step, state, ran)
    expected = state_after(plant, horizon, whole, 5)
    assert state.level_kwh == pytest.approx(expected.level_kwh, abs=1e-5)
    for name, unit in expected.converters.items():
        assert state.converters[name].power_kw == pytest.approx(unit.power_kw, abs=1e-5)
        if plant.units[name].switches:
            assert state.converters[name].hours_in_state == pytest.approx(unit.hours_in_state)


@pytest.mark.parametrize("seed", [*range(50), 85, 88, 135, 157])  # the last four plans trip a unit
def test_the_orders_of_a_checked_plan_reproduce_it(seed):
    plant, horizon, weights = random_case(seed, steps=(2, 4, 6)[seed % 3])
    solution = solve(plant, horizon, weights, Settings(engine="milp"))
    plan, ran = solution.schedule, simulate(plant, horizon, Orders.of(solution.schedule, horizon, solution.relaxations))
    assert flat(ran) == pytest.approx(flat(plan), abs=0.05)
    for name, level_kwh in plan.level_kwh.items():
        assert ran.level_kwh[name] == pytest.approx(level_kwh, abs=0.05)


@pytest.mark.parametrize("level_kwh", [5.0, 25.0, 50.0, 75.0, 95.0])
def test_a_store_follows_one_order_as_it_does_a_batch(level_kwh):
    battery = replace(store(), capacity_kwh=100, min_soc=0.2, max_soc=0.8, loss_per_hour=0.02)
    battery = replace(battery, charge_efficiency=0.9, discharge_efficiency=0.8)
    orders_kw, hours, start = np.array([[-40.0, -3.0, 0.0, 3.0, 40.0]]), np.array([[0.25]]), np.array([level_kwh])
    alone = [follow_store(battery, order_kw.reshape(1, 1), hours, start) for order_kw in orders_kw[0]]
    assert np.concatenate(alone, axis=-1) == pytest.approx(np.array(follow_store(battery, orders_kw, hours, start)))
