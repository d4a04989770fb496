"""The work behind `dispatcher plan`: gather the inputs, and plan once."""

import datetime as dt
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from dispatcher.cli.common import CouldNotError
from dispatcher.cli.differences import further_outages, keep_outages
from dispatcher.config import Config, site
from dispatcher.config.secrets import read_secret
from dispatcher.config.times import DAY, planning_time
from dispatcher.daemon.history import with_journal
from dispatcher.daemon.weather import covering, read_reply
from dispatcher.journal import Journal, StoredPlan, StoredReply
from dispatcher.journal.site_state import known_state
from dispatcher.journal.standing import known_actions, reported_actions
from dispatcher.planning.driver import Driver
from dispatcher.planning.forecast import forecast_day, lacking_outputs, needs_weather
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.renewables import LOOK_BACK
from dispatcher.planning.start import expected_start
from dispatcher.records.operator import RUNNING_NAME, Action, Running, Standing
from dispatcher.records.plan import Plan, next_revision
from dispatcher.state import SiteState
from forecasts.cwa.client import CwaError
from forecasts.errors import InputError, Note
from forecasts.weather import Weather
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
    config_path: Path | None = None


@dataclass(frozen=True)
class _Recalled:
    """What the journal adds, if there is one. The machines follow `before` until the new plan replaces `replaced`."""

    knowledge: ForecastInputs
    state: SiteState
    before: StoredPlan | None = None
    replaced: Plan | None = None
    last_revision: int = 0
    notes: tuple[Note, ...] = ()
    actions: Sequence[Action] = ()
    running: Running | None = None


def plan_once(config: Config, request: Request, now: dt.datetime) -> Plan:
    """`now` is in site time. Nothing is stored or published until all the input has proved good."""
    date = request.date or now.date() + DAY
    if request.publish and date < now.date():
        raise InputError(f"--date {date} is over, so no controller could follow its plan. Leave out --publish.")
    courier = None
    if request.publish:
        from dispatcher.cli.publishing import Courier  # MQTT is slow to import

        courier = Courier(config, now)
    knowledge, reply = _gather(config, request, date, now)
    start_at = now if date == now.date() and (reply or request.publish) else None
    recalled = _recall(config, knowledge, date, start_at, now)
    forecast = forecast_day(config, date, recalled.knowledge, since=start_at)
    begin = start_at or forecast.hours[0].start
    # Telemetry says nothing of the past, nor of levels after a day that may be planned anew.
    known = recalled.state if begin >= now else SiteState(site=config.site.id)
    known = known.model_copy(update={"imports": recalled.state.imports}) if date >= now.date() else known
    known = known.model_copy(update={"loads": {}}) if request.loads else known  # the operator's loads stand as given
    standing = Standing.of(recalled.actions, now)
    outages = further_outages(config, request.config_path, recalled.running, standing, now) if courier else []
    overrides = Standing(orders=(*standing.orders, *outages)).overrides if date >= now.date() else ()
    driver = Driver(config, known, recalled.before, overrides, now)
    inputs = driver.inputs(forecast, recalled.replaced if courier else None, recalled.notes, from_now=bool(start_at))
    changes: dict[str, object] = {"engine": request.engine, "seed": request.seed}
    if date > now.date() + DAY:
        changes["start"] = expected_start(config, recalled.before, known, begin, begin)
    try:
        stored = driver.plan(inputs.model_copy(update=changes), next_revision(recalled.last_revision, now))
    except NoPlanError as error:
        raise CouldNotError(str(error)) from None
    if courier is None:
        return stored.plan
    with courier:
        keep_outages(config, outages)
        stored = replace(stored, origin="command", pinned=bool(request.loads or request.weather))
        return courier.issue(stored, reply).plan


def fetch_weather(config: Config) -> Weather:
    return read_reply(config, _fetch(config, dt.datetime.now(dt.UTC))).weather


def _fetch(config: Config, now: dt.datetime) -> StoredReply:
    try:
        return StoredReply(now, site.cwa_client(config).fetch())
    except CwaError as error:
        raise (InputError if error.status in (401, 403, 404) else CouldNotError)(str(error)) from None


def _gather(
    config: Config, request: Request, date: dt.date, now: dt.datetime
) -> tuple[ForecastInputs, StoredReply | None]:
    given = site.read_load_file(config, request.loads) if request.loads else None
    weather, reply = None, None
    if request.weather:
        first = min(date, now.date()) - dt.timedelta(days=LOOK_BACK.days + 1)
        weather = site.read_weather_files(config, request.weather, (first, date))
    elif needs_weather(config, given.day(date) if given else None):
        if given and not read_secret("CWA_API_KEY"):
            raise InputError(
                f"{given.source} has no {' or '.join(lacking_outputs(config, given.day(date)))} for {date}. Add that "
                "column, or give --weather or set CWA_API_KEY, so that it is worked out from the weather."
            )
        reply = _fetch(config, now)
        weather = read_reply(config, reply).weather
    if weather and date == now.date() and (reply or request.publish):
        weather = covering(config, weather, date, now) or weather
    knowledge = ForecastInputs(
        # A past date is planned on what was known the evening before, as the daemon would have done.
        known_at=config.site_time(planning_time(config, date)) if date < now.date() else now,
        weather=weather,
        weather_fetched_at=now.replace(microsecond=0) if reply else None,
        history=site.read_history(config) if given is None or weather else None,
        given=given,
    )
    return knowledge, reply


def _recall(
    config: Config, knowledge: ForecastInputs, date: dt.date, start_at: dt.datetime | None, now: dt.datetime
) -> _Recalled:
    plant = SiteState(site=config.site.id)
    try:
        journal = Journal.read_only(config.journal.path)
        if journal is None:
            return _Recalled(knowledge, plant, actions=reported_actions(config))
        with closing(journal):
            ids = filter(None, map(journal.latest_plan_id, (date, date - DAY) if start_at else (date - DAY,)))
            earlier = (stored for stored in map(journal.stored, ids) if stored and stored.plan.site == config.site.id)
            return _Recalled(
                with_journal(config, knowledge, journal) if knowledge.weather else knowledge,
                known_state(config, journal, now),
                next(earlier, None),
                journal.latest_plan(date),
                journal.last_revision(),
                actions=known_actions(config, journal),
                running=journal.state(RUNNING_NAME, Running),
            )
    except OSError as error:
        message = f"The plan is made without the journal's levels and telemetry: {error}."
        return _Recalled(knowledge, plant, notes=(Note("journal_unread", message),), actions=reported_actions(config))
