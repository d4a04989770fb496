"""Runs the engines on a day and hands back the better checked plan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from solver.checker import check
from solver.day import Array, Day
from solver.easings import given_way, gives_way_more, measure
from solver.estimates import rough_anchors
from solver.exact import Anchors, ExactDay
from solver.exact.optimiser import OutOfTimeError
from solver.objectives import Objectives, evaluate
from solver.plant import Plant
from solver.rounding import rounded
from solver.schedule import Schedule
from solver.score import ROUNDING, Scale, Weights
from solver.search import search
from solver.solution import Easing, Engine, Notice, Settings, Solution

NAMES: dict[Engine, str] = {"milp": "The exact engine", "sso-de": "The SSO-DE search"}
CODES: dict[Engine, str] = {"milp": "exact_engine", "sso-de": "search"}


class NoPlanError(RuntimeError):
    """Neither engine gave a plan that passes the checker."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rounded schedule that has passed the checker."""

    engine: Engine
    schedule: Schedule
    easings: tuple[Easing, ...]
    given_way: Array
    objectives: Objectives
    score: float

    def beats(self, other: "Candidate") -> bool:
        if gives_way_more(self.given_way, other.given_way):
            return False
        return gives_way_more(other.given_way, self.given_way) or self.score > other.score + ROUNDING


def solve(plant: Plant, day: Day, weights: Weights, settings: Settings) -> Solution:
    """The best checked plan for a day. Where not everything can be met, its easings say what gave way."""
    return Run(plant, day, weights, settings).solution()


class Run:
    def __init__(self, plant: Plant, day: Day, weights: Weights, settings: Settings) -> None:
        self._plant, self._day, self._settings = plant, day, settings
        self._notices: list[Notice] = []
        self._exact: ExactDay | None = None
        self._anchors = self._find_anchors(weights)
        self._least_given = given_way(plant, day, self._anchors.easings)

    def solution(self) -> Solution:
        searched = self._search() if self._settings.engine == "sso-de" else None
        refined, bound = self._refine(searched if searched and self._is_comparable(searched) else None)
        if refined is None and self._settings.engine == "milp":
            searched = self._search()
        exact = refined or self._best_corner()
        # A tie within rounding goes to the exact engine: the search may only have kept a corner plan that it was given.
        chosen = searched if searched and (exact is None or searched.beats(exact)) else exact
        if chosen is None:
            raise NoPlanError(" ".join(notice.message for notice in self._notices))
        claims_score = searched is chosen or (searched is not None and self._is_comparable(searched))
        return Solution(
            schedule=chosen.schedule,
            objectives=chosen.objectives,
            easings=chosen.easings,
            notices=tuple(self._notices),
            found_by=chosen.engine,
            score=chosen.score,
            search_score=min(searched.score, chosen.score) if searched and claims_score else None,
            score_bound=max(bound, chosen.score) if bound is not None and self._is_comparable(chosen) else None,
            ideal=self._anchors.ideal,
            anti_ideal=self._anchors.anti_ideal,
        )

    def _is_comparable(self, candidate: Candidate) -> bool:
        """The anchors and the bound speak of plans that give way as much as the corner plans do."""
        given, least = candidate.given_way, self._least_given
        return not gives_way_more(given, least) and not gives_way_more(least, given)

    def _find_anchors(self, weights: Weights) -> Anchors:
        with self._guard("milp", "The ideal and anti-ideal are rough estimates, and the score has no bound."):
            exact = ExactDay(self._plant, self._day, weights, self._settings.time_limit_s)
            anchors = exact.anchors()
            self._exact = exact
            if anchors.unproven:
                least = ", ".join(anchors.unproven)
                self._note("milp", "unproven", f"could not prove that it found the least {least}, and took its best.")
            return anchors
        ideal, anti_ideal = rough_anchors(self._plant, self._day)
        return Anchors(ideal, anti_ideal, Scale.between(ideal, anti_ideal, weights), (), ())

    def _search(self) -> Candidate | None:
        anchors = self._anchors
        with self._guard("sso-de"):
            result = search(
                self._plant, self._day, anchors.scale, self._settings, seeds=anchors.corners, allowed=anchors.easings
            )
            if result.timed_out:
                self._note_time_out("sso-de")
            return self._admit("sso-de", result.schedule)
        return None

    def _refine(self, searched: Candidate | None) -> tuple[Candidate | None, float | None]:
        if self._exact is not None:
            with self._guard("milp", "The score has no bound."):
                best = self._exact.best(searched.objectives if searched else None)
                if best.timed_out:
                    self._note_time_out("milp")
                return self._admit("milp", best.schedule), best.bound
        return None, None

    def _best_corner(self) -> Candidate | None:
        best = None
        for corner in self._anchors.corners:
            with self._guard("milp"):
                candidate = self._admit("milp", corner)
                best = candidate if best is None or candidate.beats(best) else best
        return best

    def _admit(self, engine: Engine, unrounded: Schedule) -> Candidate:
        plant, day = self._plant, self._day
        schedule = rounded(plant, day, unrounded)
        easings = measure(plant, day, schedule)
        if violations := check(plant, day, schedule, easings):
            raise NoPlanError(f"the checker refused its plan ({'; '.join(map(str, violations[:3]))})")
        objectives = evaluate(plant, day, schedule)
        score = self._anchors.scale.score(objectives)
        return Candidate(engine, schedule, easings, given_way(plant, day, easings), objectives, score)

    def _note(self, engine: Engine, code: str, words: str) -> None:
        notice = Notice(f"{CODES[engine]}_{code}", f"{NAMES[engine]} {words}".strip())
        if notice not in self._notices:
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
