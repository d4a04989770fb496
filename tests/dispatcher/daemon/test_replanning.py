import datetime as dt
import logging

import pytest

from tests.support.simulation import DAY, Simulation, codes, write_history


def out(plan):
    return set(plan.steps[-1].unavailable)


def rejecting(name, always=False):
    """A controller that refuses to run, or even to stand still."""

    def answer(device, schedule):
        refuses = device == name and (always or any(step["power_kw"] for step in schedule["steps"]))
        return ("rejected", "cell 4 is hot") if refuses else ("accepted", None)

    return answer


def test_tomorrow_starts_from_telemetry_carried_through_todays_plan(site):
    today = site.jump_to("2027-03-09 20:59").start().broker.plan(site.today)
    site.jump_to("2027-03-09 21:00").report("battery", soc=(today.steps[0].battery_kwh + 10) / 200)
    start = site.tick().broker.plan(site.tomorrow).initial

    # Ten kWh too many, of which each of three hours loses 4 %.
    assert start.battery_kwh == pytest.approx(today.steps[-1].battery_kwh + 10 * 0.96**3, abs=0.01)
    assert (start.heat_store_kwh, start.source) == (today.steps[-1].heat_store_kwh, "telemetry")
    assert start.gas_turbine_kw == today.steps[-1].gas_turbine_kw
    assert start.gas_turbine_hours_in_state == pytest.approx(3 + 1 / 60)


def test_one_reading_is_carried_through_every_replan_since(site):
    site.jump_to("2027-03-09 21:30").start().report("battery", soc=0.02)
    site.tick().advance(minutes=8).report("gas_boiler", available=False)
    today, tomorrow = site.tick().broker.plan(site.today), site.broker.plan(site.tomorrow)
    assert today.initial.battery_kwh > 5  # it has been charging for eight minutes
    assert (tomorrow.initial.battery_kwh, tomorrow.initial.source) == (today.steps[-1].battery_kwh, "telemetry")


def test_stale_telemetry_is_not_used(site):
    site.jump_to("2027-03-09 20:49").start().report("battery", soc=0.35)
    assert site.advance(minutes=11).broker.plan(site.tomorrow).initial.source == "plan"


def test_a_replan_without_telemetry_starts_where_the_plan_stands(site):
    first = site.start().broker.plan(site.today)
    site.jump_to("2027-03-09 14:00").report("gas_boiler", available=False)
    start = site.tick().broker.plan(site.today).initial
    assert (start.battery_kwh, start.heat_store_kwh) == (first.steps[3].battery_kwh, first.steps[3].heat_store_kwh)
    assert (start.gas_turbine_kw, start.gas_turbine_hours_in_state) == (first.steps[3].gas_turbine_kw, 4)


@pytest.mark.parametrize(("measured_kw", "power_kw", "hours"), [(120, 120, 4), (0.8, 0, 5 / 60)])
def test_a_replan_takes_the_turbines_state_from_its_meter(site, measured_kw, power_kw, hours):
    site.start().jump_to("2027-03-09 13:55").report("gas_turbine", power_kw=measured_kw)
    site.advance(minutes=5).report("gas_turbine", power_kw=measured_kw)
    site.report("gas_boiler", available=False)
    start = site.tick().broker.plan(site.today).initial
    assert (start.gas_turbine_kw, start.gas_turbine_hours_in_state) == (power_kw, pytest.approx(hours))


def test_drift_replans_today_sends_setpoints_at_once_and_tomorrow_follows(site):
    site.jump_to("2027-03-09 21:30:10").start().report("battery", soc=0.39)
    assert len(site.advance(seconds=5).revisions()) == 1

    site.report("battery", soc=0.8)
    site.advance(seconds=5).report("battery", soc=0.8)  # so great a jump has to be confirmed
    site.advance(seconds=5)
    today, tomorrow = site.broker.plan(site.today), site.broker.plan(site.tomorrow)

    assert "replan_drift" in codes(today)
    assert today.initial.battery_kwh == pytest.approx(160, abs=0.2)
    assert site.broker.seen("setpoint/battery")[-1]["plan_id"] == today.plan_id
    assert "replan_follows_today" in codes(tomorrow)
    assert tomorrow.initial.battery_kwh == pytest.approx(today.steps[-1].battery_kwh, abs=0.02)


