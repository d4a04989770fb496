"""One connection to the broker, never reopened.

paho keeps what was not acknowledged and sends it after a reconnect, however late. A client that lives and dies
with its socket cannot.
"""

import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from dispatcher.config.service import MqttSection
from dispatcher.mqtt.limits import ALWAYS_FITS_BYTES, RAISE_LIMIT, packet_bytes
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.tls import tls_context

KEEPALIVE_S = 30
CONNACK = 0  # packet ids start at 1
BAD_PROTOCOL, BAD_PASSWORD, NOT_AUTHORIZED, TAKEN_OVER = 0x84, 0x86, 0x87, 0x8E
TOO_LARGE, NO_RETAIN, NO_QOS = 0x95, 0x9A, 0x9B
NEEDS_RETAIN = "Plans must be retained: turn that on (in Mosquitto, retain_available true)."
LOST = "the connection was lost. If that repeats, see its log, and look for a second dispatcher with this site.id."


class BrokerError(RuntimeError):
    """The broker cannot be used. The message says what to fix."""


class Connection:
    """One thread calls `open`, `subscribe`, `serve`, `serve_until` and `release`. Any thread may call the rest.

    max_packet_bytes: the limit that the broker stated, if it did.
    dropped_on_bytes: if it dropped us while a message was under way that was larger than any it had taken, that size.
    """

    def __init__(self, mqtt: MqttSection, client_id: str, receive: Callable[[str, bytes, bool], None]) -> None:
        self.ended: str | None = None
        self.max_packet_bytes: int | None = None
        self.dropped_on_bytes: int | None = None
        self._unanswered: dict[object, tuple[int, str]] = {}  # each packet's size and topic
        self._taken_bytes = ALWAYS_FITS_BYTES
        self._mqtt = mqtt
        self._receive = receive
        self._version_5 = mqtt.protocol == "5"
        self._changed = threading.Condition()
        self._answers: dict[int, list[ReasonCode]] = {}
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=MQTTv5 if self._version_5 else MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = mqtt.timeout_s
        client.on_connect = self._on_connect
        client.on_publish = lambda _client, _data, packet, code, _properties: self._answered(packet, [code])
        client.on_subscribe = lambda _client, _data, packet, codes, _properties: self._answered(packet, codes)
        client.on_message = self._on_message
        client.on_disconnect = self._on_disconnect
        # With this hook set, paho leaves all writing to the thread that runs its loop.
        client.on_socket_register_write = lambda *_: None

    def open(self, password: str | None, will: Message | None) -> None:
        """Connect and log in, or raise `BrokerError`."""
        mqtt, client = self._mqtt, self._client
        if mqtt.username:
            client.username_pw_set(mqtt.username, password)
        if will:
            client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        if context := tls_context(mqtt):  # read afresh each time, so that a renewed certificate needs no restart
            client.tls_set_context(context)
        try:
            # No Maximum Packet Size is asked for: each message that Mosquitto 2.0 then keeps back uses up
            # a place in its window for good, and after twenty we would hear nothing more.
            client.connect(mqtt.host, mqtt.port, KEEPALIVE_S)
        except (OSError, UnicodeError) as error:
            raise BrokerError(_unreachable(error)) from None
        codes = self._turn_until(CONNACK)
        if codes is None:
            raise BrokerError(
                "it did not answer the login. Check mqtt.port, mqtt.tls, mqtt.protocol, "
                "whether it wants a client certificate (mqtt.cert_file), and that it allows retained messages."
            )
        if codes[0].is_failure:
            raise BrokerError(_turned_away(codes[0]))

    def subscribe(self, filters: Sequence[str], qos: int) -> list[str]:
        """Returns the filters that the broker refused."""
        _, packet = self._client.subscribe([(name, qos) for name in filters])
        codes = self._turn_until(packet) if packet else None
        if codes is None:
            raise BrokerError(self.ended or "it did not answer a subscription. See its log.")
        return [name for name, code in zip(filters, codes, strict=False) if code.is_failure]

    def serve(self) -> None:
        """Move packets until the connection ends."""
        try:
            while self.ended is None:
                self._turn(KEEPALIVE_S / 10)
        finally:
            self._lose()  # paho may raise at Mosquitto's answer to a message above message_size_limit

    def serve_until(self, done: Callable[[], bool], timeout_s: float) -> bool:
        """Move packets until `done`, and return whether that came in time."""
        deadline = time.monotonic() + timeout_s
        while not done() and self.ended is None and time.monotonic() < deadline:
            self._turn(0.2)
        return done()

    def release(self) -> None:
        """Close the socket now, and let paho's client go without waiting for the garbage collector."""
        self.abort("the connection was closed.")
        client = self._client
        if sock := client.socket():
            sock.close()
        client.on_connect = client.on_publish = client.on_subscribe = client.on_message = client.on_disconnect = None

    def send(self, message: Message, expiry_s: int | None) -> int:
        """Returns the packet's id, for `answers`."""
        properties = None
        if self._version_5 and expiry_s is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = expiry_s
        key = object()  # the broker may answer, or drop us, before paho has told us the packet's id
        with self._changed:
            self._unanswered[key] = packet_bytes(message), message.topic
        packet = self._client.publish(message.topic, message.payload, 1, message.retain, properties).mid
        with self._changed:
            self._unanswered[packet] = self._unanswered.pop(key)
            if packet in self._answers:
                self._answered(packet, self._answers[packet])
        return packet

    def answers(self, packets: Collection[int], timeout_s: float) -> dict[int, ReasonCode]:
        """The acknowledgements that came in time. If one did not, the connection is dropped with all that it holds."""
        with self._changed:
            self._changed.wait_for(lambda: self.ended or all(packet in self._answers for packet in packets), timeout_s)
            answers = {packet: self._answers.pop(packet)[0] for packet in packets if packet in self._answers}
        if len(answers) < len(packets):
            self.abort(f"it did not acknowledge within {timeout_s:g} s. Check the network and its load.")
        return answers

    def disconnect(self) -> None:
        """Leave cleanly, which makes the broker discard the will."""
        self._client.disconnect()

    def abort(self, why: str) -> None:
        """Drop the connection. A linger of zero also discards what the kernel has yet to send."""
        self._end(why)
        sock = self._client.socket()
        if isinstance(sock, socket.socket):
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                socket.socket.shutdown(sock, socket.SHUT_RDWR)  # beneath TLS, which another thread is using

    def _turn(self, timeout_s: float) -> None:
        if self._client.loop(timeout_s):
            self._lose()

    def _turn_until(self, packet: int) -> list[ReasonCode] | None:
        self.serve_until(lambda: packet in self._answers, self._mqtt.timeout_s)
        return self._answers.pop(packet, None)

    def _answered(self, packet: int, codes: list[ReasonCode]) -> None:
        with self._changed:
            self._answers[packet] = codes
            size, _ = self._unanswered.pop(packet, (0, ""))
            self._taken_bytes = max(self._taken_bytes, size)
            self._changed.notify_all()

    def _lose(self) -> None:
        with self._changed:
            size, topic = max(self._unanswered.values(), default=(0, ""))
            if self.ended is None and size > self._taken_bytes:
                self.dropped_on_bytes = size
                self._end(
                    f"the connection was lost while sending {topic} ({size:,} bytes). "
                    f"If that repeats, the message is above its packet limit. {RAISE_LIMIT}"
                )
            self._end(LOST)

    def _end(self, why: str) -> None:
        with self._changed:
            self.ended = self.ended or why
            self._changed.notify_all()

    def _on_connect(self, client: Client, _data: object, _flags: object, code: ReasonCode, stated: object) -> None:
        self.max_packet_bytes = getattr(stated, "MaximumPacketSize", None)
        # paho ignores Receive Maximum, and its setter refuses once connected. Nothing is in flight yet.
        window = client.max_inflight_messages
        client._max_inflight_messages = min(window, getattr(stated, "ReceiveMaximum", window))
        for feature, lacking in (("RetainAvailable", NO_RETAIN), ("MaximumQoS", NO_QOS)):
            if getattr(stated, feature, 1) == 0 and not code.is_failure:
                code = ReasonCode(PacketTypes.CONNACK, identifier=lacking)
        self._answered(CONNACK, [code])

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._receive(message.topic, bytes(message.payload), bool(message.retain))

    def _on_disconnect(self, _client: Client, _data: object, flags: Any, code: ReasonCode, _properties: object) -> None:
        if not flags.is_disconnect_packet_from_server or code.value == TOO_LARGE:
            self._lose()
        elif code.value == TAKEN_OVER:
            self._end("another dispatcher with this site.id took over the connection. Stop one of the two.")
        else:
            self._end(f"it ended the connection ({code}). See its log.")


def _unreachable(error: OSError | UnicodeError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}). Check mqtt.ca_file and mqtt.host."
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return "the TLS handshake failed. Check that mqtt.port is its TLS port, and mqtt.cert_file."
    if isinstance(error, socket.gaierror | UnicodeError):
        return "no such host. Check mqtt.host."
    return f"cannot connect ({error.strerror or error}). Check that it runs, and mqtt.host and mqtt.port."


def _turned_away(code: ReasonCode) -> str:
    if code.value in (BAD_PASSWORD, NOT_AUTHORIZED):
        return f"it refused the login ({code}). Check mqtt.username and MQTT_PASSWORD."
    if code.value == BAD_PROTOCOL:
        return 'it does not speak this version of MQTT. Set mqtt.protocol to the other of "5" and "3.1.1".'
    if code.value == NO_RETAIN:
        return f"it keeps no retained messages. {NEEDS_RETAIN}"
    if code.value == NO_QOS:
        return "it takes no messages at QoS 1, so it cannot confirm a delivery. Allow that (in Mosquitto, max_qos)."
    return f"it refused the connection ({code}). See its log."
