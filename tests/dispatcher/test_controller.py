"""The rules by which a controller follows plans, and the example that uses them."""

import datetime as dt
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dispatcher.controller import Controller
from tests.support.broker import Subscriber, wait_until
from tests.support.link import NOW, ROOT
from tests.support.shipped_broker import ShippedMosquitto

EXAMPLE = Path(__file__).parents[2] / "examples" / "controller.py"
TEN = NOW.replace(minute=0, second=0)


def at(seconds):
    return TEN + dt.timedelta(seconds=seconds)


def schedule(revision=1, powers=(10, 11), start=TEN, **changes):
    steps = [
        {"start": start + dt.timedelta(hours=hour), "duration_s": 3600, "power_kw": power, "role": "follow"}
        for hour, power in enumerate(powers)
    ]
    body = {"site": "xikou", "device": "battery", "date": start.date(), "plan_id": f"p{revision}", "revision": revision}
    body |= {"mode": "live", "valid_from": start, "valid_until": start + dt.timedelta(hours=len(steps)), "steps": steps}
    return f"{ROOT}schedule/battery/{start.date()}", json.dumps(body | changes, default=str).encode()


def setpoint(power=50, issued_at=TEN, revision=1, **changes):
    body = {"power_kw": power, "role": "follow", "mode": "live", "plan_id": f"p{revision}", "revision": revision}
    body |= {"issued_at": issued_at, "valid_until": issued_at + dt.timedelta(seconds=180)}
    return f"{ROOT}setpoint/battery", json.dumps(body | changes, default=str).encode()


def given_these(*messages, now=TEN):
    controller = Controller("xikou", "battery", lambda order: "too much" if order.power_kw > 80 else None)
    acks = [controller.receive(*message, now) for message in messages]
    return controller, [json.loads(ack.payload) for ack in acks if ack]


def power(controller, seconds=0):
    command = controller.command(at(seconds))
    return command and command.order.power_kw


def test_setpoint_then_schedule_then_local_control():
    controller, acks = given_these(schedule(), setpoint())
    assert [power(controller, seconds) for seconds in (0, 179, 180, 3600, 7199, 7200)] == [50, 50, 10, 11, 11, None]
    assert acks == [{"plan_id": "p1", "status": "accepted", "reason": None}]


def test_a_lease_that_outlives_its_step_yields_to_the_schedule_if_there_is_one():
    last = setpoint(issued_at=at(3540), step_until=at(3600))
    for held, expected in [([schedule()], [50, 11, 11]), ([schedule(powers=[10])], [50, 50, None])]:
        controller, _ = given_these(*held, last, now=at(3540))
        assert [power(controller, seconds) for seconds in (3599, 3600, 3720)] == expected


def test_the_newest_setpoint_wins_in_whatever_order_they_come():
    older, newer, revised = setpoint(1, at(-60)), setpoint(2), setpoint(3, revision=2)
    assert power(given_these(newer, older)[0]) == power(given_these(older, newer)[0]) == 2
    assert power(given_these(revised, newer)[0]) == 3


@pytest.mark.parametrize("issued_s", [-180, 61, 86_400])
def test_a_setpoint_that_has_expired_or_comes_from_the_future_is_not_followed_and_blocks_none(issued_s):
    assert power(given_these(setpoint(issued_at=at(issued_s)))[0]) is None
    assert power(given_these(setpoint(issued_at=at(issued_s)), setpoint(5))[0]) == 5


def test_a_clock_that_is_set_back_does_not_prolong_a_lease():
    controller, _ = given_these(setpoint())
    assert power(controller, -3600) is None
    controller.receive(*setpoint(5, at(-3600)), at(-3600))
    assert power(controller, -3600) == 5


def test_the_highest_revision_is_followed_and_a_repeat_is_acknowledged_again():
    controller, acks = given_these(schedule(2, [20]), schedule(1), schedule(2, [20]))
    assert power(controller) == 20
    assert [ack["plan_id"] for ack in acks] == ["p2", "p2"]


