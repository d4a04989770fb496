"""What must outlive a crash: which devices are under our control, and the last day's writes."""

import asyncio
import datetime as dt
import fcntl
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from pydantic import BaseModel, ValidationError

from forecasts.errors import InputError

log = logging.getLogger(__name__)


class _Entries(BaseModel):
    """places: where each held device was taken.
    stranded: the same, for those that were never released, and to which the file no longer leads.
    writes: by device, then by what was written, then by the hour since 1970.
    """

    held: set[str]
    places: dict[str, set[str]] = {}
    stranded: list[tuple[str, set[str]]] = []
    writes: dict[str, dict[str, dict[int, int]]]


class Ledger:
    """It locks its file, so that a second gateway cannot run on it. Raises `InputError` or `OSError`.

    devices: for each that is controlled, the places that its release goes to.
    """

    def __init__(self, path: Path, devices: Mapping[str, set[str]], now: Callable[[], dt.datetime]) -> None:
        self._path, self._devices, self._now = path, devices, now
        self._saving = asyncio.Lock()
        self._entries = _Entries(held=set(), writes={})
        self._saved = ""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_name(f"{path.name}.lock").open("a")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._load()
            self._write(self._entries.model_dump_json())
        except BlockingIOError:
            raise OSError(f"another gateway is running on {path}. Stop it, or give each its own state.path.") from None
        except OSError as error:
            raise InputError(f"state.path: cannot use {path} ({error.strerror}). Name another file.") from None

    @property
    def stranded(self) -> list[str]:
        return [device for device, _ in self._entries.stranded]

    def holds(self, device: str) -> bool:
        return device in self._entries.held

    def mark(self, device: str, *, held: bool) -> None:
        if held:
            self._entries.held.add(device)
            self._entries.places[device] = self._devices[device]
        else:
            self._entries.held.discard(device)
            self._entries.places.pop(device, None)

    async def hold(self, device: str) -> None:
        """Call it before the first write. If it raises `OSError`, nothing is noted, and nothing may be written."""
        before = self.holds(device)
        self.mark(device, held=True)
        try:
            await self.save()
        except OSError:
            self.mark(device, held=before)
            raise

    def writes(self, device: str, what: str | None = None) -> int:
        """In the last 24 hours: of `what`, or else of whatever was written most."""
        hour, counted = self._hour(), self._entries.writes.get(device, {})
        tables = [counted.get(what, {})] if what else counted.values()
        return max((sum(count for at, count in each.items() if abs(hour - at) <= 24) for each in tables), default=0)

    def count(self, device: str, what: str) -> None:
        hour, counted = self._hour(), self._entries.writes.setdefault(device, {})
        counted[what] = {at: count for at, count in counted.get(what, {}).items() if abs(hour - at) <= 24}
        counted[what][hour] = counted[what].get(hour, 0) + 1

    async def save(self) -> None:
        """Returns once all that was marked so far is on the disk. Raises `OSError`."""
        await asyncio.shield(self._save())  # the thread would go on writing, beside the next one

    async def try_saving(self) -> None:
        try:
            await self.save()
        except OSError as error:
            log.error("%s cannot be written (%s).", self._path, error.strerror)

    def close(self) -> None:
        self._lock.close()

    async def _save(self) -> None:
        async with self._saving:
            if (text := self._entries.model_dump_json()) != self._saved:
                await asyncio.to_thread(self._write, text)

    def _hour(self) -> int:
        return int(self._now().timestamp() // 3600)

    def _load(self) -> None:
        try:
            self._entries = _Entries.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return
        except ValidationError:
            aside = self._path.replace(self._path.with_name(f"{self._path.name}.damaged"))
            log.warning("%s is damaged, and is kept as %s. Each device with no order is released.", self._path, aside)
            self._entries.held = set(self._devices)
        entries = self._entries
        left = entries.stranded + [(device, entries.places.get(device, set())) for device in sorted(entries.held)]
        entries.held, entries.places, entries.stranded = set(), {}, []
        for device, places in left:
            if device in self._devices and places <= self._devices[device]:
                self.mark(device, held=True)
                continue
            entries.stranded.append((device, places))
            log.error(
                "%s was never released, and the file no longer leads to it (%s). Run the gateway once with the file "
                "as it was. Or release it by hand, stop the gateway and delete %s.",
                device,
                "; ".join(sorted(places)) or "its name is gone",
                self._path,
            )

    def _write(self, text: str) -> None:
        draft = self._path.with_name(f"{self._path.name}.new")
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        self._saved = text
