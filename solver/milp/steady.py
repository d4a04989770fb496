"""Among the plans that tie with the best, the one that moves the machines least."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from solver.milp.model import Model, scaled
from solver.milp.optimiser import Optimiser, OutOfTimeError
from solver.milp.program import Columns, Program, Term, earlier
from solver.plant import GRID, Array, Schedule
from solver.plant.objectives import ledger
from solver.topsis import TIE, Scale

BALANCING_WEIGHT = 0.1  # it is a balancing unit's job to move with the load
CHANGE_WEIGHT = 10  # a kW of change from the plan in force, against a kW of travel from step to step
# All of `TIE` is spent only for this much less travel, as a share of the mean load. For less, the score stays whole.
WORTHWHILE_SHARE = 0.1
MAX_CUTS = 25
BRANCHING_GAP = 0.1


def add_travel(program: Program, model: Model, previous: Mapping[str, Array]) -> list[Term]:
    """Setpoint travel, store throughput and change from `previous`, as terms to minimise."""
    horizon, first = model.horizon, np.arange(program.steps) == 0
    terms: list[Term] = []
    for name in model.plant.units:
        power, state = model.power(name), horizon.start.converters.get(name)
        step = [*power, *((earlier(columns), -sign) for columns, sign in power)]
        travel = program.distance(step, np.where(first, state.power_kw if state else np.nan, 0.0))
        terms += scaled(travel, BALANCING_WEIGHT if name in model.plant.leads else 1.0)
        if name in previous:
            terms += scaled(program.distance(power, previous[name]), CHANGE_WEIGHT * horizon.hours)
        if len(power) > 1:
            terms += [(columns, horizon.hours) for columns, _ in power]
    return terms


class Steadying:
    """Adds its columns and rows to the optimiser. The loss of score is held above tangent planes, in units of `TIE`."""

    def __init__(
        self, model: Model, optimiser: Optimiser, scale: Scale, best: Schedule, previous: Mapping[str, Array]
    ) -> None:
        self._model, self._optimiser, self._scale, self._best, self._previous = model, optimiser, scale, best, previous
        counted = ledger(model.plant, model.horizon, best)
        cost, co2, primary, useful = self._totals = np.sum(
            [counted.cost, counted.co2_kg, counted.primary_kwh, counted.useful_kwh], axis=1
        )
        self._point = np.array([cost, co2, primary / useful if useful else np.nan])
        self._score = float(scale.closeness(self._point))
        more = Program(model.horizon.steps, model.program)
        self._loss = int(more.column(0.8)[0])
        travel = add_travel(more, model, previous)
        more.load_into(optimiser.highs)
        self._costs = more.total(travel)
        self._costs[self._loss] = WORTHWHILE_SHARE * model.useful.constant / model.horizon.hours.sum()
        for total, value, factor in zip((model.cost, model.co2), self._point, scale.factors, strict=False):
            if not factor:
                optimiser.add_row(total.factors, -np.inf, value - total.constant + 1e-6 * max(abs(value), 1.0))
        self._add_tangent(self._point, useful)

    def run(self) -> Schedule | None:
        """Each commitment is tried as an LP: the best plan's, the previous plan's, and one found by brief branching."""
        model, best_kw = self._model, self._best.power_kw
        kept_kw = {name: np.where(np.isnan(kw), best_kw[name], kw) for name, kw in self._previous.items()}
        own, kept = model.idle(best_kw), model.idle({**best_kw, **kept_kw})
        found = self._solve(own) + ([] if np.array_equal(own, kept) else self._solve(kept))
        # The repair may send a store the wrong way.
        found = found or self._solve(np.concatenate([own, *self._unused_ways()]))
        if found and self._switches():
            least = min(map(self._costs.dot, found))
            with suppress(OutOfTimeError):  # what has been found is steady already
                branched = self._optimiser.minimise(self._costs, BRANCHING_GAP * least, known=found, briefly=True)
                if branched.point is not None and branched.value < least - 1e-6:
                    found += self._solve(model.idle(model.schedule(branched.point).power_kw))
        return model.schedule(min(found, key=self._costs.dot)) if found else None

    def _switches(self) -> bool:
        """Whether the best plan starts or stops a unit. If not, no other commitment is steadier."""
        return any(len(set(self._best.power_kw[name] > 0)) > 1 for name in self._model.commitments)

    def _unused_ways(self) -> Iterator[Columns]:
        """Of each store and the grid, the direction that the best plan does not take."""
        for name in (*self._best.level_kwh, GRID):
            yield np.where(self._best.power_kw[name] > 0, self._model.flows[name, "in"], self._model.flows[name, "out"])

    def _solve(self, idle: Columns) -> list[Array]:
        """The steadiest point at which these columns are zero, if there is one."""
        with self._optimiser.holding(idle):
            for _ in range(MAX_CUTS):
                point = self._optimiser.repaired(self._costs).point
                if point is None:
                    break
                reached = self._model.objectives(point)
                if self._scale.closeness(reached) >= self._score - TIE:
                    return [point]
                self._add_tangent(reached, self._model.useful.at(point))
        return []

    def _add_tangent(self, at: Array, useful_kwh: float) -> None:
        """loss >= the loss at `at` + slopes . (objectives - at), with the ratio made linear there."""
        model, scale = self._model, self._scale
        at = np.fmax(np.nan_to_num(at), scale.ideal)
        slopes = scale.slopes(at) / TIE
        weights = (*slopes[:2], slopes[2] / max(useful_kwh, 1e-9), -slopes[2] * at[2] / max(useful_kwh, 1e-9))
        totals = list(zip(weights, (model.cost, model.co2, model.primary, model.useful), strict=True))
        row = np.zeros(len(self._costs))
        row[: len(model.cost.factors)] = sum(weight * total.factors for weight, total in totals)
        row[self._loss] = -1.0
        offset = (self._score - float(scale.closeness(at))) / TIE - float(slopes[:2] @ at[:2])
        # The ratio is not convex, so a plane from afar could cut off the best plan itself.
        offset = min(offset, -float(self._totals @ weights))
        self._optimiser.add_row(row, -np.inf, -offset - sum(weight * total.constant for weight, total in totals))
