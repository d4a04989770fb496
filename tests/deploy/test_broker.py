"""The shipped broker configuration and ACL, on a real Mosquitto."""

import pytest

from dispatcher.mqtt import messages
from dispatcher.mqtt.probe import BrokerError, try_broker
from tests.support.broker import PATIENCE_S, Subscriber, wait_until
from tests.support.link import NOW, ROOT, config_for, running_link
from tests.support.shipped_broker import ShippedMosquitto
from tests.support.site import reference_plan

ORDERS = {"plan/2027-04-15", "status"} | {
    topic for device in ("battery", "grid") for topic in (f"schedule/{device}/2027-04-15", f"setpoint/{device}")
}
ANSWERS = {"ack/battery", "ack/grid", "telemetry/battery", "telemetry/grid", "telemetry/loads"}


@pytest.fixture
def broker(tmp_path):
    with ShippedMosquitto(tmp_path, "gateway") as running:
        yield running


def heard(subscriber):
    return {message.topic.removeprefix(ROOT) for message in subscriber.catch_up().received()}


@pytest.mark.parametrize(
    ("user", "allowed"),
    [
        ("battery", {"ack/battery", "telemetry/battery"}),
        ("loads", {"telemetry/loads"}),
        ("gateway", ANSWERS),
        ("viewer", set()),
        ("dispatcher", ORDERS),
    ],
)
def test_each_user_speaks_only_for_itself(broker, user, allowed):
    with Subscriber(broker, username="viewer") as viewer, Subscriber(broker, username=user) as client:
        assert {topic for topic in ORDERS | ANSWERS if client.publish(ROOT + topic, b"{}", retain=True)} == allowed
        assert heard(viewer) == allowed


def test_a_box_has_only_its_own_topics_and_the_gateway_has_them_all(broker):
    with Subscriber(broker, "field/#", username="gateway") as gateway, Subscriber(broker, username="loads") as box:
        assert (box.publish("field/loads/kw", "1"), box.publish("field/other/set", "1")) == (True, False)
        assert gateway.publish("field/other/set", "2")
        assert (heard(gateway), heard(box)) == ({"field/loads/kw", "field/other/set"}, {"field/loads/kw"})


def test_a_controller_hears_its_own_orders_alone(broker):
    with Subscriber(broker, username="battery") as battery, Subscriber(broker, username="dispatcher") as dispatcher:
        for topic in ORDERS:
            dispatcher.publish(ROOT + topic, b"{}")
        assert heard(battery) == {"plan/2027-04-15", "status", "schedule/battery/2027-04-15", "setpoint/battery"}


@pytest.mark.parametrize(("user", "password"), [(None, None), ("dispatcher", None), ("dispatcher", "wrong")])
def test_nobody_gets_in_without_a_password(broker, user, password):
    with pytest.raises(BrokerError, match="refused the login"):
        try_broker(config_for(broker, user), password)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_the_dispatcher_can_do_its_whole_job_and_plans_outlive_a_restart(broker, protocol):
    config, password, answers = config_for(broker, "dispatcher", protocol=protocol), broker.users["dispatcher"], []
    plan = reference_plan(config, date=NOW.date(), revision=7)
    assert "published" in try_broker(config, password)
    with running_link(config, password, will=True, on_message=lambda topic, *_: answers.append(topic)) as link:
        assert link.publish(messages.clearing_messages(config, plan.date)).delivered
        assert link.publish(messages.plan_messages(config, plan)).delivered
        assert link.publish(messages.setpoint_messages(config, plan, NOW)).delivered
        assert link.publish([messages.offline_message(config, NOW)]).delivered
        with Subscriber(broker, username="grid") as grid:
            grid.publish(f"{ROOT}ack/grid", b"{}")
            grid.publish(f"{ROOT}telemetry/grid", b"{}")
        wait_until(lambda: len(answers) == 2)
    broker.shut_down()
    broker.start()
    with running_link(config, password) as link:
        assert link.held_revisions(PATIENCE_S) == {plan.date: 7}
