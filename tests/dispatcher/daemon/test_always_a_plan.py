import datetime as dt

import pytest

from dispatcher.daemon import planning
from dispatcher.daemon.service import Daemon
from dispatcher.planning import driver
from dispatcher.planning.planner import make_plan
from forecasts.cwa.client import CwaError
from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from solver.engines import NoPlanError
from tests.support.cwa_server import KEY, CwaServer, good
from tests.support.simulation import DAY, TOWNSHIP, Simulation, codes, write_history

DOWN = CwaError("CWA: the service failed (HTTP 500).", 500)


def warning(plan, code):
    return next(each.message for each in plan.warnings if each.code == code)


def test_a_start_plans_the_rest_of_today_and_plan_at_adds_tomorrow(site):
    site.jump_to("2027-03-09 10:20").start()
    today = site.broker.plan(site.today)
    assert (f"{today.valid_from:%H:%M}", today.steps[0].duration_s, len(today.steps)) == ("10:20", 2400, 14)
    assert (today.quality, today.mode, site.alarms()) == ("normal", "live", {})
    assert f"{site.daemon.status().next_run:%d %H:%M%z}" == "09 21:00+0800"

    assert site.jump_to("2027-03-09 20:59:59").tick().broker.plan(site.tomorrow) is None
    fetches = site.fetches
    tomorrow = site.advance(seconds=1).broker.plan(site.tomorrow)

    assert (len(tomorrow.steps), site.fetches) == (24, fetches + 1)
    assert (tomorrow.initial.battery_kwh, tomorrow.initial.source) == (today.steps[-1].battery_kwh, "plan")
    assert site.revisions(site.tomorrow) == [tomorrow]


def test_a_plan_is_in_the_journal_before_it_is_on_the_broker(site):
    found = []
    site.broker.before_publish = lambda topic, content: found.extend(
        [site.daemon.journal.plan(content["plan_id"])] if topic.startswith("plan/") else []
    )
    site.start()
    assert found == [site.broker.plan(site.today)]


def test_a_revision_on_its_way_leaves_the_daemon_healthy_and_one_that_fails_does_not(site):
    healthy = []
    site.start().broker.before_publish = lambda *_: healthy.append(site.daemon.status().healthy)
    site.report("gas_boiler", available=False)
    site.advance(seconds=5)
    assert set(healthy) == {True}

    site.broker.refusing = True
    site.report("battery", available=False)
    assert not site.advance(seconds=5).daemon.status().healthy


def test_a_stored_plan_recomputes_to_the_same_steps(site):
    site.start().report("battery", soc=0.9)
    plan = site.advance(minutes=7).broker.plan(site.today)
    stored = site.daemon.journal.stored(plan.plan_id)
    assert make_plan(stored.config, stored.inputs, now=plan.created_at, revision=plan.revision) == plan


def test_setpoints_go_out_once_a_minute_and_change_with_the_step(site):
    site.jump_to("2027-03-09 10:58:30").start()
    for _ in range(20):
        site.advance(seconds=5)
    sent, steps = site.broker.seen("setpoint/grid"), site.broker.plan(site.today).steps
    assert [each["issued_at"][11:19] for each in sent] == ["10:58:30", "10:59:00", "11:00:00"]
    assert [each["power_kw"] for each in sent] == [steps[0].grid_kw, steps[0].grid_kw, steps[1].grid_kw]


def test_at_midnight_tomorrows_plan_takes_over_and_the_old_topics_are_cleared(site):
    site.jump_to("2027-03-09 23:59:59").start()
    tomorrow = site.broker.plan(site.tomorrow)
    site.advance(seconds=1)
    assert site.broker.seen("setpoint/grid")[-1]["plan_id"] == tomorrow.plan_id
    assert {topic[-10:] for topic in site.broker.retained} == {"2027-03-10", "status"}


def test_after_a_long_stop_with_a_lost_journal_old_topics_are_cleared(site):
    site.jump_to("2027-03-09 22:00").start().stop()
    site.config.journal.path.unlink()
    site.jump_to("2027-06-01 03:00").start()
    assert {topic[-10:] for topic in site.broker.retained} == {"2027-06-01", "status"}


def test_old_topics_are_cleared_even_if_the_broker_does_not_show_them(site):
    site.broker.held_revisions = lambda _: None
    site.start().jump_to("2027-03-12 10:00").tick()
    assert {topic[-10:] for topic in site.broker.retained} == {"2027-03-12", "status"}


