"""BACnet/IP by unicast, to one address. Nothing is broadcast, discovered or served.

bacpypes3 encodes and decodes. Its application layer is not used: it takes several times the processor time for each
request, and retries a failed bind for ever.
"""

import asyncio
import socket
from contextlib import suppress
from functools import cache
from typing import Any

from bacpypes3 import apdu
from bacpypes3.ipv4.bvll import LPDU, OriginalUnicastNPDU
from bacpypes3.npdu import NPDU
from bacpypes3.pdu import PDU
from bacpypes3.primitivedata import Double, Enumerated, Integer, Null, Real, TagClass, TagList, TagNumber, Unsigned

from dispatcher.gateway.points import NoValueError, Output, Point, Raw, ReadPoint, RefusedError, Sent, UnreachableError
from dispatcher.gateway.settings import LATE_TIMEOUTS, LinkSection

VALUE_TYPES = {"float32": Real, "float64": Double, "bit": Enumerated, "uint32": Unsigned, "int32": Integer}
READ, WRITE = apdu.ConfirmedServiceChoice.readProperty, apdu.ConfirmedServiceChoice.writeProperty
ANSWERS = (apdu.SimpleAckPDU, apdu.ComplexAckPDU, apdu.ErrorPDU, apdu.RejectPDU, apdu.AbortPDU)
UP_TO_1476_BYTES = 5
TRIES = 2  # a datagram may be lost
FAULT = 1  # among an object's status flags


