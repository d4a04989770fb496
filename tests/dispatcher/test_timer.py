"""The timer: each of its rules on a case to work on paper, random plants, and real loads."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from dispatcher.config import load_config
from dispatcher.planning.baselines import follow_electric_load, timer
from dispatcher.replay.historical_forecasts import HistoricalForecasts
from dispatcher.replay.recorded import gather
from dispatcher.replay.request import ReplayRequest
from dispatcher.replay.strategies import Baseline
from solver.plant import DemandCharge, Grid, State, UnitState
from solver.plant.simulator import state_after
from tests.dispatcher.test_settlement import PLANT, TURBINE, changed, converter, hours, running, store
from tests.support.random_plants import random_case
from tests.support.reference import REFERENCE

# A kWh from the turbine costs 4, and 2.75 where its heat saves the boiler's. Nothing can be sold.
BARE = replace(changed(PLANT, without=["battery", "heat_store"]), grid=Grid(300, 0, 0.5, 0.4))
BATTERY = changed(BARE, store("battery", charge_efficiency=0.9), without=["gas_turbine"])
OFF, ON = (State({}, {"gas_turbine": UnitState(kw, 9)}) for kw in (0, 100))


def powers(name, plant, **day):
    return timer(plant, hours(**day)).power_kw[name].tolist()


def contract(free_kw, price_per_kwh, steps=1):
    return (DemandCharge(np.full(steps, float(free_kw)), price_per_kwh * steps),)


@pytest.mark.parametrize(
    ("price", "expected"),
    [
        (5, {"gas_turbine": 100, "heat_vented": 70}),
        (3, {"gas_turbine": 30, "grid": 70}),
        (2, {"gas_boiler": 30, "grid": 100}),
    ],
)
def test_an_engine_follows_the_electric_load_or_the_heating_load_or_rests_by_the_price(price, expected):
    assert running(timer(BARE, hours(100, heat=30, price=price, start=OFF))) == expected


def test_an_engine_also_makes_heat_for_the_absorption_chiller_where_that_pays():
    # At 3.6 a kWh, its heat saves 0.9 of the electric chiller's power. At 3 that is 0.75, which is too little.
    assert powers("gas_turbine", BARE, electric=150, heat=30, cooling=40, price=[3.6, 3], start=OFF) == [70, 30]


def test_an_engine_sells_only_above_its_own_cost():
    day = replace(hours(100, price=[5, 5], start=OFF), sell_price=np.array([4.5, 3.5]))
    assert timer(replace(BARE, grid=PLANT.grid), day).power_kw["grid"].tolist() == pytest.approx([-50, 0])


@pytest.mark.parametrize(("dear_hours", "min_up_hours", "starts"), [(1, 0, False), (2, 0, True), (2, 3, False)])
def test_an_engine_starts_only_if_the_dear_hours_repay_it(dear_hours, min_up_hours, starts):
    # It gains 100 in a dear hour, and would lose at least 150 in a cheap one.
    plant = changed(BARE, replace(TURBINE, min_kw=50, start_cost=150, min_up_hours=min_up_hours))
    assert any(powers("gas_turbine", plant, electric=100, price=[5] * dear_hours + [1] * 3, start=OFF)) == starts


@pytest.mark.parametrize(("start_cost", "min_down_hours", "output_kw"), [(200, 0, 50), (100, 0, 0), (100, 2, 50)])
def test_an_engine_runs_through_a_cheap_hour_if_a_stop_costs_more(start_cost, min_down_hours, output_kw):
    plant = changed(BARE, replace(TURBINE, min_kw=50, start_cost=start_cost, min_down_hours=min_down_hours))
    assert powers("gas_turbine", plant, electric=100, price=[1, 9, 9], start=ON) == [output_kw, 100, 100]


def test_chillers_are_ranked_at_the_engines_cost_while_nothing_is_bought():
    plant = changed(BARE, converter("gas_chiller", 100, 0.8), without=["absorption_chiller"])
    assert powers("gas_chiller", plant, electric=[100, 250], cooling=80, price=9, start=OFF) == [0, 80]


@pytest.mark.parametrize(
    ("price", "expected"),
    [
        ([1, 1, 5, 9, 9, 9], [-50, -50, 0, 30, 30, 30]),
        ([1, 1, 5, 5, 9], [-50, -50, 20, 20, 50]),  # the peak is too short to empty it
        ([1, 1, 9, 9, 1, 1, 9, 9], [-50, -50, 45, 45] * 2),
        ([2, 2, 2.1, 2.1], [0] * 4),  # the losses are more than the difference
    ],
)
def test_a_battery_fills_in_the_cheapest_hours_and_empties_evenly_over_the_dearest(price, expected):
    assert powers("battery", BATTERY, electric=100, price=price, start=State({"battery": 10})) == pytest.approx(
        expected
    )


def test_on_a_flat_tariff_a_battery_saves_what_would_be_curtailed():
    day = {"electric": 20, "pv": [50, 0, 0], "start": State({"battery": 10})}
    assert powers("battery", BATTERY, **day) == pytest.approx([-30, 20, 7])


@pytest.mark.parametrize(("kind", "load"), [("cold_store", "cooling"), ("heat_store", "heat")])
def test_chillers_and_heat_pumps_fill_their_stores_by_the_clock(kind, load):
    plant = changed(BARE, store(kind), converter("heat_pump", 120, 4), without=["gas_turbine"])
    day = {load: 40, "price": [1, 1, 4, 4, 4], "start": State({kind: 10})}
    assert powers(kind, plant, **day) == pytest.approx([-45, -45, 30, 30, 30])


def test_near_the_contract_it_stops_charging_then_discharges_then_starts_an_engine():
    day = hours([60, 90, 120, 180], price=2, start=State({"battery": 50}), demand_charges=contract(100, 50, 4))
    ran = timer(changed(BARE, store("battery")), day).power_kw
    assert ran["battery"].tolist() == pytest.approx([-40, -10, 20, 50])
    assert ran["gas_turbine"].tolist() == pytest.approx([0, 0, 0, 30])


@pytest.mark.parametrize(("excess_price", "grid_kw"), [(2.5, 20), (1.5, 100)])
def test_an_engine_holds_the_contract_only_if_that_costs_less_than_the_excess(excess_price, grid_kw):
    day = {"electric": 100, "price": 2, "start": OFF, "demand_charges": contract(20, excess_price)}
    assert powers("grid", BARE, **day) == pytest.approx([grid_kw])


def test_where_the_excess_is_cheap_a_battery_shaves_only_the_top_of_the_import():
    day = {"electric": 100, "price": [1, 9], "start": State({"battery": 10}), "demand_charges": contract(20, 0.8, 2)}
    assert powers("grid", BATTERY, **day)[0] == pytest.approx(150 * 0.9)


def test_an_engine_runs_at_any_price_for_what_the_grid_cannot_give():
    day = {"electric": [350, 80], "price": 1, "start": OFF, "outages": {"grid": np.array([False, True])}}
    assert powers("gas_turbine", BARE, **day) == pytest.approx([50, 80])


def test_it_never_looks_at_later_loads():
    for seed in range(20):
        plant, day, _ = random_case(seed, steps=6)
        later = replace(day, load_kw={c: kw * [1, 1, 1, 2, 0, 3] for c, kw in day.load_kw.items()})
        first, second = timer(plant, day).power_kw, timer(plant, later).power_kw
        assert all((first[name][:3] == second[name][:3]).all() for name in first), seed


def test_from_any_state_it_serves_the_load_that_following_the_electric_load_serves():
    """Over a day the two may differ, since they enter a step with other levels and other units running."""
    for seed in range(120):
        plant, day, _ = random_case(seed, steps=8)
        day = replace(day, demand_charges=contract(seed, seed % 7, 8) if seed % 2 else ())
        ran = timer(plant, day)
        for step in np.flatnonzero(sum(ran.unserved_kw.values()) > 0.01).tolist():
            rival = follow_electric_load(plant, day.part(slice(step, step + 1), state_after(plant, day, ran, step)))
            assert sum(rival.unserved_kw.values()) > 0.01, (seed, step)


def test_on_the_hospitals_loads_it_beats_a_plain_timer_and_its_demand_controller_pays(shared_data, tmp_path):
    site, first, last = REFERENCE / "hospital.toml", dt.date(2019, 4, 15), dt.date(2019, 6, 14)
    weather, loads = shared_data / "weather" / "467110_hourly_2019.csv", shared_data / "loads" / "hospital_2019.csv"
    config, request = load_config(site, {}), ReplayRequest(first, last, tmp_path, weather=(weather,), loads=loads)
    forecasts = HistoricalForecasts(config, gather(config, request, tmp_path))
    days = [forecasts.day(date) for date in request.dates]

    def settled(config, days):
        strategy = Baseline(config, 0, "timer")
        return [strategy.run(day).settled for day in days]

    free = settled(config, days)
    assert sum(day.counted.cost.sum() for day in free) < 5_483_442  # an independent timer, with no minimum times
    assert max(kw.max() for day in free for kw in day.schedule.unserved_kw.values()) < 0.01
    held = settled(load_config(site, {"DISPATCHER_TARIFF__CONTRACT__REGULAR_KW": "1000"}), days[:14])
    free_kw, held_kw = (max(day.schedule.power_kw["grid"].max() for day in run) for run in (free[:14], held))
    extra_cost = sum(
        ours.counted.cost.sum() - theirs.counted.cost.sum() for ours, theirs in zip(held, free, strict=False)
    )
    assert (free_kw - held_kw) * 3 * 33.3 * 14 / 30 > max(extra_cost, 0)  # the off-peak's second tier, for 14 days
