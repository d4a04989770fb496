"""Real time in the daemon: setpoints, re-plans, the contract, and what is recorded."""

import datetime as dt
import json
import threading
from contextlib import ExitStack

import pytest

from dispatcher.cli import one_plan
from dispatcher.cli.status import _lines
from dispatcher.controller import Controller
from dispatcher.daemon import scheduler, steering
from dispatcher.daemon.service import Daemon
from dispatcher.planning import driver
from dispatcher.planning.realtime import RealTime
from forecasts.cwa.sample import sample_reply
from tests.support.broker import PATIENCE_S, Mosquitto, Subscriber, wait_until
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.reference import REFERENCE
from tests.support.simulation import ROOT, TOWNSHIP, codes, write_history

ON = {"realtime": {"enabled": True}}
CONTRACT = {"base": "time-of-use", "tariff": {"contract": {"regular_kw": 100}}}
DEAR_GAS = {"gas": {"price_per_m3": 100}, "objective": {"co2": 0, "energy_utilization": 0}}
ZONE = "Asia/Taipei"


@pytest.fixture
def steered(site, live):
    site.configure(**live, **ON)
    return site


def forecast_loads(step):
    return {f"{name}_kw": getattr(step, f"{name}_load_kw") for name in ("electric", "heat", "cooling")} | {
        "pv_kw": step.pv_kw,
        "wind_kw": step.wind_kw,
    }


def meter(site, extra_kw=0):
    """Report the loads that the day's first plan expected, and more."""
    loads = forecast_loads(site.revisions()[0].step_at(site.now))
    loads["electric_kw"] += extra_kw
    site.report("loads", **loads)
    return loads


def setpoint(site, device="grid"):
    return site.broker.seen(f"setpoint/{device}")[-1]


def supply_kw(order_kw):
    return sum(map(order_kw, ("grid", "gas_turbine", "battery", "renewables"))) - order_kw("electric_chiller") / 3


def test_a_real_daemon_follows_a_step_in_load_and_returns_to_the_plan_when_the_meter_stops(tmp_path):
    interval_s = 5
    with ExitStack() as stack:
        broker, cwa = stack.enter_context(Mosquitto(tmp_path)), stack.enter_context(CwaServer(forecast_of_now()))
        live = write_history(tmp_path, dt.datetime.now(dt.UTC).date())
        path = write_noon_site(tmp_path, broker, cwa, realtime={"enabled": True, "interval_s": interval_s}, **live)
        client, daemon = stack.enter_context(Subscriber(broker)), stack.enter_context(DaemonProcess(path))
        first = client.wait_for(ROOT + "setpoint/renewables", timeout_s=2 * PATIENCE_S).json

        def latest(device):
            return client.received(f"{ROOT}setpoint/{device}")[-1].json

        for electric_kw in (120, 190):
            sent_at = dt.datetime.now(dt.UTC)
            loads = {"electric_kw": electric_kw, "heat_kw": 60, "cooling_kw": 10, "pv_kw": 20, "wind_kw": 5}
            client.publish(ROOT + "telemetry/loads", json.dumps({"time": sent_at.isoformat(), **loads}))
            wait_until(lambda kw=electric_kw: abs(supply_kw(lambda name: latest(name)["power_kw"]) - kw) < 0.1)
            answer = latest("grid")
            assert answer["source"] == "realtime"
            assert (dt.datetime.fromisoformat(answer["issued_at"]) - sent_at).total_seconds() <= interval_s

        status = daemon.wait_for_status(
            lambda status: status.setpoints and status.setpoints.fallback == "no_readings" and status.loads, "the plan"
        )
        back = client.catch_up() and latest("grid")
        plan = client.wait_for(f"{ROOT}plan/{daemon.today}", lambda m: m.json["plan_id"] == back["plan_id"]).json
        step = [step for step in plan["steps"] if step["start"] <= back["issued_at"]][-1]
        assert (first["source"], back["source"], back["power_kw"]) == ("plan", "plan", step["grid_kw"])
        assert "No load meter has reported" in status.setpoints.reason


def test_it_is_off_unless_asked_for(site):
    meter(site.start(), 50)
    assert setpoint(site.advance(minutes=1))["source"] == "plan"
    assert site.daemon.status().setpoints.fallback == "disabled"


