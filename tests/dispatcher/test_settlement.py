"""Settlement and the baselines: cases to work on paper, and random sites checked by arithmetic of our own."""

from dataclasses import fields, replace

import numpy as np
import pytest

from dispatcher.planning.baselines import BASELINES, follow_electric_load, follow_thermal_load, separate_production
from dispatcher.planning.settle import settle
from dispatcher.planning.terminal_value import StoreValues
from solver.day import Day, State, TurbineState
from solver.engines import solve
from solver.objectives import evaluate
from solver.plant import Chiller, Gas, GasBoiler, GasTurbine, Grid, Plant, Store
from solver.schedule import Schedule
from solver.solution import Settings
from tests.support.random_days import random_case, random_state

CLOSE_KW = 1e-5
STORE = Store(100, 1, 1, 0, max_charge_per_hour=0.5, max_discharge_per_hour=0.5, min_soc=0.1, max_soc=1, final_soc=0)
TURBINE = GasTurbine(max_kw=200, efficiency=0.25, heat_recovery=1 / 3)  # one kW of heat for each kW of power
PLANT = Plant(
    gas=Gas(price_per_m3=10, kwh_per_m3=10, co2_kg_per_m3=2),
    grid=Grid(max_import_kw=100, max_export_kw=50, co2_kg_per_kwh=0.5, efficiency=0.4),
    gas_turbine=TURBINE,
    gas_boiler=GasBoiler(max_kw=100, efficiency=0.8),
    absorption_chiller=Chiller(max_kw=100, cop=1),
    electric_chiller=Chiller(max_kw=120, cop=4),
    battery=STORE,
    heat_store=STORE,
)
ISLAND = replace(PLANT, grid=None)
EMPTY, HALF = State(10, 10), State(50, 50)


def one_hour(electric=0, heat=0, cooling=0, pv=0, start=HALF, **more):
    return Day(*(np.array([float(kw)]) for kw in (1, electric, heat, cooling, pv, 0, 3, 3)), start, True, **more)


def setpoints(**kw):
    return Schedule(**{field.name: np.array([float(kw.get(field.name, 0))]) for field in fields(Schedule)})


def running(schedule):
    """The first step's powers that are not zero."""
    powers = {field.name: round(float(getattr(schedule, field.name)[0]), 4) for field in fields(schedule)}
    return {name.removesuffix("_kw"): kw for name, kw in powers.items() if kw and name.endswith("_kw")}


def with_turbine(plant=PLANT, **options):
    return replace(plant, gas_turbine=replace(TURBINE, **options))


