"""Modbus TCP, RTU, and RTU over TCP: one connection for each link, and one request on it at a time."""

import asyncio
import logging
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from dispatcher.gateway.points import NoValueError, Output, Point, Raw, RefusedError, Sent, UnreachableError
from dispatcher.gateway.settings import LATE_TIMEOUTS, LinkSection

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs each time-out, with a dump of the last frames

Request = Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]
Fits = Callable[[ModbusPDU], bool]  # whether a reply can be the one to a request

REFUSALS = {1: "it lacks this function", 2: "it has no such address", 3: "it refuses this value", 4: "it has a fault"}
ABSENCES = {5: "it is busy", 6: "it is busy", 10: "its converter has no path to it", 11: "its converter got no answer"}
ODD_COUNT = 7  # of registers, which no type of number has
SUNSPEC_STARTS, SUNSPEC_MARK, SUNSPEC_END = (40000, 50000, 0), [0x5375, 0x6E53], 0xFFFF


class ModbusLink:
    def __init__(self, section: LinkSection) -> None:
        self._url, self._timeout_s = section.url, section.timeout_s
        self._rtu = "rtu" in section.url.scheme
        self._serial = section.url.scheme == "modbus-rtu"
        self._client: ModbusBaseClient | None = None
        # Readers queue for `_reading` first, so that a write waits for one request at most.
        self._line, self._reading = asyncio.Lock(), asyncio.Lock()
        self._masking = asyncio.Lock()  # held from reading a register to writing it back, since devices may share it
        self._quiet_until, self._asking = 0.0, False
        self._flushed_by_reading: set[int] = set()  # units
        self._owed_until: dict[int, float] = {}  # by unit
        self._models: dict[int, dict[int, tuple[int, int]]] = {}  # each unit's SunSpec models: address and length

    async def read(self, point: Point, *, urgent: bool = False) -> Raw:
        """No request spans a register that the file does not name, since many devices refuse to read across a hole."""
        in_model, point = bool(point.sunspec), await self.locate(point)
        first, size, scale_at = point.address, point.size, point.scale_register
        start, end = first, first + size
        # A device may change the scale with the value, so the two are read together wherever that is safe.
        if scale_at is not None and (scale_at in (first - 1, end) or (in_model and abs(scale_at - first) < 120)):
            start, end = min(start, scale_at), max(end, scale_at + 1)
        block = await self._registers(point, point.place, start, end - start, urgent)
        words = block[first - start : first - start + size]
        if scale_at is not None and start <= scale_at < end:
            return Raw(point.unpack(words), tuple(words), _power_of_ten(block[scale_at - start]))
        return Raw(point.unpack(words), tuple(words), await self.factor(point, urgent=urgent))

    async def read_back(self, point: Output) -> Raw:
        return await self.read(point)

    async def factor(self, point: Point, *, urgent: bool = True) -> float:
        point = await self.locate(point)
        if point.scale_register is None:
            return 1
        return _power_of_ten(*await self._registers(point, point.place, point.scale_register, 1, urgent))

    async def write(self, point: Output, sent: Sent | None) -> None:
        assert sent is not None and not isinstance(sent, str)
        here = await self.locate(point)
        if isinstance(sent, tuple):
            return await self._write(here, point.function, list(sent))
        if not point.mask:
            return await self._write(here, point.function, point.pack(sent))
        async with self._masking:
            others = int((await self.read(here, urgent=True)).number or 0) & ~point.mask
            words = point.pack_bits(others | int(sent) * (point.mask & -point.mask))
            return await self._write(here, point.function, words)

    async def _write(self, point: Point, function: int | None, words: list[int]) -> None:
        unit, address = point.unit_id or 0, point.address

        def request(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if point.coil is not None:
                return client.write_coil(address, bool(words[0]), device_id=unit)
            if len(words) == 1 and not function:
                return client.write_register(address, words[0], device_id=unit)
            return client.write_registers(address, words, device_id=unit)

        await self._ask(unit, request, lambda reply: reply.address == address, urgent=True)

    async def locate(self, point: Point) -> Point:
        """A SunSpec point as the holding register that it is in this device. Any other as it is."""
        if not point.sunspec:
            return point
        unit = point.unit_id or 0
        if (models := self._models.get(unit)) is None:
            models = self._models[unit] = await self._walk_models(point)
        for place in point.sunspec:
            for start, length in (models[number] for number in place.model if number in models):
                if max(place.offset + point.size - 1, place.scale_offset or 0) < length + 2:
                    scale_at = place.scale_offset and start + place.scale_offset
                    found = {"sunspec": None, "holding": start + place.offset, "scale_register": scale_at}
                    return point.model_copy(update=found)
        del self._models[unit]  # it may be starting up
        raise RefusedError(f"it lacks that model. Its SunSpec models are: {', '.join(map(str, models)) or 'none'}")

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def _walk_models(self, point: Point) -> dict[int, tuple[int, int]]:
        async def pair(address: int) -> list[int]:
            try:
                return await self._registers(point, "holding", address, 2, urgent=False)
            except RefusedError:
                return [SUNSPEC_END, 0]

        models: dict[int, tuple[int, int]] = {}
        for start in SUNSPEC_STARTS:
            if await pair(start) == SUNSPEC_MARK:
                address = start + 2
                while address < 65535 and (head := await pair(address))[0] not in (0, SUNSPEC_END):
                    if address + head[1] < 65535:
                        models.setdefault(head[0], (address, head[1]))
                    address += 2 + head[1]
                break
        return models

    async def _registers(self, point: Point, table: str, address: int, count: int, urgent: bool) -> list[int]:
        unit, bits = point.unit_id or 0, table in ("coil", "discrete")
        method = {"coil": "read_coils", "discrete": "read_discrete_inputs"}.get(table, f"read_{table}_registers")

        def words(reply: ModbusPDU) -> list[int]:
            return [int(bit) for bit in reply.bits[:count]] if bits else list(reply.registers)

        def request(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            asked: Awaitable[ModbusPDU] = getattr(client, method)(address, count=count, device_id=unit)
            return asked

        return words(await self._ask(unit, request, lambda reply: len(words(reply)) == count, urgent))

    async def _ask(self, unit: int, request: Request, fits: Fits, urgent: bool) -> ModbusPDU:
        async with AsyncExitStack() as turn:
            for lock in (self._line,) if urgent else (self._reading, self._line):
                await turn.enter_async_context(lock)
            if time.monotonic() < self._owed_until.get(unit, 0):
                await self._flush(unit)
            try:
                reply = await self._exchange(unit, request, fits)
            except _SilenceError:
                if self._rtu:
                    self._owed_until[unit] = time.monotonic() + LATE_TIMEOUTS * self._timeout_s
                raise
        if not reply.isError():
            return reply
        if (code := reply.exception_code) in ABSENCES:
            raise UnreachableError(f"{ABSENCES[code]} (Modbus exception {code})")
        raise RefusedError(f"{REFUSALS.get(code, 'it refuses')} (Modbus exception {code})")

    async def _flush(self, unit: int) -> None:
        """An RTU reply does not say which request it answers. But a unit answers in order, so once it has answered
        one of a kind that we use for nothing else, if only with an error, it owes us nothing.

        Some units ignore a function that they lack, so two kinds take turns until one is answered.
        """
        try:
            if unit in self._flushed_by_reading:
                reply = await self._exchange(
                    unit,
                    lambda client: client.read_holding_registers(0, count=ODD_COUNT, device_id=unit),
                    lambda reply: len(reply.registers) == ODD_COUNT,
                )
                if reply.isError():  # it may be an earlier read's, with this one's still to come
                    self._quiet_until = time.monotonic() + self._timeout_s
            else:
                await self._exchange(unit, lambda client: client.report_device_id(device_id=unit), lambda _: True)
        except _SilenceError:
            self._flushed_by_reading ^= {unit}
            raise
        del self._owed_until[unit]

    async def _exchange(self, unit: int, request: Request, fits: Fits) -> ModbusPDU:
        if (wait_s := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        client = await self._connected()
        try:
            self._asking = True
            reply = await request(client)
        except (ModbusException, OSError) as error:
            self._models.pop(unit, None)  # it may come back with new firmware
            if self._rtu:  # a late reply would collide with the next request
                self._quiet_until = time.monotonic() + self._timeout_s
            if not self._serial:
                self.close()
            what = "ended the connection" if isinstance(error, OSError) else f"gave no answer in {self._timeout_s:g} s"
            raise _SilenceError(f"unit {unit} at {self._url} {what}") from None
        finally:
            self._asking = False
        if self._serial:  # frames on a line are told apart by a silence of 3.5 characters
            self._quiet_until = time.monotonic() + max(0.002, 39 / int(dict(self._url.options).get("baud", 9600)))
        if not (reply.isError() or fits(reply)):
            raise _SilenceError("its reply was for another request")
        return reply

    def _on_connection(self, up: bool) -> None:
        """The library would sit out the time-out for a reply that can no longer come."""
        if not up and self._asking and self._client and not self._client.ctx.response_future.done():
            self._client.ctx.response_future.set_exception(ConnectionResetError())

    async def _connected(self) -> ModbusBaseClient:
        if self._client and self._client.connected:
            return self._client
        self.close()
        self._models.clear()
        url, options, timeout_s = self._url, dict(self._url.options), self._timeout_s
        if self._serial:
            self._client = AsyncModbusSerialClient(
                url.host,
                baudrate=int(options.get("baud", 9600)),
                parity=options.get("parity", "N").upper(),
                stopbits=int(options.get("stop_bits", 1)),
                timeout=timeout_s,
                retries=0,
                reconnect_delay=0,
            )
        else:
            framer = FramerType.RTU if self._rtu else FramerType.SOCKET
            self._client = AsyncModbusTcpClient(
                url.host, port=url.port, framer=framer, timeout=timeout_s, retries=0, reconnect_delay=0
            )
        self._client.ctx.trace_connect = self._on_connection
        try:
            if await self._client.connect():
                return self._client
        except Exception as error:  # pyserial passes on whatever the port's driver says to its settings
            raise UnreachableError(f"{url} cannot be opened with these settings ({error})") from None
        if not self._serial:
            raise UnreachableError(f"cannot connect to {url}. Check the address, and that it has a free connection")
        if not os.access(url.host, os.R_OK | os.W_OK):
            raise UnreachableError(f"{url} is not there, or this user may not use it (on Debian, join dialout)")
        raise UnreachableError(f"{url} cannot be opened. Another program, such as a running gateway, may have it")


class _SilenceError(UnreachableError):
    """A request went out, and its reply may yet come."""


def _power_of_ten(word: int) -> float:
    exponent = word - 65536 if word >= 32768 else word
    if abs(exponent) > 10:
        raise NoValueError(f"its scale register holds {word:#06x}, which is no power of ten")
    return 10.0**exponent
