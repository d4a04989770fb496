"""A horizon as a function from genes to fitness: all that a search algorithm needs to know.

The search may relax what the exact engine did in each step. If the best plan still misses more than final levels after
30 % of the budget, the genes widen to the physical limits, so that a rule can be relaxed early to save load later.
Without the exact engine, the search can relax more than is needed.
"""

from collections.abc import Sequence

import numpy as np

from solver.plant import Array, Horizon, Plant, Relaxation, Schedule
from solver.plant.objectives import demand_cost, ledger
from solver.relaxations import Tier, slacks
from solver.search.decoder import Decoder
from solver.search.span import NOISE
from solver.topsis import Scale

TIER_RATIO = 20.0  # no COP or storage loss makes it worthwhile to relax a graver tier for the sake of the next


class Problem:
    """Fitness is the score, or below zero for a plan that relaxes a limit further than it is allowed to."""

    def __init__(
        self, plant: Plant, horizon: Horizon, scale: Scale, allowed: Sequence[Relaxation] = (), *, elastic: bool = False
    ) -> None:
        self._plant, self._horizon, self._scale = plant, horizon, scale
        self.decoder = Decoder(plant, horizon, allowed, elastic=elastic)
        # glibc hands a batch's scratch memory back to the kernel and faults it in again for the next, at a quarter
        # of our time. Once it has seen a block this large freed, it keeps the memory. The block is never touched.
        np.empty(2**21)

    def fitness(self, genes: Array) -> Array:
        plans = self.decoder.decode(genes)
        counted = ledger(self._plant, self._horizon, plans)
        points = np.full((len(genes), 3), np.nan)
        points[:, 0] = counted.cost.sum(axis=-1) + demand_cost(self._horizon, plans)
        points[:, 1] = counted.co2_kg.sum(axis=-1)
        useful_kwh, primary_kwh = counted.useful_kwh.sum(axis=-1), counted.primary_kwh.sum(axis=-1)
        np.divide(primary_kwh, useful_kwh, out=points[:, 2], where=(useful_kwh > 0) & (primary_kwh > 0))
        scores, penalty = self._scale.closeness(points), self._penalty(plans)
        return np.where(penalty > 0, scores - 2 - penalty, scores)

    def schedule(self, genes: Array) -> Schedule:
        return self.decoder.decode(genes[None]).mapped(lambda values: values[0].copy())

    def relaxes_gravely(self, genes: Array) -> bool:
        """Whether one particle falls short in more than final levels."""
        return bool(self._penalty(self.decoder.decode(genes[None]), up_to=Tier.RESERVE).any())

    def _penalty(self, plans: Schedule, up_to: Tier = Tier.FINAL_LEVEL) -> Array:
        penalty = np.zeros(len(plans.vented_kw))
        for slack in slacks(self._plant, self._horizon, plans):
            if slack.tier <= up_to and slack.amount.max() > NOISE:
                excess = np.maximum(slack.amount - (self.decoder.allowed[slack.limit] + NOISE), 0.0)
                penalty += (excess * slack.weight).sum(axis=-1) * TIER_RATIO ** (max(Tier) - slack.tier)
        return penalty
