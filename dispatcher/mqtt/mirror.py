"""The dispatcher's own topics, as the broker passes them on."""

import datetime as dt
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dispatcher.mqtt.inbound import Inbound, RetainedPlan
from dispatcher.mqtt.messages import Message

SETTLE_S = 0.2  # MQTT marks no end to the retained messages, so a pause has to


class Mirror:
    """It tells which revisions the broker holds, and whether a message really went through."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._held: dict[str, RetainedPlan] = {}
        self._unseen: dict[object, list[Message]] = {}
        self._settled_at = 0.0
        self._ours: dict[str, bytes] = {}
        self._altered: set[str] = set()

    def see(self, topic: str, payload: bytes, retained: bool, content: Inbound) -> None:
        with self._changed:
            if isinstance(content, RetainedPlan):
                self._held[topic] = content
            else:
                self._held.pop(topic, None)
            if self._ours.get(topic, payload) == payload:
                self._altered.discard(topic)
            else:
                self._altered.add(topic)
            for unseen in self._unseen.values():
                unseen[:] = [message for message in unseen if (message.topic, message.payload) != (topic, payload)]
            if retained:
                self.unsettle()
            self._changed.notify_all()

    def expect(self, message: Message) -> None:
        """We are about to have the broker retain this."""
        with self._changed:
            self._altered.discard(message.topic)
            if message.payload:
                self._ours[message.topic] = message.payload
            else:
                self._ours.pop(message.topic, None)

    def altered(self) -> set[str]:
        """The topics on which something else has come since our message. Silence is no sign: an ACL may cause it."""
        with self._changed:
            return set(self._altered)

    def unsettle(self) -> None:
        """More retained messages may be on their way."""
        self._settled_at = time.monotonic() + SETTLE_S

    def revisions(self, timeout_s: float) -> dict[dt.date, int] | None:
        """Each date's highest, or `None` if retained messages are still arriving after `timeout_s`."""
        deadline = time.monotonic() + max(timeout_s, SETTLE_S)
        while (pause_s := self._settled_at - time.monotonic()) > 0:
            if self._settled_at > deadline:
                return None
            time.sleep(pause_s)
        with self._changed:
            return {plan.date: plan.revision for plan in sorted(self._held.values(), key=lambda plan: plan.revision)}

    def topics(self, date: dt.date) -> list[str]:
        """The date's topics that hold a plan or a schedule."""
        with self._changed:
            return [topic for topic, plan in self._held.items() if plan.date == date]

    @contextmanager
    def watching(self, messages: Sequence[Message]) -> Iterator[list[Message]]:
        """A list from which each message disappears when it comes back."""
        key, unseen = object(), list(messages)
        with self._changed:
            self._unseen[key] = unseen
        try:
            yield unseen
        finally:
            with self._changed:
                del self._unseen[key]

    def wait_for(self, unseen: list[Message], timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not unseen, timeout_s)
