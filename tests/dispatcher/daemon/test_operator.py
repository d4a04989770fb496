"""Overrides, the pause, reloads and the plant's alarms, on a clock that the test moves."""

import datetime as dt
import json

import pytest

from dispatcher.cli.desk import Desk
from dispatcher.cli.windows import read_window
from dispatcher.planning import driver
from dispatcher.words.causes import word_cause
from forecasts.errors import InputError
from tests.support.simulation import codes
from tests.support.site import HOSPITAL, site_config

LOADS = {"electric_kw": 150, "heat_kw": 60, "cooling_kw": 10, "pv_kw": 20, "wind_kw": 5}
PLANT_ALARMS = {"device_silent", "meter_silent", "setpoint_not_followed", "import_limit"}


def order(site, device):
    sent = site.broker.seen(f"setpoint/{device}")[-1]
    return sent["power_kw"], sent["role"], sent["source"]


def modes(site):
    retained = {json.loads(payload)["mode"] for topic, (payload, _) in site.broker.retained.items() if "/" in topic}
    return retained | {site.broker.seen("setpoint/battery")[-1]["mode"]}


def run(site, minutes, **readings):
    for _ in range(minutes):
        site.now += dt.timedelta(minutes=1)
        for device, values in readings.items():
            site.report(device, **values)
        site.tick()


def no_more_plans(monkeypatch):
    monkeypatch.setattr(driver, "make_plan", lambda *_, **__: 1 / 0)


@pytest.mark.parametrize("realtime", [False, True])
def test_an_override_begins_and_ends_at_its_own_minute_in_setpoints_and_schedules(site, live, realtime):
    site.configure(**live, realtime={"enabled": realtime}, gas_turbine={"min_kw": 40})
    site.start().order("out", "gas_turbine", after_minutes=2, minutes=2)
    sent = []
    for _ in range(5):
        run(site, 1, loads=LOADS)
        sent.append(order(site, "gas_turbine"))
    usual = "realtime" if realtime else "plan"
    expected = [(True, usual), (False, "operator"), (False, "operator"), (True, usual), (True, usual)]
    assert [(kw > 0, source) for kw, _, source in sent] == expected
    steps = site.revisions()[1].steps[:3]
    assert [(step.start.minute, step.gas_turbine_kw > 0) for step in steps] == [(1, True), (2, False), (4, True)]


def test_an_override_needs_no_solve_and_takes_away_the_role_of_balancing(site, monkeypatch):
    site.start()
    assert order(site, "gas_boiler")[1] == order(site, "grid")[1] == "balance"
    no_more_plans(monkeypatch)
    site.order("hold", "gas_boiler", 33, minutes=60).order("out", "grid", minutes=60).tick()
    assert order(site, "gas_boiler") == (33, "follow", "operator")
    assert order(site, "grid") == (0, "follow", "operator")
    assert order(site, "gas_turbine")[1:] == ("balance", "plan")


def test_an_override_outlives_the_controllers_word_midnight_and_a_lost_journal(site):
    site.jump_to("2027-03-09 22:00").start().order("hold", "gas_boiler", 33, minutes=240).tick()
    for available in (False, True):
        site.report("gas_boiler", available=available)
        assert order(site.tick(), "gas_boiler") == (0, "follow", "operator")
    site.kill()
    site.config.journal.path.unlink()
    site.jump_to("2027-03-10 00:30").start()
    assert order(site, "gas_boiler") == (33, "follow", "operator")
    steps = site.broker.seen(f"schedule/gas_boiler/{site.today}")[-1]["steps"]
    assert [(step["power_kw"], step["role"]) for step in steps[:2]] == [(33, "follow")] * 2
    assert steps[2]["role"] == "balance"
    assert [action.verb for action in site.daemon.journal.actions()] == ["hold"]
    assert order(site.order("clear", "gas_boiler").tick(), "gas_boiler")[1:] == ("balance", "plan")


