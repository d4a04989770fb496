"""How far the site's own meters say that the PV and wind models are off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pandas as pd

from forecasts.climate import climate_weather
from forecasts.pv import PvArray, pv_output_kw
from forecasts.sky import Sky, ghi_of_codes
from forecasts.sun import sun_over
from forecasts.weather import HOUR, Location

_RECENT = pd.Timedelta(days=28)
_FEWEST_DAYS = 5
_FEWEST_HOURS = 40
# Beyond these the meter's unit or the configured rating is more likely wrong than the model.
_LOWEST_FACTOR, _HIGHEST_FACTOR = 0.1, 5.0
_SPIKE_TIMES_PEAK = 10
_STANDBY_SHARE_OF_PEAK = 0.05

_AT_LIMIT, _HELD_SHARE = 0.02, 0.08
_FLAT_HOURS, _FEWEST_FLAT = 3, 3

_CLEAR_DAYS = 3
_CLEAR_SHAPE_ERROR = 0.1
_WHOLE_DAY_SHARE = 0.95
_BRIGHT_SHARE = 0.85


@dataclass(frozen=True)
class Correction:
    """Multiply the model's output by `factor`, then clip it at the rating. It was learnt from `hours` hours."""

    factor: float
    hours: int


def output_scale(measured_kw: pd.Series, modelled_kw: pd.Series, known_at: datetime) -> Correction | None:
    """Measured over modelled energy in the four weeks that ended by `known_at`; None without a believable one."""
    pairs = _usable_pairs(_recent(measured_kw, known_at), _recent(modelled_kw, known_at))
    working = pairs[pairs["modelled"] > 0]
    if len(working) < _FEWEST_HOURS or working["day"].nunique() < _FEWEST_DAYS:
        return None
    return _correction(pairs["measured"].sum() / pairs["modelled"].sum(), len(working))


def pv_scale_from_clear_days(
    array: PvArray, location: Location, measured_kw: pd.Series, known_at: datetime
) -> Correction | None:
    """The PV model's scale when no past weather is at hand: the best recent days against a clear sky.

    A day counts as clear when its output has the clear sky's shape. None if there were not three such days.
    """
    measured_kw = _recent(measured_kw, known_at).tz_convert(location.timezone)
    if measured_kw.empty:
        return None
    hours = pd.date_range(measured_kw.index[0] - 24 * HOUR, measured_kw.index[-1] + 24 * HOUR, freq="h")
    usual = climate_weather(location, hours)
    ghi = ghi_of_codes(np.full(len(hours), float(Sky.CLEAR.value)), sun_over(location, hours))
    clear_kw = pv_output_kw(array, location, replace(usual, hours=usual.hours.assign(ghi_w_m2=ghi)))

    pairs = _usable_pairs(measured_kw, clear_kw)
    sums = pairs.groupby("day")[["measured", "modelled"]].sum()
    ratio = sums["measured"] / sums["modelled"]
    misfit = (pairs["measured"] - pairs["modelled"] * pairs["day"].map(ratio)).abs().groupby(pairs["day"]).sum()
    possible = clear_kw.groupby(_days(hours)).sum().reindex(sums.index)
    is_clear = (misfit < _CLEAR_SHAPE_ERROR * sums["measured"]) & (sums["modelled"] > _WHOLE_DAY_SHARE * possible)
    # An evenly grey day has the right shape too, but it is never among the brightest.
    best = ratio[is_clear & (ratio > _BRIGHT_SHARE * ratio.quantile(0.9))]
    if len(best) < _CLEAR_DAYS:
        return None
    return _correction(best.median(), int((pairs["day"].isin(best.index) & (pairs["modelled"] > 0)).sum()))


def without_curtailed(measured_kw: pd.Series, limits_kw: Sequence[pd.Series], known_at: datetime) -> pd.Series:
    """Recent PV output without the hours in which it was held back: at a flat top, or at one of `limits_kw`."""
    kw = _recent(measured_kw, known_at)
    spell = kw.rolling(_FLAT_HOURS)
    flat = kw[(spell.min() >= (1 - _AT_LIMIT / 2) * spell.max()) & (kw > 0.9 * kw.quantile(0.95)) & (kw > 0)]
    held = kw >= (1 - _AT_LIMIT) * (flat.median() if len(flat) >= _FEWEST_FLAT else np.inf)
    for limit_kw in limits_kw:
        at_limit = ((kw / limit_kw.reindex(kw.index)) - 1).abs() <= _AT_LIMIT
        if at_limit.sum() >= _HELD_SHARE * (kw > 0).sum():  # more often than output merely passes that level
            held |= at_limit
    return kw[~held]


def _recent(power_kw: pd.Series, known_at: datetime) -> pd.Series:
    starts = pd.DatetimeIndex([], tz="UTC") if power_kw.empty else pd.DatetimeIndex(power_kw.index)
    age = pd.Timestamp(known_at) - starts
    recent: pd.Series = power_kw.set_axis(starts)[(age >= HOUR) & (age <= _RECENT)].dropna().astype(float)
    return recent.groupby(level=0).last()


def _usable_pairs(measured_kw: pd.Series, modelled_kw: pd.Series) -> pd.DataFrame:
    """The hours that have both, without spikes, and without days on which the plant was off or its meter stuck."""
    pairs = pd.DataFrame({"measured": measured_kw, "modelled": modelled_kw.reindex(measured_kw.index)}).dropna()
    peak_kw = pairs["modelled"].max()
    pairs = pairs[pairs["measured"].between(-_STANDBY_SHARE_OF_PEAK * peak_kw, _SPIKE_TIMES_PEAK * peak_kw)]
    pairs = pairs.assign(measured=pairs["measured"].clip(lower=0), day=_days(pd.DatetimeIndex(pairs.index)))
    days = pairs.groupby("day")[["measured", "modelled"]]
    moved = days.transform("max") - days.transform("min")
    return pairs[(moved["measured"] > 0) | (moved["modelled"] == 0)]


def _days(hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return hours.tz_localize(None).normalize()


def _correction(factor: float, hours: int) -> Correction | None:
    return Correction(float(factor), hours) if _LOWEST_FACTOR <= factor <= _HIGHEST_FACTOR else None
