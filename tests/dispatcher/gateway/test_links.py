"""Each kind of link against code that we did not write. All devices and readings are made up."""

import asyncio
import datetime as dt
import subprocess
import time
from contextlib import suppress

import pytest

from dispatcher.gateway import interlocks
from dispatcher.gateway.bacnet import BacnetLink
from dispatcher.gateway.modbus import ModbusLink
from dispatcher.gateway.points import ReadPoint, RefusedError, Step, UnreachableError
from dispatcher.gateway.settings import LinkSection
from tests.support.broker import PATIENCE_S, program, wait_until
from tests.support.field import cells, rtu_line, words
from tests.support.gateway import unruly_rtu_unit

RTU = ["modbus-rtu", "modbus-rtu-tcp"]
CHILLER = """
[devices.chiller]
link = "building"
poll_s = 0.05
read.power_kw = { object = "analog-input,7", scale = 3.517 }
write.power_kw = { object = "analog-value,3", priority = 12, table = [[160, 40], [400, 100]] }
start = [{ object = "binary-value,1", priority = 12, value = 1 }]
stop = [{ object = "binary-value,1", priority = 12, value = 0 }]
"""
DEMAND, RUN = "analog-value,3@12", "binary-value,1@12"


def tcp(port):
    return f"modbus-tcp://127.0.0.1:{port}"


def device(name, *lines, link="plant"):
    return "\n".join([f'[devices."{name}"]', f'link = "{link}"', "poll_s = 0.05", *lines, ""])


def sunspec(field, unit, models):
    """Lays out {model: (length, {offset: word})} from 40000, and returns each model's first cell by offset."""
    address, starts = 40002, {}
    field.set(cells(f"{unit}/holding/40000", [0x5375, 0x6E53]))
    for model, (length, values) in {1: (66, {}), **models, 0xFFFF: (0, {})}.items():
        body = [values.get(offset, 0) for offset in range(2, length + 2)]
        field.set(cells(f"{unit}/holding/{address}", [model, length, *body]))
        starts[model], address = address, address + 2 + length
    return lambda model, offset: f"{unit}/holding/{starts[model] + offset}"


def test_word_orders_agree_with_mbpoll_both_ways(run, field, orders):
    field.set(cells("1/holding/0", [0] * 8))
    port = field.modbus()

    def mbpoll(*options, values=()):
        command = [program("mbpoll"), "-1", "-0", "-o", "10", "-p", str(port), *options, "127.0.0.1", *values]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    mbpoll("-t", "4:float", "-r", "0", values=["117.5"])
    mbpoll("-t", "4:int", "-B", "-r", "2", values=["250000"])
    parts = '{ holding = 0, type = "float32", words = "low-first" }, { holding = 2, type = "int32", scale = -0.001 }'
    write = 'write.power_kw = { holding = 4, type = "float32", words = "low-first" }'
    run(device("電池", f"read.power_kw = [{parts}]", write), plant=tcp(port))
    orders.reading("電池", power_kw=-132.5)
    orders.order("電池", -36.75)
    wait_until(lambda: len(field.writes()) == 6)
    assert "-36.75" in mbpoll("-t", "4:float", "-r", "4")


def test_what_could_not_be_read_is_left_out(run, field, orders, caplog):
    field.set({"1/input/0": 100, "1/input/2": 20, "1/input/3": 7, "1/input/9": 0xFFFF} | cells("1/input/20", [0, 0]))
    meter = device(
        "loads",
        "read.electric_kw = [{ input = 0 }, { input = 2 }]",  # across a hole
        "read.heat_kw = { input = 3, scale_register = 9, invalid = [0xFFFF] }",
        'read.cooling_kw = { input = 20, type = "float32" }',
        "read.temperature_c = { input = 3 }",
    )
    run(meter, plant=tcp(field.modbus()))
    orders.reading("loads", electric_kw=120, heat_kw=0.7, cooling_kw=0, temperature_c=7)
    field.set({"1/input/2": None, "1/input/9": 0x8000} | cells("1/input/20", words("f", 117.5, low_first=True)))
    orders.reading("loads", without=["electric_kw", "heat_kw", "cooling_kw"], temperature_c=7)
    field.set({"1/input/2": 30, "1/input/9": 0, "1/input/3": 0xFFFF})
    orders.reading("loads", without=["heat_kw", "temperature_c"], electric_kw=130)
    assert {each.get("electric_kw") for each in orders.readings("loads")} == {120, None, 130}
    assert "no such address" in caplog.text and "check the address and the word order" in caplog.text


