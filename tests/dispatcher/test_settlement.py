"""Settlement and the baselines: cases to work on paper, and random sites checked by arithmetic of our own."""

from dataclasses import replace

import numpy as np
import pytest

from dispatcher.planning.baselines import BASELINES, follow_electric_load, follow_thermal_load, separate_production
from dispatcher.planning.terminal_value import StoreValues
from solver.engines import solve
from solver.plant import CARRIERS, Converter, Gas, Grid, Horizon, Plant, Schedule, State, Store, UnitState
from solver.plant.objectives import evaluate
from solver.plant.simulator import Orders, simulate
from solver.solution import Settings
from tests.support.random_plants import random_case, random_state

CLOSE_KW = 1e-5


def converter(kind, max_kw, efficiency, name=None, **options):
    return Converter(name or kind, kind, max_kw, efficiency, **options)


def store(kind, **options):
    """It holds 10 to 100 kWh, loses nothing, and takes or gives 50 kW."""
    return replace(Store(kind, kind, 100, 1, 1, 0, 0.5, 0.5, min_soc=0.1, max_soc=1, final_soc=0), **options)


def changed(plant, *units, without=()):
    """`units` are added, or take the place of those with their names."""
    kept = [unit for name, unit in (plant.units | {unit.name: unit for unit in units}).items() if name not in without]
    converters, stores = (tuple(unit for unit in kept if isinstance(unit, sort)) for sort in (Converter, Store))
    return replace(plant, converters=converters, stores=stores)


TURBINE = converter("gas_turbine", 200, 0.25, heat_recovery=1 / 3)  # one kW of heat for each kW of power
PLANT = Plant(
    converters=(
        TURBINE,
        converter("gas_boiler", 100, 0.8),
        converter("absorption_chiller", 100, 1),
        converter("electric_chiller", 120, 4),
    ),
    stores=(store("battery"), store("heat_store")),
    gas=Gas(price_per_m3=10, kwh_per_m3=10, co2_kg_per_m3=2),
    grid=Grid(max_import_kw=100, max_export_kw=50, co2_kg_per_kwh=0.5, efficiency=0.4),
)
ISLAND = replace(PLANT, grid=None)


def state(battery, heat_store, turbine=None, **levels):
    return State({"battery": battery, "heat_store": heat_store, **levels}, {"gas_turbine": turbine} if turbine else {})


EMPTY, HALF = state(10, 10), state(50, 50)


def hours(electric=0, heat=0, cooling=0, pv=0, price=3, start=HALF, **more):
    """One hour, or as many as the lists are long."""
    *loads, pv, price, ones = np.array(np.broadcast_arrays(electric, heat, cooling, pv, price, [1]), float)
    return Horizon(ones, dict(zip(CARRIERS, loads, strict=True)), pv, 0 * pv, price, price, start, ones > 0, **more)


def running(schedule, step=0):
    """A step's powers that are not zero."""
    powers = {**schedule.power_kw, "heat_vented": schedule.vented_kw, "curtailed": schedule.curtailed_kw}
    powers |= {f"unserved_{carrier}": kw for carrier, kw in schedule.unserved_kw.items()}
    return {name: rounded for name, kw in powers.items() if (rounded := round(float(kw[step]), 4))}


def with_turbine(plant=PLANT, **options):
    return changed(plant, replace(TURBINE, **options))


