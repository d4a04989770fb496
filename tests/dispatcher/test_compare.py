"""`dispatcher compare`, as a process and in its parts."""

import csv
import datetime as dt
import json
import os
import shutil
import statistics
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dispatcher.compare.contenders import ABC_DE, ISSO_DE, PSO_DE, RANKED, SSO_DE, SWEEP, TUNED, algorithm, season_of
from dispatcher.compare.days import read_days
from dispatcher.compare.experiment import Design, Trial
from dispatcher.compare.files import COMPARISON, FILES
from dispatcher.compare.report import report_html
from dispatcher.compare.runs import run_once, solve_exactly
from dispatcher.compare.significance import dunnett, friedman
from dispatcher.compare.summary import against_paper, summarise
from dispatcher.reports.folder import staging
from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from solver.search.paper import SHARES, LocalSearch
from solver.topsis import Weights
from tests.support.browser import chromium, visit
from tests.support.reference import EXPECTED, REFERENCE
from tests.support.site import run_cli, site_config, write_site

HOSTILE = "=<img src=x onerror=alert(1)>.csv"
SPRING = dt.date(2019, 4, 16)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def load_file(path, hours, columns=("electric_kw", "heat_kw", "cooling_kw", "pv_kw", "wind_kw")):
    """The spring day over and over, from its own midnight."""
    day, midnight = rows_of(REFERENCE / "spring.csv"), dt.datetime.fromisoformat("2019-04-16T00:00+08:00")
    lines = [",".join(["timestamp", *columns])]
    for hour in range(hours):
        lines.append(",".join([(midnight + dt.timedelta(hours=hour)).isoformat(), *map(day[hour % 24].get, columns)]))
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    place = tmp_path_factory.mktemp("compare")
    write_site(place)
    shutil.copy(REFERENCE / "winter.csv", place / HOSTILE)
    options = ("--out", "out", "--runs", 3, "--generations", 4)
    done = run_cli("compare", "--loads", REFERENCE / "summer.csv", HOSTILE, *options, cwd=place)
    assert done.returncode == 0, done.stderr
    return done, place / "out", json.loads((place / "out" / "comparison.json").read_text(encoding="utf-8"))


def test_each_day_is_measured_against_its_exact_optimum_with_its_seasons_settings(compared):
    _, _, results = compared
    assert [day["season"] for day in results["days"]] == ["summer", "winter"]
    for day in results["days"]:
        assert day["optimum"] == pytest.approx(EXPECTED[day["season"]]["best_score"], abs=1e-4)
        assert [row["algorithm"] for row in day["cr_sweep"]] == ["SSO", *SWEEP]
        assert [row["evaluations"] for row in day["algorithms"]] == [1140, 1290, 750, 1290, 1290, 1890]


def test_the_figures_and_tests_follow_from_the_runs(compared):
    _, out, results = compared
    runs = rows_of(out / "runs.csv")
    assert len(runs) == 2 * 11 * 3
    assert len(rows_of(out / "algorithms.csv")) == 2 * 11
    for day in results["days"]:
        for row in day["algorithms"] + day["cr_sweep"]:
            scores = [
                float(it["score"]) for it in runs if (it["date"], it["algorithm"]) == (day["date"], row["algorithm"])
            ]
            assert len(set(scores)) == 3
            expected = max(scores), min(scores), statistics.mean(scores), statistics.stdev(scores)
            assert (row["best"], row["worst"], row["mean"], row["deviation"]) == pytest.approx(expected)
            assert row["gap"] == pytest.approx(day["optimum"] - row["mean"])
    gaps = {name: np.array([float(it["gap"]) for it in runs if it["algorithm"] == name]) for name in RANKED}
    assert results["friedman"]["p_value"] == pytest.approx(stats.friedmanchisquare(*gaps.values()).pvalue)
    rivals = [name for name in RANKED if name != SSO_DE]
    expected = stats.dunnett(*(gaps[name] for name in rivals), control=gaps[SSO_DE], rng=np.random.default_rng(1))
    assert [it["p_value"] for it in results["dunnett"]["contrasts"]] == pytest.approx(expected.pvalue, abs=0.01)
    ranks = dict(zip(RANKED, stats.rankdata(list(gaps.values()), axis=0).mean(axis=1), strict=True))
    assert [it["algorithm"] for it in results["ranking"]] == sorted(ranks, key=ranks.get)


