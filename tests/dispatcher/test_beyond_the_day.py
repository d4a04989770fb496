"""What a day's plan makes of later days: the level that it leaves, and an excess that pays for a month.

The made-up site has a flat load of 100 kW, and an engine whose power costs 4 NTD a kWh.
"""

import datetime as dt

import numpy as np
import pytest

from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from dispatcher.config.times import midnight
from dispatcher.planning.contract import chosen_peaks, realtime_charges, shared_charges
from dispatcher.planning.driver import Driver
from dispatcher.planning.explanation import explain_plan
from dispatcher.planning.realtime import RealTime
from dispatcher.planning.triggers import because
from dispatcher.records.inputs import Override
from dispatcher.records.readings import DeviceReading, LoadReading
from dispatcher.state import SiteState
from dispatcher.words.catalogue import Words
from dispatcher.words.explanations import sentences
from forecasts.errors import InputError
from solver.milp.optimiser import SolverError
from tests.support.site import reference_inputs, site_config

ABSENT = dict.fromkeys(("gas_boiler", "absorption_chiller", "electric_chiller", "heat_store", "pv", "wind"))
MONEY = {"cost": None, "co2": None, "energy_utilization": None, "co2_price_per_t": 0}
ENGINE = {"max_kw": 100, "efficiency": 0.25, "heat_recovery": 0, "om_per_kwh": 0}
FRIDAY = dt.date(2026, 7, 10)


def planned(folder, date, start_hour=None, **sections):
    base = ABSENT | {"objective": MONEY, "gas": {"price_per_m3": 10, "kwh_per_m3": 10}, "gas_turbine": None}
    config = site_config(folder, base="time-of-use", **base | sections)
    inputs = reference_inputs(config, "summer", date)
    flat = {"electric_load_kw": 100.0, "heat_load_kw": 0.0, "cooling_load_kw": 0.0}
    hours = tuple(hour.model_copy(update=flat) for hour in inputs.forecast.hours)[start_hour:]
    inputs = inputs.model_copy(update={"forecast": inputs.forecast.model_copy(update={"hours": hours})})
    return Driver(config, SiteState(site="xikou"), None, (), hours[0].start).plan(inputs)


def codes(stored):
    return [warning.code for warning in stored.plan.warnings]


@pytest.mark.parametrize("objective", [MONEY, {"cost": 0.8, "co2": 0.2}])
def test_auto_buys_nothing_just_before_the_price_falls(tmp_path, objective):
    fixed, auto = (planned(tmp_path, FRIDAY, battery={"final_soc": x}, objective=objective) for x in (0.3, "auto"))
    assert min(step.battery_kw for step in fixed.plan.steps[22:]) < 0
    assert min(step.battery_kw for step in auto.plan.steps[22:]) > -0.1
    assert auto.plan.steps[-1].battery_kwh == pytest.approx(20, abs=0.1)
    assert auto.plan.objectives.cost < fixed.plan.objectives.cost - 200
    assert "final_level_eased" not in codes(auto)


DEAR_MONDAY = {
    "preset": None,
    "periods": [
        {"start": 0, "end": 24, "buy_price": 1, "days": ["saturday", "sunday"]},
        {"start": 0, "end": 24, "buy_price": 5, "days": ["weekday"]},
    ],
}


@pytest.mark.parametrize(("days", "start_hour", "level_kwh"), [(1, None, 20), (2, None, 200), (2, 18, 200)])
def test_auto_fills_a_store_only_for_a_dearer_day(tmp_path, days, start_hour, level_kwh):
    stored = planned(
        tmp_path, FRIDAY + dt.timedelta(days), start_hour, battery={"final_soc": "auto"}, tariff=DEAR_MONDAY
    )
    steps = stored.plan.steps
    assert steps[-1].battery_kwh == pytest.approx(level_kwh, abs=0.1)
    assert stored.plan.objectives.cost == pytest.approx(sum(step.grid_kw for step in steps), abs=0.1)
    for language, words in (("en", "worth more the next day"), ("zh-Hant", "留到隔天")):
        said = sentences(
            Words(language, stored.plan.created_at), explain_plan(stored)[-1].units["battery"].reasons, "battery"
        )
        assert (words in said) == (level_kwh == 200)


