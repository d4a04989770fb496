"""How the daemon's parts tell each other that something has happened."""

import threading
from collections import Counter
from collections.abc import Callable

COUNTED = (
    "plans_made",
    "replans",
    "plans_adopted",
    "planning_failures",
    "deliveries",
    "delivery_failures",
    "setpoint_rounds",
    "realtime_steps",
    "realtime_fallbacks",
    "broker_connects",
    "weather_fetches",
    "weather_failures",
    "acks_accepted",
    "acks_rejected",
    "acks_ignored",
    "telemetry_accepted",
    "telemetry_ignored",
    "telemetry_doubted",
    "journal_writes_dropped",
)


class Events:
    """`wake` has every task look again at once, instead of at the next pulse."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.wake = wake
        self._counts = Counter(dict.fromkeys(COUNTED, 0))
        self._lock = threading.Lock()

    def count(self, *names: str) -> None:
        with self._lock:
            self._counts.update(names)

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)