def test_coils_bits_and_single_writes_by_function_16(run, field, orders):
    field.set({"1/coil/4": 0, "1/discrete/2": 0, "1/holding/8": 0b1000_0001, "1/holding/9": 0})
    boiler = device(
        "boiler",
        "read.available = [{ discrete = 2, invert = true }, { holding = 8, mask = 0xC0, equals = [2] }]",
        "write.power_kw = { holding = 9, function = 16 }",
        "take = [{ coil = 4, value = true }, { holding = 8, mask = 6, value = 2 }]",
        "release = [{ coil = 4, value = false }, { holding = 8, mask = 6, value = 0 }]",
    )
    gateway = run(boiler, plant=tcp(field.modbus()))
    orders.order("boiler", 12.0)
    field.wait_for({"1/coil/4": 1, "1/holding/8": 0b1000_0101, "1/holding/9": 12})
    orders.reading("boiler", available=True)
    field.set({"1/discrete/2": 1})
    orders.reading("boiler", available=False)
    gateway.stop()
    assert (field.writes("1/coil/4"), field["1/holding/8"]) == ([1, 0], 0b1000_0001)


def test_a_device_that_hangs_holds_up_no_other_link(run, field, orders):
    field.set({"1/holding/0": 5, "2/holding/0": 0})
    field.fault(1, silent=True)
    hung = device("boiler", "read.power_kw = { holding = 0 }", link="hung")
    well = device("battery", "unit_id = 2", "write.power_kw = { holding = 0 }")
    run(hung + well, timeout_s=30, hung=tcp(field.modbus()), plant=tcp(field.modbus()))
    for power_kw in range(1, 6):  # behind the other's time-outs, these would take longer than any test waits
        orders.order("battery", float(power_kw))
        field.wait_for({"2/holding/0": power_kw})
    assert orders.readings("boiler") == []


@pytest.mark.parametrize("fault", [{"silent": True}, {"exception": 11}, {"late_s": 0.5}], ids=str)
def test_a_lost_unit_is_unavailable_but_a_lost_grid_meter_is_no_outage(run, field, orders, caplog, fault):
    field.set({"1/holding/0": 5, "2/holding/0": 6})
    field.fault(1, **fault)
    read = "read.power_kw = { holding = 0 }"
    devices = device("boiler", read) + device("grid", read) + device("pump", "unit_id = 2", read)
    run(devices, timeout_s=0.15, plant=tcp(field.modbus()))
    wait_until(lambda: "grid: it cannot be reached" in caplog.text and orders.readings("boiler"))
    orders.reading("pump", power_kw=6, available=True)
    assert {each.get("power_kw", 6) for each in orders.readings("pump")} == {6}
    assert [each.keys() - {"time"} for each in orders.readings("boiler")][-1] == {"available"}
    assert (orders.readings("boiler")[-1]["available"], orders.readings("grid")) == (False, [])


@pytest.mark.parametrize("scheme", RTU)
def test_rtu_reads_writes_and_releases(run, orders, rtu_device, scheme):
    points = ("read.power_kw = { holding = 7, scale = 0.1 }", "write.power_kw = { holding = 20 }")
    sequences = ("take = { holding = 21, value = 1 }", "release = { holding = 21, value = 0 }")
    with rtu_line(rtu_device, scheme) as (url, log):
        gateway = run(device("engine", *points, *sequences), plant=url)
        orders.reading("engine", power_kw=100.7, available=True)
        orders.order("engine", 55.0)
        wait_until(lambda: "20=55" in log.read_text())
        assert gateway.stop() == []
        wait_until(lambda: log.read_text().split() == ["ready", "21=1", "20=55", "21=0"])


