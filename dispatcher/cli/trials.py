"""The trials of `dispatcher check`. Each says what it found, or raises an error that says what to fix."""

import datetime as dt
from collections.abc import Callable

from dispatcher.cli.load_trial import try_planning
from dispatcher.cli.message_trials import try_mqtt
from dispatcher.cli.one_plan import fetch_weather
from dispatcher.config import Config
from dispatcher.journal import Journal
from dispatcher.journal.database import require_writable
from forecasts.weather import day_hours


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
