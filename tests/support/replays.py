"""Made-up weather and load files, and replays of them in this process."""

import csv
import datetime as dt
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd

from dispatcher.replay.request import ReplayRequest
from dispatcher.replay.run import replay
from dispatcher.replay.summary import Summary
from forecasts.loads.sample import sample_loads
from forecasts.station_sample import sample_observations
from forecasts.weather import Location
from tests.support.site import site_config

TAIPEI = dt.timezone(dt.timedelta(hours=8))
DATES = [dt.date(2026, 5, day) for day in (12, 13, 14)]


@cache
def _tables():
    hours = pd.date_range("2026-05-03", "2026-05-17", freq="h", tz="Asia/Taipei", inclusive="left")
    weather = sample_observations(hours, Location(24.43, 118.24, "Asia/Taipei")).drop(columns="note")
    return weather, sample_loads(hours, weather["Temperature"])


def made_up_weather():
    return _tables()[0].copy()


def made_up_loads():
    return _tables()[1].copy()


def write_data(folder, weather=None, loads=None):
    """Returns the two files."""
    folder.mkdir(parents=True, exist_ok=True)
    (made_up_weather() if weather is None else weather).to_csv(folder / "weather.csv", index=False)
    (made_up_loads() if loads is None else loads).to_csv(folder / "loads.csv", index_label="timestamp")
    return folder / "weather.csv", folder / "loads.csv"


@dataclass
class Replayed:
    out: Path
    summary: Summary

    def plan(self, date):
        return json.loads((self.out / "plans" / f"{date}.json").read_text(encoding="utf-8"))

    def table(self, name, strategy="dispatcher"):
        rows = pd.read_csv(self.out / name, index_col=0)
        return rows[rows["strategy"] == strategy] if strategy else rows

    def texts(self, name):
        with (self.out / name).open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    def reasons(self):
        return {day.date: day.reason for day in self.summary.days_left_out}


def run_replay(folder, *, weather_table=None, load_table=None, site=None, configs=None, **options):
    """Three days on the exact engine, into `folder/out`. `site` has sections for `write_site`."""
    weather, loads = write_data(folder, weather_table, load_table)
    usual = {
        "first": DATES[0],
        "last": DATES[-1],
        "weather": (weather,),
        "loads": loads,
        "engine": "milp",
        "workers": 0,
    }
    request = ReplayRequest(out=folder / "out", **usual | options)
    configs = configs or [("config.toml", site_config(folder, **site or {}))]
    return Replayed(request.out, replay(configs, request, say=lambda _: None))
