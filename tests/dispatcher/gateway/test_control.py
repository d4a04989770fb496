"""Taking, following and releasing a made-up Modbus battery and engine, served by modbus-serial."""

import datetime as dt
import json
import signal

import pytest

from dispatcher.gateway import driver
from tests.support.broker import wait_until
from tests.support.field import cells, words
from tests.support.gateway import ROOT, GatewayProcess, Orders, write_gateway

REMOTE, SETPOINT, BEAT, COMMAND, SWITCH, READY = (f"1/holding/{at}" for at in (199, 200, 210, 300, 6, 5))
BATTERY = """
[devices.battery]
link = "plant"
poll_s = 0.05
read.power_kw = { input = 100, type = "float32", words = "low-first", scale = 0.001 }
read.soc = { holding = 13, scale = 0.001, invalid = [65535] }
read.available = { holding = 5, mask = 1 }
read.local = { holding = 6 }
write.power_kw = { holding = 200, type = "int16", scale = -0.1, min = -80, max = 80, dead_band = 1 }
take = [{ holding = 199, value = 1 }]
release = [{ holding = 199, value = 0 }]
"""
ENGINE = """
[devices.engine]
link = "plant"
poll_s = 0.05
read.available = { holding = 5 }
write.power_kw = { holding = 200, min = 40, max = 80 }
take = [{ holding = 199, value = 1 }]
start = [{ holding = 300, value = [7, 65528] }]
stop = [{ holding = 301, value = 9 }, { holding = 300, value = 2 }]
release = [{ holding = 199, value = 0 }]
"""
SWITCHED = ENGINE + "read.local = { holding = 6 }\n"
CRANKED = SWITCHED.replace("start = [", "start = [{ holding = 210, value = 1, wait_s = 60 }, ")
POLLS = 20  # reads, which are some four polls


@pytest.fixture
def port(field):
    field.set(dict.fromkeys([REMOTE, SETPOINT, BEAT, COMMAND, SWITCH, "1/holding/301"], 0))
    field.set({READY: 3, "1/holding/13": 512} | cells("1/input/100", words("f", -36500, low_first=True)))
    return field.modbus(most_connections=1)


@pytest.fixture
def plant(port):
    return f"modbus-tcp://127.0.0.1:{port}"


def charge(field, orders):
    orders.order("battery", -36.8)
    field.wait_for({REMOTE: 1, SETPOINT: 368})


def logged(caplog, words):
    wait_until(lambda: words in caplog.text, words)


def test_it_reads_takes_control_and_writes_only_changes(run, plant, field, orders):
    run(BATTERY, plant=plant)
    before = dt.datetime.now(dt.UTC)
    reading = orders.reading("battery", power_kw=-36.5, soc=0.512, available=True)
    assert before - dt.timedelta(seconds=2) < dt.datetime.fromisoformat(reading["time"]) <= dt.datetime.now(dt.UTC)
    charge(field, orders)
    for power_kw, written in ((-36.8, 368), (-37.7, 368), (-37.9, 379), (0.5, 65531), (0.0, 0)):
        orders.order("battery", power_kw)
        field.wait_for({SETPOINT: written})
        field.wait_for_reads(POLLS)
    assert field.writes() == [(REMOTE, 1), (SETPOINT, 368), (SETPOINT, 379), (SETPOINT, 65531), (SETPOINT, 0)]
    assert field.call("counts")["connections"] == 1


def test_nothing_is_written_without_a_live_order_to_follow(run, plant, field, orders, caplog):
    field.set({REMOTE: 1})  # as another system has it
    gateway = run(BATTERY + "heartbeat = { holding = 210, every_s = 0.1 }", plant=plant)
    assert orders.answer("battery", orders.schedule("battery", 10.0, mode="shadow"))["status"] == "accepted"
    for keys in ({"mode": "shadow"}, {"role": "balance"}):
        orders.order("battery", 20.0, **keys)
        field.wait_for_reads(POLLS)
    assert (gateway.stop(), field.writes()) == ([], [])
    assert caplog.text.count("holding 199 is already set") == 1


