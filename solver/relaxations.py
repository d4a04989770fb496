"""Which limits a schedule relaxes, whichever engine made it, and how two schedules compare in that."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from solver.plant import CARRIERS, Array, Carrier, Converter, Horizon, Limit, Plant, Relaxation, Schedule, Store
from solver.plant.limits import excess_kw, limits
from solver.plant.ratings import MOMENT_H, capacity_kw, hours_in_state, outputs_before
from solver.plant.schedule import RelaxationKind
from solver.plant.units import LOAD_NAMES

DUST = 0.004  # in kW or kWh: what rounding can do to a schedule that keeps a limit
SAME_KWH = 0.02


class Tier(IntEnum):
    """The order of relaxations. A later tier is relaxed as far as it helps before an earlier one is at all."""

    TRIP = 0
    BAND = 1
    HOLD = 2
    ELECTRIC_LOAD = 3
    HEAT_LOAD = 4
    COOLING_LOAD = 5
    BAND_RETURN = 6
    RULE = 7
    RESERVE = 8
    FINAL_LEVEL = 9


LOAD_TIERS = dict(zip(CARRIERS, (Tier.ELECTRIC_LOAD, Tier.HEAT_LOAD, Tier.COOLING_LOAD), strict=True))


@dataclass(frozen=True, eq=False)
class Slack:
    """How far one limit is passed in each step (negative where it is kept), and what that weighs in its tier."""

    kind: RelaxationKind
    limit: str
    carrier: Carrier
    tier: Tier
    amount: Array
    weight: Array | float


def tier_under_band(store: Store, horizon: Horizon) -> Tier:
    """A store that starts in its band stays there at the cost of load. One that starts below does not."""
    starts_under = horizon.start.level_kwh[store.name] < store.min_soc * store.capacity_kwh - DUST
    return Tier.BAND_RETURN if starts_under else Tier.BAND


def as_late_as_possible(horizon: Horizon) -> Array:
    """Weights that fall from step to step."""
    return np.arange(horizon.steps, 0.0, -1)


def tier_and_weight(limit: Limit, horizon: Horizon) -> tuple[Tier, Array]:
    """A hold is kept for as long as it can be, where a rule or the reserve may be relaxed in any step."""
    weight = horizon.hours * (as_late_as_possible(horizon) if limit.kind == "hold" else 1.0)
    return Tier[limit.kind.upper()], weight


def slacks(plant: Plant, horizon: Horizon, schedule: Schedule) -> Iterator[Slack]:
    """Every limit that may be relaxed, for one schedule or for many at once."""
    hours, last = horizon.hours, np.arange(horizon.steps) == horizon.steps - 1
    for carrier, tier in LOAD_TIERS.items():
        yield Slack("load", f"{LOAD_NAMES[carrier]}_load_kw", carrier, tier, schedule.unserved_kw[carrier], hours)
    for unit in plant.converters:
        yield from _trips(unit, horizon, schedule.power_kw[unit.name])
    for store in plant.stores:
        name, carrier, level, size = store.name, store.carrier, schedule.level_kwh[store.name], store.capacity_kwh
        under, short = store.min_soc * size - level, last * (store.final_soc * size - level)
        yield Slack("band", f"{name}.min_soc", carrier, tier_under_band(store, horizon), under, hours)
        yield Slack("band", f"{name}.max_soc", carrier, Tier.BAND_RETURN, level - store.max_soc * size, hours)
        yield Slack("final_level", f"{name}.final_soc", carrier, Tier.FINAL_LEVEL, short, 1.0)
    for limit in limits(plant, horizon):
        tier, weight = tier_and_weight(limit, horizon)
        yield Slack(limit.kind, limit.key, limit.carrier, tier, excess_kw(limit, schedule), weight)


def measure(plant: Plant, horizon: Horizon, schedule: Schedule, dust: float = DUST) -> tuple[list[Relaxation], Array]:
    """A relaxation for each limit and step that is passed by more than `dust`, and each tier's weighted total."""
    found, totals = [], np.zeros(len(Tier))
    for slack in slacks(plant, horizon, schedule):
        # Unserved load is published, so it is declared however small it is.
        passed = slack.amount > (min(dust, 1e-4) if slack.kind == "load" else dust)
        if not passed.any():
            continue
        for step in np.flatnonzero(passed).tolist():
            found.append(Relaxation(slack.kind, slack.limit, step, slack.carrier, float(slack.amount[step])))
        totals[slack.tier] += (np.where(passed, slack.amount, 0.0) * slack.weight).sum()
    return sorted(found, key=lambda each: each.step), totals


def relaxes_more(totals: Array, than: Array) -> bool:
    """Whether `totals` is the worse in the gravest tier where the two differ by more than rounding."""
    differences = totals - than
    telling = differences[np.abs(differences) > SAME_KWH]
    return bool(len(telling) and telling[0] > 0)


def _trips(unit: Converter, horizon: Horizon, output: Array) -> Iterator[Slack]:
    if unit.ramp_kw_per_hour is None and not unit.min_up_hours:
        return
    state, capacity = horizon.start.converters.get(unit.name), capacity_kw(unit, horizon)
    before, stops = outputs_before(output, state), output <= 0
    was_running = (before > 0) & (capacity > 0)
    if unit.ramp_kw_per_hour is not None:
        ramp = unit.ramp_kw_per_hour * horizon.hours
        lowest = np.where(stops, before - np.maximum(ramp, unit.min_kw), np.minimum(before - ramp, capacity))
        yield Slack(
            "trip", f"{unit.name}.ramp_kw_per_hour", unit.carrier, Tier.TRIP, was_running * (lowest - output), 1
        )
    if unit.min_up_hours:
        has_run = np.roll(hours_in_state(output, horizon.hours, state), 1, axis=-1)
        has_run[..., 0] = state.hours_in_state if state else np.inf
        too_soon = np.where(was_running & stops & (has_run + MOMENT_H < unit.min_up_hours), max(unit.min_kw, 1.0), 0.0)
        key = f"{unit.name}.min_up_hours"
        yield Slack("trip", key, unit.carrier, Tier.TRIP, too_soon, as_late_as_possible(horizon))
