"""What a replay may know, how it carries the plant from day to day, and how it counts."""

import datetime as dt
import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from dispatcher.config import load_config
from dispatcher.journal import Journal, QuarterMean, StoredReply
from dispatcher.planning.baselines import BASELINES
from dispatcher.replay.request import ForecastMode
from dispatcher.replay.run import REPLAY
from dispatcher.reports.folder import staging
from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from tests.support.reference import REFERENCE
from tests.support.replays import DATES, TAIPEI, made_up_loads, made_up_weather, run_replay
from tests.support.site import site_config

FIRST, SECOND, THIRD = DATES
LOADS = ["electric_kw", "heat_kw", "cooling_kw"]
STRATEGIES = ["dispatcher", "plan_only", *BASELINES, "perfect_foresight", "hindsight"]


def at(date, hour, minute=0):
    return dt.datetime.combine(date, dt.time(hour, minute), TAIPEI)


def reply(issued_at, seed=0):
    return sample_reply(issued_at, "烈嶼鄉", seed)


def metered_loads():
    return made_up_loads().assign(pv_kw=made_up_weather()["GloblRad"] * 15)


def save_replies(folder, **issues):
    folder.mkdir(parents=True, exist_ok=True)
    for seed, (name, issued_at) in enumerate(issues.items()):
        (folder / f"{name}.json").write_bytes(reply(issued_at, seed))
    return folder


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return run_replay(tmp_path_factory.mktemp("usual"))


@pytest.mark.parametrize("mode", [ForecastMode.SIMULATED, ForecastMode.PERSISTENCE, ForecastMode.ARCHIVED])
def test_nothing_after_plan_at_reaches_the_plan(tmp_path, mode):
    """An island, where the evening's true loads move the turbine and the stores away from their plan."""
    archive = save_replies(tmp_path / "archive", one=at(FIRST, 17, 30) - dt.timedelta(days=1))
    outage = {"device": "grid", "start": at(FIRST, 18).isoformat(), "end": at(SECOND, 0).isoformat()}
    options = {"forecast": mode, "last": SECOND, "site": {"outages": [outage]}, "archive": archive}
    weather, loads = made_up_weather(), metered_loads()
    weather.loc[at(FIRST, 20), "Temperature"] = np.nan  # a gap that the reader fills from the hour after it
    before = run_replay(tmp_path, weather_table=weather, load_table=loads, **options)
    plan, settled = before.plan(SECOND), before.table("days.csv")

    loads.loc[at(FIRST, 21) :] *= 0.2
    loads["temperature_c"] = 5.0
    if mode != ForecastMode.SIMULATED:
        weather.loc[at(FIRST, 21) :, ["Temperature", "WS", "GloblRad"]] *= 0.7
    after = run_replay(tmp_path, weather_table=weather, load_table=loads, **options)
    assert after.plan(SECOND) == plan
    assert (after.table("days.csv")["cost"] != settled["cost"]).all()

    loads.loc[at(FIRST, 20), LOADS] *= 1.5
    known = run_replay(tmp_path, weather_table=weather, load_table=loads, **options)
    assert known.plan(SECOND)["steps"] != plan["steps"]


def test_the_plan_starts_from_expected_levels_and_settlement_from_true_ones(tmp_path):
    """With no export and hardly any load after 21:00, the battery cannot give what the plan in force has it give."""
    tariff = {
        "preset": None,
        "periods": [{"start": 0, "end": 21, "buy_price": 1}, {"start": 21, "end": 24, "buy_price": 9}],
    }
    site = {"tariff": tariff, "grid": {"max_export_kw": 0}, "rules": None, "gas_turbine": None}
    loads = made_up_loads()
    loads.loc[at(FIRST, 21) : at(FIRST, 23), LOADS] *= 0.05
    replayed = run_replay(tmp_path, load_table=loads, site=site | {"objective": {"cost": 9}}, last=SECOND)
    true_kwh = replayed.table("days.csv")["battery_kwh"].iloc[0]
    expected_kwh = replayed.plan(SECOND)["initial"]["battery_kwh"]
    assert expected_kwh == pytest.approx(replayed.plan(FIRST)["steps"][-1]["battery_kwh"], abs=0.05)
    assert true_kwh > expected_kwh + 30
    hour = replayed.table("hours.csv").iloc[24]
    drawn_kwh = hour["battery_kw"] / 0.95 if hour["battery_kw"] > 0 else hour["battery_kw"] * 0.95
    assert hour["battery_kwh"] == pytest.approx(true_kwh * 0.96 - drawn_kwh, abs=0.01)


