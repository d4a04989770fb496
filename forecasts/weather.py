"""Hourly weather at the site, whatever its source, and what had to be assumed about which hours."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.errors import InputError, Note
from forecasts.seconds import HOUR_S

Floats = NDArray[np.float64]

HOUR = pd.Timedelta(hours=1)
TAIPEI = "Asia/Taipei"
QUANTITIES = {"temperature_c": "temperature", "wind_m_s": "wind", "ghi_w_m2": "irradiance"}
# A little beyond the records for weather at the ground. What lies outside is a fault or a marker.
POSSIBLE = {"temperature_c": (-60.0, 60.0), "wind_m_s": (0.0, 90.0), "ghi_w_m2": (0.0, 1400.0)}

_EARTH_RADIUS_KM = 6371.0
_SPANS_SHOWN = 4
_REASONS_SHOWN = 3


class NotCovered(InputError):
    """The weather lacks some of the hours asked for."""


@dataclass(frozen=True)
class Location:
    """Where the site is. Latitude and longitude are degrees north and east."""

    latitude: float
    longitude: float
    timezone: str
    altitude_m: float = 0.0

    def distance_km(self, latitude: float, longitude: float) -> float:
        """The great-circle distance to another point."""
        here, there, apart = np.radians([self.latitude, latitude, longitude - self.longitude])
        cosine = np.sin(here) * np.sin(there) + np.cos(here) * np.cos(there) * np.cos(apart)
        return float(_EARTH_RADIUS_KM * np.arccos(np.clip(cosine, -1, 1)))


@dataclass(frozen=True, eq=False)
class Remark:
    """A note, with the hours and the column of the weather that it concerns. None means all of them."""

    note: Note
    hours: pd.DatetimeIndex | None = None
    quantity: str | None = None

    def within(self, hours: pd.DatetimeIndex) -> Self | None:
        if self.hours is None:
            return self
        shared = hours[np.isin(unix_seconds(hours), unix_seconds(self.hours))]
        return replace(self, hours=shared) if len(shared) else None

    def as_note(self) -> Note:
        if self.hours is None or self.hours.empty:
            return self.note
        return replace(self.note, message=f"{self.note.message} This concerns {describe_hours(self.hours)}.")


SAMPLE_LABEL = "made-up sample"
SAMPLE_REMARK = Remark(Note("sample_weather", f"The weather is a {SAMPLE_LABEL}: nobody forecast or measured it."))


@dataclass(frozen=True, eq=False)
class Weather:
    """Weather by the hour.

    `hours` is indexed by hour starts in site time, and holds NaN where the source says nothing:

    - `temperature_c`, and `wind_m_s` as read, before any scale. A forecast gives them at the hour's start, and a
      station at its end.
    - `ghi_w_m2`, the hour's mean global horizontal irradiance, measured or estimated.
    - From a station also `cloud_tenths`, `rain_mm` and `sunshine_h`, where it observed them.
    """

    hours: pd.DataFrame
    kind: Literal["forecast", "station", "climate"]
    source: str
    issued_at: datetime | None = None
    sample: bool = False
    remarks: tuple[Remark, ...] = ()

    @property
    def index(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.hours.index)

    @property
    def notes(self) -> tuple[Note, ...]:
        return tuple(remark.as_note() for remark in self.remarks)

    def column(self, name: str) -> Floats:
        """One quantity as plain numbers; all NaN if this source does not have it."""
        if name not in self.hours:
            return np.full(len(self.hours), np.nan)
        return self.hours[name].to_numpy(dtype=float)

    def covers(self, hours: pd.DatetimeIndex) -> bool:
        return not self._reindexed(hours)._lacking().any()

    def over(self, hours: pd.DatetimeIndex) -> Self:
        """Exactly these hours, complete, with the notes that concern them."""
        part = self._reindexed(hours)
        lacking = part._lacking()
        if lacking.any():
            raise NotCovered(self._why_not(hours, lacking))
        return replace(part, remarks=self._remarks_within(hours))

    def _reindexed(self, hours: pd.DatetimeIndex) -> Self:
        return replace(self, hours=self.hours.reindex(hours))

    def _lacking(self) -> NDArray[np.bool_]:
        """A row for each hour and a column for each of QUANTITIES."""
        return np.isnan(np.column_stack([self.column(name) for name in QUANTITIES]))

    def _remarks_within(self, hours: pd.DatetimeIndex) -> tuple[Remark, ...]:
        return tuple(kept for remark in self.remarks if (kept := remark.within(hours)))

    def _why_not(self, hours: pd.DatetimeIndex, lacking: NDArray[np.bool_]) -> str:
        if len(self.hours) and (offset_s := (unix_seconds(hours)[0] - unix_seconds(self.index)[0]) % HOUR_S):
            return (
                f"The hours of {self.source} begin {min(offset_s, HOUR_S - offset_s) // 60} minutes off those of "
                f"{hours.tz}, whose offset from UTC is no whole number of hours. Check site.timezone: CWA's weather "
                "serves only zones with whole hours. Elsewhere, give --loads with pv_kw and wind_kw."
            )
        missing = hours[np.flatnonzero(lacking.any(axis=1))]
        names = [words for place, words in enumerate(QUANTITIES.values()) if lacking[:, place].any()]
        detail = "" if len(names) == len(QUANTITIES) else f" (no {' or '.join(names)})"
        covered = describe_hours(self.index[np.flatnonzero(~self._lacking().any(axis=1))])
        reasons = [remark.note.message for remark in self._remarks_within(missing) if remark.hours is not None]
        return " ".join(
            [
                f"{self.source} does not cover {describe_hours(missing)}{detail}. It covers {covered}.",
                *reasons[:_REASONS_SHOWN],
                "Choose a date that it covers whole, or give weather for this one.",
            ]
        )


def day_hours(day: date, timezone: str) -> pd.DatetimeIndex:
    """The starts of a date's hours: 23 or 25 of them when the clocks change."""
    start, end = (
        pd.Timestamp(midnight).tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
        for midnight in (day, day + timedelta(days=1))
    )
    return pd.date_range(start, end, freq="h", inclusive="left", unit="us")


