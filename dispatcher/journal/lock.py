"""The file beside the journal that says whether a daemon is running, and what it last reported.

The operating system drops the lock when the process ends, however it ends. The report is written in place, over
space taken beforehand, so that it can still tell of a full disk.
"""

import os
import time
from pathlib import Path

from pydantic import ValidationError

from dispatcher.records.status import Status

REPORT_BYTES = 32_768
_TRIES, _PAUSE_S = 20, 0.025


class AlreadyRunningError(OSError):
    """Another daemon holds the journal."""


def lock_path(journal: Path) -> Path:
    return Path(f"{journal.resolve()}.lock")


class DaemonLock:
    """Held from its making until `release`. Raises `AlreadyRunningError`."""

    def __init__(self, journal: Path) -> None:
        self._path = lock_path(journal)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._file = os.fdopen(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644), "r+b", buffering=0)
        # Whoever asks `daemon_running` holds the lock for an instant.
        for _ in range(_TRIES):
            if _try_lock(self._file.fileno(), shared=False):
                return
            time.sleep(_PAUSE_S)
        self._file.close()
        raise AlreadyRunningError(
            f"Another daemon is running on {journal}. Stop it first, or give this one its own journal.path."
        )

    @property
    def in_place(self) -> bool:
        """False once the file has been deleted, when the lock no longer keeps anyone out."""
        return self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(self._file.fileno()))

    def report(self, status: Status) -> None:
        line = status.model_dump_json().encode() + b"\n"
        reserved = os.fstat(self._file.fileno()).st_size >= REPORT_BYTES
        os.pwrite(self._file.fileno(), line if reserved else line.ljust(REPORT_BYTES), 0)

    def release(self) -> None:
        self._file.close()


def daemon_running(journal: Path) -> bool:
    try:
        with lock_path(journal).open("rb") as file:
            return not _try_lock(file.fileno(), shared=True)
    except (FileNotFoundError, NotADirectoryError):
        return False


def last_report(journal: Path) -> Status | None:
    """What a daemon last said of itself. That does not mean that it is still running."""
    for _ in range(3):
        try:
            with lock_path(journal).open("rb") as file:
                line = file.readline()
            return Status.model_validate_json(line) if line else None
        except OSError:
            break
        except ValidationError:
            time.sleep(_PAUSE_S)  # it was being written
    return None


def _try_lock(descriptor: int, *, shared: bool) -> bool:
    import fcntl  # here, so that commands which take no lock also work where there is no such module

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