def test_a_large_change_is_answered_at_once_under_the_same_plan_and_recorded(steered):
    site, controller = steered.start(), Controller("xikou", "grid")
    plan = site.broker.plan(site.today)
    meter(site)
    site.advance(seconds=5)
    load_kw = meter(site, 40)["electric_kw"]
    sent = setpoint(site.advance(seconds=5))
    assert supply_kw(lambda name: setpoint(site, name)["power_kw"]) == pytest.approx(load_kw, abs=0.01)
    assert (sent["source"], sent["plan_id"], sent["step_until"][11:16]) == ("realtime", plan.plan_id, "11:00")
    assert controller.receive(ROOT + "setpoint/grid", json.dumps(sent).encode(), site.now) is None
    assert controller.command(site.now).order.power_kw == sent["power_kw"]

    at = site.now
    journal = site.advance(minutes=4).restart().daemon.journal
    record = journal.setpoints_at(at + dt.timedelta(seconds=1))
    assert (record.source, record.plan_id, record.power_kw["grid"]) == ("realtime", plan.plan_id, sent["power_kw"])
    assert (record.readings["electric_kw"], record.age_s["electric_kw"]) == (round(load_kw, 1), 5)
    assert record.marginal["electricity"] > 0
    assert journal.setpoints_at(site.now).fallback == "no_readings"
    assert journal.setpoints_at(site.now + dt.timedelta(minutes=3)) is None


def test_the_status_shows_the_plant_but_is_not_sent_for_each_reading(steered):
    meter(site := steered.start())
    before = len(site.tick().broker.seen("status"))
    for second in range(20):
        meter(site, 80 * (second % 2))
        site.report("battery", power_kw=second, soc=0.3)
        site.advance(seconds=1)
    status = site.daemon.status()
    battery = next(each for each in status.devices if each.device == "battery")
    assert (battery.order_kw, battery.power_kw.value) == (setpoint(site, "battery")["power_kw"], 19)
    assert (battery.soc.value, battery.heard_at) == (0.3, site.now - dt.timedelta(seconds=1))
    assert status.loads["electric_kw"].at == battery.heard_at
    assert len(site.broker.seen("status")) == before
    assert status.counters["realtime_steps"] == steering.EARLY_STEPS_A_MINUTE


def test_leases_are_renewed_inside_a_long_interval(site, live):
    site.configure(**live, realtime={"enabled": True, "interval_s": 900})
    meter(site.start(), 30)
    first = setpoint(site.tick())
    for _ in range(5):
        sent = setpoint(site.advance(minutes=1))
        assert (sent["source"], sent["power_kw"]) == ("realtime", first["power_kw"])
        assert dt.datetime.fromisoformat(sent["issued_at"]) == site.now


def test_a_hung_solve_lets_the_plans_step_out_and_becomes_an_alarm(steered, monkeypatch):
    site, decide, free = steered, RealTime.decide, threading.Event()
    monkeypatch.setattr(scheduler, "PULSE_S", 1)
    monkeypatch.setattr(steering, "PATIENCE_S", 0.05)
    monkeypatch.setattr(RealTime, "decide", lambda *arguments: free.wait(2 * PATIENCE_S) and decide(*arguments))
    reply = sample_reply(site.now, TOWNSHIP)
    site.daemon = Daemon(site.config, clock=lambda: site.now, fetch=lambda: reply, link=site.broker.link)
    site.daemon.start()
    try:
        for minute in ("10:00", "10:02", "10:04"):
            site.jump_to(f"2027-03-09 {minute}")
            wait_until(lambda: (sent := site.daemon.status().setpoints) and sent.issued_at == site.now)
        assert setpoint(site)["power_kw"] == site.broker.plan(site.today).steps[0].grid_kw
        assert "has not finished in time" in site.alarms()["realtime_failing"].message
    finally:
        free.set()
    meter(site, 30)
    wait_until(lambda: setpoint(site)["source"] == "realtime")


def test_an_impossible_level_counts_only_once_it_is_confirmed(site):
    site.start().report("battery", soc=0.95)
    count = len(site.tick().advance(minutes=20).revisions())
    level = site.broker.plan(site.today).initial.battery_kwh / 200
    for soc in (level, 0, level, 0):
        site.advance(minutes=1).report("battery", soc=soc)
        site.report("battery", soc=soc)  # delivered twice
    assert len(site.tick().revisions()) == count
    site.advance(minutes=1).report("battery", soc=0)
    assert site.tick().broker.plan(site.today).initial.battery_kwh == 0


def test_a_glitch_orders_no_charge_into_a_full_battery_and_drift_is_left_to_real_time(steered):
    site = steered.start()
    for soc in (0.95, 0.95, 0, 0.95):
        meter(site)
        site.report("battery", soc=soc)
        sent = setpoint(site.advance(minutes=1), "battery")
        assert (sent["source"], sent["power_kw"] >= 0, sent["soc"] > 0.9) == ("realtime", True, True)
    assert not any("replan_drift" in codes(plan) for plan in site.revisions())


