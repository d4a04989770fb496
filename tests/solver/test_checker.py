"""A plan written out by hand passes, and each way of spoiling it is caught."""

import math
from dataclasses import replace

import numpy as np
import pytest

from solver.checker import check
from solver.plant import CARRIERS, GRID, Relaxation, Reserve, Rules, Schedule, State, UnitState
from tests.support.small_days import ABSORPTION, BOILER, CHILLER, TURBINE, day, grid, site, store

PLANT = site(
    *(grid(), TURBINE, BOILER, ABSORPTION, CHILLER),
    store(charge_efficiency=0.5, discharge_efficiency=0.8),
    store("heat_store", loss_per_hour=0.1),
)
DEVICES = [*PLANT.units, GRID]
DAY = day([100, 40, 70], heat=40, cooling=30, pv=20, temperature=35, battery=50, heat_store=50)
UNSERVED = ("unserved_electric_kw", "unserved_heat_kw", "unserved_cooling_kw")
GOOD = {
    "gas_turbine_kw": [60, 0, 80],
    "gas_boiler_kw": [20, 60, 10],
    "absorption_chiller_kw": [10, 10, 10],
    "electric_chiller_kw": [20, 20, 20],
    "battery_kw": [8, -20, 0],
    "heat_store_kw": [5, -10, 0],
    "grid_kw": [17, 45, -20],
    "heat_vented_kw": [5, 0, 0],
    "curtailed_kw": [0, 0, 5],
    "battery_kwh": [40, 50, 50],
    "heat_store_kwh": [40, 46, 41.4],
}


def schedule(**first_step):
    columns = {name: np.array(GOOD.get(name, [0, 0, 0]), dtype=float) for name in (*GOOD, *UNSERVED)}
    for name, value in first_step.items():
        columns[name][0] = value
    return Schedule(
        {name: columns[f"{name}_kw"] for name in DEVICES},
        {unit.name: columns[f"{unit.name}_kwh"] for unit in PLANT.stores},
        columns["heat_vented_kw"],
        columns["curtailed_kw"],
        {carrier: columns[name] for carrier, name in zip(CARRIERS, UNSERVED, strict=True)},
    )


def machine(name, **changes):
    parts = PLANT.units | {GRID: PLANT.grid}
    return site(*(parts | {name: replace(parts[name], **changes)}).values())


def levels(battery_kwh, **converters):
    return State({"battery": battery_kwh, "heat_store": 50}, converters)


def found(plant=PLANT, problem=DAY, relaxations=(), **first_step):
    return {(each.limit, each.step) for each in check(plant, problem, schedule(**first_step), relaxations)}


def after(power_kw, hours):
    return replace(DAY, start=levels(50, gas_turbine=UnitState(power_kw, hours)))


def test_the_good_plan_passes():
    assert found() == set()


@pytest.mark.parametrize(
    ("change", "limits"),
    [
        ({"grid_kw": 17.02}, {"electric balance"}),
        ({"gas_boiler_kw": 19.98}, {"heat balance"}),
        ({"electric_chiller_kw": 20.02}, {"cooling balance"}),
        ({"curtailed_kw": 21, "grid_kw": 38}, {"curtailed_kw"}),
        ({"curtailed_kw": -1, "grid_kw": 16}, {"curtailed_kw"}),
        ({"heat_vented_kw": 31, "gas_boiler_kw": 46}, {"heat_vented_kw"}),
        ({"heat_vented_kw": -1, "gas_boiler_kw": 14}, {"heat_vented_kw"}),
        ({"battery_kw": 10, "grid_kw": 15}, {"battery level"}),
        ({"heat_store_kw": 10, "gas_boiler_kw": 15}, {"heat_store level"}),
        ({"unserved_electric_kw": 1, "grid_kw": 16}, {"electric_load_kw"}),
        ({"unserved_heat_kw": 1, "gas_boiler_kw": 19}, {"heat_load_kw"}),
        ({"unserved_cooling_kw": 4, "electric_chiller_kw": 16, "grid_kw": 16}, {"cooling_load_kw"}),
        ({"unserved_heat_kw": -1, "gas_boiler_kw": 21}, {"unserved_heat_kw"}),
        (
            {"absorption_chiller_kw": -2, "electric_chiller_kw": 32, "grid_kw": 20, "gas_boiler_kw": 8},
            {"absorption_chiller_kw"},
        ),
    ],
)
def test_a_wrong_number_is_caught(change, limits):
    assert found(**change) == {(limit, 0) for limit in limits}