@pytest.mark.parametrize("scheme", RTU)
@pytest.mark.parametrize("late_ms", [300, 500], ids=["within the pause", "after it"])
def test_a_late_rtu_reply_is_not_taken_for_the_next(rtu_device, scheme, late_ms):
    async def persist(call):
        while True:
            try:
                return await call()
            except UnreachableError:
                continue

    async def trial(link):
        with pytest.raises(UnreachableError):
            for _ in range(10):  # on a busy computer, the reply may be there before the time-out is noticed
                await persist(lambda: link.write(Step(holding=99, unit_id=1, value=0), late_ms))
                await link.read(ReadPoint(holding=10, unit_id=1))
        found = [(await persist(lambda at=at: link.read(ReadPoint(holding=at, unit_id=1)))).number for at in (11, 12)]
        with pytest.raises(RefusedError, match="no such address"):
            await persist(lambda: link.read(ReadPoint(holding=500, unit_id=1)))
        link.close()
        return found

    with rtu_line(rtu_device, scheme) as (url, _):
        link = ModbusLink(LinkSection(url=url, timeout_s=0.2))
        assert asyncio.run(asyncio.wait_for(trial(link), PATIENCE_S)) == [1011, 1012]


@pytest.mark.parametrize(
    "models",
    [
        {103: (50, {14: 0x10000 - 1250, 15: 1}), 713: (7, {4: 615, 8: 0xFFFF})},
        {802: (62, {11: 6150, 56: 0xFFFE}), 701: (153, {10: 0x10000 - 125, 116: 2})},
    ],
    ids=["103 and 713", "701 and 802"],
)
def test_a_sunspec_store_needs_three_lines(run, field, orders, models):
    at = sunspec(field, 1, models | {704: (65, {55: 1})})
    run(device("battery", 'profile = "sunspec-store"'), plant=tcp(field.modbus()))
    orders.reading("battery", power_kw=-12.5, soc=0.615, available=True)
    orders.order("battery", -40.0)
    field.wait_for({at(704, 22): 1})
    setting = cells(at(704, 24), words("i", -4000)) | {at(704, 23): 1, at(704, 30): 0} | cells(at(704, 31), [0, 120])
    assert field.writes() == [*setting.items(), (at(704, 22), 1)]
    field.set({at(103, 14): 0x8000, at(713, 4): 0xFFFF} if 103 in models else {at(701, 10): 0x8000, at(802, 11): 65535})
    orders.reading("battery", without=["power_kw", "soc"])
    orders.pause("battery")
    field.wait_for({at(704, 22): 0})


def test_a_scale_register_that_would_overflow_rejects_the_schedule(run, field, orders):
    sunspec(field, 1, {103: (50, {}), 713: (7, {}), 704: (65, {55: 0x10000 - 5})})
    run(device("battery", 'profile = "sunspec-store"'), plant=tcp(field.modbus()))
    orders.reading("battery", available=True)
    assert "does not fit" in orders.answer("battery", orders.schedule("battery", 40.0))["reason"]
    assert field.writes() == []


def test_sunspec_inverter_and_meters_and_the_renewables_limit(run, field, orders):
    at = sunspec(field, 1, {101: (50, {14: 3000, 15: 1}), 704: (65, {})})
    sunspec(field, 2, {203: (105, {18: 850, 22: 2})})
    devices = device("renewables", 'profile = "sunspec-inverter"')
    devices += device("grid", "unit_id = 2", 'profile = "sunspec-meter"', "read.power_kw.scale = -0.001")
    devices += device("main_meter", "unit_id = 2", 'profile = "sunspec-load-meter"')
    run(devices, plant=tcp(field.modbus()))
    orders.order("renewables", 30.0, output_limit_kw=None)
    for name, values in {
        "renewables": {"power_kw": 30},
        "grid": {"power_kw": -85},
        "loads": {"electric_kw": 85},
    }.items():
        orders.reading(name, **values)
    assert field.writes() == []
    orders.order("renewables", 30.0, output_limit_kw=20.0)
    field.wait_for({at(704, 22): 1, at(704, 25): 20_000})
    orders.order("renewables", 30.0, output_limit_kw=None)
    field.wait_for({at(704, 22): 0})