CASES = {
    "the grid, the boiler and the electric chiller take up the error": (
        PLANT,
        one_hour(electric=130, heat=90, cooling=70),
        {"gas_turbine_kw": 100, "absorption_chiller_kw": 30, "battery_kw": 10},
        {
            "gas_turbine": 100,
            "absorption_chiller": 30,
            "battery": 10,
            "gas_boiler": 20,
            "electric_chiller": 40,
            "grid": 30,
        },
    ),
    "a store stops at its band": (
        PLANT,
        one_hour(electric=60, start=State(25, 95)),
        {"battery_kw": 40, "heat_store_kw": -40},
        {"battery": 15, "grid": 45, "heat_store": -5, "gas_boiler": 5},
    ),
    "the absorption chiller makes no more cooling than is wanted": (
        PLANT,
        one_hour(electric=80, cooling=20),
        {"gas_turbine_kw": 80, "absorption_chiller_kw": 80},
        {"gas_turbine": 80, "absorption_chiller": 20, "heat_vented": 60},
    ),
    "beyond the export limit PV is curtailed": (
        PLANT,
        one_hour(electric=40, heat=70, pv=60),
        {"gas_turbine_kw": 70},
        {"gas_turbine": 70, "grid": -50, "curtailed": 40},
    ),
    "then the battery and the turbine come down": (
        PLANT,
        one_hour(electric=40, heat=100, pv=10),
        {"gas_turbine_kw": 150, "battery_kw": 20},
        {"gas_turbine": 90, "grid": -50, "curtailed": 10, "gas_boiler": 10},
    ),
    "charging stops, and cooling goes, before electric load": (
        PLANT,
        one_hour(electric=90, cooling=100),
        {"battery_kw": -30},
        {"grid": 100, "electric_chiller": 40, "unserved_cooling": 60},
    ),
    "the heat load comes before the absorption chiller": (
        PLANT,
        one_hour(heat=120, cooling=40),
        {"absorption_chiller_kw": 40},
        {"gas_boiler": 100, "unserved_heat": 20, "electric_chiller": 40, "grid": 10},
    ),
    "in an island the turbine balances": (
        PLANT,
        one_hour(electric=130, heat=120, pv=10, outages={"grid": np.array([True])}),
        {"gas_turbine_kw": 60},
        {"gas_turbine": 120},
    ),
    "an island's turbine trips when nothing can take its minimum": (
        with_turbine(ISLAND, min_kw=80),
        one_hour(electric=50),
        {"gas_turbine_kw": 90},
        {"unserved_electric": 50},
    ),
    "a hotter day derates the turbine": (
        with_turbine(derate_per_c=0.01),
        one_hour(electric=200, heat=160, temperature_c=np.array([35.0])),
        {"gas_turbine_kw": 180},
        {"gas_turbine": 160, "grid": 40},
    ),
    "the ramp starts from the true output": (
        with_turbine(ramp_kw_per_hour=20),
        one_hour(electric=100, heat=70, start=State(10, 10, TurbineState(50, 5))),
        {"gas_turbine_kw": 100},
        {"gas_turbine": 70, "grid": 30},
    ),
    "a turbine that has just stopped stays off": (
        with_turbine(min_kw=40, min_down_hours=3),
        one_hour(electric=100, start=State(10, 10, TurbineState(0, 1))),
        {"gas_turbine_kw": 100},
        {"grid": 100},
    ),
    "a turbine that has just started stays on": (
        with_turbine(min_kw=40, min_up_hours=3),
        one_hour(electric=100, heat=40, start=State(10, 10, TurbineState(60, 1))),
        {},
        {"gas_turbine": 40, "grid": 60},
    ),
}


@pytest.mark.parametrize(("plant", "came", "planned", "expected"), CASES.values(), ids=CASES)
def test_an_hour_settles_as_on_paper(plant, came, planned, expected):
    assert running(settle(plant, came, setpoints(**planned), came)) == expected


def test_planned_curtailment_is_a_limit_on_output():
    settled = settle(PLANT, one_hour(electric=50, pv=90), setpoints(curtailed_kw=20), one_hour(electric=50, pv=60))
    assert running(settled) == {"curtailed": 50, "grid": 10}


def test_following_the_electric_load_buys_nothing_and_cools_with_spare_heat():
    # 100 + (120 - (t - 20)) / 4 = 10 + t gives t = 100.
    ran = follow_electric_load(PLANT, one_hour(electric=100, heat=20, cooling=120, pv=10, start=EMPTY))
    assert running(ran) == {"gas_turbine": 100, "absorption_chiller": 80, "electric_chiller": 40}


def test_a_baseline_stores_what_it_would_throw_away_and_uses_it_first():
    assert running(follow_electric_load(PLANT, one_hour(electric=80, heat=10, start=EMPTY))) == {
        "gas_turbine": 80,
        "heat_store": -50,
        "heat_vented": 20,
    }
    assert running(separate_production(PLANT, one_hour(electric=10, pv=80))) == {"grid": -50, "battery": -20}
    assert running(separate_production(PLANT, one_hour(electric=60, heat=30))) == {
        "battery": 40,
        "grid": 20,
        "heat_store": 30,
    }


@pytest.mark.parametrize(
    ("electric_kw", "expected"),
    [
        (120, {"gas_turbine": 90, "absorption_chiller": 60, "grid": 30}),
        (10, {"gas_turbine": 66, "absorption_chiller": 36, "electric_chiller": 24, "grid": -50}),
        (230, {"gas_turbine": 130, "absorption_chiller": 60, "heat_store": -40, "grid": 100}),
    ],
)
def test_following_the_thermal_load_goes_as_far_as_the_grid_allows(electric_kw, expected):
    assert running(follow_thermal_load(PLANT, one_hour(electric_kw, heat=30, cooling=60, start=EMPTY))) == expected


