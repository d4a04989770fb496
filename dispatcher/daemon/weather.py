"""Weather for every plan: CWA's fresh forecast, else the newest stored one that covers the day, else the climate."""

import datetime as dt
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.config.times import DAY, apart_s, due_dates
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.journal import Journal, StoredReply
from dispatcher.mqtt.payloads import plain_text
from forecasts.climate import climate_weather
from forecasts.cwa.client import CwaError
from forecasts.cwa.reply import parse_reply
from forecasts.errors import InputError, Note
from forecasts.weather import HOUR, Remark, Weather, day_hours, describe_hours

log = logging.getLogger(__name__)

FALLBACK = "weather_fallback"
FIRST_RETRY_S, LAST_RETRY_S = 60, 1800
FORECASTS_KEPT = 4
MOST_REPLIES_RECALLED = 250
JUNK_KEPT_BYTES = 65_536
REASON_CHARACTERS = 1000
_HOUR_FILLED = Note(
    "current_hour_filled", "CWA's forecast starts with the next hour, whose temperature and wind stand in for this one."
)


@dataclass(frozen=True, eq=False)
class Fetched:
    weather: Weather
    at: dt.datetime
    digest: bytes


@dataclass(frozen=True, eq=False)
class Choice:
    """`notes` says why the weather is not CWA's fresh forecast, if it is not."""

    weather: Weather
    fetched_at: dt.datetime | None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class _Attempt:
    at: dt.datetime
    fetched: Fetched | None
    problem: str | None
    failures_in_a_row: int


