"""What is on record of the days to replay: the files that were named, else the journal, or a made-up sample."""

import datetime as dt
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.journal import Journal
from dispatcher.planning.forecast import lacking_outputs
from dispatcher.planning.history import TELEMETRY, with_telemetry
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.replay.archive import DATING, REACH, Archive, SavedReply, replies_in
from dispatcher.replay.as_run import not_counted
from dispatcher.replay.request import ForecastMode, ReplayRequest
from forecasts.climate import climate_weather
from forecasts.errors import InputError
from forecasts.loads.file import LoadTable, read_loads
from forecasts.loads.learn import LEARNT_SPAN
from forecasts.loads.sample import MADE_UP, sample_loads
from forecasts.loads.units import METERS, TEMPERATURE
from forecasts.station_sample import sample_observations
from forecasts.weather import Weather, day_hours

# With no observations, earlier replies give the temperatures that loads are learnt on. Each takes time to read.
REPLIES_TO_LEARN_FROM = dt.timedelta(weeks=12)
SAMPLE_FILES = WEATHER_FILE, LOADS_FILE = "sample-weather.csv", "sample-loads.csv"
SAMPLE_HISTORY = dt.timedelta(weeks=8)


@dataclass(frozen=True, eq=False)
class RecordedData:
    """`observed` is the actual weather, or what stands in for it. `remarks` say what a reader must know of them.

    meters: in each step, those of `METERS` that the load file has. `meter_notes` say what was wrong with them.
    """

    mode: ForecastMode
    loads: LoadTable
    observed: Weather
    archive: Archive | None
    remarks: tuple[str, ...]
    meters: pd.DataFrame
    meter_notes: tuple[str, ...]

    @property
    def step_s(self) -> int:
        return 3600 if self.loads.steps is None else int(self.loads.interval.total_seconds())

    @property
    def made_up(self) -> bool:
        return self.loads.made_up or self.observed.sample


def gather(config: Config, request: ReplayRequest, stage: Path) -> RecordedData:
    """Read all that the replay needs. A sample's files are written to `stage`."""
    remarks: list[str] = []
    observed: Weather | None = None
    if request.sample:
        observed, loads = _make_sample(config, request, stage)
    else:
        loads = _loads(config, request, remarks)
        if request.weather:
            observed = site.read_weather_files(config, request.weather)
    archive, mode = None, request.forecast
    if mode is None and (observed or request.archive):
        mode = ForecastMode.ARCHIVED if request.archive else ForecastMode.SIMULATED
    if mode == ForecastMode.ARCHIVED or observed is None:
        archive = _archive(config, request, remarks)
        observed = observed or archive.latest_word()
        mode = mode or (ForecastMode.ARCHIVED if archive.replies else None)
        if mode == ForecastMode.ARCHIVED:
            _require_replies(archive)
    observed = observed or _climate(config, request, loads, remarks)
    if observed.kind == "forecast":
        remarks.append(
            f"There are no observations, so {observed.source} stood in for the actual weather. That hides most "
            "of the weather forecast's error, and of PV's and wind's unless they are measured."
        )
    # A flawed temperature spoils no day: the weather's is the one that counts.
    flaws = loads.flaws[loads.flaws["load"] != TEMPERATURE] if len(loads.flaws) else loads.flaws
    remarks += [note.message for note in loads.notes]
    meters = _meters(config, None if request.sample else request.loads or config.loads.history, loads)
    mode = mode or ForecastMode.PERSISTENCE
    return RecordedData(mode, replace(loads, flaws=flaws), observed, archive, (*remarks,), *meters)


def _meters(config: Config, path: Path | None, loads: LoadTable) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """A fault in them costs the replay only `as_run`."""
    try:
        found = {name: meter for name in METERS if path and (meter := site.read_load_meter(config, path, loads, name))}
    except InputError as error:
        return pd.DataFrame(), (not_counted(error),)
    notes = tuple(note.message for meter in found.values() for note in meter.notes)
    return pd.DataFrame({name: meter.power_kw for name, meter in found.items()}), notes


@contextmanager
def _journal(config: Config) -> Iterator[Journal | None]:
    journal = Journal.read_only(config.journal.path)
    if journal is None:
        yield None
    else:
        with closing(journal):
            yield journal


def _span(config: Config, request: ReplayRequest) -> tuple[dt.datetime, dt.datetime]:
    first, after = (
        day_hours(date, config.site.timezone)[0] for date in (request.first, request.last + dt.timedelta(1))
    )
    return first.to_pydatetime(), after.to_pydatetime()


