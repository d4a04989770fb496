"""The advice on the contract: on made-up weeks that can be worked out on paper, and against brute force."""

import datetime as dt
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_billing
from dispatcher.replay.advice import advise
from dispatcher.replay.bill import Bill
from dispatcher.replay.hindsight import Past
from forecasts.tariffs import Contract, taipower
from solver.hindsight import solve
from solver.plant import GRID, Horizon, State
from tests.support.site import site_config

JULY, JANUARY = dt.date(2026, 7, 6), dt.date(2026, 1, 5)  # Mondays
WEEK = 7 / 31
LOADS_KW = {"peak": 200, "half_peak": 300, "non_summer_peak": 300, "saturday": 600, "off_peak": 500}
GRID_ONLY = dict.fromkeys(("gas_turbine", "battery", "heat_store", "absorption_chiller"))
# Its kWh costs 7, so that it runs only in the peak, at 9.39.
ENGINE = {
    "gas_turbine": {"max_kw": 100, "efficiency": 0.4, "om_per_kwh": 0},
    "gas": {"price_per_m3": 28, "kwh_per_m3": 10},
}
KEYS = ("regular_kw", "half_peak_kw", "non_summer_kw", "saturday_kw", "off_peak_kw")


def week(folder, first=JULY, stages="three", size=1.0, noise=0.0, margin=0.0, regular_kw=600, tariff=(), **parts):
    preset = f"taipower-high-voltage-{stages}-stage"
    tariff = {"preset": preset, "contract": {"regular_kw": regular_kw, "margin_share": margin}, **dict(tariff)}
    config = site_config(folder, base="time-of-use", tariff=tariff, grid={"max_import_kw": 2000}, **GRID_ONLY | parts)
    plant, dates = build_plant(config), [first + dt.timedelta(day) for day in range(7)]
    levels, zero, days = {store.name: 0.5 * store.capacity_kwh for store in plant.stores}, np.zeros(24), []
    random = np.random.default_rng(0)
    for date in dates:
        edition = taipower.Book(preset).edition_for(date)
        load_kw = size * np.array([LOADS_KW[each] for each in edition.day_periods(preset, date)])
        loads = {"electricity": load_kw * (1 + noise * random.uniform(-1, 1, 24)), "heat": zero, "cooling": zero}
        prices = np.array(edition.day_prices(preset, date))
        days.append(Horizon(zero + 1, loads, zero, zero, prices, zero, State(levels), zero > 0))
    starts = pd.Timestamp(first, tz="Asia/Taipei").timestamp() + 3600 * np.arange(7 * 24.0)
    bill = Bill(build_billing(config), dates, starts, 3600)
    return Past(plant, days, [f"{date:%Y-%m}" for date in dates], levels, np.zeros(2), 0.0, True, bill)


def advised(past, missed_kw=0.0, unseen_kw=0.0):
    """The dispatcher's bill is put at zero, so that each `total_cost` is a change."""
    highest_kw = max(day.load_kw["electricity"].max() for day in past.days)
    return advise(past, [{"electricity": np.full(24, missed_kw)}] * 7, np.full(7 * 24, unseen_kw), 0.0, highest_kw)


def capacities(choice):
    return [getattr(choice, key) for key in KEYS]


def test_a_site_that_only_buys_needs_each_periods_load_and_the_safe_contract_adds_the_margin(tmp_path):
    advice = advised(week(tmp_path, margin=0.03))
    assert capacities(advice.present) == [600, 0, 0, 0, 0] and advice.present.total_cost == 0
    assert capacities(advice.best) == [200, 100, 0, 300, 0]
    basic = 200 * 223.6 + 100 * 166.9 + (300 - 150) * 44.7
    assert advice.best.total_cost == pytest.approx(WEEK * (basic - 600 * 223.6), abs=0.01)
    assert capacities(advice.safe) == [207, 103, 0, 309, 0]  # 200, 300 and 600 kW over 0.97
    assert (advice.largest_generator, advice.best.failure_cost) == (None, 0)
    # Alone, a regular kW costs 223.6. It spares three times 44.7 on Saturday, and under 300 kW twice 166.9.
    assert advice.regular_kw == 300
    assert advice.total_cost == pytest.approx(WEEK * (44.7 * (2 * 30 + 3 * 270) - 300 * 223.6), abs=0.01)
    assert advice.total_cost == min(each.total_cost for each in advice.bills)


