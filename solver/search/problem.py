"""A day as a function from genes to fitness: all that a search algorithm needs to know."""

from dataclasses import fields

import numpy as np

from solver.day import Array
from solver.objectives import ledger
from solver.schedule import Schedule
from solver.score import Scale
from solver.search.bounds import GivenUp
from solver.search.decoder import Decoder
from solver.search.demands import Demands
from solver.search.giving_way import final_level_penalty, graver_penalty


class Problem:
    """Fitness is the score, or below zero for a plan that gives way further than it was allowed to."""

    def __init__(self, asked: Demands, scale: Scale, given_up: GivenUp = GivenUp.NOTHING) -> None:
        self._asked, self._scale, self._strict = asked, scale, given_up is GivenUp.NOTHING
        self.decoder = Decoder(asked, given_up)
        self._attainable = False
        # glibc hands a batch's scratch memory back to the kernel and faults it in again for the next, at a quarter
        # of our time. Once it has seen a block this large freed, it keeps the memory. The block is never touched.
        np.empty(2**21)

    def fitness(self, genes: Array) -> Array:
        asked, (plans, tripped_kw, direct) = self._asked, self.decoder.decode(genes)
        counted = ledger(asked.plant, asked.day, plans)
        points = np.full((len(genes), 3), np.nan)
        points[:, 0], points[:, 1] = counted.cost.sum(axis=-1), counted.co2_kg.sum(axis=-1)
        useful_kwh, primary_kwh = counted.useful_kwh.sum(axis=-1), counted.primary_kwh.sum(axis=-1)
        np.divide(primary_kwh, useful_kwh, out=points[:, 2], where=(useful_kwh > 0) & (primary_kwh > 0))
        scores = self._scale.closeness(points)
        # Once any plan has met every demand, the bounds are known to agree, and staying inside them is enough.
        if direct and self._attainable:
            return scores
        penalty = final_level_penalty(asked, plans) + graver_penalty(asked, plans, tripped_kw)
        self._attainable |= self._strict and not penalty.all()
        return np.where(penalty > 0, scores - 2 - penalty, scores)

    def gives_way_gravely(self, genes: Array) -> bool:
        """Whether one particle gives up more than end-of-day levels."""
        plans, tripped_kw, _ = self.decoder.decode(genes[None])
        return bool(graver_penalty(self._asked, plans, tripped_kw).any())

    def schedule(self, genes: Array) -> Schedule:
        plans = self.decoder.decode(genes[None]).schedules
        return Schedule(*(getattr(plans, field.name)[0].copy() for field in fields(Schedule)))