CASES = {
    "the grid, the boiler and the electric chiller take up the error": (
        PLANT,
        hours(electric=130, heat=90, cooling=70),
        {"gas_turbine": 100, "absorption_chiller": 30, "battery": 10},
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
        hours(electric=60, start=state(25, 95)),
        {"battery": 40, "heat_store": -40},
        {"battery": 15, "grid": 45, "heat_store": -5, "gas_boiler": 5},
    ),
    "the absorption chiller makes no more cooling than is wanted": (
        PLANT,
        hours(electric=80, cooling=20),
        {"gas_turbine": 80, "absorption_chiller": 80},
        {"gas_turbine": 80, "absorption_chiller": 20, "heat_vented": 60},
    ),
    "beyond the export limit PV is curtailed": (
        PLANT,
        hours(electric=40, heat=70, pv=60),
        {"gas_turbine": 70},
        {"gas_turbine": 70, "grid": -50, "curtailed": 40},
    ),
    "then the battery and the turbine come down": (
        PLANT,
        hours(electric=40, heat=100, pv=10),
        {"gas_turbine": 150, "battery": 20},
        {"gas_turbine": 90, "grid": -50, "curtailed": 10, "gas_boiler": 10},
    ),
    "beyond the import limit the turbine takes over": (
        PLANT,
        hours(electric=90, cooling=100),
        {"battery": -30},
        {"grid": 100, "electric_chiller": 100, "battery": -30, "gas_turbine": 45, "heat_vented": 45},
    ),
    "without it charging stops, and cooling goes, before electric load": (
        changed(PLANT, without=["gas_turbine", "absorption_chiller"]),
        hours(electric=90, cooling=100),
        {"battery": -30},
        {"grid": 100, "electric_chiller": 40, "unserved_cooling": 60},
    ),
    "the heat load comes before the absorption chiller": (
        PLANT,
        hours(heat=120, cooling=40),
        {"absorption_chiller": 40},
        {"gas_boiler": 100, "unserved_heat": 20, "electric_chiller": 40, "grid": 10},
    ),
    "in an island the turbine balances": (
        PLANT,
        hours(electric=130, heat=120, pv=10, outages={"grid": np.array([True])}),
        {"gas_turbine": 60},
        {"gas_turbine": 120},
    ),
    "an island's turbine trips when nothing can take its minimum": (
        with_turbine(ISLAND, min_kw=80),
        hours(electric=50),
        {"gas_turbine": 90},
        {"unserved_electricity": 50},
    ),
    "a hotter day derates the turbine": (
        with_turbine(derate_per_c=0.01),
        hours(electric=200, heat=160, temperature_c=np.array([35.0])),
        {"gas_turbine": 180},
        {"gas_turbine": 160, "grid": 40},
    ),
    "the ramp starts from the true output": (
        with_turbine(ramp_kw_per_hour=20),
        hours(electric=100, heat=70, start=state(10, 10, UnitState(50, 5))),
        {"gas_turbine": 100},
        {"gas_turbine": 70, "grid": 30},
    ),
    "a turbine that has just stopped stays off": (
        with_turbine(min_kw=40, min_down_hours=3),
        hours(electric=100, start=state(10, 10, UnitState(0, 1))),
        {"gas_turbine": 100},
        {"grid": 100},
    ),
    "a turbine that has just started stays on": (
        with_turbine(min_kw=40, min_up_hours=3),
        hours(electric=100, heat=40, start=state(10, 10, UnitState(60, 1))),
        {},
        {"gas_turbine": 40, "grid": 60},
    ),
}


@pytest.mark.parametrize(("plant", "actuals", "planned", "expected"), CASES.values(), ids=CASES)
def test_an_hour_settles_as_on_paper(plant, actuals, planned, expected):
    orders = Orders({name: np.array([float(kw)]) for name, kw in planned.items()})
    assert running(simulate(plant, actuals, orders)) == expected


def test_planned_curtailment_is_a_limit_on_output():
    planned = Schedule({}, {}, vented_kw=np.zeros(1), curtailed_kw=np.array([20.0]), unserved_kw={})
    settled = simulate(PLANT, hours(electric=50, pv=90), Orders.of(planned, hours(electric=50, pv=60)))
    assert running(settled) == {"curtailed": 50, "grid": 10}


def test_load_that_the_plan_gave_up_is_served_when_it_turns_out_that_it_can_be():
    orders = Orders({}, shed_kw=dict.fromkeys(CARRIERS, np.array([20.0])))
    settled = simulate(PLANT, hours(electric=50, heat=30, cooling=40), orders)
    assert running(settled) == {"grid": 60, "gas_boiler": 30, "electric_chiller": 40}


def test_following_the_electric_load_buys_nothing_and_cools_with_spare_heat():
    # 100 + (120 - (t - 20)) / 4 = 10 + t gives t = 100.
    ran = follow_electric_load(PLANT, hours(electric=100, heat=20, cooling=120, pv=10, start=EMPTY))
    assert running(ran) == {"gas_turbine": 100, "absorption_chiller": 80, "electric_chiller": 40}