@pytest.mark.parametrize("ending", ["pause", "balance", "the lease", "stop"])
def test_it_releases_once_and_its_heartbeat_ends(run, plant, field, orders, ending):
    gateway = run(BATTERY + "heartbeat = { holding = 210, every_s = 0.1 }", plant=plant)
    charge(field, orders)
    wait_until(lambda: field.writes(BEAT)[:3] == [1, 2, 3])
    {
        "pause": lambda: orders.pause("battery"),
        "balance": lambda: orders.order("battery", -36.8, role="balance"),
        "the lease": lambda: setattr(gateway, "ahead", dt.timedelta(seconds=181)),
        "stop": gateway.stop,
    }[ending]()
    field.wait_for({REMOTE: 0})
    if ending != "stop":
        field.wait_for_reads(POLLS)
    assert (gateway.stop(), field.writes(REMOTE), field.writes()[-1]) == ([], [1, 0], (REMOTE, 0))


@pytest.mark.parametrize(
    ("point", "power_kw", "reason"),
    [("", 80.5, "80.5 is above max, 80"), ("", -81.0, "below min"), (", min = -80, max = 80", 3300.0, "does not fit")],
)
def test_a_schedule_that_cannot_be_written_is_rejected(run, plant, field, orders, point, power_kw, reason):
    run(BATTERY.replace(point, ""), plant=plant)
    answer = orders.answer("battery", orders.schedule("battery", 10.0, power_kw))
    assert answer["status"] == "rejected" and reason in answer["reason"]
    orders.order("battery", power_kw)
    field.wait_for_reads(POLLS)
    assert field.writes() == []


def test_an_engine_starts_and_stops_with_its_sequences(run, plant, field, orders):
    run(ENGINE, plant=plant)
    assert orders.answer("engine", orders.schedule("engine", 60.0, 0.0))["status"] == "accepted"
    field.wait_for({COMMAND: 7})
    field.set({COMMAND: 0})  # it clears its command, which is no restart
    orders.order("engine", 70.0)
    field.wait_for({SETPOINT: 70})
    field.wait_for_reads(POLLS)
    orders.order("engine", 0.0)
    field.wait_for({COMMAND: 2})
    started = [(REMOTE, 1), (SETPOINT, 60), (COMMAND, 7), ("1/holding/301", 65528)]
    assert field.writes() == [*started, (SETPOINT, 70), ("1/holding/301", 9), (COMMAND, 2)]


def test_an_engine_that_reports_a_fault_is_not_started(run, plant, field, orders):
    field.set({READY: 0})
    run(ENGINE, plant=plant)
    orders.order("engine", 60.0)
    orders.reading("engine", available=False)
    field.wait_for({SETPOINT: 60})
    field.wait_for_reads(POLLS)
    assert field.writes(COMMAND) == []
    field.set({READY: 1})
    field.wait_for({COMMAND: 7})


def test_a_pause_in_the_middle_of_a_sequence_starts_nothing(run, plant, field, orders):
    run(ENGINE.replace("199, value = 1", "199, value = 1, wait_s = 60"), plant=plant)
    orders.order("engine", 60.0)
    field.wait_for({REMOTE: 1})
    orders.pause("engine")
    field.wait_for({REMOTE: 0})
    assert field.writes() == [(REMOTE, 1), (REMOTE, 0)]


def test_a_pause_during_a_write_whose_answer_is_lost_still_releases(run, plant, field, orders):
    run(BATTERY, timeout_s=0.5, plant=plant)
    field.fault(REMOTE, late_s=5)
    orders.order("battery", -36.8)
    field.wait_for({REMOTE: 1})
    orders.pause("battery")
    field.wait_for({REMOTE: 0})
    field.fault(REMOTE)
    assert field.writes(SETPOINT) == []


def test_a_spent_budget_releases_outlives_a_restart_and_comes_back(run, plant, field, orders, caplog, monkeypatch):
    monkeypatch.setattr(driver, "FAILED_S", 0.1)
    gateway = run(BATTERY + "writes_per_day = 4", plant=plant)
    # With half of it used, a change of under 5 % of 80 kW waits.
    for power_kw, written in ((-10.0, 100), (-12.0, 120), (-14.0, 120), (-20.0, 200), (-30.0, 300)):
        orders.order("battery", power_kw)
        field.wait_for({SETPOINT: written})
        field.wait_for_reads(POLLS)
    orders.order("battery", -40.0)
    field.wait_for({REMOTE: 0})
    orders.reading("battery", available=False)
    assert "4 writes for 24 hours are used up" in caplog.text
    gateway.stop()
    gateway = run(BATTERY + "writes_per_day = 4", plant=plant)
    orders.schedule("battery", *[-50.0] * 30)
    orders.reading("battery", available=False)
    assert (field.writes(SETPOINT), field.writes(REMOTE)) == ([100, 120, 200, 300], [1, 0])
    gateway.ahead = dt.timedelta(hours=26)
    field.wait_for({REMOTE: 1, SETPOINT: 500})
    orders.reading("battery", available=True)


