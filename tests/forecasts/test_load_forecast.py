"""Load forecasts: typical, learnt, and from histories that are short, old or faulty."""

from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.loads import TARGETS, error, forecasts
from forecasts.calendar import Holidays
from forecasts.errors import InputError
from forecasts.loads.file import read_loads
from forecasts.loads.learn import forecast_loads
from forecasts.loads.sample import sample_loads
from forecasts.loads.typical import TypicalLoads, typical_loads
from forecasts.loads.units import LOADS
from tests.support.made_up_sites import SITES

YEAR = sample_loads(pd.date_range("2019-01-01", periods=8760, freq="h", tz="Asia/Taipei"))
DAY = "2019-07-17"
TYPICAL = TypicalLoads(100, 40, 50)


@cache
def site(name):
    return SITES[name]()


def forecast(history, day=DAY, *, truth=YEAR, ahead_h=3, warmer_c=0, holidays=None):
    hours = truth.loc[day].index
    air_c = None if warmer_c is None else truth.loc[day, "temperature_c"] + warmer_c
    known_at = hours[0] - pd.Timedelta(hours=ahead_h)
    return forecast_loads(history, hours, air_c, known_at=known_at, typical=TYPICAL, holidays=holidays or Holidays())


def notes(result):
    return {note.code: note for note in result.notes}


def test_typical_loads_have_the_given_yearly_means_and_seasons():
    loads = typical_loads(TYPICAL, YEAR.index)
    assert loads.mean().tolist() == pytest.approx([100, 40, 50], rel=0.01)
    assert loads.loc["2019-01", "cooling_kw"].sum() == 0
    assert loads.loc["2019-01", "heat_kw"].mean() > 2 * loads.loc["2019-07", "heat_kw"].mean()


def test_a_sample_hour_depends_on_the_seed_and_the_temperature_but_not_on_the_span():
    day = YEAR.loc[DAY]
    pd.testing.assert_frame_equal(sample_loads(day.index), day)
    assert not sample_loads(day.index, seed=1).equals(day)
    assert (sample_loads(day.index, day["temperature_c"] + 3)["cooling_kw"] > day["cooling_kw"]).all()
    assert YEAR["electric_kw"].mean() == pytest.approx(116, abs=1)


@pytest.mark.parametrize("history", [None, YEAR[:0], YEAR["2019-08-01":], YEAR * np.nan, YEAR[["temperature_c"]]])
def test_without_a_history_the_loads_are_typical_and_the_plan_degraded(history):
    result = forecast(history)
    pd.testing.assert_frame_equal(result.hours, typical_loads(TYPICAL, YEAR.loc[DAY].index))
    assert set(result.methods.values()) == {"typical"}
    assert notes(result)["typical_loads"].degrades


@pytest.mark.parametrize(("days", "method"), [(1, "typical"), (3, "similar-days"), (8, "regression")])
def test_less_history_steps_down_to_a_simpler_method_of_the_sites_own_size(days, method):
    large = YEAR * [10, 10, 10, 1]
    result = forecast(large[:"2019-07-16"][-24 * days :])
    assert result.methods == dict.fromkeys(LOADS, method)
    assert any(note.degrades for note in result.notes) == (method == "typical")
    assert (error(large, result.hours) < 25).all()


def test_one_load_without_readings_is_typical_alone():
    result = forecast(YEAR.drop(columns="heat_kw"))
    assert list(result.methods.values()) == ["regression", "typical", "regression"]
    assert notes(result)["typical_loads"].message.startswith("heat_kw:")


@pytest.mark.parametrize("ahead_h", [3, 2.5, 0, -10.25, 75, 24 * 40])
def test_nothing_that_ends_after_known_at_has_any_influence(ahead_h):
    unknown = YEAR.index + pd.Timedelta(hours=1) > YEAR.loc[DAY].index[0] - pd.Timedelta(hours=ahead_h)
    expected = forecast(YEAR[~unknown], ahead_h=ahead_h)
    for future in (1e26, 30.0, np.nan):
        history = YEAR.copy()
        history[unknown] = future
        result = forecast(history, ahead_h=ahead_h)
        pd.testing.assert_frame_equal(result.hours, expected.hours, check_exact=True)
        assert result.notes == expected.notes
    assert (error(YEAR, expected.hours) < 35).all()


def test_a_replan_keeps_the_measured_hours_and_follows_them():
    busy = YEAR.copy()
    busy.loc[DAY, "electric_kw"] *= 1.2
    usual, raised = (forecast(history, ahead_h=-12).hours["electric_kw"] for history in (YEAR, busy))
    assert raised[:12].tolist() == busy.loc[DAY, "electric_kw"][:12].tolist()
    assert 1.05 < raised[12:15].sum() / usual[12:15].sum() < 1.3


def test_meter_faults_are_counted_and_hardly_move_the_forecast():
    history = YEAR.copy()
    history.loc["2019-07-01":"2019-07-07", "electric_kw"] = 171.23
    history.loc["2019-07-16 10:00", "electric_kw"] = 1e26
    history.loc["2019-07-15 10:00":"2019-07-15 11:00", "electric_kw"] = -40
    result = forecast(history.drop(history.loc["2019-06-20"].index).sample(frac=1, random_state=0).tz_convert("UTC"))
    assert (error(forecast(YEAR).hours, result.hours) < 3).all()
    left_out, gaps = (note.message for note in result.notes[:2])
    assert "168 frozen, 2 negative, 1 spike" in left_out
    assert "3 in short gaps are filled in, 192 in long gaps are not" in gaps


