"""Which hours of a meter history can be believed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecasts.loads.units import LOADS, OUTPUTS, TEMPERATURE

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

ABSURD_KW = 1e7
AIR_RANGE_C = (-60.0, 60.0)
SHORT_GAP_H = 3
FROZEN_H = 24
FROZEN_ELECTRIC_H = 8  # electricity never stands still for long, as a thermostat's load may
IDLE_SHARE = 0.05
HELD_H, FEWEST_HELD = 3, 12
STRAY_OVER_HELD, LONGEST_STRAY_H = 10, 4


@dataclass(frozen=True)
class LeftOut:
    """Hours of one column that cannot be believed."""

    frozen: int = 0
    negative: int = 0
    spikes: int = 0

    @property
    def total(self) -> int:
        return self.frozen + self.negative + self.spikes


def usable(history: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, LeftOut]]:
    """An hourly table with NaN in place of frozen, negative and spike hours, and the counts for each power column.

    Each hour is judged against the whole table, so cut off first whatever must not be known.
    """
    columns = {
        name: history[name].to_numpy(dtype=float, na_value=np.nan) for name in (*LOADS, *OUTPUTS) if name in history
    }
    sane = {name: np.where((kw >= 0) & (kw <= ABSURD_KW), kw, np.nan) for name, kw in columns.items()}
    # A meter that often sends its error code, such as 9999, would otherwise set the level that it is judged by.
    held_kw = max(map(_held_kw, sane.values()), default=0.0)
    sane = {name: np.where(_strays(kw, held_kw), np.nan, kw) for name, kw in sane.items()}
    high_kw = {name: _high_kw(kw) for name, kw in sane.items()}
    site_kw = max(high_kw.values(), default=0.0)
    believed, counts = {}, {}
    logger_stuck = np.zeros(len(history), dtype=bool)
    for name, kw in sane.items():
        spikes = ((columns[name] > 0) & np.isnan(kw)) | _spikes(kw, high_kw[name], site_kw)
        frozen = _frozen(np.where(spikes, np.nan, kw), name, high_kw[name], logger_stuck)
        if name == "electric_kw":
            logger_stuck = frozen
        believed[name] = np.where(spikes | frozen, np.nan, kw)
        counts[name] = LeftOut(int(frozen.sum()), int((columns[name] < 0).sum()), int(spikes.sum()))
    if TEMPERATURE in history:
        believed[TEMPERATURE] = usable_temperature(history[TEMPERATURE].to_numpy(dtype=float, na_value=np.nan))
    return history.assign(**believed), counts


def usable_temperature(air_c: Floats) -> Floats:
    return np.where((air_c >= AIR_RANGE_C[0]) & (air_c <= AIR_RANGE_C[1]), air_c, np.nan)


def fill_short_gaps(values: Floats) -> Floats:
    """Consecutive hours, with a straight line across each short gap that has a reading on either side."""
    known, missing = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    filled = values.copy()
    if len(known) and len(missing):
        missing = missing[(missing > known[0]) & (missing < known[-1])]
        after = np.searchsorted(known, missing)
        short = missing[known[after] - known[after - 1] <= SHORT_GAP_H + 1]
        filled[short] = np.interp(short, known, values[known])
    return filled


def _high_kw(kw: Floats) -> float:
    """What the load reaches in busy hours, unmoved by a few spikes or by a season without it."""
    running = kw[kw > 0]
    return float(np.partition(running, rank := int(0.95 * (len(running) - 1)))[rank]) if len(running) else 0.0


def _held_kw(kw: Floats) -> float:
    """What the load keeps up for hours on end in busy times; 0 if it has seldom run that long."""
    if len(kw) < HELD_H:
        return 0.0
    held = np.lib.stride_tricks.sliding_window_view(kw, HELD_H).min(axis=1)
    return _high_kw(held) if np.count_nonzero(held > 0) >= FEWEST_HELD else 0.0


def _strays(kw: Floats, held_kw: float) -> Flags:
    """Briefly far above what any load keeps up, unless that is a habit of this hour, as a morning's batch is."""
    towering = (kw > STRAY_OVER_HELD * held_kw) & (held_kw > 0)
    raised = kw > 3 * held_kw
    run = np.cumsum(~raised)
    towering &= np.bincount(run, weights=raised)[run] <= LONGEST_STRAY_H
    hour = np.arange(len(kw)) % 24
    counts = np.bincount(hour[towering], minlength=24)
    return np.asarray(towering & (counts < 4 * np.median(counts) + 4)[hour])


def _spikes(kw: Floats, high_kw: float, site_kw: float) -> Flags:
    """Far above the usual and alone in that, since a season's first days are far above the usual too."""
    spikes = kw > 30 * site_kw
    suspects = np.flatnonzero(kw > 4 * high_kw)
    if len(suspects):
        around = np.lib.stride_tricks.sliding_window_view(np.pad(np.nan_to_num(kw), 24), 49)[suspects]
        spikes[suspects] |= kw[suspects] > 3 * np.sort(around, axis=1)[:, -4]
    return spikes


def _frozen(kw: Floats, name: str, high_kw: float, logger_stuck: Flags) -> Flags:
    """Long runs of one value, except those of a load that is off, idling or at its steady base."""
    frozen = np.zeros(len(kw), dtype=bool)
    known = np.flatnonzero(~np.isnan(kw))
    starts = np.flatnonzero(np.diff(kw[known], prepend=np.nan) != 0)
    if len(starts) < 2:
        return frozen  # a column that never changes is a constant load, for all that we can tell
    lengths, levels = np.diff(starts, append=len(known)), kw[known[starts]]
    electric = name == "electric_kw"
    idle_kw = max(IDLE_SHARE * high_kw, levels[levels > 0].min())
    for run in np.flatnonzero(lengths >= FROZEN_ELECTRIC_H):
        hours = known[starts[run] : starts[run] + lengths[run]]
        if electric or levels[run] > idle_kw:
            habit = np.count_nonzero((levels == levels[run]) & (lengths >= 4)) >= 4 and lengths[run] < 5 * 24
            dead = electric and levels[run] == 0
            frozen[hours] = (electric or lengths[run] >= FROZEN_H) and (dead or not habit)
        if logger_stuck[hours].mean() > 0.8:  # it stood still just while the electricity meter did
            frozen[hours] = True
    return frozen