def test_a_perfect_forecast_settles_at_each_plans_own_objectives(tmp_path):
    turbine = {"min_kw": 50, "start_cost": 100, "ramp_kw_per_hour": 60, "derate_per_c": 0.01}
    replayed = run_replay(tmp_path, forecast=ForecastMode.PERFECT, site={"gas_turbine": turbine}, last=SECOND)
    for date, day in replayed.table("days.csv").iterrows():
        objectives = replayed.plan(date)["objectives"]
        assert day[list(objectives)].to_dict() == pytest.approx(objectives, rel=2e-5)
    assert replayed.summary.savings["perfect_foresight"].cost == 0
    assert replayed.plan(SECOND)["initial"]["gas_turbine_kw"] == replayed.plan(FIRST)["steps"][-1]["gas_turbine_kw"]


def test_every_row_of_hours_csv_balances_and_levels_carry_over_midnight(usual):
    for strategy in STRATEGIES:
        hours = usual.table("hours.csv", strategy)
        assert len(hours) == 72
        for balance in (
            "pv_kw + wind_kw - curtailed_kw + gas_turbine_kw + grid_kw + battery_kw - electric_chiller_kw / 3"
            " + unserved_electric_kw - electric_load_kw",
            "gas_turbine_kw * 0.65 / 0.35 * 0.5 - heat_vented_kw + gas_boiler_kw + heat_store_kw"
            " - absorption_chiller_kw / 1.38 + unserved_heat_kw - heat_load_kw",
            "absorption_chiller_kw + electric_chiller_kw + unserved_cooling_kw - cooling_load_kw",
        ):
            assert hours.eval(balance).abs().max() < 0.001
        drawn_kwh = np.where(hours["battery_kw"] > 0, hours["battery_kw"] / 0.95, hours["battery_kw"] * 0.95)
        lost_kwh = hours["battery_kwh"].shift(fill_value=60) * 0.96 - drawn_kwh - hours["battery_kwh"]
        assert lost_kwh.min() > -0.001
        assert lost_kwh.max() < 0.001 or strategy == "hindsight"  # which may charge and discharge within an hour
        assert (
            hours["electric_load_kw"].tolist() == made_up_loads().loc[str(FIRST) : str(THIRD), "electric_kw"].tolist()
        )


def test_the_summary_adds_up_from_the_hours_with_left_over_storage(usual):
    for strategy in STRATEGIES:
        hours, totals = usual.table("hours.csv", strategy), usual.summary.strategies[strategy]
        cost = hours.eval(
            "(gas_turbine_kw / 0.35 + gas_boiler_kw / 0.89) * 12.2581 / 9.87 + gas_turbine_kw * 0.1805"
            " + gas_boiler_kw * 0.0459 + pv_kw * 0.0432 + wind_kw * 0.1332 + grid_kw * buy_price"
        ).sum()
        used_kwh = 60 - hours[["battery_kwh", "heat_store_kwh"]].iloc[-1]
        worth = used_kwh @ [0.95 * (15 * 3.33 + 9 * 1.39) / 24, 0.98 * (12.2581 / 9.87 / 0.89 + 0.0459)]
        assert (totals.cost, totals.net_cost) == pytest.approx((cost, cost + worth), abs=0.05)
        assert usual.table("days.csv", strategy)["net_cost"].sum() == pytest.approx(totals.net_cost, abs=0.01)
    ours = usual.summary.strategies["dispatcher"]
    for name, saving in usual.summary.savings.items():
        assert saving.cost == pytest.approx(usual.summary.strategies[name].net_cost - ours.net_cost, abs=0.01)
    assert usual.summary.savings["follow_thermal_load"].cost < 0  # a baseline that wins is shown to
    hours = usual.table("hours.csv")
    error_kw = (hours["forecast_heat_load_kw"] - hours["heat_load_kw"]).abs().mean()
    assert usual.summary.forecast_errors["heat_load_kw"].mean_absolute_error_kw == pytest.approx(error_kw, abs=0.001)
    assert usual.summary.strategies["perfect_foresight"].beyond_rules_kwh == 0 < ours.beyond_rules_kwh


