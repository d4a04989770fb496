"""What a period cost, and how two ways of running it compare. Replays and the page both count here."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dispatcher.planning.terminal_value import Worth
from solver.checker.findings import SUM_TOLERANCE
from solver.plant import GRID, Array, Horizon, Plant, Schedule
from solver.plant.limits import excess_kw, limits
from solver.plant.objectives import Ledger, ledger
from solver.plant.units import LOAD_NAMES
from solver.topsis import Weights

ROUNDING_KW = SUM_TOLERANCE  # published setpoints balance to this, so a smaller power is not counted
SAME_SERVICE = 0.001  # the share of the load by which two strategies' unserved energy may differ


class Account(NamedTuple):
    """Sums over a period.

    cost: electricity, fuel and upkeep, which is O&M and starts.
    stores_*: the worth of what was taken out of the stores, less what was put in.
    demand_cost: this period's share of the contract's charges, of which `excess_cost` is a part.
    """

    cost: float = 0.0
    electricity_cost: float = 0.0
    fuel_cost: float = 0.0
    fuel_kwh: float = 0.0
    co2_kg: float = 0.0
    useful_kwh: float = 0.0
    primary_kwh: float = 0.0
    load_kwh: float = 0.0
    unserved_electric_kwh: float = 0.0
    unserved_heat_kwh: float = 0.0
    unserved_cooling_kwh: float = 0.0
    bought_kwh: float = 0.0
    sold_kwh: float = 0.0
    curtailed_kwh: float = 0.0
    vented_kwh: float = 0.0
    beyond_rules_kwh: float = 0.0
    stores_cost: float = 0.0
    stores_co2_kg: float = 0.0
    demand_cost: float = 0.0
    excess_cost: float = 0.0
    peak_kw: float = 0.0

    @classmethod
    def of(cls, plant: Plant, horizon: Horizon, schedule: Schedule, counted: Ledger | None = None) -> Self:
        """Without the stores and the contract, whose worth depends on a longer period."""
        counted = counted or ledger(plant, horizon, schedule)
        bought_kw, sold_kw = schedule.flow((GRID, "out")), schedule.flow((GRID, "in"))
        beyond_kw = [excess_kw(limit, schedule) for limit in limits(plant, horizon) if limit.kind == "rule"]
        burnt_kwh = float(fuel_kw(plant, horizon, schedule, counted) @ horizon.hours)

        def energy(power_kw: Array) -> float:
            return float(np.where(power_kw > ROUNDING_KW, power_kw, 0.0) @ horizon.hours)

        return cls(
            cost=float(counted.cost.sum()),
            electricity_cost=float((bought_kw * horizon.buy_price - sold_kw * horizon.sell_price) @ horizon.hours),
            fuel_cost=burnt_kwh * plant.fuel_price,
            fuel_kwh=burnt_kwh,
            co2_kg=float(counted.co2_kg.sum()),
            useful_kwh=float(counted.useful_kwh.sum()),
            primary_kwh=float(counted.primary_kwh.sum()),
            load_kwh=sum(map(energy, horizon.load_kw.values())),
            **{f"unserved_{LOAD_NAMES[carrier]}_kwh": energy(kw) for carrier, kw in schedule.unserved_kw.items()},
            bought_kwh=energy(bought_kw),
            sold_kwh=energy(sold_kw),
            curtailed_kwh=energy(schedule.curtailed_kw),
            vented_kwh=energy(schedule.vented_kw),
            beyond_rules_kwh=energy(np.max(beyond_kw, axis=0)) if beyond_kw else 0.0,
        )

    @classmethod
    def total(cls, accounts: Sequence[Self]) -> Self:
        sums = cls(*np.sum([cls(), *accounts], axis=0).tolist())
        return sums._replace(peak_kw=max((each.peak_kw for each in accounts), default=0.0))

    def closed(self, used: Worth) -> Self:
        """With what was `used` of the stores."""
        return self._replace(stores_cost=used.cost, stores_co2_kg=used.co2_kg)

    def charged(self, basic_cost: float, excess_cost: float) -> Self:
        """With the period's share of the contract's charges."""
        return self._replace(demand_cost=basic_cost + excess_cost, excess_cost=excess_cost)

    @property
    def net_cost(self) -> float:
        return self.cost + self.stores_cost

    @property
    def net_co2_kg(self) -> float:
        return self.co2_kg + self.stores_co2_kg

    @property
    def total_cost(self) -> float:
        return self.net_cost + self.demand_cost

    @property
    def unserved_kwh(self) -> float:
        return self.unserved_electric_kwh + self.unserved_heat_kwh + self.unserved_cooling_kwh

    @property
    def energy_utilization(self) -> float | None:
        return share(self.useful_kwh, self.primary_kwh)

    @property
    def by_source(self) -> dict[str, float]:
        """The parts of `total_cost`."""
        return {
            "electricity": self.electricity_cost,
            "fuel": self.fuel_cost,
            "upkeep": self.cost - self.electricity_cost - self.fuel_cost,
            "contract": self.demand_cost,
            "stores": self.stores_cost,
        }

    def with_priced_co2(self, weights: Weights) -> float:
        return self.total_cost + weights.co2_price_per_kg * self.net_co2_kg

    def serves_like(self, other: Self) -> bool:
        """Load that is not served costs nothing, so two accounts compare only if this holds."""
        return abs(other.unserved_kwh - self.unserved_kwh) <= SAME_SERVICE * self.load_kwh


Pair = tuple[Account, Account]  # ours and a rival's, over the same period


def fuel_kw(plant: Plant, horizon: Horizon, schedule: Schedule, counted: Ledger) -> Array:
    """The fuel that a ledger counted: the energy taken in that is neither renewable nor bought."""
    bought_kw = schedule.flow((GRID, "out")) / plant.grid.efficiency if plant.grid else 0.0
    return np.maximum(counted.primary_kwh / horizon.hours - horizon.renewables_kw - bought_kw, 0.0)


def alike(pairs: Sequence[Pair]) -> list[Pair]:
    return [(ours, theirs) for ours, theirs in pairs if ours.serves_like(theirs)]


def summed(pairs: Sequence[Pair]) -> Pair:
    ours, theirs = zip(*pairs, strict=True)
    return Account.total(ours), Account.total(theirs)


def weighted_ratio(ours: Account, theirs: Account, weights: Weights) -> float | None:
    """Ours over theirs by the configured objective. What has no ratio, such as a bill under zero, is left out."""
    if weights.co2_price_per_t is not None:
        return share(ours.with_priced_co2(weights), theirs.with_priced_co2(weights))
    ratios = (
        (weights.cost, share(ours.total_cost, theirs.total_cost)),
        (weights.co2, share(ours.net_co2_kg, theirs.net_co2_kg)),
        (weights.energy_utilization, share(theirs.energy_utilization or 0.0, ours.energy_utilization or 0.0)),
    )
    known = [(weight, ratio) for weight, ratio in ratios if ratio is not None]
    return share(sum(weight * ratio for weight, ratio in known), sum(weight for weight, _ in known))


def best_rival(rivals: Mapping[str, Sequence[Pair]], weights: Weights) -> str | None:
    """The hardest to beat by the configured objective, of those that serve the same load in the most periods."""
    compared = {name: periods for name, pairs in rivals.items() if (periods := alike(pairs))}

    def strength(name: str) -> tuple[int, float, float]:
        ours, theirs = summed(compared[name])
        ratio = weighted_ratio(ours, theirs, weights) if weights.co2_price_per_t is None else None
        # A difference also ranks the bills of a site that earns money.
        return len(compared[name]), ratio or 0.0, ours.with_priced_co2(weights) - theirs.with_priced_co2(weights)

    return max(compared, key=strength, default=None)


def share(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None