def test_a_baseline_stores_what_it_would_throw_away_and_uses_it_first():
    assert running(follow_electric_load(PLANT, hours(electric=80, heat=10, start=EMPTY))) == {
        "gas_turbine": 80,
        "heat_store": -50,
        "heat_vented": 20,
    }
    assert running(separate_production(PLANT, hours(electric=10, pv=80))) == {"grid": -50, "battery": -20}
    assert running(separate_production(PLANT, hours(electric=60, heat=30))) == {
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
    assert running(follow_thermal_load(PLANT, hours(electric_kw, heat=30, cooling=60, start=EMPTY))) == expected


def test_a_baseline_pays_to_keep_a_leaking_store_in_its_band():
    plant = changed(PLANT, store("battery", loss_per_hour=0.1, charge_efficiency=0.5))
    assert running(separate_production(plant, hours(electric=50, start=EMPTY))) == {"grid": 52, "battery": -2}


def test_a_baseline_short_of_power_cools_from_the_boiler():
    day = hours(electric=90, cooling=100, start=EMPTY, outages={"gas_turbine": np.array([True])})
    assert running(follow_electric_load(PLANT, day)) == {
        "grid": 100,
        "electric_chiller": 40,
        "absorption_chiller": 60,
        "gas_boiler": 60,
    }


def test_separate_production_without_a_boiler_leaves_heat_unserved():
    ran = separate_production(changed(PLANT, without=["gas_boiler"]), hours(electric=50, heat=30, start=EMPTY))
    assert running(ran) == {"grid": 50, "unserved_heat": 30}


@pytest.mark.parametrize(("plant", "cost", "co2_kg"), [(PLANT, 3, 0.5), (ISLAND, 4, 0.8)])
def test_left_over_storage_is_worth_what_supplying_it_takes(plant, cost, co2_kg):
    plant = changed(plant, store("battery", discharge_efficiency=0.9), store("cold_store"))
    left = Schedule({}, {"battery": [40], "heat_store": [58], "cold_store": [42]}, None, None, {})
    used = StoreValues.at(plant, 3.0).used(state(50, 50, cold_store=50), left)
    # 10 kWh less in the battery would have delivered 9, and 8 kWh less of cooling takes 2 more of power.
    # 8 kWh more of heat saves 10 kWh of gas.
    assert (used.cost, used.co2_kg) == pytest.approx((11 * cost - 10, 11 * co2_kg - 2))


ENGINES = changed(
    PLANT,
    converter("gas_turbine", 100, 0.3, "worse", min_kw=40, min_up_hours=2),
    converter("gas_turbine", 100, 0.4, "better", min_kw=50),
    without=["gas_turbine"],
)


def test_engines_start_in_merit_order_for_half_their_minimum_and_keep_their_minimum_times():
    ran = follow_electric_load(ENGINES, hours(electric=[15, 30, 110, 130, 95, 95], start=EMPTY))
    assert [running(ran, step) for step in range(6)] == [
        {"grid": 15},
        {"better": 50, "grid": -20},
        {"better": 100, "grid": 10},
        {"better": 90, "worse": 40},
        {"better": 55, "worse": 40},
        {"better": 95},
    ]


@pytest.mark.parametrize(
    ("cooling_kw", "price", "expected"),
    [
        (40, 3, {"electric_chiller": 40, "heat_pump": 30, "grid": 20}),
        (120, 3, {"large": 120, "heat_pump": 30, "grid": 30}),
        (220, 3, {"large": 180, "electric_chiller": 40, "heat_pump": 30, "grid": 50}),
        (120, 9, {"gas_chiller": 60, "large": 60, "gas_boiler": 30, "grid": 10}),
        (100, 9, {"gas_chiller": 40, "large": 60, "gas_boiler": 30, "grid": 10}),
    ],
)
def test_a_baseline_runs_the_chillers_and_heaters_that_are_cheapest_in_the_hour(cooling_kw, price, expected):
    large = converter("electric_chiller", 180, 6, "large", min_kw=60)
    plant = changed(PLANT, large, converter("gas_chiller", 60, 1), converter("heat_pump", 50, 3))
    assert running(separate_production(plant, hours(heat=30, cooling=cooling_kw, price=price, start=EMPTY))) == expected


def test_a_baseline_fills_the_cold_store_off_peak_or_from_spare_heat_and_empties_it_at_the_peak():
    plant, start = changed(PLANT, store("cold_store")), state(10, 100, cold_store=10)
    ran = separate_production(plant, hours(cooling=[40, 40, 40, 140, 60], price=[2, 2, 4, 4, 9], start=start))
    assert ran.power_kw["cold_store"].tolist() == pytest.approx([-50, -40, 0, 20, 50])
    with_gas = changed(plant, converter("gas_chiller", 60, 1))
    ran = separate_production(with_gas, hours(cooling=[100, 100], price=[2, 9], start=start))
    assert running(ran) == {"electric_chiller": 120, "cold_store": -20, "grid": 30}
    ran = follow_electric_load(plant, hours(electric=40, cooling=10, start=start))
    assert running(ran) == {"gas_turbine": 40, "absorption_chiller": 40, "cold_store": -30}


def test_a_baseline_acts_on_its_readings_and_is_settled_against_the_actual_loads():
    ran = follow_electric_load(PLANT, hours(90, heat=60, start=EMPTY), readings=hours(60, heat=60))
    assert running(ran) == {"gas_turbine": 60, "grid": 30}


def within(values, low, high):
    return bool(np.all(values >= low - CLOSE_KW) and np.all(values <= high + CLOSE_KW))


def limit_kw(horizon, name, rated_kw):
    return np.where(horizon.outages.get(name, False), 0.0, rated_kw)


def check_converter(unit, horizon, output_kw):
    """Returns its input and its capacity."""
    most_kw, scale = limit_kw(horizon, unit.name, unit.max_kw), 1.0
    if horizon.temperature_c is not None:
        most_kw = most_kw * (1 - unit.derate_per_c * (horizon.temperature_c - unit.derate_above_c).clip(0))
        if unit.efficiency_by_temperature:
            scale = unit.efficiency / np.interp(horizon.temperature_c, *np.array(unit.efficiency_by_temperature).T)
    most_kw = np.minimum(most_kw, horizon.limit_kw(unit.name)[1])
    assert within(output_kw, 0, most_kw), unit.name
    assert np.all((output_kw == 0) | (output_kw >= unit.min_kw - 0.01)), unit.name
    if unit.ramp_kw_per_hour:
        highest_kw = np.maximum(output_kw[:-1] + unit.ramp_kw_per_hour * horizon.hours[1:], unit.min_kw)
        assert within(output_kw[1:], 0, highest_kw), unit.name
    shares, efficiencies = np.array([(0, 1), *unit.part_load, (1, unit.efficiency)]).T
    return scale * unit.max_kw * np.interp(output_kw / unit.max_kw, shares, shares / efficiencies), most_kw


def check_store(store, horizon, power_kw, level_kwh):
    size_kwh, rates = store.capacity_kwh, (-store.max_charge_per_hour, store.max_discharge_per_hour)
    assert within(power_kw, *(limit_kw(horizon, store.name, rate * size_kwh) for rate in rates))
    assert within(power_kw, *horizon.limit_kw(store.name))
    before_kwh = np.array([horizon.start.level_kwh[store.name], *level_kwh[:-1]])
    added_kw = (-power_kw).clip(0) * store.charge_efficiency - power_kw.clip(0) / store.discharge_efficiency
    assert within(level_kwh - before_kwh - (added_kw - before_kwh * store.loss_per_hour) * horizon.hours, 0, 0)
    assert within(level_kwh[power_kw > CLOSE_KW], store.min_soc * size_kwh, size_kwh)
    assert within(level_kwh[power_kw < -CLOSE_KW], 0, store.max_soc * size_kwh)


def check_physics(plant, horizon, ran):
    grid_kw, renewable_kw, recovered_kw = ran.power_kw["grid"], horizon.pv_kw + horizon.wind_kw, 0.0
    supplied_kw = {"electricity": renewable_kw - ran.curtailed_kw + grid_kw, "heat": -ran.vented_kw, "cooling": 0.0}
    spare_heat_kw = ran.vented_kw
    for name, unit in plant.units.items():
        power_kw = ran.power_kw[name]
        supplied_kw[unit.carrier] = supplied_kw[unit.carrier] + power_kw
        if isinstance(unit, Store):
            check_store(unit, horizon, power_kw, ran.level_kwh[name])
            continue
        taken_kw, most_kw = check_converter(unit, horizon, power_kw)
        recovered_kw = recovered_kw + (taken_kw - power_kw) * unit.heat_recovery
        if unit.source != "fuel":
            supplied_kw[unit.source] = supplied_kw[unit.source] - taken_kw
        if unit.kind == "gas_boiler" and not unit.switches and not unit.ramp_kw_per_hour:
            spare_heat_kw = spare_heat_kw + most_kw - power_kw
    supplied_kw["heat"] = supplied_kw["heat"] + recovered_kw
    for carrier, kw in supplied_kw.items():
        assert within(kw + ran.unserved_kw[carrier] - horizon.load_kw[carrier], 0, 0), carrier
        assert within(ran.unserved_kw[carrier], 0, horizon.load_kw[carrier]), carrier
    import_kw, export_kw = (
        limit_kw(horizon, "grid", getattr(plant.grid, key, 0.0)) for key in ("max_import_kw", "max_export_kw")
    )
    assert within(grid_kw, -export_kw, import_kw)
    assert within(ran.vented_kw, 0, recovered_kw) and within(ran.curtailed_kw, 0, renewable_kw)
    # Load goes unserved only when its balancing devices have nothing left.
    assert within((import_kw - grid_kw + ran.curtailed_kw)[ran.unserved_kw["electricity"] > CLOSE_KW], 0, 0)
    assert within(spare_heat_kw[ran.unserved_kw["heat"] > CLOSE_KW], 0, 0)


def test_every_settled_step_balances_whatever_the_setpoints():
    for seed in range(400):
        plant, forecast, _ = random_case(seed)
        rng = np.random.default_rng(seed)
        errors = rng.uniform(0, 2.5, (5, forecast.steps))
        actuals = replace(
            forecast,
            start=random_state(rng, plant),
            load_kw={carrier: forecast.load_kw[carrier] * errors[row] for row, carrier in enumerate(CARRIERS)},
            pv_kw=forecast.pv_kw * errors[3],
            wind_kw=forecast.wind_kw * errors[4],
        )
        vented_kw, curtailed_kw, *shed_kw = rng.uniform(-150, 300, (5, forecast.steps)).clip(0)
        powers_kw = {name: rng.uniform(-150, 300, forecast.steps) for name in plant.units}
        wild = Schedule(powers_kw, {}, vented_kw, curtailed_kw, dict(zip(CARRIERS, shed_kw, strict=True)))
        check_physics(plant, actuals, simulate(plant, actuals, Orders.of(wild, forecast)))


@pytest.mark.parametrize("baseline", BASELINES.values())
def test_every_step_of_a_baseline_balances(baseline):
    for seed in range(120):
        plant, horizon, _ = random_case(seed)
        check_physics(plant, horizon, baseline(plant, horizon))


@pytest.mark.parametrize("seed", range(42))
def test_a_perfect_forecast_settles_at_the_plans_own_objectives(seed):
    plant, horizon, weights = random_case(seed, steps=6)
    solution = solve(plant, horizon, weights, Settings(engine="milp"))
    planned, settled = solution.schedule, simulate(plant, horizon, Orders.of(solution.schedule, horizon))
    check_physics(plant, horizon, settled)
    for part in ("power_kw", "level_kwh", "unserved_kw"):
        for name, values in getattr(planned, part).items():
            assert getattr(settled, part)[name] == pytest.approx(values, abs=0.05), name
    assert settled.vented_kw == pytest.approx(planned.vented_kw, abs=0.05)
    assert settled.curtailed_kw == pytest.approx(planned.curtailed_kw, abs=0.05)
    counted, promised = evaluate(plant, horizon, settled), solution.objectives
    assert (counted.cost, counted.co2_kg) == pytest.approx((promised.cost, promised.co2_kg), abs=0.2)
    assert (counted.energy_utilization or 0) == pytest.approx(promised.energy_utilization or 0, rel=1e-3)
