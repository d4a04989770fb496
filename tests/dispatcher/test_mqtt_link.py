"""The link against a real Mosquitto."""

import datetime as dt
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dispatcher.mqtt import link as link_module
from dispatcher.mqtt.link import Delivery, Link
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.probe import BrokerError, try_broker
from forecasts.errors import InputError
from tests.support.broker import PATIENCE_S, Mosquitto, Subscriber, wait_until
from tests.support.link import NOW, ROOT, config_for, running_link
from tests.support.site import site_config

both_protocols = pytest.mark.parametrize("protocol", ["5", "3.1.1"])
USERS = {"dispatcher": "pass-word", "admin": "other"}
NO_SCHEDULES = f"""user admin
topic #
user dispatcher
topic read #
topic write {ROOT}plan/+"""


def plan(date="2027-04-15", revision=1, expires_at=None, topic="plan"):
    return Message(f"{ROOT}{topic}/{date}", json.dumps({"revision": revision}).encode(), True, expires_at)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@both_protocols
def test_a_delivered_message_is_retained_until_it_is_cleared(broker, protocol):
    with running_link(config_for(broker, protocol=protocol)) as link:
        assert link.publish([plan()]) == Delivery(True)
        with Subscriber(broker) as late:
            message = late.wait_for(f"{ROOT}plan/+")
        assert (message.retained, message.qos, message.json) == (True, 1, {"revision": 1})
        assert link.publish([Message(plan().topic, b"", True)]).delivered
        with Subscriber(broker) as later:
            assert later.catch_up().received() == []


def test_no_matching_subscribers_is_a_success(broker):
    with running_link(config_for(broker)) as link:
        assert link.publish([Message(f"{ROOT}setpoint/grid", b"{}")]).delivered


def test_the_broker_is_told_when_a_message_expires_and_an_expired_one_is_not_sent(broker):
    with running_link(config_for(broker)) as link, Subscriber(broker) as subscriber:
        stale, fresh = plan("2027-04-14", expires_at=NOW), plan(expires_at=NOW + dt.timedelta(seconds=180))
        delivery = link.publish([stale, fresh])
        [message] = subscriber.catch_up().received()
    assert (delivery.delivered, delivery.refused) == (False, False)
    assert "plan/2027-04-14 had expired" in delivery.detail
    assert message.topic == fresh.topic
    assert 180 - PATIENCE_S < message.expiry_s <= 180


@both_protocols
def test_a_refusal_by_the_acl_is_no_delivery(tmp_path, protocol, monkeypatch):
    with (
        Mosquitto(tmp_path, users=USERS, acl=NO_SCHEDULES) as broker,
        running_link(config_for(broker, "dispatcher", protocol=protocol), "pass-word") as link,
    ):
        assert link.publish([plan()]).delivered
        monkeypatch.setattr(link_module, "READ_BACK_S", 0.3)
        delivery = link.publish([plan(topic="schedule/grid")])
        assert (delivery.delivered, delivery.refused, link.connected) == (False, True, True)
        assert "schedule/grid/2027-04-15" in delivery.detail
        assert not link.publish([plan(), plan(topic="schedule/grid")]).delivered


def test_a_refused_subscription_is_a_problem_but_plans_still_go_out(tmp_path):
    """An ACL file grants every subscription, so this takes Mosquitto's dynamic security."""
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("Mosquitto's dynamic security plugin is not installed")
    rules = tmp_path / "rules.json"
    rules.write_text(json.dumps({"defaultACLAccess": {"publishClientSend": True, "subscribe": False}}))
    with (
        Mosquitto(tmp_path, settings=f"plugin {plugin}\nplugin_opt_config_file {rules}") as broker,
        running_link(config_for(broker)) as link,
    ):
        assert f"refused to let us read {ROOT}plan/+" in link.problem
        assert "telemetry/+" in link.problem
        assert link.held_revisions(PATIENCE_S) is None
        assert link.publish([plan()]).delivered
        with pytest.raises(BrokerError, match="refused to let us read"):
            try_broker(config_for(broker), None)


@both_protocols
def test_a_late_broker_gets_nothing_from_before_and_a_restarted_one_is_subscribed_to_again(tmp_path, protocol):
    broker, connects, heard = Mosquitto(tmp_path), [], []
    callbacks = {"on_connect": lambda: connects.append(1), "on_message": lambda *message: heard.append(message)}
    with running_link(config_for(broker, protocol=protocol), wait=False, **callbacks) as link:
        assert not link.wait_first_attempt()
        delivery = link.publish([plan()])
        assert (delivery.delivered, delivery.refused) == (False, False)
        assert f"127.0.0.1:{broker.port}: cannot connect" in delivery.detail
        assert link.held_revisions(1) is None
        for count in (1, 2):
            with broker, Subscriber(broker) as other:
                wait_until(lambda count=count: len(connects) == count)
                assert link.problem is None
                assert other.catch_up().received() == []
                other.publish(f"{ROOT}ack/grid", b"x")
                wait_until(lambda count=count: len(heard) == count)
            wait_until(lambda: not link.connected)
            assert link.problem
    assert heard == [(f"{ROOT}ack/grid", b"x", False)] * 2


