"""What a replay is asked for. The command line imports this before anything heavy."""

import datetime as dt
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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

    sample: make up the weather and the loads.
    workers: processes that solve beside this one; with none, all is done here. The results are the same.
    """

    first: dt.date
    last: dt.date
    out: Path
    forecast: ForecastMode = ForecastMode.SIMULATED
    weather: tuple[Path, ...] = ()
    loads: Path | None = None
    archive: Path | None = None
    engine: "Engine | None" = None
    sample: bool = False
    workers: int = 2

    @property
    def dates(self) -> list[dt.date]:
        return [self.first + dt.timedelta(days=offset) for offset in range((self.last - self.first).days + 1)]
