"""What the plant is doing now, from readings that are noisy, late or missing. Times are Unix seconds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from solver.plant import Converter, Plant, State, Store, UnitState
from solver.plant.following import follow_store

SMOOTHING_S = 300
NOISE_SMOOTHING_S = 1800
FIRST_NOISE_SHARE = 0.02
# A dead band is this many times the noise, or the least share of the value. A step is further out, and counts at once.
DEAD_BAND = (2.5, 0.01)
STEP = (5.0, 0.1)
# A converter is taken to be at its setpoint, until it has been measured this far from it for this long.
ASTRAY_SHARE, ASTRAY_S = 0.1, 300
BAND_SLACK_SHARE = 0.04  # a level this little outside its band is a meter's error, and no reason to rush back


class Measured(NamedTuple):
    at: float
    value: float


def noisiness(interval_s: float) -> float:
    """From 1 for readings that come all the time, to 0 for those so far apart that each is a long mean already."""
    return math.exp(-interval_s / SMOOTHING_S)


@dataclass(frozen=True)
class Filtered:
    """A series of readings as one `value`, which stands still until they have really changed."""

    at: float
    value: float
    mean: float
    last: float
    count: int = 1
    noise_share: float = FIRST_NOISE_SHARE

    @classmethod
    def after(cls, before: Self | None, reading: Measured, least_size: float) -> Self:
        """Shares are of the value, or of `least_size` if that is more."""
        at, new = reading
        if before is None or at < before.at:
            return cls(at, new, new, new)
        if at == before.at:
            return before
        size, kept = max(abs(before.mean), least_size, 1e-9), noisiness(at - before.at)
        if before.is_step(new, least_size):
            return cls(at, new, new, new, noise_share=before.noise_share)
        count = before.count + 1
        mean = before.mean + (new - before.mean) * max(1 - kept, 1 / count)
        jitter = abs(new - before.last) / size - before.noise_share
        noise = before.noise_share + jitter * (1 - math.exp((before.at - at) / NOISE_SMOOTHING_S))
        # The first reading after a step is as noisy as any, so the mean takes its place once it has had time to settle.
        settles = before.count < 1 / (1 - kept) <= count
        moved = abs(mean - before.value) > kept * max(DEAD_BAND[0] * noise, DEAD_BAND[1]) * size
        return cls(at, mean if settles or moved else before.value, mean, new, count, noise)

    def is_step(self, new: float, least_size: float) -> bool:
        return abs(new - self.mean) > max(STEP[0] * self.noise_share, STEP[1]) * max(abs(self.mean), least_size)


@dataclass(frozen=True)
class Estimate:
    """The plant's state: where its setpoints have taken it, corrected by its meters.

    trail: recent times, each with how much the setpoints had then added to each store in all. A late reading is set
        against that.
    offsets: for each store, its measured level less that sum.
    astray_since: when each converter was first measured far from its setpoint.
    """

    state: State
    trail: tuple[tuple[float, Mapping[str, float]], ...] = ()
    offsets: Mapping[str, Filtered] = field(default_factory=dict)
    astray_since: Mapping[str, float] = field(default_factory=dict)

    def moved(self, state: State, now: float, keep_s: float) -> Self:
        """The setpoints have brought the plant to `state` by `now`."""
        added = self.trail[-1][1] if self.trail else dict.fromkeys(state.level_kwh, 0.0)
        added = {name: added[name] + level - self.state.level_kwh[name] for name, level in state.level_kwh.items()}
        return replace(self, state=state, trail=(*(e for e in self.trail if now - keep_s <= e[0] < now), (now, added)))

    def corrected(
        self, plant: Plant, power_kw: Mapping[str, Measured], soc: Mapping[str, Measured], interval_s: float
    ) -> Self:
        levels, offsets = dict(self.state.level_kwh), dict(self.offsets)
        for store in plant.stores:
            if reading := soc.get(store.name):
                times, added = zip(*((at, sums[store.name]) for at, sums in self.trail), strict=True)
                offset = reading.value * store.capacity_kwh - float(np.interp(reading.at, times, added))
                offsets[store.name] = filtered = Filtered.after(
                    offsets.get(store.name), Measured(reading.at, offset), store.capacity_kwh
                )
                levels[store.name] = _plausible_kwh(store, added[-1] + filtered.value, interval_s)
        converters, astray = dict(self.state.converters), {}
        for unit in plant.converters:
            if (reading := power_kw.get(unit.name)) is None:
                continue
            known, measured_kw = converters.get(unit.name), _plausible_kw(unit, reading.value)
            if known and abs(measured_kw - known.power_kw) <= noisiness(interval_s) * ASTRAY_SHARE * unit.max_kw:
                continue
            astray[unit.name] = since = self.astray_since.get(unit.name, reading.at)
            is_current = reading.at > self.trail[-1][0] - max(interval_s, ASTRAY_S)
            if is_current and (known is None or reading.at + interval_s - since >= ASTRAY_S):
                same = known is not None and (known.power_kw > 0) == (measured_kw > 0)
                converters[unit.name] = UnitState(measured_kw, known.hours_in_state if known and same else math.inf)
        return replace(self, state=State(levels, converters), offsets=offsets, astray_since=astray)


def after_setpoints(plant: Plant, state: State, power_kw: Mapping[str, float], hours: float) -> State:
    """A store follows its setpoint as far as its band allows. A converter does as told: its meter will say if not."""
    levels, converters = {}, {}
    for store in plant.stores:
        order_kw, level_kwh = np.array([[power_kw[store.name]]]), np.array([state.level_kwh[store.name]])
        levels[store.name] = follow_store(store, order_kw, np.array([[hours]]), level_kwh)[1].item()
    for unit in plant.converters:
        output_kw = power_kw[unit.name]
        before = state.converters.get(unit.name, UnitState(output_kw, math.inf))
        same = (before.power_kw > 0) == (output_kw > 0)
        converters[unit.name] = UnitState(output_kw, hours + (before.hours_in_state if same else 0.0))
    return State(levels, converters)


def _plausible_kwh(store: Store, level_kwh: float, interval_s: float) -> float:
    size_kwh = store.capacity_kwh
    inside_kwh = min(max(level_kwh, store.min_soc * size_kwh), store.max_soc * size_kwh)
    near = abs(inside_kwh - level_kwh) <= noisiness(interval_s) * BAND_SLACK_SHARE * size_kwh
    return inside_kwh if near else min(max(level_kwh, 0.0), size_kwh)


def _plausible_kw(unit: Converter, power_kw: float) -> float:
    return min(max(power_kw, unit.min_kw), unit.max_kw) if power_kw > unit.min_kw / 2 else 0.0
