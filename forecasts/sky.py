"""From what is said or seen of the sky to irradiance. CWA forecasts neither irradiance nor cloud, only a code."""

from enum import Enum

import numpy as np

from forecasts.sun import Sun
from forecasts.weather import Floats, bridge


class Sky(Enum):
    """The skies that a station's cloud and rain tell apart. Each value is CWA's usual code for it."""

    CLEAR = 1
    PARTLY_CLOUDY = 4
    OVERCAST = 7
    RAIN = 14


# The share of clear-sky irradiance that arrives is `a + b * sine of the sun's elevation`, given here as (a, b).
# Fitted by `python -m benchmarks.fit_weather` on the Central Weather Administration's hourly observations at
# Kinmen (station 467110) in 2019.
SKY_FACTORS = {
    Sky.CLEAR: (0.822, 0.177),
    Sky.PARTLY_CLOUDY: (0.56, 0.292),
    Sky.OVERCAST: (0.23, 0.243),
    Sky.RAIN: (0.017, 0.197),
}
# From the same fit: the share is `a + b * hours of sunshine in the hour`.
SUNSHINE_FACTORS = (0.35, 0.656)

# A code's irradiance is the mean of its skies. "A, at times B" counts A twice, fog dims a sky towards the next one,
# and the steadier the rain, the more it counts. These mixes are a reading of CWA's wording, and are not fitted.
_CODES_OF_SKIES = {
    (Sky.CLEAR,): (1,),
    (Sky.CLEAR, Sky.CLEAR, Sky.PARTLY_CLOUDY): (2,),
    (Sky.CLEAR, Sky.PARTLY_CLOUDY, Sky.PARTLY_CLOUDY): (3, 24),
    (Sky.PARTLY_CLOUDY,): (4, 25),
    (Sky.PARTLY_CLOUDY, Sky.PARTLY_CLOUDY, Sky.OVERCAST): (5, 26),
    (Sky.PARTLY_CLOUDY, Sky.OVERCAST, Sky.OVERCAST): (6, 27),
    (Sky.OVERCAST,): (7, 28),
    (Sky.PARTLY_CLOUDY, Sky.PARTLY_CLOUDY, Sky.RAIN): (19, 21),
    (Sky.PARTLY_CLOUDY, Sky.RAIN): (20, 22, 29, 33),
    (Sky.PARTLY_CLOUDY, Sky.OVERCAST, Sky.RAIN, Sky.RAIN): (8, 15, 31, 35),
    (Sky.OVERCAST, Sky.OVERCAST, Sky.RAIN): (9, 16, 30, 34),
    (Sky.OVERCAST, Sky.RAIN): (10, 12, 17, 32, 36, 37, 38, 41),
    (Sky.OVERCAST, Sky.RAIN, Sky.RAIN): (11, 13, 18, 23),
    (Sky.RAIN,): (14, 39, 42),
}
SKIES_OF_CODE = {code: skies for skies, codes in _CODES_OF_SKIES.items() for code in codes}

# The longer phrases come first, since each holds a shorter one.
_DRY_WORDS = {"晴時多雲": 2, "多雲時晴": 3, "多雲時陰": 5, "陰時多雲": 6, "晴": 1, "多雲": 4, "陰": 7}
_WET_CODE_OF_DRY = {1: 19, 2: 19, 3: 8, 4: 8, 5: 9, 6: 10, 7: 11}

_CLEAR_BELOW_TENTHS = 4.5
_OVERCAST_FROM_TENTHS = 8.5


def code_of_words(words: str) -> int | None:
    """The nearest code for CWA's Chinese description of the weather, or None if it describes no sky."""
    dry = next((code for phrase, code in _DRY_WORDS.items() if phrase in words), None)
    if "雨" in words or "雪" in words:
        return _WET_CODE_OF_DRY[dry or 7]
    if "霧" in words:
        return 23 + min(dry or 4, 5)
    return dry


def bridge_cloud(cloud_tenths: Floats) -> Floats:
    """Cloud for every hour. It is observed every 3 hours by day, but not between 21:00 and 05:00."""
    return bridge(cloud_tenths, longest_h=8, hold_h=3)


def observed_codes(cloud_tenths: Floats, rain_mm: Floats) -> Floats:
    """The code for observed cloud and rain; NaN where the cloud is unknown."""
    return np.select(
        [
            np.isnan(cloud_tenths),
            rain_mm > 0,
            cloud_tenths >= _OVERCAST_FROM_TENTHS,
            cloud_tenths >= _CLEAR_BELOW_TENTHS,
        ],
        [np.nan, Sky.RAIN.value, Sky.OVERCAST.value, Sky.PARTLY_CLOUDY.value],
        Sky.CLEAR.value,
    )


def ghi_of_codes(codes: Floats, sun: Sun) -> Floats:
    """Mean global horizontal irradiance in W/m2 for each hour's code. Without a code it is known only at night."""
    share = np.full(len(codes), np.nan)
    height = sun.height
    for code in np.unique(codes[~np.isnan(codes)]):
        base, slope = np.mean([SKY_FACTORS[sky] for sky in SKIES_OF_CODE[int(code)]], axis=0)
        share = np.where(codes == code, base + slope * height, share)
    return ghi_of_share(share, sun)


def ghi_of_sunshine(sunshine_h: Floats, sun: Sun) -> Floats:
    """Angstrom and Prescott's relation, by the hour and against the clear sky."""
    base, slope = SUNSHINE_FACTORS
    return ghi_of_share(base + slope * sunshine_h, sun)


def ghi_of_share(share: Floats, sun: Sun) -> Floats:
    """That share of the clear sky's irradiance; zero at night even where the share is unknown."""
    clear = sun.hourly_clear_ghi_w_m2
    return np.where(clear > 0, share * clear, 0.0)


def bridge_ghi(ghi_w_m2: Floats, sun: Sun, longest_h: int) -> Floats:
    """Irradiance with gaps of at most `longest_h` daylight hours filled, under the sky of the hours around them."""
    clear = sun.hourly_clear_ghi_w_m2
    day = clear > 0
    share = np.full(len(clear), np.nan)
    # Around sunrise the clear sky is so dim that twilight alone can be many times it.
    share[day] = bridge(np.minimum(ghi_w_m2[day] / clear[day], 1), longest_h)
    return np.where(np.isnan(ghi_w_m2), ghi_of_share(share, sun), ghi_w_m2)
