"""Small made-up weather for tests."""

from datetime import date

import pandas as pd

from forecasts.weather import Location, Weather, day_hours

XIKOU = Location(24.431151, 118.236334, "Asia/Taipei")
LIEYU = "烈嶼鄉"


def hours_of(day):
    return day_hours(date.fromisoformat(day), XIKOU.timezone)


def steady_weather(hours, kind="station", **columns):
    table = pd.DataFrame({"temperature_c": 25.0, "wind_m_s": 3.0, "ghi_w_m2": 0.0, **columns}, index=hours)
    return Weather(table, kind, "the test's weather")


def note_codes(weather):
    return [note.code for note in weather.notes]
