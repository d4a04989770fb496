"""The output of a wind turbine."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasts.weather import Floats, Weather

# CWA does not say at what height its forecast wind blows. This is the standard height of a measurement.
_REFERENCE_HEIGHT_M = 10.0


@dataclass(frozen=True)
class WindTurbine:
    """A power curve, and how the wind of each source becomes the wind at the hub.

    CWA's winter forecasts for Lieyu ran at twice what the Kinmen station measured, hence `forecast_scale`.
    """

    rated_kw: float
    cut_in_m_s: float = 3.0
    rated_m_s: float = 12.0
    cut_out_m_s: float = 25.0
    hub_height_m: float = 20.0
    shear_exponent: float = 0.14
    forecast_scale: float = 0.5
    station_scale: float = 1.0

    def site_wind_m_s(self, weather: Weather) -> Floats:
        """The weather's wind, scaled for its source to what blows at the site."""
        return weather.column("wind_m_s") * (self.forecast_scale if weather.kind == "forecast" else self.station_scale)


def wind_output_kw(turbine: WindTurbine, weather: Weather) -> pd.Series:
    """Output in each hour; NaN where the wind is missing.

    Eq. 21 of Yeh et al. 2022: a straight line from the cut-in to the rated speed, and nothing from cut-out on.
    The wind is scaled for its source and carried up to the hub by the power law.
    """
    shear = (turbine.hub_height_m / _REFERENCE_HEIGHT_M) ** turbine.shear_exponent
    hub_m_s = turbine.site_wind_m_s(weather) * shear
    share = np.clip((hub_m_s - turbine.cut_in_m_s) / (turbine.rated_m_s - turbine.cut_in_m_s), 0, 1)
    output_kw = np.where(hub_m_s >= turbine.cut_out_m_s, 0.0, turbine.rated_kw * share)
    return pd.Series(output_kw, index=weather.hours.index, name="wind_kw")
