"""The contract capacity as prices on a horizon's highest imports.

An excess is paid once for a month, and the higher import is then free on all its other days. So a plan takes the rest
of the month to be like its own day, and counts only that day's share of the charge. Real time does the same up to the
import that the plans chose. Beyond that it counts the whole charge, since a surprise may not come again.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np

from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from dispatcher.config.times import midnight, utc_time
from dispatcher.records.plan import Step
from forecasts.errors import Note
from forecasts.tariffs.demand import QUARTER_S, Peaks
from solver.plant import Array, DemandCharge

if TYPE_CHECKING:
    from forecasts.tariffs.billing import Allowance, Billing

PLANNED_KW = 0.05  # a plan that passes a limit by less has only been rounded


def allowances(config: Config, peaks: Peaks, edges: Array) -> "list[Allowance]":
    """What each step may import; nothing for a site without a contract."""
    billing = build_billing(config) if config.grid else None
    if billing is None:
        return []
    return billing.allowances([utc_time(edge) for edge in edges[:-1].tolist()], peaks)


def planned_peaks(config: Config, steps: Iterable[Step]) -> Peaks:
    peaks: Peaks = defaultdict(dict)
    if config.grid and (billing := build_billing(config)):
        for step in steps:
            month, period = billing.period_at(step.start.timestamp())
            peaks[month][period] = max(peaks[month].get(period, 0.0), step.grid_kw)
    return dict(peaks)


def plan_charges(config: Config, allowed: "Sequence[Allowance]", edges: Array) -> tuple[DemandCharge, ...]:
    """The share of each charge that falls on a plan's dates. A re-plan bears it for the whole date too."""
    begin = midnight(config, dt.datetime.fromtimestamp(edges[0], config.zone).date())
    return tuple(
        DemandCharge(free_kw, price * _share(config, each, begin, edges[-1]))
        for each, free_kw, price in _tiers(allowed)
    )


def realtime_charges(
    config: Config, allowed: "Sequence[Allowance]", edges: Array, planned: Peaks, quarter_kw: float | None
) -> tuple[DemandCharge, ...]:
    """What is left of the running quarter hour must also make up for what that quarter has taken beyond its share."""

    def planned_kw(each: "Allowance") -> float:
        return planned.get(each.month, {}).get(each.period, 0.0)

    charges = []
    for each, free_kw, price in _tiers(allowed):
        share = _share(config, each, edges[0], edges[-1]) if planned_kw(each) > free_kw.min() + PLANNED_KW else 1.0
        charges.append(DemandCharge(free_kw, price * share))
        if share < 1:
            charges.append(DemandCharge(np.maximum(free_kw, planned_kw(each)), price * (1 - share)))
    gone_s = edges[0] % QUARTER_S
    if allowed and gone_s and quarter_kw is not None:
        aim_kw, left_s = max(allowed[0].plan_kw, planned_kw(allowed[0])), QUARTER_S - gone_s
        if quarter_kw > aim_kw:
            rest_kw = max(aim_kw - (quarter_kw - aim_kw) * gone_s / left_s, 0.0)
            running = np.where(edges[:-1] < edges[0] + left_s, rest_kw, np.inf)
            charges.append(DemandCharge(running, allowed[0].price_per_kw * left_s / QUARTER_S))
    return tuple(charges)


def demand_charges(allowed: "Sequence[Allowance]") -> tuple[DemandCharge, ...]:
    """The whole of each charge."""
    return tuple(DemandCharge(free_kw, price) for _, free_kw, price in _tiers(allowed))


def _tiers(allowed: "Sequence[Allowance]") -> "Iterator[tuple[Allowance, Array, float]]":
    """For each month and period, a price on import above the margin, and a further one above the second tier."""
    for each in dict.fromkeys(allowed):
        elsewhere = np.where([step == each for step in allowed], 0.0, np.inf)
        yield each, each.plan_kw + elsewhere, each.price_per_kw
        if (further := each.second_tier_price_per_kw - each.price_per_kw) > 0:
            yield each, each.second_tier_kw + elsewhere, further


def _share(config: Config, allowance: "Allowance", begin: float, end: float) -> float:
    """Of the hours that a month's period has left at `begin`, the share that comes before `end`."""
    starts = _period_hours(build_billing(config), allowance.month)[allowance.period]
    left = starts[starts + 3600 > begin]
    return float((left < end).mean())


@lru_cache(maxsize=4)
def _period_hours(billing: "Billing", month: str) -> dict[str, Array]:
    """When each hour of each period begins."""
    at = dt.datetime.fromisoformat(f"{month}-01").replace(tzinfo=ZoneInfo(billing.timezone)).timestamp()
    hours: dict[str, list[float]] = defaultdict(list)
    while (found := billing.period_at(at))[0] == month:
        hours[found[1]].append(at)
        at += 3600
    return {period: np.array(starts) for period, starts in hours.items()}


def excess_notes(allowed: "Sequence[Allowance]", grid_kw: Array, starts: Sequence[dt.datetime]) -> Iterator[Note]:
    for each in dict.fromkeys(allowed):
        step = max((index for index, other in enumerate(allowed) if other == each), key=grid_kw.__getitem__)
        if grid_kw[step] >= each.free_kw + 1:  # the bill drops the fraction of a kW
            yield Note(
                "contract_exceeded",
                f"Import reaches {grid_kw[step]:.0f} kW at {starts[step]:%H:%M}, where the contract and this month's "
                f"peak allow {each.free_kw:.0f} kW. Each kW above costs {each.price_per_kw:.0f} or more, once for the "
                "month, which is not in the plan's cost. To stay lower for the rest of the month would cost more, or "
                "cannot be done.",
            )
