"""The link to the broker: it reconnects for ever, queues nothing, and tells the truth about delivery."""

import datetime as dt
import logging
import math
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from dispatcher.config import Config
from dispatcher.config.times import DAY, today
from dispatcher.mqtt.connection import BrokerError, Connection
from dispatcher.mqtt.inbound import parse_inbound
from dispatcher.mqtt.limits import PacketLimit
from dispatcher.mqtt.messages import Message, offline_message
from dispatcher.mqtt.mirror import Mirror
from dispatcher.mqtt.tls import tls_context
from dispatcher.mqtt.topics import Topics
from forecasts.errors import InputError

log = logging.getLogger(__name__)

FIRST_RETRY_S, LAST_RETRY_S = 0.25, 5.0
READ_BACK_S = 5.0
FAREWELL_S = 1.0
MAX_EXPIRY_S = 2**31 - 1
NAMED_DAYS = range(-1, 7)  # from today; AWS IoT takes eight filters in one request
NOT_YET, STOPPED = "not connected yet.", "the link was stopped."


@dataclass(frozen=True)
class Delivery:
    """`refused` means that the broker said no, so that sending again will not help."""

    delivered: bool
    refused: bool = False
    detail: str = ""


@dataclass(frozen=True)
class _Session:
    connection: Connection
    mirror: Mirror | None  # None when the broker does not let us read our own topics


