"""The largest packet that a broker takes: as it states, or as its disconnects show."""

import time

from dispatcher.mqtt.messages import Message

ALWAYS_FITS_BYTES = 1024  # setpoints are smaller, so a guess never holds one back
DROPS_TO_INFER = 2
INFERRED_LIMIT_S = 600
RAISE_LIMIT = "Raise its limit (in Mosquitto, max_packet_size and message_size_limit)."


def packet_bytes(message: Message) -> int:
    """The size of its PUBLISH packet under MQTT 5 at QoS 1."""
    properties = 1 if message.expires_at is None else 6
    remaining = 2 + len(message.topic.encode()) + 2 + properties + len(message.payload)
    return 1 + (remaining.bit_length() + 6) // 7 + remaining


class PacketLimit:
    """An MQTT 3.1.1 broker cannot state its limit, and drops whoever passes it.

    So when connections in a row are dropped on a large message, such messages are held back for a while, and
    the smaller ones get through.
    """

    def __init__(self) -> None:
        self._drops = self._dropped_bytes = 0
        self._until = 0.0

    def connection_ended(self, dropped_on_bytes: int | None) -> None:
        """Any other ending forgets the guess: the broker may have been restarted with a higher limit."""
        self._drops = self._drops + 1 if dropped_on_bytes else 0
        if dropped_on_bytes and self._drops >= DROPS_TO_INFER:
            # A tenth less, since the next revision of a plan differs a little in size.
            self._dropped_bytes = max(ALWAYS_FITS_BYTES, dropped_on_bytes * 9 // 10)
            self._until = time.monotonic() + INFERRED_LIMIT_S
        else:
            self._until = 0.0

    def refusal(self, message: Message, stated_bytes: int | None) -> str | None:
        """Why the message must not be sent, if it is too large."""
        size = packet_bytes(message)
        if stated_bytes and size > stated_bytes:
            cause = f"above its packet limit of {stated_bytes:,}"
        elif size > self._dropped_bytes and time.monotonic() < self._until:
            cause = "and it drops the connection on messages that large, as at a packet limit"
        else:
            return None
        return f"{message.topic} takes {size:,} bytes, {cause}. {RAISE_LIMIT}"