def test_auto_fills_a_store_for_an_outage_after_midnight(tmp_path):
    outage = {"device": "grid", "start": "2026-07-11T00:00", "end": "2026-07-11T02:00"}
    stored = planned(tmp_path, FRIDAY, battery={"final_soc": "auto"}, outages=[outage])
    assert stored.plan.steps[-1].battery_kwh > 20 + 2 * 80 / 0.95


def test_a_failure_to_value_the_stores_is_said_and_keeps_their_level(tmp_path, monkeypatch):
    def fail(*_):
        raise SolverError("made up")

    monkeypatch.setattr("dispatcher.planning.planner.with_end_levels", fail)
    stored = planned(tmp_path, FRIDAY, battery={"final_soc": "auto"})
    assert "exact_engine_failed" in codes(stored)
    assert stored.plan.steps[-1].battery_kwh == pytest.approx(60, abs=0.01)


def test_auto_is_stored_and_other_words_are_refused(tmp_path):
    config = site_config(tmp_path, battery={"final_soc": "Auto"})
    assert Config.model_validate_json(config.model_dump_json()).auto_stores == ["battery"]
    for value in ("full", 30, True):
        with pytest.raises(InputError, match='final_soc: write a share of the capacity from 0 to 1, or "auto"'):
            site_config(tmp_path, battery={"final_soc": value})


CONTRACT = {"tariff": {"contract": {"regular_kw": 60, "margin_share": 0}}, "gas_turbine": ENGINE, "battery": None}


@pytest.mark.parametrize(("day", "night_kw"), [(1, 100), (17, 100), (23, 66), (24, 60), (31, 60)])
def test_an_excess_is_set_against_the_rest_of_the_month(tmp_path, day, night_kw):
    """A kW more saves 4 - 2.53 in each off-peak hour, and costs 2 x 44.7 for the first 6 kW and 3 x 44.7 beyond.

    With nine such hours a night, that pays with 7 or 11 weekdays left.
    """
    stored = planned(tmp_path, dt.date(2026, 7, day), **CONTRACT)
    assert [step.grid_kw for step in stored.plan.steps[:9]] == pytest.approx([night_kw] * 9, abs=0.05)
    assert ("contract_exceeded" in codes(stored)) == (night_kw > 60)


def test_real_time_pays_in_full_for_import_beyond_the_plans(tmp_path):
    stored = planned(tmp_path, dt.date(2026, 7, 17), **CONTRACT)
    config, steps = stored.config, stored.plan.steps
    edges = np.array([steps[0].start.timestamp(), *(step.end.timestamp() for step in steps)])

    def price_per_kw(import_kw, peaks):
        charges = realtime_charges(config, {}, edges, peaks, None)
        return sum(each.price_per_kw for each in charges if each.free_kw[0] < import_kw)

    peaks = [chosen_peaks(stored)]
    assert price_per_kw(90, peaks) == pytest.approx(3 * 44.7 / 11)
    assert price_per_kw(101, peaks) == price_per_kw(90, []) == pytest.approx(3 * 44.7)


@pytest.mark.parametrize("device", ["battery", "pv"])
def test_an_outage_is_not_taken_to_last_the_month(tmp_path, device):
    """With a device out, the day is no guide to the others, and the engine keeps the contract."""
    outage = {"device": device, "start": "2026-07-01T08:00", "end": "2026-07-01T17:00"}
    stored = planned(tmp_path, dt.date(2026, 7, 1), **CONTRACT | {device: {}, "outages": [outage]})
    assert max(step.grid_kw for step in stored.plan.steps) == pytest.approx(60, abs=0.05)
    assert chosen_peaks(stored) == {}


def test_a_replan_keeps_the_import_that_was_chosen_and_takes_no_more_for_a_surprise(tmp_path):
    stored = planned(tmp_path, dt.date(2026, 7, 1), realtime={"enabled": True}, **CONTRACT)
    config, now = stored.config, stored.plan.steps[2].start
    site = SiteState(site="xikou").after_reading(config, LoadReading(now, {"electric_kw": 115.0}), now).scanned(config)
    for revision in (1, 2):
        stored = Driver(config, site, stored, (), now).plan_again(stored, because("drift", "made up"), revision)
        first = stored.plan.steps[0]
        assert (first.grid_kw, first.gas_turbine_kw) == pytest.approx((100, 15), abs=0.05)


