"""Trying the broker, for `dispatcher check`."""

import datetime as dt

from dispatcher.config import Config
from dispatcher.mqtt.connection import BrokerError
from dispatcher.mqtt.link import Link
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.topics import Topics

__all__ = ["BrokerError", "try_broker"]


def try_broker(config: Config, password: str | None) -> str:
    """Log in, subscribe and publish. Returns what was tried, or raises `BrokerError` saying what to mend."""
    link = Link(config, password, now=lambda: dt.datetime.now(dt.UTC), will=False)
    link.start()
    try:
        if not link.wait_first_attempt() or link.problem:
            raise BrokerError(link.problem)
        # Empty, not retained, and under no date or device: it meets the same ACL as a plan, and moves nothing.
        topics = Topics(config.site.id)
        delivery = link.publish(
            Message(name, b"") for name in (topics.plan("check"), topics.schedule("check", "check"))
        )
        if not delivery.delivered:
            raise BrokerError(delivery.detail)
    finally:
        link.stop()
    mqtt = config.mqtt
    login = f"as {mqtt.username}" if mqtt.username else "without a user name"
    return (
        f"{mqtt.host}:{mqtt.port}, MQTT {mqtt.protocol}, {'TLS' if mqtt.tls else 'no TLS'}, {login}: "
        "connected, subscribed and published an empty test message"
    )
