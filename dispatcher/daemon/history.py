"""The past that loads are learnt from: the history file, and the meters' telemetry in the journal."""

import datetime as dt
import logging
from dataclasses import replace

from dispatcher.config import Config, site
from dispatcher.journal import Journal
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.history import with_telemetry
from dispatcher.records.readings import LOAD_COLUMNS
from forecasts.errors import InputError
from forecasts.loads.readings import load_files

log = logging.getLogger(__name__)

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
    return replace(
        knowledge,
        history=with_telemetry(config, knowledge.history, journal.measured(*span, LOAD_COLUMNS)),
        past_forecasts=journal.past_forecasts(*span),
    )
