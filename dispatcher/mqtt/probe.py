"""Trying the broker, for `dispatcher check`."""

import datetime as dt
from collections.abc import Sequence

from dispatcher.config import Config
from dispatcher.mqtt.connection import NEEDS_RETAIN, BrokerError, Connection
from dispatcher.mqtt.limits import packet_bytes
from dispatcher.mqtt.link import Link, client_id
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.topics import Topics

__all__ = ["BrokerError", "try_broker"]

# Neither a date nor a device: a message there meets the same ACL as a plan, and moves nothing.
CHECK = "check"
HEADROOM = 1.25  # another day's plan has longer numbers, and more warnings
ARRIVAL_S = 3.0
NO_WILDCARDS = (
    "it sends no retained message to a wildcard subscription. The dispatcher copes, but a controller that "
    "connects late gets its schedule only if it subscribes to each date by name."
)
UNREADABLE = "this user cannot read its own schedules, so retained messages were not tried. Let it read there."


def try_broker(config: Config, password: str | None, samples: Sequence[Message] = ()) -> str:
    """Log in, subscribe and publish. Returns what was tried, or raises `BrokerError` saying what to fix.

    samples: a plan's messages. They are not sent, but a test message somewhat larger than any of them is.
    """
    mqtt, topics = config.mqtt, Topics(config.site.id)
    topic = topics.schedule(CHECK, CHECK)
    link = Link(config, password, now=lambda: dt.datetime.now(dt.UTC), will=False)
    link.start()
    try:
        if not link.wait_first_attempt() or link.problem:
            raise BrokerError(link.problem)
        _publish(link, [Message(topics.plan(CHECK), b""), Message(topic, b"")])
        notes = []
        if size := int(HEADROOM * max(map(packet_bytes, samples), default=0)):
            _publish(link, [Message(topic, b"{}".ljust(size))], f" Plans need room for {size:,} bytes.")
        else:
            notes.append("there is no trial plan, so its packet limit was not tried.")
        try:
            _publish(link, [Message(topic, b"{}", retain=True)], f" That was a retained message. {NEEDS_RETAIN}")
            notes += _read_retained(config, password, link)
        finally:
            link.publish([Message(topic, b"", retain=True)])
    finally:
        link.stop()
    login = f"as {mqtt.username}" if mqtt.username else "without a user name"
    found = (
        f"{mqtt.host}:{mqtt.port}, MQTT {mqtt.protocol}, {'TLS' if mqtt.tls else 'no TLS'}, {login}: "
        "connected, subscribed and published test messages" + (f" of up to {size:,} bytes" if size else "")
    )
    return "\n      note: ".join([found, *notes])


def _publish(link: Link, messages: Sequence[Message], advice: str = "") -> None:
    delivery = link.publish(messages)
    if not delivery.delivered:
        raise BrokerError(delivery.detail + advice)


def _read_retained(config: Config, password: str | None, link: Link) -> list[str]:
    """Look for the retained test message as a controller that connects late would. Returns notes."""
    mqtt, topics = config.mqtt, Topics(config.site.id)
    topic, wait_s = topics.schedule(CHECK, CHECK), min(ARRIVAL_S, mqtt.timeout_s)
    heard: list[bool] = []
    reader = Connection(mqtt, client_id(config, daemon=False), lambda _topic, _body, retained: heard.append(retained))
    try:
        reader.open(password, None)
        for name, notes in ((topics.schedule(CHECK, "+"), []), (topic, [NO_WILDCARDS])):
            reader.subscribe([name], qos=0)
            if reader.serve_until(lambda: any(heard), wait_s):
                return notes
        _publish(link, [Message(topic, b"")])
        if reader.serve_until(lambda: bool(heard), wait_s):
            raise BrokerError(f"Broker {mqtt.host}:{mqtt.port}: it did not keep a retained message. {NEEDS_RETAIN}")
        return [UNREADABLE]
    finally:
        reader.release()
