"""Fit the sky factors (on 2019) and Kinmen's climate (on 2019 and 2020), and print them as the source has them.

python -m benchmarks.fit_weather
"""

import sys
from pathlib import Path

import numpy as np

from forecasts.climate import KINMEN_STATION, Climate, solar_hour
from forecasts.sky import Sky, bridge_cloud, observed_codes
from forecasts.sun import sun_over
from forecasts.weather_files import read_weather

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def read_station(*years, data=DATA):
    if not data.is_dir():
        sys.exit("The real data files are not at ../shared/data.")
    return read_weather([data / f"weather/467110_hourly_{year}.csv" for year in years], KINMEN_STATION, "")


def hourly_codes(weather):
    return observed_codes(bridge_cloud(weather.column("cloud_tenths")), weather.column("rain_mm"))


def fit_share(weather, variable, chosen):
    """Least squares for (a, b) in `irradiance = clear sky * (a + b * variable)`, which keeps the energy unbiased."""
    clear = sun_over(KINMEN_STATION, weather.index).hourly_clear_ghi_w_m2
    chosen = chosen & (clear > 0) & ~np.isnan(variable)
    # Dividing by the root of the clear sky weighs an hour by its energy, and makes the errors sum to zero.
    root = np.sqrt(clear[chosen])
    terms = np.column_stack([root, root * variable[chosen]])
    fitted = np.linalg.lstsq(terms, weather.column("ghi_w_m2")[chosen] / root)[0]
    return tuple(fitted.round(3).tolist())


def fit_sky_factors(weather):
    codes, height = hourly_codes(weather), sun_over(KINMEN_STATION, weather.index).height
    return {sky: fit_share(weather, height, codes == sky.value) for sky in Sky}


def fit_sunshine_factors(weather):
    return fit_share(weather, weather.column("sunshine_h"), True)


def fit_climate(weather):
    clear = sun_over(KINMEN_STATION, weather.index).hourly_clear_ghi_w_m2
    means = weather.hours.assign(clear=clear).groupby(weather.index.month).mean()
    return Climate(
        temperature_c=tuple(means["temperature_c"].round(1).tolist()),
        wind_m_s=tuple(means["wind_m_s"].round(1).tolist()),
        clearness=tuple((means["ghi_w_m2"] / means["clear"]).round(2).tolist()),
    )


def fit_daily_swing(weather):
    """The size and the peak hour of temperature's daily wave. A station reads it at the hour's end."""
    angle = 2 * np.pi * (solar_hour(KINMEN_STATION, weather.index) + 1) / 24
    wave = 2 * np.mean(weather.column("temperature_c") * np.exp(1j * angle))
    return round(float(abs(wave)), 1), round(float(np.angle(wave) / (2 * np.pi) * 24 % 24), 1)


def main():
    year, both = read_station(2019), read_station(2019, 2020)
    codes = hourly_codes(year)[year.column("ghi_w_m2") > 0]
    print("forecasts/sky.py")
    for sky, factors in fit_sky_factors(year).items():
        print(f"    {sky}: {factors},  # {np.sum(codes == sky.value)} hours")
    print(f"    SUNSHINE_FACTORS = {fit_sunshine_factors(year)}")
    print("forecasts/climate.py")
    print(f"    KINMEN = {fit_climate(both)}")
    print(f"    DAILY_SWING_C, WARMEST_SOLAR_HOUR = {fit_daily_swing(both)}")


if __name__ == "__main__":
    main()
