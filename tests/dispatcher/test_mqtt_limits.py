"""The link and `check` on real Mosquittos that have limits, or lack a feature."""

import datetime as dt
from concurrent.futures import ThreadPoolExecutor

import pytest

from dispatcher.mqtt import limits, probe
from dispatcher.mqtt import link as link_module
from dispatcher.mqtt.limits import packet_bytes
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.probe import BrokerError, try_broker
from tests.support.broker import PATIENCE_S, Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.link import NOW, ROOT, config_for, running_link
from tests.support.proxy import Proxy, only_by_name

both_protocols = pytest.mark.parametrize("protocol", ["5", "3.1.1"])
LARGE, SMALL = Message(f"{ROOT}plan/2027-04-15", bytes(8000), True), Message(f"{ROOT}setpoint/grid", b"{}")


def retained(broker):
    with Subscriber(broker) as late:
        return [message.topic for message in late.catch_up().received()]


def test_no_more_is_in_flight_than_the_brokers_receive_maximum(tmp_path):
    with (
        Mosquitto(tmp_path, settings="max_inflight_messages 3") as broker,
        Proxy(broker) as proxy,
        running_link(config_for(broker, port=proxy.port)) as link,
        ThreadPoolExecutor() as pool,
    ):
        broker.freeze()
        publishing = pool.submit(link.publish, [Message(f"{ROOT}setpoint/{number}", b"{}") for number in range(30)])
        client = link._session.connection._client
        wait_until(lambda: len(client._out_messages) == 30)
        client.unsubscribe("marker")  # it follows all that the client lets fly
        wait_until(lambda: b"marker" in proxy.sent[-1][1])
        in_flight = len(proxy.published())
        broker.thaw()
        assert publishing.result().delivered
    assert (in_flight, len(proxy.published())) == (3, 30)


def test_a_packets_size_is_counted_to_the_byte(tmp_path):
    expiries = (None, NOW + dt.timedelta(hours=1))
    messages = [Message(f"{ROOT}西口", bytes(size), False, at) for size in (0, 99, 100, 20_000) for at in expiries]
    with (
        Mosquitto(tmp_path) as broker,
        Proxy(broker) as proxy,
        running_link(config_for(broker, port=proxy.port)) as link,
    ):
        assert link.publish(messages).delivered
    assert list(map(packet_bytes, messages)) == list(map(len, proxy.published()))


def test_a_message_above_the_stated_limit_is_refused_and_the_rest_go_out(tmp_path):
    limit, connects = packet_bytes(LARGE), []
    with (
        Mosquitto(tmp_path, settings=f"max_packet_size {limit}") as broker,
        Subscriber(broker) as subscriber,
        running_link(config_for(broker), on_connect=lambda: connects.append(1)) as link,
    ):
        delivery = link.publish([Message(LARGE.topic, LARGE.payload + b" ", True), SMALL])
        assert [message.topic for message in subscriber.catch_up().received()] == [SMALL.topic]
        assert link.publish([LARGE]).delivered
    assert (delivery.delivered, delivery.refused, connects) == (False, True, [1])
    assert f"{LARGE.topic} takes {limit + 1:,} bytes, above its packet limit of {limit:,}" in delivery.detail


@pytest.mark.parametrize(("protocol", "setting"), [("3.1.1", "max_packet_size"), ("5", "message_size_limit")])
def test_a_limit_that_is_not_stated_is_learnt_and_forgotten_when_the_broker_restarts(tmp_path, protocol, setting):
    connects = []
    with (
        Mosquitto(tmp_path, settings=f"{setting} 4000") as broker,
        running_link(config_for(broker, protocol=protocol), on_connect=lambda: connects.append(1)) as link,
    ):
        for count in (2, 3):
            delivery = link.publish([LARGE, SMALL])
            assert (delivery.delivered, delivery.refused) == (False, False)
            wait_until(lambda count=count: len(connects) == count)
        with Subscriber(broker) as subscriber:
            delivery = link.publish([LARGE, SMALL])
            subscriber.wait_for(SMALL.topic)
        assert delivery.refused and "packet limit" in delivery.detail and len(connects) == 3
        broker.settings = ""
        broker.restart()
        wait_until(lambda: len(connects) == 4)
        assert link.publish([LARGE]).delivered


