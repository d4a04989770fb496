"""The gateway's one connection to the broker, and the link whose points are plain values on its topics."""

import asyncio
import json
import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from dispatcher.config.service import MqttSection
from dispatcher.gateway.points import NoValueError, Output, Point, Raw, ReadPoint, RefusedError, Sent, UnreachableError
from dispatcher.mqtt.connection import BrokerError, Connection
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.tls import tls_context
from forecasts.errors import InputError

log = logging.getLogger(__name__)

Listener = Callable[[str, bytes, bool], None]
Outcome = asyncio.Future[Exception | None]

FIRST_RETRY_S, LAST_RETRY_S = 0.25, 2.0
FILTERS_AT_ONCE = 8  # AWS IoT takes no more
MAX_VALUE_BYTES = 65_536
TRUTHS = {"on": 1, "true": 1, "off": 0, "false": 0}


class Broker:
    """It reconnects for ever, and keeps nothing to send later. Use it, and hear from it, in the event loop."""

    def __init__(self, mqtt: MqttSection, password: str | None) -> None:
        tls_context(mqtt)  # bad files are bad input now, not a reason to retry for ever
        self._mqtt, self._password, self._loop = mqtt, password, asyncio.get_running_loop()
        self.name = f"{mqtt.host}:{mqtt.port}"
        self.problem: str | None = "not connected yet."
        self.tried = asyncio.Event()
        self._listeners: dict[str, list[Listener]] = {}
        self._connection: Connection | None = None
        self._outbox: SimpleQueue[tuple[Connection, Message, Outcome] | None] = SimpleQueue()
        self._refused: set[str] = set()
        self._stopping = threading.Event()

    def listen(self, pattern: str, listener: Listener) -> None:
        """Before `start`. A + may stand for the pattern's last level, or its last two."""
        self._listeners.setdefault(pattern, []).append(listener)

    def start(self) -> None:
        for job in (self._keep_connected, self._keep_sending):
            threading.Thread(target=job, name="gateway-mqtt", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        self._outbox.put(None)
        if connection := self._connection:
            connection.disconnect()

    def send(self, message: Message) -> Outcome:
        """Now or never. The result is why it failed, or `None` once the broker has taken it."""
        outcome: Outcome = self._loop.create_future()
        if connection := self._connection:
            self._outbox.put((connection, message, outcome))
        else:
            outcome.set_result(UnreachableError(f"the broker is down: {self.problem}"))
        return outcome

    def _keep_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            problem = self._connect_and_serve()
            retry_s = min(2 * retry_s, LAST_RETRY_S) if self.problem else FIRST_RETRY_S
            if problem != self.problem and not self._stopping.is_set():
                log.warning("Broker %s: %s", self.name, problem)
            self.problem = problem
            self._in_loop(self.tried.set)
            self._stopping.wait(retry_s)

    def _connect_and_serve(self) -> str:
        """One connection's whole life. Returns why it ended."""
        client_id, filters = f"gateway-{secrets.token_hex(6)}", list(self._listeners)
        connection = Connection(self._mqtt, client_id, lambda *message: self._in_loop(self._hand_out, *message))
        try:
            connection.open(self._password, None)
            self._connection = connection  # a schedule may need its answer before the last subscription is made
            for at in range(0, len(filters), FILTERS_AT_ONCE):
                if refused := connection.subscribe(filters[at : at + FILTERS_AT_ONCE], qos=1):
                    raise BrokerError(f"it refused to let us read {refused[0]}. Let this user read there.")
            self.problem = None
            log.info("Connected to the broker at %s.", self.name)
            self._in_loop(self.tried.set)
            if not self._stopping.is_set():
                connection.serve()
            return "the connection was lost. If that repeats, see its log."
        except (BrokerError, InputError) as error:
            return str(error)
        except Exception as error:  # paho raises all manner of things at a packet that it cannot read
            return f"its answer could not be read ({type(error).__name__}). Check mqtt.port and mqtt.protocol."
        finally:
            self._connection = None
            connection.release()

    def _keep_sending(self) -> None:
        """Waiting for the broker's word takes a thread, so that no device waits for it."""
        while first := self._outbox.get():
            batch, connection = [first], first[0]
            while not self._outbox.empty():
                if (item := self._outbox.get()) is None:
                    return
                batch.append(item)
                connection = item[0]
            live = [item for item in batch if item[0] is connection and not connection.ended]
            packets = {outcome: connection.send(message, None) for _, message, outcome in live}
            answers = connection.answers(packets.values(), self._mqtt.timeout_s)
            for _, message, outcome in batch:
                code = answers.get(packets.get(outcome, 0))
                self._in_loop(self._settle, message.topic, outcome, None if code is None else not code.is_failure)

    def _settle(self, topic: str, outcome: Outcome, taken: bool | None) -> None:
        error: Exception | None = None
        if taken is None:
            error = UnreachableError("the broker gave no answer")
        elif taken:
            self._refused.discard(topic)
        else:
            error = RefusedError(f"the broker refused {topic}. Let this user write there")
            if topic not in self._refused:
                log.error("Broker %s: it refused %s. Let this user write there.", self.name, topic)
            self._refused.add(topic)
        if not outcome.done():
            outcome.set_result(error)

    def _hand_out(self, topic: str, payload: bytes, retained: bool) -> None:
        for wild in range(3):
            pattern = topic.rsplit("/", wild)[0] + "/+" * wild
            for listener in self._listeners.get(pattern, ()):
                listener(topic, payload, retained)

    def _in_loop(self, call: Callable[..., object], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(call, *arguments)


class TopicLink:
    """A point's value is the last one that came on its topic."""

    def __init__(self, broker: Broker, points: Iterable[Point]) -> None:
        self._broker = broker
        self._last: dict[str, tuple[bytes, float]] = {}
        self._began = time.monotonic()
        for topic in {str(point.topic) for point in points if isinstance(point, ReadPoint)}:
            broker.listen(topic, self._receive)

    async def read(self, point: ReadPoint) -> Raw:
        payload, arrived = self._last.get(str(point.topic), (None, self._began))
        if time.monotonic() - arrived > point.max_age_s:
            raise UnreachableError(f"nothing has come on {point.topic} for {point.max_age_s:g} s")
        if payload is None:
            raise NotYetError("nothing has come yet. A retained message does not count, since its age is unknown")
        return Raw(_number_in(payload, point.key), arrived=arrived)

    async def read_back(self, _point: Output) -> None:
        if self._broker.problem:
            raise UnreachableError(f"the broker is down: {self._broker.problem.rstrip('.')}")

    async def factor(self, _point: Output) -> float:
        return 1

    async def write(self, point: Output, sent: Sent | None) -> None:
        """Never retained: a box that connects later would take an old order for a new one."""
        value = int(sent) if isinstance(sent, float) and sent.is_integer() else sent
        text = json.dumps({point.key: value}, ensure_ascii=False) if point.key else str(value)
        if error := await self._broker.send(Message(str(point.topic), text.encode())):
            raise error

    def close(self) -> None:
        self._last.clear()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if not retained:
            self._last[topic] = payload[:MAX_VALUE_BYTES], time.monotonic()


class NotYetError(NoValueError):
    """The topic has been silent since the start, but not for too long."""


def _number_in(payload: bytes, key: str | None) -> float:
    """A bare value, or the one under `key` in JSON. A dot in the key leads into an inner object."""
    value: Any = payload.decode("utf-8-sig", "replace").strip("\0")
    try:
        if key:
            value = json.loads(str(value))
            for part in [key] if isinstance(value, dict) and key in value else key.split("."):
                value = value[part]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise NoValueError(f"its message is not JSON with the key {key}") from None
    text = str(value).strip().strip('"').lower()
    try:
        return TRUTHS[text] if text in TRUTHS else float(text)
    except ValueError:
        raise NoValueError("its message is not a number" + ("" if key else ". For JSON, give key")) from None
