import logging

import pytest

from tests.support.broker import Mosquitto
from tests.support.field import Field, build_rtu_device
from tests.support.gateway import GatewayThread, Orders, write_gateway


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def field():
    with Field() as running:
        yield running


@pytest.fixture
def orders(broker):
    with Orders(broker) as sender:
        yield sender


@pytest.fixture(scope="session")
def rtu_device(tmp_path_factory):
    return build_rtu_device(tmp_path_factory.mktemp("rtu"))


@pytest.fixture
def run(tmp_path, broker, field, orders, caplog, monkeypatch):
    """Starts a gateway. The time-out is long unless a test is about it, so that a busy computer is no fault."""
    caplog.set_level(logging.INFO, "dispatcher.gateway")
    monkeypatch.setattr("dispatcher.gateway.service.RELEASE_LIMIT_S", 3)
    monkeypatch.setattr("dispatcher.gateway.device.DEAD_TIMEOUTS", 0)  # those would be minutes
    running = []

    def start(devices, timeout_s=20, **links):
        running.append(GatewayThread(write_gateway(tmp_path, broker, links, devices, timeout_s=timeout_s)))
        return running[-1]

    yield start
    for gateway in running:
        gateway.stop()
    assert "has a fault." not in "".join(record.getMessage() for record in caplog.get_records("call"))