PHYSICAL = [
    (machine("gas_turbine", max_kw=79.99), DAY, "gas_turbine_kw", 2),
    (machine("gas_turbine", derate_per_c=0.011), DAY, "gas_turbine_kw", 2),
    (machine("gas_turbine", min_kw=61), DAY, "gas_turbine.min_kw", 0),
    (machine("gas_turbine", min_down_hours=1.5), DAY, "gas_turbine.min_down_hours", 2),
    (machine("gas_turbine", min_down_hours=1), after(0, 0.5), "gas_turbine.min_down_hours", 0),
    (machine("gas_turbine", ramp_kw_per_hour=70), DAY, "gas_turbine.ramp_kw_per_hour", 2),
    (machine("gas_turbine", part_load=((0.6, 0.4), (0.8, 0.5))), DAY, "heat balance", 0),
    (machine("gas_boiler", min_kw=15), DAY, "gas_boiler.min_kw", 2),
    (
        machine("electric_chiller", efficiency_by_temperature=((35, 4.0), (45, 3.0))),
        replace(DAY, temperature_c=np.array([20, 36, 35])),
        "electric balance",
        1,
    ),
    (machine("gas_boiler", max_kw=59.99), DAY, "gas_boiler_kw", 1),
    (machine("grid", max_import_kw=44), DAY, "grid_kw", 1),
    (machine("grid", max_export_kw=19), DAY, "grid_kw", 2),
    (machine("battery", max_charge_per_hour=0.19), DAY, "battery_kw", 1),
    (machine("battery", max_discharge_per_hour=0.07), DAY, "battery_kw", 0),
    (machine("heat_store", max_charge_per_hour=0.09), DAY, "heat_store_kw", 1),
    (PLANT, replace(DAY, start=levels(50.02)), "battery level", 0),
    (PLANT, replace(DAY, hours=np.array([0.5, 1, 1]), start=levels(45)), "heat_store level", 0),
]


@pytest.mark.parametrize(("plant", "problem", "limit", "step"), PHYSICAL)
def test_a_physical_limit_is_caught_whatever_is_declared(plant, problem, limit, step):
    kinds = ("final_level", "reserve", "rule", "band", "load", "hold", "trip")
    excuses = [Relaxation(kind, limit, step, "electricity", 1e9) for kind in kinds]
    assert found(plant, problem) == found(plant, problem, excuses) == {(limit, step)}


@pytest.mark.parametrize("name", ["absorption_chiller", "electric_chiller"])
def test_a_chiller_above_its_size_is_caught(name):
    assert found(machine(name, max_kw=9)) == {(f"{name}_kw", step) for step in range(3)}


@pytest.mark.parametrize("device", DEVICES)
def test_a_machine_that_is_out_or_absent_must_stand_still(device):
    out = replace(DAY, outages={device: np.array([True, False, False])})
    assert found(problem=out) == {(f"{device}_kw", 0)}
    others = (part for name, part in (PLANT.units | {GRID: PLANT.grid}).items() if name != device)
    assert found(site(*others)) & {(device, None), ("grid_kw", 0)}


def rules(**shares):
    return replace(PLANT, rules=Rules(**shares))


def reserve(plant, **shares):
    return replace(plant, reserve=Reserve(**shares))