def test_what_a_disconnect_cuts_off_is_never_sent_again(broker):
    connects = []
    with running_link(config_for(broker), on_connect=lambda: connects.append(1)) as link, ThreadPoolExecutor() as pool:
        broker.freeze()
        # More than paho lets fly at once, so that its queue holds some too.
        publishing = pool.submit(link.publish, [plan(topic=f"schedule/{number}") for number in range(50)])
        wait_until(lambda: len(link._session.connection._client._out_messages) == 50)
        broker.restart()
        assert not publishing.result().delivered
        wait_until(lambda: len(connects) == 2)
        assert link.publish([plan("2027-04-16")]).delivered
        with Subscriber(broker) as subscriber:
            assert [message.topic for message in subscriber.catch_up().received()] == [f"{ROOT}plan/2027-04-16"]


def test_a_broker_that_stops_answering_is_dropped_and_found_again(broker):
    with running_link(config_for(broker, timeout_s=1)) as link:
        broker.freeze()
        delivery = link.publish([plan()])
        assert (delivery.delivered, delivery.refused, link.connected) == (False, False, False)
        assert "did not acknowledge within 1 s" in delivery.detail
        broker.thaw()
        wait_until(lambda: link.publish([plan()]).delivered)


def test_stop_frees_a_publisher_that_waits_on_a_frozen_broker(broker):
    with ThreadPoolExecutor() as pool:
        with running_link(config_for(broker, timeout_s=120), will=True) as link:
            broker.freeze()
            publishing = pool.submit(link.publish, [plan()])
        assert not publishing.result(PATIENCE_S).delivered
    link._thread.join(PATIENCE_S)
    assert not link._thread.is_alive()


@both_protocols
def test_many_threads_may_publish_at_once(broker, protocol):
    batches = [[plan(topic=f"schedule/{batch}-{number}") for number in range(30)] for batch in range(8)]
    with running_link(config_for(broker, protocol=protocol)) as link, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(link.publish, batches)) == [Delivery(True)] * 8
    with Subscriber(broker) as subscriber:
        wait_until(lambda: len(subscriber.received()) == 240)


@both_protocols
@pytest.mark.parametrize("ending", ["stop", "lost"])
def test_the_daemon_is_marked_offline_however_it_leaves(broker, protocol, ending):
    with Subscriber(broker) as subscriber, running_link(config_for(broker, protocol=protocol), will=True) as link:
        assert link.publish([Message(f"{ROOT}status", b'{"state": "online"}', True)]).delivered
        if ending == "stop":
            link.stop()
            assert not link.publish([plan()]).delivered
        else:
            link._session.connection.abort("cut")
        subscriber.wait_for(f"{ROOT}status", lambda message: message.json["state"] == "offline")
        with Subscriber(broker) as late:
            assert late.wait_for(f"{ROOT}status").json["state"] == "offline"


def test_commands_beside_the_daemon_neither_displace_it_nor_touch_its_status(broker):
    config, connects = config_for(broker), []
    with (
        Subscriber(broker) as subscriber,
        running_link(config, will=True, on_connect=lambda: connects.append(1)) as own,
    ):
        with running_link(config) as first, running_link(config) as second:
            assert "MQTT 5, no TLS" in try_broker(config, None)
            assert all(link.publish([plan()]).delivered for link in (first, second, own))
        assert subscriber.catch_up().received(f"{ROOT}status") == []
        assert connects == [1]
        with Subscriber(broker) as late:
            assert [message.topic for message in late.catch_up().received()] == [plan().topic]


@both_protocols
def test_held_revisions_are_the_highest_of_each_date(broker, protocol):
    with Subscriber(broker) as other:
        for message in (plan(revision=5), plan(revision=9, topic="schedule/grid"), plan("2027-04-01", 3)):
            other.publish(message.topic, message.payload, retain=True)
        old = {dt.date(2026, 1, 1) + dt.timedelta(days): days for days in range(40)}  # past the broker's window of 20
        for date, revision in old.items():
            other.publish(f"{ROOT}plan/{date}", {"revision": revision}, retain=True)
        for topic, junk in (("2027-04-02", b"junk"), ("never", b'{"revision": 1}'), ("2027-04-03", {"revision": 1e30})):
            other.publish(f"{ROOT}plan/{topic}", junk, retain=True)
        other.publish(f"{ROOT}schedule/battery/2027-04-15", {"revision": 2**53}, retain=True)
        old |= {dt.date(2027, 4, 2): 0, dt.date(2027, 4, 3): 0}  # junk is there to be cleared
        other.publish("microgrid/elsewhere/plan/2027-04-15", {"revision": 99}, retain=True)
        with running_link(config_for(broker, protocol=protocol)) as link:
            assert link.held_revisions(PATIENCE_S) == old | {dt.date(2027, 4, 15): 9, dt.date(2027, 4, 1): 3}
            other.publish(f"{ROOT}plan/2027-04-01", b"", retain=True)
            wait_until(lambda: link.held_revisions(PATIENCE_S) == old | {dt.date(2027, 4, 15): 9})


