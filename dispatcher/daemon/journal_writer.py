"""The daemon's hold on its journal. Whatever happens to the file or the disk, the rest of the daemon carries on."""

import datetime as dt
import errno
import logging
import os
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import TypeVar

from dispatcher.config import Config
from dispatcher.config.times import today
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.journal import Journal, JournalDamaged, JournalError
from dispatcher.journal.database import JournalBusy, require_writable, set_aside
from dispatcher.journal.lock import AlreadyRunningError, DaemonLock
from dispatcher.records.status import Status
from forecasts.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")
Write = Callable[[Journal], object]

BACKLOG_LIMIT = 2000  # with their deliveries and acknowledgements, some 200 plans


class JournalWriter(Configured):
    """Writes that cannot be made now wait in memory, in order. `problem` says why, until all are made."""

    def __init__(self, config: Config, events: Events) -> None:
        self._config, self._events, self._path = config, events, config.journal.path
        self.journal: Journal | None = None
        self.problem: str | None = None
        self.replaced: tuple[dt.datetime, str] | None = None
        self._lock: DaemonLock | None = None
        self._file: os.stat_result | None = None
        self._busy = self._closed = False
        self._serviced_on: dt.date | None = None
        self._backlog: dict[Hashable, Write] = {}
        self._queueing = threading.Lock()

    def open(self, now: dt.datetime) -> None:
        """Raises what only an operator can fix: `AlreadyRunningError`, or `InputError`."""
        require_writable(self._path)
        try:
            self._reopen(now)
        except OSError as error:
            if isinstance(error, AlreadyRunningError) or error.errno in (errno.EACCES, errno.ENOLCK):
                raise
            self._failed(error)

    def tend(self, now: dt.datetime) -> bool:
        """Replace a journal that is lost or damaged, and make the waiting writes. True if a journal was opened."""
        before = self.journal
        try:
            journal = self._reopen(now)
            journal.last_revision()  # finds out whether another program still holds it
            self._busy = False
            self._service(journal, now)
            self._drain(journal)
            self.problem = None
        except (OSError, InputError) as error:
            self._failed(error)
        return self.journal is not None and self.journal is not before

    def flush(self) -> None:
        """One last try at the waiting writes."""
        self.attempt(self._drain)

    def attempt(self, use: Callable[[Journal], T]) -> T | None:
        """Read or write now, or give `None`. While another program holds the journal, only `tend` waits for it."""
        journal = self.journal
        if journal is None or self._busy:
            return None
        try:
            return use(journal)
        except OSError as error:
            self._failed(error)
            return None

    def later(self, key: Hashable, write: Write) -> None:
        """Have `tend` make this write, in place of a waiting one with the same key. It never blocks."""
        with self._queueing:
            self._backlog[key] = write
            if len(self._backlog) > BACKLOG_LIMIT:
                del self._backlog[next(iter(self._backlog))]
                self._events.count("journal_writes_dropped")

    def report(self, status: Status) -> None:
        """Leave `status` where the `status` command finds it, and finds it stale if this fails."""
        if lock := self._lock:
            with suppress(OSError, ValueError):
                lock.report(status)

    def close(self) -> None:
        self._closed = True
        journal, self.journal = self.journal, None
        if journal:
            journal.close()
        if self._lock:
            self._lock.release()

    def _reopen(self, now: dt.datetime) -> Journal:
        if self._closed:
            raise JournalError("the daemon has stopped")
        if self._lock is None or not self._lock.in_place:
            lock, self._lock = self._lock, DaemonLock(self._path)
            if lock:
                lock.release()
        if journal := self.journal:
            same = self._file and self._path.exists() and os.path.samestat(self._file, self._path.stat())
            if same and not journal.database.damage:
                return journal
            self.journal = None
            journal.close()
            if not same:
                self.replaced = now, f"{self._path} was removed or replaced while the daemon was running."
            elif damage := journal.database.damage:
                self._set_aside(damage, now)
        try:
            journal = Journal.open(self._path)
        except JournalDamaged as damage:
            self._set_aside(damage, now)
            journal = Journal.open(self._path)
        self._file, self.journal = self._path.stat(), journal
        return journal

    def _set_aside(self, damage: JournalDamaged, now: dt.datetime) -> None:
        self.replaced = now, f"{damage}. It is kept as {set_aside(self._path, now)}, and a new one is begun."

    def _drain(self, journal: Journal) -> None:
        with self._queueing:
            writes = list(self._backlog.items())
        if not writes:
            return
        with journal.database.writing():
            for _, write in writes:
                try:
                    write(journal)
                except (ValueError, OverflowError):
                    log.exception("A record cannot be stored, and is dropped so that it does not hold up the rest")
                    self._events.count("journal_writes_dropped")
        with self._queueing:
            for key, write in writes:
                if self._backlog.get(key) is write:
                    del self._backlog[key]

    def _service(self, journal: Journal, now: dt.datetime) -> None:
        """Once a day: drop what is past retention, and look for damage in pages that nothing else reads."""
        date = today(self._config, now)
        last, self._serviced_on = self._serviced_on, date
        if date != last:
            if last:  # at start, opening it has just done so
                journal.database.verify()
            journal.prune(date, self._config.journal.retention_days, self._config.zone)

    def _failed(self, error: Exception) -> None:
        self._busy = isinstance(error, JournalBusy)
        self.problem = str(error)