def test_a_main_meter_is_taken_less_what_the_chiller_draws(site, live):
    site.configure(**live | {"loads": live["loads"] | {"electric_includes_chillers": True}}, **ON)
    site.start().report("electric_chiller", power_kw=90)
    site.report("loads", electric_kw=150)
    site.tick()
    assert supply_kw(lambda name: setpoint(site, name)["power_kw"]) == pytest.approx(150 - 90 / 3, abs=0.01)


@pytest.mark.parametrize(("mode", "count"), [("live", 2), ("shadow", 1)])
def test_real_time_has_the_plan_made_again_and_tomorrow_follows(site, live, mode, count):
    site.configure(**live | {"operation": {"mode": mode}}, **ON, **DEAR_GAS, base="on-off")
    site.jump_to("2027-03-09 21:00").start()
    meter(site, 330)  # more than the grid and the battery can give, so the turbine has to start
    assert len(site.advance(seconds=5).revisions()) == 1
    meter(site, 330)  # but not on one reading that nothing confirms
    site.tick()
    for _ in range(10):  # and then it is not worth running
        site.now += dt.timedelta(minutes=15)
        meter(site)
        site.tick()
    _, *replans = site.revisions()
    assert min(len(replans), 2) == count
    assert "forecast_corrected" in codes(replans[0])
    assert replans[0].steps[0].electric_load_kw > 300
    assert "replan_follows_today" in codes(site.broker.plan(site.tomorrow))


def test_telemetry_is_averaged_by_time_and_gaps_stay_gaps(site):
    start = site.start().now
    for seconds, power_kw in [(600, 100), *[(1, 400)] * 50, (125, 100), (125, 100), (1, 70), (0, 70)]:
        site.report("loads", electric_kw=power_kw)
        site.now += dt.timedelta(seconds=seconds)
    journal = site.advance(hours=1).daemon.journal
    means = journal.measured(start, start + dt.timedelta(hours=1), ZONE, by_quarter=True)["electric_kw"]
    assert means.fillna(-1).tolist() == pytest.approx([100 + 300 * 50 / 900, 70, -1, -1])


@pytest.mark.parametrize("enabled", [True, False])
def test_a_sudden_load_inside_a_quarter_hour_is_kept_within_the_contract(site, live, enabled):
    site.configure(**live, **CONTRACT, realtime={"enabled": enabled})
    site.jump_to("2027-03-09 03:00").start()
    imports_kw, warned = [], False
    for minute in range(15):
        # The machines hold their orders, and the grid takes up the rest until the next minute's.
        orders_kw = {name: setpoint(site, name)["power_kw"] for name in site.config.plan_devices}
        load_kw = meter(site, 150 * (minute >= 5))["electric_kw"]
        imports_kw.append(load_kw - supply_kw((orders_kw | {"grid": 0}).get))
        site.report("grid", power_kw=imports_kw[-1])
        warned |= "contract_demand" in site.alarms()
        site.advance(minutes=1)
    demand = site.daemon.status().demand
    assert (max(imports_kw) > 200, warned) == (True, True)
    assert demand.month_peak_kw == pytest.approx(sum(imports_kw) / 15, abs=0.01)
    assert (demand.month_peak_kw <= demand.limit_kw == 100) == enabled


def test_peaks_outlive_a_kill_and_reach_every_plan_and_a_gap_is_no_zero(site, live, monkeypatch):
    site.configure(**live, **CONTRACT)
    site.jump_to("2027-03-01 10:00").start()
    for _ in range(4):
        site.report("grid", power_kw=130)
        site.advance(minutes=5)
    site.kill()
    status = site.jump_to("2027-03-01 21:05").start().daemon.status()
    demand, peaks = status.demand, {"2027-03": {"half_peak": 130}}
    assert (demand.month_peak_kw, demand.free_kw, demand.quarter_kw, demand.expected_kw) == (130, 130, None, None)
    assert (demand.quarter_gap_s, demand.month_gaps) == (300, 21 * 4 - 1)
    assert "Month's peak 130.0 kW, with 83 quarter hours unmeasured" in _lines(status)
    tomorrow = site.daemon.journal.stored(site.broker.plan(site.tomorrow).plan_id)
    assert tomorrow.inputs.peaks == peaks

    monkeypatch.setattr(driver, "make_plan", lambda _config, inputs, **_: inputs)
    loads, text = site.folder / "day.csv", (REFERENCE / "spring.csv").read_text()
    loads.write_text(text.replace(text.splitlines()[1][:10], str(site.tomorrow)))
    request = one_plan.Request(None, loads, [], "milp", 0, publish=False)
    assert one_plan.plan_once(site.config, request, site.config.site_time(site.now)).peaks == peaks
    assert site.jump_to("2027-04-01 00:00").tick().daemon.status().demand.month_peak_kw is None
