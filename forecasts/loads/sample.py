"""A made-up history for trying things out. Whoever writes it to a file labels it with `MADE_UP`."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.loads.typical import BY_HOUR, TypicalLoads, typical_shape

MADE_UP = "made-up sample"


def sample_loads(
    hours: pd.DatetimeIndex, temperature_c: "pd.Series[float] | None" = None, seed: int = 0
) -> pd.DataFrame:
    """Loads of a 116 kW village that follow the hour, the week and the temperature, with the temperature used.

    An hour's values depend on its time, its temperature and the seed, not on which other hours are asked for.
    """
    number = hours.as_unit("s").asi8 // 3600
    season = np.cos(2 * np.pi * (hours.day_of_year.to_numpy() - 210) / 365)
    air_c = 21 + 7.5 * season + 2.5 * np.cos(2 * np.pi * (hours.hour.to_numpy() - 14) / 24)
    air_c += 1.5 * _wander(number, seed, stream=0)
    if temperature_c is not None:
        given_c = temperature_c.reindex(hours).to_numpy(dtype=float)
        air_c = np.where(np.isnan(given_c), air_c, given_c)
    weekend = hours.day_of_week.to_numpy() >= 5
    means = TypicalLoads()
    heat, cooling = (np.array(BY_HOUR[load])[hours.hour] / np.mean(BY_HOUR[load]) for load in ("heat_kw", "cooling_kw"))
    loads_kw = {
        "electric_kw": means.electric_mean_kw * typical_shape("electric_kw", hours) * np.where(weekend, 1.05, 0.98),
        "heat_kw": means.heat_mean_kw * heat * (0.5 + 0.13 * np.maximum(23 - air_c, 0)),
        "cooling_kw": means.cooling_mean_kw * cooling * 0.3 * np.maximum(air_c - 20, 0) * np.where(weekend, 1.1, 0.96),
    }
    for stream, (load, spread) in enumerate(zip(loads_kw, (0.04, 0.1, 0.08), strict=True), start=1):
        loads_kw[load] *= np.exp(spread * _wander(number, seed, stream))
    return pd.DataFrame({**loads_kw, "temperature_c": air_c}, index=hours).round(1)


def hospital_loads(
    hours: pd.DatetimeIndex, temperature_c: "pd.Series[float] | None" = None, seed: int = 0
) -> pd.DataFrame:
    """As `sample_loads`, for a hospital: wards that never close, and clinics on weekdays and half of Saturday."""
    number = hours.as_unit("s").asi8 // 3600
    air_c = sample_loads(hours, temperature_c, seed)["temperature_c"].to_numpy()
    clinics = (
        np.interp(hours.hour, (5, 9, 16, 21), (0, 1, 1, 0)) * np.array([1, 1, 1, 1, 1, 0.5, 0.1])[hours.day_of_week]
    )
    washing = np.interp(hours.hour, (4, 7, 13, 19, 23), (0, 1, 0.5, 0.8, 0))
    loads_kw = {
        "electric_kw": 700 + 450 * clinics,
        "heat_kw": (180 + 220 * washing) * (1 + 0.06 * np.maximum(22 - air_c, 0)),
        "cooling_kw": (300 + 85 * np.maximum(air_c - 16, 0)) * (0.85 + 0.55 * clinics),
    }
    for stream, (load, spread) in enumerate(zip(loads_kw, (0.03, 0.08, 0.06), strict=True), start=1):
        loads_kw[load] *= np.exp(spread * _wander(number, seed, stream))
    return pd.DataFrame({**loads_kw, "temperature_c": air_c}, index=hours).round(1)


SAMPLE_LOADS = {"village": sample_loads, "hospital": hospital_loads}


def _wander(hour_number: NDArray[np.int64], seed: int, stream: int) -> NDArray[np.float64]:
    """Noise of deviation 1: waves of random phase, from a few hours to a few weeks long."""
    random = np.random.default_rng([seed, stream])
    periods_h = np.exp(random.uniform(np.log(2), np.log(600), 48))
    phases = random.uniform(0, 2 * np.pi, 48)
    waves = np.sin(2 * np.pi * hour_number[:, None] / periods_h + phases)
    return np.asarray(waves.sum(axis=1) * np.sqrt(2 / 48))
