"""Readings as means over time: each holds until the next, for a bounded time. Times are Unix seconds."""

from collections.abc import Iterator

from dispatcher.planning.contract import QUARTER_S
from dispatcher.planning.estimation import Measured
from dispatcher.records.stored import QuarterMean

HOLD_S = 900


def held(name: str, reading: Measured, until: float, hold_s: float = HOLD_S) -> Iterator[QuarterMean]:
    """What a reading adds to each quarter hour, if no other comes before `until`."""
    at, end = reading.at, min(until, reading.at + hold_s)
    while at < end:
        start = int(at // QUARTER_S * QUARTER_S)
        yield QuarterMean(name, start, reading.value, min(end, start + QUARTER_S) - at, reading.value)
        at = start + QUARTER_S


class Averager:
    """A reading is counted once it is known how long it held. `means` is by name and quarter hour, oldest first."""

    def __init__(self) -> None:
        self.means: dict[tuple[str, int], QuarterMean] = {}
        self._holding: dict[str, Measured] = {}

    def add(self, name: str, reading: Measured) -> None:
        self._count(name, reading.at)
        self._holding[name] = reading

    def close(self, now: float, *, everything: bool = False) -> None:
        """Count the readings that have run out."""
        for name in [name for name, each in self._holding.items() if everything or now >= each.at + HOLD_S]:
            self._count(name, now)

    def _count(self, name: str, until: float) -> None:
        for part in held(name, self._holding.pop(name), until) if name in self._holding else ():
            before = self.means.get((name, part.start))
            self.means[name, part.start] = before.plus(part) if before else part
