"""Made-up station observations in Kinmen's climate, for the sample replay."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from forecasts.climate import climate_weather
from forecasts.sky import ghi_of_codes, observed_codes
from forecasts.stations.file import W_M2_PER_MJ_M2
from forecasts.sun import sun_over
from forecasts.weather import SAMPLE_LABEL, TAIPEI, Floats, Location


def sample_observations(hours: pd.DatetimeIndex, location: Location, seed: int = 0) -> pd.DataFrame:
    """A station file for consecutive hours, ready for `to_csv(index=False)`. It is indexed by `hours`."""
    random = np.random.default_rng(seed)

    def spells(lasting_h: float) -> Floats:
        """Noise of unit deviation that changes over about that many hours."""
        kept = np.exp(-1 / lasting_h)
        shocks = random.standard_normal(len(hours)) * np.sqrt(1 - kept**2)
        return np.asarray(lfilter([1], [1, -kept], shocks, zi=[kept * random.standard_normal()])[0])

    usual = climate_weather(location, hours)
    gloom = spells(20)
    cloud_tenths = np.clip(np.round(6 + 4 * gloom), 0, 10)
    rain_mm = np.maximum(3 * (gloom - 1.3), 0).round(1)
    ghi_w_m2 = ghi_of_codes(observed_codes(cloud_tenths, rain_mm), sun_over(location, hours))
    taipei = hours.tz_convert(TAIPEI)
    return pd.DataFrame(
        {
            "Date": taipei.strftime("%Y-%m-%d"),
            "ObsTime": taipei.hour + 1,
            "Temperature": (usual.column("temperature_c") + 1.8 * spells(60)).round(1),
            "WS": (usual.column("wind_m_s") * np.exp(0.4 * spells(12) - 0.08)).round(1),
            "Precp": rain_mm,
            "GloblRad": (ghi_w_m2 * np.clip(1 + 0.12 * spells(2), 0.6, 1.1) / W_M2_PER_MJ_M2).round(2),
            "Cloud Amount": cloud_tenths,
            "note": SAMPLE_LABEL,
        },
        index=hours,
    )