def test_a_point_that_asks_to_be_refreshed_has_no_budget(run, plant, field, orders):
    run(BATTERY.replace("dead_band = 1", "refresh_s = 0.1") + "writes_per_day = 2", plant=plant)
    charge(field, orders)
    wait_until(lambda: field.writes(SETPOINT)[:5] == [368] * 5)
    assert field.writes(REMOTE) == [1]


def test_it_takes_control_again_after_a_restart_and_spares_a_stored_setpoint(run, plant, port, field, orders):
    run(BATTERY, plant=plant)
    charge(field, orders)
    field.call("switch_off", port)
    orders.reading("battery", without=["power_kw", "soc"], available=False)
    field.set({REMOTE: 0})
    field.call("serve_modbus", port, 1)
    field.wait_for({REMOTE: 1})
    orders.reading("battery", available=True)
    assert field.writes(SETPOINT) == [368]


def test_a_silent_revert_is_undone_but_another_writer_is_not_fought(run, plant, field, orders, caplog):
    run(BATTERY, plant=plant)
    for _ in range(4):
        charge(field, orders)
        field.set({SETPOINT: 50})
    orders.reading("battery", available=False)
    field.wait_for({REMOTE: 0})
    field.wait_for_reads(POLLS)
    assert (field.writes(SETPOINT), field[SETPOINT]) == ([368] * 4, 50)
    assert "holding 200 keeps changing" in caplog.text


def test_a_command_that_clears_itself_or_cannot_be_read_is_no_restart(run, plant, field, orders):
    field.fault(REMOTE, forgets=True)
    field.fault(SETPOINT, write_only=True)
    run(BATTERY, plant=plant)
    orders.order("battery", -36.8)
    field.wait_for({SETPOINT: 368})
    field.wait_for_reads(POLLS)
    assert field.writes() == [(REMOTE, 1), (SETPOINT, 368)]


def test_a_local_switch_is_reported_and_not_fought(run, plant, field, orders, caplog):
    run(BATTERY, plant=plant)
    charge(field, orders)
    field.set({SWITCH: 1})
    orders.reading("battery", available=False)
    field.wait_for({REMOTE: 0})
    field.set({SETPOINT: 50})
    orders.order("battery", -20.0)
    field.wait_for_reads(POLLS)
    assert field.writes()[2:] == [(REMOTE, 0)] and "its switch is on local" in caplog.text
    field.set({SWITCH: 0})
    field.wait_for({REMOTE: 1, SETPOINT: 200})
    orders.reading("battery", available=True)


def test_a_refused_write_releases_and_is_reported(run, plant, field, orders, caplog):
    field.fault(SETPOINT, read_only=True)
    run(BATTERY, plant=plant)
    orders.order("battery", -36.8)
    orders.reading("battery", available=False)
    assert field.writes() == [(REMOTE, 1), (REMOTE, 0)]
    assert "holding 200 cannot be written: it refuses this value (Modbus exception 3)" in caplog.text


def test_tries_that_keep_failing_end_with_the_budget(run, plant, field, orders, caplog, monkeypatch):
    monkeypatch.setattr(driver, "FAILED_S", 0.01)
    run(BATTERY + "heartbeat = { holding = 999, every_s = 1 }\nwrites_per_day = 3", plant=plant)
    orders.order("battery", -36.8)
    logged(caplog, "are used up")
    field.wait_for_reads(POLLS)
    assert field.writes() == [(REMOTE, 0)] * 3


def test_a_release_goes_on_past_a_step_that_is_refused(run, plant, field, orders, caplog):
    gateway = run(BATTERY.replace("release = [", "release = [{ holding = 210, value = 0 }, "), plant=plant)
    charge(field, orders)
    field.fault(BEAT, read_only=True)
    orders.pause("battery")
    field.wait_for({REMOTE: 0})
    logged(caplog, "NOT RELEASED")
    field.fault(BEAT)
    assert gateway.stop() == []


def test_a_release_that_local_mode_refused_comes_as_the_switch_is_turned_back(
    run, plant, field, orders, caplog, monkeypatch
):
    monkeypatch.setattr(driver, "FIRST_RETRY_S", 3600)
    run(BATTERY, plant=plant)
    charge(field, orders)
    field.fault(REMOTE, read_only=True)
    field.set({SWITCH: 1})
    orders.reading("battery", available=False)
    orders.pause("battery")
    logged(caplog, "NOT RELEASED")
    field.fault(REMOTE)
    field.set({SWITCH: 0})
    field.wait_for({REMOTE: 0})


