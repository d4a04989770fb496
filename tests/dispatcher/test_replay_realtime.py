"""A replay with real time, short steps, late readings, hindsight and a contract."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from dispatcher.config.tariff import build_billing
from dispatcher.planning.baselines import BASELINES
from dispatcher.replay.bill import Bill
from dispatcher.replay.days import DayInputs, Foretold
from dispatcher.replay.meters import Meters
from tests.support.browser import chromium, visit
from tests.support.replays import DATES, made_up_loads, made_up_weather, run_replay
from tests.support.site import reference_inputs, site_config

FIRST, SECOND, _ = DATES
LOADS = ["electric_kw", "heat_kw", "cooling_kw"]
ON = {"base": "time-of-use", "realtime": {"enabled": True}}
CONTRACT = ON | {"tariff": {"contract": {"regular_kw": 100}}}
ORDERED = ["gas_turbine_kw", "absorption_chiller_kw", "battery_kw", "heat_store_kw"]
CAUSAL = ["dispatcher", "plan_only", *BASELINES]


def in_steps(loads, minutes):
    index = pd.date_range(loads.index[0], periods=len(loads) * 60 // minutes, freq=f"{minutes}min")
    return loads.reindex(index, method="ffill")


@pytest.fixture(scope="module")
def billed(tmp_path_factory):
    return run_replay(tmp_path_factory.mktemp("billed"), site=CONTRACT, last=SECOND)


def test_real_time_comes_closer_to_hindsight_than_the_plan_which_is_all_there_is_without_it(tmp_path, billed):
    on = billed.summary.strategies
    assert 0 < on["dispatcher"].regret < on["plan_only"].regret / 2
    for key in ("total_cost", "net_co2_kg"):
        cut = 1 - getattr(on["hindsight"], key) / getattr(on["dispatcher"], key)
        assert cut == pytest.approx(on["dispatcher"].regret, abs=1e-5)
    assert (billed.summary.realtime.fallbacks, on["dispatcher"].unserved_kwh) == ({}, 0)
    off = run_replay(tmp_path, site=CONTRACT | {"realtime": {"enabled": False}}, last=SECOND).summary
    assert off.strategies["dispatcher"] == off.strategies["plan_only"]
    assert off.strategies["dispatcher"].total_cost == on["plan_only"].total_cost


def test_a_baseline_is_judged_without_the_rules_that_it_ignores(tmp_path):
    configs = [("rules", site_config(tmp_path)), ("none", site_config(tmp_path, rules=None))]
    summary = run_replay(tmp_path, configs=configs, last=SECOND).summary
    for name in BASELINES:
        assert summary.strategies[name].regret == pytest.approx(summary.against.strategies[name].regret, abs=0.01)
    assert summary.strategies["follow_thermal_load"].total_cost < summary.front[0].total_cost


@pytest.mark.parametrize(("minutes", "delay"), [(60, 0), (60, 60), (30, 45)])
def test_no_strategy_sees_a_later_reading_and_all_that_react_see_the_same(tmp_path, minutes, delay):
    def hours(loads):
        options = {"site": ON, "last": FIRST, "reading_delay_s": 60 * delay}
        replayed = run_replay(tmp_path, load_table=in_steps(loads, minutes), **options)
        return {name: replayed.table("hours.csv", name)[ORDERED].to_numpy() for name in CAUSAL}

    loads = made_up_loads()
    before = hours(loads)
    # In an hour when the timer's turbine runs, and by what the balancing units alone can take up.
    loads.loc[f"{FIRST} 16:00" :, LOADS] *= [1.2, 1.3, 1.05]
    after, first_seen = hours(loads), 16 + (delay > 0)
    for name in CAUSAL:
        assert (after[name][:first_seen] == before[name][:first_seen]).all(), name
        if name not in ("plan_only", "separate_production"):
            assert (after[name][first_seen] != before[name][first_seen]).any(), name


def test_a_peak_inside_an_hour_is_met_and_billed_while_hours_csv_stays_hourly(tmp_path):
    loads = in_steps(made_up_loads(), 15)
    loads.loc[f"{FIRST} 19:15", "electric_kw"] += 80
    replayed = run_replay(tmp_path, load_table=loads, site=CONTRACT, last=FIRST)
    summary, hours = replayed.summary, replayed.table("hours.csv", "plan_only")
    assert summary.step_minutes == 15 and not any("Hourly data" in caveat for caveat in summary.caveats)
    means_kw = loads.loc[str(FIRST), "electric_kw"].resample("h").mean()
    assert hours["electric_load_kw"].tolist() == pytest.approx(means_kw.tolist(), abs=0.001)
    assert hours["cost"].sum() == pytest.approx(summary.strategies["plan_only"].cost, abs=0.01)
    assert summary.strategies["plan_only"].peak_kw >= hours["grid_kw"].iloc[19] + 59.9
    assert summary.strategies["dispatcher"].excess_cost == 0


@pytest.mark.parametrize("minutes", [5, 10, 20, 60])
def test_the_meter_has_the_peaks_of_the_bill(tmp_path, minutes):
    config = site_config(tmp_path, **CONTRACT)
    forecast = reference_inputs(config, "summer").forecast
    inputs = DayInputs(Foretold(forecast.hours[0].start, forecast), None, forecast, 60 * minutes)
    meters, grid_kw = Meters(config, 0), np.random.default_rng(0).uniform(-50, 200, 1440 // minutes)
    for start, kw in zip(inputs.edges.tolist(), grid_kw.tolist(), strict=False):
        meters.bought(start, start + 60 * minutes, kw)
    site = meters.read(dt.datetime.fromtimestamp(inputs.edges[-1], dt.UTC))
    (month,) = Bill(build_billing(config), [forecast.date], inputs.edges[:-1], 60 * minutes).peaks(grid_kw).values()
    assert list(site.imports.billed.peaks.values()) == [pytest.approx(month, abs=0.001)]


def test_hindsight_is_charged_for_excess_as_the_bill_charges_it(tmp_path):
    dates = [dt.date(2026, 7, day) for day in range(1, 8)]
    starts = pd.Timestamp("2026-07-01", tz="Asia/Taipei").timestamp() + 3600 * np.arange(7 * 24.0)
    bill = Bill(build_billing(site_config(tmp_path, **CONTRACT)), dates, starts, 3600)
    charges, random = bill.demand_charges(slice(None)), np.random.default_rng(0)
    for _ in range(20):
        grid_kw = np.zeros(len(starts))
        grid_kw[random.integers(0, len(starts), 8)] = random.integers(90, 130, 8) + 0.99
        modelled = sum(each.price_per_kw * (grid_kw - each.free_kw).max(initial=0) for each in charges)
        assert modelled == pytest.approx(bill.charges(bill.peaks(grid_kw))["2026-07"].excess, abs=0.01)


def test_savings_are_on_the_whole_bill_and_a_baseline_pays_for_its_excess(tmp_path, billed):
    summary, billing = billed.summary, build_billing(site_config(tmp_path, **CONTRACT))
    for name, totals in summary.strategies.items():
        grid_kw = billed.table("hours.csv", name)["grid_kw"]
        peaks = billing.peaks(grid_kw.set_axis(pd.to_datetime(grid_kw.index)), dt.timedelta(hours=1))
        assert summary.months["2026-05"].strategies[name].peaks_kw == pytest.approx(peaks["2026-05"], abs=0.001)
        assert totals.demand_cost == pytest.approx(billing.charges("2026-05", peaks, DATES[:2]).total, abs=0.01)
        assert totals.total_cost == pytest.approx(totals.net_cost + totals.demand_cost, abs=0.01)
    ours, theirs = summary.strategies["dispatcher"], summary.strategies["separate_production"]
    assert ours.excess_cost == 0 < theirs.excess_cost
    assert summary.savings["separate_production"].cost == pytest.approx(theirs.total_cost - ours.total_cost, abs=0.01)


def test_with_a_price_on_co2_hindsight_has_the_least_priced_bill_and_cost_regret_is_the_way_to_it(tmp_path):
    objective = dict.fromkeys(("cost", "co2", "energy_utilization")) | {"co2_price_per_t": 3000}
    summary = run_replay(tmp_path, site={"base": "time-of-use", "objective": objective}, last=FIRST).summary
    priced = {name: each.total_cost + 3 * each.net_co2_kg for name, each in summary.strategies.items()}
    for name, each in summary.strategies.items():
        assert each.cost_regret == pytest.approx(1 - priced["hindsight"] / priced[name], abs=1e-5)
    assert summary.strategies["dispatcher"].cost_regret > 0


def test_the_advised_contract_gives_about_the_bill_that_was_foretold(tmp_path):
    def replayed(regular_kw):
        sections = ON | {"tariff": {"contract": {"regular_kw": regular_kw}}}
        return run_replay(tmp_path, site=sections, last=SECOND).summary

    before = replayed(300)
    advice, present_cost = before.contract_advice, before.strategies["dispatcher"].total_cost
    saved = present_cost - replayed(advice.regular_kw).strategies["dispatcher"].total_cost
    assert advice.regular_kw < 200
    assert saved == pytest.approx(present_cost - advice.total_cost, rel=0.2)


def test_the_report_gives_the_conclusion_and_draws_the_trade_off_and_the_contract(billed):
    summary = billed.summary
    assert summary.savings[summary.best_baseline].weighted_ratio == max(
        summary.savings[name].weighted_ratio for name in BASELINES
    )
    with chromium() as browser, visit(browser, billed.out / "report.html", width=390) as tab:
        page = tab.page
        assert f"{summary.strategies['dispatcher'].cost_regret * 100:.2f} %" in page.inner_text("#conclusion")
        assert "Hourly data flatter" in page.inner_text("#caveats")
        assert page.locator("#trade-off figure").first.locator(".point").count() == 7
        said = page.inner_text("#contract")
        assert all(words in said for words in ("Bill against contract", "are hourly", "less than a year"))
        assert (tab.errors, tab.outside, tab.scrolls_sideways()) == ([], [], False)


@pytest.mark.parametrize("measured", [True, False])
def test_without_weather_the_climate_stands_in_and_the_replay_says_for_what(tmp_path, measured):
    loads = made_up_loads().assign(**{"pv_kw": made_up_weather()["GloblRad"] * 15, "wind_kw": 3.0} if measured else {})
    replayed = run_replay(tmp_path, load_table=loads, weather=(), last=FIRST)
    (said,) = (caveat for caveat in replayed.summary.caveats if "monthly climate" in caveat)
    assert ("The actual pv_kw and wind_kw came from that climate" in said) != measured
    actual_kw = replayed.table("hours.csv")["pv_kw"]
    assert actual_kw.max() > 0
    assert not measured or actual_kw.tolist() == pytest.approx(loads.loc[str(FIRST), "pv_kw"].tolist())


def test_an_island_with_five_minute_data_is_decided_at_its_own_interval(tmp_path):
    island = {"grid": None, "tariff": None, "heat_store": None, "site": {"currency": "PHP"}}
    sections = ON | island | {"realtime": {"enabled": True, "interval_s": 1800}}
    replayed = run_replay(tmp_path, load_table=in_steps(made_up_loads(), 5), site=sections, last=FIRST)
    summary, report = replayed.summary, (replayed.out / "report.html").read_text(encoding="utf-8")
    assert (summary.step_minutes, summary.contract_advice, summary.realtime.fallbacks) == (5, None, {})
    assert summary.strategies["dispatcher"].regret == pytest.approx(0, abs=0.01)
    assert "PHP" in summary.conclusion and "NTD" not in report
