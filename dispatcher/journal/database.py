"""The SQLite file: opening and migrating it, and telling damage from a disk that is full or busy.

It keeps SQLite's rollback journal rather than a write-ahead log. So a reader creates no file, reading needs no free
space, and a restored backup cannot meet the stale log of the file that it replaced.
"""

import datetime as dt
import itertools
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pydantic import ValidationError

from dispatcher.journal.schema import APPLICATION_ID, MIGRATIONS, Migration
from forecasts.errors import InputError

BUSY_TIMEOUT_S = 3.0
SIDE_FILES = ("-journal", "-wal", "-shm")
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_DAMAGE_WORDS = ("no such table", "no such column", "unsupported file format", "Could not decode")


class JournalError(OSError):
    """The journal cannot be used just now: its disk may be full, for one."""


class JournalBusy(JournalError):
    """Another program held the journal for longer than we wait."""


class JournalDamaged(JournalError):
    """The file's content is broken, and waiting will not fix it."""


class Database:
    """One connection that any thread may use. `damage` keeps the first damage that any of them met."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self.path = path
        self.damage: JournalDamaged | None = None
        self._lock = threading.RLock()
        with self._explained():
            # Even a reader opens for writing if it may, to roll back what a killed writer left half done.
            self._connection = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode={'rwc' if writable else 'rw'}",
                uri=True,
                timeout=BUSY_TIMEOUT_S,
                isolation_level=None,
                check_same_thread=False,
            )
            self._connection.execute(f"PRAGMA query_only = {not writable}")
        if writable:
            self._sync_each_commit()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained():
            yield self._connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction, which other processes' writes cannot come into. Inside another, it is part of that one."""
        with self.reading() as connection:
            if connection.in_transaction:
                yield connection
                return
            connection.execute("BEGIN IMMEDIATE")
            try:
                yield connection
                connection.commit()
            finally:
                connection.rollback()

    def version(self, migrations: Sequence[Migration] = MIGRATIONS) -> int:
        """The schema's version, 0 for an empty file. Raises `InputError` if this release must not touch the file."""
        with self.reading() as connection:
            application, version, tables = connection.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
            ).fetchone()
        if application != APPLICATION_ID and (application or version or tables):
            raise InputError(f"{self.path} is another program's database. Point journal.path somewhere else.")
        if version > len(migrations):
            raise InputError(
                f"{self.path} has schema version {version}, and this release knows up to {len(migrations)}. "
                "Install the release that wrote it, or restore a backup from before the upgrade."
            )
        return int(version)

    def migrate(self, migrations: Sequence[Migration] = MIGRATIONS) -> None:
        """Bring the schema up to date: wholly, or not at all."""
        if self.version(migrations) == len(migrations):
            return
        with self.writing() as connection:
            for statement in itertools.chain(*migrations[self.version(migrations) :]):
                connection.execute(statement)
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {len(migrations)}")

    def pretend_migrated(self) -> None:
        """Let a reader use an older journal as it is, by empty tables in memory for those that it lacks."""
        statements = list(itertools.chain(*MIGRATIONS[self.version() :]))
        if not all(statement.startswith("CREATE TABLE") for statement in statements):
            raise JournalError(f"{self.path} is from an earlier release. Start `dispatcher run` once to upgrade it.")
        with self.reading() as connection:
            tables = [statement.replace("TABLE", "TEMP TABLE", 1) for statement in statements]
            for statement in ("PRAGMA temp_store = MEMORY", "PRAGMA query_only = 0", *tables, "PRAGMA query_only = 1"):
                connection.execute(statement)

    def verify(self) -> None:
        """Read every page. Raises `JournalDamaged`."""
        with self.reading() as connection:
            connection.execute("PRAGMA shrink_memory")  # else pages are read from the cache, and not from the disk
            (finding,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        if finding != "ok":
            raise self._damaged(finding)

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def _sync_each_commit(self) -> None:
        """A commit ends by deleting the rollback journal. Unless that is synced too, a power cut can undo it."""
        try:
            with self.reading() as connection:
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("PRAGMA fullfsync = ON")  # on macOS, fsync stops at the drive's cache
        except JournalError:
            self.close()
            raise

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGE_CODES or str(error).startswith(_DAMAGE_WORDS):
                raise self._damaged(str(error)) from None
            kind = JournalBusy if code == sqlite3.SQLITE_BUSY else JournalError
            raise kind(f"{self.path}: {error}") from None
        except (ValidationError, UnicodeDecodeError, zlib.error):
            # SQLite keeps no checksums, so damage inside a long value shows only when the value is read.
            raise self._damaged("a record cannot be read") from None

    def _damaged(self, finding: str) -> JournalDamaged:
        error = JournalDamaged(f"{self.path} is damaged ({' '.join(finding.split())[:120]})")
        self.damage = self.damage or error
        return error


def require_writable(path: Path) -> None:
    """Raises `InputError` if no journal could ever be kept at `path`. SQLite writes beside the file as well."""
    nearest = next(place for place in (path, *path.parents) if os.access(place, os.F_OK))
    for place, is_folder in [(path, False), (path.parent, True)] if nearest == path else [(nearest, True)]:
        if place.is_dir() != is_folder or not os.access(place, os.W_OK):
            raise InputError(f"{path} cannot be written, because of {place}. Fix its rights, or change journal.path.")


def set_aside(path: Path, now: dt.datetime) -> Path:
    """Move a damaged journal and its side files to a name that is not taken, and return that name."""
    path = path.resolve()
    stem = f"{path}.damaged-{now.astimezone(dt.UTC):%Y%m%dT%H%M%SZ}"
    names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
    target = next(name for name in names if not any(Path(name + end).exists() for end in ("", *SIDE_FILES)))
    # The side files go first: left behind by a crash, one would be applied to the new journal.
    for end in (*SIDE_FILES, ""):
        if (source := Path(f"{path}{end}")).exists():
            source.rename(target + end)
    return Path(target)