@pytest.mark.parametrize("after_minutes", [0, 10])
def test_a_held_store_gives_its_power_until_its_band(site, after_minutes):
    site.start().order("hold", "battery", 80, after_minutes=after_minutes, minutes=300).tick()
    assert order(site.advance(minutes=after_minutes), "battery") == (80, "follow", "operator")
    assert min(step.battery_kwh for step in site.plans()[site.today].steps) == pytest.approx(20, abs=0.01)
    assert -1 < order(site.advance(minutes=120), "battery")[0] <= 0


IMPOSSIBLE = [
    ("gas_turbine", 401, "rated for 0 to 400 kW"),
    ("gas_turbine", 10, "no less than 40 kW"),
    ("gas_turbine", 399, "derates it to"),
    ("gas_turbine", 100, "must rest until 2027-03-09 13:01"),
    ("battery", -41, "rated for -40 to 80 kW"),
    ("battery", 10, "at 10%, the end of its band"),
    ("battery", float("nan"), "needs a number"),
    ("gas_boiler", 10, "it is out from 2027-03-09 10:30"),
    ("boiler", 10, "Name one of: gas_turbine"),
]


def test_an_impossible_hold_is_refused_with_the_reason(site, live):
    turbine = {"min_kw": 40, "min_down_hours": 3, "derate_per_c": 0.01, "derate_above_c": 0}
    site.configure(**live, gas_turbine=turbine, battery={"initial_soc": 0.1})
    site.start().order("out", "gas_boiler", after_minutes=30, minutes=10)
    site.report("battery", soc=0.1)
    site.advance(seconds=1).report("gas_turbine", power_kw=0)
    site.advance(seconds=1).report("gas_turbine", power_kw=0)
    site.advance(minutes=1)
    desk = Desk(site.config, "", "a test", site.now)
    for device, hold_kw, why in IMPOSSIBLE:
        with pytest.raises(InputError, match=why):
            desk.override(device, hold_kw, site.now, site.now + dt.timedelta(hours=1))
    assert len(site.daemon.journal.actions()) == 1


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((None, "1h30m", None), "09 10:00 09 11:30"),
        (("9:00", "3h", None), "09 10:00 09 12:00"),
        (("08:00", None, "09:00"), "10 08:00 10 09:00"),
        (("22:00", None, "06:00"), "09 22:00 10 06:00"),
        (("2027-03-11T01:00Z", "2d", None), "11 09:00 13 09:00"),
        ((None, None, "24:00"), "09 10:00 10 00:00"),
        ((None, None, None), "needs an end"),
        ((None, "3", None), "not a span"),
        ((None, "-3h", None), "not a span"),
        (("noon", "3h", None), "not a time"),
        ((None, None, "2027-03-08 10:00"), "is past"),
        ((None, None, "2072-03-08 10:00"), "more than a year"),
    ],
)
def test_windows(tmp_path, given, expected):
    try:
        window = read_window(site_config(tmp_path), *given, dt.datetime(2027, 3, 9, 2, tzinfo=dt.UTC))
    except InputError as error:
        window = str(error)
    assert expected in (window if isinstance(window, str) else "{:%d %H:%M} {:%d %H:%M}".format(*window))


def test_a_pause_lasts_through_restarts_and_midnight_and_raises_no_deviation(site, monkeypatch):
    assert modes(site.start()) == {"live"}
    assert modes(site.order("pause").tick()) == {"shadow"}
    run(site, 11, gas_turbine={"power_kw": 0})
    assert not site.alarms()
    site.kill()
    assert modes(site.jump_to("2027-03-09 23:00").start()) == modes(site.advance(hours=2)) == {"shadow"}
    no_more_plans(monkeypatch)
    assert modes(site.order("resume").tick()) == {"live"}
    assert "paused" not in codes(site.broker.plan(site.today))


