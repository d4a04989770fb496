"""The sky, PV and wind models against what was measured on Kinmen. Exits with 1 if a target is missed on 2020.

python -m benchmarks.weather
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.fit_weather import DATA, hourly_codes, read_station
from forecasts.climate import KINMEN_STATION, climate_weather
from forecasts.pv import PvArray, pv_output_kw
from forecasts.simulated import simulate_forecast
from forecasts.sky import ghi_of_codes, ghi_of_sunshine
from forecasts.sun import sun_over
from forecasts.weather_files import read_weather
from forecasts.wind import WindTurbine, wind_output_kw

GHI_TARGET = 0.22
PV_TARGET = 0.88


def relative_error(estimate, measured):
    """Mean absolute error over the mean."""
    return np.abs(estimate - measured).mean() / measured.mean()


def irradiance(fitted_on, scored_on):
    sun = sun_over(KINMEN_STATION, scored_on.index)
    clear, measured = sun.hourly_clear_ghi_w_m2, scored_on.column("ghi_w_m2")
    clear_before = sun_over(KINMEN_STATION, fitted_on.index).hourly_clear_ghi_w_m2
    by_class = ghi_of_codes(hourly_codes(scored_on), sun)
    estimates = {
        "one factor for all days (baseline 38 %)": clear * fitted_on.column("ghi_w_m2").sum() / clear_before.sum(),
        f"observed sky classes (target at most {100 * GHI_TARGET:.0f} %)": by_class,
        "one class for each 3 hours, as `simulated`": simulate_forecast(scored_on, KINMEN_STATION).column("ghi_w_m2"),
        "observed sunshine": ghi_of_sunshine(np.nan_to_num(scored_on.column("sunshine_h")), sun),
    }
    daylight = (clear > 0) & ~np.isnan(by_class)
    print(f"Kinmen 2020 GHI, fitted on 2019: {daylight.sum()} of {np.sum(clear > 0)} daylight hours have a sky class")
    for name, estimate in estimates.items():
        error = relative_error(estimate[daylight], measured[daylight])
        bias = estimate[daylight].mean() / measured[daylight].mean() - 1
        print(f"  {name:<46} error {100 * error:4.1f} %   bias {100 * bias:+.1f} %")
    return relative_error(by_class[daylight], measured[daylight]) <= GHI_TARGET


def daily_pv(station):
    metered = pd.read_csv(DATA / "pv/jinsha_528kw_daily.csv", index_col="date")["energy_kwh"]
    hourly = pv_output_kw(PvArray(rated_kw=528), KINMEN_STATION, station)
    modelled = hourly.groupby(station.index.strftime("%Y-%m-%d")).sum().reindex(metered.index)
    year = metered.index.str[:4]
    running = metered > modelled / 2
    print(f"\nJinsha 528 kW plant, daily, default array on the station's weather (target r at least {PV_TARGET})")
    for name, chosen in {
        "2020, the year that is scored": year == "2020",
        "2019": year == "2019",
        "both years": year != "",
        f"both, less {np.sum(~running)} days under half the model": running,
    }.items():
        days, model = metered[chosen], modelled[chosen]
        r = model.corr(days)
        print(
            f"  {name:<40} {len(days)} days   r = {r:.3f} {'met   ' if r >= PV_TARGET else 'MISSED'}"
            f"   metered / modelled = {days.sum() / model.sum():.2f}"
        )
    return modelled.corr(metered[year == "2020"]) >= PV_TARGET


def real_forecasts(station):
    print("\nLieyu's forecasts of 2020 against the Kinmen station, 6 km away: means, and mean absolute errors")
    print(f"  {'':<18}{'forecast':>9}{'station':>9}{'error':>8}{'climate error':>15}")
    for path in sorted(DATA.glob("cwa/xml_old_3day_085_kinmen_2020-*.xml")):
        forecast = read_weather([path], KINMEN_STATION, "烈嶼鄉")
        hours = forecast.index
        predicted, usual = quantities(forecast.over(hours)), quantities(climate_weather(KINMEN_STATION, hours))
        measured = quantities(station.over(hours))
        for name in ("temperature, C", "wind, m/s", "wind of 30 kW"):
            # The station's readings for an instant stand in the hour that ends there.
            measured[name] = quantities(station.over(hours - pd.Timedelta(hours=1)))[name]
        print(f"  issued {forecast.issued_at:%Y-%m-%d %H:%M}, {len(hours)} hours")
        for name, values in measured.items():
            error, usual_error = (np.abs(other[name] - values).mean() for other in (predicted, usual))
            print(f"  {name:<18}{predicted[name].mean():9.1f}{values.mean():9.1f}{error:8.1f}{usual_error:15.1f}")


def quantities(weather):
    daylight = sun_over(KINMEN_STATION, weather.index).hourly_clear_ghi_w_m2 > 0
    return {
        "temperature, C": weather.column("temperature_c"),
        "wind, m/s": weather.column("wind_m_s"),
        "daylight GHI, W/m2": weather.column("ghi_w_m2")[daylight],
        "PV of 75 kW": pv_output_kw(PvArray(rated_kw=75), KINMEN_STATION, weather).to_numpy()[daylight],
        "wind of 30 kW": wind_output_kw(WindTurbine(rated_kw=30), weather).to_numpy(),
    }


def main():
    both = read_station(2019, 2020)
    met = [irradiance(read_station(2019), read_station(2020)), daily_pv(both)]
    real_forecasts(both)
    print("\nBoth targets are met on 2020." if all(met) else "\nA target is MISSED on 2020.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