def _loads(config: Config, request: ReplayRequest, remarks: list[str]) -> LoadTable:
    """The file that was named. Else `loads.history`, and the journal's telemetry where that has no reading."""
    if request.loads:
        return site.read_load_file(config, request.loads, steps=True)
    start, end = _span(config, request)
    loads = file = site.read_history(config, steps=True)
    with _journal(config) as journal:
        if journal:
            span = (start - LEARNT_SPAN, end + dt.timedelta(days=1))
            loads = with_telemetry(config, file, journal.measured(*span, config.site.timezone, LOAD_COLUMNS))
    if loads is None:
        raise InputError(
            f"There are no loads to replay: {config.journal.path} holds no telemetry of them up to {request.last}, "
            "and loads.history is not set. Give --loads a load file, or try --sample."
        )
    if loads is not file and loads.source != TELEMETRY:
        loads = replace(loads, source=f"{loads.source} with {TELEMETRY}")
    remarks.append(f"No --loads was given, so {loads.source} stood in.")
    if loads is not file:
        said = "The data are hourly, and so are the peaks, because telemetry is replayed by the hour."
        if file and file.steps is not None:
            said += f" That also holds for {file.source}. To keep its shorter steps, give it as --loads."
        remarks.append(said)
    return loads


def _archive(config: Config, request: ReplayRequest, remarks: list[str]) -> Archive:
    if request.archive:
        archive = Archive.read(config, str(request.archive), replies_in(request.archive))
        remarks.append(DATING)
    else:
        archive = Archive.read(config, str(config.journal.path), _journal_replies(config, request))
    if archive.unread:
        remarks.append(f"{len(archive.unread):,} saved replies could not be read. The first: {archive.unread[0]}")
    return archive


def _journal_replies(config: Config, request: ReplayRequest) -> Iterator[SavedReply]:
    start, end = _span(config, request)
    before = REACH if request.weather else REPLIES_TO_LEARN_FROM
    with _journal(config) as journal:
        for reply in journal.replies(start - before, end) if journal else ():
            fetched_at = config.site_time(reply.fetched_at)
            yield SavedReply(f"the reply fetched at {fetched_at:%Y-%m-%d %H:%M}", reply.body, fetched_at)


def _require_replies(archive: Archive) -> None:
    if not archive.replies:
        why = f" {archive.unread[0]}" if archive.unread else ""
        raise InputError(
            f"{archive.source} holds no CWA reply that can be used for these dates.{why} Give --archive a folder of "
            "saved replies, or give --weather station observations and use --forecast simulated."
        )


def _climate(config: Config, request: ReplayRequest, loads: LoadTable, remarks: list[str]) -> Weather:
    """Each month's ordinary weather, with the load file's temperature where it has one."""
    start, end = _span(config, request)
    first, last = loads.hours.index[[0, -1]]
    span = max(pd.Timestamp(start), first) - LEARNT_SPAN, min(pd.Timestamp(end), last) + dt.timedelta(days=2)
    since, until = sorted(at.tz_convert(config.site.timezone) for at in span)
    hours = pd.date_range(since, until, freq="h")
    climate = climate_weather(site.location(config), hours, site.climate(config))
    measured = loads.hours.dropna(axis="columns", how="all")
    said = f"There is no weather for these dates, so the plans expected {climate.source}"
    if TEMPERATURE in measured:
        temperature_c = measured[TEMPERATURE].reindex(hours).fillna(climate.hours[TEMPERATURE])
        climate = replace(climate, hours=climate.hours.assign(temperature_c=temperature_c))
        said += f", with the temperatures of {loads.source}"
    if lacking := " and ".join(lacking_outputs(config, loads)):
        said += f". The actual {lacking} came from that climate too, in which no day is dull or calm"
    remarks.insert(0, f"{said}. Give --weather station observations for a better replay.")
    return climate


def _make_sample(config: Config, request: ReplayRequest, folder: Path) -> tuple[Weather, LoadTable]:
    """Write made-up weather and loads, labelled, with some weeks to learn from, and read them as a user's files."""
    timezone, location = config.site.timezone, site.location(config)
    first, last = day_hours(request.first - SAMPLE_HISTORY, timezone)[0], day_hours(request.last, timezone)[-1]
    hours = pd.date_range(first, last, freq="h")
    observations = sample_observations(hours, location)
    observations.to_csv(folder / WEATHER_FILE, index=False)
    loads = sample_loads(hours, observations["Temperature"]).assign(note=MADE_UP)
    loads.to_csv(folder / LOADS_FILE, index_label="timestamp")
    return (
        replace(site.read_weather_files(config, [folder / WEATHER_FILE]), source=WEATHER_FILE),
        replace(read_loads(folder / LOADS_FILE, timezone), source=LOADS_FILE),
    )