def test_a_plant_of_many_units_has_each_in_the_tables_and_the_report(tmp_path):
    configs = [("hospital", load_config(REFERENCE / "hospital.toml")), ("village", site_config(tmp_path))]
    replayed = run_replay(tmp_path, load_table=made_up_loads()[LOADS] * 6, configs=configs, last=FIRST)
    rows, units = replayed.table("hours.csv", None), replayed.summary.units
    assert rows.loc[rows["config"] == "village", "engine_1.power_kw"].isna().all()
    assert rows.loc[rows["config"] == "hospital", "gas_turbine.power_kw"].isna().all()
    for strategy, hours in rows[rows["config"] == "hospital"].groupby("strategy"):
        for balance in (
            "`engine_1.power_kw` + `engine_2.power_kw` - gas_turbine_kw",
            "electric_chiller_kw + gas_chiller_kw + absorption_chiller_kw + cold_store_kw - cooling_load_kw",
            "pv_kw - curtailed_kw + gas_turbine_kw + grid_kw + battery_kw - heat_pump_kw / 3.4"
            " - `chiller_1.power_kw` / 5.8 - `chiller_2.power_kw` / 4.6 - electric_load_kw",
        ):
            assert hours.eval(balance).abs().max(skipna=False) < 0.001, strategy
        for unit, totals in units.items():
            assert totals[strategy].output_kwh == pytest.approx(hours[f"{unit}.power_kw"].clip(0).sum(), abs=0.1)
    planned_kw = [step["units"]["engine_1"]["power_kw"] for step in replayed.plan(FIRST)["steps"]]
    assert replayed.table("hours.csv")["planned_engine_1.power_kw"].tolist()[:24] == planned_kw
    assert units["engine_1"]["follow_electric_load"].hours > 0 == units["engine_1"]["separate_production"].hours
    report = (replayed.out / "report.html").read_text(encoding="utf-8")
    assert len(units) == 10 and all(f"<th>{unit}</th>" in report for unit in units)
    assert "gas_turbine.engine_2.max_kw" in [difference.key for difference in replayed.summary.against.differences]


def test_results_do_not_depend_on_the_workers(tmp_path):
    def files(workers):
        configs = [("a", site_config(tmp_path)), ("b", site_config(tmp_path, rules=None))]
        out = run_replay(tmp_path, configs=configs, workers=workers, last=SECOND).out
        return {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}

    assert files(0) == files(2)


def test_a_second_configuration_gives_what_it_would_alone(tmp_path, usual):
    other = site_config(tmp_path, pv={"rated_kw": 150}, battery={"capacity_kwh": 400})
    beside = run_replay(tmp_path, configs=[("larger", other), ("usual", site_config(tmp_path))]).summary
    assert beside.against.strategies == usual.summary.strategies
    assert [difference.key for difference in beside.against.differences] == ["battery.capacity_kwh", "pv.rated_kw"]
    costs = [results.strategies["dispatcher"].net_cost for results in (beside, beside.against)]
    assert beside.against.saving.cost == pytest.approx(costs[0] - costs[1], abs=0.01)
    assert len(list((tmp_path / "out" / "plans-against").iterdir())) == 3


def test_a_baseline_that_cannot_serve_the_load_gives_no_false_saving(tmp_path):
    loads = made_up_loads()
    loads.loc[str(FIRST), "heat_kw"] = 0.0
    summary = run_replay(tmp_path, load_table=loads, site={"gas_boiler": None}, forecast=ForecastMode.PERFECT).summary
    saving = summary.savings["separate_production"]
    assert (saving.days_compared, saving.days_not_compared) == (1, 2)
    assert summary.strategies["separate_production"].unserved_heat_kwh == pytest.approx(saving.extra_unserved_kwh)
    assert saving.extra_unserved_kwh > 0.9 * loads.loc[str(SECOND) : str(THIRD), "heat_kw"].sum()
    first_day = pd.read_csv(tmp_path / "out" / "days.csv", index_col=["date", "strategy"]).loc[str(FIRST), "net_cost"]
    assert saving.cost == pytest.approx(first_day["separate_production"] - first_day["dispatcher"], abs=0.01)


