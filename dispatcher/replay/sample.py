"""Made-up weather and loads, so that a replay can be tried with no data at hand."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.replay.request import Request
from forecasts.loads.file import LoadTable, read_loads
from forecasts.loads.sample import MADE_UP, sample_loads
from forecasts.station_sample import sample_observations
from forecasts.weather import Weather, day_hours

WEATHER_FILE, LOADS_FILE = "sample-weather.csv", "sample-loads.csv"
HISTORY = dt.timedelta(weeks=8)


def make_sample(config: Config, request: Request, folder: Path) -> tuple[Weather, LoadTable]:
    """Write both files, labelled, with some weeks to learn from, and read them as a user's would be read."""
    timezone, location = config.site.timezone, site.location(config)
    first, last = day_hours(request.first - HISTORY, timezone)[0], day_hours(request.last, timezone)[-1]
    hours = pd.date_range(first, last, freq="h")
    observations = sample_observations(hours, location)
    observations.to_csv(folder / WEATHER_FILE, index=False)
    loads = sample_loads(hours, observations["Temperature"]).assign(note=MADE_UP)
    loads.to_csv(folder / LOADS_FILE, index_label="timestamp")
    return (
        replace(site.read_weather_files(config, [folder / WEATHER_FILE]), source=WEATHER_FILE),
        replace(read_loads(folder / LOADS_FILE, timezone), source=LOADS_FILE),
    )
