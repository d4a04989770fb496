from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecasts.calibration import Correction, output_scale, pv_scale_from_clear_days, without_curtailed
from forecasts.climate import climate_weather
from forecasts.pv import PvArray, pv_output_kw
from forecasts.sky import ghi_of_codes
from forecasts.sun import sun_over
from forecasts.weather import Location
from forecasts.wind import WindTurbine, wind_output_kw
from tests.support.weather import XIKOU, hours_of, steady_weather

WINTER = hours_of("2026-12-21")
WEEKS = pd.date_range("2026-06-01", periods=24 * 28, freq="h", tz="Asia/Taipei")
AFTER = WEEKS[-1] + pd.Timedelta(hours=1)


def under(codes, hours, location=XIKOU):
    ghi = ghi_of_codes(np.broadcast_to(codes, len(hours)).astype(float), sun_over(location, hours))
    return steady_weather(hours, temperature_c=climate_weather(location, hours).column("temperature_c"), ghi_w_m2=ghi)


def winter_kw(location=XIKOU, **array):
    return pv_output_kw(PvArray(100, **array), location, under(1, WINTER, location))


def test_a_flat_array_follows_equation_22():
    cell_c = 30 + 800 * np.exp(-3.56 - 0.075 * 3) + 3 * 0.8  # Sandia's open rack, at 3 m/s
    weather = steady_weather(hours_of("2026-06-21")[12:13], ghi_w_m2=800.0, temperature_c=30.0)
    output = pv_output_kw(PvArray(75, tilt_deg=0, losses=0.1, temperature_coefficient_per_c=-0.004), XIKOU, weather)
    assert output.iloc[0] == pytest.approx(75 * 0.8 * (1 - 0.004 * (cell_c - 25)) * 0.9, rel=1e-3)


def test_tilt_and_azimuth_follow_the_sun():
    assert winter_kw(tilt_deg=40).sum() > 1.3 * winter_kw(tilt_deg=0).sum() > 2 * winter_kw(azimuth_deg=0).sum()
    assert winter_kw(azimuth_deg=90).argmax() < 12 < winter_kw(azimuth_deg=270, tilt_deg=45).argmax()
    south = Location(-34, 118, "Asia/Taipei")
    assert winter_kw(south, tilt_deg=60, azimuth_deg=0).max() > winter_kw(south, tilt_deg=60).max()


def test_output_is_zero_at_night_and_clipped_at_the_inverter():
    output = winter_kw(inverter_kw=40)
    assert output.max() == 40
    assert not output.iloc[:6].any()
    assert not output.iloc[18:].any()


def test_any_light_at_any_hour_gives_a_possible_output():
    output = pv_output_kw(PvArray(100, tilt_deg=90, azimuth_deg=90), XIKOU, steady_weather(WINTER, ghi_w_m2=1400.0))
    assert output.between(0, 100).all()


def test_missing_weather_gives_missing_output():
    weather = steady_weather(WINTER[11:13], ghi_w_m2=[np.nan, 500], wind_m_s=[np.nan, 5])
    assert pv_output_kw(PvArray(100), XIKOU, weather).isna().tolist() == [True, False]
    assert wind_output_kw(WindTurbine(30), weather).isna().tolist() == [True, False]


def test_wind_follows_equation_21():
    weather = steady_weather(WINTER[:7], wind_m_s=[0, 3, 7.5, 12, 24.9, 25, 40])
    assert wind_output_kw(WindTurbine(30, hub_height_m=10), weather).tolist() == [0, 0, 15, 30, 30, 0, 0]


@pytest.mark.parametrize(("kind", "expected_kw"), [("forecast", 10), ("station", 20), ("climate", 20)])
def test_wind_is_scaled_for_its_source_and_the_hub(kind, expected_kw):
    turbine = WindTurbine(30, hub_height_m=40, shear_exponent=0.5, forecast_scale=1, station_scale=1.5)
    assert wind_output_kw(turbine, steady_weather(WINTER, kind, wind_m_s=3.0)).iloc[0] == expected_kw


@pytest.fixture(scope="module")
def modelled():
    """Four weeks in which every fourth day is clear, one is evenly grey and two are changeable."""
    codes = np.random.default_rng(0).choice([1, 7, 14], len(WEEKS))
    codes[WEEKS.day % 4 == 0], codes[WEEKS.day % 4 == 1] = 1, 7
    return pv_output_kw(PvArray(75), XIKOU, under(codes, WEEKS))


def test_the_scale_is_learnt_past_spikes_outages_and_a_stuck_meter(modelled):
    measured = 0.8 * modelled
    measured.iloc[[12, 36, 60]] = [1e26, -500, np.nan]
    measured[WEEKS.day == 10], measured[WEEKS.day == 11] = 0, 33
    assert output_scale(measured, modelled, AFTER).factor == pytest.approx(0.8)


def test_only_recent_hours_that_have_ended_count(modelled):
    known_at = pd.Timestamp("2026-06-15 12:30", tz="Asia/Taipei")
    measured = modelled.where(known_at.floor("h") > WEEKS, 2 * modelled)
    assert output_scale(measured, modelled, known_at).factor == pytest.approx(1)
    assert output_scale(measured, modelled, AFTER + pd.Timedelta(days=26)) is None


@pytest.mark.parametrize("part", [slice(0), slice(48)])
def test_too_little_history_gives_no_correction(modelled, part):
    assert output_scale(modelled.iloc[part], modelled, AFTER) is None
    assert pv_scale_from_clear_days(PvArray(75), XIKOU, modelled.iloc[part], AFTER) is None


def test_a_meter_in_another_unit_gives_no_correction(modelled):
    assert output_scale(modelled / 1000, modelled, AFTER) is None
    assert output_scale(modelled * 1000, modelled, AFTER) is None


def test_clear_days_give_the_scale_without_past_weather(modelled):
    found = pv_scale_from_clear_days(PvArray(75), XIKOU, 0.8 * modelled.tz_convert("UTC"), AFTER)
    assert replace(found, factor=round(found.factor, 2)) == Correction(0.8, (modelled[WEEKS.day % 4 == 0] > 0).sum())
    assert pv_scale_from_clear_days(PvArray(75), XIKOU, modelled[WEEKS.day % 4 > 1], AFTER) is None


@pytest.mark.parametrize("swing_kw", [0, 8])
def test_hours_at_an_export_limit_do_not_calibrate_the_model(modelled, swing_kw):
    limit_kw = pd.Series(20 + np.random.default_rng(0).uniform(0, swing_kw, len(WEEKS)), WEEKS)
    measured = (0.9 * modelled).clip(upper=limit_kw)
    assert output_scale(measured, modelled, AFTER).factor < 0.8
    free = without_curtailed(measured, [limit_kw] if swing_kw else [], AFTER)
    assert output_scale(free, modelled, AFTER).factor == pytest.approx(0.9)
    assert without_curtailed(modelled, [limit_kw], AFTER).equals(modelled)


def test_panels_are_cooled_by_the_wind_that_the_turbine_sees():
    def output_kw(kind, wind_m_s, turbine=None):
        weather = replace(steady_weather(WINTER, ghi_w_m2=500.0, wind_m_s=wind_m_s), kind=kind)
        return pv_output_kw(PvArray(100), XIKOU, weather, turbine).sum()

    turbine = WindTurbine(10, forecast_scale=0.25, station_scale=2)
    assert output_kw("forecast", 16.0, turbine) == output_kw("station", 2.0, turbine) == output_kw("station", 4.0)
    assert output_kw("forecast", 8.0) == output_kw("station", 4.0) < output_kw("station", 8.0)
