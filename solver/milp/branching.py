"""Branch and bound on a warm LP, for units that are on or off. It mostly ends before HiGHS's own search has begun."""

import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from solver.milp.program import Columns, Exclusion
from solver.plant import Array

Status = highspy.HighsModelStatus

WHOLE = 1e-7  # a value this near to a whole number is not branched on


class Node(NamedTuple):
    """`upper` bounds the pairs' columns. It was made by taking `cut` off its parent's value on a `side` of `pair`."""

    bound: float
    order: int
    upper: Array
    side: int = 0
    pair: int = 0
    cut: float = 0.0


class Tree:
    """It branches on pairs of columns that must be whole numbers and have a fixed sum, by lowering one or the other.

    A unit has a pair for being on and off in each step, and one that counts its steps on and off. Where a store lets
    one hour stand in for the next, the LP moves a fraction from hour to hour, but never out of the count.
    """

    def __init__(self, lp: highspy.Highs, binaries: Sequence[Exclusion], run: Callable[[highspy.Highs], Status]):
        self._lp, self._run, self._columns = lp, run, lp.getNumCol()
        steps = [pair for each in binaries for pair in zip(each.first.tolist(), each.second.tolist(), strict=True)]
        counts = [(self._count(each.first), self._count(each.second)) for each in binaries]
        self._pairs: Columns = np.array(steps + counts, dtype=np.int32).reshape(-1, 2).T.copy()
        self._sums = np.append(np.ones(len(steps)), [len(each.first) for each in binaries])
        model = lp.getLp()
        self._lower, self._upper = np.array(model.col_lower_)[self._pairs], np.array(model.col_upper_)[self._pairs]
        self._gains, self._trials = np.zeros((2, *self._pairs.shape))

    def search(self, nodes: int, gap: float, value: float, cutoff: float) -> tuple[Array | None, float, float]:
        """The best point under `value` and `cutoff`, if one is found; its value; and a value that no point is below.

        It dives to the nearer side, and then goes on from the lowest bound.
        """
        best, closed = None, np.inf
        diving: list[Node] = [Node(-np.inf, 0, self._upper)]
        waiting: list[Node] = []
        for order in range(nodes):
            limit = min(value - gap, cutoff)
            if not diving and (not waiting or waiting[0].bound >= limit):
                break
            node = diving.pop() if diving else heapq.heappop(waiting)
            bound = self._solve(node, limit)
            if bound is None:
                diving = [node]
                break
            if bound >= limit:
                closed = min(closed, bound)
                continue
            point = np.array(self._lp.getSolution().col_value, dtype=float)
            if children := self._children(node.upper, point, bound, order):
                diving = children[:1]
                heapq.heappush(waiting, children[1])
            else:
                best, value = point[: self._columns], bound
        return best, value, min(closed, value, cutoff, *(node.bound for node in diving + waiting))

    def _count(self, columns: Columns) -> int:
        count = self._lp.getNumCol()
        self._lp.addVar(0.0, len(columns))
        self._lp.addRow(0.0, 0.0, len(columns) + 1, np.append(columns, count), np.append(np.ones(len(columns)), -1.0))
        return count

    def _solve(self, node: Node, limit: float) -> float | None:
        """The node's least value, or one from `limit` up that it is not below. `None` if HiGHS could not tell."""
        lp = self._lp
        lp.changeColsBounds(self._pairs.size, self._pairs.ravel(), self._lower.ravel(), node.upper.ravel())
        lp.setOptionValue("objective_bound", limit)
        status = self._run(lp)
        if status in (Status.kInfeasible, Status.kUnboundedOrInfeasible):
            return np.inf
        if status not in (Status.kOptimal, Status.kObjectiveBound):
            return None
        bound: float = lp.getObjectiveValue()
        if node.cut:
            self._gains[node.side, node.pair] += max(bound - node.bound, 0.0) / node.cut
            self._trials[node.side, node.pair] += 1
        return bound if status == Status.kOptimal else limit

    def _children(self, upper: Array, point: Array, bound: float, order: int) -> list[Node]:
        """Of the pair whose branches have raised the bound most so far (pseudocosts), with the nearer side first."""
        values = np.minimum(point[self._pairs], upper)
        # One side gives both limits. Were each rounded down, two that are a trace under whole would lose a case.
        allowed = np.array([np.floor(values[0]), self._sums - np.floor(values[0]) - 1])
        cuts = values - allowed
        broken = cuts.min(axis=0) > WHOLE
        if not broken.any():
            return []
        mean = self._gains.sum() / max(self._trials.sum(), 1.0) + 1e-9
        gains = cuts * np.where(self._trials > 0, self._gains / np.maximum(self._trials, 1.0), mean)
        pair = int(np.where(broken, (gains + 1e-6 * gains.max()).prod(axis=0), -1.0).argmax())
        children = []
        for side in np.argsort(cuts[:, pair]).tolist():
            children.append(Node(bound, order, upper.copy(), side, pair, cuts[side, pair]))
            children[-1].upper[side, pair] = allowed[side, pair]
        return children
