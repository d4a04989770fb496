"""The median of the past days that are most like the day to forecast."""

import numpy as np

from forecasts.loads.cleaning import Floats
from forecasts.loads.days import Calendar

HALF_LIFE_DAYS = 7.0
SAME_SEASON_WEIGHT, SEASON_HALF_WIDTH_DAYS = 0.03, 20.0
SIMILAR_WARMTH_C = 2.5


def similar_day_weights(days: Calendar, alike: Floats, air_c: Floats | None) -> Floats:
    """Highest for days of the same type that are recent or of the same season, and were about as warm."""
    age = (days.dates[-1] - days.dates).astype(float)
    from_season = np.abs((age + 182.6) % 365.25 - 182.6)
    nearness = 0.5 ** (age / HALF_LIFE_DAYS) + SAME_SEASON_WEIGHT * 0.5 ** (from_season / SEASON_HALF_WIDTH_DAYS)
    weights = alike[-1] * nearness
    if air_c is not None:
        known = ~np.isnan(air_c)
        warmer_c = np.nansum(air_c - air_c[-1], axis=1) / np.maximum(known.sum(axis=1), 1)
        weights *= np.where(known.any(axis=1), (1 + (warmer_c / SIMILAR_WARMTH_C) ** 2) ** -2, 0.25)
    return np.asarray(weights)


def similar_days_forecast(kw: Floats, weights: Floats) -> Floats:
    """For each hour, the mean of the middle half by weight: as deaf to odd days as a median, and less jumpy."""
    order = np.argsort(kw, axis=0)
    ordered = np.take_along_axis(kw, order, axis=0)
    below = np.cumsum(np.where(np.isnan(ordered), 0.0, weights[order]), axis=0)
    shares = np.diff(np.clip(below / below[-1], 0.25, 0.75), axis=0, prepend=0.25)
    return np.asarray(np.nansum(shares * ordered, axis=0) / 0.5)