@pytest.mark.parametrize(("mode", "replans"), [("live", 4), ("shadow", 1)])
def test_levels_that_never_agree_replan_once_an_interval_and_in_shadow_hardly_at_all(site, live, mode, replans):
    site.configure(**live | {"operation": {"mode": mode}})
    site.start()
    for minute in range(60):
        site.report("battery", soc=0.9 if minute // 15 % 2 == 0 else 0.2)
        site.advance(minutes=1)
    assert len(site.revisions()) == 1 + replans


def test_a_reading_that_came_too_late_for_the_first_plan_corrects_it_once(site):
    site.start().report("battery", soc=0.9, time=(site.now - dt.timedelta(seconds=30)).isoformat())
    assert site.advance(seconds=5).broker.plan(site.today).initial.battery_kwh == pytest.approx(180, abs=0.2)
    assert len(site.advance(minutes=1).revisions()) == 2


def test_a_device_that_goes_out_does_not_wait_for_the_rate_limit(site):
    site.start().report("battery", soc=0.9)
    site.advance(seconds=5).report("gas_turbine", available=False)
    plan = site.advance(seconds=5).broker.plan(site.today)
    assert (out(plan), len(site.revisions())) == ({"gas_turbine"}, 3)
    assert not any(step.gas_turbine_kw for step in plan.steps)
    assert site.alarms()["device_unavailable"].device == "gas_turbine"


def test_a_flapping_device_stays_out_until_it_is_steady(site):
    site.start()
    for minute in range(60):
        site.report("battery", available=minute % 2 == 1)
        site.advance(minutes=1)
    assert [out(plan) for plan in site.revisions()] == [set(), {"battery"}]
    assert out(site.advance(minutes=13).broker.plan(site.today)) == {"battery"}
    site.report("battery", available=True)
    back = site.advance(minutes=1).broker.plan(site.today)
    assert (out(back), "replan_device_back" in codes(back), site.alarms()) == (set(), True, {})


def test_a_report_that_comes_late_does_not_undo_a_newer_one(site):
    site.start().report("battery", available=False)
    site.report("battery", available=True, time=(site.now - dt.timedelta(seconds=30)).isoformat())
    assert out(site.advance(hours=1).broker.plan(site.today)) == {"battery"}


def test_availability_survives_a_kill(site):
    site.start().report("grid", available=False)
    site.advance(seconds=5).kill()
    assert out(site.jump_to("2027-03-11 08:00").start().broker.plan(site.today)) == {"grid"}
    assert site.broker.seen("setpoint/gas_turbine")[-1]["role"] == "balance"


def test_a_rejecting_controller_is_planned_around_and_tried_ever_more_rarely(site, caplog):
    site.answer = rejecting("battery")
    with caplog.at_level(logging.INFO):
        site.start()
    assert out(site.broker.plan(site.today)) == {"battery"}
    assert "cell 4 is hot" in site.alarms()["ack_rejected"].message
    assert "Alarm ack_rejected: battery rejected" in caplog.text

    for _ in range(4 * 6):
        site.advance(minutes=10)
    tried = [f"{plan.created_at:%H:%M}" for plan in site.revisions() if not out(plan)]
    assert tried == ["10:00", "10:30", "11:30", "13:30"]

    site.answer = rejecting(None)
    assert out(site.jump_to("2027-03-09 17:30").tick().broker.plan(site.today)) == set()
    assert "ack_rejected" not in site.alarms()


def test_a_controller_that_rejects_everything_stays_out_until_it_reports_out_and_back(site):
    site.answer = rejecting("battery", always=True)
    site.start().advance(hours=2).restart()
    assert [out(plan) for plan in site.revisions()] == [set(), {"battery"}]
    assert "until it accepts a schedule" in site.alarms()["ack_rejected"].message

    site.answer = rejecting(None)
    site.report("battery", available=False)
    site.advance(seconds=5).report("battery", available=True)
    assert out(site.advance(minutes=15).broker.plan(site.today)) == set()


def test_silent_controllers_raise_an_alarm_and_answers_to_other_plans_do_not_count(site):
    site.answer = lambda device, _: None if device == "battery" else ("accepted", None)
    old = site.start().broker.plan(site.today)
    site.report("gas_boiler", available=False)
    new = site.advance(seconds=5).broker.plan(site.today)
    for plan_id, status in [(old.plan_id, "accepted"), (old.plan_id, "rejected"), ("unknown", "rejected")]:
        site.broker.send("ack/battery", {"plan_id": plan_id, "status": status})

    assert "ack_missing" not in site.advance(seconds=120).alarms()
    assert site.advance(seconds=1).alarms()["ack_missing"].device == "battery"
    assert (site.broker.plan(site.today), site.daemon.status().counters["acks_ignored"]) == (new, 3)

    site.broker.send("ack/battery", {"plan_id": new.plan_id, "status": "accepted"})
    site.answer = lambda *_: None
    assert "ack_missing" not in site.restart().alarms()


def test_only_a_material_change_of_forecast_replans(site, live):
    site.start().advance(hours=3)
    assert (site.fetches, len(site.revisions())) == (2, 1)

    site.weather_seed = 1
    site.restart(replan={"forecast_change_share": 5}, **live)
    assert len(site.revisions()) == 1
    plan = site.restart(replan={"forecast_change_share": 0.02}, **live).broker.plan(site.today)
    assert "replan_forecast" in codes(plan)


def test_load_that_cannot_be_served_is_a_critical_alarm(site):
    site.start()
    for device in ("grid", "gas_turbine"):
        site.report(device, available=False)
    alarm = site.advance(seconds=5).alarms()["plan_shortfall"]
    assert (alarm.severity, "Unserved" in alarm.message) == ("critical", True)


def test_bad_telemetry_is_counted_and_changes_nothing(site):
    site.start().report("battery", soc=65.54)
    site.report("battery", soc=0.9, time=(site.now - DAY).isoformat())
    site.report("battery", soc=0.9, time=(site.now + DAY).isoformat())
    site.broker.send("telemetry/battery", b"{")
    site.broker.send("telemetry/battery", b" " * 20_000)
    counters = site.advance(seconds=5).daemon.status().counters
    for reason in ("impossible", "old", "future", "malformed", "oversized"):
        assert counters[f"telemetry_ignored_{reason}"] == 1
    assert (set(site.alarms()), len(site.revisions())) == ({"telemetry_ignored"}, 1)
    assert site.advance(minutes=15).alarms() == {}


def meter(site, hours, **loads):
    for _ in range(2 * hours):
        site.report("loads", **loads)
        site.advance(minutes=30)


def test_loads_are_learnt_from_telemetry_where_there_is_no_file(tmp_path):
    site = Simulation(tmp_path, "2027-03-06 20:00", weather={"refresh_minutes": 1440}).start()
    for hour in range(73):
        meter(site, 1, electric_kw=200 + hour % 7, heat_kw=30 + hour % 5, cooling_kw=10 + hour % 3)
    plan = site.broker.plan(site.tomorrow)
    assert "typical" not in plan.sources.load_methods.values()
    assert plan.steps[3].electric_load_kw == pytest.approx(203, abs=5)
    site.stop()


def test_made_up_loads_hold_a_live_site_in_shadow_until_measured_ones_come(site, tmp_path):
    history = tmp_path / "history.csv"
    history.write_text("A made-up sample\n" + history.read_text())
    site.start()
    assert site.broker.seen("setpoint/grid")[-1]["mode"] == "shadow"
    write_history(tmp_path, "2027-03-09")
    assert site.advance(seconds=5).broker.seen("setpoint/grid")[-1]["mode"] == "live"
