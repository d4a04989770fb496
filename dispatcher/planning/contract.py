"""The contract capacity as prices on a horizon's highest imports.

An excess is paid once for a month, and the higher import is then free on all its other days. So the plan for an
ordinary day takes the rest of the month to be like it, and counts only that day's share of the charge. The imports that
it chooses stand for the date. Real time and re-plans count the whole charge beyond them: a surprise may not come again.
"""

import datetime as dt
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
from forecasts.calendar import kind_in_week
from forecasts.errors import Note
from forecasts.seconds import HOUR_S, QUARTER_S
from forecasts.tariffs.demand import Peaks
from forecasts.tariffs.taipower import Layer
from solver.plant import Array, DemandCharge, Mask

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
    any_out = any(warning.code == "outage" for warning in stored.plan.warnings)  # steps do not name PV and wind
    if not (billing and is_ordinary(stored.inputs, any_out or any(step.held for step in steps))):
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
    config: Config, peaks: Peaks, edges: Array, chosen: Sequence[Peaks] | None, begin: float | None = None
) -> tuple[DemandCharge, ...]:
    """The share of each charge that falls on the time from `begin`, or the first edge, to the last.

    Above the highest of `chosen`, if that is given, the whole charge counts.
    """
    billing = build_billing(config) if config.grid else None
    if billing is None:
        return ()
    keys, charges = [billing.period_at(edge) for edge in edges[:-1].tolist()], []
    for month in dict(keys):
        calendar = _calendar(billing, month)
        allowed = calendar.allowances(peaks)
        places = np.array([calendar.periods.index(period) if of == month else -1 for of, period in keys])
        limit_kw = np.array([*(each.limit_kw for each in allowed), np.inf])[places]
        margin_kw = np.array([*(each.free_kw - each.plan_kw for each in allowed), 0.0])[places]
        chosen_kw = np.maximum.accumulate([_chosen_kw(each, chosen) - each.limit_kw for each in allowed])
        for (last, first_price, further_price), shares in calendar.layers.items():
            if not (counts := (places >= 0) & (places <= last)).any():
                continue
            each, over_kw = allowed[last], np.where(counts, limit_kw, np.inf)
            before, after = np.interp([begin or edges[0], edges[-1]], calendar.edges, shares).tolist()
            share = min(after - before, 1.0) or 1.0  # late in a month, two days' shares come to more than the whole
            tiers = [(over_kw + each.free_kw - each.limit_kw - margin_kw, first_price)]
            tiers += [(over_kw + each.second_tier_kw - each.limit_kw, further_price)]
            for free_kw, price in tiers:
                whole_kw = np.maximum(free_kw, over_kw + chosen_kw[last])
                own = share if (whole_kw > free_kw + ROUNDED_KW).any() else 1.0
                charges.append(DemandCharge(free_kw, price * own))
                if own < 1 and chosen is not None:
                    charges.append(DemandCharge(whole_kw, price * (1 - own)))
    return tuple(each for each in charges if each.price_per_kw > 0)


def realtime_charges(
    config: Config, peaks: Peaks, edges: Array, chosen: Sequence[Peaks], quarter_kw: float | None
) -> tuple[DemandCharge, ...]:
    """What is left of the running quarter hour must also make up for what that quarter has taken beyond its share."""
    charges, gone_s = shared_charges(config, peaks, edges, chosen), edges[0] % QUARTER_S
    if charges and gone_s and quarter_kw is not None:
        (allowed,) = allowances(config, peaks, edges[:2])
        aim_kw, left_s = max(allowed.plan_kw, _chosen_kw(allowed, chosen)), QUARTER_S - gone_s
        if quarter_kw > aim_kw:
            rest_kw = max(aim_kw - (quarter_kw - aim_kw) * gone_s / left_s, 0.0)
            running = np.where(edges[:-1] < edges[0] + left_s, rest_kw, np.inf)
            charges += (DemandCharge(running, allowed.price_per_kw * left_s / QUARTER_S),)
    return charges


def _chosen_kw(allowance: "Allowance", chosen: Sequence[Peaks] | None) -> float:
    if chosen is None:
        return np.inf
    return max((each.get(allowance.month, {}).get(allowance.period, 0.0) for each in chosen), default=0.0)


class _Calendar:
    """A month's billing periods, in the order in which their excess is charged.

    layers: each layer of the charge, with a running sum, at each hour's edge, of the share that each day bears.
    """

    def __init__(self, billing: "Billing", month: str) -> None:
        self._billing, zone = billing, ZoneInfo(billing.timezone)
        edges = [dt.datetime.fromisoformat(f"{month}-01").replace(tzinfo=zone).timestamp()]
        periods = []
        while (found := billing.period_at(edges[-1]))[0] == month:
            periods.append(found[1])
            edges.append(edges[-1] + HOUR_S)
        self.edges, times = np.array(edges), [dt.datetime.fromtimestamp(edge, zone) for edge in edges[:-1]]
        self.periods = [period for period in billing.contract.limits_kw if period in periods]
        self._samples = [times[periods.index(period)] for period in self.periods]
        places, earlier = np.array([*map(self.periods.index, periods)]), -1
        self.layers: dict[Layer, Array] = {}
        for layer in billing.rates(month).excess_layers(self.periods):
            self.layers[layer] = _running_shares(times, (places > earlier) & (places <= layer.last))
            earlier = layer.last

    def allowances(self, peaks: Peaks) -> "list[Allowance]":
        return self._billing.allowances(self._samples, peaks)


_calendar = lru_cache(maxsize=4)(_Calendar)


def _running_shares(times: Sequence[dt.datetime], own: Mask) -> Array:
    """A day shares a charge with the later days of its kind in the week that have all its `own` hours."""
    days, hours = np.array([(time.day - 1, time.hour) for time in times]).T
    kinds = np.array([kind_in_week(date) for date in dict.fromkeys(time.date() for time in times)])
    table = np.zeros((len(kinds), 24), dtype=bool)
    table[days[own], hours[own]] = True
    alike = np.array([(table[:, row].all(axis=1) & (kinds == kinds[day]))[day:].sum() for day, row in enumerate(table)])
    return np.append(0.0, np.cumsum(own / np.maximum(alike * np.bincount(days, own), 1)[days]))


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
