"""The past that loads are learnt from: the history file, and the meters' telemetry in the journal."""

import datetime as dt
import logging
from dataclasses import replace

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.journal import Journal, QuarterMean
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.history import with_telemetry
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.state.meters import SMOOTHING_S, Figure
from forecasts.errors import InputError
from forecasts.loads.readings import load_files
from forecasts.tariffs.demand import quarters

log = logging.getLogger(__name__)

CURTAILED = "curtailed_kw"  # in the journal, what our live setpoints gave up of PV and wind
HOLD_S = 900
LOOK_BACK = dt.timedelta(days=400)
KEPT_DAYS = 450  # of the file: more than loads are learnt from, and few enough to keep the daemon small


class HistoryFile:
    """The last good reading of `loads.history`. Making one raises `InputError`; later faults become `problem`."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._seen = self._signature()
        self.table = site.read_history(config, last_days=KEPT_DAYS)
        self.version = 0
        self.problem: str | None = None

    def replace_with(self, other: "HistoryFile") -> None:
        """Take up a reading that was made under another configuration."""
        self._config, self._seen, self.table = other._config, other._seen, other.table
        self.problem, self.version = None, self.version + 1

    def refresh(self) -> None:
        """Read the file again if it has changed."""
        signature = self._signature()
        if signature == self._seen:
            return
        self._seen = signature
        try:
            self.table = site.read_history(self._config, last_days=KEPT_DAYS)
        except Exception as error:  # whatever is wrong with the new file, the old table is still good
            self.problem = str(error) if isinstance(error, InputError) else f"{self._config.loads.history}: {error!r}"
        else:
            log.info("Read %s again.", self._config.loads.history)
            self.problem, self.version = None, self.version + 1

    def _signature(self) -> list[tuple[int, ...]]:
        path = self._config.loads.history
        try:
            files = [file.stat() for file in load_files(path)] if path else []
        except (OSError, InputError):
            return []
        return [(file.st_ino, file.st_size, file.st_mtime_ns, file.st_ctime_ns) for file in files]


def with_journal(config: Config, knowledge: ForecastInputs, journal: Journal) -> ForecastInputs:
    """`knowledge` with the journal's telemetry and earlier forecasts."""
    span = (knowledge.known_at - LOOK_BACK, knowledge.known_at, config.site.timezone)
    measured = journal.measured(*span, (*LOAD_COLUMNS, CURTAILED))
    return replace(
        knowledge,
        history=with_telemetry(config, knowledge.history, measured),
        past_forecasts=journal.past_forecasts(*span),
        curtailed=pd.DatetimeIndex(measured.index[measured[CURTAILED] > 0]),
    )


class Averager:
    """The state's figures as the journal's means. Each holds until the next, for a bounded time.

    A figure is counted once it is known how long it held. `means` is by name and quarter hour, oldest first.
    """

    def __init__(self) -> None:
        self.means: dict[tuple[str, int], QuarterMean] = {}
        self._holding: dict[str, tuple[Figure, bool]] = {}

    def add(self, name: str, figure: Figure) -> None:
        """A jump that did not last is taken off, unless the meter reports too seldom to tell."""
        held, is_frequent = self._holding.get(name, (None, False))
        if held and held.at != figure.at:
            self._count(name, figure.at, figure.dropped if held.doubted and is_frequent else 0.0)
            is_frequent = figure.at - held.at <= SMOOTHING_S
        self._holding[name] = figure, is_frequent

    def close(self, now: float, *, everything: bool = False) -> None:
        """Count the figures that have run out. A last one that is in doubt leaves a gap."""
        for name, (held, is_frequent) in list(self._holding.items()):
            if everything or now >= held.at + HOLD_S:
                self._count(name, held.at if held.doubted and is_frequent else now, 0.0)

    def _count(self, name: str, until: float, dropped: float) -> None:
        held, _ = self._holding.pop(name)
        for start, seconds in quarters(held.at, min(until, held.at + HOLD_S)):
            part = QuarterMean(name, start, held.value - dropped, seconds, held.value)
            self.means[name, start] = self.means[name, start].plus(part) if (name, start) in self.means else part
