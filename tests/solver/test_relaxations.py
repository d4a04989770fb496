"""Days on which not everything can be met: what is relaxed, by how much, and what is named as the cause."""

from dataclasses import replace

import pytest

from solver.plant import Reserve, Rules
from tests.support.small_days import (
    ABSORPTION,
    BOILER,
    CHILLER,
    TURBINE,
    WAYS,
    day,
    grid,
    plan,
    site,
    store,
    turbine_site,
)

LEAKY = store(loss_per_hour=0.1, min_soc=0.5)

# The plant, the day, and for each (limit, step) that is relaxed its amount and words of its cause.
HARD_DAYS = {
    "a final level out of reach": (
        site(grid(), store(final_soc=0.8)),
        day([10], battery=10),
        {("battery.final_soc", 0): (20, "battery.max_charge_per_hour")},
    ),
    "the final level before the reserve": (
        site(grid(100), store(final_soc=0.5), reserve=Reserve(0.2)),
        day([100], battery=50),
        {("battery.final_soc", 0): (20, "reserve.electric_load_share")},
    ),
    "the reserve before a rule": (
        site(grid(100), store(), reserve=Reserve(0.2), rules=Rules(battery_max_load_share=0.15)),
        day([100], battery=50),
        {("reserve.electric_load_share", 0): (5, "rules.battery_max_load_share")},
    ),
    "a rule before load": (
        site(grid(70), store(), rules=Rules(battery_max_load_share=0.1)),
        day([100], battery=50),
        {("rules.battery_max_load_share", 0): (20, "grid.max_import_kw")},
    ),
    "a rule above the turbine's size": (
        replace(turbine_site(), rules=Rules(turbine_min_load_share=0.7)),
        day([100, 200]),
        {("rules.turbine_min_load_share", 1): (40, "gas_turbine.max_kw")},
    ),
    "a rule above the derated turbine": (
        replace(turbine_site(derate_per_c=0.02), rules=Rules(turbine_min_load_share=0.7)),
        day([100], temperature=35),
        {("rules.turbine_min_load_share", 0): (10, "gas_turbine.derate_per_c")},
    ),
    # The rules ask for 14 to 36 kW, and for 21 to 54. Off misses the first by 14, and 60 kW the second by 6.
    "rules under the turbine's minimum": (
        replace(turbine_site(min_kw=60), rules=Rules(0.7, 1.8)),
        day([20, 30]),
        {
            ("rules.turbine_min_load_share", 0): (14, "gas_turbine.min_kw"),
            ("rules.turbine_max_load_share", 1): (6, "gas_turbine.min_kw"),
        },
    ),
    "a rule during the down time": (
        replace(turbine_site(min_kw=10, min_down_hours=2), rules=Rules(0.7)),
        day([50, 50], gas_turbine=(0, 1)),
        {("rules.turbine_min_load_share", 0): (35, "gas_turbine.min_down_hours")},
    ),
    "a rule against the need for heat": (
        site(grid(), TURBINE, BOILER, rules=Rules(None, 1.0)),
        day([20], heat=30, out={"gas_boiler": [0]}),
        {("rules.turbine_max_load_share", 0): (40, "the gas boiler is out")},
    ),
    "cooling before electricity": (
        site(grid(100), CHILLER),
        day([90], cooling=100),
        {("cooling_load_kw", 0): (60, "grid.max_import_kw")},
    ),
    "cooling before heat": (
        site(BOILER, ABSORPTION),
        day([0], heat=80, cooling=50),
        {("cooling_load_kw", 0): (30, "gas_boiler.max_kw")},
    ),
    "a chiller too small": (
        site(grid(), CHILLER),
        day([0, 0], cooling=[100, 130]),
        {("cooling_load_kw", 1): (30, "electric_chiller.max_kw")},
    ),
    "heat that only a turbine with no outlet could make": (
        site(grid(200, 0), TURBINE),
        day([20], heat=30),
        {("heat_load_kw", 0): (20, "grid.max_export_kw")},
    ),
    "an island with too small a turbine": (
        turbine_site(),
        day([130, 130], out={"grid": [1]}),
        {("electric_load_kw", 1): (30, "the grid is out; gas_turbine.max_kw")},
    ),
    "an island whose load is under the turbine's minimum": (
        site(replace(TURBINE, min_kw=40)),
        day([30]),
        {("electric_load_kw", 0): (30, "gas_turbine.min_kw")},
    ),
    "no machines at all": (
        site(),
        day([30], heat=20, cooling=10, pv=5),
        {
            ("electric_load_kw", 0): (25, "no machine"),
            ("heat_load_kw", 0): (20, "no machine"),
            ("cooling_load_kw", 0): (10, "no machine"),
        },
    ),
    "a store stays in its band at the cost of load": (
        site(grid(10), LEAKY),
        day([10], battery=50),
        {("electric_load_kw", 0): (5, "battery.min_soc")},
    ),
    "a store that is out leaks below its band": (
        site(grid(), LEAKY),
        day([10, 10], battery=50, out={"battery": [0]}),
        {("battery.min_soc", 0): (5, "the battery is out")},
    ),
    "a low store comes back as fast as it can, whatever the price": (
        site(grid(), store(min_soc=0.6, max_charge_per_hour=0.2)),
        day([10] * 3, buy=[9, 5, 1], battery=5),
        {("battery.min_soc", 0): (35, "started outside"), ("battery.min_soc", 1): (15, "battery.max_charge_per_hour")},
    ),
    "a low store waits for the load, and is not drained for it": (
        site(grid(10), store(min_soc=0.5)),
        day([15], battery=30),
        {("electric_load_kw", 0): (5, "battery.min_soc"), ("battery.min_soc", 0): (20, "grid.max_import_kw")},
    ),
    "a high store comes back as fast as the load takes it": (
        site(BOILER, store("heat_store", max_soc=0.7)),
        day([0, 0], heat=20, heat_store=100),
        {("heat_store.max_soc", 0): (10, "started outside")},
    ),
    "a trip through the ramp": (
        turbine_site(ramp_kw_per_hour=20),
        day([30, 30], out={"grid": [0, 1]}, gas_turbine=(100, 9)),
        {("gas_turbine.ramp_kw_per_hour", 0): (50, "the grid is out")},
    ),
    "a trip within the up time, as late as it can be": (
        turbine_site(min_kw=40, min_up_hours=4),
        day([50, 0], out={"grid": [1]}, gas_turbine=(50, 1)),
        {("gas_turbine.min_up_hours", 1): (40, "the grid is out")},
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", HARD_DAYS)
def test_the_right_thing_is_relaxed_by_the_least_amount(name, way):
    plant, problem, expected = HARD_DAYS[name]
    _, relaxations = plan(way, plant, problem)
    amounts = {(relaxation.limit, relaxation.step): relaxation.amount for relaxation in relaxations}
    tolerance = 0.2 if "alone" in way else 0.002
    assert amounts == pytest.approx({key: amount for key, (amount, _) in expected.items()}, abs=tolerance)


@pytest.mark.parametrize("name", HARD_DAYS)
def test_each_relaxation_names_its_cause(name):
    plant, problem, expected = HARD_DAYS[name]
    causes = {(relaxation.limit, relaxation.step): relaxation.cause for relaxation in plan("milp", plant, problem)[1]}
    for key, (_, words) in expected.items():
        assert words in causes[key]


def test_a_cause_leaves_out_limits_that_are_not_reached():
    plant = site(grid(), CHILLER, store(), rules=Rules(grid_max_load_share=9))
    (relaxation,) = plan("milp", plant, day([10], cooling=130))[1]
    assert (relaxation.kind, relaxation.carrier) == ("load", "cooling")
    assert relaxation.cause == "electric_chiller.max_kw allows 100.0 kW"


def test_the_battery_is_filled_ahead_of_an_outage():
    schedule, relaxations = plan("milp", site(grid(), store()), day([20, 70], buy=9, out={"grid": [1]}))
    assert schedule.power_kw["battery"].tolist() == [-50, 50]
    assert [(relaxation.step, relaxation.amount) for relaxation in relaxations] == [(1, 20)]


def test_a_store_that_came_back_is_not_drained_below_its_band_again():
    plant = site(grid(), store(min_soc=0.5))
    schedule, _ = plan("milp", plant, day([0, 50], battery=10, out={"grid": [1]}))
    assert schedule.level_kwh["battery"].tolist() == [60, 50]


def test_the_score_chooses_the_hour_in_which_a_rule_is_relaxed():
    """The battery must take 60 kWh, and the rule allows 40. The other 20 come in the cheap hour."""
    plant = site(grid(), store(), rules=Rules(battery_max_load_share=0.4))
    for prices, step in (([1, 2, 1, 1, 1], 0), ([2, 1, 1, 1, 1], 1)):
        problem = day([50, 50, 20, 20, 20], buy=prices, out={"grid": [2, 3, 4]})
        assert plan("milp", plant, problem)[0].power_kw["battery"][step] == -40