def test_tomorrows_schedule_leaves_todays_alone_and_old_ones_are_forgotten():
    tomorrow = schedule(9, [30], start=at(86_400))
    controller, _ = given_these(schedule(), tomorrow, schedule(start=at(-86_400)))
    assert (power(controller), power(controller, 86_400), len(controller.schedules)) == (10, 30, 2)
    controller.receive(*tomorrow, at(86_400))
    assert [held.plan_id for held in controller.schedules] == ["p9"]


def test_shadow_is_acknowledged_never_followed_and_ends_what_was_live():
    shadow = schedule(2, mode="shadow"), setpoint(issued_at=at(1), revision=2, mode="shadow")
    controller, acks = given_these(schedule(), setpoint(), *shadow)
    assert power(controller, 1) is None
    assert acks[-1] == {"plan_id": "p2", "status": "accepted", "reason": None}


def test_a_rejected_plan_is_followed_neither_by_schedule_nor_by_setpoint():
    controller, acks = given_these(schedule(), schedule(2, [10, 99]), setpoint(revision=2))
    assert acks[-1] == {"plan_id": "p2", "status": "rejected", "reason": "too much"}
    assert power(controller) is None
    controller.receive(*schedule(3), TEN)
    assert power(controller, 180) == 10


def test_objections_concern_setpoints_but_not_steps_that_are_over():
    controller, _ = given_these(schedule(powers=[99, 11]), setpoint(99, at(3600)), now=at(3600))
    assert power(controller, 3600) == 11


def test_a_cleared_topic_withdraws_its_schedule():
    assert power(given_these(schedule(), (schedule()[0], b""))[0]) is None


@pytest.mark.parametrize("change", [{"schema": 2}, {"steps": []}, {"powers": [float("nan")]}, {"mode": "test"}])
def test_a_schedule_that_cannot_be_read_is_rejected_and_replaces_nothing(change):
    controller, acks = given_these(schedule(), schedule(2, **change))
    assert (acks[-1]["plan_id"], acks[-1]["status"], power(controller)) == ("p2", "rejected", 10)


JUNK = [b"[" * 9999, b"null", b'{"plan_id": "\\ud800"}', schedule(2, [1], device="grid")[1], setpoint(True)[1]]


@given(st.sampled_from([schedule()[0], setpoint()[0], ROOT]), st.binary(min_size=1) | st.sampled_from(JUNK))
def test_junk_changes_nothing(topic, payload):
    other_device = f"{ROOT}setpoint/grid", setpoint()[1]
    assert power(given_these(schedule(), (topic, payload), other_device)[0]) == 10


def test_the_example_follows_plans_under_the_shipped_acl(tmp_path):
    now, output = dt.datetime.now(dt.UTC), tmp_path / "output"

    def shows(line):
        wait_until(lambda: output.read_text().endswith(line + "\n"), line)

    with ShippedMosquitto(tmp_path) as broker, output.open("w") as file:
        command = [sys.executable, EXAMPLE, "battery", "--max-kw=80", f"--host={broker.host}", f"--port={broker.port}"]
        environment = os.environ | {"MQTT_PASSWORD": broker.users["battery"]}
        example = subprocess.Popen(command, stdout=file, stderr=file, env=environment)
        try:
            with Subscriber(broker, username="dispatcher") as dispatcher:
                dispatcher.publish(*schedule(start=now), retain=True)
                assert dispatcher.wait_for(f"{ROOT}ack/battery").json["status"] == "accepted"
                shows("follow 10.0 kW, from the schedule")
                dispatcher.publish(setpoint()[0], b"junk")
                dispatcher.publish(*setpoint(issued_at=dt.datetime.now(dt.UTC)))
                dispatcher.wait_for(f"{ROOT}telemetry/battery", lambda message: message.json["power_kw"] == 50)
                dispatcher.publish(*setpoint(issued_at=dt.datetime.now(dt.UTC), mode="shadow"))
                shows("follow 10.0 kW, from the schedule")
            broker.restart()
            with Subscriber(broker, username="dispatcher") as dispatcher:
                dispatcher.publish(*schedule(2, [99], start=now), retain=True)
                ack = dispatcher.wait_for(f"{ROOT}ack/battery", lambda message: message.json["plan_id"] == "p2")
                assert ack.json["reason"] == "99.0 kW is beyond 80.0 kW"
                shows("local control")
        finally:
            example.kill()
            example.wait()