def test_a_device_that_is_off_during_a_pause_is_released_when_it_is_back(run, plant, port, field, orders, caplog):
    run(BATTERY, plant=plant)
    charge(field, orders)
    field.call("switch_off", port)
    orders.pause("battery")
    logged(caplog, "NOT RELEASED")
    field.call("serve_modbus", port, 1)
    field.wait_for({REMOTE: 0})


def test_a_release_that_the_device_loses_is_sent_once_more(run, plant, field, orders):
    run(BATTERY, plant=plant)
    charge(field, orders)
    field.fault(REMOTE, forgets=True)  # as when it restarts before it has stored the write
    orders.pause("battery")
    wait_until(lambda: len(field.writes(REMOTE)) == 3)
    field.wait_for_reads(POLLS)
    assert field.writes(REMOTE) == [1, 0, 0]


def test_a_stop_names_what_it_could_not_release_and_the_next_start_does_it(
    run, plant, port, field, orders, monkeypatch
):
    monkeypatch.setattr("dispatcher.gateway.device.FIRST_ORDER_S", 0)
    monkeypatch.setattr("dispatcher.gateway.service.RELEASE_LIMIT_S", 0.2)
    gateway = run(BATTERY, plant=plant)
    charge(field, orders)
    field.call("switch_off", port)
    assert gateway.stop() == ["battery"]
    field.call("serve_modbus", port, 1)
    run(BATTERY, plant=plant)
    field.wait_for({REMOTE: 0})


def test_it_keeps_its_order_while_the_broker_is_down_and_hears_the_next(run, plant, field, broker, orders):
    gateway = run(BATTERY, plant=plant).gateway
    charge(field, orders)
    broker.stop()
    wait_until(lambda: gateway.broker.problem)
    field.wait_for_reads(POLLS)
    back = dt.datetime.now(dt.UTC)
    broker.start()
    with Orders(broker) as again:
        wait_until(lambda: not gateway.broker.problem)
        again.order("battery", -10.0)
        field.wait_for({SETPOINT: 100})
        assert dt.datetime.fromisoformat(wait_until(lambda: again.readings("battery"))[0]["time"]) > back
    assert field.writes(REMOTE) == [1]


def test_a_crash_is_taken_over_or_cleared_and_sigterm_needs_no_broker(tmp_path, plant, field, broker, orders):
    path = write_gateway(tmp_path, broker, {"plant": plant}, BATTERY, timeout_s=20)
    orders.schedule("battery", -36.8)
    with GatewayProcess(path) as gateway:
        field.wait_for({REMOTE: 1, SETPOINT: 368})
        gateway.stop(signal.SIGKILL)
    with GatewayProcess(path) as gateway:
        wait_until(lambda: "took control" in gateway.log)
        gateway.stop(signal.SIGKILL)
    assert (field.writes(REMOTE), field.writes(SETPOINT)) == ([1, 1], [368])
    orders.schedule("battery", -36.8, mode="shadow")
    with GatewayProcess(path) as gateway:
        field.wait_for({REMOTE: 0})
        charge(field, orders)
        broker.freeze()
        assert gateway.stop() == 0
        broker.thaw()
    assert field[REMOTE] == 0 and json.loads((tmp_path / "state" / "gateway.json").read_text())["held"] == []


def test_a_damaged_state_releases_and_a_second_gateway_is_refused(run, tmp_path, plant, field, caplog, monkeypatch):
    monkeypatch.setattr("dispatcher.gateway.device.FIRST_ORDER_S", 0)
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "gateway.json").write_bytes(b"\0\xff")
    field.set({REMOTE: 1})
    run(BATTERY, plant=plant)
    field.wait_for({REMOTE: 0})
    assert "is damaged" in caplog.text
    with pytest.raises(OSError, match="another gateway is running"):
        run(BATTERY, plant=plant)


def test_control_is_not_taken_if_that_cannot_be_noted(run, tmp_path, plant, field, orders, caplog):
    run(BATTERY, plant=plant)
    (tmp_path / "state" / "gateway.json.new").mkdir()
    orders.order("battery", -36.8)
    orders.reading("battery", available=False)
    assert "state.path cannot be written" in caplog.text and field.writes() == []


