"""What is believed of a meter history."""

import numpy as np
import pandas as pd
import pytest

from forecasts.loads.cleaning import LeftOut, fill_short_gaps, usable
from forecasts.loads.sample import sample_loads
from forecasts.loads.units import LOADS
from tests.support.made_up_sites import SITES

YEAR = sample_loads(pd.date_range("2019-01-01", periods=8760, freq="h", tz="Asia/Taipei"))
JULY = 190 * 24


@pytest.mark.parametrize("site", ["village", *SITES])
def test_a_sound_history_is_kept_whole_with_its_seasons_of_no_heat_or_cooling(site):
    history = YEAR if site == "village" else SITES[site]()[0]
    believed, counts = usable(history)
    pd.testing.assert_frame_equal(believed, history)
    assert counts == dict.fromkeys(LOADS, LeftOut())


@pytest.mark.parametrize("load", LOADS)
def test_frozen_negative_and_spike_hours_are_left_out_and_counted(load):
    history, column = YEAR.copy(), YEAR.columns.get_loc(load)
    history.iloc[JULY : JULY + 168, column] = 77.77
    history.iloc[[10, 11], column] = -3
    history.iloc[[20, 500, 900, 1300], column] = [1e26, np.inf, 2500, 65535]
    history.iloc[2000:2030, column] = 99_999
    believed, counts = usable(history)
    assert counts[load] == LeftOut(frozen=168, negative=2, spikes=34)
    assert believed[load].isna().equals(history[load] != YEAR[load])


def test_zero_is_frozen_only_while_the_electricity_meter_is_dead_too():
    history = YEAR.copy()
    history.iloc[JULY : JULY + 100, :3] = 0
    history.iloc[JULY + 500 : JULY + 600, 1:3] = 0
    assert usable(history)[1] == dict.fromkeys(LOADS, LeftOut(frozen=100))


def test_steady_loads_are_not_frozen():
    weekend = YEAR.index.day_of_week >= 5
    history = YEAR.assign(
        electric_kw=YEAR["electric_kw"].mask(weekend, 60.0), heat_kw=YEAR["heat_kw"].clip(lower=70), cooling_kw=40.0
    )
    assert usable(history)[1] == dict.fromkeys(LOADS, LeftOut())


def test_the_first_hot_day_after_months_on_standby_is_no_spike():
    history = YEAR[:2400].assign(cooling_kw=np.resize([0.4, 0.5, 0.6], 2400))
    history.iloc[-12:-4, 2] = np.linspace(150, 220, 8)
    assert usable(history)[1]["cooling_kw"] == LeftOut()


def test_only_short_gaps_between_readings_are_filled():
    gap = np.nan
    filled = fill_short_gaps(np.array([gap, 0, gap, gap, gap, 4, gap, gap, gap, gap, 9, gap]))
    np.testing.assert_array_equal(filled, [gap, 0, 1, 2, 3, 4, gap, gap, gap, gap, 9, gap])


@pytest.mark.parametrize(("days", "share"), [(365, 0.02), (365, 0.08), (21, 0.03)])
def test_an_error_code_that_comes_often_does_not_become_the_usual_level(days, share):
    clean = YEAR[list(LOADS)].iloc[-24 * days :]
    faulty = np.random.default_rng(0).random(clean.shape) < share
    believed, counts = usable(clean.mask(faulty, 9999.0))
    pd.testing.assert_frame_equal(believed, clean.mask(faulty))
    assert [counts[load].spikes for load in LOADS] == faulty.sum(axis=0).tolist()


def test_a_short_daily_batch_far_above_the_other_loads_is_no_spike():
    batch = (YEAR.index.hour == 6) & (YEAR.index.month == 12)
    history = YEAR.assign(heat_kw=np.where(batch, 5000.0 + YEAR.index.day, 0))
    assert usable(history)[1]["heat_kw"] == LeftOut()


def test_a_season_that_starts_far_above_the_other_loads_is_no_spike():
    history = YEAR.assign(heat_kw=np.where(np.arange(8760) >= 8760 - 72, 20 * YEAR["electric_kw"], 0.5))
    assert usable(history)[1]["heat_kw"] == LeftOut()
