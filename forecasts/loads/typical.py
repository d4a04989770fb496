"""Made-up loads of a subtropical village, for a site that has no history yet. Nothing here was measured."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# fmt: off
# Relative size in each hour from 00:00: homes with an evening peak, hot water at both ends of the day.
BY_HOUR = {
    "electric_kw": (72, 66, 62, 60, 61, 68, 84, 101, 106, 104, 105, 112,
                    115, 108, 103, 104, 112, 130, 150, 156, 149, 134, 112, 88),
    "heat_kw": (35, 28, 26, 26, 34, 70, 135, 160, 120, 85, 90, 125,
                110, 70, 60, 68, 105, 160, 200, 205, 185, 140, 90, 52),
    "cooling_kw": (72, 64, 58, 53, 49, 46, 45, 50, 62, 80, 102, 125,
                   145, 156, 158, 150, 136, 124, 122, 128, 130, 122, 106, 88),
}
# Relative size in the middle of each month from January.
BY_MONTH = {
    "electric_kw": (93, 92, 91, 93, 99, 107, 114, 114, 109, 100, 94, 93),
    "heat_kw": (175, 170, 140, 100, 70, 55, 50, 50, 55, 75, 110, 155),
    "cooling_kw": (0, 0, 0, 35, 110, 195, 255, 250, 205, 105, 15, 0),
}
# fmt: on


@dataclass(frozen=True)
class TypicalLoads:
    """Means over a year."""

    electric_mean_kw: float = 116.0
    heat_mean_kw: float = 50.0
    cooling_mean_kw: float = 60.0


def typical_loads(typical: TypicalLoads, hours: pd.DatetimeIndex) -> pd.DataFrame:
    means_kw = (typical.electric_mean_kw, typical.heat_mean_kw, typical.cooling_mean_kw)
    return pd.DataFrame(
        {load: mean_kw * typical_shape(load, hours) for load, mean_kw in zip(BY_HOUR, means_kw, strict=True)},
        index=hours,
    )


def typical_shape(load: str, hours: pd.DatetimeIndex) -> NDArray[np.float64]:
    """The load in those hours as a multiple of its yearly mean."""
    by_hour, by_month = np.array(BY_HOUR[load]), np.array(BY_MONTH[load])
    season = np.interp(hours.day_of_year, (np.arange(12) + 0.5) * 365 / 12, by_month / by_month.mean(), period=365)
    return np.asarray(season * by_hour[hours.hour] / by_hour.mean())
