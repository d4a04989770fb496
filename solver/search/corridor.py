"""The levels that a store may hold at the end of each step, if the rest of the day is to stay feasible."""

from dataclasses import dataclass

import numpy as np

from solver.day import Array
from solver.search.demands import StoreDemands
from solver.search.span import NOISE, TINY, within


@dataclass(frozen=True, eq=False)
class Corridor:
    """A store's limits step by step. A draw is the kWh taken off the level in a step: negative when charging.

    least_kwh, most_kwh: the draws that the store itself allows.
    low_kwh, high_kwh: of those, the draws that the other machines can balance.
    floor_kwh, ceiling_kwh: from any level between them, the next step's can be reached.
    bottom_kwh, top_kwh: the band. Even where the corridor lies outside it, no draw leads further out.
    """

    keep: Array
    kwh_per_kw_out: Array
    kwh_per_kw_in: Array
    least_kwh: Array
    most_kwh: Array
    low_kwh: Array
    high_kwh: Array
    floor_kwh: Array
    ceiling_kwh: Array
    bottom_kwh: Array
    top_kwh: Array

    @property
    def leaves_band(self) -> bool:
        return bool((self.floor_kwh < self.bottom_kwh - NOISE).any() or (self.ceiling_kwh > self.top_kwh + NOISE).any())

    def draw_kwh(self, power_kw: Array) -> Array:
        return np.maximum(power_kw * self.kwh_per_kw_out, power_kw * self.kwh_per_kw_in)

    def power_kw(self, draw_kwh: Array) -> Array:
        return np.minimum(draw_kwh / self.kwh_per_kw_out, draw_kwh / self.kwh_per_kw_in)

    def held(self, kept_kwh: Array, draw_kwh: Array) -> Array:
        """The draw nearest to `draw_kwh` that stays in the corridor, or else heads back to it at full rate."""
        inside = within(draw_kwh, kept_kwh - self.ceiling_kwh, kept_kwh - self.floor_kwh)
        inside = within(inside, np.minimum(kept_kwh - self.top_kwh, 0.0), np.maximum(kept_kwh - self.bottom_kwh, 0.0))
        return within(inside, self.least_kwh, self.most_kwh)

    def helping(self, kept_kwh: Array, power_kw: Array, lack_kw: Array) -> Array:
        """`power_kw` moved by as much of `lack_kw` as the corridor has room for."""
        moved = self.power_kw(self.held(kept_kwh, self.draw_kwh(power_kw + lack_kw))) - power_kw
        return power_kw + within(moved, np.minimum(lack_kw, 0.0), np.maximum(lack_kw, 0.0))


def corridor(
    asked: StoreDemands,
    hours: Array,
    rates_kw: tuple[Array, Array],
    balanced_kw: tuple[Array, Array],
    *,
    to_final: bool,
    to_band: bool,
) -> Corridor:
    """`rates_kw` and `balanced_kw` are (lowest, highest) powers, for the store itself and for the other machines.

    Without `to_band`, a store that starts outside its band need not come back faster than it drifts.
    """
    keep = np.maximum(1 - asked.store.loss_per_hour * hours, TINY)
    out, into = hours / asked.store.discharge_efficiency, hours * asked.store.charge_efficiency
    powers = (*rates_kw, *(within(power, *rates_kw) for power in balanced_kw))
    least, most, low, high = (np.maximum(power * out, power * into) for power in powers)
    low = np.minimum(low, high)

    floor, ceiling = asked.bottom_kwh.copy(), asked.top_kwh.copy()
    if not to_band:
        drift = asked.start_kwh * np.cumprod(keep)
        floor, ceiling = np.minimum(floor, drift) if asked.starts_under else floor, np.maximum(ceiling, drift)
    if to_final:
        floor[-1] = min(max(floor[-1], asked.final_kwh), ceiling[-1])
    for step in range(len(hours) - 1, 0, -1):
        needed = (floor[step] + low[step]) / keep[step]
        floor[step - 1] = min(max(floor[step - 1], needed), ceiling[step - 1])
        room = (ceiling[step] + high[step]) / keep[step]
        ceiling[step - 1] = max(min(ceiling[step - 1], room), floor[step - 1])
    lowest = highest = asked.start_kwh
    for step in range(len(hours)):
        lowest = floor[step] = min(floor[step], lowest * keep[step] - least[step])
        highest = ceiling[step] = max(ceiling[step], highest * keep[step] - most[step])
    store = asked.store
    bottom, top = (np.full(len(hours), share * store.capacity_kwh) for share in (store.min_soc, store.max_soc))
    return Corridor(keep, out, into, least, most, low, high, floor, ceiling, bottom, top)