def start(field, orders):
    orders.order("engine", 60.0)
    field.wait_for({COMMAND: 7})


@pytest.mark.parametrize("event", ["0 kW", "local"])
def test_a_start_that_waits_is_polled_refreshed_and_given_up(run, plant, field, orders, event):
    run(CRANKED.replace("max = 80", "max = 80, refresh_s = 0.1"), plant=plant)
    orders.order("engine", 60.0)
    field.wait_for({BEAT: 1})
    orders.reading("engine", available=True)
    wait_until(lambda: len(field.writes(SETPOINT)) > 1)
    orders.order("engine", 0.0) if event == "0 kW" else field.set({SWITCH: 1})
    wait_until(lambda: 0 in field.writes(REMOTE))
    field.wait_for_reads(POLLS)
    assert set(field.writes(COMMAND)) == ({2} if event == "0 kW" else set())


@pytest.mark.parametrize("change", [{SWITCH: 1}, {READY: 0}], ids=["local", "a trip"])
def test_the_interlocks_are_read_after_a_wait(run, plant, field, orders, monkeypatch, change):
    async def wait(*_):
        field.set(change)

    monkeypatch.setattr(driver.Driver, "_wait", wait)
    run(CRANKED, plant=plant)
    orders.order("engine", 60.0)
    wait_until(lambda: 0 in field.writes(REMOTE))
    assert (field.writes(BEAT), field.writes(COMMAND)) == ([1], [])


def test_the_switch_is_read_before_a_start_however_old_the_last_poll(run, plant, field, orders, caplog):
    run(SWITCHED.replace("poll_s = 0.05", "poll_s = 300"), plant=plant)
    wait_until(lambda: orders.readings("engine"))
    orders.order("engine", 0.0)
    logged(caplog, "engine: stopped")
    field.set({SWITCH: 1})
    orders.order("engine", 60.0)
    field.wait_for({REMOTE: 0})
    assert (field.writes(SETPOINT), field.writes(COMMAND)) == ([], [2])


def test_an_engine_whose_word_cannot_be_read_is_unavailable(run, plant, field, orders, caplog):
    field.set({READY: None})
    run(ENGINE, plant=plant)
    orders.order("engine", 60.0)
    wait_until(lambda: any(each.get("available") is False for each in orders.readings("engine")))
    assert field.writes() == [] and "it is not started, since read.available" in caplog.text


def test_an_engine_that_somebody_takes_over_is_not_started_again(run, plant, field, orders):
    run(ENGINE, plant=plant)
    start(field, orders)
    field.set({REMOTE: 0, COMMAND: 2})
    orders.reading("engine", available=False)
    field.wait_for_reads(POLLS)
    assert (field.writes(COMMAND), field.writes(REMOTE)) == ([7], [1, 0])


@pytest.mark.parametrize("restarted", [False, True])
def test_after_a_silence_only_a_restart_is_a_reason_to_start(run, plant, port, field, orders, caplog, restarted):
    run(ENGINE, plant=plant)
    start(field, orders)
    logged(caplog, "engine: started")
    field.call("switch_off", port)
    orders.reading("engine", available=False)
    field.set({COMMAND: 0, REMOTE: int(not restarted)})
    field.call("serve_modbus", port, 1)
    wait_until(lambda: field.writes(REMOTE) == [1, 1])
    orders.reading("engine", available=True)
    field.wait_for_reads(POLLS)
    assert field.writes(COMMAND) == [7] * (1 + restarted)


@pytest.mark.parametrize("ending", ["the plan", "an operator's order"])
def test_a_machine_that_is_handed_back_is_not_stopped_for_having_been_out(run, plant, field, orders, ending):
    run(SWITCHED, plant=plant)
    start(field, orders)
    field.set({SWITCH: 1})
    orders.reading("engine", available=False)
    orders.order("engine", 0.0)  # as the daemon does for a device that is out
    orders.answer("engine", orders.schedule("engine", 0.0))  # so the order has come
    field.set({SWITCH: 0})
    orders.reading("engine", available=True)
    field.wait_for_reads(POLLS)
    assert (field.writes(COMMAND), field[REMOTE]) == ([7], 0)
    if ending == "the plan":
        orders.order("engine", 70.0)
        field.wait_for({REMOTE: 1, SETPOINT: 70})
    orders.order("engine", 0.0, source="plan" if ending == "the plan" else "operator")
    field.wait_for({COMMAND: 2})


