"""Runs the engines on a horizon and hands back the better checked plan."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from solver.causes import Causes
from solver.checker import check
from solver.estimates import rough_anchors
from solver.milp import Anchors, Milp
from solver.milp.optimiser import OutOfTimeError
from solver.plant import Array, Horizon, Plant, Relaxation, Schedule
from solver.plant.objectives import Objectives, demand_cost, evaluate
from solver.plant.simulator import Orders, simulate
from solver.relaxations import DUST, Tier, measure, relaxes_more
from solver.rounding import rounded
from solver.score_error import score_error
from solver.search import search
from solver.solution import Engine, Notice, Settings, Solution
from solver.topsis import ROUNDING, Scale, Weights

KEPT_WITHIN = 1e-3  # of the best score
SAME_KW = 0.01
LP_TIME_S = 10.0  # for the LP alone, once the time is up; it needs a small part of one
NAMES: dict[Engine, str] = {"milp": "The exact engine", "sso-de": "The SSO-DE search"}
CODES: dict[Engine, str] = {"milp": "exact_engine", "sso-de": "search"}


class NoPlanError(RuntimeError):
    """Neither engine gave a plan that passes the checker."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rounded schedule that has passed the checker. `relaxed` holds each tier's total, then its demand charge."""

    engine: Engine
    unrounded: Schedule
    schedule: Schedule
    relaxations: list[Relaxation]
    relaxed: Array
    objectives: Objectives
    score: float

    def beats(self, other: "Candidate") -> bool:
        if relaxes_more(self.relaxed, other.relaxed):
            return False
        return relaxes_more(other.relaxed, self.relaxed) or self.score > other.score + ROUNDING


def solve(
    plant: Plant, horizon: Horizon, weights: Weights, settings: Settings, previous: Mapping[str, Array] | None = None
) -> Solution:
    """The best checked plan. Where not everything can be met, its relaxations say what was not.

    previous: each unit's power in the plan in force, NaN where it has none. Of plans that tie, the nearest is taken.
    """
    return Solve(plant, horizon, weights, settings).solution(previous or {})