class BacnetLink:
    def __init__(self, section: LinkSection) -> None:
        self._url, self._timeout_s, self._loop = section.url, section.timeout_s, asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._waiting: dict[int, tuple[int, bytes, asyncio.Future[Any]]] = {}  # by invoke id: service and request
        self._free_ids: asyncio.Queue[int] = asyncio.Queue()
        for number in range(256):
            self._free_ids.put_nowait(number)

    async def read(self, point: ReadPoint) -> Raw:
        number = _number(await self._property(point, "present-value"))
        with suppress(RefusedError, IndexError, TypeError):  # it has no such flags
            if (await self._property(point, "status-flags"))[0][FAULT]:  # a failed sensor keeps its last value
                raise NoValueError("the device flags it as faulty")
        return Raw(number)

    async def read_back(self, point: Output) -> Raw:
        if not point.priority:
            return Raw(_number(await self._property(point, "present-value")))
        # A write that a higher priority overrides succeeds all the same, so only the array tells.
        slots = await self.priorities(point)
        return Raw(slots.get(point.priority), outranked_by=next((at for at in slots if at < point.priority), None))

    async def priorities(self, point: Point) -> dict[int, float]:
        """Those in use, highest first. 6 is the object's own minimum on or off time, and nobody's order."""
        slots = await self._property(point, "priority-array")
        if len(slots) != 16:
            raise NoValueError("its priorities could not be read")
        return {at: _number([slot]) for at, slot in enumerate(slots, start=1) if at != 6 and slot is not None}

    async def factor(self, _point: Output) -> float:
        return 1

    async def write(self, point: Output, sent: Sent | None) -> None:
        request = apdu.WritePropertyRequest(
            objectIdentifier=point.object,
            propertyIdentifier="present-value",
            propertyValue=Null(()) if sent is None else VALUE_TYPES[point.form](sent),
        )
        if point.priority:
            request.priority = point.priority
        await self._ask(WRITE, bytes(request.encode().pduData))

    def close(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
        self._socket = None

    async def _property(self, point: Point, name: str) -> list[Any]:
        """Its values, with `None` for a null."""
        request = _read_request(point.object, name)
        answer = await self._ask(READ, request)
        try:
            tags = [tag for tag in TagList.decode(PDU(answer[len(request) :])) if tag.tag_class == TagClass.application]
            return [None if tag.tag_number == TagNumber.null else tag.app_to_object() for tag in tags]
        except Exception:  # the library raises all manner of things at what it cannot read
            raise NoValueError("its answer could not be read") from None

    async def _ask(self, service: int, body: bytes) -> bytes:
        invoke_id, outcome, tries = await self._free_ids.get(), self._loop.create_future(), 0
        self._waiting[invoke_id] = service, body, outcome
        try:
            while not outcome.done() and tries < TRIES:
                tries += 1
                self._send(_headers(service, invoke_id, len(body)) + body)
                await asyncio.wait([outcome], timeout=self._timeout_s)
        finally:
            del self._waiting[invoke_id]
            if tries == 1 and outcome.done():
                self._free_ids.put_nowait(invoke_id)
            else:  # an answer may yet come under this id
                self._loop.call_later(LATE_TIMEOUTS * self._timeout_s, self._free_ids.put_nowait, invoke_id)
        if not outcome.done():
            raise UnreachableError(f"{self._url} gave no answer in {TRIES * self._timeout_s:g} s")
        if isinstance(answer := outcome.result(), str):
            raise RefusedError(f"it refuses ({answer})")
        return bytes(answer)

    def _send(self, datagram: bytes) -> None:
        try:
            if self._socket is None:
                self._socket = socket.socket(type=socket.SOCK_DGRAM)
                self._socket.setblocking(False)
                if port := int(dict(self._url.options).get("local_port", 0)):
                    # Links may share the port: each socket gets only what its own device sends.
                    self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    self._socket.bind((self._own_address(), port))
                self._socket.connect((self._url.host, self._url.port))
                self._loop.add_reader(self._socket, self._receive, self._socket)
            with suppress(ConnectionRefusedError, BlockingIOError):  # as good as lost on the way
                self._socket.send(datagram)
        except OSError as error:
            self.close()
            raise UnreachableError(f"no route to {self._url}, or local_port is taken ({error.strerror})") from None

    def _own_address(self) -> str:
        with socket.socket(type=socket.SOCK_DGRAM) as route:
            route.connect((self._url.host, self._url.port))  # this sends nothing
            return str(route.getsockname()[0])

    def _receive(self, source: socket.socket) -> None:
        with suppress(Exception):  # whatever is no answer to a request of ours is passed over
            link = LPDU.decode(PDU(source.recv(2048)))
            network = NPDU.decode(PDU(link.pduData))
            answer = apdu.APDU.decode(PDU(network.pduData))
            if network.npduNetMessage is not None or not isinstance(answer, ANSWERS):
                return
            service, body, outcome = self._waiting[answer.apduInvokeID]
            if isinstance(answer, apdu.RejectPDU | apdu.AbortPDU):
                outcome.set_result(str(answer.apduAbortRejectReason))
            elif answer.apduService == service and isinstance(answer, apdu.ErrorPDU):
                outcome.set_result(str(apdu.APCISequence.decode(answer).errorCode))
            elif answer.apduService == service and (service == WRITE or answer.pduData.startswith(body)):
                outcome.set_result(answer.pduData)  # the answer to a read begins by repeating it


@cache
def _read_request(name: str, what: str) -> bytes:
    return bytes(apdu.ReadPropertyRequest(objectIdentifier=name, propertyIdentifier=what).encode().pduData)


@cache
def _headers(service: int, invoke_id: int, length: int) -> bytes:
    request = apdu.ConfirmedRequestPDU(service, invoke_id)
    request.apduSeg = request.apduMor = request.apduSA = False
    request.apduMaxSegs, request.apduMaxResp = 0, UP_TO_1476_BYTES
    network = NPDU(request.encode().pduData + bytes(length))
    network.pduExpectingReply = True
    return bytes(OriginalUnicastNPDU(network.encode().pduData).encode().pduData[:-length])


def _number(values: list[Any]) -> float:
    if len(values) != 1 or not isinstance(values[0], int | float):
        raise NoValueError("it is not a number")
    return int(values[0]) if isinstance(values[0], int) else float(values[0])
