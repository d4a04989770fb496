"""One horizon for the exact engine: what must be relaxed, then the anchors, then the best plan."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from solver.milp.bound import PricedProof, Proof
from solver.milp.model import Model, Total
from solver.milp.optimiser import LOOSE, Minimum, Optimiser, OutOfTimeError, SolverError, point_of
from solver.milp.steady import Steadying
from solver.milp.tiers import NOTHING_KWH, least_relaxed
from solver.plant import Array, Horizon, Mask, Plant, Relaxation, Schedule
from solver.plant.objectives import Objectives
from solver.relaxations import measure
from solver.topsis import ROUNDING, PricedScale, Scale, Weights, as_point

ANCHOR_GAP = 2e-5  # as a share of the objective
LEAST_KWH = 1e-3
MAX_RATIO_STEPS = 20
FINISHING_S = 5.0  # for breaking ties, and again for steadying, even when the proof has used up the time


@dataclass(frozen=True, eq=False)
class Anchors:
    """What a horizon's plans are measured against.

    payoff_table: a best schedule for each objective.
    relaxations, relaxed: what the first of them relaxes, step by step and as each tier's total.
    excess_kw: for each demand charge, how far above its free import it pays to go.
    unproven: each minimum that is only the best found, because branching reached its limit.
    """

    ideal: Objectives
    anti_ideal: Objectives
    scale: Scale
    payoff_table: tuple[Schedule, ...] = ()
    relaxations: tuple[Relaxation, ...] = ()
    relaxed: Array | None = None
    excess_kw: tuple[float, ...] = ()
    unproven: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Best:
    """The schedule is unrounded. If time ran out, `bound` is what had been proven by then, or `None`."""

    schedule: Schedule
    score: float
    bound: float | None
    timed_out: bool


def gap_at(total: Total, point: Array) -> float:
    return ANCHOR_GAP * max(abs(total.at(point)), 1.0)


class Milp:
    """Raises `SolverError` when HiGHS fails, or when `time_limit_s` is up before the anchors are known.

    Without `branching`, all is as the LP has it: the anchors and the bound are true, but a plan may not be feasible.
    """

    def __init__(
        self, plant: Plant, horizon: Horizon, weights: Weights, time_limit_s: float = 60.0, branching: bool = True
    ) -> None:
        self._plant, self._horizon, self._weights, self._branching = plant, horizon, weights, branching
        self._model = Model(plant, horizon, elastic=False)
        self._optimiser = Optimiser(self._model.program, time_limit_s, branching)
        self._served_kwh = self._model.useful.constant
        self._payoff_table: list[Array] = []
        self._unproven: list[str] = []
        self._anchors: Anchors | None = None

    def least_cost(self) -> float:
        """The ideal's cost, without the other anchors."""
        point = point_of(self._cheapest())
        return self._model.cost.at(point)

    def anchors(self) -> Anchors:
        if self._anchors is None:
            self._anchors = self._find_anchors()
        return self._anchors

    def best(self, to_beat: Objectives | None = None) -> Best:
        """The best plan and its bound. Given `to_beat`, a plan already in hand, it looks only for better ones."""
        scale = self.anchors().scale
        proof = (PricedProof if isinstance(scale, PricedScale) else Proof)(
            self._model, self._optimiser, scale, self._payoff_table
        )
        bound = proof.run(self._served_kwh, scale.score(to_beat) if to_beat else 0.0)
        point, self._optimiser.time_left_s = proof.point, max(self._optimiser.time_left_s, FINISHING_S)
        with suppress(OutOfTimeError):  # the plan in hand scores the same
            point = self._break_ties(point, scale.factors > 0)
        return Best(self._model.schedule(point), proof.score, bound and min(bound + ROUNDING, 1.0), proof.timed_out)

    def steadiest(self, best: Schedule, previous: Mapping[str, Array]) -> Schedule | None:
        """A plan that ties with `best`, and moves the machines least and changes `previous` least."""
        self._optimiser.time_left_s = max(self._optimiser.time_left_s, FINISHING_S)
        with self._optimiser.for_a_while():
            return Steadying(self._model, self._optimiser, self.anchors().scale, best, previous).run()

    def _break_ties(self, point: Array, scored: Mask) -> Array:
        """An objective that the score leaves out is no reason to waste money or gas where saving them is free."""
        model, optimiser = self._model, self._optimiser
        if scored[0] and scored[1]:
            return point

        def keep(factors: Array) -> None:
            optimiser.add_row(factors, -np.inf, float(factors @ point) + NOTHING_KWH)

        with optimiser.for_a_while():
            if scored[2]:
                keep(model.primary.factors - self._ratio(point) * model.useful.factors)
            totals = (model.cost, model.co2)
            for total in compress(totals, scored):
                keep(total.factors)
            for total in compress(totals, ~scored):
                if (better := self._least(total, [point]).point) is not None:
                    point = better
                keep(total.factors)
        return point

    def _find_anchors(self) -> Anchors:
        cheapest = self._cheapest()
        ideal = self._find_ideal(cheapest)
        anti_ideal = self._flattened(ideal, self._find_worst())
        table = tuple(map(self._model.schedule, self._payoff_table))
        relaxations, relaxed = measure(self._plant, self._horizon, table[0], dust=10 * NOTHING_KWH)
        return Anchors(
            *(ideal, anti_ideal, Scale.between(ideal, anti_ideal, self._weights), table, tuple(relaxations), relaxed),
            excess_kw=tuple(self._model.program.upper[self._model.excess].tolist()),
            unproven=tuple(dict.fromkeys(self._unproven)),
        )

    def _cheapest(self) -> Minimum:
        """The least cost. What is relaxed and the highest imports are fixed from here on."""
        cheapest = self._least(self._model.bill(), [])
        if cheapest.point is None or self._model.demand_cost.at(cheapest.point) > NOTHING_KWH:
            known = self._relax()
            return self._least(self._model.cost, known)
        self._optimiser.cap(self._model.excess, 0.0)
        return cheapest

    @property
    def _has_ratio(self) -> bool:
        """With no load served, a plan may put nothing to use, and 1 / utilization has no maximum."""
        return self._served_kwh > LEAST_KWH

    def _find_ideal(self, cheapest: Minimum) -> Objectives:
        model, payoff_table = self._model, self._payoff_table
        payoff_table.append(self._settle("cost", cheapest, gap_at(model.cost, point_of(cheapest))))
        cleanest = self._least(model.co2, payoff_table)
        payoff_table.append(self._settle("CO2", cleanest, gap_at(model.co2, point_of(cleanest))))
        if self._has_ratio:
            payoff_table.append(self._extreme_ratio(min(payoff_table, key=self._ratio), least=True))
        cost, co2_kg = (min(map(total.at, payoff_table)) for total in (model.cost, model.co2))
        return Objectives(cost, co2_kg, self._utilization(payoff_table[-1]))

    def _find_worst(self) -> Objectives:
        model, optimiser = self._model, self._optimiser
        with optimiser.widened(model.trade, model.trade_both_ways_kw):
            dirtiest = point_of(optimiser.relaxed(-model.co2.factors))
            wasteful = self._extreme_ratio(dirtiest, least=False) if self._has_ratio else dirtiest
            dearest = point_of(optimiser.relaxed(-model.cost.factors))
        return Objectives(model.cost.at(dearest), model.co2.at(dirtiest), self._utilization(wasteful))

    def _flattened(self, ideal: Objectives, worst: Objectives) -> Objectives:
        """An axis is flat if a setpoint's last decimal in each step spans it: rounding would decide its score."""
        price = max(np.abs([self._horizon.buy_price, self._horizon.sell_price]).max(), 1.0)
        per_kwh = np.array([price, 1.0, 1 / max(self._served_kwh, 1.0)])
        flat = as_point(worst) - as_point(ideal) < 0.001 * self._horizon.hours.sum() * per_kwh
        return Objectives(
            (ideal if flat[0] else worst).cost,
            (ideal if flat[1] else worst).co2_kg,
            (ideal if flat[2] else worst).energy_utilization,
        )

    def _relax(self) -> list[Array]:
        """Change to the elastic model, and hold it to the least relaxations. Returns a point that keeps to them."""
        self._model = Model(self._plant, self._horizon, elastic=True)
        self._optimiser = Optimiser(self._model.program, self._optimiser.time_left_s, self._branching)
        least = least_relaxed(self._model, self._optimiser, self._model.bill(self._weights.co2_price_per_kg))
        self._served_kwh -= least.unserved_kwh
        self._unproven += [] if least.proven else ["amount that is relaxed"]
        return least.known

    def _least(self, total: Total, known: list[Array]) -> Minimum:
        relaxed = self._optimiser.relaxed(total.factors)
        if relaxed.point is None:
            return relaxed
        return self._optimiser.minimise(total.factors, gap_at(total, relaxed.point), known=known)

    def _settle(self, what: str, minimum: Minimum, gap: float) -> Array:
        if minimum.value - minimum.bound > LOOSE * gap:
            self._unproven.append(what)
        return point_of(minimum)

    def _extreme_ratio(self, point: Array, least: bool) -> Array:
        """Dinkelbach's iteration on primary / useful. The maximum is that of the relaxation."""
        primary, useful = self._model.primary, self._model.useful
        for _ in range(MAX_RATIO_STEPS):
            ratio = self._ratio(point)
            excess = primary.factors - ratio * useful.factors
            gap = ANCHOR_GAP * max(ratio * self._served_kwh, 1e-3)
            if least:
                minimum = self._optimiser.minimise(excess, gap / 2, known=[point])
            else:
                excess, gap = -excess, gap / 100
                minimum = self._optimiser.relaxed(excess)
            reach = (float(excess @ point) - minimum.bound) / self._served_kwh  # no ratio lies further off than this
            stalled = minimum.value > float(excess @ point) - gap / 2
            point = point_of(minimum)
            if stalled or reach - abs(self._ratio(point) - ratio) <= gap / self._served_kwh:
                return self._settle("energy input", minimum, gap)
        raise SolverError("the energy utilization did not converge")

    def _ratio(self, point: Array) -> float:
        return float(self._model.objectives(point)[2])

    def _utilization(self, point: Array) -> float | None:
        return 1 / self._ratio(point) if self._has_ratio and self._model.primary.at(point) > LEAST_KWH else None