@pytest.mark.parametrize("factor", [0.001, 1000])
def test_the_forecast_scales_with_the_site(factor):
    scaled = forecast(YEAR * [factor, factor, factor, 1])
    np.testing.assert_allclose(scaled.hours, forecast(YEAR).hours * factor, rtol=1e-6)


def test_a_warmer_day_needs_more_cooling_within_reason():
    cooling = [forecast(YEAR, warmer_c=warmer_c).hours["cooling_kw"] for warmer_c in (-30, -3, 0, 3, 25)]
    assert cooling[0].min() >= 0
    assert cooling[0].sum() < cooling[1].sum()
    assert cooling[1].sum() < 0.85 * cooling[2].sum() < 0.85**2 * cooling[3].sum()
    assert cooling[4].max() <= 1.5 * YEAR["cooling_kw"][:"2019-07-16"].max()


def test_plant_that_is_off_for_the_season_is_forecast_as_exactly_zero():
    history, holidays = site("office")
    for day in ("2019-11-20", "2019-12-01", "2019-12-16"):
        assert forecast(history, day, truth=history, holidays=holidays).hours["cooling_kw"].sum() == 0


def test_temperature_may_be_lacking_on_either_side():
    for result in (forecast(YEAR, warmer_c=None), forecast(YEAR[list(LOADS)])):
        assert not notes(result)["loads_without_temperature"].degrades
        assert (error(YEAR, result.hours) < 25).all()


def test_a_thermometer_that_failed_in_winter_does_not_make_july_look_like_a_heat_wave():
    history = YEAR.assign(temperature_c=YEAR["temperature_c"][:"2019-02-01"])
    assert (error(YEAR, forecast(history).hours) < 25).all()


@pytest.mark.parametrize(("last", "degrades"), [("2019-07-10", False), ("2019-06-01", True)])
def test_a_stale_history_is_used_and_named(last, degrades):
    result = forecast(YEAR[:last])
    assert notes(result)["load_history_stale"].degrades == degrades
    assert error(YEAR, result.hours)["electric_kw"] < 15


def test_a_year_long_ago_gives_its_season_even_when_a_meter_has_just_started():
    now = sample_loads(pd.date_range("2026-07-14 15:00", periods=33, freq="h", tz="Asia/Taipei"))
    result = forecast(pd.concat([YEAR, now]), "2026-07-15", truth=now)
    assert set(result.methods.values()) == {"similar-days"}
    assert (error(now, result.hours) < 25).all()


def test_a_holiday_is_forecast_as_one_and_does_not_drag_down_the_next_day():
    history, holidays = site("hospital")

    def morning_kw(day, calendar):
        return forecast(history, day, truth=history, holidays=calendar).hours["electric_kw"].iloc[8:12].mean()

    assert morning_kw("2019-10-03", holidays) < 1250 < 1450 < morning_kw("2019-10-03", Holidays(None))
    assert morning_kw("2019-10-04", holidays) > 1400
    assert morning_kw("2019-10-16", Holidays("DE", extra=(date(2019, 10, 16),))) < 1250


def test_holidays_include_substitute_days_and_an_unknown_country_is_named():
    assert date(2027, 3, 1) in Holidays()
    assert date(2027, 3, 1) not in Holidays(None)
    with pytest.raises(InputError, match="'XX'"):
        Holidays("XX")


@pytest.mark.parametrize(("day", "length"), [("2019-03-31", 23), ("2019-04-01", 24), ("2019-10-27", 25)])
def test_clock_changes(day, length):
    history, holidays = site("hospital")
    hours = forecast(history, day, truth=history, holidays=holidays).hours
    assert len(hours) == length
    assert error(history, hours)["electric_kw"] < 8


def test_a_lasting_change_of_level_is_followed_within_a_week():
    grown = YEAR.copy()
    grown.loc["2019-07-10":, "electric_kw"] *= 2
    assert error(grown, forecast(grown).hours)["electric_kw"] < 10


@pytest.mark.filterwarnings("error")
@given(seed=st.integers(0, 10**6), ahead_h=st.integers(-30, 400), length_h=st.integers(1, 1500))
def test_any_history_gives_loads_that_a_site_could_have(seed, ahead_h, length_h):
    random = np.random.default_rng(seed)
    history = YEAR[:DAY][-length_h:].copy()
    for _ in range(random.integers(12)):
        start, length = random.integers(length_h), int(10 ** random.uniform(0, 3.2))
        hours = slice(start, start + length, random.choice([1, 1, 2, 24]))
        history.iloc[hours, random.integers(4)] = random.choice([np.nan, 0, -1, 1e26, -np.inf, 55.5])
    hours = forecast(history, ahead_h=ahead_h).hours
    assert hours.shape == (24, 3)
    assert ((hours >= 0) & (hours < 1500)).all(axis=None)


@pytest.mark.parametrize("name", SITES)
def test_other_kinds_of_site_are_forecast_better_than_by_last_week(name):
    history, holidays = site(name)
    hours, _ = forecasts(history, holidays, every=11)
    ours, last_week = error(history, hours), error(history, history.shift(168).loc[hours.index])
    assert (ours.dropna() < 0.85 * last_week.dropna()).all()


def test_the_campus_meets_its_targets_on_every_third_day(shared_data):
    campus = read_loads(shared_data / "loads" / "campus_2019.csv", "Asia/Taipei").hours
    assert (error(campus, forecasts(campus, Holidays(), every=3)[0]) <= TARGETS).all()


def test_a_long_history_without_nights_is_not_called_short():
    result = forecast(YEAR[YEAR.index.hour >= 6])
    assert "at some hour of the clock" in notes(result)["typical_loads"].message
