"""The reference site as a configuration file, plans for it, and the command as a process."""

import datetime as dt
import json
import os
import subprocess
import sys
import tomllib
from dataclasses import replace

import pandas as pd

from dispatcher.config import load_config, site
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import configured_start
from dispatcher.records.inputs import PlanInputs
from tests.support.reference import EXPECTED, REFERENCE

# Nothing listens on port 1, so a test that forgets to start its own server reaches nobody else's.
NOWHERE = {
    "weather": {"base_url": "http://127.0.0.1:1", "retries": 0},
    "mqtt": {"host": "127.0.0.1", "port": 1},
    "web": {"port": 0},
}
# The hospital, under the id and township that the other helpers know.
HOSPITAL = {"base": "hospital", "site": {"id": "xikou"}, "weather": {"township": "烈嶼鄉"}}


def toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)


def write_site(folder, base="site", **sections):
    """A reference site as `folder/config.toml`. A dict merges into a section; `None` drops a section or a key."""
    values = tomllib.loads((REFERENCE / f"{base}.toml").read_text(encoding="utf-8"))
    for name, change in [*NOWHERE.items(), *sections.items()]:
        values[name] = values.get(name, {}) | change if isinstance(change, dict) else change
    lines = [f"{name} = {toml_value(value)}" for name, value in values.items() if isinstance(value, list)]
    for name, table in values.items():
        if isinstance(table, dict):
            lines += [f"[{name}]", *(f"{key} = {toml_value(item)}" for key, item in table.items() if item is not None)]
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "config.toml"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def site_config(folder, **sections):
    return load_config(write_site(folder, **sections), environment={})


def reference_inputs(config, season="spring", date=None, engine="milp"):
    """A reference day's inputs, moved to `date` if one is given."""
    own_date = dt.date.fromisoformat(EXPECTED[season]["date"])
    date = date or own_date
    table = site.read_load_file(config, REFERENCE / f"{season}.csv")
    table = replace(table, hours=table.hours.set_axis(table.hours.index + pd.Timedelta(date - own_date)))
    known_at = dt.datetime.combine(date - dt.timedelta(days=1), config.schedule.plan_at, config.zone)
    forecast = forecast_day(config, date, ForecastInputs(known_at=known_at, given=table))
    return PlanInputs(forecast=forecast, start=configured_start(config), engine=engine, seed=0)


def reference_plan(config, season="spring", date=None, revision=1):
    inputs = reference_inputs(config, season, date)
    return make_plan(config, inputs, now=inputs.forecast.hours[0].start - dt.timedelta(hours=3), revision=revision)


def run_cli(*args, env=None, cwd=None, timeout=300):
    command = [sys.executable, "-m", "dispatcher", *map(str, args)]
    environment = os.environ | (env or {})
    return subprocess.run(command, env=environment, cwd=cwd, timeout=timeout, capture_output=True, encoding="utf-8")
