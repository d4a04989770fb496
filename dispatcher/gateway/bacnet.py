"""BACnet/IP by unicast, to one address. Nothing is broadcast, and nothing is discovered."""

import asyncio
import socket
from collections.abc import Iterable
from typing import Any

from bacpypes3.apdu import AbortPDU, ErrorRejectAbortNack
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import IPv4Address
from bacpypes3.primitivedata import Null, ObjectIdentifier

from dispatcher.gateway.points import NoValueError, Output, Point, Raw, ReadPoint, RefusedError, Sent, UnreachableError
from dispatcher.gateway.settings import LinkSection
from forecasts.errors import InputError

OBJECT_TYPES = (
    *(f"{kind}-{use}" for kind in ("analog", "binary", "multi-state") for use in ("input", "output", "value")),
    *("integer-value", "positive-integer-value", "large-analog-value", "accumulator", "pulse-converter"),
)
OUR_INSTANCE = 4_194_302
TRIES = 2  # a datagram may be lost
FAULT = 1  # among an object's status flags


class BacnetLink:
    def __init__(self, section: LinkSection, points: Iterable[Point]) -> None:
        for point in points:
            if str(point.object).partition(",")[0] not in OBJECT_TYPES:
                raise InputError(f"{point}: no such type of BACnet object. Use one of: {', '.join(OBJECT_TYPES)}.")
        self._url, self._timeout_s = section.url, section.timeout_s
        self._address = IPv4Address(f"{section.url.host}:{section.url.port}")
        self._application: Any = None

    async def read(self, point: ReadPoint) -> Raw:
        number = _number(await self._ask("read_property", point, "present-value"))
        try:
            flags = await self._ask("read_property", point, "status-flags")
        except RefusedError:
            return Raw(number)
        if len(flags) > FAULT and flags[FAULT]:  # a failed sensor keeps its last value
            raise NoValueError("the device flags it as faulty")
        return Raw(number)

    async def read_back(self, point: Output) -> Raw:
        if not point.priority:
            return Raw(_number(await self._ask("read_property", point, "present-value")))
        # A write that a higher priority overrides succeeds all the same, so only the array tells.
        slots = await self.priorities(point)
        return Raw(slots.get(point.priority), outranked_by=next((at for at in slots if at < point.priority), None))

    async def priorities(self, point: Point) -> dict[int, float]:
        """Those in use, highest first. 6 is the object's own minimum on or off time, and nobody's order."""
        array = await self._ask("read_property", point, "priority-array")
        slots = ((at, slot) for at, slot in enumerate(array, start=1) if at != 6 and slot.null is None)
        return {at: _number(getattr(slot, slot._choice)) for at, slot in slots}

    async def factor(self, _point: Output) -> float:
        return 1

    async def write(self, point: Output, sent: Sent | None) -> None:
        value = Null(()) if sent is None else sent
        await self._ask("write_property", point, "present-value", value, None, point.priority)

    def close(self) -> None:
        if self._application:
            self._application.close()
        self._application = None

    async def _ask(self, method: str, point: Point, *arguments: object) -> Any:
        silence = UnreachableError(f"{self._url} gave no answer in {TRIES * self._timeout_s:g} s")
        request = getattr(self._opened(), method)
        try:
            async with asyncio.timeout((TRIES + 1) * self._timeout_s):
                answer = await request(self._address, ObjectIdentifier(point.object), *arguments)
        except TimeoutError:
            raise silence from None
        except ErrorRejectAbortNack as error:  # which is no Exception
            answer = error
        except Exception as error:
            raise RefusedError(f"its answer could not be read ({type(error).__name__})") from None
        if isinstance(answer, AbortPDU) and str(answer.reason) == "no-response":
            raise silence
        if isinstance(answer, ErrorRejectAbortNack):
            raise RefusedError(f"it refuses ({answer.reason})")
        if isinstance(answer, str) or (answer is None and method == "read_property"):  # the library's way to fail
            raise RefusedError(f"this type of object has no {arguments[0]}")
        return answer

    def _opened(self) -> Any:
        """The library would retry a failed bind for ever and in silence, so the address is tried here first."""
        if self._application is None:
            port = int(dict(self._url.options).get("local_port", 0))
            try:
                with socket.socket(type=socket.SOCK_DGRAM) as route, socket.socket(type=socket.SOCK_DGRAM) as trial:
                    route.connect((self._url.host, self._url.port))  # this sends nothing
                    trial.bind((route.getsockname()[0], port))
                    host = trial.getsockname()[0]
            except OSError as error:
                raise UnreachableError(f"no route to {self._url}, or local_port is taken ({error.strerror})") from None
            ourselves = DeviceObject(
                objectIdentifier=("device", OUR_INSTANCE),
                objectName="dispatcher gateway",
                apduTimeout=round(1000 * self._timeout_s),
                numberOfApduRetries=TRIES - 1,
            )
            self._application = NormalApplication(ourselves, IPv4Address(f"{host}/32:{port}"))
        return self._application


def _number(value: object) -> float:
    if not isinstance(value, int | float):
        raise NoValueError("it is not a number")
    return int(value) if isinstance(value, int) else float(value)
