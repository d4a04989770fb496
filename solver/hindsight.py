"""The least cost and CO2 that were possible over a past period: an LP on the loads that came, with units partly on.

A year's LP is slow and large, so it is solved in stretches. Each looks some way into the next, and hands on its levels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import highspy
import numpy as np

from solver.end_levels import ending_at
from solver.milp.model import Model
from solver.milp.optimiser import Optimiser, SolverError
from solver.plant import GRID, Array, Horizon, Plant, Schedule, State
from solver.plant.objectives import Ledger, demand_cost, ledger
from solver.relaxations import Tier

REGRET_GAP, SHAPE_GAP = 1e-4, 3e-3  # as shares of cost and CO2
MOST_SOLVES = 12  # for one regret, or for the front's shape
TIE_BREAK = 1e-4
# Where limits cannot all be kept, passing one costs more than any kWh or kW can, and the graver the more.
PENALTIES = dict(zip(Tier, np.geomspace(1e6, 2e3, len(Tier)).tolist(), strict=True))


class Stretch(NamedTuple):
    """Only the first `steps` of the horizon count. No demand charge reaches from them into the rest."""

    horizon: Horizon
    steps: int


@dataclass(frozen=True, eq=False)
class PastPeriod:
    """It begins at the levels of the first stretch's start, and ends at `final_kwh`.

    fixed: cost and CO2 that no dispatch changes.
    """

    plant: Plant
    stretches: Sequence[Stretch]
    final_kwh: Mapping[str, float]
    fixed: Array


class Basis(NamedTuple):
    elastic: bool
    statuses: highspy.HighsBasis


@dataclass(frozen=True, eq=False)
class Optimum:
    """`totals` are the cost and the CO2 that have the least sum under `weights`. `bases` speed up a similar solve."""

    weights: Array
    totals: Array
    bases: Sequence[Basis]

    @property
    def co2_price(self) -> float:
        return float(self.weights[1] / self.weights[0])


class Operation(NamedTuple):
    """Every step of a period. A unit that is partly on pays that part of a start, which only `counted` knows.

    worth: what the weighted sum would gain if the demand charges left one more kW free in the step.
    """

    schedule: Schedule
    counted: Ledger
    worth: Array


class _Minimum(NamedTuple):
    model: Model
    point: Array
    basis: Basis
    worth: Array


def solve(period: PastPeriod, weights: Array, near: Optimum | None = None) -> tuple[Optimum, Operation]:
    plant, state = ending_at(period.plant, period.final_kwh), period.stretches[0].horizon.start
    totals, bases, schedules, ledgers, worths = period.fixed.copy(), [], [], [], []
    for index, (horizon, steps) in enumerate(period.stretches):
        warm = near.bases[index] if near else None
        model, point, basis, worth = _minimum(plant, replace(horizon, start=state), weights, weights[0], warm)
        own = itemgetter(slice(steps))
        schedule, amounts = model.schedule(point).mapped(own), _amounts(model, point)[:, :steps]
        totals += amounts[:2].sum(axis=1)
        totals[0] += demand_cost(horizon.part(slice(steps), state), schedule)
        state = State({name: float(level[-1]) for name, level in schedule.level_kwh.items()})
        bases.append(basis)
        schedules.append(schedule)
        ledgers.append(amounts)
        worths.append(own(worth))
    operation = Operation(Schedule.joined(schedules), Ledger(*np.hstack(ledgers)), np.concatenate(worths))
    return Optimum(weights, totals, bases), operation


def lowest_peaks(plant: Plant, horizon: Horizon, final_kwh: Mapping[str, float]) -> tuple[Array, Array]:
    """The import with the least demand charges, whatever the energy costs, and each step's `Operation.worth`."""
    model, point, _, worth = _minimum(ending_at(plant, final_kwh), horizon, np.zeros(2), 1.0, None)
    return model.schedule(point).power_kw[GRID], worth


def _minimum(plant: Plant, horizon: Horizon, weights: Array, demand_weight: float, warm: Basis | None) -> _Minimum:
    for elastic in (True,) if warm and warm.elastic else (False, True):
        model = Model(plant, horizon, elastic)
        costs = weights[0] * model.cost.factors + weights[1] * model.co2.factors
        costs += demand_weight * model.demand_cost.factors
        for tier, slacks in model.soft.slacks.items() if elastic else ():
            costs += PENALTIES[tier] * model.program.total(slacks)
        for store in () if elastic else plant.stores:
            last = model.levels[store.name][-1]
            model.program.upper[last] = model.program.lower[last]
        optimiser = Optimiser(model.program, np.inf)
        if warm and warm.elastic == elastic:
            optimiser.highs.setBasis(warm.statuses)
        if (point := optimiser.relaxed(costs).point) is not None:
            return _Minimum(model, point, Basis(elastic, optimiser.highs.getBasis()), _worth(model, optimiser.highs))
    raise SolverError("HiGHS found no way to run the plant in hindsight")


def _worth(model: Model, highs: highspy.Highs) -> Array:
    horizon = model.horizon
    if not horizon.demand_charges:
        return np.zeros(horizon.steps)
    _, steps = np.nonzero(np.isfinite([each.free_kw for each in horizon.demand_charges]))
    duals = np.array(highs.getSolution().row_dual)[np.concatenate(model.excess_rows)]
    return np.bincount(steps, np.maximum(-duals, 0), horizon.steps).astype(float)