def test_days_without_data_are_listed_and_left_out_of_every_strategy(tmp_path):
    weather, loads = made_up_weather(), made_up_loads()
    loads.loc["2026-05-09 08:00":"2026-05-09 14:00", "heat_kw"] = np.nan
    loads.loc["2026-05-10 03:00", "heat_kw"] = np.nan
    loads.loc["2026-05-11 12:00", "electric_kw"] = 1e26
    loads.loc["2026-05-12 12:00", "electric_kw"] = 2500
    loads.loc["2026-05-13 02:00":"2026-05-13 20:00", "electric_kw"] = 111.1
    loads.loc["2026-05-15 12:00", "temperature_c"] = 999
    weather.loc["2026-05-14 06:00":"2026-05-14 18:00", "Temperature"] = np.nan
    span = {"first": dt.date(2026, 5, 9), "last": dt.date(2026, 5, 17)}
    replayed = run_replay(tmp_path, weather_table=weather, load_table=loads, **span)
    causes = {
        9: "no reading for 7 hour",
        11: "1e+26",
        12: "spike",
        13: "19 hour(s)",
        14: "temperature",
        17: "only from",
    }
    reasons = {date.day: reason for date, reason in replayed.reasons().items()}
    assert reasons.keys() == causes.keys()
    assert all(cause in reasons[day] for day, cause in causes.items()), reasons
    for strategy in STRATEGIES:
        assert replayed.table("days.csv", strategy).index.tolist() == ["2026-05-10", "2026-05-15", "2026-05-16"]
    assert "load_gap_filled" in [warning.code for warning in replayed.summary.warnings]
    carried_kwh = replayed.table("days.csv")["heat_store_kwh"].iloc[0]
    assert replayed.plan("2026-05-15")["initial"]["heat_store_kwh"] == pytest.approx(carried_kwh, abs=0.001)


def test_measured_pv_is_the_actual_and_corrects_the_forecast(tmp_path, usual):
    loads = metered_loads()
    loads.loc[str(THIRD), "pv_kw"] = np.nan
    replayed = run_replay(tmp_path, load_table=loads)
    actual_kw = replayed.table("hours.csv")["pv_kw"].tolist()
    assert actual_kw[:48] == pytest.approx(loads.loc[str(FIRST) : str(SECOND), "pv_kw"].tolist())
    assert actual_kw[48:] == usual.table("hours.csv")["pv_kw"].tolist()[48:]
    assert "pv_corrected" in [warning["code"] for warning in replayed.plan(FIRST)["warnings"]]


def test_persistence_repeats_the_last_observed_hours(tmp_path):
    plan = run_replay(tmp_path, forecast=ForecastMode.PERSISTENCE, first=THIRD).plan(THIRD)
    observed_c = made_up_weather()["Temperature"]
    expected_c = [*observed_c[at(SECOND, 0) : at(SECOND, 20)], *observed_c[at(FIRST, 21) : at(FIRST, 23)]]
    assert [step["temperature_c"] for step in plan["steps"]] == pytest.approx(expected_c)


def test_the_archive_gives_the_newest_reply_that_was_known_in_time(tmp_path):
    issues = {"noon": at(FIRST, 11, 30), "evening": at(FIRST, 17, 30), "night": at(FIRST, 23, 30)}
    archive = save_replies(tmp_path / "archive", **issues)
    (archive / "junk.json").write_text("{")
    replayed = run_replay(tmp_path, forecast=ForecastMode.ARCHIVED, archive=archive)
    assert "No reply" in replayed.reasons()[FIRST]
    assert "evening.json" in replayed.plan(SECOND)["sources"]["weather"]
    assert "night.json" in replayed.plan(THIRD)["sources"]["weather"]
    assert any("junk.json" in caveat for caveat in replayed.summary.caveats)
    earlier = {"schedule": {"plan_at": "20:30"}}
    replayed = run_replay(tmp_path, forecast=ForecastMode.ARCHIVED, archive=archive, site=earlier, last=SECOND)
    assert "noon.json" in replayed.plan(SECOND)["sources"]["weather"]


def test_a_journal_stands_in_for_both_files_and_is_left_as_it_was(tmp_path):
    path, loads = tmp_path / "state" / "dispatcher.sqlite", made_up_loads()
    with closing(Journal.open(path)) as journal:
        for date in (FIRST - dt.timedelta(days=1), *DATES):
            for seed, fetched_at in enumerate((at(date, 20, 59), at(date, 21, 1))):
                journal.add_reply(StoredReply(fetched_at, reply(fetched_at, seed)))
        seconds = [int(hour.timestamp()) for hour in loads.index]
        readings = [(name, hour, kw) for name in LOADS for hour, kw in zip(seconds, loads[name], strict=True)]
        journal.add_telemetry(QuarterMean(name, at + s, kw, 900, kw) for name, at, kw in readings for s in (0, 900))
    stored = path.read_bytes()
    replayed = run_replay(tmp_path, forecast=ForecastMode.ARCHIVED, weather=(), loads=None)
    assert path.read_bytes() == stored
    assert replayed.plan(SECOND)["sources"]["weather_fetched_at"] == at(FIRST, 20, 59).isoformat()
    assert (
        replayed.table("hours.csv")["heat_load_kw"].tolist() == loads.loc[str(FIRST) : str(THIRD), "heat_kw"].tolist()
    )
    assert sum("stood in" in caveat for caveat in replayed.summary.caveats) == 2
    assert "hourly, and so are the peaks, because telemetry" in " ".join(replayed.summary.caveats)


