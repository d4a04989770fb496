"""The device that is told to balance a carrier is the one that holds its reserve."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.mqtt.orders import step_orders
from dispatcher.planning.planner import make_plan
from dispatcher.records.conversions import to_step
from solver.plant import CARRIERS, GRID, Reserve
from solver.plant.limits import excess_kw, limits
from solver.plant.ratings import power_range_kw
from solver.plant.simulator import Orders, simulate
from solver.realtime import Damping, Dispatch
from tests.solver.test_explanation import MONEY, Explained
from tests.support.random_plants import random_case
from tests.support.site import HOSPITAL, reference_inputs, site_config
from tests.support.small_days import BOILER, CHILLER, HEAT_PUMP, TURBINE, WAYS, day, grid, plan, site

NOON = dt.datetime(2027, 7, 1, 12, tzinfo=dt.UTC)
TENTH = Reserve(0.1, 0.0, 0.1, 0.1)


def balancing(plant, step):
    """The power of each device that is told to balance."""
    return {name: order["power_kw"] for name, order in step_orders(plant, step).items() if order["role"] == "balance"}


def pair(unit, **options):
    """Two of 100 kW. The first is the cheaper, so only the reserve keeps it from its maximum."""
    return replace(unit, name="a", **options), replace(unit, name="b", efficiency=0.8 * unit.efficiency, **options)


def held(horizon, **power_kw):
    return replace(horizon, holds_kw={name: np.full(horizon.steps, float(kw)) for name, kw in power_kw.items()})


ENGINES, BOILERS = pair(TURBINE, min_kw=40), pair(BOILER)
CASES = {
    "an island": (ENGINES, day([150]), "a", 85),
    "the grid out": ((grid(), *ENGINES), day([150], out={GRID: [0]}), "a", 85),
    "the grid held": ((grid(), *ENGINES), held(day([200]), grid=50), "a", 80),
    "the first engine resting": (
        (*pair(TURBINE, min_kw=40, min_down_hours=3), replace(TURBINE, name="c", min_kw=10, efficiency=0.3)),
        day([150], a=(0, 1)),
        "b",
        85,
    ),
    "boilers": (BOILERS, day([0], heat=150), "a", 85),
    "a boiler held": ((*BOILERS, replace(BOILER, efficiency=0.5)), held(day([0], heat=150), a=20), "b", 85),
    "a boiler out": ((*BOILERS, replace(BOILER, efficiency=0.5)), day([0], heat=150, out={"a": [0]}), "b", 85),
    "a boiler that is off": ((grid(), replace(BOILER, min_kw=40), HEAT_PUMP), day([0], heat=50), "heat_pump", 50),
    "chillers": ((grid(), *pair(CHILLER, min_kw=20)), day([0], cooling=150), "a", 85),
}


@pytest.mark.parametrize("way", WAYS[:2])
@pytest.mark.parametrize(("parts", "horizon", "name", "power_kw"), CASES.values(), ids=CASES)
def test_a_plan_keeps_the_reserve_on_the_balancing_unit(way, parts, horizon, name, power_kw):
    plant = site(*parts, reserve=TENTH)
    schedule, relaxations = plan(way, plant, horizon)
    assert balancing(plant, to_step(plant, horizon, schedule, 0, NOON))[name] == pytest.approx(power_kw, abs=0.05)
    assert relaxations == ()


@pytest.mark.parametrize(("parts", "horizon", "name", "power_kw"), CASES.values(), ids=CASES)
def test_real_time_does_too(parts, horizon, name, power_kw):
    plant = site(*parts, reserve=TENTH)
    commitment = {unit: 1.0 * (kw > 0) for unit, kw in plan("milp", plant, horizon)[0].power_kw.items()}
    first = Dispatch(plant, horizon, MONEY, commitment, Damping({}, 0, 0.0, 1.0), 10).first
    assert balancing(plant, to_step(plant, horizon, first, 0, NOON))[name] == pytest.approx(power_kw, abs=0.05)


def test_headroom_on_a_held_unit_is_no_reserve():
    _, (short,) = plan("milp", site(BOILER, reserve=TENTH), held(day([0], heat=50), gas_boiler=50))
    assert (short.limit, short.amount) == ("reserve.heat_load_share", 5)
    assert "gas_boiler.hold" in short.cause


def test_the_reserve_is_not_blamed_for_a_unit_that_follows():
    engines = ENGINES[0], replace(ENGINES[1], efficiency=0.6)
    why = Explained(site(*engines, reserve=TENTH), day([150]))
    assert why.codes("b") == "at_maximum cost_heat_vented max_kw"


def test_the_islanded_hospitals_balancing_engine_has_the_headroom(tmp_path):
    config = site_config(tmp_path, **HOSPITAL, reserve={"electric_load_share": 0.1})
    plant, inputs = build_plant(config), reference_inputs(config)
    hours = [
        hour.model_copy(update={"electric_load_kw": 700.0, "heat_load_kw": 900.0}) for hour in inputs.forecast.hours
    ]
    forecast = inputs.forecast.model_copy(update={"hours": tuple(hours)})
    inputs = inputs.model_copy(update={"forecast": forecast, "unavailable": (GRID,)})
    steps = make_plan(config, inputs, now=hours[0].start, revision=1).steps
    assert max(balancing(plant, step)["engine_1"] for step in steps) == pytest.approx(500 - 70, abs=0.01)


def test_on_any_plant_the_shortfall_is_that_of_the_device_that_is_told_to_balance():
    for seed in range(60):
        plant, horizon, _ = random_case(seed, steps=4)
        plant, rng = replace(plant, reserve=Reserve(0.3, 0.0, 0.3, 0.3)), np.random.default_rng(seed)
        holds_kw = {name: rng.choice([np.nan, np.nan, 30.0], 4) for name in (*plant.units, GRID)}
        horizon = replace(horizon, holds_kw=holds_kw)
        schedule = simulate(plant, horizon, Orders({name: rng.uniform(-200, 200, 4) for name in plant.units}))
        reserves = [limit for limit in limits(plant, horizon) if limit.kind == "reserve"]
        for index in range(4):
            room_kw = dict.fromkeys(CARRIERS, 0.0)
            for name in balancing(plant, to_step(plant, horizon, schedule, index, NOON)):
                power_kw = schedule.power_kw[name][index]
                if power_kw > 0 or not plant.switches(name):
                    carrier = "electricity" if name == GRID else plant.units[name].carrier
                    room_kw[carrier] = power_range_kw(plant, horizon, name)[1][index] - power_kw
            for carrier in CARRIERS:
                short_kw = sum(max(excess_kw(each, schedule)[index], 0) for each in reserves if each.carrier == carrier)
                expected_kw = max(0.3 * horizon.load_kw[carrier][index] - room_kw[carrier], 0)
                assert short_kw == pytest.approx(expected_kw, abs=1e-6), (seed, index, carrier)
