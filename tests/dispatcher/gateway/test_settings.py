"""The gateway's file, and the arithmetic of its points."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dispatcher.config.explaining import known_keys
from dispatcher.gateway.points import NoValueError, Raw, ReadPoint, Type, Words, WritePoint
from dispatcher.gateway.settings import Settings, load_settings, shipped_profiles
from forecasts.errors import InputError

ROOT = Path(__file__).parents[3]
EXAMPLE = (ROOT / "examples" / "gateway.toml").read_text(encoding="utf-8")
WHOLE_EXAMPLE = re.sub(r"(?m)^# (?=\[|[\w.]+ = )", "", EXAMPLE)


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8", **environment):
        (tmp_path / "gateway.toml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "gateway.toml", environment)

    return read


def test_the_written_example_loads_with_all_that_it_has_commented_out(load, command, tmp_path):
    assert command("write", "gateway", "new")[0] == 0
    assert list(load((tmp_path / "new" / "gateway.toml").read_text(encoding="utf-8")).devices) == ["battery"]
    settings = load(WHOLE_EXAMPLE)
    assert list(settings.devices) == ["battery", "engine", "grid", "electric_chiller", "loads"]
    assert [(point.link, point.unit_id) for _, point in settings.devices["loads"].points()] == [
        ("plant", 4),
        ("plant", 5),
        ("boxes", None),
    ]
    assert list(settings.warnings()) == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp950"])
def test_it_reads_the_same_however_it_was_saved(load, encoding):
    text = WHOLE_EXAMPLE.replace("devices.battery", 'devices."電池"')
    assert load(text.replace("\n", "\r\n"), encoding) == load(text)


def test_only_the_variables_of_the_broker_and_the_state_count(load):
    settings = load(EXAMPLE, DISPATCHER_MQTT__PORT="8", DISPATCHER_STATE__PATH="/s", DISPATCHER_SITE__TIMEZONE="UTC")
    assert (settings.mqtt.port, settings.state.path, settings.site) == (8, Path("/s"), "hotel")


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        (
            "{ holding = 13,",
            "{ holdng = 13,",
            "line 24: devices.battery.read.soc.holdng: unknown key. Did you mean holding?",
        ),
        ("poll_s", "pol_s", "devices.battery.pol_s: unknown key. Did you mean poll_s?"),
        ("read.soc", "read.sock", "read.sock: unknown key here. Did you mean soc?"),
        ("read.soc", "read.heat_load_kw", "It can read: "),
        ("read.soc", "read.cooling_kw", 'add reports_as = "loads"'),
        ("{ holding = 13, scale = 0.001, invalid = [65535] }", "13", "write a point in braces"),
        ("holding = 13,", "holding = 13, input = 2,", "give exactly one of"),
        ("holding = 13,", 'object = "analog-value,1",', "its link is modbus-tcp, so write holding or"),
        ("holding = 13,", "holding = 400014,", "less than or equal to 65535"),
        ("holding = 200,", "input = 200,", "Modbus cannot write to input"),
        ("holding = 200,", "holding = 200, priority = 9,", "priority does not go with holding"),
        ("analog-input,7", "ai,7", "read.power_kw.object: no such type of object"),
        ("scale = -0.1", "scale = 0", "scale cannot be 0"),
        ("min = -80", "min = 90", "min is above max"),
        ("199, value = 1", "199, value = 70000", "take[1]: 70000 would be the raw number 70000, which does not fit"),
        ("199, value = 1", "199, value = nan", "write a number"),
        ("[160, 40], [400", "[460, 40], [400", "with the kW rising"),
        ('link = "building"', 'link = "bilding"', "no link is named bilding. Use one of: plant, building, boxes"),
        ("sunspec-meter", "sunspec", "no such profile. Use one of: sunspec-store"),
        ("devices.engine", 'devices."a/+"', "a name goes into MQTT topics"),
        ("devices.engine", "devices.renewables", "it gets only a limit"),
        ('site = "hotel"', 'site = "a/#"', "the id names MQTT topics"),
        ('site = "hotel"', '[site]\nid = "hotel"', "Is this the daemon's config.toml?"),
        ("field/heat_meter/kw", "field/#", "no + or #"),
        ("stop = [{ holding = 310, value = [12, 65523] }]", "", "start and stop go together"),
        ("bacnet://192.0.2.30", "modbus-tcp://127.0.0.1", "links plant and building lead to one place"),
        ("bacnet://192.0.2.30", "bacnet://bms", "IPv4 address"),
        ("modbus-tcp://127.0.0.1:502", "modbus-rtu:///dev/ttyS0?baud=fast", "an option after ? is unknown"),
        ("modbus-tcp://127.0.0.1:502", "modbus-tcp://me:hunter2@127.0.0.1", 'write "modbus-tcp://HOST:502"'),
        ("port = 1883", 'password = "hunter2"', "set MQTT_PASSWORD instead"),
        ("holding = 210,", "holding = 200,", "heartbeat would overwrite write.power_kw"),
        ("holding = 210,", 'holding = 199, type = "uint32",', "heartbeat would overwrite write.power_kw"),
        ("holding = 210,", "holding = 210, scale_register = 9,", "a heartbeat is a raw number"),
        ("poll_s = 5", "meter_only = true", "meter_only leaves orders"),
        ("sunspec-meter", "sunspec-load-meter", "devices grid and loads both read electric_kw"),
        ("write.power_kw = { holding = 300", "write.power_kw = { unit_id = 1, holding = 200", "both write to holding"),
    ],
)
def test_a_slip_is_named(load, right, wrong, said):
    assert right in WHOLE_EXAMPLE
    with pytest.raises(InputError) as refused:
        load(WHOLE_EXAMPLE.replace(right, wrong))
    assert said in str(refused.value) and "hunter2" not in str(refused.value)


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("199, value = 0", "199, value = 1", "battery has the same steps for take and release"),
        ("[12, 65523]", "[11, 65524]", "engine has the same steps for start and stop"),
        ("read.local = { discrete = 3 }", "", "engine has no read.local or read.available"),
        ("holding = 310, value = [11", "unit_id = 1, holding = 209, value = [11", "battery and engine both write to"),
    ],
)
def test_a_likely_slip_is_warned_of(load, right, wrong, said):
    (warning,) = load(WHOLE_EXAMPLE.replace(right, wrong)).warnings()
    assert said in warning


def test_a_broadcast_on_a_serial_line_is_refused(load):
    with pytest.raises(InputError, match="broadcast"):
        load(EXAMPLE.replace("modbus-tcp", "modbus-rtu-tcp").replace("unit_id = 1", "unit_id = 0"))


def test_a_profile_of_ones_own_is_merged_key_by_key(load):
    text = EXAMPLE + """
        [profiles.meter]
        poll_s = 2
        read.power_kw = { input = 52, type = "float32", scale = 0.001 }
        [devices.grid]
        link = "plant"
        profile = "meter"
        read.power_kw.scale = -0.001
    """  # fmt: skip
    grid = load(text).devices["grid"]
    assert (grid.poll_s, str(grid.read["power_kw"][0]), grid.read["power_kw"][0].scale) == (2, "input 52", -0.001)


@pytest.mark.parametrize(
    ("order", "registers"),
    [
        ("high-first", [0x1234, 0x5678]),
        ("low-first", [0x5678, 0x1234]),
        ("high-first-bytes-swapped", [0x3412, 0x7856]),
        ("low-first-bytes-swapped", [0x7856, 0x3412]),
    ],
)
def test_each_word_order(order, registers):
    point = ReadPoint(holding=0, type="uint32", words=order)
    assert (point.unpack(registers), point.pack(0x12345678)) == (0x12345678, registers)


@pytest.mark.parametrize("kind", get_args(Type))
@given(st.sampled_from(get_args(Words)), st.floats(-1e22, 1e22) | st.floats(-4000, 7000), st.sampled_from([0.1, -1]))
def test_a_value_is_written_as_itself_or_not_at_all(kind, order, value, scale):
    point = WritePoint(holding=0, type=kind, words=order, scale=scale)
    try:
        registers = point.pack(point.raw(value))
    except NoValueError:
        assert abs(value / scale) > 32767 or (kind.startswith("u") and value / scale < 0)
    else:
        assert point.unpack(registers) * scale == pytest.approx(value, rel=1e-6, abs=0.501 * abs(scale))


def test_tables_offsets_and_limits():
    table = [[0, 4], [100, 12], [400, 20]]
    assert WritePoint(holding=0, table=table).figure(250) == 16
    assert ReadPoint(holding=0, table=table, scale=0.001).value(Raw(16_000)) == 250
    assert ReadPoint(holding=0, scale=0.1, offset=-273.15).value(Raw(2981)) == 24.95
    for point, raw in ((ReadPoint(holding=0, table=table), 0), (ReadPoint(holding=0, max=9), 10)):
        with pytest.raises(NoValueError):
            point.value(Raw(raw))


def test_the_manual_has_every_key_and_profile():
    manual = (ROOT / "docs" / "gateway.md").read_text(encoding="utf-8")
    names = {key.rpartition(".")[2] for key in known_keys(Settings) if not key.startswith("mqtt.")}
    quoted = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    assert (names | shipped_profiles().keys()) - quoted == set()


def test_the_gateway_loads_none_of_the_large_libraries():
    modules = "dispatcher.cli, dispatcher.gateway.service, dispatcher.gateway.modbus, dispatcher.gateway.bacnet"
    program = f"import sys, {modules}; print({{'pandas', 'pvlib', 'scipy', 'highspy'}} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