def test_the_reply_that_the_nightly_run_fetched_counts_as_known_at_plan_at(tmp_path):
    fetched_at = at(FIRST, 21, 0) + dt.timedelta(seconds=4)
    with closing(Journal.open(tmp_path / "state" / "dispatcher.sqlite")) as journal:
        journal.add_reply(StoredReply(fetched_at, reply(fetched_at, 0)))
    replayed = run_replay(tmp_path, forecast=ForecastMode.ARCHIVED, first=SECOND, last=SECOND)
    assert replayed.plan(SECOND)["sources"]["weather_fetched_at"] == fetched_at.isoformat()


def test_a_live_sites_plans_are_marked_shadow_and_no_journal_is_made(tmp_path):
    site = {"operation": {"mode": "live"}, "loads": {"history": "loads.csv"}}
    assert run_replay(tmp_path, site=site, loads=None, first=THIRD).plan(THIRD)["mode"] == "shadow"
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(("date", "hours"), [(dt.date(2026, 3, 29), 23), (dt.date(2026, 10, 25), 25)])
def test_days_on_which_the_clocks_change(tmp_path, date, hours):
    site = {"site": {"timezone": "Europe/Berlin", "latitude": 52.5, "longitude": 13.4}}
    span = {"first": date, "last": date + dt.timedelta(days=1), "forecast": ForecastMode.PERSISTENCE}
    replayed = run_replay(tmp_path, site=site, sample=True, weather=(), loads=None, **span)
    assert len(replayed.table("hours.csv")) == hours + 24


def test_a_second_run_replaces_only_its_own_files(tmp_path):
    out = run_replay(tmp_path, configs=[("a", site_config(tmp_path))] * 2, last=SECOND).out
    theirs = [out / "notes.txt", out / "plans" / "2020-01-01.json"]
    for file in theirs:
        file.write_text("mine")
    (tmp_path / "precious").write_text("mine")
    with (out / ".replay-files").open("a") as listed:
        listed.write("../precious\nnotes.txt\n")
    run_replay(tmp_path, first=THIRD)
    assert sorted(file.name for file in (out / "plans").iterdir()) == ["2020-01-01.json", f"{THIRD}.json"]
    assert not (out / "plans-against").exists()
    assert all(file.read_text() == "mine" for file in (*theirs, tmp_path / "precious"))
    with pytest.raises(InputError, match="No day from 2001-01-01"):
        run_replay(tmp_path, first=dt.date(2001, 1, 1), last=dt.date(2001, 1, 9))
    assert json.loads((out / "summary.json").read_text(encoding="utf-8"))["first_date"] == str(THIRD)


def test_two_replays_cannot_share_a_folder_and_a_killed_ones_files_are_cleared(tmp_path):
    left = tmp_path / "out" / ".replay-unfinished" / "plans" / "2020-01-01.json"
    left.parent.mkdir(parents=True)
    left.touch()
    with staging(REPLAY, tmp_path / "out", ()), pytest.raises(InputError, match="another replay"):
        run_replay(tmp_path)
    assert [file.name for file in (tmp_path / "out").iterdir()] == [".replay-files"]


def test_days_with_no_history_to_learn_from_are_pointed_out(tmp_path, usual):
    summary = run_replay(tmp_path, load_table=made_up_loads().loc[str(THIRD) :], first=THIRD).summary
    assert summary.caveats[0].startswith("On 1 day there was too little load history")
    assert not any("history" in caveat for caveat in usual.summary.caveats)


def test_real_observations_loads_and_a_real_archived_forecast(tmp_path, shared_data):
    campus = pd.read_csv(shared_data / "loads" / "campus_2019.csv", index_col=0, parse_dates=True).loc["2019-12"]
    replayed = run_replay(
        tmp_path,
        load_table=campus.shift(364, freq="D"),
        weather=(shared_data / "weather" / "467110_hourly_2020.csv",),
        forecast=ForecastMode.ARCHIVED,
        archive=shared_data / "cwa",
        first=dt.date(2020, 12, 20),
        last=dt.date(2020, 12, 23),
    )
    assert replayed.table("days.csv").index.tolist() == ["2020-12-21", "2020-12-22"]
    assert replayed.plan("2020-12-21")["sources"]["weather_issued_at"] == "2020-12-20T17:00:00+08:00"
