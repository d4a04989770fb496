"""What the tests of the MQTT link and of its deployment share."""

import datetime as dt
from contextlib import contextmanager

from dispatcher.mqtt.link import Link
from tests.support.broker import PATIENCE_S
from tests.support.site import site_config

NOW = dt.datetime.fromisoformat("2027-04-15T10:20:30+08:00")
ROOT = "microgrid/xikou/"


def config_for(broker, username=None, **mqtt):
    return site_config(broker.folder, mqtt=broker.section(username, **{"timeout_s": PATIENCE_S, **mqtt}))


@contextmanager
def running_link(config, password=None, *, will=False, wait=True, **callbacks):
    """A link whose clock stands at NOW."""
    link = Link(config, password, now=lambda: NOW, will=will, **callbacks)
    link.start()
    try:
        assert not wait or link.wait_connected(PATIENCE_S), link.problem
        yield link
    finally:
        link.stop()
