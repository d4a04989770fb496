"""The contract capacity as prices on a horizon's highest imports.

An excess is paid once for a month, and the higher import is then free on all its other days. So the plan for an
ordinary day takes the rest of the month to be like it, and counts only that day's share of the charge. The imports that
it chooses stand for the date. Real time and re-plans count the whole charge beyond them: a surprise may not come again.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np

from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from dispatcher.config.times import utc_time
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.stored import StoredPlan
from forecasts.errors import Note
from forecasts.tariffs.demand import QUARTER_S, Peaks
from solver.plant import Array, DemandCharge

if TYPE_CHECKING:
    from forecasts.tariffs.billing import Allowance, Billing

ROUNDED_KW = 0.05  # a plan that passes a limit by less has only been rounded


def allowances(config: Config, peaks: Peaks, edges: Array) -> "list[Allowance]":
    """What each step may import; nothing for a site without a contract."""
    billing = build_billing(config) if config.grid else None
    if billing is None:
        return []
    return billing.allowances([utc_time(edge) for edge in edges[:-1].tolist()], peaks)


def chosen_peaks(stored: StoredPlan) -> Peaks:
    """The highest imports that were found to pay over the rest of the month."""
    steps, billing = stored.plan.steps, build_billing(stored.config)
    if not (billing and is_ordinary(stored.inputs, any(step.unavailable or step.held for step in steps))):
        return stored.inputs.chosen_peaks
    peaks: Peaks = {}
    for step in steps:
        month, period = billing.period_at(step.start.timestamp())
        of_month = peaks.setdefault(month, {})
        of_month[period] = max(of_month.get(period, 0.0), step.grid_kw)
    return peaks


def is_ordinary(inputs: PlanInputs, any_out_or_held: bool) -> bool:
    """Whether the rest of the month may be taken to be like a plan's day."""
    return not (inputs.correction or inputs.limits or any_out_or_held)


def shared_charges(
    config: Config, allowed: "Sequence[Allowance]", begin: float, end: float, chosen: Sequence[Peaks] | None
) -> tuple[DemandCharge, ...]:
    """Each charge's share for the time from `begin` to `end`. Above the highest of `chosen`, if given, the whole."""
    charges = []
    for each, free_kw, price in _tiers(allowed):
        chosen_kw = np.inf if chosen is None else _chosen_kw(each, chosen)
        share = _share(config, each, begin, end) if chosen_kw > free_kw.min() + ROUNDED_KW else 1.0
        charges.append(DemandCharge(free_kw, price * share))
        if share < 1 and chosen is not None:
            charges.append(DemandCharge(np.maximum(free_kw, chosen_kw), price * (1 - share)))
    return tuple(charges)


def realtime_charges(
    config: Config, allowed: "Sequence[Allowance]", edges: Array, chosen: Sequence[Peaks], quarter_kw: float | None
) -> tuple[DemandCharge, ...]:
    """What is left of the running quarter hour must also make up for what that quarter has taken beyond its share."""
    charges, gone_s = shared_charges(config, allowed, edges[0], edges[-1], chosen), edges[0] % QUARTER_S
    if allowed and gone_s and quarter_kw is not None:
        aim_kw, left_s = max(allowed[0].plan_kw, _chosen_kw(allowed[0], chosen)), QUARTER_S - gone_s
        if quarter_kw > aim_kw:
            rest_kw = max(aim_kw - (quarter_kw - aim_kw) * gone_s / left_s, 0.0)
            running = np.where(edges[:-1] < edges[0] + left_s, rest_kw, np.inf)
            charges += (DemandCharge(running, allowed[0].price_per_kw * left_s / QUARTER_S),)
    return charges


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


def _chosen_kw(allowance: "Allowance", chosen: Sequence[Peaks]) -> float:
    return max((each.get(allowance.month, {}).get(allowance.period, 0.0) for each in chosen), default=0.0)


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
