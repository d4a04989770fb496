"""What comes in is believed or ignored, and never raises."""

import datetime as dt
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dispatcher.mqtt.inbound import AckReceived, DeviceReading, Ignored, LoadReading, parse_inbound
from tests.support.link import NOW, ROOT
from tests.support.site import site_config

TIME = NOW.isoformat()


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return site_config(tmp_path_factory.mktemp("site"), heat_store=None)


def parse(config, topic, payload, now=NOW):
    body = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return parse_inbound(config, ROOT + topic, body, now)


@pytest.mark.parametrize("time", [TIME, "2027-04-15T02:20:30Z", "2027-04-15T10:20:30", "2027-04-15 10:20:30.000"])
def test_a_reading_may_have_any_offset_or_none_and_keys_of_its_own(config, time):
    sent = {"time": time, "power_kw": -40, "soc": 1, "available": False, "firmware": {"version": 3}}
    reading = parse(config, "telemetry/battery", b"\xef\xbb\xbf" + json.dumps(sent).encode())
    assert reading == DeviceReading("battery", NOW, -40.0, 1.0, False)
    assert reading.time.isoformat() == TIME


def test_a_time_without_offset_is_understood_in_the_hour_that_repeats(tmp_path):
    config = site_config(tmp_path, site={"timezone": "Europe/Berlin"})
    for hour in (0, 1):
        now = dt.datetime(2027, 10, 31, hour, 30, tzinfo=dt.UTC)
        reading = parse(config, "telemetry/grid", {"time": "2027-10-31T02:30:00", "power_kw": 1}, now)
        assert reading.time.timestamp() == now.timestamp()


def test_loads_keep_the_columns_that_were_sent(config):
    sent = {"time": TIME, "electric_kw": 110, "heat_kw": None, "cooling_kw": -0.1, "pv_kw": -0.2, "temperature_c": -3}
    assert parse(config, "telemetry/loads", sent) == LoadReading(
        NOW, {"electric_kw": 110, "cooling_kw": 0, "pv_kw": 0, "temperature_c": -3}
    )


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("telemetry/battery", b"", "malformed"),
        ("telemetry/battery", b"\xff\xfe{", "malformed"),
        ("telemetry/battery", b"[1]", "malformed"),
        ("telemetry/battery", b"[" * 16_000, "malformed"),
        ("telemetry/battery", b'{"soc": ' + b"9" * 5000 + b"}", "malformed"),
        ("telemetry/battery", b'{"soc": 0.5}', "malformed"),
        ("telemetry/battery", {}, "malformed"),
        ("telemetry/battery", {"soc": True}, "malformed"),
        ("telemetry/battery", {"soc": "0.5"}, "malformed"),
        ("telemetry/battery", {"power_kw": 10**400}, "malformed"),
        ("telemetry/battery", {"available": "false"}, "malformed"),
        ("telemetry/battery", {"soc": 0.5, "time": 1807755630}, "malformed"),
        ("telemetry/battery", {"soc": 0.5, "time": "\ud800"}, "malformed"),
        ("telemetry/grid", {"soc": 0.5}, "malformed"),
        ("telemetry/loads", {"electricity": 5}, "malformed"),
        ("ack/battery", {"plan_id": "p", "status": "maybe"}, "malformed"),
        ("ack/battery", {"plan_id": "\ud800", "status": "accepted"}, "malformed"),
        ("ack/battery", {"plan_id": "p\n", "status": "accepted"}, "malformed"),
        ("ack/battery", {"plan_id": "p" * 201, "status": "accepted"}, "malformed"),
        ("telemetry/battery", {"soc": 0.5, "padding": "x" * 20_000}, "oversized"),
        ("telemetry/battery", {"soc": 0.5, "time": "2027-04-15T10:10:29"}, "old"),
        ("telemetry/battery", {"soc": 0.5, "time": "0001-01-01T00:00:00+14:00"}, "old"),
        ("telemetry/battery", {"soc": 0.5, "time": "0001-01-01T00:00:00"}, "old"),
        ("telemetry/battery", {"soc": 0.5, "time": "2027-04-15T10:21:31"}, "future"),
        ("telemetry/loads", {"heat_kw": 5, "time": "9999-12-31T23:59:59-12:00"}, "future"),
        ("telemetry/battery", {"soc": 65.54}, "impossible"),
        ("telemetry/battery", {"soc": -0.01}, "impossible"),
        ("telemetry/battery", {"soc": float("nan")}, "impossible"),
        ("telemetry/battery", {"power_kw": float("inf")}, "impossible"),
        ("telemetry/battery", {"power_kw": -6553.5}, "impossible"),
        ("telemetry/gas_turbine", {"power_kw": 150_000}, "impossible"),
        ("telemetry/gas_turbine", {"power_kw": -200}, "impossible"),
        ("telemetry/loads", {"electric_kw": 1e26}, "impossible"),
        ("telemetry/loads", {"electric_kw": -5}, "impossible"),
        ("telemetry/loads", {"pv_kw": 750}, "impossible"),
        ("telemetry/loads", {"temperature_c": -99}, "impossible"),
        ("telemetry/heat_store", {"soc": 0.5}, "unknown_topic"),
        ("telemetry/site", {"power_kw": 1}, "unknown_topic"),
        ("telemetry/battery/more", {"soc": 0.5}, "unknown_topic"),
        ("ack/loads", {"plan_id": "p", "status": "accepted"}, "unknown_topic"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_what_cannot_be_believed_is_ignored_with_its_reason(config, topic, payload, reason):
    ignored = parse(config, topic, payload if isinstance(payload, bytes) else {"time": TIME} | payload)
    assert isinstance(ignored, Ignored)
    assert ignored.reason == reason


@pytest.mark.parametrize(
    ("reason", "kept"),
    [
        (b'"<b>too hot</b>"', "<b>too hot</b>"),
        ('"過熱"'.encode(), "過熱"),
        (rb'"a\nERROR \u001b[2J\u202e\u0000b \ud800"', "a ERROR [2J b"),
        (b'"' + b"x" * 9000 + b'"', "x" * 299 + "…"),
        (b'"\xff"', "\ufffd"),
        (b"17", "17"),
        (b"null", None),
    ],
    ids=range(7),
)
def test_a_rejection_counts_whatever_its_reason_looks_like(config, reason, kept):
    ack = parse(config, "ack/renewables", b'{"plan_id": "p", "status": "rejected", "reason": %s}' % reason)
    assert ack == AckReceived("renewables", "p", "rejected", kept, NOW)


KEYS = ["time", "power_kw", "soc", "available", "electric_kw", "pv_kw", "plan_id", "status", "reason", "revision"]
TEXT = st.text(st.characters(), max_size=8)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT | st.datetimes().map(str), st.lists, max_leaves=3
)
TOPICS = ["ack/grid", "telemetry/battery", "telemetry/loads", "plan/2027-04-15", "schedule/grid/x"]


@settings(max_examples=400)
@given(st.sampled_from(TOPICS) | TEXT, st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2) | st.binary())
def test_nothing_raises_and_all_that_is_kept_can_be_logged_and_stored(config, topic, payload):
    good = {"time": TIME, "power_kw": 1, "electric_kw": 1, "plan_id": "p", "status": "rejected", "revision": 1}
    parsed = parse(config, topic, payload if isinstance(payload, bytes) else good | payload)
    text = json.dumps(vars(parsed), allow_nan=False, default=str, ensure_ascii=False)
    assert b"\\u00" not in text.encode().replace(b"\\\\", b"")
