"""The operators' log in the daemon's memory. Commands write to it through the journal, where no controller can."""

import datetime as dt
import logging
import threading
from collections.abc import Iterable

from dispatcher.daemon.events import Events
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.journal import Journal
from dispatcher.records.operator import Action, Standing

log = logging.getLogger(__name__)


class Logbook:
    """Reading never waits. What a new or restored journal lacks is written back to it."""

    def __init__(self, writer: JournalWriter, events: Events) -> None:
        self._writer, self._events = writer, events
        self._actions: dict[int, Action] = {}
        self._read: tuple[Journal, int] | None = None
        self._active: object = {}
        self._lock = threading.Lock()

    @property
    def actions(self) -> list[Action]:
        return list(self._actions.values())

    def standing(self, now: dt.datetime) -> Standing:
        return Standing.of(self._actions.values(), now)

    def recall(self, actions: Iterable[Action]) -> None:
        with self._lock:
            self._actions = {action.id: action for action in actions} | self._actions

    def refresh(self) -> bool:
        """Take up what commands have written. False if the journal cannot be read."""
        return bool(self._writer.attempt(self._compare))

    def announce_edges(self, now: dt.datetime) -> None:
        """Wake every task when an override begins or ends."""
        if (active := self.standing(now).active(now)) != self._active:
            self._active = active
            self._events.wake()

    def add(self, action: Action) -> None:
        with self._lock:
            action = action.after(max(self._actions, default=0))
            self._actions = self._actions | {action.id: action}
        self._store_later(action)
        self._events.wake()

    def _compare(self, journal: Journal) -> bool:
        if (read := (journal, journal.action_count())) == self._read:
            return True
        stored = {action.id: action for action in journal.actions()}
        with self._lock:
            news = [action for number, action in stored.items() if number not in self._actions]
            lacking = [action for number, action in self._actions.items() if number not in stored]
            self._actions, before, self._read = self._actions | stored, self._read, read
        for action in lacking:
            self._store_later(action)
        for action in news if before else ():
            log.info("Order from %s: %s. %s", action.who, f"{action.verb} {action.device or ''}".strip(), action.reason)
        if news:
            self._events.wake()
        return True

    def _store_later(self, action: Action) -> None:
        self._writer.later(("action", action.id), lambda journal: journal.keep_action(action))