class Link:
    """The callbacks run on the link's own thread, so they must not call `publish`.

    on_connect: after each connect, once subscribed.
    on_message: (topic, payload, retained) of each acknowledgement and reading.
    will: speak for the site's `status`. Only the daemon may: other links come and go beside it unnoticed.
    """

    def __init__(
        self,
        config: Config,
        password: str | None,
        *,
        now: Callable[[], dt.datetime],
        on_connect: Callable[[], None] | None = None,
        on_message: Callable[[str, bytes, bool], None] | None = None,
        will: bool,
    ) -> None:
        tls_context(config.mqtt)  # bad files are bad input now, not a reason to retry for ever
        self._config, self._password, self._now, self._will = config, password, now, will
        self._on_connect, self._on_message = on_connect, on_message
        self._topics = Topics(config.site.id)
        self._client_id = client_id(config, daemon=will)
        self._limit = PacketLimit()
        self._session: _Session | None = None
        self._problem: str | None = self._about(NOT_YET)
        self._up, self._tried, self._stopping = threading.Event(), threading.Event(), threading.Event()
        self._sending = threading.Lock()
        self._thread = threading.Thread(target=self._keep_connected, name="mqtt", daemon=True)

    @property
    def connected(self) -> bool:
        session = self._session
        return session is not None and session.connection.ended is None

    @property
    def problem(self) -> str | None:
        """Why the link is down or, while it is up, which subscription the broker refused."""
        session = self._session
        return self._about(session.connection.ended) if session and session.connection.ended else self._problem

    def reconfigure(self, config: Config) -> None:
        """For one that differs in nothing that the connection rests on."""
        self._config = config

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Leave within about two seconds, whatever the broker does."""
        with self._sending:  # so that no "online" can follow the farewell
            self._stopping.set()
        if session := self._session:
            if self._will:  # a clean disconnect sends no will
                session.connection.answers(
                    [self._send(session, offline_message(self._config, self._now()))], FAREWELL_S
                )
            session.connection.disconnect()
        if self._thread.is_alive():
            self._thread.join(FAREWELL_S)
        if session := self._session:
            session.connection.abort(STOPPED)

    def wait_connected(self, timeout_s: float) -> bool:
        return self._up.wait(timeout_s) and self.connected

    def wait_first_attempt(self) -> bool:
        """Whether the link is up once it has tried: a command need not sit out a time-out to hear of a refusal."""
        self._tried.wait(3 * self._config.mqtt.timeout_s)
        return self.connected

    def held_revisions(self, timeout_s: float) -> dict[dt.date, int] | None:
        """The highest revision that the broker holds for each date, or `None` if that cannot be known."""
        session = self._session
        held = session.mirror.revisions(timeout_s) if session and session.mirror else None
        return held if session and session.connection.ended is None else None

    def held_devices(self, date: dt.date) -> set[str]:
        """The devices for which the broker is known to hold a schedule for `date`."""
        session = self._session
        topics = session.mirror.topics(date) if session and session.mirror else []
        return {levels[1] for levels in map(self._topics.levels, topics) if levels[0] == "schedule"}

    def altered_topics(self) -> set[str]:
        """Our retained topics that another client has overwritten or cleared on this connection."""
        session = self._session
        return session.mirror.altered() if session and session.mirror else set()

    def publish(self, messages: Iterable[Message]) -> Delivery:
        """Send now or never, and wait for the broker's word on each message."""
        session, now, wanted = self._session, self._now(), list(messages)
        if session is None or session.connection.ended:
            return Delivery(False, detail=self.problem or self._about(NOT_YET))
        expired = [m for m in wanted if m.expires_at and m.expires_at.timestamp() <= now.timestamp()]
        stated = session.connection.max_packet_bytes
        too_large = {m: why for m in wanted if m not in expired and (why := self._limit.refusal(m, stated))}
        fresh = [message for message in wanted if message not in expired and message not in too_large]
        # MQTT 3.1.1 has no way to refuse: Mosquitto acknowledges and drops. So read each message back.
        if self._config.mqtt.protocol == "3.1.1" and session.mirror:
            delivery = self._deliver_and_read_back(session, session.mirror, fresh)
        else:
            delivery = self._deliver(session, fresh)
        if too_large and delivery.delivered:
            return Delivery(False, True, self._about(next(iter(too_large.values()))))
        if expired and delivery.delivered:
            return Delivery(False, detail=f"{_naming(expired)} had expired, and was not sent.")
        return delivery

    def _deliver(self, session: _Session, messages: Sequence[Message]) -> Delivery:
        with self._sending:
            if self._stopping.is_set():
                return Delivery(False, detail=self._about(STOPPED))
            sent = {self._send(session, message): message for message in messages}
        answers = session.connection.answers(sent, self._config.mqtt.timeout_s)
        if refusals := {packet: code for packet, code in answers.items() if code.is_failure}:
            refused, code = _naming([sent[packet] for packet in refusals]), next(iter(refusals.values()))
            return Delivery(False, True, self._about(f"it refused {refused} ({code}). Let this user write there."))
        if len(answers) < len(sent):
            return Delivery(False, detail=self._about(str(session.connection.ended)))
        return Delivery(True)

    def _deliver_and_read_back(self, session: _Session, mirror: Mirror, messages: Sequence[Message]) -> Delivery:
        with mirror.watching(messages) as unseen:
            delivery = self._deliver(session, messages)
            if delivery.delivered:
                mirror.wait_for(unseen, min(READ_BACK_S, self._config.mqtt.timeout_s))
        if not (delivery.delivered and unseen):
            return delivery
        if session.connection.ended:
            return Delivery(False, detail=self._about(session.connection.ended))
        advice = "Let this user write and read there, and check its limit on a message's size."
        return Delivery(False, True, self._about(f"it acknowledged {_naming(unseen)} but did not pass it on. {advice}"))

    def _send(self, session: _Session, message: Message) -> int:
        if message.retain and session.mirror:
            session.mirror.expect(message)
        if message.expires_at is None:
            return session.connection.send(message, None)
        left_s = math.ceil(message.expires_at.timestamp() - self._now().timestamp())
        return session.connection.send(message, min(max(left_s, 1), MAX_EXPIRY_S))

    def _keep_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            began, before = time.monotonic(), self._problem
            problem = self._about(self._connect_and_serve())
            self._problem = problem
            self._up.clear()
            was_up, self._session = self._session is not None, None
            self._tried.set()
            if self._will and (was_up or problem != before) and not self._stopping.is_set():
                log.warning("%s", problem)
            # Only a connection that lasted earns a quick retry: two daemons would else displace each other in a spin.
            lasted = was_up and time.monotonic() - began > 2 * LAST_RETRY_S
            retry_s = FIRST_RETRY_S if lasted else min(2 * retry_s, LAST_RETRY_S)
            self._stopping.wait(retry_s)

    def _connect_and_serve(self) -> str:
        """One connection's whole life. Returns why it ended."""
        mirror = Mirror()
        connection = Connection(self._config.mqtt, self._client_id, partial(_guarded, self._receive, mirror))
        try:
            connection.open(self._password, offline_message(self._config, self._now()) if self._will else None)
            self._session = self._subscribe(connection, mirror)
            if self._stopping.is_set():
                return STOPPED
            self._up.set()
            self._tried.set()
            if self._on_connect:
                _guarded(self._on_connect)
            connection.serve()
            return str(connection.ended)
        except (BrokerError, InputError) as error:
            return str(error)
        except Exception as error:  # paho raises all manner of things at a packet that it cannot read
            log.debug("The connection failed", exc_info=True)
            return f"its answer could not be read ({type(error).__name__}). Check mqtt.port and mqtt.protocol."
        finally:
            connection.release()
            self._limit.connection_ended(connection.dropped_on_bytes)

    def _subscribe(self, connection: Connection, mirror: Mirror) -> _Session:
        topics = self._topics
        own = [topics.plan("+"), topics.schedule("+", "+")]
        if self._config.mqtt.protocol == "3.1.1":
            own += [topics.setpoint("+"), topics.status]
        # Our own topics go first: by the last answer, the retained plans are in.
        unreadable = connection.subscribe(own, qos=0)
        # Some brokers, such as AWS IoT, send a retained message only to a subscription that names its topic.
        date = today(self._config, self._now())
        connection.subscribe([topics.plan(date + days * DAY) for days in NAMED_DAYS], qos=0)
        refused = unreadable + connection.subscribe([topics.ack("+"), topics.telemetry("+")], qos=1)
        mirror.unsettle()
        self._problem = None
        if refused:
            self._problem = self._about(f"it refused to let us read {', '.join(refused)}. Let this user read there.")
            log.warning("%s", self._problem)
        return _Session(connection, None if unreadable else mirror)

    def _receive(self, mirror: Mirror, topic: str, payload: bytes, retained: bool) -> None:
        if self._topics.levels(topic)[:1] not in (["ack"], ["telemetry"]):
            mirror.see(topic, payload, retained, parse_inbound(self._config, topic, payload, self._now()))
        elif self._on_message:
            self._on_message(topic, payload, retained)

    def _about(self, problem: str) -> str:
        return f"Broker {self._config.mqtt.host}:{self._config.mqtt.port}: {problem}"


def client_id(config: Config, *, daemon: bool) -> str:
    """The daemon keeps one id, so that its new connection displaces a dead one, whose will would else come late."""
    # Mosquitto's pattern ACLs deny everything to an id with "+", "#" or "/" in it.
    return f"dispatcher-{config.site.id}" + ("" if daemon else f"-{secrets.token_hex(4)}")


def _guarded(callback: Callable[..., None], *arguments: object) -> None:
    try:
        callback(*arguments)
    except Exception:
        log.exception("A message from the broker could not be handled")


def _naming(messages: Sequence[Message]) -> str:
    return messages[0].topic + (f" and {len(messages) - 1} more" if len(messages) > 1 else "")
