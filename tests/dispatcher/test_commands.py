"""`init`, `check` and `plan` as a user runs them."""

import datetime as dt
import json
import os
import subprocess
import sys

import pytest

from forecasts.cwa.sample import sample_reply
from tests.support.broker import Mosquitto
from tests.support.cwa_server import KEY, CwaServer, good
from tests.support.reference import REFERENCE
from tests.support.site import run_cli, write_site
from tests.support.webhook import SECRET, Webhook

SPRING = ("--loads", REFERENCE / "spring.csv", "--date", "2019-04-16")


def test_help_imports_neither_pandas_nor_pvlib():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dispatcher", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in imported
    assert not imported & {"pandas", "pvlib", "numpy"}
    assert all(name in done.stdout for name in ("demo", "init", "check", "plan", "run", "status", "replay", "compare"))


def test_init_then_plan_works_as_it_says(tmp_path):
    made = run_cli("init", "new site", cwd=tmp_path)
    assert made.returncode == 0
    assert "plan --config 'new site/config.toml' --loads 'new site/sample-loads.csv'" in made.stdout
    done = run_cli(
        "plan", "--loads", "sample-loads.csv", "--json", cwd=tmp_path / "new site", env={"TZ": "America/Lima"}
    )
    plan = json.loads(done.stdout)
    assert plan["valid_from"].endswith("T00:00:00+08:00") and len(plan["steps"]) == 24
    assert plan["quality"] == "degraded" and "made_up_loads" in [warning["code"] for warning in plan["warnings"]]
    assert sorted(path.name for path in (tmp_path / "new site").iterdir()) == ["config.toml", "sample-loads.csv"]


def test_init_overwrites_nothing(command, tmp_path):
    (tmp_path / "sample-loads.csv").write_text("mine")
    status, _, errors = command("init")
    assert status == 2 and "sample-loads.csv exists" in errors
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_plan_prints_every_hour_and_the_objectives(command, tmp_path):
    write_site(tmp_path)
    status, output, _ = command("plan", *SPRING, "--engine", "milp")
    assert status == 0 and "…" not in output
    assert [line.split()[0] for line in output.splitlines() if line.lstrip()[2:5] == ":00"] == [
        f"{hour:02}:00" for hour in range(24)
    ]
    assert all(
        words in output for words in ("Cost                7,06", "CO2                 1,23", "utilization  0.73")
    )


def test_the_same_seed_gives_the_same_plan(command, tmp_path):
    write_site(tmp_path, solver={"evaluations": 3000})
    first, second = (json.loads(command("plan", *SPRING, "--seed", 5, "--json")[1]) for _ in range(2))
    assert (first["steps"], first["solver"]) == (second["steps"], second["solver"])
    assert (first["solver"]["seed"], first["solver"]["engine"]) == (5, "sso-de")


@pytest.mark.parametrize(
    ("name", "township", "date"),
    [
        ("xml_old_3day_085_kinmen_2020-12-20.xml", "烈嶼鄉", "2020-12-22"),
        ("xml_old_3day_085_kinmen_2020-02-25.xml", "烈嶼鄉", "2020-02-27"),
        ("xml_old_3day_085_kinmen_2021-01-03.xml", "烈嶼鄉", "2021-01-05"),
        ("rest_new_3day_069_banqiao_2026-03-01.json", "板橋區", "2026-03-03"),
        ("rest_old_3day_089_counties_2023-12-26.json", "金門縣", "2023-12-28"),
        ("fileapi_new_3day_089_counties_2025-05-05.json", "金門縣", "2025-05-07"),
        ("fileapi_old_3day_089_counties_2022-07-10.json", "金門縣", "2022-07-12"),
    ],
)
def test_every_real_reply_gives_a_plan(command, tmp_path, shared_data, name, township, date):
    write_site(tmp_path, weather={"township": township})
    status, output, errors = command("plan", "--weather", shared_data / "cwa" / name, "--date", date, "--json")
    assert status == 0, errors
    plan = json.loads(output)
    assert (plan["date"], len(plan["steps"]), plan["quality"]) == (date, 24, "degraded")
    assert plan["steps"][12]["pv_kw"] > 0
    for step in plan["steps"]:
        supply = step["pv_kw"] + step["wind_kw"] + step["gas_turbine_kw"] + step["grid_kw"] + step["battery_kw"]
        demand = step["electric_load_kw"] + step["electric_chiller_kw"] / 3 + step["curtailed_kw"]
        assert supply == pytest.approx(demand, abs=0.01)


def test_the_weekly_product_is_refused_by_name(command, tmp_path, shared_data):
    write_site(tmp_path, weather={"township": "中和區"})
    weekly = shared_data / "cwa" / "rest_new_week_071_zhonghe_2025-05-02.json"
    status, output, errors = command("plan", "--weather", weekly, "--date", "2025-05-04")
    assert (status, output) == (2, "") and "weekly" in errors and "3-day" in errors


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--config", "none.toml"), "none.toml"),
        (("--loads", "none.csv"), "none.csv"),
        (("--loads", REFERENCE / "spring.csv", "--date", "2019-04-17"), "2019-04-16"),
        (("--weather", REFERENCE / "site.toml"), "site.toml"),
        (("--date", "16/4/2019"), "YYYY-MM-DD"),
        (("--engine", "ga"), "milp"),
        ((), "CWA_API_KEY"),
    ],
)
def test_bad_input_is_status_2_and_a_message(command, tmp_path, arguments, words):
    write_site(tmp_path)
    status, output, errors = command("plan", "--json", *arguments)
    assert (status, output) == (2, "") and words in errors