def test_a_guessed_limit_needs_drops_in_a_row_spares_setpoints_and_runs_out(monkeypatch):
    limit = limits.PacketLimit()
    for ending in (1100, None, 1100):
        limit.connection_ended(ending)
    assert limit.refusal(LARGE, None) is None
    limit.connection_ended(1100)
    assert limit.refusal(LARGE, None) and not limit.refusal(Message(SMALL.topic, bytes(970)), None)
    monkeypatch.setattr(limits, "INFERRED_LIMIT_S", 0)
    limit.connection_ended(1100)
    assert limit.refusal(LARGE, None) is None


def test_a_daemon_names_the_packet_limit_and_keeps_its_connection(tmp_path):
    with (
        Mosquitto(tmp_path, settings="max_packet_size 8000") as broker,
        CwaServer(forecast_of_now()) as cwa,
        Subscriber(broker) as subscriber,
        DaemonProcess(write_noon_site(tmp_path, broker, cwa)) as daemon,
    ):
        assert "above its packet limit of 8,000" in daemon.wait_for_alarm("publish_refused").message
        subscriber.wait_for(f"{ROOT}schedule/grid/+")
        subscriber.wait_for(f"{ROOT}setpoint/grid")
        assert daemon.status().counters["broker_connects"] == 1
        assert "second dispatcher" not in daemon.log


@both_protocols
@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("retain_available false", "retain_available true"),
        ("max_packet_size 9000", "packet limit.*room for 10,0.. bytes"),
        ("message_size_limit 9000", "limit.*room for 10,0.. bytes"),
    ],
)
def test_check_fails_on_a_broker_that_cannot_carry_plans(tmp_path, monkeypatch, protocol, setting, words):
    monkeypatch.setattr(link_module, "READ_BACK_S", 1)
    with Mosquitto(tmp_path, settings=setting) as broker, pytest.raises(BrokerError, match=words):
        try_broker(config_for(broker, protocol=protocol), None, [SMALL, LARGE])


@pytest.mark.parametrize("will", [True, False])
@pytest.mark.parametrize(("setting", "words"), [("retain_available false", "no retained"), ("max_qos 0", "QoS 1")])
def test_the_link_names_a_feature_that_the_broker_lacks(tmp_path, will, setting, words):
    with (
        Mosquitto(tmp_path, settings=setting) as broker,
        running_link(config_for(broker), will=will, wait=False) as link,
    ):
        assert not link.wait_first_attempt()
        assert words in link.problem


@both_protocols
def test_check_passes_a_pattern_acl_and_leaves_nothing_retained(tmp_path, protocol):
    with Mosquitto(tmp_path, users={"xikou": "word"}, acl="pattern readwrite microgrid/%u/#") as broker:
        found = try_broker(config_for(broker, "xikou", protocol=protocol), "word", [LARGE])
        with Subscriber(broker, username="xikou") as late:
            assert late.catch_up().received() == []
    assert "of up to 10,0" in found and "note" not in found


def test_check_fails_on_a_broker_that_takes_a_retained_message_and_forgets_it(tmp_path, monkeypatch):
    monkeypatch.setattr(probe, "ARRIVAL_S", 0.6)
    with Mosquitto(tmp_path) as broker, Proxy(broker, lambda *_: False) as proxy:
        with pytest.raises(BrokerError, match="did not keep a retained message"):
            try_broker(config_for(broker, port=proxy.port), None)
        assert retained(broker) == []


def test_check_says_what_it_could_not_try(tmp_path, monkeypatch):
    monkeypatch.setattr(probe, "ARRIVAL_S", 0.1)
    with Mosquitto(tmp_path, acl="topic write #") as broker:
        found = try_broker(config_for(broker), None)
    assert "retained messages were not tried" in found and "packet limit was not tried" in found


@both_protocols
def test_a_broker_that_sends_no_retained_message_to_wildcards_still_shows_its_revisions(
    tmp_path, monkeypatch, protocol
):
    monkeypatch.setattr(probe, "ARRIVAL_S", 1)
    with Mosquitto(tmp_path) as broker, Proxy(broker, only_by_name) as proxy, Subscriber(broker) as other:
        for date, revision in (("2027-04-15", 5), ("2027-04-16", 6), ("2026-01-01", 1)):
            other.publish(f"{ROOT}plan/{date}", {"revision": revision}, retain=True)
        config = config_for(broker, port=proxy.port, protocol=protocol)
        with running_link(config) as link:
            assert link.held_revisions(PATIENCE_S) == {dt.date(2027, 4, 15): 5, dt.date(2027, 4, 16): 6}
        assert "note: it sends no retained message to a wildcard" in try_broker(config, None)
