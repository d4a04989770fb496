"""Readings that are numbers, yet do not fit the hours around them or the plant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from forecasts.errors import InputError, Note
from forecasts.loads.units import CHILLERS, LOADS, TEMPERATURE

SPIKE_OVER_SITE = 10
WARNED_OVER_PLANT, REFUSED_OVER_PLANT, WARNED_UNDER_PLANT = 3, 30, 500
WARNED_SCALE, LEFT_OUT_SCALE = 3, 300
WEEK_H = 168


@dataclass(frozen=True)
class PlantFacts:
    """What reading loads needs to know of the plant."""

    capacity_kw: Mapping[str, float] = field(default_factory=dict)  # the most it can give of each load, PV and wind
    electric_machines: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by load: their kW and COP


def chiller_draw_kw(table: pd.DataFrame, plant: PlantFacts) -> "pd.Series[float]":
    """What the electric chillers and heat pumps take: as metered, or else by their COP as if they ran first."""
    draws = (table[load].clip(upper=kw) / cop for load, (kw, cop) in plant.electric_machines.items())
    by_cop = sum(draws, pd.Series(0.0, table.index))
    return table[CHILLERS].fillna(by_cop) if CHILLERS in table else by_cop


def spikes_within_hours(means: Mapping[str, pd.DataFrame]) -> "dict[str, pd.Series[bool]]":
    """Hours with a reading that would hide in their mean: far above the rest of that hour and the site's past week.

    The measure is the site's largest load, since a boiler that fires for five minutes an hour is no spike.
    """
    power = {ours: table for ours, table in means.items() if ours != TEMPERATURE}
    highest = pd.DataFrame({ours: table["highest"] for ours, table in power.items()}).replace(np.inf, np.nan)
    past_week = highest.rolling(WEEK_H, min_periods=1, closed="left").quantile(0.9, interpolation="lower")
    # A file's first morning has only a night behind it, so the first day is judged as a whole.
    past_week.iloc[:24] = highest.iloc[:24].quantile(0.9, interpolation="lower").to_numpy()
    usual = pd.DataFrame({ours: table["middle"] for ours, table in power.items()}).clip(lower=past_week)
    site_kw = usual.reindex(columns=list(LOADS)).max(axis=1)
    limit_kw = SPIKE_OVER_SITE * usual.clip(lower=site_kw, axis=0).where(site_kw > 0)
    return {ours: highest[ours] > limit_kw[ours] for ours in power}


def changes_of_scale(hours: pd.DataFrame) -> Iterator[tuple[str, "pd.Index[pd.Timestamp]", float]]:
    """Each stretch in which a load is many times what it is otherwise, or a fraction of it, with that factor.

    Heat and cooling may fall to a trickle for a season, so theirs counts only if it keeps the day's shape or
    electricity changes with it. A change under `LEFT_OUT_SCALE` counts only for three days or more of electricity.
    """
    electric = []
    for stretch in _odd_stretches(hours["electric_kw"], WARNED_SCALE):
        factor, size, _ = _against_neighbours(hours["electric_kw"], stretch)
        if size >= LEFT_OUT_SCALE or (size >= WARNED_SCALE and len(stretch) >= 72):
            electric += [(stretch, factor)] * (size >= LEFT_OUT_SCALE)
            yield "electric_kw", stretch, factor
    for load in LOADS[1:]:
        kw = hours[load].copy()
        for stretch, factor in electric:
            if _against_neighbours(kw, stretch)[1] >= LEFT_OUT_SCALE / 10:  # the weather moves these loads too
                kw[stretch] = np.nan
                yield load, stretch, factor
        for stretch in _odd_stretches(kw, LEFT_OUT_SCALE / 10):
            factor, size, likeness = _against_neighbours(kw, stretch)
            if size >= LEFT_OUT_SCALE and likeness > 0.7:
                yield load, stretch, factor


def _odd_stretches(kw: "pd.Series[float]", limit: float) -> Iterator["pd.Index[pd.Timestamp]"]:
    """A day or more, or the last hours, that are `limit` times above or below what is usual at that time of day."""
    running = kw[kw > 0]
    ratio = running / running.groupby(pd.DatetimeIndex(running.index).hour).transform("quantile", 0.5, "higher")
    ratio = ratio.rolling(5, center=True, min_periods=1).quantile(0.5, interpolation="nearest")
    side = np.select([ratio > limit, ratio < 1 / limit], [1, -1])
    for first, last in pairwise(np.flatnonzero(np.diff(side, prepend=0, append=0))):
        if side[first] and last - first >= (3 if last == len(running) else 24):
            yield kw.loc[running.index[int(first)] : running.index[int(last) - 1]].index


def _against_neighbours(kw: "pd.Series[float]", stretch: "pd.Index[pd.Timestamp]") -> tuple[float, float, float]:
    """The factor between a stretch and the week beside it, its size either way, and how alike their days are."""
    running = kw[kw > 0]
    before, inside = running[running.index < stretch[0]], running[running.index.isin(stretch)]
    sides = (inside.iloc[:WEEK_H], before.iloc[-WEEK_H:])
    if len(before) < 24:
        sides = (inside.iloc[-WEEK_H:], running[running.index > stretch[-1]].iloc[:WEEK_H])
    near, beside = (side.groupby(pd.DatetimeIndex(side.index).hour).median() for side in sides)
    factor = float((near / beside).median())
    likeness = pd.concat([near, beside], axis=1).corr(min_periods=6).to_numpy()[0, 1]
    return factor, max(factor, 1 / factor), float(likeness)


def against_plant(hours: pd.DataFrame, plant: PlantFacts, source: str) -> list[Note]:
    """Loads that the plant could never meet, or would not notice, are most likely in another unit."""
    notes, shares = [], []
    for load in LOADS:
        running, capacity_kw = hours[load][hours[load] > 0], plant.capacity_kw.get(load)
        if running.empty or not capacity_kw:
            continue
        shares.append(running.max() / capacity_kw)
        if (usual_kw := running.median()) > WARNED_OVER_PLANT * capacity_kw:
            message = (
                f"{source}: {load} is mostly about {usual_kw:,.0f} kW, but the plant can give {capacity_kw:,.0f} kW at "
                f"most. Check the unit, and set loads.units.{load}; or loads.counters if it is a running total."
            )
            if usual_kw > REFUSED_OVER_PLANT * capacity_kw:
                raise InputError(message)
            notes.append(Note("load_unit_suspect", message, degrades=True))
    if shares and shares[0] < 1 / WARNED_UNDER_PLANT:
        load = next(load for load in LOADS if plant.capacity_kw.get(load) and hours[load].max() > 0)
        message = (
            f"{source}: {load} never passes {hours[load].max():.3g} kW, though the plant can give "
            f"{plant.capacity_kw[load]:,.0f} kW. Check the unit, and set loads.units.{load}."
        )
        notes.append(Note("load_unit_suspect", message))
    return notes
