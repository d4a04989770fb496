"""The trials of `dispatcher check`. Each says what it found, or raises an error that says what to mend."""

import datetime as dt
from collections.abc import Callable

from dispatcher.cli.common import CouldNotError
from dispatcher.cli.message_trials import try_mqtt
from dispatcher.cli.one_plan import fetch_weather
from dispatcher.config import Config, site
from dispatcher.journal import Journal
from dispatcher.journal.database import require_writable
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import configured_start
from dispatcher.records.inputs import PlanInputs
from forecasts.climate import climate_weather
from forecasts.errors import InputError
from forecasts.weather import day_hours
from solver.engines import NoPlanError


def try_planning(config: Config, now: dt.datetime) -> str:
    """Plan tomorrow on the climate, so that the history and the plant are tried even without CWA."""
    tomorrow = now.date() + dt.timedelta(days=1)
    path = config.loads.history
    history = site.read_history(config)
    weather = climate_weather(site.location(config), day_hours(tomorrow, config.site.timezone), site.climate(config))
    forecast = forecast_day(config, tomorrow, ForecastInputs(known_at=now, weather=weather, history=history))
    inputs = PlanInputs(forecast=forecast, start=configured_start(config), engine="milp", seed=0)
    try:
        plan = make_plan(config, inputs, now=now, revision=0)
    except NoPlanError as error:
        raise CouldNotError(str(error)) from None
    remarks = [warning.message for warning in plan.warnings if warning.code != "climate_weather"]
    if plan.mode != config.operation.mode:
        raise InputError(" ".join([f"{path} cannot drive live plans.", *remarks]))
    return "\n      note: ".join(
        [f"a trial plan for {tomorrow} passes the checker, from {path or 'no load history'}", *remarks]
    )


def try_journal(config: Config, _now: dt.datetime) -> str:
    path = config.journal.path
    require_writable(path)
    if journal := Journal.read_only(path):
        journal.close()
        return f"{path} opens"
    return f"{path} will be made when the daemon starts"


def try_weather(config: Config, now: dt.datetime) -> str:
    weather = fetch_weather(config)
    tomorrow = now.date() + dt.timedelta(days=1)
    weather.over(day_hours(tomorrow, config.site.timezone))
    return f"the key is accepted, and {weather.source} covers {tomorrow}"


TRIALS: dict[str, Callable[[Config, dt.datetime], str]] = {
    "loads and plant": try_planning,
    "journal": try_journal,
    "weather": try_weather,
    "broker": try_mqtt,
}
