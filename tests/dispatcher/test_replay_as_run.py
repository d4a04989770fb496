"""What the site really paid. The meters are those of a site that ran as one of our strategies."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_billing
from dispatcher.planning.accounts import fuel_kw
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.problem import configured_state
from dispatcher.replay.as_run import as_run
from dispatcher.replay.days import SettledDay
from solver.plant import Horizon
from tests.support.replays import DATES, made_up_loads, run_replay
from tests.support.site import site_config

SITE = {"tariff": {"preset": "taipower-high-voltage-three-stage", "contract": {"regular_kw": 40}}}
RAN_AS = "follow_thermal_load"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run_replay(tmp_path_factory.mktemp("plain"), site=SITE, last=DATES[1])


def meters_of(replayed):
    hours = replayed.table("hours.csv", RAN_AS)
    return hours[["grid_kw", "fuel_kw"]].set_axis(pd.to_datetime(hours.index).tz_convert("Asia/Taipei"))


def replay_with(folder, meters):
    return run_replay(folder, site=SITE, last=DATES[1], load_table=made_up_loads().join(meters))


def test_a_site_that_ran_as_a_strategy_gets_its_bill_and_nothing_else_changes(tmp_path, plain):
    meters = meters_of(plain)
    replayed = replay_with(tmp_path, meters.assign(fuel_m3=meters["fuel_kw"] / 9.87).drop(columns="fuel_kw"))
    summary = replayed.summary
    real, twin = summary.strategies["as_run"], summary.strategies[RAN_AS]
    assert (real.cost, real.total_cost) == pytest.approx((twin.cost, twin.total_cost), rel=0.01)
    assert (real.co2_kg, real.excess_cost) == pytest.approx((twin.co2_kg, twin.excess_cost), rel=1e-4)
    assert real.excess_cost > 0
    assert real.cost_regret == pytest.approx(twin.cost_regret, abs=0.01)
    assert (summary.headline, summary.as_run_fuel.reproduced, summary.as_run_notes) == ("as_run", True, ())
    assert (plain.summary.headline, plain.summary.as_run_fuel) == (summary.best_baseline, None)
    for saving in summary.savings.values():
        assert sum(saving.by_source.values()) == pytest.approx(saving.cost, abs=0.01)
    assert replayed.plan(DATES[1])["steps"] == plain.plan(DATES[1])["steps"]
    hours = replayed.table("hours.csv", "as_run")
    assert hours[["grid_kw", "fuel_kw"]].to_numpy() == pytest.approx(meters.to_numpy(), abs=1e-3)
    assert hours["gas_turbine_kw"].isna().all()
    assert replayed.table("days.csv", "as_run")["cost"].sum() == pytest.approx(real.cost, abs=0.01)


def test_a_day_without_readings_is_not_compared_and_too_much_fuel_is_warned_of(tmp_path, plain):
    meters = meters_of(plain).iloc[20:]
    summary = replay_with(tmp_path, meters.assign(fuel_kw=meters["fuel_kw"] * 1.5)).summary
    saving = summary.savings["as_run"]
    assert (summary.days, summary.strategies["as_run"].days) == (2, 1)
    assert (saving.days_compared, saving.days_unmetered, summary.as_run_fuel.reproduced) == (1, 1, False)
    assert "the saving is too high" in " ".join(summary.caveats)
    assert "only 1 of the 2 days" in " ".join(summary.caveats)
    assert "on the 1 day that its meters cover" in summary.conclusion


def test_a_day_that_is_not_compared_sets_no_peak_in_the_saving(tmp_path, plain):
    loads = made_up_loads()
    loads.loc[f"{DATES[0]} 18:00" : f"{DATES[0]} 21:00", "electric_kw"] *= 3  # more than the grid alone can give
    replayed = run_replay(tmp_path, site=SITE, last=DATES[1], load_table=loads.join(meters_of(plain).iloc[24:]))
    summary = replayed.summary

    def excess(strategy):
        """Of the second day's peaks."""
        hours = replayed.table("hours.csv", strategy)["grid_kw"].iloc[-24:]
        peaks = billing.peaks(hours.set_axis(pd.to_datetime(hours.index)), dt.timedelta(hours=1))
        return billing.charges("2026-05", peaks, DATES[1:2]).excess

    billing = build_billing(site_config(tmp_path, **SITE))
    assert summary.strategies["dispatcher"].excess_cost / 2 > excess("dispatcher") + 1
    for rival in ("as_run", "separate_production"):
        saving = summary.savings[rival]
        assert saving.days_compared == 1
        assert saving.by_source["contract"] == pytest.approx(excess(rival) - excess("dispatcher"), abs=0.01)
        assert summary.months["2026-05"].savings[rival] == saving