def test_no_limit_is_max_and_several_inverters_share_one(run, field, orders):
    field.set({"1/holding/0": 0, "2/holding/0": 0})
    share = "holding = 0, max = 300, table = [[0, 0], [300, 100]]"
    run(
        device("renewables", f"write.output_limit_kw = [{{ {share} }}, {{ unit_id = 2, scale = 0.1, {share} }}]"),
        plant=tcp(field.modbus()),
    )
    for limit_kw, percent in ((150.0, 50), (None, 100), (0.0, 0), (320.0, 100)):
        orders.order("renewables", 100.0, output_limit_kw=limit_kw)
        field.wait_for({"1/holding/0": percent, "2/holding/0": 10 * percent})


@pytest.fixture
def building(field):
    field.set({"analog-input,7": 50, "analog-value,3": 100, "binary-value,1": 0})
    return f"bacnet://127.0.0.1:{field.bacnet()}"


def test_bacnet_commands_at_its_priority_takes_it_again_and_relinquishes(run, building, field, orders):
    run(CHILLER, building=building)
    orders.reading("chiller", power_kw=175.85, available=True)
    orders.order("chiller", 280.0)
    field.wait_for({DEMAND: 70, RUN: 1})
    field.wait_for_reads(20)
    field.set({DEMAND: None, RUN: None})  # a restart
    field.wait_for({DEMAND: 70, RUN: 1})
    orders.order("chiller", 0.0)
    field.wait_for({RUN: 0})
    orders.pause("chiller")
    field.wait_for({DEMAND: None, RUN: None})
    assert (field.writes(DEMAND), field.writes(RUN)) == ([70, 70, None], [1, 1, 0, None])


def test_a_higher_priority_is_an_operator_and_a_lower_is_not(run, building, field, orders, caplog):
    field.set({"analog-value,3@16": 90, "binary-value,1@6": 0})
    run(CHILLER + "hand_back_s = 0.2", building=building)
    orders.order("chiller", 280.0)
    field.wait_for({RUN: 1})
    field.set({"analog-value,3@8": 55})
    orders.reading("chiller", available=False)
    orders.order("chiller", 0.0)  # as the daemon does for a device that is out
    field.wait_for_reads(20)
    assert field.writes(RUN) == [1, None] and "an operator commands object analog-value,3 at priority 8" in caplog.text
    field.set({"analog-value,3@8": None})
    field.wait_for({RUN: 0})
    orders.reading("chiller", available=True)


def test_bacnets_errors_and_silence(run, building, field, orders, caplog):
    run(CHILLER + 'read.soc = { object = "analog-input,99" }', timeout_s=0.15, building=building)
    orders.reading("chiller", without=["soc"], power_kw=175.85)
    field.fault("analog-input,7", flagged=True)
    orders.reading("chiller", without=["power_kw"], available=True)
    field.fault("analog-input,7")
    field.fault("bacnet", late_s=0.5)
    orders.reading("chiller", without=["power_kw"], available=False)
    field.fault("bacnet")
    orders.reading("chiller", power_kw=175.85, available=True)
    field.fault("analog-value,3", read_only=True)
    orders.order("chiller", 280.0)
    wait_until(lambda: "write-access-denied" in caplog.text)
    field.fault("analog-value,3")
    assert "unknown-object" in caplog.text and 1 not in field.writes(RUN)