def test_a_missed_night_starts_from_the_end_of_yesterdays_plan(site):
    yesterday = site.start().broker.plan(site.today)
    site.stop()
    today = site.jump_to("2027-03-10 00:10").start().broker.plan(site.today)
    assert (today.initial.battery_kwh, today.initial.source) == (yesterday.steps[-1].battery_kwh, "plan")


def test_nothing_is_sent_late_when_the_broker_comes_back(site):
    site.broker.up = False
    site.start().advance(minutes=1)
    assert {"broker_down", "not_delivered"} <= set(site.alarms())
    site.jump_to("2027-03-10 08:00").tick().broker.come_back()
    site.tick()
    assert {topic[-10:] for topic, payload in site.broker.log if payload and topic[-1].isdigit()} == {"2027-03-10"}
    assert len(site.broker.seen("setpoint/grid")) == 1
    assert site.alarms() == {}


def test_a_schedule_that_another_client_clears_is_put_back_within_a_minute(site):
    topic = f"schedule/grid/{site.today}"
    ours = site.jump_to("2027-03-09 22:00").start().broker.retained.pop(topic)
    site.broker.altered.add(topic)
    assert topic not in site.advance(seconds=55).broker.retained
    assert site.advance(seconds=5).broker.retained[topic] == ours
    site.advance(minutes=1)
    assert [len(site.broker.seen(f"plan/{date}")) for date in (site.today, site.tomorrow)] == [2, 1]


def test_a_connection_that_keeps_dropping_is_an_alarm_even_while_it_is_up(site):
    site.start().broker.come_back()
    assert site.tick().alarms() == {}
    for _ in range(3):
        site.advance(seconds=10).broker.come_back()
    assert "second dispatcher" in site.tick().alarms()["broker_down"].message
    assert site.advance(minutes=2).alarms() == {}


def test_a_refused_plan_is_tried_again_each_minute_until_it_goes_through(site):
    site.broker.refusing = True
    site.start()
    assert {"publish_refused", "not_delivered"} <= set(site.alarms())
    site.broker.refusing = False
    assert not site.advance(seconds=30).daemon.status().healthy
    assert site.advance(seconds=30).daemon.status().healthy
    assert site.alarms() == {}


@pytest.mark.parametrize(("date", "hours"), [("2027-03-28", 23), ("2027-10-31", 25)])
def test_a_day_on_which_the_clocks_change_is_covered_whole(tmp_path, date, hours):
    eve = dt.date.fromisoformat(date) - DAY
    site = Simulation(tmp_path, f"{eve} 23:00", site={"timezone": "Europe/Berlin"}).start()
    plan = site.broker.plan(site.tomorrow)
    for step in plan.steps:
        site.advance(hours=1).report("loads", electric_kw=100)
        sent = site.broker.seen("setpoint/grid")[-1]
        assert dt.datetime.fromisoformat(sent["issued_at"]) == step.start
    assert len(plan.steps) == hours
    site.stop()


def test_without_cwa_the_stored_forecast_is_used_then_the_climate_then_cwa_again(site):
    site.start().stop()
    site.cwa = DOWN
    stored = site.jump_to("2027-03-10 10:00").start().broker.plan(site.today)
    assert (stored.quality, stored.sources.weather_kind) == ("degraded", "forecast")
    assert "HTTP 500). The forecast fetched at 2027-03-09 10:00 is used." in warning(stored, "weather_fallback")

    climate = site.jump_to("2027-03-14 10:00").tick().broker.plan(site.today)
    assert (climate.quality, climate.sources.weather_kind) == ("degraded", "climate")
    assert {"weather_failing", "plan_degraded"} == set(site.alarms())

    site.cwa = None
    upgraded = site.advance(minutes=2).broker.plan(site.today)
    assert (upgraded.quality, "replan_weather" in codes(upgraded), site.alarms()) == ("normal", True, {})


def test_stale_replies_do_not_hide_the_stored_forecast_that_covers_the_day(site):
    site.start().cwa = sample_reply(site.now - 3 * DAY, TOWNSHIP)
    for _ in range(8):
        site.advance(hours=3)
    site.cwa = DOWN
    plan = site.jump_to("2027-03-10 21:00").restart().broker.plan(site.tomorrow)
    assert "fetched at 2027-03-09 10:00 is used" in warning(plan, "weather_fallback")


