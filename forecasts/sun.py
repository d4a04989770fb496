"""Where the sun is and what a cloudless sky lets through, at the middle of each quarter of an hour."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from forecasts.seconds import QUARTER_S
from forecasts.weather import Floats, Location, hours_at, unix_seconds

_QUARTERS = 4
# pvlib's cost is mostly per call, so the sun is worked out for 16 days at a time and kept.
_BLOCK = 16 * 24 * _QUARTERS


@dataclass(frozen=True, eq=False)
class Sun:
    """Each array has a row for each hour and a column for each of its quarters."""

    zenith_deg: Floats
    azimuth_deg: Floats
    clear_ghi_w_m2: Floats
    day_of_year: Floats

    @property
    def hourly_clear_ghi_w_m2(self) -> Floats:
        return np.asarray(self.clear_ghi_w_m2.mean(axis=1))

    @property
    def height(self) -> Floats:
        """The hour's mean sine of the sun's elevation: 0 at night and 1 overhead."""
        return np.asarray(np.maximum(np.cos(np.radians(self.zenith_deg)), 0).mean(axis=1))


def sun_over(location: Location, hours: pd.DatetimeIndex) -> Sun:
    """The sun during the hours that start at `hours`."""
    quarters = unix_seconds(hours)[:, None] // QUARTER_S + np.arange(_QUARTERS)
    blocks, places = np.divmod(quarters, _BLOCK)
    values = np.empty((4, *quarters.shape))
    for block in np.unique(blocks):
        inside = blocks == block
        values[:, inside] = _block(location, int(block))[:, places[inside]]
    return Sun(*values)


@lru_cache(maxsize=64)
def _block(location: Location, number: int) -> Floats:
    """Ineichen and Perez's clear sky, with pvlib's monthly turbidity for the place."""
    import pvlib  # large and slow to import, and a process that only solves does not need it

    times = hours_at((number * _BLOCK + np.arange(_BLOCK)) * QUARTER_S + QUARTER_S // 2, "UTC")
    site = pvlib.location.Location(location.latitude, location.longitude, altitude=location.altitude_m)
    position = site.get_solarposition(times)
    clear = site.get_clearsky(times, solar_position=position)
    return np.array([position["apparent_zenith"], position["azimuth"], clear["ghi"], times.day_of_year], dtype=float)