@pytest.mark.parametrize("obstacle", ["the budget", "a refusal"])
def test_nothing_about_the_setpoint_holds_back_a_stop(run, plant, field, orders, obstacle):
    run(ENGINE.replace("min = 40, ", "") + "writes_per_day = 1", plant=plant)
    start(field, orders)
    field.fault(SETPOINT, read_only=obstacle == "a refusal")
    orders.order("engine", 0.0)
    field.wait_for({COMMAND: 2, SETPOINT: 0 if obstacle == "the budget" else 60})


def test_a_unit_that_refuses_every_read_is_unavailable(run, plant, field, orders):
    run(BATTERY.replace("read.local = { holding = 6 }", "").replace("read.available", "# "), plant=plant)
    field.fault(1, exception=4)
    orders.reading("battery", available=False)
    field.fault(1)
    orders.reading("battery", available=True)


def test_it_answers_for_no_device_that_it_has_not_reached_or_only_meters(run, plant, port, field, orders):
    field.call("switch_off", port)
    meter = 'link = "plant"\npoll_s = 0.05\nread.power_kw = { holding = 13 }\n'
    run(f"[devices.grid]\n{meter}[devices.pump]\n{meter}meter_only = true{BATTERY}", plant=plant)
    plan_id = orders.schedule("grid", 10.0)
    assert orders.answer("battery", orders.schedule("battery", 90.0))["status"] == "rejected"
    assert orders.received(f"{ROOT}ack/grid") == []
    field.call("serve_modbus", port, 1)
    assert orders.answer("grid", plan_id)["status"] == "accepted"
    orders.reading("pump", without=["available"], power_kw=512)
    orders.schedule("pump", 10.0)
    orders.answer("grid", orders.schedule("grid", 10.0))
    assert orders.received(f"{ROOT}ack/pump") == []


def test_a_wrong_clock_is_named(run, plant, orders, caplog):
    gateway = run(BATTERY, plant=plant)
    for ahead_s, said in ((-150, "Check this computer's clock"), (0, "come in time"), (200, "setpoints are ignored")):
        caplog.clear()
        gateway.ahead = dt.timedelta(seconds=ahead_s)
        orders.pause("battery")
        logged(caplog, said)


def test_a_release_that_is_owed_goes_only_where_control_was_taken(run, plant, port, field, orders, caplog, monkeypatch):
    monkeypatch.setattr("dispatcher.gateway.device.FIRST_ORDER_S", 0)
    monkeypatch.setattr("dispatcher.gateway.service.RELEASE_LIMIT_S", 0)
    field.set({"2/holding/199": 1, "2/holding/5": 1, "2/holding/6": 0})
    gateway = run(BATTERY, plant=plant)
    charge(field, orders)
    field.call("switch_off", port)
    assert gateway.stop() == ["battery"]
    field.call("serve_modbus", port, None)
    gateway = run(BATTERY + "unit_id = 2", plant=plant)
    orders.reading("battery", available=True)
    assert (gateway.stop(), field["2/holding/199"]) == (["battery"], 1)
    assert "no longer leads to it (unit 1 at" in caplog.text
    run(BATTERY, plant=plant)
    field.wait_for({REMOTE: 0})


def test_a_write_that_local_mode_refused_does_not_outlast_the_hand_back(run, plant, field, orders, caplog):
    run(SWITCHED, plant=plant)
    start(field, orders)
    field.fault(SETPOINT, read_only=True)  # the switch has turned, and no poll has seen it yet
    orders.order("engine", 70.0)
    logged(caplog, "holding 200 cannot be written")
    field.set({SWITCH: 1})
    logged(caplog, "its switch is on local")
    orders.order("engine", 0.0)
    orders.answer("engine", orders.schedule("engine", 0.0))  # so the order has come
    field.fault(SETPOINT)
    field.set({SWITCH: 0})
    orders.reading("engine", available=True)
    assert field.writes(COMMAND) == [7]


def test_a_spent_budget_holds_back_no_stop_after_a_silence(run, plant, port, field, orders, caplog):
    run(ENGINE + "writes_per_day = 1", plant=plant)
    start(field, orders)
    logged(caplog, "engine: started")
    field.call("switch_off", port)
    orders.reading("engine", available=False)
    orders.order("engine", 0.0)
    orders.answer("engine", orders.schedule("engine", 0.0))  # so the order has come
    field.call("serve_modbus", port, 1)
    field.wait_for({REMOTE: 0})
    assert field.writes(COMMAND) == [7, 2]