def test_telemetry_that_breaks_the_forecast_does_not_stop_the_plan(site, monkeypatch):
    monkeypatch.setattr(planning, "with_journal", lambda *_: 1 / 0)
    plan = site.start().broker.plan(site.today)
    assert (plan.mode, "journal_unread" in codes(plan)) == ("live", True)


def test_a_failing_cwa_is_asked_less_and_less_often(site):
    site.cwa, minutes = DOWN, []
    site.start()
    for minute in range(1, 93):
        before = site.fetches
        minutes += [minute] * (site.advance(minutes=1).fetches - before)
    assert minutes == [1, 3, 7, 15, 31, 61, 91]
    assert len(site.revisions()) == 1


@pytest.mark.parametrize(
    ("township", "age_days", "reason"),
    [("金城鎮", 0, "no township '烈嶼鄉'"), (TOWNSHIP, 4, "does not cover 2027-03-09. It covers 2027-03-05")],
)
def test_a_reply_of_no_use_is_a_failure_with_its_reason(site, township, age_days, reason):
    site.cwa = sample_reply(site.now - age_days * DAY, township)
    plan = site.start().broker.plan(site.today)
    assert reason in warning(plan, "weather_fallback")
    assert reason in site.alarms()["weather_failing"].message


@pytest.mark.parametrize(("time", "filled"), [("12:10", False), ("11:45", True), ("23:45", True)])
def test_hours_that_have_begun_may_be_missing_from_a_fresh_reply(site, time, filled):
    plan = site.jump_to(f"2027-03-09 {time}").start().broker.plan(site.today)
    assert ("current_hour_filled" in codes(plan), "weather_fallback" in codes(plan)) == (filled, False)
    assert "weather_failing" not in site.alarms()


def test_a_key_that_goes_missing_later_is_an_alarm(site, tmp_path, monkeypatch, live):
    (key_file := tmp_path / "key").write_text(KEY)
    monkeypatch.setenv("CWA_API_KEY_FILE", str(key_file))
    with CwaServer(good(sample_reply(site.now, TOWNSHIP))) as cwa:
        site.configure(weather={"base_url": cwa.url}, **live)
        site.daemon = Daemon(site.config, clock=lambda: site.now, link=site.broker.link)
        site.daemon.open()
        assert site.tick().alarms() == {}
        key_file.unlink()
        site.jump_to("2027-03-09 21:00").tick()
    assert "CWA_API_KEY_FILE" in site.alarms()["weather_failing"].message
    assert site.broker.plan(site.tomorrow).quality == "degraded"


def test_an_unreadable_history_is_bad_input_at_start_and_an_alarm_later(site, tmp_path):
    site.start()
    (tmp_path / "history.csv").write_text("half a file")
    tomorrow = site.jump_to("2027-03-09 21:00").tick().broker.plan(site.tomorrow)
    assert "history.csv" in site.alarms()["history_unreadable"].message
    assert (tomorrow.mode, "history_unreadable" in codes(tomorrow)) == ("live", True)

    with pytest.raises(InputError, match=r"history\.csv"):
        Daemon(site.config, fetch=bytes)

    write_history(tmp_path, "2027-03-09", scale=1.5)
    renewed = site.advance(minutes=1).broker.plan(site.tomorrow)
    assert "history_unreadable" not in site.alarms()
    assert renewed.steps[12].electric_load_kw == pytest.approx(1.5 * tomorrow.steps[12].electric_load_kw, rel=0.05)


def test_planning_that_fails_is_an_alarm_and_is_tried_again(site, monkeypatch):
    def fail(*_, **__):
        raise NoPlanError("no engine had a plan")

    with monkeypatch.context() as broken:
        broken.setattr(driver, "make_plan", fail)
        assert "no engine had a plan" in site.start().alarms()["no_plan"].message
        assert site.advance(seconds=5).daemon.status().counters["planning_failures"] == 1
    plan = site.advance(minutes=1).broker.plan(site.today)
    assert site.alarms() == {}

    monkeypatch.setattr(driver, "make_plan", fail)
    site.report("battery", soc=0.95)
    assert set(site.advance(minutes=1).alarms()) == {"replan_failing"}
    assert site.broker.seen("setpoint/grid")[-1]["plan_id"] == plan.plan_id