def test_the_terminal_has_the_tables_and_progress_goes_to_standard_error(compared):
    done, _, results = compared
    assert all(name in done.stdout for name in (*RANKED, *SWEEP, "Friedman", "Dunnett", "report.html"))
    assert f"{results['days'][0]['algorithms'][0]['mean']:.6f}" in done.stdout
    assert "66 of 66 runs" in done.stderr
    assert "66 of 66" not in done.stdout


def test_the_report_stands_alone_and_a_files_name_stays_text(compared):
    _, out, _ = compared
    assert rows_of(out / "runs.csv")[-1]["loads"] == f"'{HOSTILE}"
    with chromium() as browser, visit(browser, out / "report.html", width=390) as tab:
        assert HOSTILE in tab.page.inner_text("main")
        assert tab.page.locator("img").count() == 0
        assert tab.page.locator("path.box").count() == 2 * (6 + 6)
        assert tab.page.get_by_text("Convergence: median").count() == 2 * 2
        assert (tab.errors, tab.outside, tab.scrolls_sideways()) == ([], [], False)


def test_one_run_gives_plain_statements_and_one_json_document(tmp_path):
    options = ("--out", tmp_path / "out", "--runs", 1, "--generations", 1, "--json", "--config", write_site(tmp_path))
    done = run_cli("compare", f"--loads={load_file(tmp_path / 'loads.csv', 30)}", *options)
    results = json.loads(done.stdout, parse_constant=pytest.fail)
    assert results["days"][0]["algorithms"][0]["deviation"] is None
    assert "more than one run" in results["friedman"]["statement"]
    assert "more than one run" in results["dunnett"]["statement"]
    assert [day["date"] for day in results["days_left_out"]] == ["2019-04-17"]


def test_bad_input_is_status_2_and_writes_nothing(tmp_path):
    done = run_cli("compare", "--loads", "absent.csv", "--out", "out", "--config", write_site(tmp_path), cwd=tmp_path)
    assert (done.returncode, done.stdout, (tmp_path / "out").exists()) == (2, "", False)
    assert "absent.csv" in done.stderr
    assert "Traceback" not in done.stderr


def test_dates_choose_among_a_files_days(tmp_path):
    config, loads = site_config(tmp_path), load_file(tmp_path / "loads.csv", 3 * 24 + 5)
    assert len(read_days(config, [loads, loads], [], []).cases) == 3
    chosen = read_days(config, [loads, REFERENCE / "winter.csv"], [], [dt.date(2019, 4, 17)])
    assert ([case.date.day for case in chosen.cases], chosen.left_out) == ([17], ())
    with pytest.raises(InputError, match="does not cover the whole of 2019-04-19"):
        read_days(config, [loads], [], [SPRING, dt.date(2019, 4, 19)])
    with pytest.raises(InputError, match=r"2020-01-01 is in none of the load files: .* 2019-04-16 to 2019-04-19"):
        read_days(config, [loads], [], [dt.date(2020, 1, 1)])


def test_a_file_without_a_whole_day_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"short\.csv does not cover"):
        read_days(site_config(tmp_path), [REFERENCE / "winter.csv", load_file(tmp_path / "short.csv", 9)], [], [])


def test_weather_stands_in_for_pv_and_wind(tmp_path):
    config = site_config(tmp_path)
    loads = load_file(tmp_path / "loads.csv", 6 * 24, ("electric_kw", "heat_kw", "cooling_kw"))
    with pytest.raises(InputError, match=r"loads\.csv lacks pv_kw or wind_kw.*--weather"):
        read_days(config, [loads], [], [])
    reply = tmp_path / "reply.json"
    reply.write_bytes(sample_reply(dt.datetime(2019, 4, 15, 17, 30, tzinfo=config.zone), config.weather.township))
    days = read_days(config, [loads, REFERENCE / "winter.csv"], [reply], [])
    assert [case.date.day for case in days.cases] == [16, 17, 18, 15]
    assert days.cases[0].horizon.pv_kw[12] > 0
    assert [day.date.day for day in days.left_out] == [19, 20, 21]


def trial_of(config, runs=2):
    (case,) = read_days(config, [REFERENCE / "spring.csv"], [], []).cases
    optimum = solve_exactly(case, Weights(), 60)
    made = tuple(run_once(case, optimum, name, seed, 1) for name in (*RANKED, *SWEEP) for seed in range(runs))
    return Trial(case, optimum, made)


def test_a_bound_under_the_optimum_is_dropped_and_not_raised(tmp_path):
    trial = trial_of(site_config(tmp_path), runs=1)
    wrong = replace(trial, optimum=replace(trial.optimum, bound=trial.optimum.score - 1e-3))
    sound, unsound = summarise("xikou", Design(1, 1, Weights(), 60), [trial, wrong], []).days
    assert sound.optimum <= sound.score_bound == trial.optimum.bound
    assert (unsound.score_bound, "is wrong" in unsound.notes[-1]) == (None, True)