@pytest.mark.parametrize(("day", "alike"), [(6, 4), (19, 2), (25, 2), (24, 5)])
def test_a_charge_is_shared_with_the_days_of_the_same_kind(tmp_path, day, alike):
    """In September 2026 the 6th is a Sunday and the 19th a Saturday. The 25th and the 28th are holidays."""
    config = planned(tmp_path, date := dt.date(2026, 9, day), **CONTRACT).config
    charges = shared_charges(config, {}, midnight(config, date) + 3600 * np.arange(25.0), None)
    assert [each.price_per_kw for each in charges[-2:]] == pytest.approx([2 * 44.7 / alike, 44.7 / alike])


def test_the_charges_of_a_months_last_day_are_what_the_bill_adds(tmp_path):
    config, random = planned(tmp_path, dt.date(2026, 7, 31), **CONTRACT).config, np.random.default_rng(0)
    billing, edges = build_billing(config), midnight(config, dt.date(2026, 7, 31)) + 3600 * np.arange(25.0)
    periods = [billing.period_at(edge)[1] for edge in edges[:-1]]
    for _ in range(50):
        paid = {period: float(random.integers(40, 90)) for period in ("peak", "half_peak", "saturday", "off_peak")}
        wanted = {period: float(random.integers(40, 90)) for period in paid}
        after = paid | {period: max(paid[period], wanted[period]) for period in periods}
        grid_kw, charges = (
            np.array([wanted[each] for each in periods]),
            shared_charges(config, {"2026-07": paid}, edges, None),
        )
        before_cost, after_cost = (billing.charges("2026-07", {"2026-07": each}).excess for each in (paid, after))
        counted = sum(each.price_per_kw * (grid_kw - each.free_kw).max(initial=0) for each in charges)
        assert counted == pytest.approx(after_cost - before_cost)


def test_two_days_together_bear_no_more_than_the_whole_charge(tmp_path):
    """The month's last Saturday and its last Sunday would each bear all of the off-peak charge."""
    config = planned(tmp_path, date := dt.date(2026, 7, 25), **CONTRACT).config
    charges = shared_charges(config, {}, midnight(config, date) + 3600 * np.arange(49.0), None)
    assert [each.price_per_kw for each in charges[-2:]] == pytest.approx([2 * 44.7, 44.7])


@pytest.mark.parametrize("final_soc", ["auto", 0.3])
def test_an_override_for_tomorrow_replans_today_if_a_store_is_auto(tmp_path, final_soc):
    stored = planned(tmp_path, FRIDAY, battery={"final_soc": final_soc})
    start, now = stored.plan.valid_until, stored.plan.steps[12].start
    order = Override(device="grid", start=start, end=start + dt.timedelta(hours=2), reason="made up")
    driver = Driver(stored.config, SiteState(site="xikou"), stored, (order,), now)
    why = driver.reason(stored)
    assert bool(why) == (final_soc == "auto")
    if why:
        again = driver.plan_again(stored, why, 1)
        assert again.plan.steps[-1].battery_kwh > 20 + 2 * 80 / 0.95
        assert driver.reason(again) is None


def test_real_time_keeps_what_an_outage_needs_though_the_load_is_low_now(tmp_path):
    outage = {"device": "grid", "start": "2026-07-10T23:00", "end": "2026-07-11T00:00"}
    battery = {"final_soc": "auto", "max_discharge_per_hour": 1}
    stored = planned(tmp_path, FRIDAY, battery=battery, outages=[outage], realtime={"enabled": True})
    config, now, site = stored.config, stored.plan.steps[22].start, SiteState(site="xikou")
    for reading in (LoadReading(now, {"electric_kw": 92.0}), DeviceReading("battery", now, None, 0.7)):
        site = site.after_reading(config, reading, now)
    step = RealTime(config, 3600).decide(site.scanned(config), [stored], now).step
    assert step.electric_load_kw == 92
    assert step.battery_kwh == pytest.approx(20 + 100 / 0.95, abs=0.1)


def test_real_time_keeps_a_shared_contract_where_the_plan_does(tmp_path):
    """On the 24th an excess does not pay. The load is 10 kW above its forecast, and the engine takes that up."""
    stored = planned(tmp_path, dt.date(2026, 7, 24), realtime={"enabled": True}, **CONTRACT)
    config, now = stored.config, stored.plan.steps[3].start
    site = SiteState(site="xikou").after_reading(config, LoadReading(now, {"electric_kw": 110.0}), now).scanned(config)
    step = RealTime(config, 60).decide(site, [stored], now).step
    assert (step.grid_kw, step.gas_turbine_kw) == pytest.approx((60, 50), abs=0.01)
