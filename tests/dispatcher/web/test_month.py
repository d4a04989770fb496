"""This month so far, on a site small enough to count on paper: gas costs 1 a kWh, and power 3."""

import datetime as dt
from contextlib import closing

import pytest

from dispatcher.journal import Journal, QuarterMean
from dispatcher.planning.metered import Runs
from dispatcher.web.month import MonthCache
from tests.support.broker import wait_until
from tests.support.control_room import NOW, TODAY, words
from tests.support.site import site_config

START = NOW.replace(day=1, hour=0, minute=0)
HOUR = {"electric_kw": 100, "heat_kw": 40, "cooling_kw": 0, "gas_turbine_kw": 40, "gas_boiler_kw": 20, "grid_kw": 60}


def small_site(folder, **more):
    sections = dict.fromkeys(["pv", "wind", "battery", "heat_store", "absorption_chiller", "electric_chiller", "rules"])
    sections |= {
        "gas": {"price_per_m3": 10, "kwh_per_m3": 10, "co2_kg_per_m3": 2},
        "grid": {"co2_kg_per_kwh": 0.5},
        "tariff": {"preset": None, "periods": [{"start": 0, "end": 24, "buy_price": 3}]},
        "gas_turbine": [{"max_kw": 100, "efficiency": 0.5, "heat_recovery": 0.5, "om_per_kwh": 0}],
        "gas_boiler": [{"max_kw": 100, "efficiency": 1, "om_per_kwh": 0}],
    }
    return site_config(folder, **sections | more)


def measure(journal, hour, values):
    start = int(START.timestamp()) + 3600 * hour
    quarters = range(start, start + 3600, 900)
    journal.add_telemetry([QuarterMean(name, at, kw, 900, kw) for name, kw in values.items() for at in quarters])


def test_only_hours_that_were_measured_in_full_count_and_each_day_is_worked_out_once(tmp_path, monkeypatch):
    config, now = small_site(tmp_path), START + dt.timedelta(hours=30, minutes=20)
    with closing(Journal.open(config.journal.path)) as journal:
        for hour in (-1, 3, 25, 30):  # the first is last month's, and the last is not over
            measure(journal, hour, HOUR)
        measure(journal, 26, {name: kw for name, kw in HOUR.items() if name != "gas_boiler_kw"})
        cache = MonthCache(config)
        assert cache.work_out(journal, START + dt.timedelta(minutes=5)).hours == 0
        month = cache.work_out(journal, now)
        assert (month.measured_hours, month.hours) == (2, 30)
        an_hour = {name: (each.total_cost / 2, each.net_co2_kg / 2) for name, each in month.accounts.items()}
        assert an_hour == {
            "measured": pytest.approx((80 + 20 + 180, 100 * 0.2 + 30)),
            "timer": pytest.approx((200, 40)),
            "follow_electric_load": pytest.approx((200, 40)),
            "follow_thermal_load": pytest.approx((160 + 60, 32 + 10)),
            "separate_production": pytest.approx((40 + 300, 8 + 50)),
        }
        assert month.change_percent("follow_electric_load", "total_cost") == pytest.approx(40)

        days, after = [], Runs.after
        monkeypatch.setattr(Runs, "after", lambda *given: days.append(given[2].index[0].day) or after(*given))
        measure(journal, 26, {"gas_boiler_kw": 20})
        assert (cache.work_out(journal, now).accounts["measured"].cost, days) == (pytest.approx(3 * 280), [2])


def test_emptying_a_store_saves_nothing_and_a_baseline_that_sheds_load_is_not_compared(tmp_path):
    battery = {"capacity_kwh": 100, "discharge_efficiency": 1}
    config = small_site(tmp_path, battery=battery, grid={"max_import_kw": 60})
    with closing(Journal.open(config.journal.path)) as journal:
        measure(journal, 0, {"battery_soc": 0.9})
        measure(journal, 1, HOUR | {"grid_kw": 40, "battery_soc": 0.7})
        month = MonthCache(config).work_out(journal, START + dt.timedelta(hours=2))
    assert (month.accounts["measured"].cost, month.accounts["measured"].total_cost) == pytest.approx((220, 280))
    assert month.change_percent("separate_production", "total_cost") is None


@pytest.mark.parametrize(("price", "best"), [(0, "timer"), (1_000_000, "follow_electric_load")])
def test_the_best_simple_strategy_goes_by_the_objective(tmp_path, price, best):
    tariff = {"preset": None, "periods": [{"start": 0, "end": 24, "buy_price": 1.7}]}
    config = small_site(
        tmp_path,
        tariff=tariff,
        objective=dict.fromkeys(["cost", "co2", "energy_utilization"]) | {"co2_price_per_t": price},
    )
    with closing(Journal.open(config.journal.path)) as journal:
        measure(journal, 0, HOUR)
        assert MonthCache(config).work_out(journal, START + dt.timedelta(hours=1)).best == best


def test_the_timer_keeps_the_contract_and_the_others_pay_these_hours_share_of_their_excess(tmp_path):
    tariff = {"preset": "taipower-high-voltage-three-stage", "contract": {"regular_kw": 50}}
    config = small_site(tmp_path, tariff=tariff, gas={"price_per_m3": 20, "kwh_per_m3": 10})
    with closing(Journal.open(config.journal.path)) as journal:
        measure(journal, 12, HOUR | {"heat_kw": 0, "gas_boiler_kw": 0})
        month = MonthCache(config).work_out(journal, START + dt.timedelta(hours=13))
    # Of 10 kW too many at the off-peak noon, 5 cost twice that period's basic rate of 33.3, and 5 three times.
    assert month.accounts["measured"].excess_cost == pytest.approx(25 * 33.3 / (30 * 24))
    assert month.accounts["timer"].excess_cost == 0 < month.accounts["separate_production"].excess_cost


def test_the_page_does_not_wait_for_it(room, nightly):
    room.measure(nightly[TODAY].plan)
    with room.journal.database.reading():
        assert MonthCache(room.config).latest(room.journal, NOW) is None
    wait_until(lambda: "21 of 333 hours were measured (6%)" in words(room.get(), "month"))
