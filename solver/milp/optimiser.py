"""Solves a program again and again from the last basis. Integers come in only where the LP needs them.

All that is not linear has the form "one of these two is zero": charge or discharge, buy or sell, on or off. The LP is
solved without those conditions, ties are repaired, and the rest get integers.
"""

import time
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import highspy
import numpy as np

from solver.milp.branching import Tree
from solver.milp.program import Columns, Exclusion, Program
from solver.plant import Array

Status = highspy.HighsModelStatus

DUST = 1e-7  # HiGHS's own feasibility tolerance
OVERLAP = 1e-9  # a unit of 100 MW that is on by this much still rounds to zero
LOOSE = 5  # a minimum whose bound is further off than this many times the gap asked for is unproven
INFEASIBLE = (Status.kInfeasible, Status.kUnboundedOrInfeasible)  # no objective here is unbounded

Options = dict[str, bool | int | float | str]

LP_OPTIONS: Options = {"presolve": "off", "simplex_strategy": 0}
MIP_OPTIONS: Options = {
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": DUST,
    # These pay off on large programs. On a day's, they took most of the time.
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 2,
}
# Plain branching settles most days, and a stubborn one then gets the dearer heuristics. A count of nodes, unlike a
# time limit, ends a solve at the same point on every machine.
EFFORTS: tuple[Options, ...] = (
    {"mip_max_nodes": 1_500, "mip_heuristic_run_rins": False, "mip_heuristic_run_rens": False},
    {"mip_max_nodes": 1_000},
)
TREE_NODES, BRIEF_NODES = 500, 30
BRIEF_EFFORT: Options = {**EFFORTS[0], "mip_max_nodes": BRIEF_NODES}


class SolverError(RuntimeError):
    """HiGHS gave no usable answer."""


class OutOfTimeError(SolverError):
    """The time limit was reached."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best point found, if any, and a value that no point is below: infinite when there is no point at all."""

    point: Array | None
    value: float
    bound: float


NOTHING = Minimum(None, np.inf, np.inf)
VALUE = attrgetter("value")


def point_of(minimum: Minimum) -> Array:
    if minimum.point is None:
        raise SolverError("HiGHS found no plan")
    return minimum.point


def new_highs(options: Options) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def run(highs: highspy.Highs) -> Status:
    highs.run()
    if highs.getModelStatus() == Status.kNotset:
        # HiGHS has one pool of threads, and refuses to run if other code in this process gave it another size.
        highs.setOptionValue("threads", 0)
        highs.run()
    return highs.getModelStatus()


_spare: deque[highspy.Highs] = deque(maxlen=2)


def _lent_to(owner: object) -> highspy.Highs:
    """An empty HiGHS for LPs, for as long as `owner` lives. Making one takes a tenth of a real-time solve."""
    try:
        highs = _spare.pop()
    except IndexError:
        highs = new_highs(LP_OPTIONS)
    weakref.finalize(owner, _take_back, highs).atexit = False  # at exit, another thread may still be solving
    return highs


def _take_back(highs: highspy.Highs) -> None:
    highs.clearModel()  # the basis goes too, so that no solve depends on an earlier one
    _spare.append(highs)