def test_a_site_with_no_choices_is_a_tie_and_says_so(tmp_path):
    absent = dict.fromkeys(["gas_turbine", "absorption_chiller", "battery", "heat_store", "rules"])
    trial = trial_of(site_config(tmp_path, **absent))
    comparison = summarise("xikou", Design(2, 1, Weights(), 60), [trial], [])
    assert {place.place for place in comparison.ranking} == {1}
    assert "all algorithms tie" in comparison.friedman.statement
    assert (comparison.friedman.p_value, comparison.dunnett.contrasts) == (None, [])
    assert "nan" not in "".join(report_html(comparison, [trial])).lower()


def test_on_a_hard_day_a_run_that_relaxes_too_much_scores_nothing(tmp_path):
    trial = trial_of(site_config(tmp_path, electric_chiller=None, absorption_chiller={"max_kw": 40}), runs=1)
    assert all(run.valid for run in trial.runs)
    assert "cooling_load_kw" in summarise("xikou", Design(1, 1, Weights(), 60), [trial], []).days[0].notes[-1]
    run = run_once(trial.case, replace(trial.optimum, relaxations=(), relaxed=0 * trial.optimum.relaxed), TUNED, 0, 1)
    assert (run.valid, run.score) == (False, 0.0)


def test_dunnett_calls_a_smaller_gap_better():
    noise = np.linspace(0, 1e-4, 10)
    gaps = {"control": 0.002 + noise, "closer": 0.001 + noise, "further": 0.003 + noise, "same": 0.002 + noise[::-1]}
    assert [it.verdict for it in dunnett(gaps, "control").contrasts] == ["better", "worse", "no difference shown"]
    assert "the algorithms differ" in friedman(gaps).statement


def test_the_ranking_is_set_against_the_papers():
    assert "in its order" in against_paper({SSO_DE: 2, ABC_DE: 3, ISSO_DE: 5, PSO_DE: 6})
    text = against_paper({SSO_DE: 2, ABC_DE: 6, ISSO_DE: 1, PSO_DE: 2})
    assert f"come out as {ISSO_DE} > SSO-DE = PSO-DE > ABC-DE" in text


def test_the_season_follows_the_date_and_the_hemisphere():
    dates = [dt.date(2019, month, 15) for month in range(1, 13)]
    assert "".join(season_of(date, 24.4)[:2] for date in dates) == "wiwispspspsusususpspspwi"
    assert "".join(season_of(date, -33.9)[:2] for date in dates) == "sususpspspwiwiwispspspsu"


def test_the_sweep_is_table_17():
    entries = [algorithm(name, "summer", None, None) for name in SWEEP]
    assert [it.local_search for it in entries] == [LocalSearch(1.0, 0.1, 0.0005, cr, 0) for cr in (0, 0.1, 0.4, 0.7, 1)]
    assert {it.shares for it in entries} == {SHARES["summer"]}


def test_only_an_earlier_comparison_is_overwritten(compared, tmp_path):
    def claim(out):
        with staging(COMPARISON, out, FILES) as stage:
            for name in FILES:
                (stage / name).write_text("new", encoding="utf-8")

    earlier = shutil.copytree(compared[1], tmp_path / "earlier")
    claim(earlier)
    assert {file.name: file.read_text(encoding="utf-8") for file in earlier.iterdir()} == dict.fromkeys(FILES, "new")
    (tmp_path / "report.html").write_text("mine", encoding="utf-8")
    with pytest.raises(InputError, match=r"report\.html is not from an earlier comparison"):
        claim(tmp_path)
    with pytest.raises(InputError, match="is not a folder"):
        claim(tmp_path / "report.html")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_file_and_a_terminal_in_another_code_page_still_give_json(tmp_path):
    write_site(tmp_path, site={"id": "西口"})
    loads = load_file(tmp_path / os.fsdecode("西口.csv".encode("cp950")), 30)
    options = ("--out", "out", "--runs", 1, "--generations", 1, "--json")
    done = run_cli("compare", "--loads", loads, *options, cwd=tmp_path, env={"PYTHONIOENCODING": "cp950"})
    assert done.returncode == 0, done.stderr
    comparison = json.loads(done.stdout)
    assert comparison["site"] == "西口" and len(comparison["days_left_out"]) == 1
