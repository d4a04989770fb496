"""How long each reading lasts, and the time-weighted means that follow."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from forecasts.loads.cleaning import Floats
from forecasts.loads.stamps import Ints, Seconds
from forecasts.seconds import DAY_S, HOUR_S

LONGEST_STEP_S = 5400
USUAL_STEPS_S = np.array([60, 120, 300, 600, 900, 1200, 1800, 3600])
BLOCK_SLOTS = 2_000


@dataclass(frozen=True, eq=False)
class Intervals:
    """Mean powers, in order of time. `places` lead back to the cells that they were read from."""

    starts: Seconds
    lengths: Ints
    values: Floats  # NaN for no reading, and infinite for one that cannot be true
    places: Ints


def cadence(seconds: Seconds, *, by_time: bool) -> Ints:
    """The logger's usual step around each reading: each day's median, so that it may change over the years.

    `by_time` weighs each step by its length, so that a burst of readings does not set it.
    """
    steps = np.diff(seconds)
    days = np.searchsorted(seconds, np.arange(seconds[0], seconds[-1] + DAY_S + 1, DAY_S))
    medians = np.full(len(days) - 1, np.nan)
    for day, (first, last) in enumerate(pairwise(days)):
        if len(short := np.sort(steps[first:last][steps[first:last] <= LONGEST_STEP_S])):
            weights = np.cumsum(short if by_time else np.ones(len(short)))
            medians[day] = short[np.searchsorted(weights, weights[-1] / 2, "right" if by_time else "left")]
    usual = pd.Series(medians).rolling(3, center=True, min_periods=1).quantile(0.5, interpolation="lower")
    found = usual.ffill().bfill().fillna(HOUR_S).to_numpy()
    nearest = USUAL_STEPS_S[np.abs(found[:, None] - USUAL_STEPS_S).argmin(axis=1)]
    return np.where(np.abs(found - nearest) <= 0.1 * nearest, nearest, found).astype(np.int32).repeat(np.diff(days))


def is_regular(seconds: Seconds, usual: Ints) -> bool:
    """Whether readings come by the clock, so that a longer step is a gap and not a value that stayed as it was."""
    steps, usual = np.diff(seconds).clip(max=2**30).astype(np.int32), usual[:-1]
    on_time = np.abs(steps - usual) <= usual // 10
    on_grid = ((steps + usual // 10) % usual <= usual // 5).all()
    weights = steps.clip(max=LONGEST_STEP_S)
    return bool(on_grid or weights.sum(where=on_time) >= weights.sum() / 2)


def snap(seconds: Seconds, usual: Ints) -> None:
    """Move a logger's 06:59, 06:59:58 or 07:00:03 to 07:00, unless other readings are near."""
    off = ((seconds + 150) % 300 - 150).astype(np.int16)
    if off.any():
        apart = np.diff(seconds) >= np.maximum(0.6 * usual[:-1], 180)
        seconds -= off * (np.r_[True, apart] & np.r_[apart, True] & (np.abs(off) <= 60))


def reading_lengths(seconds: Seconds, usual: Ints, hold_s: int, until: int) -> Ints:
    """Each reading lasts until the next, except before a gap: a step beyond both the usual one and `hold_s`."""
    steps = np.diff(seconds, append=max(until, seconds[-1] + 1)).clip(max=2**30).astype(np.int32)
    # Five equal steps on end are the logger's own, whatever the rest of that day is like.
    runs = np.diff(np.flatnonzero(np.r_[True, steps[1:] != steps[:-1], True]))
    own = (runs >= 5).repeat(runs) & (steps <= HOUR_S)
    lengths = np.where(own | (steps <= np.maximum(usual + usual // 2, hold_s)), steps, usual)
    if not hold_s:
        lengths[-1] = steps[-2] if len(steps) > 1 and own[-2] else usual[-1]
    return lengths


def slot_means(intervals: Intervals, edges: Seconds) -> pd.DataFrame:
    """For each slot: the time-weighted `mean`, the `share` of it that readings cover, and what spikes are told by."""
    names = ["part", "share", "middle", "longest", "highest", "place"]
    columns = np.full((len(names), len(edges) - 1), np.nan)
    for first in range(0, len(edges) - 1, BLOCK_SLOTS):
        block = edges[first : first + BLOCK_SLOTS + 1]
        slots, readings, spans_s = _overlaps(intervals, block)
        if not len(slots):
            continue
        values = intervals.values[readings]
        rising = np.lexsort((values, slots))
        begins = np.flatnonzero(np.diff(slots, prepend=-1))
        lasts = np.append(begins[1:], len(slots)) - 1
        columns[:, first + slots[begins]] = (
            np.add.reduceat(spans_s * values, begins) / (edges[1] - edges[0]),
            np.add.reduceat(spans_s, begins) / (edges[1] - edges[0]),
            values[rising[(begins + lasts) // 2]],
            np.maximum.reduceat(intervals.lengths[readings], begins),
            values[rising[lasts]],
            intervals.places[readings[rising[lasts]]],
        )
    table = pd.DataFrame(columns.T, columns=names)
    # A reading that runs a minute into the next hour says nothing of that hour.
    return table.assign(mean=(table.pop("part") / table["share"]).where(table["share"] >= 0.05).round(6) + 0.0)


def _overlaps(intervals: Intervals, edges: Seconds) -> tuple[Seconds, Seconds, Seconds]:
    """For each overlap of a reading with a slot between `edges`, in order of time: slot, reading and seconds."""
    low, high = np.searchsorted(intervals.starts, edges[[0, -1]])
    low = max(low - 1, 0)
    starts = intervals.starts[low:high]
    if not len(starts):
        return starts, starts, starts
    ends = starts + intervals.lengths[low:high]
    points = np.sort(np.concatenate([edges, starts, ends]).clip(edges[0], edges[-1]), kind="stable")
    points = points[np.append(True, points[1:] != points[:-1])]  # much faster than np.unique, which hashes
    at = np.searchsorted(starts, points[:-1], "right") - 1
    covered = (at >= 0) & (points[:-1] < ends[at]) & ~np.isnan(intervals.values[low + at])
    return (points[:-1][covered] - edges[0]) // (edges[1] - edges[0]), low + at[covered], np.diff(points)[covered]
