"""Saved CWA replies, each with the moment from which a planner could have had it."""

import datetime as dt
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import pandas as pd

from dispatcher.config import Config, site
from forecasts.cwa.reply import parse_reply
from forecasts.errors import InputError
from forecasts.tables import read_bytes
from forecasts.weather import Weather

REACH = dt.timedelta(days=5)  # no 3-day forecast says anything of a later hour
# CWA's files appear an hour or so after the issue time that they state.
AFTER_ISSUE = dt.timedelta(hours=2)
# A REST reply states none. It starts at the hour after its issue, and is taken as known once that first slot is over.
AFTER_FIRST_HOUR = dt.timedelta(hours=3)
DATING = (
    "A saved reply counts as known 2 hours after the issue time that it states. One from the REST service states "
    "none, and counts as known 3 hours after the first hour that it forecasts."
)


@dataclass(frozen=True)
class SavedReply:
    """`fetched_at` is known only for the journal's."""

    source: str
    body: bytes
    fetched_at: dt.datetime | None = None


@dataclass(frozen=True, eq=False)
class Reply:
    known_at: dt.datetime
    weather: Weather
    fetched_at: dt.datetime | None


@dataclass(frozen=True, eq=False)
class Archive:
    """`replies` are in the order in which they became known. `unread` says what is wrong with each of the others."""

    source: str
    replies: tuple[Reply, ...]
    unread: tuple[str, ...]

    @classmethod
    def read(cls, config: Config, source: str, saved: Iterable[SavedReply | InputError]) -> "Archive":
        replies, unread = [], []
        for one in saved:
            try:
                replies.append(_dated(config, one))
            except InputError as error:
                unread.append(str(error))
        return cls(source, tuple(sorted(replies, key=lambda reply: reply.known_at)), tuple(unread))

    def newest(self, hours: pd.DatetimeIndex, known_at: dt.datetime) -> Reply | None:
        """The newest reply that was known at `known_at` and covers `hours`."""
        known = self.replies[: bisect_right(self.replies, known_at, key=lambda reply: reply.known_at)]
        recent = takewhile(lambda reply: reply.known_at > known_at - REACH, reversed(known))
        return next((reply for reply in recent if reply.weather.covers(hours)), None)

    def latest_word(self) -> Weather | None:
        """For each hour, the last forecast of it that was known when it began: a stand-in for observations."""
        parts = [reply.weather.hours.loc[reply.known_at :].dropna() for reply in self.replies]
        if not any(len(part) for part in parts):
            return None
        hours = pd.concat(parts)
        return Weather(
            hours[~hours.index.duplicated(keep="last")].sort_index(),
            kind="forecast",
            source=f"the last forecast of each hour in {self.source}",
            sample=any(reply.weather.sample for reply in self.replies),
        )


def replies_in(folder: Path) -> Iterator[SavedReply | InputError]:
    """The JSON and XML files in a folder and its subfolders, one at a time, or why one cannot be read."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give --archive a folder of saved CWA replies.")
    for file in sorted(folder.rglob("*")):
        if file.suffix.lower() in (".json", ".xml") and not file.name.startswith(".") and file.is_file():
            try:
                yield SavedReply(str(file), read_bytes(file))
            except InputError as error:
                yield error


def _dated(config: Config, saved: SavedReply | InputError) -> Reply:
    if isinstance(saved, InputError):
        raise saved
    weather = parse_reply(saved.body, site.location(config), config.weather.township, saved.source)
    if saved.fetched_at:
        # The nightly run sets off at `plan_at`, so its own fetch is stamped some seconds later.
        return Reply(saved.fetched_at.replace(second=0, microsecond=0), weather, saved.fetched_at)
    issued_at = weather.issued_at
    appeared_at = issued_at + AFTER_ISSUE if issued_at else weather.index[0].to_pydatetime() + AFTER_FIRST_HOUR
    return Reply(appeared_at, weather, None)
