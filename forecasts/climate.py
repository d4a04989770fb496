"""A month's ordinary weather, for when there is no forecast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.seconds import HOUR_S
from forecasts.sky import ghi_of_share
from forecasts.sun import sun_over
from forecasts.weather import Floats, Location, Remark, Weather, unix_seconds

_MONTHS = 12
_NEAR_KM = 50


@dataclass(frozen=True)
class Climate:
    """Means for January to December. Wind is a station's; `clearness` is the share of clear-sky irradiance."""

    temperature_c: Sequence[float]
    wind_m_s: Sequence[float]
    clearness: Sequence[float]

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            if len(values) != _MONTHS:
                raise InputError(f"The climate's {name} has {len(values)} values. Give 12, January to December.")


# Fitted by `python -m benchmarks.fit_weather` on the Central Weather Administration's hourly observations at
# Kinmen (station 467110) in 2019 and 2020.
KINMEN_STATION = Location(24.4073, 118.2893, "Asia/Taipei")
KINMEN = Climate(
    temperature_c=(15.6, 15.5, 17.1, 19.9, 23.9, 27.2, 28.8, 29.5, 28.1, 25.1, 21.7, 16.7),
    wind_m_s=(3.2, 3.1, 3.1, 2.9, 2.7, 2.9, 2.8, 3.0, 3.1, 4.0, 4.2, 3.9),
    clearness=(0.62, 0.57, 0.49, 0.58, 0.53, 0.66, 0.78, 0.81, 0.75, 0.76, 0.75, 0.61),
)
DAILY_SWING_C, WARMEST_SOLAR_HOUR = (2.5, 13.4)


def solar_hour(location: Location, hours: pd.DatetimeIndex) -> Floats:
    """Mean solar time, 0 to 24, in which a day's warmth comes at the same hour in any time zone."""
    return (unix_seconds(hours) / HOUR_S + location.longitude / 15) % 24


def climate_weather(location: Location, hours: pd.DatetimeIndex, climate: Climate | None = None) -> Weather:
    """The ordinary weather of these hours, from the site's own climate or else Kinmen's."""
    normals = climate or KINMEN
    month = hours.month.to_numpy() - 1
    swing_c = DAILY_SWING_C * np.cos(2 * np.pi * (solar_hour(location, hours) - WARMEST_SOLAR_HOUR) / 24)
    table = {
        "temperature_c": np.array(normals.temperature_c, dtype=float)[month] + swing_c,
        "wind_m_s": np.array(normals.wind_m_s, dtype=float)[month],
        "ghi_w_m2": ghi_of_share(np.array(normals.clearness, dtype=float)[month], sun_over(location, hours)),
    }
    source = "the monthly climate of " + ("the site" if climate else "Kinmen")
    message = f"The weather is {source}, not a forecast."
    distance_km = location.distance_km(KINMEN_STATION.latitude, KINMEN_STATION.longitude)
    if climate is None and distance_km > _NEAR_KM:
        message += f" Kinmen is {distance_km:,.0f} km from this site: put the site's own climate in the configuration."
    remark = Remark(Note("climate_weather", message, degrades=True))
    return Weather(pd.DataFrame(table, index=hours), "climate", source, remarks=(remark,))
