"""Running totals: how to tell one, and the energy between its readings."""

import numpy as np
import pandas as pd

from forecasts.loads.cleaning import SHORT_GAP_H, Flags, Floats
from forecasts.loads.intervals import Intervals
from forecasts.loads.stamps import Ints, Seconds
from forecasts.seconds import DAY_S, HOUR_S

FEWEST_RISES = 12


def counter_likeness(seconds: Seconds, values: Floats, timezone: str, *, energy: bool) -> str | None:
    """Whether a column rises and falls back only seldom or at midnight: "sure", or "maybe" if its steps are even."""
    known = (values >= 0) & (values < np.inf)
    if not known.all():
        seconds, values = seconds[known], values[known]
    change = np.diff(values)
    rises, falls = np.count_nonzero(change > 0), np.count_nonzero(change < 0)
    if rises < FEWEST_RISES or rises < 2 * falls:
        return None
    if falls > rises / 15 and _at_midnight(seconds, np.flatnonzero(change < 0), timezone).mean() < 0.8:
        return None
    if np.isclose(change, _usual_rise(change)).sum() < 0.8 * rises:
        return "sure"
    return "maybe" if energy or np.quantile(values, 0.9) > 1.5 * values.min() else None


def falls_too_often(seconds: Seconds, values: Floats, timezone: str) -> bool:
    change = np.diff(np.where(np.isfinite(values), values, np.nan))
    falls = np.flatnonzero(change < 0)
    return bool(np.count_nonzero(~_at_midnight(seconds, falls, timezone)) > max(np.count_nonzero(change > 0) / 3, 1))


def differences(
    seconds: Seconds, totals: Floats, places: Ints, step_s: int, timezone: str, *, unit_kwh: float, ends: bool
) -> tuple[Intervals, Seconds]:
    """The mean power between readings, and when the counter was reset other than at midnight."""
    if not (kept := np.isfinite(totals) & ~_dropouts(totals)).all():
        seconds, totals, places = seconds[kept], totals[kept], places[kept]
    energy = np.diff(totals)
    falls = np.flatnonzero(energy < -0.1 * totals[:-1])
    after, around = totals[falls + 1], np.pad(energy.clip(min=0), 1, mode="constant")[[falls, falls + 2]]
    nightly = _at_midnight(seconds, falls, timezone)
    if len(falls) and nightly.mean() >= 0.8 and (len(falls) > 1 or totals[0] < 0.2 * totals[falls[0]]):
        on_the_dot, counted = _clock_s(seconds[falls + 1], timezone) == 0, after > 0.2 * around[1]
        if not ends and on_the_dot.mean() > 0.5 and counted[on_the_dot].mean() > 0.1:
            seconds = seconds + step_s  # it is not 0 at midnight, so each row counts the interval that it starts
            on_the_dot[:] = False
        energy[falls] = np.where(nightly & (counted | ~on_the_dot), after, np.nan)
        resets = falls[~nightly] + 1
        if _clock_s(seconds[:1], timezone)[0] == step_s:
            seconds, energy, resets = np.r_[seconds[0] - step_s, seconds], np.r_[totals[0], energy], resets + 1
            places = np.r_[places[0], places]
    else:
        rolled = _room(totals[falls] / unit_kwh) * unit_kwh + after
        has_rolled = rolled <= 3 * np.maximum(around.max(axis=0), _usual_rise(energy))
        # What a reset counter shows is the whole interval's energy only if it is like that of the intervals around.
        whole = (after >= 0.5 * around.min(axis=0)) & (after <= 2 * around.max(axis=0)) & (after > 0)
        energy[falls] = np.where(has_rolled, rolled, np.where(whole, after, np.nan))
        resets = falls[~has_rolled] + 1
    lengths = np.diff(seconds).clip(max=2**30).astype(np.int32)
    energy[(lengths > (SHORT_GAP_H + 1) * HOUR_S) & (energy != 0)] = np.nan
    energy *= HOUR_S / lengths
    return Intervals(seconds[:-1], lengths, energy, places[1:]), seconds[resets]


def _usual_rise(change: Floats) -> float:
    rises = change[(change > 0) & np.isfinite(change)]
    return float(np.median(rises)) if len(rises) else 0.0


def _dropouts(totals: Floats) -> Flags:
    """Readings such as the 0 of a lost connection, after which the count goes on from where it was."""
    with np.errstate(invalid="ignore"):
        change = np.diff(totals)
    dropped = np.zeros(len(totals), dtype=bool)
    moves, usual = np.flatnonzero(change != 0), _usual_rise(change)
    for move in np.flatnonzero((change < -0.5 * totals[:-1])[moves[:-1]]):
        down, up = moves[move], moves[move + 1]
        dropped[down + 1 : up + 1] = totals[up + 1] >= totals[down] > 30 * usual
    return dropped


def _room(counts: Floats) -> Floats:
    """How far each count is from where a register of that many digits, or of 16 or 32 bits, rolls over."""
    limits = np.sort([*(10.0 ** np.arange(1, 19)), 2.0**16, 2.0**31, 2.0**32, np.inf])
    return np.asarray(limits[np.searchsorted(limits, counts, "right")] - counts)


def _clock_s(seconds: Seconds, timezone: str) -> Seconds:
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(timezone).tz_localize(None)
    return local.as_unit("s").asi8 % DAY_S


def _at_midnight(seconds: Seconds, steps: "np.typing.NDArray[np.intp]", timezone: str) -> Flags:
    """Whether each of these steps begins at midnight, ends at it or passes it."""
    clock = _clock_s(seconds[steps], timezone)
    return np.asarray((clock == 0) | (clock + seconds[steps + 1] - seconds[steps] >= DAY_S - 60))
