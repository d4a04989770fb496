"""A strategy's days as sums, and what one strategy saves against another."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dispatcher.planning.terminal_value import StoreValues
from dispatcher.replay.days import SettledDay
from dispatcher.replay.summary import Saving, Totals
from forecasts.tariffs.demand import highest_quarter_kw
from solver.checker.findings import SUM_TOLERANCE
from solver.plant import GRID, Array, Plant
from solver.plant.limits import excess_kw, limits
from solver.plant.units import LOAD_NAMES
from solver.topsis import Weights

ROUNDING_KW = SUM_TOLERANCE  # published setpoints balance to this, so a smaller power is not counted
SAME_SERVICE = 0.001  # the share of a day's load by which two strategies' unserved energy may differ
SAME_COST = 1e-4  # a day's costs within this share of each other are a draw


class Account(NamedTuple):
    """Sums over some days. `net_*` also counts what was taken out of the stores, less what was put in."""

    cost: float
    net_cost: float
    co2_kg: float
    net_co2_kg: float
    useful_kwh: float
    primary_kwh: float
    load_kwh: float
    unserved_kwh: float
    unserved_electric_kwh: float
    unserved_heat_kwh: float
    unserved_cooling_kwh: float
    bought_kwh: float
    sold_kwh: float
    curtailed_kwh: float
    vented_kwh: float
    beyond_rules_kwh: float
    demand_cost: float
    excess_cost: float
    peak_kw: float

    @classmethod
    def of(cls, plant: Plant, values: StoreValues, settled: SettledDay, basic_cost: float, excess_cost: float) -> Self:
        actuals, schedule = settled.actuals, settled.schedule
        counted, used = settled.counted, values.used(actuals.start, schedule)
        beyond_kw = [excess_kw(limit, schedule) for limit in limits(plant, actuals) if limit.kind == "rule"]

        def energy(power_kw: Array) -> float:
            return float(np.where(power_kw > ROUNDING_KW, power_kw, 0.0) @ actuals.hours)

        unserved = {f"unserved_{LOAD_NAMES[carrier]}_kwh": energy(kw) for carrier, kw in schedule.unserved_kw.items()}
        return cls(
            cost=float(counted.cost.sum()),
            net_cost=float(counted.cost.sum()) + used.cost,
            co2_kg=float(counted.co2_kg.sum()),
            net_co2_kg=float(counted.co2_kg.sum()) + used.co2_kg,
            useful_kwh=float(counted.useful_kwh.sum()),
            primary_kwh=float(counted.primary_kwh.sum()),
            load_kwh=sum(map(energy, actuals.load_kw.values())),
            unserved_kwh=sum(unserved.values()),
            **unserved,
            bought_kwh=energy(schedule.power_kw[GRID]),
            sold_kwh=energy(-schedule.power_kw[GRID]),
            curtailed_kwh=energy(schedule.curtailed_kw),
            vented_kwh=energy(schedule.vented_kw),
            beyond_rules_kwh=energy(np.max(beyond_kw, axis=0)) if beyond_kw else 0.0,
            demand_cost=basic_cost + excess_cost,
            excess_cost=excess_cost,
            peak_kw=highest_quarter_kw(schedule.power_kw[GRID].tolist(), settled.step_s),
        )

    @classmethod
    def total(cls, accounts: Sequence[Self]) -> Self:
        return cls(*np.sum(accounts, axis=0).tolist())._replace(peak_kw=max(each.peak_kw for each in accounts))

    @property
    def total_cost(self) -> float:
        return self.net_cost + self.demand_cost

    @property
    def energy_utilization(self) -> float | None:
        return share(self.useful_kwh, self.primary_kwh)

    def totals(self) -> Totals:
        return Totals.model_validate(self, from_attributes=True)


def saving(our_days: Sequence[Account], their_days: Sequence[Account], weights: Weights) -> Saving:
    alike, extras_kwh = [], []
    for ours, theirs in zip(our_days, their_days, strict=True):
        extra_kwh = theirs.unserved_kwh - ours.unserved_kwh
        if abs(extra_kwh) > SAME_SERVICE * ours.load_kwh:
            extras_kwh.append(extra_kwh)
        else:
            alike.append((ours, theirs))
    compared = Saving(days_compared=len(alike), days_not_compared=len(extras_kwh), extra_unserved_kwh=sum(extras_kwh))
    return Saving(**dict(compared) | _gains(alike, weights)) if alike else compared


def _gains(days: Sequence[tuple[Account, Account]], weights: Weights) -> dict[str, Any]:
    """Each day is our account and theirs."""
    ours, theirs = (Account.total(side) for side in zip(*days, strict=True))
    cost, co2_kg = theirs.total_cost - ours.total_cost, theirs.net_co2_kg - ours.net_co2_kg
    our_use, their_use = ours.energy_utilization, theirs.energy_utilization
    saved = [(other.total_cost - own.total_cost, SAME_COST * abs(other.total_cost)) for own, other in days]
    return {
        "cost": cost,
        "cost_share": share(cost, theirs.total_cost),
        "co2_kg": co2_kg,
        "co2_share": share(co2_kg, theirs.net_co2_kg),
        "energy_utilization": None if our_use is None or their_use is None else our_use - their_use,
        "days_cheaper": sum(amount > margin for amount, margin in saved),
        "days_dearer": sum(amount < -margin for amount, margin in saved),
        "weighted_ratio": _weighted_ratio(ours, theirs, weights),
    }


def _weighted_ratio(ours: Account, theirs: Account, weights: Weights) -> float | None:
    """An objective that has no ratio, such as the bill of a site that earns money, is left out."""
    ratios = (
        (weights.cost, share(ours.total_cost, theirs.total_cost)),
        (weights.co2, share(ours.net_co2_kg, theirs.net_co2_kg)),
        (weights.energy_utilization, share(theirs.energy_utilization or 0.0, ours.energy_utilization or 0.0)),
    )
    known = [(weight, ratio) for weight, ratio in ratios if ratio is not None]
    return share(sum(weight * ratio for weight, ratio in known), sum(weight for weight, _ in known))


def share(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None