def test_a_baseline_pays_to_keep_a_leaking_store_in_its_band():
    plant = replace(PLANT, battery=replace(STORE, loss_per_hour=0.1, charge_efficiency=0.5))
    assert running(separate_production(plant, one_hour(electric=50, start=EMPTY))) == {"grid": 52, "battery": -2}


def test_a_baseline_short_of_power_cools_from_the_boiler():
    day = one_hour(electric=90, cooling=100, start=EMPTY, outages={"gas_turbine": np.array([True])})
    assert running(follow_electric_load(PLANT, day)) == {
        "grid": 100,
        "electric_chiller": 40,
        "absorption_chiller": 60,
        "gas_boiler": 60,
    }


def test_separate_production_without_a_boiler_leaves_heat_unserved():
    ran = separate_production(replace(PLANT, gas_boiler=None), one_hour(electric=50, heat=30, start=EMPTY))
    assert running(ran) == {"grid": 50, "unserved_heat": 30}


@pytest.mark.parametrize(("plant", "cost", "co2_kg"), [(PLANT, 3, 0.5), (ISLAND, 4, 0.8)])
def test_left_over_storage_is_worth_what_supplying_it_takes(plant, cost, co2_kg):
    plant = replace(plant, battery=replace(STORE, discharge_efficiency=0.9))
    used = StoreValues.at(plant, 3.0).used(HALF, setpoints(battery_kwh=40, heat_store_kwh=58))
    # 10 kWh less in the battery would have delivered 9; 8 kWh more of heat saves 10 kWh of gas.
    assert (used.cost, used.co2_kg) == pytest.approx((9 * cost - 10, 9 * co2_kg - 2))


def within(values, low, high):
    return bool(np.all(values >= low - CLOSE_KW) and np.all(values <= high + CLOSE_KW))


def limit_kw(plant, day, device, key):
    machine = getattr(plant, device)
    return np.where(day.outages.get(device, False), 0.0, getattr(machine, key) if machine else 0.0)


def check_turbine(plant, day, output_kw):
    """Returns the heat that it recovers."""
    turbine, most_kw = plant.gas_turbine, limit_kw(plant, day, "gas_turbine", "max_kw")
    if turbine is None:
        assert not output_kw.any()
        return 0.0
    if day.temperature_c is not None:
        most_kw = most_kw * (1 - turbine.derate_per_c * (day.temperature_c - turbine.derate_above_c).clip(0))
    assert within(output_kw, 0, most_kw)
    assert np.all((output_kw == 0) | (output_kw >= turbine.min_kw - 0.01))
    if turbine.ramp_kw_per_hour:
        highest_kw = np.maximum(output_kw[:-1] + turbine.ramp_kw_per_hour, turbine.min_kw)
        assert within(output_kw[1:], 0, highest_kw)
    shares, efficiencies = np.array([(0, 1), *turbine.part_load, (1, turbine.efficiency)]).T
    fuel_kw = turbine.max_kw * np.interp(output_kw / turbine.max_kw, shares, shares / efficiencies)
    return (fuel_kw - output_kw) * turbine.heat_recovery


def check_store(plant, day, ran, name):
    store, power_kw, level_kwh = getattr(plant, name), getattr(ran, f"{name}_kw"), getattr(ran, f"{name}_kwh")
    if store is None:
        assert not power_kw.any() and not level_kwh.any()
        return
    size_kwh = store.capacity_kwh
    rates = (limit_kw(plant, day, name, f"max_{way}_per_hour") * size_kwh for way in ("charge", "discharge"))
    assert within(power_kw, -next(rates), next(rates))
    before_kwh = np.array([getattr(day.start, f"{name}_kwh"), *level_kwh[:-1]])
    added_kw = (-power_kw).clip(0) * store.charge_efficiency - power_kw.clip(0) / store.discharge_efficiency
    assert within(level_kwh - before_kwh - (added_kw - before_kwh * store.loss_per_hour) * day.hours, 0, 0)
    assert within(level_kwh[power_kw > CLOSE_KW], store.min_soc * size_kwh, size_kwh)
    assert within(level_kwh[power_kw < -CLOSE_KW], 0, store.max_soc * size_kwh)


