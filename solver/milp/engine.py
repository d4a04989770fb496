"""One day for the exact engine: what must give way, then the anchors, then the best plan."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from solver.day import Array, Day, Mask
from solver.easings import LOAD_TIERS, Tier, measure
from solver.exact.model import Model, Total
from solver.exact.optimiser import Optimiser, Outcome, OutOfTimeError, SolverError
from solver.exact.proof import Proof
from solver.objectives import Objectives
from solver.plant import Plant
from solver.schedule import Easing, Schedule
from solver.score import ROUNDING, Scale, Weights, as_point

ANCHOR_GAP = 2e-5  # as a share of the objective
LOOSE = 5  # times the gap asked for, which makes 0.01 % of an objective
TIER_GAP_KWH = 2e-4
NOTHING_KWH = 1e-6
LEAST_KWH = 1e-3
MAX_RATIO_STEPS = 20


@dataclass(frozen=True, eq=False)
class Anchors:
    """What a day's plans are measured against.

    corners: a best schedule for each objective.
    easings: what gives way in the first of them, step by step.
    unproven: each minimum that is only the best found, because branching reached its limit.
    """

    ideal: Objectives
    anti_ideal: Objectives
    scale: Scale
    corners: tuple[Schedule, ...]
    easings: tuple[Easing, ...]
    unproven: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Best:
    """The schedule is unrounded. If time ran out, `bound` is what had been proven by then, or `None`."""

    schedule: Schedule
    score: float
    bound: float | None
    timed_out: bool


def point_of(outcome: Outcome) -> Array:
    if outcome.point is None:
        raise SolverError("HiGHS found no plan")
    return outcome.point


def gap_at(total: Total, point: Array) -> float:
    return ANCHOR_GAP * max(abs(total.at(point)), 1.0)


class ExactDay:
    """Raises `SolverError` when HiGHS fails, or when `time_limit_s` is up before the anchors are known."""

    def __init__(self, plant: Plant, day: Day, weights: Weights, time_limit_s: float = 60.0) -> None:
        self._plant, self._day, self._weights = plant, day, weights
        self._model = Model(plant, day, hard_day=False)
        self._optimiser = Optimiser(self._model.program, time_limit_s)
        self._served_kwh = self._model.useful.constant
        self._corners: list[Array] = []
        self._unproven: list[str] = []
        self._anchors: Anchors | None = None

    def anchors(self) -> Anchors:
        if self._anchors is None:
            self._anchors = self._find_anchors()
        return self._anchors

    def best(self, to_beat: Objectives | None = None) -> Best:
        """The best plan and its bound. Given `to_beat`, a plan already in hand, it looks only for better ones."""
        scale = self.anchors().scale
        proof = Proof(self._model, self._optimiser, scale, self._corners)
        bound = proof.run(self._served_kwh, scale.score(to_beat) if to_beat else 0.0)
        point = proof.point
        with suppress(OutOfTimeError):  # the plan in hand scores the same
            point = self._break_ties(point, scale.factors > 0)
        return Best(self._model.schedule(point), proof.score, bound and min(bound + ROUNDING, 1.0), proof.timed_out)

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
        cheapest = self._least(self._model.cost, [])
        if cheapest.point is None:
            eased = self._give_way()
            cheapest = self._least(self._model.cost, eased)
        ideal = self._find_ideal(cheapest)
        anti_ideal = self._flattened(ideal, self._find_worst())
        corners = tuple(map(self._model.schedule, self._corners))
        easings = (
            measure(self._plant, self._day, corners[0], dust=10 * NOTHING_KWH) if self._model.soft.hard_day else ()
        )
        scale = Scale.between(ideal, anti_ideal, self._weights)
        return Anchors(ideal, anti_ideal, scale, corners, easings, tuple(dict.fromkeys(self._unproven)))

    @property
    def _has_ratio(self) -> bool:
        """With no load served, a plan may put nothing to use, and 1 / utilization has no maximum."""
        return self._served_kwh > LEAST_KWH

    def _find_ideal(self, cheapest: Outcome) -> Objectives:
        model, corners = self._model, self._corners
        corners.append(self._settle("cost", cheapest, gap_at(model.cost, point_of(cheapest))))
        cleanest = self._least(model.co2, corners)
        corners.append(self._settle("CO2", cleanest, gap_at(model.co2, point_of(cleanest))))
        if self._has_ratio:
            corners.append(self._extreme_ratio(min(corners, key=self._ratio), least=True))
        cost, co2_kg = (min(map(total.at, corners)) for total in (model.cost, model.co2))
        return Objectives(cost, co2_kg, self._utilization(corners[-1]))

    def _find_worst(self) -> Objectives:
        model, optimiser = self._model, self._optimiser
        with optimiser.widened(model.trade, model.trade_both_ways_kw):
            dirtiest = point_of(optimiser.relaxed(-model.co2.factors))
            wasteful = self._extreme_ratio(dirtiest, least=False) if self._has_ratio else dirtiest
            dearest = point_of(optimiser.relaxed(-model.cost.factors))
        return Objectives(model.cost.at(dearest), model.co2.at(dirtiest), self._utilization(wasteful))

    def _flattened(self, ideal: Objectives, worst: Objectives) -> Objectives:
        """An axis is flat if a setpoint's last decimal in each step spans it: rounding would decide its score."""
        price = max(np.abs([self._day.buy_price, self._day.sell_price]).max(), 1.0)
        per_kwh = np.array([price, 1.0, 1 / max(self._served_kwh, 1.0)])
        flat = as_point(worst) - as_point(ideal) < 0.001 * self._day.hours.sum() * per_kwh
        return Objectives(
            (ideal if flat[0] else worst).cost,
            (ideal if flat[1] else worst).co2_kg,
            (ideal if flat[2] else worst).energy_utilization,
        )

    def _give_way(self) -> list[Array]:
        """Find the least that each tier must give, dearest tier first, and hold every later solve to it.

        Only a tier's total is held, so that the score still chooses the hours where there is a choice.
        """
        self._model = model = Model(self._plant, self._day, hard_day=True)
        self._optimiser = optimiser = Optimiser(model.program, self._optimiser.time_left_s)
        stress = max(1.0, 0.01 / self._day.hours[0])  # in a step of seconds, a trace of energy is a visible power
        known: list[Array] = []
        for tier in Tier:
            if not model.soft.slacks[tier]:
                continue
            factors = model.program.total(model.soft.slacks[tier])
            if not known or factors @ known[0] > 0:
                outcome = optimiser.minimise(factors, TIER_GAP_KWH, known=known)
                known = [self._settle("amount that gives way", outcome, TIER_GAP_KWH)]
            least = float(factors @ known[0])
            if least < NOTHING_KWH / 1e3:
                optimiser.forbid(np.flatnonzero(factors).astype(np.int32))
            elif tier in LOAD_TIERS:
                optimiser.add_row(stress * factors, stress * least - NOTHING_KWH, stress * least + NOTHING_KWH)
                self._served_kwh -= least + NOTHING_KWH
            else:
                optimiser.add_row(stress * factors, -np.inf, stress * least + NOTHING_KWH)
        return known

    def _least(self, total: Total, known: list[Array]) -> Outcome:
        relaxed = self._optimiser.relaxed(total.factors)
        if relaxed.point is None:
            return relaxed
        return self._optimiser.minimise(total.factors, gap_at(total, relaxed.point), known=known)

    def _settle(self, what: str, outcome: Outcome, gap: float) -> Array:
        if outcome.value - outcome.bound > LOOSE * gap:
            self._unproven.append(what)
        return point_of(outcome)

    def _extreme_ratio(self, point: Array, least: bool) -> Array:
        """Dinkelbach's iteration on primary / useful. The maximum is that of the relaxation."""
        primary, useful = self._model.primary, self._model.useful
        for _ in range(MAX_RATIO_STEPS):
            ratio = self._ratio(point)
            excess = primary.factors - ratio * useful.factors
            gap = ANCHOR_GAP * max(ratio * self._served_kwh, 1e-3)
            if least:
                outcome = self._optimiser.minimise(excess, gap / 2, known=[point])
            else:
                excess, gap = -excess, gap / 100
                outcome = self._optimiser.relaxed(excess)
            reach = (float(excess @ point) - outcome.bound) / self._served_kwh  # no ratio lies further off than this
            stalled = outcome.value > float(excess @ point) - gap / 2
            point = point_of(outcome)
            if stalled or reach - abs(self._ratio(point) - ratio) <= gap / self._served_kwh:
                return self._settle("energy input", outcome, gap)
        raise SolverError("the energy utilization did not converge")

    def _ratio(self, point: Array) -> float:
        return float(self._model.objectives(point)[2])

    def _utilization(self, point: Array) -> float | None:
        return 1 / self._ratio(point) if self._has_ratio and self._model.primary.at(point) > LEAST_KWH else None
