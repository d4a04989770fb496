"""What a device holds where we write, beside what it should hold. Nothing is written from here."""

import logging
from collections.abc import Hashable
from contextlib import suppress

from dispatcher.gateway.links import Links
from dispatcher.gateway.points import NoValueError, Output, Raw, RefusedError, UnreachableError, holds
from dispatcher.gateway.settings import DeviceSection

log = logging.getLogger(__name__)

Numbers = dict[Hashable, tuple[Output, float]]  # by slot


class ReadBack:
    """factors: what is known of the scales' registers.
    prioritised: a point for each BACnet priority that we write at.
    """

    def __init__(self, name: str, device: DeviceSection, links: Links) -> None:
        self._name, self._device, self._links = name, device, links
        self.factors: dict[Hashable, float] = {}
        self.prioritised = list({_slot(p): p for p in device.outputs if p.priority}.values())
        self._watched = [*self.prioritised, *(p for each in device.write.values() for p in each if p.is_watched)]
        self._found: dict[Hashable, Raw | None] = {}
        self._unreadable: set[Hashable] = set()
        self._expected: Numbers = {}  # what the device should hold, while we control it
        self._undone: Numbers = {}  # what it should hold no longer, after a release

    @property
    def found_anything(self) -> bool:
        return any(self._found.values())

    @property
    def expects_anything(self) -> bool:
        return bool(self._expected)

    async def read(self) -> str | None:
        """Read each point anew, and name an operator at a higher priority. Raises `UnreachableError`."""
        operator, self._found = None, {}
        for point in (*self._watched, *(point for point, _ in (*self._expected.values(), *self._undone.values()))):
            if _slot(point) not in self._found:
                found = self._found[_slot(point)] = await self._read(point)
                if found and point.has_scale_register:
                    self.factors[point.location] = found.factor
                if found and found.outranked_by:
                    operator = f"an operator commands {point} at priority {found.outranked_by}"
        return operator

    async def holds_now(self, point: Output, number: float) -> bool:
        return holds(point, await self._read(point), number)

    def held(self, point: Output, number: float) -> bool:
        """At the last `read`. That is told only once, since a write may follow."""
        return holds(point, self._found.pop(_slot(point), None), number)

    def expect(self, point: Output, number: float) -> None:
        self._expected[_slot(point)] = point, number

    def forget(self, point: Output) -> None:
        self._expected.pop(_slot(point), None)
        self._found.pop(_slot(point), None)

    def expect_nothing(self) -> None:
        self._expected = {}

    def changed(self) -> list[Output]:
        """The points at which the last `read` found another number than ours."""
        expected = self._expected.values()
        return [p for p, number in expected if (raw := self._found[_slot(p)]) and not holds(p, raw, number)]

    def note_for_release(self, point: Output, number: float) -> None:
        if self._is_undone(point, number):
            self._undone[_slot(point)] = point, number

    def outlived_release(self) -> list[Output]:
        """The points at which the last `read` found what a release should have undone. They are told only once."""
        undone, self._undone = self._undone, {}
        return [point for slot, (point, number) in undone.items() if holds(point, self._found[slot], number)]

    async def traces(self) -> list[Output]:
        """After a `read`: the points that look as if control had been taken."""
        traces = [p for p in self.prioritised if (raw := self._found[_slot(p)]) and raw.number is not None]
        for step in (step for step in self._device.take if not (step.priority or step.has_scale_register)):
            if isinstance(sent := step.sent(1), int | float) and self._is_undone(step, sent):
                with suppress(UnreachableError):  # a mere warning must not keep it from being driven
                    traces += [step] if await self.holds_now(step, sent) else []
        return traces

    def _is_undone(self, point: Output, number: float) -> bool:
        last = [step for step in self._device.release if step.location == point.location][-1:]
        return bool(point.priority) or any(not s.has_scale_register and s.sent(1) != number for s in last)

    async def _read(self, point: Output) -> Raw | None:
        try:
            return await self._links.of(point).read_back(point)
        except (RefusedError, NoValueError) as error:  # some registers can only be written
            if point.priority and _slot(point) not in self._unreadable:
                self._unreadable.add(_slot(point))
                log.warning(
                    "%s: the priorities of %s cannot be read, so no operator is seen: %s.", self._name, point, error
                )
            return None


def _slot(point: Output) -> Hashable:
    return point.location, point.priority
