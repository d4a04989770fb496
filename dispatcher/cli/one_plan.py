"""The work behind `dispatcher plan`: gather the inputs, and plan once."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

from dispatcher import site
from dispatcher.cli.common import CouldNotError
from dispatcher.config import Config
from dispatcher.forecast import forecast_day, needs_weather
from dispatcher.knowledge import Knowledge
from dispatcher.plan import Plan, next_revision
from dispatcher.plan_inputs import PlanInputs
from dispatcher.planner import make_plan
from dispatcher.problem import configured_start
from forecasts.cwa.client import CwaError
from forecasts.cwa.reply import parse_reply
from forecasts.errors import InputError
from forecasts.loads.file import LoadTable, read_loads
from forecasts.weather import Weather
from forecasts.weather_files import read_weather
from solver.engines import NoPlanError
from solver.solution import Engine


@dataclass(frozen=True)
class Request:
    date: dt.date | None
    loads: Path | None
    weather: list[Path]
    engine: Engine
    seed: int
    publish: bool


def plan_once(config: Config, request: Request, now: dt.datetime) -> Plan:
    date = request.date or now.date() + dt.timedelta(days=1)
    given = _read_loads(config, request.loads)
    weather, fetched_at = None, None
    if request.weather:
        weather = read_weather(request.weather, site.location(config), config.weather.township)
    elif needs_weather(config, given.day(date) if given else None):
        weather, fetched_at = fetch_weather(config), now
    # A past date is planned on what was known the evening before, as the daemon would have done.
    evening_before = dt.datetime.combine(date - dt.timedelta(days=1), config.schedule.plan_at, config.zone)
    knowledge = Knowledge(
        known_at=evening_before if date < now.date() else now,
        weather=weather,
        weather_fetched_at=fetched_at,
        history=_read_loads(config, config.loads.history) if given is None or weather else None,
        given=given,
    )
    start_at = now if date == now.date() and (fetched_at or request.publish) else None
    inputs = PlanInputs(
        forecast=forecast_day(config, date, knowledge, since=start_at),
        start=configured_start(config),
        start_at=start_at,
        engine=request.engine,
        seed=request.seed,
    )
    try:
        return make_plan(config, inputs, now=now, revision=next_revision(None, now))
    except NoPlanError as error:
        raise CouldNotError(str(error)) from None


def fetch_weather(config: Config) -> Weather:
    try:
        body = site.cwa_client(config).fetch()
    except CwaError as error:
        raise (InputError if error.status in (401, 403, 404) else CouldNotError)(str(error)) from None
    return parse_reply(body, site.location(config), config.weather.township, f"CWA {config.weather.dataset}")


def _read_loads(config: Config, path: Path | None) -> LoadTable | None:
    return read_loads(path, config.site.timezone, site.load_format(config)) if path else None