@pytest.mark.parametrize("payload", [b"", b"junk", plan(revision=1).payload])
def test_a_topic_of_ours_that_another_client_writes_to_is_altered_until_we_publish_again(broker, payload):
    ours = [plan(revision=2), plan(revision=2, topic="schedule/grid")]
    with running_link(config_for(broker)) as link, Subscriber(broker) as other:
        assert link.publish(ours).delivered
        other.publish(ours[1].topic, payload, retain=True)
        assert wait_until(link.altered_topics) == {ours[1].topic}
        assert link.publish(ours).delivered
        assert link.altered_topics() == set()


def test_failing_callbacks_and_huge_messages_harm_nothing(broker, caplog):
    heard, connects = [], []

    def on_message(_topic, payload, _retained):
        heard.append(payload[:5])
        raise RuntimeError("a bug")

    with (
        running_link(config_for(broker), on_connect=lambda: connects.append(1) or 1 / 0, on_message=on_message) as link,
        Subscriber(broker, "nothing") as other,
    ):
        # More than the broker's window of 20, since a message that it kept back would use up a place.
        for payload in (b"first", *[bytes(5_000_000)] * 21, b"last"):
            other.publish(f"{ROOT}telemetry/grid", payload)
        wait_until(lambda: b"last" in heard)
        assert link.publish([plan()]).delivered
    assert (heard, connects) == ([b"first", *[bytes(5)] * 21, b"last"], [1])
    assert "a bug" in caplog.text


@both_protocols
def test_a_bad_password_says_what_to_mend_and_is_not_repeated(tmp_path, protocol, caplog):
    caplog.set_level("DEBUG")
    with Mosquitto(tmp_path, users=USERS) as broker:
        config = config_for(broker, "dispatcher", protocol=protocol)
        assert "as dispatcher" in try_broker(config, "pass-word")
        with pytest.raises(BrokerError, match=r"refused the login.*MQTT_PASSWORD") as raised:
            try_broker(config, "wrong-word")
    assert "-word" not in f"{raised.value}{caplog.text}"


def test_check_finds_an_acl_that_would_refuse_schedules(tmp_path):
    with Mosquitto(tmp_path, users=USERS, acl=NO_SCHEDULES) as broker, pytest.raises(BrokerError, match="schedule/"):
        try_broker(config_for(broker, "dispatcher"), "pass-word")


@both_protocols
def test_tls_with_a_client_certificate(tmp_path, protocol):
    with Mosquitto(tmp_path, client_certificates=True) as broker, Subscriber(broker) as subscriber:
        with running_link(config_for(broker, protocol=protocol)) as link:
            assert link.publish([plan()]).delivered
        assert subscriber.wait_for(f"{ROOT}plan/+").json == {"revision": 1}


def test_tls_faults_say_what_to_mend(tmp_path, broker):
    stranger = Mosquitto(tmp_path, tls=True)
    with Mosquitto(tmp_path, client_certificates=True) as secure:
        for changes, fix in [
            ({"ca_file": str(stranger.ca_file)}, "not trusted.*mqtt.ca_file"),
            ({"ca_file": None}, "not trusted.*mqtt.ca_file"),
            ({"host": "localhost"}, "not trusted.*mismatch"),
            ({"cert_file": None, "key_file": None}, "mqtt.cert_file"),
            ({"tls": False, "ca_file": None, "cert_file": None, "key_file": None}, "mqtt.tls"),
            ({"port": broker.port}, "TLS port"),
        ]:
            with pytest.raises(BrokerError, match=fix):
                try_broker(config_for(secure, **changes), None)


@pytest.mark.parametrize("key", ["ca_file", "cert_file", "key_file"])
@pytest.mark.parametrize("content", [None, b"", b"not PEM"])
def test_a_bad_tls_file_is_bad_input(tmp_path, key, content):
    broker = Mosquitto(tmp_path, client_certificates=True)
    path = tmp_path / "bad.pem"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=rf"mqtt\.{key}.*bad\.pem"):
        Link(config_for(broker, **{key: str(path)}), None, now=lambda: NOW, will=False)


@pytest.mark.parametrize(
    ("answer", "fix"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n\r\n" + bytes(100), "mqtt.port"),
        (b"\x20\x03\x00\x7f\x00", "mqtt.port"),  # a reason code that does not exist
        (b"\x20\x02\x00\x01", "mqtt.protocol"),  # what a broker for 3.1.1 says to version 5
    ],
)
def test_a_port_that_is_not_a_broker_of_ours_says_what_to_mend(tmp_path, answer, fix):
    def reply():
        with server.accept()[0] as connection:
            connection.recv(1000)
            connection.sendall(answer)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=reply, daemon=True).start()
        with pytest.raises(BrokerError, match=fix):
            try_broker(site_config(tmp_path, mqtt={"port": server.getsockname()[1]}), None)