class Optimiser:
    """`time_left_s` runs down only while HiGHS works, so that the search between two solves takes none of it.

    Without `branching`, it gives the LP's own minimum wherever repairing that would cost something.
    """

    def __init__(self, program: Program, time_left_s: float, branching: bool = True) -> None:
        self.time_left_s, self._branching = time_left_s, branching
        self.integer_solves, self._needs_cuts = 0, False
        self.highs = _lent_to(self)
        program.load_into(self.highs)
        self._program = program
        self._held = np.zeros(len(program.upper), dtype=bool)
        self._enforced: list[Exclusion] = []

    @property
    def needs_integers(self) -> bool:
        return bool(self._enforced)

    @contextmanager
    def for_a_while(self) -> Iterator[None]:
        """Rows and columns that are added inside this block go again at its end."""
        rows, columns = self.highs.getNumRow(), self.highs.getNumCol()
        try:
            yield
        finally:
            added = np.arange(rows, self.highs.getNumRow(), dtype=np.int32)
            self.highs.deleteRows(len(added), added)
            added = np.arange(columns, self.highs.getNumCol(), dtype=np.int32)
            self.highs.deleteCols(len(added), added)

    @contextmanager
    def widened(self, columns: Columns, upper: Array) -> Iterator[None]:
        self.bound(columns, upper)
        try:
            yield
        finally:
            self.bound(columns, self._program.upper[columns])

    def add_columns(self, count: int) -> list[int]:
        first = self.highs.getNumCol()
        self.highs.addVars(count, np.zeros(count), np.full(count, np.inf))
        return list(range(first, first + count))

    def add_row(self, factors: Array, lower: float, upper: float) -> int:
        used = factors.nonzero()[0].astype(np.int32)
        self.highs.addRow(lower, upper, len(used), used, factors[used])
        return self.highs.getNumRow() - 1

    def cap(self, columns: Columns, upper: Array | float) -> None:
        """Hold columns at or below `upper` from now on."""
        self._program.upper[columns] = upper
        self.bound(columns, self._program.upper[columns])

    def relaxed(self, costs: Array) -> Minimum:
        """The minimum with every exclusion dropped."""
        self.highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        return self._solve_lp()

    def repaired(self, costs: Array) -> Minimum:
        """The LP's minimum, made to keep every exclusion without branching. That may cost something, or fail."""
        return self._repair(self.relaxed(costs), np.inf)[0]

    def minimise(
        self, costs: Array, gap: float, cutoff: float = np.inf, known: Sequence[Array] = (), briefly: bool = False
    ) -> Minimum:
        """The minimum within `gap`. Integers are spent only on points below `cutoff` and the `known` ones."""
        relaxed = self.relaxed(costs)
        if relaxed.point is None:
            return NOTHING
        bound = relaxed.value
        best, costly = self._repair(relaxed, bound + gap)
        if not self._branching and best.value > bound + gap:
            return relaxed
        best = min([best, *(Minimum(point, float(costs @ point), bound) for point in known)], key=VALUE)
        while bound < min(best.value - gap, cutoff):
            # Ties may have cost something only because a unit was rounded badly before them.
            firm = [exclusion for exclusion in costly if not exclusion.often_a_tie]
            self._enforced += [exclusion for exclusion in firm or costly if exclusion not in self._enforced]
            found = self._solve_mip(gap / 2, cutoff, best, briefly)
            bound = max(bound, found.bound)
            if found.point is None or found.value >= best.value:
                break
            repaired, costly = self._polish(found.point, found.value, found.value + gap / 2)
            best = min(best, repaired, key=VALUE)
            if all(exclusion in self._enforced for exclusion in costly):
                break
        return Minimum(best.point, best.value, min(bound, best.value))

    def _repair(self, minimum: Minimum, good_enough: float) -> tuple[Minimum, list[Exclusion]]:
        """Zero the smaller side of each broken exclusion. Most are mere ties; also return those that were not."""
        costly: list[Exclusion] = []
        with self.holding():
            while (point := minimum.point) is not None:
                used, exclusions = (point[: len(self._held)] > OVERLAP) & ~self._held, self._program.exclusions
                broken = next(
                    (each for each in exclusions if np.count_nonzero(used[each.first] & used[each.second])), None
                )
                if broken is None:
                    break
                before = minimum.value
                self._hold(smaller_sides(broken, point)[used[broken.first] & used[broken.second]])
                minimum = self._solve_lp()
                if minimum.value > max(good_enough, before + DUST) and broken not in costly:
                    costly.append(broken)
        return minimum, costly

    def _polish(self, found: Array, value: float, good_enough: float) -> tuple[Minimum, list[Exclusion]]:
        """Solve the LP under an integer solution's choices, which clears what the integer tolerance let through."""
        with self.holding():
            for exclusion in self._enforced:
                self._hold(smaller_sides(exclusion, found))
            polished = self._solve_lp()
            return self._repair(Minimum(found, value, value) if polished.point is None else polished, good_enough)

    @contextmanager
    def holding(self, columns: Columns | None = None) -> Iterator[None]:
        """`columns`, and any that are held inside this block, are zero until its end."""
        before = self._held.copy()
        try:
            if columns is not None:
                self._hold(columns)
            yield
        finally:
            freed, self._held = (self._held & ~before).nonzero()[0].astype(np.int32), before
            self.bound(freed, self._program.upper[freed])

    def _hold(self, columns: Columns) -> None:
        self._held[columns] = True
        self.bound(columns, np.zeros(len(columns)))

    def bound(self, columns: Columns, upper: Array) -> None:
        if len(columns):
            self.highs.changeColsBounds(len(columns), columns, self._program.lower[columns], upper)

    def _solve_lp(self) -> Minimum:
        status = self._run(self.highs)
        if status != Status.kOptimal and status not in INFEASIBLE:
            status = self._solve_afresh()
        if status in INFEASIBLE:
            return NOTHING
        if status != Status.kOptimal:
            raise SolverError(f"HiGHS stopped with the status {status.name}")
        value = self.highs.getObjectiveValue()
        return Minimum(np.array(self.highs.getSolution().col_value, dtype=float), value, value)

    def _solve_afresh(self) -> Status:
        """A basis carried over from another objective can be too ill-conditioned to go on from."""
        self.highs.clearSolver()
        self.highs.setOptionValue("presolve", "on")
        try:
            return self._run(self.highs)
        finally:
            self.highs.setOptionValue("presolve", "off")

    def _solve_mip(self, gap: float, cutoff: float, start: Minimum, briefly: bool) -> Minimum:
        self.integer_solves += 1
        bound, efforts = -np.inf, (BRIEF_EFFORT,) if briefly else EFFORTS
        searches = [partial(self._branch, effort) for effort in efforts]
        # Our tree has no cuts. Only being on or off can do without them, and not on every day.
        if not self._needs_cuts and all(exclusion.binary for exclusion in self._enforced):
            searches = (
                [partial(self._search, BRIEF_NODES)] if briefly else [partial(self._search, TREE_NODES), *searches]
            )
        for search in searches:
            found = search(gap, cutoff, start)
            start, bound = min(found, start, key=VALUE), max(bound, found.bound)
            if bound >= min(start.value - 2 * gap, cutoff):
                break
        return Minimum(start.point, start.value, bound)

    def _search(self, nodes: int, gap: float, cutoff: float, start: Minimum) -> Minimum:
        lp = new_highs(LP_OPTIONS)
        lp.passModel(self.highs.getLp())
        lp.setBasis(self.highs.getBasis())
        point, value, bound = Tree(lp, self._enforced, self._run).search(nodes, gap, start.value, cutoff)
        return Minimum(start.point if point is None else point, value, bound)

    def _branch(self, effort: Options, gap: float, cutoff: float, start: Minimum) -> Minimum:
        self._needs_cuts = True
        mip = new_highs({**MIP_OPTIONS, **effort, "mip_abs_gap": gap, "objective_bound": cutoff})
        mip.passModel(self.highs.getLp())
        for exclusion in self._enforced:
            self._add_switches(mip, exclusion)
        if start.point is not None and start.value < cutoff:
            switches = [start.point[each.first] > start.point[each.second] for each in self._enforced]
            values = np.concatenate([start.point, *switches], dtype=float)
            mip.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)
        status = self._run(mip)
        if status in INFEASIBLE:
            return Minimum(None, np.inf, cutoff)
        if status not in (Status.kOptimal, Status.kSolutionLimit):
            raise SolverError(f"HiGHS stopped with the status {status.name}")
        solution, info = mip.getSolution(), mip.getInfo()
        bound = min(info.mip_dual_bound, cutoff)
        if not solution.value_valid:
            return Minimum(None, np.inf, bound)
        return Minimum(np.array(solution.col_value)[: self.highs.getNumCol()], info.objective_function_value, bound)

    def _add_switches(self, mip: highspy.Highs, exclusion: Exclusion) -> None:
        """first <= its limit * switch, and second <= its limit * (1 - switch)."""
        count, upper, links = len(exclusion.first), self._program.upper, Program(len(exclusion.first))
        switches = np.arange(count, dtype=np.int32) + mip.getNumCol()
        mip.addVars(count, np.zeros(count), np.ones(count))
        mip.changeColsIntegrality(count, switches, np.ones(count, dtype=np.uint8))
        links.rows([(exclusion.first, 1.0), (switches, -upper[exclusion.first])], upper=0.0)
        links.rows([(exclusion.second, 1.0), (switches, upper[exclusion.second])], upper=upper[exclusion.second])
        links.load_into(mip)

    def _run(self, highs: highspy.Highs) -> Status:
        if self.time_left_s <= 0:
            raise OutOfTimeError
        highs.setOptionValue("time_limit", highs.getRunTime() + self.time_left_s)
        began = time.perf_counter()
        status = run(highs)
        self.time_left_s -= time.perf_counter() - began
        if status == Status.kTimeLimit:
            raise OutOfTimeError
        return status


def smaller_sides(exclusion: Exclusion, point: Array) -> Columns:
    return np.where(point[exclusion.first] > point[exclusion.second], exclusion.second, exclusion.first)