def check_physics(plant, day, ran):
    recovered_kw, renewable_kw = check_turbine(plant, day, ran.gas_turbine_kw), day.pv_kw + day.wind_kw
    chiller_draw_kw = ran.electric_chiller_kw / (plant.electric_chiller.cop if plant.electric_chiller else 1)
    absorption_draw_kw = ran.absorption_chiller_kw / (plant.absorption_chiller.cop if plant.absorption_chiller else 1)
    supplied_kw = {
        "electric": renewable_kw
        - ran.curtailed_kw
        + ran.gas_turbine_kw
        + ran.grid_kw
        + ran.battery_kw
        - chiller_draw_kw,
        "heat": recovered_kw - ran.heat_vented_kw + ran.gas_boiler_kw + ran.heat_store_kw - absorption_draw_kw,
        "cooling": ran.absorption_chiller_kw + ran.electric_chiller_kw,
    }
    for carrier, kw in supplied_kw.items():
        load_kw, unserved_kw = getattr(day, f"{carrier}_load_kw"), getattr(ran, f"unserved_{carrier}_kw")
        assert within(kw + unserved_kw - load_kw, 0, 0), carrier
        assert within(unserved_kw, 0, load_kw), carrier
    for device in ("gas_boiler", "absorption_chiller", "electric_chiller"):
        assert within(getattr(ran, f"{device}_kw"), 0, limit_kw(plant, day, device, "max_kw")), device
    import_kw, export_kw = (limit_kw(plant, day, "grid", key) for key in ("max_import_kw", "max_export_kw"))
    assert within(ran.grid_kw, -export_kw, import_kw)
    assert within(ran.heat_vented_kw, 0, recovered_kw) and within(ran.curtailed_kw, 0, renewable_kw)
    # Load goes unserved only when its balancing device has nothing left.
    assert within((import_kw - ran.grid_kw + ran.curtailed_kw)[ran.unserved_electric_kw > CLOSE_KW], 0, 0)
    spare_kw = limit_kw(plant, day, "gas_boiler", "max_kw") - ran.gas_boiler_kw + ran.heat_vented_kw
    assert within(spare_kw[ran.unserved_heat_kw > CLOSE_KW], 0, 0)
    check_store(plant, day, ran, "battery")
    check_store(plant, day, ran, "heat_store")


def test_every_settled_hour_balances_whatever_the_setpoints():
    for seed in range(400):
        plant, forecast, _ = random_case(seed)
        rng = np.random.default_rng(seed)
        series = ("electric_load_kw", "heat_load_kw", "cooling_load_kw", "pv_kw", "wind_kw")
        errors = {name: getattr(forecast, name) * rng.uniform(0, 2.5, forecast.steps) for name in series}
        came = replace(forecast, start=random_state(rng, plant), **errors)
        wild = {field.name: rng.uniform(-150, 300, came.steps) for field in fields(Schedule)}
        planned = {name: kw if name in ("battery_kw", "heat_store_kw") else kw.clip(0) for name, kw in wild.items()}
        check_physics(plant, came, settle(plant, came, Schedule(**planned), forecast))


@pytest.mark.parametrize("baseline", BASELINES.values())
def test_every_hour_of_a_baseline_balances(baseline):
    for seed in range(120):
        plant, day, _ = random_case(seed)
        check_physics(plant, day, baseline(plant, day))


@pytest.mark.parametrize("seed", [*range(40), 237, 445])  # the last two start from an unknown turbine state
def test_a_perfect_forecast_settles_at_the_plans_own_objectives(seed):
    plant, day, weights = random_case(seed, steps=6)
    solution = solve(plant, day, weights, Settings(engine="milp"))
    settled = settle(plant, day, solution.schedule, day)
    check_physics(plant, day, settled)
    for field in fields(Schedule):
        assert getattr(settled, field.name) == pytest.approx(getattr(solution.schedule, field.name), abs=0.05), (
            field.name
        )
    counted, promised = evaluate(plant, day, settled), solution.objectives
    assert (counted.cost, counted.co2_kg) == pytest.approx((promised.cost, promised.co2_kg), abs=0.2)
    assert (counted.energy_utilization or 0) == pytest.approx(promised.energy_utilization or 0, rel=1e-3)