def _amounts(model: Model, point: Array) -> Array:
    """A ledger's rows. The model's columns come in blocks of one for each step, and the demand charges' are last."""
    idle = ledger(model.plant, model.horizon, model.schedule(np.zeros_like(point)))
    pairs = (
        (model.cost, idle.cost),
        (model.co2, idle.co2_kg),
        (model.useful, idle.useful_kwh),
        (model.primary, idle.primary_kwh),
    )
    blocks = slice(len(point) - len(model.excess))
    return np.array(
        [fixed + (total.factors * point)[blocks].reshape(-1, len(fixed)).sum(axis=0) for total, fixed in pairs]
    )


class Mix(NamedTuple):
    """A point between two optima, with the `share` of the second, and by what share it beats a strategy."""

    regret: float
    first: Optimum
    second: Optimum
    share: float


class Front:
    """The trade-off of cost against CO2, solved for only where it is asked about. `size` is a usual cost and CO2.

    The true front lies between the chords that join the optima and the lines of equal weighted sum through them.
    """

    def __init__(self, period: PastPeriod, size: Array) -> None:
        self._period, self._size = period, _magnitude(size)
        self.optima: list[Optimum] = []  # from least cost to least CO2
        self._add(np.array([1, TIE_BREAK]) / self._size)
        self._add(np.array([TIE_BREAK, 1]) / self._size)

    def best_against(self, totals: Array) -> Mix:
        """The point that cuts both this cost and this CO2 by the largest share, to within `REGRET_GAP`."""
        for _ in range(MOST_SOLVES):
            if self._gap(totals) <= REGRET_GAP or not self._split(self._best_mix(totals)):
                break
        return self._best_mix(totals)

    def cheapest_against(self, totals: Array) -> Mix:
        """The point that cuts this cost by the largest share with no more CO2, to within `REGRET_GAP`.

        If no point is that clean, the cleanest stands in.
        """
        totals = np.array([totals[0], max(totals[1], min(each.totals[1] for each in self.optima))])
        for _ in range(MOST_SOLVES):
            mix = self._cheapest_mix(totals)
            most = min(each.weights @ (totals - each.totals) / each.weights[0] for each in self.optima)
            if most / _magnitude(totals)[0] - mix.regret <= REGRET_GAP or not self._split(mix):
                break
        return self._cheapest_mix(totals)

    def priced_against(self, totals: Array, co2_price: float) -> Mix:
        """The point with the least cost plus priced CO2, and the share by which it cuts that sum."""
        weights = np.array([1.0, co2_price])
        if not any(np.isclose(each.co2_price, max(co2_price, self.optima[0].co2_price)) for each in self.optima):
            self._add(weights)
        best = min(self.optima, key=lambda each: weights @ each.totals)
        return Mix(float(weights @ (totals - best.totals) / _magnitude(weights @ totals)), best, best, 0.0)

    def outline(self) -> list[Optimum]:
        """Enough optima to draw the front."""
        for _ in range(MOST_SOLVES):
            middles = [(one.totals + other.totals) / 2 for one, other in pairwise(self.optima)]
            widest = max(middles, key=self._gap)
            if self._gap(widest) <= SHAPE_GAP or not self._split(self._best_mix(widest)):
                break
        return self.optima

    def operation(self, mix: Mix) -> Operation:
        one = solve(self._period, mix.first.weights, mix.first)[1]
        if not mix.share:
            return one
        other = solve(self._period, mix.second.weights, mix.second)[1]

        def mixed(both: Array) -> Array:
            return np.asarray(np.array([1 - mix.share, mix.share]) @ both.reshape(2, -1))

        amounts = zip(vars(one.counted).values(), vars(other.counted).values(), strict=True)
        counted = Ledger(*(mixed(np.array(both)) for both in amounts))
        schedule = Schedule.joined([one.schedule, other.schedule]).mapped(mixed)
        return Operation(schedule, counted, mixed(np.array([one.worth, other.worth])))

    def _gap(self, totals: Array) -> float:
        most = min(each.weights @ (totals - each.totals) / (each.weights @ _magnitude(totals)) for each in self.optima)
        return float(most - self._best_mix(totals).regret)

    def _best_mix(self, totals: Array) -> Mix:
        mixes = []
        for one, other in pairwise(self.optima):
            start, end = ((totals - each.totals) / _magnitude(totals) for each in (one, other))
            lead, last_lead = start[0] - start[1], end[0] - end[1]
            share = float(np.clip(lead / (lead - last_lead), 0, 1)) if lead != last_lead else 0.0
            mixes.append(Mix(float((start + share * (end - start)).min()), one, other, share))
        return max(mixes, key=lambda mix: mix.regret)

    def _cheapest_mix(self, totals: Array) -> Mix:
        mixes = []
        for one, other in pairwise(self.optima):
            start, end = ((totals - each.totals) / _magnitude(totals) for each in (one, other))
            if max(start[1], end[1]) >= 0:
                share = float(start[1] / (start[1] - end[1])) if start[1] < 0 else 0.0
                mixes.append(Mix(float(start[0] + share * (end[0] - start[0])), one, other, share))
        return max(mixes, key=lambda mix: mix.regret)

    def _split(self, mix: Mix) -> bool:
        """Solve under the weights that make both ends of a chord equal, if there are such."""
        dearer, cleaner = (mix.second.totals - mix.first.totals) * [1, -1]
        if min(dearer, cleaner) <= 0:
            return False
        self._add(np.array([cleaner, dearer]))
        return True

    def _add(self, weights: Array) -> None:
        weights = weights * self._size[0] / (weights @ self._size)  # so that the sum is about as large as the cost
        near = min(self.optima, key=lambda each: abs(each.weights[0] - weights[0]), default=None)
        self.optima.append(solve(self._period, weights, near)[0])
        self.optima.sort(key=lambda each: -each.weights[0])


def _magnitude(totals: Array) -> Array:
    return np.maximum(np.abs(totals), 1.0)
