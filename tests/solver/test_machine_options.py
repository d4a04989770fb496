"""Each option on a day that can be solved on paper, and the same day without it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from solver.engines import solve
from solver.plant import Horizon, Plant, Reserve, Rules
from solver.solution import Settings
from tests.support.small_days import (
    ABSORPTION,
    BOILER,
    CHILLER,
    COST_ONLY,
    GAS_CHILLER,
    HEAT_PUMP,
    TURBINE,
    WAYS,
    day,
    grid,
    plan,
    site,
    store,
    turbine_site,
)


@dataclass
class Example:
    """`option` changes `unit`, the plant or the day; `field` then goes from `without` to `expected`."""

    plant: Plant
    day: Horizon
    option: dict
    expected: list
    without: list
    field: str = "gas_turbine_kw"
    unit: str = "gas_turbine"

    def with_option(self):
        def changed(target):
            return replace(target, **{key: value for key, value in self.option.items() if hasattr(target, key)})

        converters = (changed(unit) if unit.name == self.unit else unit for unit in self.plant.converters)
        return replace(changed(self.plant), converters=tuple(converters)), changed(self.day)

    def of(self, schedule):
        return schedule.curtailed_kw if self.field == "curtailed_kw" else schedule.power_kw[self.field[:-3]]


def of_day(key, *arguments, **keywords):
    return {key: getattr(day(*arguments, **keywords), key)}


FREE, SWITCHED = turbine_site(), turbine_site(min_kw=40)
BATTERY = site(grid(), store())
CURVE = ((0.5, 0.3125),)  # 160 kW of fuel at half load, 200 at full

EXAMPLES = {
    # Running at 50 for a load of 20 costs 100, and buying it 60.
    "minimum output": Example(FREE, day([20, 80], buy=3), {"min_kw": 50}, [0, 80], [20, 80]),
    # Idling through the cheap hour at 40 kW costs 20 more than buying, and a new start 30.
    "start cost": Example(SWITCHED, day([50] * 3, buy=[3, 1.5, 3]), {"start_cost": 30}, [50, 40, 50], [50, 0, 50]),
    # One hour saves 50, which does not pay for a start.
    "start cost after midnight": Example(SWITCHED, day([50], buy=3, gas_turbine=(0, 9)), {"start_cost": 60}, [0], [50]),
    # The dear hour saves 150, and two more at 40 kW lose 80.
    "minimum up time": Example(
        SWITCHED,
        day([50] * 4, buy=[5, 1, 1, 1], gas_turbine=(0, 9)),
        {"min_up_hours": 3},
        [50, 40, 40, 0],
        [50, 0, 0, 0],
    ),
    "minimum down time": Example(
        SWITCHED, day([50] * 3, buy=[5, 1, 5]), {"min_down_hours": 2}, [50, 40, 50], [50, 0, 50]
    ),
    "up time across midnight": Example(
        SWITCHED, day([50] * 3, gas_turbine=(40, 1)), {"min_up_hours": 3}, [40, 40, 0], [0, 0, 0]
    ),
    "down time across midnight": Example(
        SWITCHED, day([50] * 3, buy=5, gas_turbine=(0, 1)), {"min_down_hours": 3}, [0, 0, 50], [50, 50, 50]
    ),
    # Started a quarter of an hour before the first full step, it has run 1.25 h when the third begins.
    "up time from a short step": Example(
        SWITCHED,
        day([50] * 4, buy=[20, 1, 1, 1], hours=[0.25, 1, 1, 1], gas_turbine=(0, 9)),
        {"min_up_hours": 2},
        [50, 40, 40, 0],
        [50, 0, 0, 0],
    ),
    "up time in quarter hours": Example(
        SWITCHED,
        day([50] * 6, buy=[20, 1, 1, 1, 1, 1], hours=0.25, gas_turbine=(0, 9)),
        {"min_up_hours": 1},
        [50, 40, 40, 40, 0, 0],
        [50, 0, 0, 0, 0, 0],
    ),
    "down time in quarter hours": Example(
        SWITCHED,
        day([50] * 6, buy=5, hours=0.25, gas_turbine=(0, 0)),
        {"min_down_hours": 1},
        [0, 0, 0, 0, 50, 50],
        [50] * 6,
    ),
    "a chiller's minimum output": Example(
        site(grid(), CHILLER, GAS_CHILLER),
        day([0, 0], cooling=[20, 60]),
        {"min_kw": 50},
        [20, 0],
        [0, 0],
        "gas_chiller_kw",
        "electric_chiller",
    ),
    # Power costs 3, so the heat pump beats the boiler while its COP is above 3.
    "a COP that falls in the cold": Example(
        site(grid(), BOILER, HEAT_PUMP),
        day([0] * 3, heat=40, buy=3, temperature=[-5, 8, 20]),
        {"efficiency_by_temperature": ((0, 2.0), (10, 4.0))},
        [0, 40, 40],
        [40, 40, 40],
        "heat_pump_kw",
        "heat_pump",
    ),
    "a cold store shifts cooling to the cheap hour": Example(
        site(grid(), CHILLER, store("cold_store")),
        day([0, 0], cooling=40, buy=[2, 1]),
        of_day("buy_price", [0, 0], buy=[1, 2]),
        [80, 0],
        [40, 40],
        "electric_chiller_kw",
    ),
    "the second engine takes over": Example(
        site(grid(), TURBINE, replace(TURBINE, name="spare", efficiency=0.4)),
        day([60] * 2, buy=3),
        of_day("outages", [0] * 2, out={"gas_turbine": [1]}),
        [0, 60],
        [0, 0],
        "spare_kw",
    ),
    "a rule binds the engines' total": Example(
        site(grid(), replace(TURBINE, max_kw=30), replace(TURBINE, name="spare", efficiency=0.4)),
        day([100]),
        {"rules": Rules(turbine_min_load_share=0.7)},
        [40],
        [0],
        "spare_kw",
    ),
    "a hold": Example(FREE, day([50] * 2), {"holds_kw": {"gas_turbine": np.array([np.nan, 30])}}, [0, 30], [0, 0]),
    "ramp up": Example(
        FREE, day([100] * 3, buy=5, gas_turbine=(20, 1)), {"ramp_kw_per_hour": 30}, [50, 80, 100], [100] * 3
    ),
    "ramp in a short step": Example(
        FREE, day([100] * 2, buy=5, hours=[0.5, 1], gas_turbine=(20, 1)), {"ramp_kw_per_hour": 30}, [35, 65], [100] * 2
    ),
    "a start jumps to the minimum": Example(
        SWITCHED, day([100] * 3, buy=5, gas_turbine=(0, 9)), {"ramp_kw_per_hour": 20}, [40, 60, 80], [100] * 3
    ),
    "a turbine measured under its minimum rises to it": Example(
        SWITCHED, day([100] * 2, buy=5, gas_turbine=(5, 0.1)), {"ramp_kw_per_hour": 20}, [40, 60], [100] * 2
    ),
    "a stop comes from the minimum": Example(
        SWITCHED, day([100] * 3, gas_turbine=(80, 9)), {"ramp_kw_per_hour": 20}, [60, 40, 0], [0] * 3
    ),
    # 40 kW now burn 128, against 120 for buying.
    "part load": Example(FREE, day([40, 100], buy=3), {"part_load": CURVE}, [0, 100], [40, 100]),
    "derating": Example(
        FREE, day([100] * 2, buy=3, temperature=[15, 35]), {"derate_per_c": 0.01}, [100, 80], [100, 100]
    ),
    "derating outruns the ramp": Example(
        turbine_site(ramp_kw_per_hour=10),
        day([100] * 3, buy=[9, 1, 1], temperature=[15, 45, 45], gas_turbine=(100, 9)),
        {"derate_per_c": 0.01},
        [100, 70, 60],
        [100, 90, 80],
    ),
    "derating below the minimum": Example(
        turbine_site(min_kw=90),
        day([100] * 2, buy=3, temperature=[15, 35]),
        {"derate_per_c": 0.01},
        [100, 0],
        [100] * 2,
    ),
    "an outage stops the turbine at once": Example(
        turbine_site(min_kw=40, ramp_kw_per_hour=10, min_up_hours=6),
        day([90] * 3, buy=5, gas_turbine=(90, 1)),
        of_day("outages", [0] * 3, out={"gas_turbine": [1]}),
        [90, 0, 40],
        [90, 90, 90],
    ),
    "islanded": Example(FREE, day([50] * 2), of_day("outages", [0] * 2, out={"grid": [1]}), [0, 50], [0, 0]),
    "battery out": Example(
        BATTERY,
        day([50] * 2, buy=[2, 3], battery=50),
        of_day("outages", [0] * 2, out={"battery": [1]}),
        [50, 0],
        [0, 50],
        "battery_kw",
    ),
    "boiler out": Example(
        site(grid(), TURBINE, BOILER),
        day([0] * 2, heat=20),
        of_day("outages", [0] * 2, out={"gas_boiler": [0]}),
        [40, 0],
        [0, 0],
    ),
    "reserve on the grid": Example(
        site(grid(100), TURBINE), day([100]), {"reserve": Reserve(electric_load_share=0.2)}, [20], [0]
    ),
    "reserve against the sun": Example(
        site(grid(100), TURBINE), day([140], pv=40), {"reserve": Reserve(renewables_share=0.5)}, [20], [0]
    ),
    "reserve on the boiler": Example(
        site(grid(), TURBINE, BOILER), day([50], heat=100), {"reserve": Reserve(heat_load_share=0.1)}, [20], [0]
    ),
    "reserve on the chiller": Example(
        site(grid(), BOILER, ABSORPTION, CHILLER),
        day([0], cooling=100),
        {"reserve": Reserve(cooling_load_share=0.1)},
        [10],
        [0],
        "absorption_chiller_kw",
    ),
    # The sun covers the load, but only a running turbine is a reserve.
    "reserve on an island": Example(
        site(replace(TURBINE, min_kw=40)), day([50], pv=50), {"reserve": Reserve(0.1)}, [40], [0]
    ),
    "a good selling price": Example(FREE, day([20], buy=3), of_day("sell_price", [0], sell=2.5), [100], [20]),
    # Selling 80 kW at 2.1 leaves a cost of 32, against 20 for buying. Buying in order to sell is no way out.
    "selling above buying": Example(
        FREE, day([20] * 2), of_day("sell_price", [0] * 2, sell=[2.1, 2.5]), [20, -80], [20, 20], "grid_kw"
    ),
    "a negative selling price": Example(
        BATTERY,
        day([20], pv=50, sell=1, out={"battery": [0]}),
        of_day("sell_price", [0], sell=-1),
        [30],
        [0],
        "curtailed_kw",
    ),
    # Paid to buy, a nearly full battery would like to burn energy by going both ways. It takes 10 kWh / 0.5.
    "a negative buying price": Example(
        site(grid(200, 0), store(charge_efficiency=0.5, discharge_efficiency=0.5, final_soc=0.9)),
        day([10], battery=90),
        of_day("buy_price", [0], buy=-1),
        [30],
        [10],
        "grid_kw",
    ),
    "the turbine's least share": Example(FREE, day([50]), {"rules": Rules(turbine_min_load_share=0.7)}, [35], [0]),
    "the turbine's largest share": Example(
        FREE, day([20], buy=3, sell=3), {"rules": Rules(turbine_max_load_share=1.8)}, [36], [100]
    ),
    "its largest share without cooling": Example(
        FREE, day([20], buy=3, sell=3), {"rules": Rules(None, 1.8, 1.2)}, [24], [100]
    ),
    "the grid's share of the load": Example(FREE, day([50]), {"rules": Rules(grid_max_load_share=0.6)}, [20], [0]),
    "the grid's share of the turbine": Example(FREE, day([50]), {"rules": Rules(grid_max_turbine_share=1)}, [25], [0]),
    "the battery's share": Example(
        BATTERY, day([50], battery=50), {"rules": Rules(battery_max_load_share=0.4)}, [20], [50], "battery_kw"
    ),
    "the heat store's share": Example(
        site(
            BOILER,
            store(
                "heat_store",
            ),
        ),
        day([0], heat=40, heat_store=50),
        {"rules": Rules(heat_store_max_load_share=0.5)},
        [20],
        [40],
        "heat_store_kw",
    ),
    "rules that name the turbine rest while it is out": Example(
        replace(FREE, rules=Rules(turbine_min_load_share=0.7, grid_max_turbine_share=1)),
        day([50] * 2),
        of_day("outages", [0] * 2, out={"gas_turbine": [0]}),
        [0, 35],
        [35, 35],
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_option_changes_the_plan_as_worked_out(name, way):
    example = EXAMPLES[name]
    schedule, relaxations = plan(way, *example.with_option())
    assert example.of(schedule) == pytest.approx(example.expected, abs=0.2 if "alone" in way else 0.01)
    assert relaxations == ()


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_plan_without_the_option(name):
    example = EXAMPLES[name]
    schedule, _ = plan("milp", example.plant, example.day)
    assert example.of(schedule) == pytest.approx(example.without, abs=0.01)


def test_fuel_heat_and_starts_are_counted_on_the_true_curve():
    """75 kW burn 180, so 52.5 kW of heat come back, and 12.5 are vented. The start is paid in full in half an hour."""
    plant = site(replace(TURBINE, part_load=CURVE, min_kw=10, start_cost=7))
    solution = solve(plant, day([75], heat=40, hours=0.5, gas_turbine=(0, 1)), COST_ONLY, Settings(engine="milp"))
    assert solution.schedule.vented_kw == pytest.approx([12.5])
    assert solution.objectives.cost == pytest.approx(90 + 7)
    assert solution.ideal.cost == pytest.approx(90 + 7)
    assert solution.objectives.co2_kg == pytest.approx(18)
    assert solution.objectives.energy_utilization == pytest.approx(115 / 180)
