"""`replay` and `recompute` as a user runs them, and the report in a browser."""

import datetime as dt
import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from dispatcher.cli import main
from dispatcher.journal import Journal, StoredPlan
from dispatcher.planning.planner import make_plan
from tests.support.broker import wait_until
from tests.support.browser import chromium, visit
from tests.support.processes import descendants, is_running
from tests.support.replays import DATES, made_up_loads, made_up_weather, run_replay, write_data
from tests.support.site import reference_inputs, run_cli, site_config, write_site

SPAN = f"--from {DATES[0]} --to {DATES[0]}"
FILES = "--weather weather.csv --loads loads.csv"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in this process, in a folder with a site and its data. Gives the exit status and both outputs."""
    write_site(tmp_path)
    write_data(tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["dispatcher", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_a_newcomer_gets_a_labelled_sample_with_no_configuration(tmp_path):
    done = run_cli("replay", "--sample", "--to", "2026-05-29", "--from", "2026-05-28", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Day 2 of 2" in done.stderr
    assert all(words in done.stdout for words in ("Made-up sample", "Follow thermal load", "sso-de", "report.html"))
    assert "implies a carbon price" in done.stdout
    for name in ("report.html", "summary.json", "sample-loads.csv", "sample-weather.csv", "plans/2026-05-28.json"):
        assert "made-up sample" in (tmp_path / "out" / name).read_text(encoding="utf-8").lower(), name
    assert [file.name for file in tmp_path.iterdir()] == ["out"]


def test_the_table_gives_the_saving_against_a_baseline_that_earns_money(command, tmp_path):
    write_data(tmp_path, loads=made_up_loads() * 0.01)
    status, out, _ = command(f"replay {SPAN} {FILES} --engine milp --out out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert status == 0 and summary["strategies"]["separate_production"]["net_cost"] < 0
    assert f"{summary['savings']['separate_production']['cost']:+,.0f} NTD" in out


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_files_and_a_terminal_in_another_code_page_still_give_json(tmp_path):
    folder = tmp_path / os.fsdecode("西口".encode("cp950"))
    weather, loads = write_data(folder, loads=made_up_loads()[: str(DATES[0])])
    files = ("--weather", weather, "--loads", loads, "--config", write_site(folder, site={"id": "西口"}))
    span = ("--from", DATES[0], "--to", DATES[1], "--engine", "milp")
    done = run_cli("replay", *span, *files, "--out", tmp_path / "out", "--json", env={"PYTHONIOENCODING": "cp950"})
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary["site"] == "西口" and "loads.csv" in summary["days_left_out"][0]["reason"]


def test_json_is_the_summary_in_english_and_weather_takes_several_files(command, tmp_path):
    weather = made_up_weather()
    weather[:"2026-05-12 11:00"].to_csv(tmp_path / "a.csv", index=False)
    weather["2026-05-12 12:00":].to_csv(tmp_path / "b.csv", index=False)
    files = "--weather a.csv b.csv --loads loads.csv"
    status, out, _ = command(f"replay {SPAN} {files} --engine milp --out out --json --lang zh")
    assert status == 0 and "left to gain" in json.loads(out)["conclusion"]
    assert "契約容量" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert json.loads(out) == json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert (json.loads(out)["days"], json.loads(out)["forecast"]) == (1, "simulated")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (f"--from 2026-05-14 --to 2026-05-12 {FILES}", "is after --to"),
        (FILES, "--from and --to"),
        (f"--from 2026-02-30 --to 2026-05-12 {FILES}", "not a date"),
        (f"{SPAN} {FILES} --sample", "makes up its own"),
        (f"{SPAN} --loads loads.csv more.csv", "more.csv belongs to no option"),
        (f"{SPAN} --weather weather.csv", "Give --loads"),
        (f"{SPAN} --loads loads.csv --forecast archived", "give --weather"),
        (f"{SPAN} {FILES} --reading-delay -1", "reading-delay"),
        (f"{SPAN} --weather weather.csv --loads absent.csv", "absent.csv"),
        (f"{SPAN} {FILES} --archive absent", "no such folder"),
        (f"{SPAN} {FILES} --archive . --forecast persistence", "no use of --archive"),
        (f"{SPAN} {FILES} --forecast archived", "holds no CWA reply"),
        (f"{SPAN} {FILES} --against absent.toml", "absent.toml"),
        (f"{SPAN} {FILES} --against tokyo/config.toml", "site.timezone must be Asia/Taipei"),
        (f"--from 2019-01-01 --to 2019-12-31 {FILES}", "runs only from 2026-05-03 00:00 to 2026-05-17 00:00"),
        ("--sample --config absent.toml", "absent.toml"),
    ],
)
def test_bad_input_says_what_to_fix_and_leaves_nothing(command, tmp_path, options, said):
    write_site(tmp_path / "tokyo", site={"timezone": "Asia/Tokyo"})
    status, out, error = command(f"replay {options} --out out")
    assert (status, out) == (2, "")
    assert said in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("out", "said"), [("loads.csv", "it is a file"), ("loads.csv/out", "cannot write"), (".", "way")]
)
def test_an_unusable_folder_is_found_before_the_work(command, tmp_path, out, said):
    (tmp_path / "report.html").write_text("mine")
    status, _, error = command(f"replay {SPAN} {FILES} --out {out}")
    assert status == 2
    assert said in error and "Day 1" not in error
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="it needs /proc and a second core")
@pytest.mark.parametrize("ending", ["ctrl-c", "kill -9", "a worker dies"])
def test_no_process_outlives_an_interrupted_replay(tmp_path, ending):
    line = [sys.executable, "-m", "dispatcher", "replay", "--sample", "--out", "out", "--engine", "sso-de"]
    line += ["--from", "2026-01-01", "--to", "2026-02-08"]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            assert any(said.startswith("Day ") for said in process.stderr)
            children = descendants(process.pid)
            assert len(children) >= 2
            if ending == "ctrl-c":
                os.killpg(process.pid, signal.SIGINT)
            else:
                os.kill(process.pid if ending == "kill -9" else children_solving(children)[0], signal.SIGKILL)
            error = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    wait_until(lambda: not any(map(is_running, children)))
    assert process.returncode == {"ctrl-c": 130, "kill -9": -9, "a worker dies": 1}[ending]
    assert "Traceback" not in error
    assert ending == "kill -9" or not (tmp_path / "out").exists()


def children_solving(pids):
    return [pid for pid in pids if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()]


def test_the_report_in_a_browser(tmp_path):
    name = '=1+1<img src=x onerror="alert(1)">.toml'
    loads = made_up_loads()
    loads.loc[str(DATES[1]), "heat_kw"] = np.nan
    configs = [(name, site_config(tmp_path)), ("no-rules.toml", site_config(tmp_path, rules=None))]
    replayed = run_replay(tmp_path, load_table=loads, configs=configs)
    for table in ("days.csv", "hours.csv"):
        assert {row["config"] for row in replayed.texts(table)} == {f"'{name}", "no-rules.toml"}
    costs = [f"{cost:,.0f}" for cost in replayed.table("days.csv")["net_cost"][:2]]

    with chromium() as browser, visit(browser, replayed.out / "report.html", width=390) as tab:
        page = tab.page
        assert name in page.inner_text("#against") and page.locator("img").count() == 0
        assert "better than a real forecast" in page.inner_text("#caveats")
        assert str(DATES[1]) in page.inner_text("#left-out")
        assert page.locator("#savings .verdict").count() == 4
        assert costs[0] in page.inner_text("#shown .ours") and page.is_disabled("#previous")
        drawn = page.inner_html("#shown figure >> nth=0")
        page.select_option("#day", str(DATES[2]))
        assert costs[1] in page.inner_text("#shown .ours") and page.is_disabled("#next")
        assert page.inner_html("#shown figure >> nth=0") != drawn
        assert all(title in page.inner_text("#shown") for title in ("Electricity", "Heat", "Cooling", "Store levels"))
        page.click("#previous")
        assert page.inner_html("#shown figure >> nth=0") == drawn
        assert (tab.errors, tab.outside, tab.scrolls_sideways()) == ([], [], False)


def test_the_report_shows_both_sides_of_another_tariff_and_of_a_machine_that_one_lacks(tmp_path):
    tariff = {"preset": None, "periods": [{"start": hour, "end": hour + 12, "buy_price": 2} for hour in (0, 12)]}
    other = site_config(tmp_path, tariff=tariff, battery=None, rules=None)
    configs = [("sites/xikou/today/config.toml", site_config(tmp_path)), ("sites/xikou/proposal/config.toml", other)]
    replayed = run_replay(tmp_path, configs=configs, last=DATES[0])
    differences = {each.key: (each.first, each.second) for each in replayed.summary.against.differences}
    assert differences["battery.capacity_kwh"] == ("200.0", "null")
    with chromium() as browser, visit(browser, replayed.out / "report.html", width=1024) as tab:
        assert tab.page.eval_on_selector("#against .scroll", "box => box.scrollWidth - box.clientWidth") == 0


def store_plan(folder, engine, change=lambda plan: plan):
    """A re-plan in mid-morning, under a configuration that differs from today's."""
    config = site_config(folder / "then", battery={"capacity_kwh": 90}, solver={"evaluations": 3000})
    inputs = reference_inputs(config, engine=engine)
    now = inputs.forecast.hours[9].start + dt.timedelta(minutes=20)
    inputs = inputs.model_copy(update={"start_at": now, "seed": 7, "unavailable": ("heat_store",)})
    plan = change(make_plan(config, inputs, now=now, revision=5))
    with closing(Journal.open(folder / "state" / "dispatcher.sqlite")) as journal:
        journal.keep_plan(StoredPlan(plan, inputs, config))
    return plan.plan_id


@pytest.mark.parametrize("engine", ["milp", "sso-de"])
def test_a_stored_plan_is_recomputed_to_the_same_setpoints(command, tmp_path, engine):
    status, out, _ = command(f"recompute {store_plan(tmp_path, engine)}")
    assert status == 0
    assert "all 15 steps are the same" in out


def test_recompute_names_a_setpoint_that_differs(command, tmp_path):
    def altered(plan):
        return plan.model_copy(
            update={"steps": (*plan.steps[:-1], plan.steps[-1].model_copy(update={"grid_kw": 999.0}))}
        )

    status, out, error = command(f"recompute {store_plan(tmp_path, 'milp', altered)} --json")
    assert status == 1 and "1 value(s) differ" in error
    assert [(each["setpoint"], each["stored"]) for each in json.loads(out)["differences"]] == [("grid_kw", 999)]


def test_recompute_without_that_plan(command, tmp_path):
    status, _, error = command("recompute nothing")
    assert status == 2 and "no journal" in error
    plan_id = store_plan(tmp_path, "milp")
    status, _, error = command("recompute nothing")
    assert status == 2 and plan_id in error