def test_a_unit_that_does_not_follow_is_planned_around_and_tried_again(site):
    site.start()
    run(site, 5, gas_turbine={"power_kw": 0})
    assert not site.alarms()
    run(site, 1, gas_turbine={"power_kw": 0})
    alarm = site.alarms()["setpoint_not_followed"]
    assert alarm.message == f"gas_turbine gives 0.0 kW against an order of {order(site, 'gas_turbine')[0]:.1f} kW."
    assert "實際出力卻是 0.0 kW" in word_cause(alarm.cause, "zh-Hant")
    run(site, 5, gas_turbine={"power_kw": 0})
    assert order(site.restart(), "gas_turbine")[0] == 0
    assert "until 2027-03-09 10:41, and then tried again" in site.alarms()["setpoint_not_followed"].message
    assert order(site.advance(minutes=31), "gas_turbine")[0] > 0
    assert "setpoint_not_followed" not in site.alarms()


def test_shadow_mode_a_balancing_unit_and_controllers_that_never_report_raise_nothing(site):
    site.start()
    run(site, 7, gas_boiler={"power_kw": 450}, grid={"power_kw": 301})
    assert not PLANT_ALARMS & site.alarms().keys()
    site.restart(operation={"mode": "shadow"})
    run(site, 7, gas_turbine={"power_kw": 0}, gas_boiler={"power_kw": 450}, grid={"power_kw": 301})
    assert not PLANT_ALARMS & site.alarms().keys()


def test_silence_outlives_a_restart_and_ends_with_a_reading_or_an_override(site):
    site.start()
    run(site, 1, battery={"soc": 0.3}, loads=LOADS)
    assert not site.restart().advance(minutes=5).alarms()
    assert {"device_silent", "meter_silent"} == site.advance(seconds=5).alarms().keys()
    site.order("out", "battery", minutes=60).report("loads", **LOADS)
    assert not PLANT_ALARMS & site.tick().alarms().keys()


@pytest.mark.parametrize("bad", [{"soc": 65.5}, {"power_kw": "fault"}, {"power_kw": 1e6}, {"time": "never"}])
def test_unavailable_counts_beside_a_bad_value(site, bad):
    site.start().report("battery", available=False, **bad)
    assert {"device_unavailable", "telemetry_ignored"} <= site.tick().alarms().keys()
    assert "battery" in site.plans()[site.today].steps[0].unavailable


@pytest.mark.parametrize("realtime", [False, True])
def test_a_reload_to_another_plant_leaves_no_gap_even_while_it_cannot_be_planned(site, live, monkeypatch, realtime):
    settings = live | {"realtime": {"enabled": realtime}}
    site.configure(**settings)
    site.start().configure(**settings, **HOSPITAL | {"site": {"id": "xikou"}}, mqtt={"port": 2})
    assert "gas_turbine" in site.tick().alarms()["config_changed"].message
    with monkeypatch.context() as patch:
        no_more_plans(patch)
        site.order("reload").broker.log.clear()
        run(site, 2, loads=LOADS)
        sent = site.broker.seen("setpoint/gas_turbine")
        assert len({each["issued_at"] for each in sent}) == 2
        assert sent[-1]["source"] == ("realtime" if realtime else "plan")
    run(site, 1, loads=LOADS)
    assert order(site, "engine_1")[2] == ("realtime" if realtime else "plan")
    assert f"schedule/gas_turbine/{site.today}" not in site.broker.retained
    assert site.daemon.journal.actions()[-1].restart_keys == ("mqtt.port",)
    assert site.alarms()["config_changed"].message.endswith("keys that need a restart: mqtt.port.")


def test_a_reload_with_a_history_that_cannot_be_read_changes_nothing(site, live):
    plans = site.start().plans()
    site.configure(**live | {"loads": {"history": "missing.csv"}}, battery={"capacity_kwh": 300})
    site.daemon.reload()
    answer = site.tick().daemon.journal.actions()[-1]
    assert (answer.verb, answer.who, "missing.csv" in answer.problem) == ("reload_refused", "SIGHUP", True)
    assert site.plans() == plans
    assert "config_changed" in site.alarms()
