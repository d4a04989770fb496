"""What the planner knows of the weather in a replay. The command line imports this before anything heavy."""

from enum import StrEnum


class ForecastMode(StrEnum):
    ARCHIVED = "archived"
    SIMULATED = "simulated"
    PERSISTENCE = "persistence"
    PERFECT = "perfect"
