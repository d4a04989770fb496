"""What a replay is asked for."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

from dispatcher.replay.modes import ForecastMode
from solver.solution import Engine


@dataclass(frozen=True)
class Request:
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
    engine: Engine | None = None
    sample: bool = False
    workers: int = 2

    @property
    def dates(self) -> list[dt.date]:
        return [self.first + dt.timedelta(days=offset) for offset in range((self.last - self.first).days + 1)]