class Solve:
    def __init__(self, plant: Plant, horizon: Horizon, weights: Weights, settings: Settings) -> None:
        self._plant, self._horizon, self._settings = plant, horizon, settings
        self._notices: list[Notice] = []
        self._milp: Milp | None = None
        self._lp_only = False
        self._anchors = anchors = self._find_anchors(weights)
        if anchors.excess_kw:
            # What it pays to import above the contract is settled now, so the score does not count it.
            paid = zip(horizon.demand_charges, anchors.excess_kw, strict=True)
            raised = tuple(replace(charge, free_kw=charge.free_kw + excess + DUST) for charge, excess in paid)
            self._horizon = replace(horizon, demand_charges=raised)

    def solution(self, previous: Mapping[str, Array]) -> Solution:
        searched = self._search() if self._settings.engine == "sso-de" else None
        refined, bound = self._refine(searched if searched and self._is_comparable(searched) else None)
        if refined is None and self._settings.engine == "milp":
            searched = self._search()
        exact = refined or self._best_of_payoff_table()
        # A tie within rounding goes to the exact engine: the search may only have kept a plan that it was given.
        best = searched if searched and (exact is None or searched.beats(exact)) else exact
        if best is None:
            raise NoPlanError(" ".join(notice.message for notice in self._notices))
        claims_score = searched is best or (searched is not None and self._is_comparable(searched))
        chosen = self._unchanged(best, previous) or self._steadiest(best, previous)
        bound = self._checked_bound(bound, chosen, best, searched) if self._is_comparable(chosen) else None
        causes = Causes(self._plant, self._horizon, chosen.schedule)
        return Solution(
            schedule=chosen.schedule,
            objectives=chosen.objectives,
            relaxations=tuple(replace(each, cause=causes.of(each)) for each in chosen.relaxations),
            notices=tuple(self._notices),
            found_by=chosen.engine,
            score=chosen.score,
            search_score=searched.score if searched and claims_score else None,
            score_bound=bound,
            ideal=self._anchors.ideal,
            anti_ideal=self._anchors.anti_ideal,
        )

    def _checked_bound(self, bound: float | None, *candidates: Candidate | None) -> float | None:
        """The bound as it was proven, unless a plan in hand scores above it by more than rounding."""
        for each in candidates:
            if bound is None or each is None or each.score <= bound or not self._is_comparable(each):
                continue
            if each.score - bound > score_error(self._plant, self._horizon, self._anchors.scale, each.schedule):
                facts = f"gave a bound of {bound:.6f}, but a checked plan scores {each.score:.6f}."
                self._note("milp", "bound_wrong", f"{facts} The score has no bound.")
                return None
        return bound

    def _is_comparable(self, candidate: Candidate) -> bool:
        """The anchors and the bound speak of plans that relax as much as the payoff table's do."""
        least = np.append(np.zeros(len(Tier)) if self._anchors.relaxed is None else self._anchors.relaxed, 0.0)
        return not relaxes_more(candidate.relaxed, least) and not relaxes_more(least, candidate.relaxed)

    def _find_anchors(self, weights: Weights) -> Anchors:
        with self._guard("milp", "The ideal and anti-ideal are rough estimates, and the score has no bound."):
            milp = Milp(self._plant, self._horizon, weights, self._settings.time_limit_s)
            try:
                anchors = milp.anchors()
            except OutOfTimeError:
                # The LP's anchors lie close to the true ones, so that the trade-off stays where it was.
                milp = Milp(self._plant, self._horizon, weights, LP_TIME_S, branching=False)
                anchors, self._lp_only = milp.anchors(), True
                self._note_time_out("milp", "The ideal and the bound allow units to be partly on.")
            self._milp = milp
            if anchors.unproven:
                least = ", ".join(anchors.unproven)
                self._note("milp", "unproven", f"could not prove that it found the least {least}, and took its best.")
            return anchors
        ideal, anti_ideal = rough_anchors(self._plant, self._horizon)
        return Anchors(ideal, anti_ideal, Scale.between(ideal, anti_ideal, weights))

    def _search(self) -> Candidate | None:
        anchors = self._anchors
        with self._guard("sso-de"):
            seeds = (*anchors.payoff_table, *([self._milp.best().schedule] if self._milp and self._lp_only else []))
            result = search(
                self._plant, self._horizon, anchors.scale, self._settings, seeds=seeds, allowed=anchors.relaxations
            )
            if result.timed_out:
                self._note_time_out("sso-de")
            return self._admit("sso-de", result.schedule)
        return None

    def _refine(self, searched: Candidate | None) -> tuple[Candidate | None, float | None]:
        if self._milp is not None:
            with self._guard("milp", "The score has no bound."):
                best = self._milp.best(searched.objectives if searched else None)
                if best.timed_out:
                    self._note_time_out("milp")
                with suppress(*[NoPlanError] * self._lp_only):  # the LP's plan may have units partly on
                    return self._admit("milp", best.schedule), best.bound
                return None, best.bound
        return None, None

    def _best_of_payoff_table(self) -> Candidate | None:
        best = None
        for schedule in self._anchors.payoff_table:
            with self._guard("milp"), suppress(*[NoPlanError] * self._lp_only):
                candidate = self._admit("milp", schedule)
                best = candidate if best is None or candidate.beats(best) else best
        return best

    def _unchanged(self, best: Candidate, previous: Mapping[str, Array]) -> Candidate | None:
        """The plan in force, if it still fits as it is. A shorter horizon moves the anchors, and that is no reason."""
        if not previous or np.isnan(list(previous.values())).any():
            return None
        followed = simulate(self._plant, self._horizon, Orders(previous))
        # Published setpoints balance only to their last decimal, and that is no shortfall.
        unserved_kw = {carrier: kw * (kw > DUST) for carrier, kw in followed.unserved_kw.items()}
        with suppress(NoPlanError):
            kept = self._admit(best.engine, replace(followed, unserved_kw=unserved_kw))
            fits = all(np.abs(kept.schedule.power_kw[name] - previous[name]).max() < SAME_KW for name in previous)
            if fits and not relaxes_more(kept.relaxed, best.relaxed) and kept.score >= best.score - KEPT_WITHIN:
                return kept
        return None

    def _steadiest(self, best: Candidate, previous: Mapping[str, Array]) -> Candidate:
        if self._milp is not None and self._plant.units and self._is_comparable(best):
            consequence = "The plan may move the machines more than it needs to."
            with self._guard("milp", consequence):
                if steady := self._milp.steadiest(best.unrounded, previous):
                    return self._admit(best.engine, steady)
                self._note("milp", "unproven", f"could not steady the plan. {consequence}")
        return best

    def _admit(self, engine: Engine, unrounded: Schedule) -> Candidate:
        plant, horizon = self._plant, self._horizon
        schedule = rounded(plant, horizon, unrounded)
        relaxations, relaxed = measure(plant, horizon, schedule)
        if violations := check(plant, horizon, schedule, relaxations):
            raise NoPlanError(f"the checker refused its plan ({'; '.join(map(str, violations[:3]))})")
        objectives, relaxed = evaluate(plant, horizon, schedule), np.append(relaxed, demand_cost(horizon, schedule))
        score = self._anchors.scale.score(objectives)
        return Candidate(engine, unrounded, schedule, relaxations, relaxed, objectives, score)

    def _note(self, engine: Engine, code: str, words: str) -> None:
        notice = Notice(f"{CODES[engine]}_{code}", f"{NAMES[engine]} {words}".strip())
        if all(earlier.code != notice.code for earlier in self._notices):
            self._notices.append(notice)

    def _note_time_out(self, engine: Engine, consequence: str = "") -> None:
        self._note(engine, "timed_out", f"stopped at its limit of {self._settings.time_limit_s:g} s. {consequence}")

    @contextmanager
    def _guard(self, engine: Engine, consequence: str = "") -> Iterator[None]:
        """Whatever goes wrong in one engine, the other's plan must still go out."""
        try:
            yield
        except OutOfTimeError:
            self._note_time_out(engine, consequence)
        except Exception as error:
            self._note(engine, "failed", f"failed: {str(error) or type(error).__name__}. {consequence}")