DRY = replace(DAY, cooling_day=np.zeros(3, dtype=bool))
WITHOUT_COOLING = "turbine_max_load_share_without_cooling"
SOFT = [
    (rules(turbine_min_load_share=0.5), DAY, "rule", "rules.turbine_min_load_share", 1, 20),
    (rules(turbine_max_load_share=1, **{WITHOUT_COOLING: 0}), DAY, "rule", "rules.turbine_max_load_share", 2, 10),
    (rules(turbine_max_load_share=0, **{WITHOUT_COOLING: 1}), DRY, "rule", f"rules.{WITHOUT_COOLING}", 2, 10),
    (rules(battery_max_load_share=0.4), DAY, "rule", "rules.battery_max_load_share", 1, 4),
    (rules(grid_max_load_share=1), DAY, "rule", "rules.grid_max_load_share", 1, 5),
    (rules(grid_max_turbine_share=1), DAY, "rule", "rules.grid_max_turbine_share", 1, 45),
    (rules(heat_store_max_load_share=0.1), DAY, "rule", "rules.heat_store_max_load_share", 0, 1),
    (
        reserve(machine("grid", max_import_kw=47), electric_load_share=0.1),
        DAY,
        "reserve",
        "reserve.electric_load_share",
        1,
        2,
    ),
    (
        reserve(machine("grid", max_import_kw=47), renewables_share=0.5),
        DAY,
        "reserve",
        "reserve.renewables_share",
        1,
        8,
    ),
    (reserve(PLANT, heat_load_share=1.1), DAY, "reserve", "reserve.heat_load_share", 1, 4),
    (PLANT, replace(DAY, holds_kw={"battery": np.array([8, -15, np.nan])}), "hold", "battery.hold", 1, 5),
    (machine("battery", final_soc=0.6), DAY, "final_level", "battery.final_soc", 2, 10),
    (machine("heat_store", final_soc=0.5), DAY, "final_level", "heat_store.final_soc", 2, 8.6),
    (machine("gas_turbine", min_kw=50, min_up_hours=2), after(60, 0.5), "trip", "gas_turbine.min_up_hours", 1, 50),
    (machine("gas_turbine", ramp_kw_per_hour=80), after(150, 9), "trip", "gas_turbine.ramp_kw_per_hour", 0, 10),
]


@pytest.mark.parametrize(("plant", "problem", "kind", "limit", "step", "amount"), SOFT)
def test_a_limit_is_relaxed_only_as_far_as_declared(plant, problem, kind, limit, step, amount):
    relaxation = Relaxation(kind, limit, step, "electricity", amount)
    assert found(plant, problem) == {(limit, step)}
    assert found(plant, problem, [relaxation]) == set()
    for change in (
        {"amount": amount - 0.02},
        {"amount": math.nan},
        {"step": step + 1},
        {"kind": "load"},
        {"limit": "x"},
    ):
        assert found(plant, problem, [replace(relaxation, **change)]) == {(limit, step)}


def test_the_cooling_reserve_is_the_electric_chillers_headroom():
    assert found(reserve(PLANT, cooling_load_share=2.6)) == set()
    assert found(reserve(PLANT, cooling_load_share=2.7)) == {("reserve.cooling_load_share", step) for step in range(3)}


def test_on_an_island_the_reserve_is_what_a_running_turbine_could_add():
    island = replace(DAY, outages={"grid": np.ones(3, dtype=bool)})
    plant = reserve(machine("gas_turbine", min_kw=10), electric_load_share=0.3)
    assert {step for limit, step in found(plant, island) if limit.startswith("reserve")} == {1, 2}


def test_a_store_may_be_declared_outside_its_band_but_not_driven_there():
    def declared(limit):
        return [Relaxation("band", limit, step, "heat", 99) for step in range(3)]

    low, high = machine("heat_store", min_soc=0.47), machine("heat_store", max_soc=0.3)
    assert found(low) == {("heat_store.min_soc", step) for step in range(3)}
    assert found(low, relaxations=declared("heat_store.min_soc")) == {("heat_store.min_soc", 0)}
    assert found(high) == {("heat_store.max_soc", step) for step in range(3)}
    assert found(high, relaxations=declared("heat_store.max_soc")) == {("heat_store.max_soc", 1)}


def test_declared_load_may_go_unserved_but_no_more_than_there_is():
    relaxations = [Relaxation("load", "heat_load_kw", 0, "heat", 45)]
    assert found(relaxations=relaxations, unserved_heat_kw=20, gas_boiler_kw=0) == set()
    assert found(relaxations=relaxations, unserved_heat_kw=45, gas_boiler_kw=0, heat_vented_kw=30) == {
        ("unserved_heat_kw", 0)
    }


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("name", [*GOOD, *UNSERVED])
def test_what_is_not_a_number_is_refused(name, value):
    assert found(**{name: value}) == {(name, 0)}


def test_a_missing_step_is_refused():
    (violation,) = check(PLANT, DAY, replace(schedule(), power_kw=schedule().power_kw | {GRID: np.zeros(2)}))
    assert str(violation) == "grid_kw does not have one value for each of 3 steps"


def test_a_violation_reads_well():
    (violation,) = check(machine("gas_boiler", max_kw=50), DAY, schedule())
    assert str(violation) == "step 1: gas_boiler_kw is 60.000, outside 0.000 to 50.000"