def test_a_late_bacnet_reply_is_not_taken_for_the_next(building, field):
    async def trial():
        slow, other = ReadPoint(object="analog-input,7"), ReadPoint(object="analog-value,3")
        link, found = BacnetLink(LinkSection(url=building, timeout_s=0.05)), set()
        field.fault("analog-input,7", late_s=0.5)
        with pytest.raises(UnreachableError):
            for _ in range(10):
                await link.read(slow)
        await asyncio.to_thread(wait_until, lambda: field.call("counts")["reads"] >= 2)
        field.fault("analog-input,7")
        field.set({"analog-input,7": 60})
        until = time.monotonic() + 0.7
        while time.monotonic() < until or len(found) < 2:
            for point in (slow, other):
                with suppress(UnreachableError):
                    found.add((point.object, (await link.read(point)).number))
        link.close()
        return found

    assert asyncio.run(asyncio.wait_for(trial(), PATIENCE_S)) == {("analog-input,7", 60), ("analog-value,3", 100)}


def test_a_taken_bacnet_port_is_named(run, building, caplog):
    run(CHILLER, building=f"{building}?local_port={building.rpartition(':')[2]}")
    wait_until(lambda: "local_port is taken" in caplog.text)


def test_values_on_topics_keep_their_time_and_grow_stale(run, orders, caplog):
    orders.publish("field/heat", "999", retain=True)
    stale = 'read.pv_kw = { topic = "field/silent", max_age_s = 0.01 }'
    heat = device("heat_meter", 'reports_as = "loads"', stale, 'read.heat_kw = { topic = "field/heat" }', link="boxes")
    cold = device("loads", 'read.cooling_kw = { topic = "field/cold", key = "d.v", scale = 2 }', link="boxes")
    pump = device("pump", 'read.available = { topic = "field/pump", max_age_s = 1 }', link="boxes")
    run(heat + cold + pump, boxes="mqtt")
    before = dt.datetime.now(dt.UTC)
    for topic, payload in {"heat": " 120.5\r\n", "cold": '{"d": {"v": "40"}}'}.items():
        orders.publish(f"field/{topic}", payload)
    wait_until(
        lambda: orders.publish("field/pump", "ON") and any(each["available"] for each in orders.readings("pump"))
    )
    orders.reading("pump", available=False)
    orders.publish("field/cold", '{"d": null}')
    wait_until(lambda: "not JSON with the key d.v" in caplog.text)
    readings = orders.readings("loads")
    assert all(dt.datetime.fromisoformat(each.pop("time")) >= before for each in readings)
    assert sorted(readings, key=str) == [{"cooling_kw": 80}, {"heat_kw": 120.5}]


def test_orders_on_topics_are_not_retained_and_a_stop_without_a_broker_says_so(run, broker, orders, monkeypatch):
    write = 'write.power_kw = { topic = "field/set", key = "v", scale = 0.1 }'
    steps = ('take = { topic = "field/mode", value = "remote" }', 'release = { topic = "field/mode", value = 0 }')
    gateway = run(device("boiler", write, *steps, link="boxes"), boxes="mqtt")
    orders.order("boiler", 12.5)
    orders.wait_for("field/set")
    orders.pause("boiler")
    orders.wait_for("field/mode", lambda message: message.payload == b"0")
    assert [message.payload for message in orders.received("field/#")] == [b"remote", b'{"v": 125}', b"0"]
    with type(orders)(broker, "field/#") as late:
        assert late.catch_up().received() == []
    orders.order("boiler", 10.0)
    orders.wait_for("field/set", lambda message: message.json == {"v": 100})
    monkeypatch.setattr("dispatcher.gateway.service.RELEASE_LIMIT_S", 0.3)
    broker.stop()
    assert gateway.stop() == ["boiler"]


def test_masked_writes_to_one_register_do_not_undo_each_other(field):
    async def trial(link):
        await asyncio.gather(*(link.write(Step(holding=8, unit_id=1, mask=mask, value=0), 0) for mask in (1, 2)))
        link.close()

    field.set({"1/holding/8": 7})
    asyncio.run(trial(ModbusLink(LinkSection(url=tcp(field.modbus()), timeout_s=20))))
    assert field["1/holding/8"] == 4