def unix_seconds(hours: pd.DatetimeIndex) -> NDArray[np.int64]:
    return hours.to_numpy(dtype="datetime64[s]").astype(np.int64)


def hours_at(seconds: NDArray[np.int64], timezone: str) -> pd.DatetimeIndex:
    """The reverse of `unix_seconds`."""
    return pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[us]"), tz="UTC").tz_convert(timezone)


def describe_hours(hours: pd.DatetimeIndex) -> str:
    """Rising hour starts as spans, such as "2020-12-20 18:00 to 2020-12-23 18:00"."""
    if hours.empty:
        return "no hour"
    breaks = np.flatnonzero(np.diff(unix_seconds(hours)) != HOUR_S)
    spans = list(zip([0, *(breaks + 1)], [*breaks, len(hours) - 1], strict=True))
    words = [
        f"{hours[first]:%Y-%m-%d %H:%M} to {hours[last] + HOUR:%Y-%m-%d %H:%M}" for first, last in spans[:_SPANS_SHOWN]
    ]
    if len(spans) > _SPANS_SHOWN:
        words.append(f"and {len(spans) - _SPANS_SHOWN} more up to {hours[-1] + HOUR:%Y-%m-%d %H:%M}")
    return ", ".join(words)


def with_gaps(hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Rising hours with those missing between them, up to two days of each gap: enough to see that it is long."""
    seconds = unix_seconds(hours)
    before_gaps = seconds[:-1][np.diff(seconds) > HOUR_S]
    every = np.union1d(seconds, before_gaps[:, None] + HOUR_S * np.arange(1, 49))
    return hours_at(every[every <= seconds[-1]], str(hours.tz))


def bridge(values: Floats, longest_h: int, *, hold_h: int = 0) -> Floats:
    """Hourly values with each gap of at most `longest_h` hours interpolated, and the two ends held for `hold_h`.

    A longer gap stays empty from end to end.
    """
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return values
    position = np.arange(len(values))
    following = np.searchsorted(known, position)
    before, after = known[np.maximum(following - 1, 0)], known[np.minimum(following, len(known) - 1)]
    reachable = np.where(before == after, np.abs(position - after) <= hold_h, after - before - 1 <= longest_h)
    return np.where(reachable, np.interp(position, known, values[known]), values)
