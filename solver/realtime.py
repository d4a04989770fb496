"""Real-time dispatch: one LP over a rolling horizon, under a plan's commitment, of which the first step is applied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from solver.checker import check
from solver.milp.model import Model, Total, scaled
from solver.milp.optimiser import Optimiser, SolverError
from solver.milp.program import Columns, Term, earlier
from solver.milp.steady import BALANCING_WEIGHT
from solver.milp.tiers import least_relaxed
from solver.plant import Array, Carrier, Converter, Horizon, Plant, Schedule, UnitState
from solver.plant.objectives import demand_cost, ledger
from solver.plant.ratings import MOMENT_H, capacity_kw, power_range_kw
from solver.plant.simulator import Orders, simulate
from solver.relaxations import measure
from solver.rounding import rounded
from solver.topsis import Tradeoff

MOVE_COST_H = 0.005  # moving a setpoint by a kW must earn what this many kWh of load cost
FALLBACK_IMPORT_SHARE = 1.2  # any forecast error would take a fallback a little over the contract
UNSERVED_WORTH = 100  # in judging a fallback, a kWh that it leaves unserved counts as this many served
GAP_SHARE = 1e-4
STILL_KW = 4.9e-4  # setpoints have three decimals, and balance only as closely as that
RAMP_ERROR_KW = 0.01  # what three decimals can add up to along a ramp


class NoDispatchError(RuntimeError):
    """There are no checked setpoints."""


class CommitmentError(NoDispatchError):
    """The units cannot be on and off as planned."""


@dataclass(frozen=True, eq=False)
class Damping:
    """What keeps the machines from hunting.

    last_kw: the setpoints in force.
    steps: in this many steps from the first, one or more, moving a setpoint has a price.
    dead_band_share: a unit whose setpoint would move by less than this share of its rating stays put, if it can.
    interval_h: how long setpoints hold. A later step will be that short too, once its time has come.
    """

    last_kw: Mapping[str, float]
    steps: int
    dead_band_share: float
    interval_h: float


class Dispatch:
    """Solved when it is made. Raises `NoDispatchError`, or `SolverError` if HiGHS fails or runs out of time.

    commitment: for each unit that switches, 1 or 0 in each step, or NaN where it may be partly on. A stop waits
        for the unit's ramp and its minimum up time.
    first: the first step, rounded and checked. Only there must stores and the grid go one way, and curves be exact.
    ahead: every step as the LP has it.
    marginal: what another kWh of each carrier's load would cost in each step, as `tradeoff` counts.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: Horizon,
        tradeoff: Tradeoff,
        commitment: Mapping[str, Array],
        damping: Damping,
        time_limit_s: float,
    ) -> None:
        self._plant, self.horizon, self._tradeoff, self._damping = plant, horizon, tradeoff, damping
        self._now = horizon.part(slice(1), horizon.start)
        self._commitment: dict[str, Array] = {}
        self._most_kw: dict[str, Array] = {}
        for unit in (unit for unit in plant.converters if unit.switches):
            self._commitment[unit.name], self._most_kw[unit.name] = self._allow_for_stops(unit, commitment[unit.name])
        self._build(time_limit_s, elastic=False)
        point = self._optimiser.minimise(self._costs, self._gap).point
        if point is None or self._model.demand_cost.at(point) > 1e-6:
            self._build(self._optimiser.time_left_s, elastic=True)
            if point is None and self._optimiser.minimise(self._costs, self._gap).point is None:
                raise CommitmentError("the units cannot be on and off as planned")
            known = least_relaxed(self._model, self._optimiser, Total(self._costs)).known
            point = self._optimiser.minimise(self._costs, self._gap, known=known).point
        if point is None:
            raise SolverError("HiGHS found no setpoints")
        duals = np.array(self._optimiser.highs.getSolution().row_dual, dtype=float)
        self.marginal: dict[Carrier, Array] = {
            c: duals[rows] / horizon.hours for c, rows in self._model.balances.items()
        }
        self.ahead = self._model.schedule(self._within_dead_band(point))
        self.first = self._checked()

    def saving_by_recommitting(self) -> float:
        """A share of the horizon's objective that some other commitment is sure to save."""
        model, optimiser = self._model, self._optimiser
        if not model.commitments:
            return 0.0
        kept = optimiser.relaxed(self._costs).value
        with optimiser.widened(self._idle, self._idle_upper):
            free = optimiser.relaxed(self._costs)
            if free.point is None or free.value > kept - self._gap:
                return 0.0
            least = kept
            for threshold in (0.5, 1e-6):
                idle = [
                    np.where(free.point[each.on] > threshold, each.off, each.on)[~np.isnan(self._commitment[name])]
                    for name, each in model.commitments.items()
                ]
                with optimiser.widened(columns := np.concatenate(idle), np.zeros(len(columns))):
                    least = min(least, optimiser.relaxed(self._costs).value)
                optimiser.bound(self._idle, self._idle_upper)
        return (kept - least) / self._size

    def has_idle_unit(self) -> bool:
        """Whether the commitment keeps a unit off in the first step that is not out."""
        switching = (unit for unit in self._plant.converters if unit.switches)
        return any(self._commitment[unit.name][0] == 0 < capacity_kw(unit, self.horizon)[0] for unit in switching)

    def loss_by_following(self, orders: Orders, steps: int) -> float:
        """The share of the horizon's objective that is lost if the first `steps` steps follow `orders` instead."""
        plant, part = self._plant, self.horizon.part(slice(steps), self.horizon.start)
        ours, theirs = self.ahead.mapped(lambda values: values[:steps]), simulate(plant, part, orders)
        wide = tuple(replace(each, free_kw=each.free_kw * FALLBACK_IMPORT_SHARE) for each in part.demand_charges)
        loss = 0.0
        for sign, schedule in ((-1, ours), (1, theirs)):
            counted = ledger(plant, part, schedule)
            amounts = counted.cost, counted.co2_kg, counted.primary_kwh, counted.useful_kwh
            unserved_kwh = np.sum(list(schedule.unserved_kw.values()), axis=0) @ part.hours
            stored = (schedule.level_kwh[s.name][-1] * self.marginal[s.carrier].mean() for s in plant.stores)
            loss += sign * (self._tradeoff.of(*amounts).sum() - sum(stored))
            loss += sign * self._tradeoff.bill * float(demand_cost(replace(part, demand_charges=wide), schedule))
            loss += sign * unserved_kwh * UNSERVED_WORTH * self._tradeoff.per_kwh
        return loss / self._size

    def _allow_for_stops(self, unit: Converter, on: Array) -> tuple[Array, Array]:
        """The commitment, left open while the unit cannot have stopped yet, and the most that it may give."""
        horizon, ramp = self.horizon, unit.ramp_kw_per_hour or np.inf
        before, ends = horizon.start.converters.get(unit.name, UnitState(0.0, np.inf)), np.cumsum(horizon.hours)
        # A quarter hour's ramp would let the unit stop from higher than it can when that moment comes.
        stop_kw, stopped = max(unit.min_kw, ramp * self._damping.interval_h), on == 0
        stops_next = np.append((stopped & (capacity_kw(unit, horizon) > 0))[1:], False) & (horizon.hours < 1)
        most_kw = np.where(stopped | stops_next, np.maximum(before.power_kw - ramp * ends, stop_kw), np.inf)
        ramping_h = max(before.power_kw - stop_kw - RAMP_ERROR_KW, 0.0) / ramp
        needed_h = max(unit.min_up_hours - before.hours_in_state, ramping_h) if before.power_kw > 0 else 0.0
        return np.where(stopped & (ends - horizon.hours + MOMENT_H < needed_h), np.nan, on), most_kw

    def _build(self, time_limit_s: float, elastic: bool) -> None:
        self._model = model = Model(self._plant, self.horizon, elastic, tight=False)
        program, tradeoff = model.program, self._tradeoff
        idle: list[Columns] = [np.zeros(0, dtype=np.int32)]
        for name, each in model.commitments.items():
            idle += [each.on[self._commitment[name] == 0], each.off[self._commitment[name] == 1]]
            output = model.flows[name, "out"]
            program.upper[output] = np.minimum(program.upper[output], self._most_kw[name])
        self._idle = np.concatenate(idle)
        self._idle_upper, program.upper[self._idle] = program.upper[self._idle], 0.0
        program.exclusions = [
            replace(each, first=each.first[:1], second=each.second[:1]) for each in program.exclusions
        ]
        moves = self._add_moves()
        self._costs = program.total(moves) * (MOVE_COST_H * tradeoff.per_kwh)
        totals = (model.cost, model.co2, model.primary, model.useful)
        weighted = tradeoff.of(*(total.factors for total in totals)) + tradeoff.bill * model.demand_cost.factors
        self._costs[: len(weighted)] += weighted
        self._size = tradeoff.per_kwh * max(model.useful.constant, 1.0)
        self._gap = GAP_SHARE * self._size * self.horizon.hours[0] / self.horizon.hours.sum()
        self._optimiser = Optimiser(program, time_limit_s)

    def _add_moves(self) -> list[Term]:
        step, terms = np.arange(self.horizon.steps), []
        first = np.where(step < self._damping.steps, step == 0, np.nan)
        self._first_moves: dict[str, list[int]] = {}
        for name, last_kw in self._damping.last_kw.items():
            power = self._model.power(name)
            change = [*power, *((earlier(columns), -sign) for columns, sign in power)]
            moves = self._model.program.distance(change, first * last_kw)
            self._first_moves[name] = [columns[0] for columns, _ in moves]
            terms += scaled(moves, BALANCING_WEIGHT if name in self._plant.leads else 1.0)
        return terms

    def _within_dead_band(self, point: Array) -> Array:
        """Hold the units that would move by little or not at all. If need be, the balancing ones move alone."""
        plant, optimiser, held = self._plant, self._optimiser, {}
        for name, (up, down) in self._first_moves.items() if self._damping.dead_band_share else ():
            low_kw, high_kw = power_range_kw(plant, self._now, name)
            move_kw, band_kw = abs(point[up] - point[down]), self._damping.dead_band_share * max(high_kw[0], -low_kw[0])
            # A slow unit could never leave a band that is wider than its ramp.
            ramp_kw = (getattr(plant.units[name], "ramp_kw_per_hour", None) or np.inf) * self.horizon.hours[0]
            if move_kw < min(band_kw, 0.99 * ramp_kw):
                held[name] = move_kw
        excess = self._model.excess
        for names in (list(held), [name for name in held if name not in plant.leads]):
            if not any(held[name] > 1e-6 for name in names):
                break
            moves = np.array([self._first_moves[name] for name in names]).ravel()
            with (
                optimiser.widened(moves, np.full(len(moves), STILL_KW)),
                optimiser.holding(excess[point[excess] <= 1e-6]),
            ):
                if (steady := optimiser.repaired(self._costs).point) is not None:
                    return steady
        return point

    def _checked(self) -> Schedule:
        plant, now = self._plant, self._now
        first = rounded(plant, now, self.ahead.mapped(lambda values: values[:1]))
        plant = _without_final_levels(plant)
        if violations := check(plant, now, first, measure(plant, now, first)[0] if self._model.soft.elastic else ()):
            raise NoDispatchError(f"the checker refused them ({'; '.join(map(str, violations[:3]))})")
        return first


@lru_cache(maxsize=4)
def _without_final_levels(plant: Plant) -> Plant:
    """They bind the horizon's end, and not the first step's."""
    return replace(plant, stores=tuple(replace(store, final_soc=0.0) for store in plant.stores))