def test_check_tries_each_part_and_leaves_nothing_behind(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CWA_API_KEY", KEY)
    reply = good(sample_reply(dt.datetime.now(dt.UTC), "烈嶼鄉"))
    with CwaServer(reply) as cwa, Mosquitto(tmp_path / "broker") as broker:
        write_site(tmp_path, weather={"base_url": cwa.url}, mqtt={"port": broker.port})
        status, output, _ = command("check")
    assert status == 0 and "FAIL" not in output and KEY not in output
    assert all(
        f"ok    {part}" in output for part in ("configuration", "loads and plant", "journal", "weather", "broker")
    )
    assert not (tmp_path / "state").exists()


def test_check_fails_on_a_broker_whose_limit_is_below_the_sites_plans(command, tmp_path):
    with Mosquitto(tmp_path / "broker", settings="max_packet_size 8000") as broker:
        write_site(tmp_path, mqtt={"port": broker.port})
        _, output, _ = command("check")
    assert "FAIL  broker" in output and "above its packet limit of 8,000" in output


def test_check_sends_a_test_message_only_when_asked(command, tmp_path, monkeypatch):
    monkeypatch.setattr("dispatcher.cli.trials.TRIALS", {})
    write_site(tmp_path)
    status, output, _ = command("check", "--notify")
    assert status == 2 and "names no service" in output
    with Webhook(401) as refusing, Webhook() as hook:
        monkeypatch.setenv("NOTIFY_URLS", hook.url)
        assert (command("check")[0], hook.messages) == (0, [])
        assert (command("check", "--notify")[0], len(hook.messages)) == (0, 1)
        monkeypatch.setenv("NOTIFY_URLS", f"{refusing.url} {hook.url}")
        status, output, errors = command("check", "--notify")
    assert (status, [message["title"] for message in hook.messages]) == (1, ["xikou: test"] * 2)
    assert "service 1 (JSON) answered with HTTP status 401" in output and SECRET not in output + errors


def test_check_goes_on_after_a_fault_and_names_each(command, tmp_path):
    (tmp_path / "state").write_text("a file where the folder should be")
    write_site(tmp_path, loads={"history": "none.csv"})
    status, output, _ = command("check")
    faults = [line for line in output.splitlines() if line.startswith("FAIL")]
    assert status == 2
    for fault, words in zip(faults, ("none.csv", "journal.path", "CWA_API_KEY", "127.0.0.1:1"), strict=True):
        assert words in fault


def test_check_is_status_1_when_only_the_services_are_down(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CWA_API_KEY", KEY)
    write_site(tmp_path)
    status, output, _ = command("check")
    assert (status, output.count("FAIL")) == (1, 2) and KEY not in output


def test_check_refuses_the_sample_as_a_live_history(command, tmp_path):
    command("init")
    write_site(tmp_path, loads={"history": "sample-loads.csv"}, operation={"mode": "live"})
    status, output, _ = command("check")
    assert status == 2 and "cannot drive live plans" in output


def test_json_is_readable_whatever_the_terminals_encoding(tmp_path):
    write_site(tmp_path, site={"id": "西口é"})
    done = run_cli("plan", *SPRING, "--engine", "milp", "--json", cwd=tmp_path, env={"PYTHONIOENCODING": "cp950"})
    assert json.loads(done.stdout)["site"] == "西口é"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_files_named_in_another_code_page_still_give_a_plan(command, tmp_path):
    write_site(tmp_path)
    name = os.fsdecode("西口".encode("cp950"))
    (tmp_path / f"{name}.csv").write_text((REFERENCE / "spring.csv").read_text() + "Total,1,2,3,4,5\n")
    (tmp_path / f"{name}.json").write_bytes(sample_reply(dt.datetime(2019, 4, 15, 10, tzinfo=dt.UTC), "烈嶼鄉"))
    files = ("--loads", f"{name}.csv", "--weather", f"{name}.json")
    status, output, _ = command("plan", *files, "--date", "2019-04-16", "--engine", "milp", "--json")
    plan = json.loads(output)
    assert status == 0 and ".json" in plan["sources"]["weather"]
    assert any(".csv: skipped" in warning["message"] for warning in plan["warnings"])


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere file names do not follow the locale")
def test_a_path_that_the_locale_cannot_spell_is_bad_input(tmp_path):
    write_site(tmp_path, loads={"history": "負載.csv"})
    done = run_cli("check", cwd=tmp_path, env={"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"})
    assert done.returncode == 2 and "loads.history" in done.stderr and "PYTHONUTF8=1" in done.stderr


def test_an_encoding_that_cannot_be_one_is_bad_input(command, tmp_path):
    write_site(tmp_path, loads={"encoding": "big\0"})
    status, _, errors = command("plan", *SPRING)
    assert status == 2 and "is not an encoding" in errors


def test_a_closed_stream_neither_crashes_nor_sends_errors_to_the_output(command, monkeypatch, tmp_path):
    with monkeypatch.context() as closed:
        closed.setattr(sys, "stderr", None)
        assert command("plan", "--json") == (2, "", "")
    write_site(tmp_path)
    with monkeypatch.context() as closed:
        closed.setattr(sys, "stdout", None)
        assert command("plan", *SPRING, "--engine", "milp") == (0, "", "")


def test_loads_without_wind_and_no_key_name_every_way_on(command, monkeypatch, tmp_path):
    write_site(tmp_path)
    for name in ("CWA_API_KEY", "CWA_API_KEY_FILE"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "loads.csv").write_text((REFERENCE / "spring.csv").read_text().replace("wind_kw", "wind"))
    status, _, errors = command("plan", "--loads", "loads.csv", "--date", "2019-04-16")
    assert status == 2 and all(way in errors for way in ("CWA_API_KEY", "--weather", "wind_kw"))
