"""A robust regression for each hour, on how days departed from the recent days of their type.

Loads are in units of their own mean, so no constant here depends on a site's size.
"""

from dataclasses import dataclass

import numpy as np

from forecasts.loads.cleaning import Floats
from forecasts.loads.days import HOURS, Calendar
from forecasts.loads.outlook import Outlook

QUICK_HALF_LIFE_DAYS, SLOW_HALF_LIFE_DAYS = 2.5, 10.0  # of the two means that make the baseline
LEARNING_HALF_LIFE_DAYS = 60.0
OTHER_TYPES_WEIGHT = 0.3
SIMILAR_WARMTH_C = 6.0
WALLS_LAG_H = 8.0
NEIGHBOURING_HOURS = np.exp(-np.abs(HOURS - HOURS[:, None]) / 2.5)  # each hour also learns from those around it
RIDGE = 1.0
REWEIGHTINGS = 3
CEILING_OVER_PEAK = 1.5


@dataclass(frozen=True, eq=False)
class Warmth:
    """[day, hour] tables without gaps, and where they rest on a reading."""

    air_c: Floats
    walls_c: Floats  # the air of the last hours, as a building feels it
    known: Floats

    @classmethod
    def of(cls, air_c: Floats) -> "Warmth":
        known = ~np.isnan(air_c)
        filled = np.interp(np.arange(air_c.size), np.flatnonzero(known), air_c[known])
        memory = np.exp(-np.arange(48) / WALLS_LAG_H)
        walls = np.convolve(np.pad(filled, (47, 0), "edge"), memory / memory.sum(), "valid")
        return cls(filled.reshape(-1, 24), walls.reshape(-1, 24), known.astype(float))


def regression_forecast(days: Calendar, outlook: Outlook, alike: Floats, kw: Floats, warmth: Warmth | None) -> Floats:
    """The last day's 24 hours, from a table that has two days or more of readings at each hour."""
    if not (kw > 0).any():
        return np.zeros(24)
    scale_kw = kw[kw > 0].mean()
    load = kw / scale_kw
    tables = [load, *([warmth.known, warmth.air_c * warmth.known, warmth.walls_c * warmth.known] if warmth else [])]
    quick, slow = (outlook.recent(half_life, tables) for half_life in (QUICK_HALF_LIFE_DAYS, SLOW_HALF_LIFE_DAYS))
    baseline, *usual_warmth = (quick + slow) / 2
    terms = [quick[0] - slow[0], *_load_terms(days, outlook, load, baseline)]
    weights = 0.5 ** (np.arange(len(kw))[::-1] / LEARNING_HALF_LIFE_DAYS) * (OTHER_TYPES_WEIGHT + alike[-1])
    if warmth:
        terms += _warmth_terms(outlook, warmth, usual_warmth, baseline)
        warmer_c = warmth.walls_c.mean(axis=1) - warmth.walls_c[-1].mean()
        weights /= (1 + (warmer_c / SIMILAR_WARMTH_C) ** 2) ** 2
    # In a re-plan the hours already in would only predict themselves.
    to_come = ~outlook.seen | (outlook.lead_days > 0)
    forecast = baseline[-1] + _fit(terms, load - baseline, np.outer(weights / weights.max(), to_come))
    if not np.nansum(load[-8 - outlook.lead_days :]):
        forecast[forecast < 0.1] = 0.0  # plant that has been off for a week stays off, rather than trickle
    return np.asarray(np.clip(forecast * scale_kw, 0, CEILING_OVER_PEAK * np.nanmax(kw)))


def _load_terms(days: Calendar, outlook: Outlook, load: Floats, baseline: Floats) -> list[Floats]:
    """How far off the baseline has lately been, and what is particular to this day of the week."""
    missed = outlook.last_day(load - baseline)
    missed_sum = missed.sum(axis=1, keepdims=True)
    expected_sum = outlook.last_day(np.where(outlook.known, baseline, np.nan)).sum(axis=1, keepdims=True)
    back = 7 * (outlook.lead_days // 7 + 1)
    week_before = np.vstack([np.full((back, 24), np.nan), load])[: len(load)]
    return [
        missed,
        missed_sum / 24,
        missed[:, outlook.last_hours(3)].mean(axis=1, keepdims=True),
        baseline * missed_sum / (expected_sum + np.abs(missed_sum) + 1),  # the same miss as a share
        0.5 * (week_before - baseline),
        0.3 * baseline * (days.types == days.types[-1])[:, None],
    ]


def _warmth_terms(outlook: Outlook, warmth: Warmth, usual: list[Floats], baseline: Floats) -> list[Floats]:
    """How much warmer it is than on the baseline's days, in tens of degrees; that counts for more in busy hours."""
    share_known, usual_air_c, usual_walls_c = usual
    air = warmth.known * (warmth.air_c * share_known - usual_air_c) / 10
    walls = warmth.known * (warmth.walls_c * share_known - usual_walls_c) / 10
    busy = np.sqrt(baseline)
    return [
        0.5 * air,
        0.5 * walls,
        busy * air,
        busy * walls,
        busy * walls * np.clip((warmth.walls_c - warmth.walls_c[-1]) / 10, -1, 1),  # the slope differs by season
        outlook.last_day(busy * walls).mean(axis=1, keepdims=True),  # the part of the last miss that was weather
    ]


def _fit(terms: list[Floats], target: Floats, weights: Floats) -> Floats:
    """The last day's fitted values, by ridge regression reweighted towards the least absolute error (Huber's loss)."""
    x = np.empty((24, len(terms), len(target)))
    for place, term in enumerate(terms):
        x[:, place] = term.T
    x[np.isnan(x)] = 0.0
    y, weights = np.nan_to_num(target).T, np.where(np.isnan(target), 0.0, weights).T
    fitted = np.zeros_like(y)
    for _ in range(REWEIGHTINGS):
        errors = np.abs(y - fitted)
        usual = (errors * weights).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-9)
        weighted = x * (weights / np.maximum(errors, usual + 1e-4))[:, None]
        squares = np.tensordot(NEIGHBOURING_HOURS, weighted @ x.transpose(0, 2, 1), 1) + RIDGE * np.eye(len(terms))
        slopes = np.linalg.solve(squares, np.tensordot(NEIGHBOURING_HOURS, weighted @ y[:, :, None], 1))
        fitted = (slopes.transpose(0, 2, 1) @ x)[:, 0]
    return fitted[:, -1]