def test_a_late_rtu_reply_to_a_write_is_not_taken_for_the_next():
    async def trial():
        async with unruly_rtu_unit(busy=True) as (url, registers):
            link, remote = ModbusLink(LinkSection(url=url, timeout_s=0.15)), Step(holding=199, unit_id=1, value=1)
            with pytest.raises(UnreachableError):
                await link.write(remote, 1)
            while True:
                with suppress(UnreachableError):
                    await link.write(remote, 0)
                    link.close()
                    return registers[199]

    assert asyncio.run(asyncio.wait_for(trial(), PATIENCE_S)) == 0


def test_a_unit_that_ignores_function_17_is_read_again_after_a_lost_frame(monkeypatch):
    async def trial():
        async with unruly_rtu_unit(busy=False) as (url, registers):
            link, registers[5] = ModbusLink(LinkSection(url=url, timeout_s=0.15)), 55
            while True:
                with suppress(UnreachableError):
                    found = await link.read(ReadPoint(holding=5, unit_id=1))
                    link.close()
                    return found.number

    monkeypatch.setattr("dispatcher.gateway.modbus.LATE_TIMEOUTS", 10**6)  # so that waiting it out is no way
    assert asyncio.run(asyncio.wait_for(trial(), PATIENCE_S)) == 55


def test_priorities_that_cannot_be_read_are_named_once(run, building, field, caplog):
    run(CHILLER.replace("analog-value,3", "analog-input,7"), building=building)
    wait_until(lambda: "no operator is seen" in caplog.text)
    field.wait_for_reads(20)
    assert caplog.text.count("no operator is seen") == 1


def test_a_release_on_a_topic_comes_again_when_the_box_is_heard(run, orders, caplog, monkeypatch):
    def releases():
        return [message.payload for message in orders.received("field/mode")].count(b"0")

    points = ('read.power_kw = { topic = "field/kw" }', 'write.power_kw = { topic = "field/set" }')
    gateway = run(device("boiler", *points, 'release = { topic = "field/mode", value = 0 }', link="box"), box="mqtt")
    orders.order("boiler", 12.5)
    orders.wait_for("field/set")
    orders.pause("boiler")
    wait_until(lambda: "released to local control" in caplog.text)
    for power_kw in (1, 2, 3):
        orders.publish("field/kw", str(power_kw))
        wait_until(lambda kw=power_kw: any(each.get("power_kw") == kw for each in orders.readings("boiler")))
    assert releases() == 2

    async def silent(*_):
        raise UnreachableError("nothing has come")

    orders.order("boiler", 10.0)
    orders.wait_for("field/set", lambda message: message.payload == b"10")
    monkeypatch.setattr("dispatcher.gateway.broker.TopicLink.read", silent)
    orders.reading("boiler", available=False)
    monkeypatch.setattr("dispatcher.gateway.service.RELEASE_LIMIT_S", 0.3)
    assert gateway.stop() == ["boiler"]


def test_a_lost_bacnet_answer_before_a_start_is_a_silence_and_no_failure(run, building, field, orders, monkeypatch):
    async def may_start(device, links):
        with monkeypatch.context() as patch:
            if not tries:
                patch.setattr(BacnetLink, "read", silent)
            tries.append(device)
            return await original(device, links)

    async def silent(*_):
        raise UnreachableError("it gave no answer")

    original, tries = interlocks.may_start, []
    monkeypatch.setattr(interlocks, "may_start", may_start)
    monkeypatch.setattr("dispatcher.gateway.driver.FAILED_S", 3600)
    run(CHILLER + 'read.available = { object = "analog-input,7" }', building=building)
    orders.order("chiller", 280.0)
    field.wait_for({RUN: 1})
    assert all(each.get("available", True) for each in orders.readings("chiller"))
