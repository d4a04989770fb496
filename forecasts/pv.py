"""The output of a fixed photovoltaic array.

For each quarter hour, pvlib splits irradiance into beam and diffuse (Erbs), turns it onto the panels' plane (Hay and
Davies) and gives the cells' temperature (Sandia, open rack).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasts.sun import Sun, sun_over
from forecasts.weather import Floats, Location, Weather
from forecasts.wind import WindTurbine

_GROUND_ALBEDO = 0.2


@dataclass(frozen=True)
class PvArray:
    """`rated_kw` is DC at standard test conditions, and the azimuth is clockwise from north.

    `losses` is the share lost between the cells and the meter, the inverter's included. The output is clipped at
    `inverter_kw`, or at `rated_kw` when that is None.
    """

    rated_kw: float
    tilt_deg: float = 20.0
    azimuth_deg: float = 180.0
    losses: float = 0.14
    temperature_coefficient_per_c: float = -0.0047
    inverter_kw: float | None = None

    @property
    def max_kw(self) -> float:
        return self.rated_kw if self.inverter_kw is None else self.inverter_kw


def pv_output_kw(array: PvArray, location: Location, weather: Weather, turbine: WindTurbine | None = None) -> pd.Series:
    """Mean AC output in each hour; NaN where the weather is missing.

    Eq. 22 of Yeh et al. 2022, `rated * G / 1000 * (1 + coefficient * (cell - 25))`, with G on the panels' plane
    in W/m2 and the cell's temperature in Celsius from Sandia's model. The panels are cooled by the wind as it is
    scaled for the site's `turbine`, or by the default scales if there is none.
    """
    import pvlib  # as in `forecasts.sun`

    plane_w_m2 = _plane_irradiance(array, weather.column("ghi_w_m2"), sun_over(location, weather.index))
    air_c = weather.column("temperature_c")[:, None]
    wind_m_s = (turbine or WindTurbine(rated_kw=0)).site_wind_m_s(weather)[:, None]
    mounting = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_polymer"]
    cell_c = pvlib.temperature.sapm_cell(plane_w_m2, air_c, wind_m_s, **mounting)
    dc_kw = pvlib.pvsystem.pvwatts_dc(plane_w_m2, cell_c, array.rated_kw, array.temperature_coefficient_per_c)
    ac_kw = np.clip(dc_kw * (1 - array.losses), 0, array.max_kw)
    return pd.Series(ac_kw.mean(axis=1), index=weather.hours.index, name="pv_kw")


def _plane_irradiance(array: PvArray, hourly_ghi_w_m2: Floats, sun: Sun) -> Floats:
    """W/m2 on the panels in each quarter hour: Erbs's split into beam and diffuse, then Hay and Davies's sky."""
    import pvlib

    # The hour's light is spread as a clear sky's would be, so that none of a sunrise hour's arrives before sunrise.
    hourly_clear = sun.hourly_clear_ghi_w_m2[:, None]
    spread = np.divide(sun.clear_ghi_w_m2, hourly_clear, out=np.ones_like(sun.zenith_deg), where=hourly_clear > 0)
    ghi = hourly_ghi_w_m2[:, None] * spread
    parts = pvlib.irradiance.erbs(ghi, sun.zenith_deg, sun.day_of_year)
    above_air = pvlib.irradiance.get_extra_radiation(sun.day_of_year)
    plane = pvlib.irradiance.get_total_irradiance(
        array.tilt_deg,
        array.azimuth_deg,
        sun.zenith_deg,
        sun.azimuth_deg,
        dni=np.minimum(parts["dni"], above_air),
        ghi=ghi,
        dhi=parts["dhi"],
        dni_extra=above_air,
        albedo=_GROUND_ALBEDO,
        model="haydavies",
    )
    return np.asarray(plane["poa_global"])
