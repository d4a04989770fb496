"""How one unit follows its orders from step to step. The axes of each array are the step and the batch."""

from typing import NamedTuple

import numpy as np

from solver.plant.horizon import Array, Mask, UnitState
from solver.plant.ratings import BARELY_ON_KW, MOMENT_H, kept_share
from solver.plant.units import Converter, Store

ZERO, ALWAYS = np.zeros(()), np.ones((), dtype=bool)
DIFFERENCE_ERROR_KW = 0.002  # what three decimals can do to the difference between two powers


class Range(NamedTuple):
    """What a converter can do in a step: run between two outputs, or stop. Both are zero if it cannot run."""

    low_kw: Array
    high_kw: Array
    may_stop: Mask


class UnitStates(NamedTuple):
    """`UnitState` for a batch."""

    power_kw: Array
    hours_in_state: Array

    @classmethod
    def of(cls, state: UnitState | None) -> "UnitStates | None":
        return cls(np.array([state.power_kw], float), np.array([state.hours_in_state], float)) if state else None

    @classmethod
    def after(cls, before: "UnitStates | None", power_kw: Array, hours: float) -> "UnitStates":
        if before is None:
            return cls(power_kw, np.full_like(power_kw, np.inf))
        unchanged = (before.power_kw > ZERO) == (power_kw > ZERO)
        return cls(power_kw, np.where(unchanged, before.hours_in_state, ZERO) + hours)


def within(value: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip` with less overhead. Where the limits cross, `high` wins."""
    return np.minimum(np.maximum(value, low), high)


def least_kw(unit: Converter) -> float:
    """The lowest output of a converter that runs."""
    return max(unit.min_kw, BARELY_ON_KW) if unit.switches else 0.0


def links_steps(unit: Converter) -> bool:
    """Whether one step limits what the converter can do in the next."""
    return bool(unit.min_up_hours or unit.min_down_hours) or unit.ramp_kw_per_hour is not None


def follow_converter(
    unit: Converter, order_kw: Array, capacity_kw: Array, hours: Array, before: UnitStates | None, trips: Array = ZERO
) -> tuple[Array, Range]:
    """The outputs nearest to the orders, and the range that each step had. Any order above zero means on.

    trips: above zero where the unit is to come down as ordered, whatever its ramp and its minimum up time.
    """
    free = Range(np.minimum(least_kw(unit), capacity_kw), capacity_kw, ALWAYS)
    if not links_steps(unit):
        output_kw = within(order_kw, free.low_kw, free.high_kw)
        return output_kw * (order_kw > BARELY_ON_KW / 2) if unit.switches else output_kw, free
    output_kw, low_kw, high_kw = np.empty((3, *order_kw.shape))
    may_stop, wanted = np.empty(order_kw.shape, dtype=bool), order_kw > unit.switches * BARELY_ON_KW / 2
    for step, length_h in enumerate(hours[:, 0].tolist()):
        low, high, stops = _range_after(unit, before, free.low_kw[step], capacity_kw[step], length_h)
        if trips is not ZERO:
            low, stops = np.where(trips[step], np.minimum(free.low_kw[step], low), low), stops | (trips[step] > 0)
        low_kw[step], high_kw[step], may_stop[step] = low, high, stops
        output_kw[step] = within(order_kw[step], low, high) * (wanted[step] | ~stops)
        before = UnitStates.after(before, output_kw[step], length_h)
    return output_kw, Range(low_kw, high_kw, may_stop)


def _range_after(unit: Converter, before: UnitStates | None, low_kw: Array, high_kw: Array, hours: float) -> Range:
    if before is None or not high_kw[0]:
        return Range(low_kw, high_kw, ALWAYS)
    off = before.power_kw <= ZERO
    may_stop = off | (before.hours_in_state >= unit.min_up_hours - MOMENT_H)
    if unit.ramp_kw_per_hour is not None:
        ramp_kw = unit.ramp_kw_per_hour * hours
        may_stop &= before.power_kw <= max(ramp_kw, least_kw(unit)) + DIFFERENCE_ERROR_KW
        low_kw, high_kw = (within(before.power_kw + move_kw, low_kw, high_kw) for move_kw in (-ramp_kw, ramp_kw))
    if unit.min_down_hours:
        may_run = ~off | (before.hours_in_state >= unit.min_down_hours - MOMENT_H)
        low_kw, high_kw = low_kw * may_run, high_kw * may_run
    return Range(low_kw, high_kw, may_stop)


def drawn_kwh(store: Store, power_kw: Array, hours: Array) -> Array:
    """How far a power lowers a store's level, leaks aside (Eq. 16, 18)."""
    return np.maximum(power_kw * (hours / store.discharge_efficiency), power_kw * (hours * store.charge_efficiency))


def drawing_kw(store: Store, energy_kwh: Array, hours: Array) -> Array:
    """The inverse of `drawn_kwh`."""
    return np.minimum(energy_kwh * (store.discharge_efficiency / hours), energy_kwh / (hours * store.charge_efficiency))


def level_after_kwh(store: Store, order_kw: float, hours: float, level_kwh: float) -> float:
    """The level of `follow_store` for one order."""
    kept_kwh = level_kwh * max(1 - store.loss_per_hour * hours, 0.0)
    draw_kwh = max(order_kw * (hours / store.discharge_efficiency), order_kw * (hours * store.charge_efficiency))
    bottom_kwh, top_kwh = store.min_soc * store.capacity_kwh, store.max_soc * store.capacity_kwh
    return min(max(kept_kwh - draw_kwh, min(kept_kwh, bottom_kwh)), max(kept_kwh, top_kwh))


def follow_store(
    store: Store, order_kw: Array, hours: Array, level_kwh: Array, between_kwh: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Powers and levels, for orders within the store's rates. A store outside its band is never driven further out.

    between_kwh: levels that come before the orders, and that the store's rates can reach.
    """
    if order_kw.size == 1 and not between_kwh:  # plain numbers are many times faster
        length_h, before_kwh = hours.item(), level_kwh.item()
        after_kwh = level_after_kwh(store, order_kw.item(), length_h, before_kwh)
        fall_kwh = level_after_kwh(store, 0.0, length_h, before_kwh) - after_kwh
        power_kw = min(
            fall_kwh * (store.discharge_efficiency / length_h), fall_kwh / (length_h * store.charge_efficiency)
        )
        return np.array([[power_kw]]), np.array([[after_kwh]])
    bottom_kwh, top_kwh = (np.array(share * store.capacity_kwh) for share in (store.min_soc, store.max_soc))
    kept_kwh, levels_kwh, floors_kwh, ceilings_kwh = np.empty((4, *order_kw.shape))
    may_leave_band = between_kwh is None or between_kwh[0].min() < bottom_kwh or between_kwh[1].max() > top_kwh
    if between_kwh:
        floors_kwh[:], ceilings_kwh[:] = between_kwh
    shares, draws_kwh = kept_share(store, hours) + np.zeros(order_kw.shape), drawn_kwh(store, order_kw, hours)
    for share, draw, kept, level, floor, ceiling in zip(
        shares, draws_kwh, kept_kwh, levels_kwh, floors_kwh, ceilings_kwh, strict=True
    ):
        level_kwh = np.subtract(np.multiply(level_kwh, share, kept), draw, level)
        if between_kwh:
            np.minimum(np.maximum(level, floor), ceiling, out=level)
        if may_leave_band:
            level[:] = within(level, np.minimum(kept, bottom_kwh), np.maximum(kept, top_kwh))
    return drawing_kw(store, kept_kwh - levels_kwh, hours), levels_kwh
