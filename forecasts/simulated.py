"""Observations coarsened to what CWA would have sent, had it been right."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasts.cwa.product import SLOT_H, TOP_WIND_M_S
from forecasts.errors import Note
from forecasts.seconds import HOUR_S
from forecasts.sky import Sky, bridge_cloud, ghi_of_codes, observed_codes
from forecasts.sun import Sun, sun_over
from forecasts.weather import Floats, Location, Remark, Weather, bridge, unix_seconds, with_gaps

_TAIPEI_AHEAD_H = 8
_NOTE = Note(
    "simulated_weather",
    "The forecast is simulated from what was later observed, so it is better than a real forecast would have been.",
)


def simulate_forecast(observed: Weather, location: Location) -> Weather:
    """Whole degrees and whole m/s every 3 hours, wind topping out at 11 m/s, and a weather code for each 3 hours.

    The wind is still the station's, so `kind` stays as it is. An hour that was not observed stays missing.
    """
    whole = replace(observed, hours=observed.hours.reindex(with_gaps(observed.index)))
    slot, position = np.divmod(unix_seconds(whole.index) // HOUR_S + _TAIPEI_AHEAD_H, SLOT_H)
    sun = sun_over(location, whole.index)
    coarse = pd.DataFrame(
        {
            "temperature_c": _points(whole.column("temperature_c"), position),
            "wind_m_s": _points(np.minimum(whole.column("wind_m_s"), TOP_WIND_M_S), position),
            "ghi_w_m2": ghi_of_codes(_codes(whole, slot, sun), sun),
        },
        index=whole.index,
    )
    return replace(
        observed,
        hours=coarse.reindex(observed.index).where(observed.hours[coarse.columns].notna()),
        source=f"a forecast simulated from {observed.source}",
        remarks=(Remark(_NOTE), *observed.remarks),
    )


def _points(values: Floats, position: np.typing.NDArray[np.int64]) -> Floats:
    """Lines between whole numbers at each slot's start, and at the ends of each stretch of observations."""
    missing = np.pad(np.isnan(values), 1, constant_values=True)
    kept = (position == 0) | missing[:-2] | missing[2:]
    return bridge(np.where(kept, np.round(values), np.nan), SLOT_H - 1)


def _codes(weather: Weather, slot: np.typing.NDArray[np.int64], sun: Sun) -> Floats:
    """Each slot's code from its cloud and rain; at a station that sees no cloud, the code nearest its irradiance."""

    def slot_mean(values: Floats) -> Floats:
        return pd.Series(values).groupby(slot).transform("mean").to_numpy(dtype=float)

    cloud = slot_mean(bridge_cloud(weather.column("cloud_tenths")))
    seen = observed_codes(cloud, slot_mean(weather.column("rain_mm")))
    candidates = np.array([sky.value for sky in Sky], dtype=float)
    ghi = weather.column("ghi_w_m2")
    misses = [np.abs(slot_mean(ghi_of_codes(np.full(len(ghi), code), sun) - ghi)) for code in candidates]
    return np.where(np.isnan(seen), candidates[np.argmin(misses, axis=0)], seen)
