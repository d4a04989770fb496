"""`dispatcher gateway --check` on made-up devices with the usual slips."""

import sys

import pytest

from tests.support.field import cells, rtu_line, words
from tests.support.gateway import write_gateway
from tests.support.site import write_site

BATTERY = """
[devices.battery]
link = "plant"
read.power_kw = { holding = 101, type = "float32" }
write.power_kw = { holding = 200, type = "int16", scale = 0.1, min = -80, max = 80 }
heartbeat = { holding = 199, every_s = 1 }
take = { holding = 199, value = 1 }
release = { holding = 199, value = 0 }
"""


@pytest.fixture
def check(tmp_path, broker, field, command):
    field.set(cells("1/holding/100", [0, *words("f", 117.5), 0]) | {"1/holding/199": 0, "1/holding/200": 65411})

    def run(devices, timeout_s=20, **links):
        links = links or {"plant": f"modbus-tcp://127.0.0.1:{field.modbus()}"}
        write_gateway(tmp_path, broker, links, devices, timeout_s=timeout_s)
        status, output, errors = command("gateway", "--check")
        assert (errors, field.writes(), (tmp_path / "state").exists()) == ("", [], False)
        return status, output

    return run


def test_it_shows_words_and_values_and_compares_the_file_with_the_plan(check, orders):
    orders.schedule("battery", 10.0, 90.0)
    orders.schedule("engine", 50.0)
    status, output = check(BATTERY + '[devices.pump]\nlink = "plant"\nwrite.power_kw = { holding = 100 }')
    assert status == 0
    for line in (
        "ok    battery read.power_kw, holding 101: [42EB 0000] = 117.5 -> 117.5",
        "ok    battery write.power_kw, holding 200: holds [FF83] = -125 -> -12.5",
        "warn  pump has no release",
        "warn  the plan has engine, and this file lacks it",
        "warn  the plan has no device named pump",
        "warn  battery would reject its schedule for 2027-01-01: write.power_kw: 90 is above max, 80",
    ):
        assert line in output
    assert len(orders.catch_up().received()) == 2


@pytest.mark.parametrize(
    ("slip", "way_out"),
    [
        ('holding = 101, words = "low-first"', "holding 101: [42EB 0000] -> high-first 117.5,"),
        ("holding = 100", "holding 101: [42EB 0000] -> high-first 117.5,"),
        ("input = 101", "holding 101: [42EB 0000] -> high-first 117.5,"),
    ],
)
def test_an_unlikely_value_comes_with_the_other_orders_and_addresses(check, slip, way_out):
    status, output = check(BATTERY.replace("holding = 101", slip))
    assert status == 1 and "FAIL  battery read.power_kw" in output and way_out in output
    assert "2.4e-41" in output or "input" in slip


def test_a_manuals_numbering_and_a_missing_model_are_told_as_they_are(check, monkeypatch):
    monkeypatch.setattr("dispatcher.gateway.commissioning.RETAINED_S", 0)
    _, output = check('[devices.battery]\nlink = "plant"\nprofile = "sunspec-store"\nread.soc = { holding = 40201 }')
    assert "a manual's 40201 is usually 200" in output
    assert "FAIL  battery release" in output and "written but not read" not in output


def test_it_finds_rtu_frames_behind_a_modbus_tcp_url(check, rtu_device):
    with rtu_line(rtu_device, "modbus-rtu-tcp") as (url, log):
        meter = '[devices.grid]\nlink = "plant"\nread.power_kw = { holding = 1 }'
        status, output = check(meter, timeout_s=2, plant=url.replace("-rtu-tcp", "-tcp"))
        assert log.read_text() == "ready\n"
    assert status == 1 and "it answers as modbus-rtu-tcp://" in output


def test_it_shows_bacnet_priorities_and_goes_on_without_a_broker_or_a_port(check, field, broker, tmp_path):
    field.set({"analog-value,3": 0, "analog-value,3@8": 55, "binary-value,1": 0})
    broker.stop()
    devices = """
        [devices.chiller]
        link = "building"
        write.power_kw = { object = "analog-value,3", priority = 12 }
        take = { object = "binary-value,1", value = 1 }
        [devices.grid]
        link = "line"
        profile = "sunspec-meter"
    """
    status, output = check(devices, building=f"bacnet://127.0.0.1:{field.bacnet()}", line=f"modbus-rtu://{tmp_path}/no")
    assert status == 1
    for said in ("FAIL  broker", "priority 12 is free", "priority 8 is in use", "so give one", "/no is not there"):
        assert said in output


def test_a_missing_library_is_named(tmp_path, broker, command, monkeypatch):
    monkeypatch.delitem(sys.modules, "dispatcher.gateway.modbus", raising=False)
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    write_gateway(tmp_path, broker, {"plant": "modbus-tcp://127.0.0.1:1"}, BATTERY)
    status, _, errors = command("gateway", "--check")
    assert status == 2 and "dispatcher[gateway]" in errors


def test_check_of_a_live_site_warns_of_devices_that_never_answered(tmp_path, command, monkeypatch):
    monkeypatch.setattr("dispatcher.cli.trials.TRIALS", {})
    for mode, warned in (("shadow", False), ("live", True)):
        write_site(tmp_path, operation={"mode": mode}, loads={"history": "unread.csv"})
        status, output, _ = command("check")
        assert (status, "warn  devices: battery has never answered" in output) == (0, warned)
