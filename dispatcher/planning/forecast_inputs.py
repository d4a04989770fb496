"""What is known when a forecast is made."""

import datetime as dt
from dataclasses import dataclass

import pandas as pd

from forecasts.loads.file import LoadTable
from forecasts.weather import Weather


@dataclass(frozen=True, eq=False)
class ForecastInputs:
    """What a forecast may draw on. Of the past, only hours that had ended by `known_at` are used.

    weather: it must cover the hours to plan. Earlier hours in it help to correct PV and wind.
    history: measured hours, with the columns of a load file.
    past_forecasts: what `forecast.past_hours` gives for earlier forecasts, to set against the history.
    curtailed: the hours in which we limited PV and wind, so that their meters say nothing of the weather.
    given: a load file whose rows for the date are the forecast.
    """

    known_at: dt.datetime
    weather: Weather | None = None
    weather_fetched_at: dt.datetime | None = None
    history: LoadTable | None = None
    past_forecasts: pd.DataFrame | None = None
    given: LoadTable | None = None
    curtailed: pd.DatetimeIndex | None = None
