"""What a replay is asked for. The command line imports this before anything heavy."""

import datetime as dt
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dispatcher.words import Language
    from solver.solution import Engine


class ForecastMode(StrEnum):
    """What the planner knows of the weather."""

    ARCHIVED = "archived"
    SIMULATED = "simulated"
    PERSISTENCE = "persistence"
    PERFECT = "perfect"


@dataclass(frozen=True)
class ReplayRequest:
    """Both dates are included. With no `engine`, each configuration uses its own.

    forecast: with `None`, simulated from observations, else archived if there are replies, else persistence.
    reading_delay_s: how old the readings are that every strategy acts on.
    sample: make up the weather and the loads.
    workers: processes that solve beside this one; with none, all is done here. The results are the same.
    language: of the report. The other files are in English.
    """

    first: dt.date
    last: dt.date
    out: Path
    forecast: ForecastMode | None = None
    weather: tuple[Path, ...] = ()
    loads: Path | None = None
    archive: Path | None = None
    engine: "Engine | None" = None
    reading_delay_s: float = 0
    sample: bool = False
    workers: int = 2
    language: "Language" = "en"

    @property
    def dates(self) -> list[dt.date]:
        return [self.first + dt.timedelta(days=offset) for offset in range((self.last - self.first).days + 1)]
