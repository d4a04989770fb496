"""What a solve is asked for, and what it gives back."""

from dataclasses import dataclass
from typing import Literal

from solver.plant import Relaxation, Schedule
from solver.plant.objectives import Objectives

Engine = Literal["sso-de", "milp"]
Preset = Literal["tuned", "paper-spring", "paper-summer", "paper-winter"]


@dataclass(frozen=True)
class Settings:
    """`time_limit_s` is for each engine. It is a safety net: ordinary solves end on counts, so that they repeat."""

    engine: Engine = "sso-de"
    seed: int = 0
    preset: Preset = "tuned"
    evaluations: int = 57_000
    time_limit_s: float = 60.0


@dataclass(frozen=True)
class Notice:
    """Something about the solve itself that the plan must say, such as an engine that failed."""

    code: str
    message: str


@dataclass(frozen=True, eq=False)
class Solution:
    """A schedule rounded to three decimals that has passed the checker, with its objectives and its proof."""

    schedule: Schedule
    objectives: Objectives
    relaxations: tuple[Relaxation, ...]
    notices: tuple[Notice, ...]
    found_by: Engine
    score: float
    search_score: float | None
    score_bound: float | None
    ideal: Objectives
    anti_ideal: Objectives