def test_a_meter_that_cannot_be_read_costs_only_as_run(tmp_path, plain):
    summary = replay_with(tmp_path, meters_of(plain).assign(fuel_kw="see the bill")).summary
    assert summary.strategies == plain.summary.strategies
    assert "'fuel_kw' holds mostly text" in " ".join(summary.caveats)


@pytest.mark.parametrize(
    ("change", "is_counted", "said"),
    [
        (lambda meters: meters.assign(fuel_kw=meters["fuel_kw"] / 2), True, "The saving may be too low"),
        (lambda meters: meters.drop(columns="fuel_kw"), False, "burns gas, but the load file has no fuel_kw"),
        (lambda meters: meters.drop(columns="grid_kw"), False, "has no grid_kw"),
        (lambda meters: meters.assign(grid_kw=-meters["grid_kw"]), False, "sign"),
        (lambda meters: meters.assign(grid_kw=1000 * meters["grid_kw"]), False, "grid_kw is far more"),
        (lambda meters: meters.assign(grid_kw=3 * meters["grid_kw"]), False, "grid_kw does not fit the loads"),
    ],
)
def test_a_wrong_meter_is_named(tmp_path, change, is_counted, said):
    config, ones = site_config(tmp_path), np.ones(24)
    plant, loads = build_plant(config), {"electricity": 100 * ones, "heat": 80 * ones, "cooling": 0 * ones}
    actuals = Horizon(ones, loads, 0 * ones, 0 * ones, 3 * ones, 0 * ones, configured_state(config), ones == 0)
    day = SettledDay.of(plant, actuals, BASELINES["separate_production"](plant, actuals))
    index = pd.date_range(DATES[0], periods=24, freq="h", tz="Asia/Taipei")
    meters = pd.DataFrame({"grid_kw": 100.0, "fuel_kw": 80 / 0.89}, index)
    assert as_run(plant, meters, {index[0]: day}).notes == ()
    found = as_run(plant, change(meters), {index[0]: day})
    assert bool(found.days) == is_counted
    assert said in found.notes[0]


def quarter_hours(tmp_path, ran_as):
    """Three like days of a site that ran as a strategy: its plant, its meters and the days."""
    config, ones = site_config(tmp_path), np.ones(96)
    plant, swing = build_plant(config), 1 + 0.3 * np.sin(np.arange(96) / 15)
    loads = {"electricity": 100 * swing, "heat": 80 * swing, "cooling": 0 * ones}
    actuals = Horizon(ones / 4, loads, 0 * ones, 0 * ones, 3 * ones, 0 * ones, configured_state(config), ones == 0)
    day = SettledDay.of(plant, actuals, BASELINES[ran_as](plant, actuals))
    read = {"grid_kw": day.schedule.power_kw["grid"], "fuel_kw": fuel_kw(plant, actuals, day.schedule, day.counted)}
    index = pd.date_range(DATES[0], periods=3 * 96, freq="15min", tz="Asia/Taipei")
    meters = pd.DataFrame({name: np.tile(kw, 3) for name, kw in read.items()}, index)
    return plant, meters, dict.fromkeys(index[::96], day)


@pytest.mark.parametrize(
    ("steps", "kw", "said"),
    [
        (slice(150, 151), 3000, "grid_kw is far more"),
        (slice(150, 151), 280, "Look for a spike"),
        (slice(96, 192), 0, "dead or frozen"),
        (slice(100, 190), 125, "dead or frozen"),
    ],
)
def test_a_day_with_a_spike_or_a_frozen_grid_meter_is_left_out(tmp_path, steps, kw, said):
    plant, meters, days = quarter_hours(tmp_path, "separate_production")
    meters.iloc[steps, 0] = kw
    found = as_run(plant, meters, days)
    assert list(found.days) == [DATES[0], DATES[2]]
    (note,) = found.notes
    assert said in note and "gas meter" not in note


@pytest.mark.parametrize("held_kw", [0, 20])
def test_an_import_that_the_generator_holds_still_is_no_fault(tmp_path, held_kw):
    plant, meters, days = quarter_hours(tmp_path, "follow_electric_load")
    assert meters["grid_kw"].abs().max() < 1e-6
    found = as_run(plant, meters.assign(grid_kw=held_kw, fuel_kw=meters["fuel_kw"] * (1 - held_kw / 100)), days)
    assert list(found.days) == DATES