def test_the_best_contract_counts_on_the_engine_and_the_safe_one_does_not(tmp_path):
    advice = advised(week(tmp_path, **ENGINE))
    assert advice.largest_generator == "gas_turbine"
    assert capacities(advice.best) == [100, 200, 0, 300, 0]
    assert advice.best.failure_cost == pytest.approx(WEEK * 223.6 * (2 * 10 + 3 * 90), abs=0.01)
    assert capacities(advice.safe) == [200, 100, 0, 300, 0]
    assert advice.safe.total_cost - advice.best.total_cost == pytest.approx(WEEK * 100 * (223.6 - 166.9), abs=0.01)
    assert advice.safe.failure_cost == advice.present.failure_cost == 0
    assert advice.unconfirmed == ("split_months", "any_mix_allowed")


def test_the_safe_contract_allows_for_the_forecasts_error_only_where_a_store_is_planned(tmp_path):
    assert capacities(advised(week(tmp_path, **ENGINE), missed_kw=10).safe) == [200, 100, 0, 300, 0]
    past = week(tmp_path, **ENGINE, battery={"capacity_kwh": 1})
    assert capacities(advised(past, missed_kw=10).safe) == [210, 100, 0, 300, 0]


def test_import_that_the_dispatcher_does_not_see_in_time_needs_capacity_too(tmp_path):
    advice = advised(week(tmp_path, margin=0.03), unseen_kw=20)
    assert capacities(advice.best) == [220, 100, 0, 300, 0]


def test_a_two_stage_plan_is_advised_only_its_own_capacities_and_summer_tells_nothing_of_the_rest(tmp_path):
    assert capacities(advised(week(tmp_path, JULY, "two")).best) == [200, 0, 0, 400, 0]
    past = week(tmp_path, dt.date(2026, 5, 13), "two", tariff={"price_factor": 0.892})  # summer begins on the 16th
    advice = advised(past)
    assert capacities(advice.best) == [200, 0, 100, 300, 0]
    assert "factor_on_contract" in advice.unconfirmed
    for choice in (advice.best, advice.safe):
        contract = dict(zip(KEYS, capacities(choice), strict=True))
        site_config(tmp_path, tariff={"preset": past.bill.billing.preset, "contract": contract})


def test_no_contract_is_under_the_100_kw_that_high_voltage_asks_for(tmp_path):
    advice = advised(week(tmp_path, JANUARY, size=0.05, regular_kw=200))
    assert (advice.regular_kw, advice.bills[0].regular_kw) == (100, 100)
    assert capacities(advice.best) == capacities(advice.safe) == [15, 0, 0, 85, 0]


def test_an_excess_outside_the_peak_rests_on_unconfirmed_readings(tmp_path):
    advice = advised(week(tmp_path, regular_kw=250))
    assert {"first_tier_shared", "rate_of_period"} <= set(advice.unconfirmed)


def test_brute_force_over_two_months_finds_no_cheaper_contract(tmp_path):
    past = week(tmp_path, dt.date(2026, 6, 27), size=0.5, noise=0.3, **ENGINE, battery={"capacity_kwh": 200})
    advice, dates = advised(past), past.bill.dates

    def bill(*kw):
        billing = replace(past.bill.billing, contract=Contract(*kw, margin_share=0))
        other = replace(past, bill=replace(past.bill, billing=billing))
        schedule, counted, _ = solve(other.period(billing.contract), np.array([1.0, 0.0]))[1]
        peaks = other.bill.peaks(schedule.power_kw[GRID])
        return counted.cost.sum() + sum(billing.charges(month, peaks, dates).total for month in peaks)

    present, best = bill(600), np.array(capacities(advice.best))
    assert advice.best.total_cost == pytest.approx(bill(*best) - present, abs=1e-4 * present)
    near = [np.add(best, [r, m, 0, s, 0]).clip([1, 0, 0, 0, 0]) for r, m, s in product((-6, 0, 6), repeat=3)]
    far = [(r, m, 0, s, o) for r, m, s, o in product((1, 50, 150), (0, 50, 100), (0, 150, 300), (0, 100))]
    assert bill(*best) <= min(bill(*each) for each in near + far) * (1 + 1e-4)
    assert advice.total_cost <= min(bill(kw) for kw in range(100, 400, 15)) * (1 + 1e-4) - present