class WeatherDesk(Configured):
    """`fetch_if_due` may be slow. Everything else answers at once, from what has come so far."""

    def __init__(self, config: Config, fetch: Callable[[], bytes], writer: JournalWriter, events: Events) -> None:
        self._config, self._fetch, self._writer, self._events = config, fetch, writer, events
        self._last: _Attempt | None = None
        self._kept: list[Fetched] = []  # newest first

    @property
    def problem(self) -> str | None:
        return self._last.problem if self._last else None

    @property
    def fresh(self) -> Fetched | None:
        """What the last attempt brought."""
        return self._last.fetched if self._last else None

    @property
    def fetched_at(self) -> dt.datetime | None:
        return self._kept[0].at if self._kept else None

    def reconfigure(self, config: Config) -> None:
        """CWA is asked again if its section has changed, and another place's forecasts are forgotten."""
        old, self._config = self._config, config
        if (old.weather.dataset, old.weather.township) != (config.weather.dataset, config.weather.township):
            self._kept = []
        if (old.weather, old.site) != (config.weather, config.site):
            self._last = None

    def recall(self, now: dt.datetime) -> None:
        """Read the journal's last forecasts, to fall back on."""

        def read(journal: Journal) -> None:
            before = b""
            for reply in islice(journal.replies(now - 5 * DAY, newest_first=True), MOST_REPLIES_RECALLED):
                if reply.body != before and len(self._kept) < FORECASTS_KEPT:
                    with suppress(InputError):  # it was for another township
                        self._keep(read_reply(self._config, reply), now)
                before = reply.body

        self._writer.attempt(read)

    def awaited(self, now: dt.datetime) -> bool:
        """Whether a plan would do well to wait for the fetch that is due: at start, at `plan_at`, or after a jump."""
        last, config = self._last, self._config
        if last is None or apart_s(last.at, now) > 2 * config.weather.refresh_minutes * 60:
            return True
        return due_dates(config, last.at)[-1] != due_dates(config, now)[-1]

    def fetch_if_due(self, now: dt.datetime) -> None:
        last, wait_s = self._last, self._config.weather.refresh_minutes * 60
        failures = last.failures_in_a_row if last else 0
        if failures:
            wait_s = min(wait_s, LAST_RETRY_S, FIRST_RETRY_S * 2 ** min(failures - 1, 10))
        if last and apart_s(last.at, now) < wait_s and not self.awaited(now):
            return
        fetched = None
        try:
            fetched = self._read_and_store(StoredReply(now, self._fetch()))
            self._keep(fetched, now)
            problem = next(
                filter(None, (self._lack(fetched, date, now) for date in due_dates(self._config, now))), None
            )
        except (CwaError, InputError) as error:
            problem = plain_text(str(error), REASON_CHARACTERS)
        except Exception as error:  # it must count as an attempt, or CWA would be asked again at every pulse
            log.exception("CWA's reply could not be handled")
            fetched, problem = None, f"CWA's reply could not be handled ({type(error).__name__})."
        self._last = _Attempt(now, fetched, problem, failures + 1 if problem else 0)
        self._events.count("weather_failures" if problem else "weather_fetches")
        self._events.wake()

    def choose(self, date: dt.date, now: dt.datetime) -> Choice:
        config, last = self._config, self._last
        if last is None or last.fetched is None or self.awaited(now):
            reason = self.problem or "CWA has given no forecast yet: it is slow, or failing and being tried again."
        elif weather := covering(config, last.fetched.weather, date, now):
            return Choice(weather, last.fetched.at)
        else:
            reason = str(self._lack(last.fetched, date, now))
        for fetched in self._kept:
            if weather := covering(config, fetched.weather, date, now):
                used = f"The forecast fetched at {config.site_time(fetched.at):%Y-%m-%d %H:%M} is used."
                return Choice(weather, fetched.at, (Note(FALLBACK, f"{reason} {used}", degrades=True),))
        note = Note(FALLBACK, f"{reason} No stored forecast covers {date}.", degrades=True)
        return Choice(_climate(config, day_hours(date, config.site.timezone)), None, (note,))

    def _read_and_store(self, reply: StoredReply) -> Fetched:
        key = ("reply", reply.fetched_at)
        try:
            fetched = read_reply(self._config, reply)
        except InputError as error:
            start, problem = (
                replace(reply, body=reply.body[:JUNK_KEPT_BYTES]),
                plain_text(str(error), REASON_CHARACTERS),
            )
            self._writer.later(key, lambda journal: journal.add_reply(start, problem))
            raise
        self._writer.later(key, lambda journal: journal.add_reply(reply))
        return fetched

    def _keep(self, fetched: Fetched, now: dt.datetime) -> None:
        """Replies that repeat, or are wholly past, must not push out one that is still of use."""
        by_digest = {kept.digest: kept for kept in sorted([*self._kept, fetched], key=lambda kept: kept.at)}
        of_use = [kept for kept in by_digest.values() if kept.weather.index[-1] + HOUR > now]
        self._kept = sorted(of_use, key=lambda kept: kept.at, reverse=True)[:FORECASTS_KEPT]

    def _lack(self, fetched: Fetched, date: dt.date, now: dt.datetime) -> str | None:
        if covering(self._config, fetched.weather, date, now):
            return None
        whole = fetched.weather.hours.dropna(subset=["temperature_c", "wind_m_s", "ghi_w_m2"])
        return f"CWA's reply does not cover {date}. It covers {describe_hours(pd.DatetimeIndex(whole.index))}."


def read_reply(config: Config, reply: StoredReply) -> Fetched:
    weather = parse_reply(reply.body, site.location(config), config.weather.township, config.weather.dataset)
    return Fetched(
        weather, config.site_time(reply.fetched_at).replace(microsecond=0), hashlib.sha256(reply.body).digest()
    )


def covering(config: Config, weather: Weather, date: dt.date, now: dt.datetime) -> Weather | None:
    """`weather` if it has the hours of `date` that are not over.

    The issue of 17:30 starts at 18:00, so the hour under way may be missing too. It is then filled in.
    """
    hours = day_hours(date, config.site.timezone)
    hours = hours[hours + HOUR > pd.Timestamp(now)]
    if weather.covers(hours):
        return weather
    following = hours[:1] + HOUR
    if hours[0] > now or not weather.covers(following.union(hours[1:])):
        return None
    filler = weather.hours.loc[following].set_axis(hours[:1])
    filler["ghi_w_m2"] = _climate(config, hours[:1]).hours["ghi_w_m2"]
    return replace(
        weather, hours=weather.hours.combine_first(filler), remarks=(*weather.remarks, Remark(_HOUR_FILLED, hours[:1]))
    )


def _climate(config: Config, hours: pd.DatetimeIndex) -> Weather:
    return climate_weather(site.location(config), hours, site.climate(config))
