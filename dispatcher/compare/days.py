"""The days to compare on, from load files."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dispatcher.compare.contenders import season_of
from dispatcher.compare.results import SkippedDay
from dispatcher.compare.runs import Case
from dispatcher.config import Config, site
from dispatcher.planning.forecast import forecast_day, needs_weather
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.problem import build_problem, configured_start
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.text import as_unicode
from forecasts.errors import InputError
from forecasts.loads.file import LoadTable
from forecasts.weather import Weather, day_hours


@dataclass(frozen=True, eq=False)
class Cases:
    cases: tuple[Case, ...]
    left_out: tuple[SkippedDay, ...]


def read_days(config: Config, loads: Sequence[Path], weather_files: Sequence[Path], dates: Sequence[dt.date]) -> Cases:
    """Every usable day of each file, or only `dates`. A date that was asked for is never left out."""
    paths = {path.resolve(): path for path in loads}.values()
    tables = [site.read_load_file(config, path) for path in paths]
    weather = site.read_weather_files(config, weather_files) if weather_files else None
    cases, left_out = [], []
    for table in tables:
        if weather is None and needs_weather(config, table):
            raise InputError(f"{table.source} lacks pv_kw or wind_kw. Add the columns, or give --weather.")
        usable, unusable = _days_of(config, table, weather, dates)
        if unusable and (dates or not usable):
            raise InputError(unusable[0].reason)
        cases += usable
        left_out += unusable
    if missing := sorted(set(dates) - {case.date for case in cases}):
        spans = "; ".join(f"{it.source} runs from {it.hours.index[0]:%F} to {it.hours.index[-1]:%F}" for it in tables)
        raise InputError(f"--date {missing[0]} is in none of the load files: {spans}. Choose a date among those.")
    return Cases(tuple(cases), tuple(left_out))


def _days_of(
    config: Config, table: LoadTable, weather: Weather | None, dates: Sequence[dt.date]
) -> tuple[list[Case], list[SkippedDay]]:
    held = set(pd.DatetimeIndex(table.hours.index).date)
    usable, unusable = [], []
    for date in sorted(held.intersection(dates) if dates else held):
        try:
            usable.append(_case(config, table, weather, date))
        except InputError as error:
            unusable.append(SkippedDay(date=date, loads=as_unicode(table.source), reason=as_unicode(str(error))))
    return usable, unusable


def _case(config: Config, table: LoadTable, weather: Weather | None, date: dt.date) -> Case:
    """The day as `dispatcher plan --loads` would pose it, from the configured starting levels."""
    given, zone = table.day(date), config.site.timezone
    # A day with its own PV and wind takes only the temperature from the weather, and can do without.
    used = weather if weather and (needs_weather(config, given) or weather.covers(day_hours(date, zone))) else None
    known_at = dt.datetime.combine(date, dt.time(), config.zone)
    forecast = forecast_day(config, date, ForecastInputs(known_at=known_at, weather=used, given=table))
    problem = build_problem(
        config, PlanInputs(forecast=forecast, start=configured_start(config), engine="milp", seed=0)
    )
    notes = tuple(note.message for note in (*forecast.notes, *problem.notes))
    return Case(
        date, as_unicode(table.source), season_of(date, config.site.latitude), problem.plant, problem.horizon, notes
    )
