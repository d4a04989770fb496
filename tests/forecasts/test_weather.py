import csv
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pvlib
import pytest

from benchmarks import fit_weather
from forecasts import climate, sky
from forecasts.climate import Climate, climate_weather
from forecasts.errors import InputError, Note
from forecasts.simulated import simulate_forecast
from forecasts.sun import sun_over
from forecasts.weather import Location, NotCovered, Remark, bridge, day_hours
from tests.support.weather import XIKOU, hours_of, note_codes, steady_weather

DAY = hours_of("2026-07-01")


def ghi_of(code):
    return sky.ghi_of_codes(np.full(24, float(code)), sun_over(XIKOU, DAY))


@pytest.mark.parametrize(
    ("day", "timezone", "length"),
    [
        ("2026-03-29", "Asia/Taipei", 24),
        ("2026-03-29", "Europe/Berlin", 23),
        ("2026-10-25", "Europe/Berlin", 25),
        ("2026-03-08", "America/Havana", 23),  # has no midnight
        ("2026-11-01", "America/Havana", 25),  # has two
    ],
)
def test_a_day_has_its_own_hours(day, timezone, length):
    assert list(day_hours(date.fromisoformat(day), timezone).strftime("%Y-%m-%d")) == [day] * length


def test_a_part_keeps_only_its_own_notes():
    remarks = (Remark(Note("all", "Always.")), Remark(Note("some", "Filled."), DAY[[3, 4, 20]]))
    weather = replace(steady_weather(DAY), remarks=remarks)
    assert note_codes(weather.over(DAY[5:20])) == ["all"]
    assert weather.over(DAY[:12]).notes[1].message == "Filled. This concerns 2026-07-01 03:00 to 2026-07-01 05:00."
    with pytest.raises(NotCovered, match="It covers 2026-07-01 00:00 to 2026-07-02 00:00"):
        weather.over(hours_of("2026-07-02"))


def test_a_gap_is_bridged_whole_or_not_at_all():
    gap = np.nan
    bridged = bridge(np.array([gap, gap, 1, gap, gap, 4, gap, gap, gap, 8, gap, gap]), 2, hold_h=1)
    np.testing.assert_array_equal(bridged, [gap, 1, 1, 2, 3, 4, gap, gap, gap, 8, 8, gap])


def test_the_clear_sky_is_the_mean_of_pvlibs_over_each_hour():
    minutes = pd.date_range(DAY[0] + pd.Timedelta(seconds=30), periods=24 * 60, freq="min")
    exact = pvlib.location.Location(XIKOU.latitude, XIKOU.longitude, altitude=0).get_clearsky(minutes)["ghi"]
    assert sun_over(XIKOU, DAY).hourly_clear_ghi_w_m2 == pytest.approx(exact.resample("h").mean().to_numpy(), abs=1)


def test_all_41_codes_give_irradiance_that_falls_with_cloud_and_rain():
    noon = {code: ghi_of(code)[12] for code in range(1, 43) if code != 40}
    assert all(100 < value < 1050 for value in noon.values())
    ladder = [noon[code] for code in (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 14)]
    assert (np.diff(ladder) < 0).all()


def test_cwas_own_descriptions_lead_close_to_their_codes(shared_data):
    with (shared_data / "cwa/weather_codes.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {int(row["code"]) for row in rows} == set(sky.SKIES_OF_CODE)
    read = [(int(row["code"]), sky.code_of_words(row["zh"])) for row in rows if row["zh"] != "積冰"]
    assert all(code == found for code, found in read if code <= 7)
    assert np.mean([abs(ghi_of(code)[12] - ghi_of(found)[12]) for code, found in read]) < 100


def test_the_coefficients_are_what_the_script_fits(shared_data):
    year, both = (fit_weather.read_station(*years, data=shared_data) for years in ([2019], [2019, 2020]))
    for kind, factors in fit_weather.fit_sky_factors(year).items():
        assert sky.SKY_FACTORS[kind] == pytest.approx(factors, abs=0.005)
    assert fit_weather.fit_sunshine_factors(year) == pytest.approx(sky.SUNSHINE_FACTORS, abs=0.005)
    for name, values in vars(fit_weather.fit_climate(both)).items():
        assert getattr(climate.KINMEN, name) == pytest.approx(values, abs=0.011)
    assert fit_weather.fit_daily_swing(both) == (climate.DAILY_SWING_C, climate.WARMEST_SOLAR_HOUR)


def test_climate_gives_the_months_means_and_degrades_the_plan():
    weather = climate_weather(XIKOU, DAY, Climate(range(1, 13), [4] * 12, [0.5] * 12)).over(DAY)
    assert weather.column("temperature_c").mean() == pytest.approx(7)
    assert weather.column("temperature_c").argmax() in (13, 14)
    assert weather.column("ghi_w_m2") == pytest.approx(sun_over(XIKOU, DAY).hourly_clear_ghi_w_m2 / 2)
    assert [note.degrades for note in weather.notes] == [True]


def test_a_far_site_is_told_whose_climate_it_gets():
    taipei = Location(25.04, 121.51, "Asia/Taipei")
    assert "Kinmen is 333 km from this site" in climate_weather(taipei, DAY).notes[0].message
    assert "km" not in climate_weather(XIKOU, DAY).notes[0].message
    assert "Kinmen" not in climate_weather(taipei, DAY, climate.KINMEN).notes[0].message


def test_a_climate_needs_twelve_months():
    with pytest.raises(InputError, match="wind_m_s has 11 values"):
        Climate([20] * 12, [4] * 11, [0.5] * 12)


def test_a_simulated_forecast_knows_only_what_cwa_would_send():
    temperature = np.full(24, 20.4)
    temperature[[1, 3]] = [35, 22.6]
    rain = np.where(np.arange(24) == 13, 2.0, 0)
    observed = steady_weather(DAY, temperature_c=temperature, wind_m_s=17, ghi_w_m2=1, cloud_tenths=2, rain_mm=rain)
    forecast = simulate_forecast(observed, XIKOU).over(DAY)
    assert forecast.column("temperature_c")[:4].tolist() == [20, 21, 22, 23]
    assert (forecast.column("wind_m_s") == 11).all()
    assert forecast.column("ghi_w_m2")[9:15] == pytest.approx([*ghi_of(1)[9:12], *ghi_of(14)[12:15]])
    assert (forecast.kind, note_codes(forecast)) == ("station", ["simulated_weather"])


def test_without_cloud_the_simulated_code_comes_from_irradiance():
    forecast = simulate_forecast(steady_weather(DAY, ghi_w_m2=1.1 * ghi_of(7)), XIKOU)
    assert forecast.column("ghi_w_m2") == pytest.approx(ghi_of(7))


def test_a_simulated_forecast_covers_just_what_was_observed():
    later = hours_of("2026-07-05")
    forecast = simulate_forecast(steady_weather(DAY.append(later)), XIKOU)
    assert forecast.covers(DAY.append(later))
    assert not forecast.covers(hours_of("2026-07-02")[:1])
