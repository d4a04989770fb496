"""What a newcomer meets first: help, the examples, the files to copy, and naming a township."""

import json
import re
import subprocess
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

from dispatcher import __version__
from dispatcher.cli import app
from dispatcher.cli.common import open_site
from dispatcher.config import Config, load_config, site
from dispatcher.config.template import config_text
from forecasts.cwa.counties import counties
from forecasts.cwa.reply import parse_reply
from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from forecasts.loads.sample import hospital_loads
from tests.support.site import site_config

ROOT = Path(__file__).parents[2]


def output(*args):
    return CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False).stdout


def test_version():
    assert output("--version") == f"dispatcher {__version__}\n"


@pytest.mark.parametrize("command", ["", *get_command(app).commands])
def test_help_shows_no_value_after_a_flag(command):
    shown = output(*command.split(), "--help")
    assert re.search(r"--help +Show this", shown) and "<bool" not in shown.lower()


def test_the_hospital_plans_on_its_made_up_loads(tmp_path):
    output("init", tmp_path, "--example", "hospital")
    config = load_config(tmp_path / "config.toml", {})
    assert config.realtime.enabled and config.tariff.contract and not any(config.rules.model_dump().values())
    files = ("--config", tmp_path / "config.toml", "--loads", tmp_path / "sample-loads.csv")
    plan = json.loads(output("plan", *files, "--engine", "milp", "--json"))
    assert plan["quality"] == "degraded" and "made_up_loads" in [warning["code"] for warning in plan["warnings"]]


def test_the_hospitals_loads_match_its_plant_all_year():
    config = Config.model_validate(tomllib.loads(config_text("hospital")))
    loads = hospital_loads(pd.date_range("2027-01-01", periods=8760, freq="h", tz=config.zone))
    for name, mean_kw in config.loads.typical:
        assert loads[name.replace("_mean", "")].mean() == pytest.approx(mean_kw, rel=0.05)
    assert loads["heat_kw"].max() < config.gas_boiler[0].max_kw
    assert loads["cooling_kw"].max() < sum(unit.max_kw for unit in config.electric_chiller + config.gas_chiller)


def test_the_hospitals_commented_keys_work(tmp_path):
    text = re.sub(r"^# (\[.*\]$|\w+ = )", r"\1", config_text("hospital"), flags=re.MULTILINE)
    (tmp_path / "config.toml").write_text(text, encoding="utf-8")
    config = open_site(tmp_path / "config.toml")
    assert config.outages and config.weather.county


def test_write_gives_the_repositorys_files_and_the_wheel_holds_them(tmp_path):
    listed = subprocess.run(["git", "ls-files", "deploy"], cwd=ROOT, capture_output=True, text=True, check=True)
    sources = {name: name for name in listed.stdout.split()} | {"controller.py": "examples/controller.py"}
    sources["gateway.toml"] = "examples/gateway.toml"
    for what in ("deploy", "controller", "gateway"):
        output("write", what, tmp_path)
    written = {str(path.relative_to(tmp_path)): path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert written == {name: (ROOT / source).read_bytes() for name, source in sources.items()}
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    packed = set(build["targets"]["wheel"]["force-include"])
    assert packed == {re.sub(r"(?<=schemas)/.*", "", source) for source in sources.values()}
    assert packed <= {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines()}


def test_write_overwrites_nothing(tmp_path):
    (tmp_path / "deploy").mkdir()
    (tmp_path / "deploy" / "compose.yaml").write_text("mine")
    with pytest.raises(InputError, match=r"compose\.yaml exists"):
        output("write", "deploy", tmp_path)
    assert [path.read_text() for path in (tmp_path / "deploy").iterdir()] == ["mine"]


def in_place(folder, **weather):
    return site_config(folder, weather={"dataset": None, "township": None} | weather)


@pytest.mark.parametrize(
    ("weather", "number"),
    [
        ({}, "085"),
        ({"township": "金城鎮"}, "085"),
        ({"township": "板橋區"}, "069"),
        ({"township": "台東市"}, "037"),
        ({"township": "東區", "county": "台南市"}, "077"),
        ({"township": "板橋區", "dataset": "F-D0047-089"}, "089"),
        ({"township": "金門縣"}, "085"),
    ],
)
def test_the_place_settles_the_dataset(tmp_path, weather, number):
    config = in_place(tmp_path, **weather)
    assert config.weather.dataset == f"F-D0047-{number}"
    assert Config.model_validate_json(config.model_dump_json()) == config


@pytest.mark.parametrize(
    ("weather", "words"),
    [
        ({"county": "新竹"}, "weather.county: no such county.*新竹縣.*新竹市"),
        ({"county": "嘉義市"}, "weather.township: name a township of 嘉義市: 東區, 西區"),
        ({"county": "嘉義市", "township": "東區", "dataset": "F-D0047-085"}, "weather.dataset.*is F-D0047-057"),
    ],
)
def test_a_place_at_odds_with_itself_is_refused(tmp_path, weather, words):
    with pytest.raises(InputError, match=words):
        in_place(tmp_path, **weather)


def test_a_township_of_several_counties_asks_for_the_county(tmp_path):
    config = in_place(tmp_path, township="中正區")
    kinmen = sample_reply(pd.Timestamp("2027-01-05 17:30", tz=config.zone).to_pydatetime(), "烈嶼鄉")
    with pytest.raises(InputError, match=r"中正區 is in 基隆市 .* or 臺北市 .*set weather\.county"):
        parse_reply(kinmen, site.location(config), config.weather.township, "CWA")


def test_taiwan_has_22_counties_and_368_townships():
    assert len({county.dataset for county in counties().values()}) == 22
    assert sum(len(set(county.townships)) for county in counties().values()) == 368
