"""Revisions, configurations and the journal, across restarts and mishaps."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from dispatcher.daemon import journal_writer
from dispatcher.journal import database
from dispatcher.journal.lock import AlreadyRunningError, DaemonLock, lock_path
from forecasts.errors import InputError
from tests.support.simulation import codes


def replan(site, device="gas_boiler"):
    site.report(device, available=False)
    return site.advance(seconds=5).plans()[site.today]


def revisions_sent(site):
    sent = [each["revision"] for each in site.broker.seen("setpoint/grid")]
    assert sent == sorted(sent)
    return sent


def lose_state(site):
    shutil.rmtree(site.config.journal.path.parent)


def test_a_restart_with_the_same_plant_delivers_the_same_plan(site, live):
    live["outages"] = [{"device": "pv", "start": "2027-03-09T12:00:00", "end": "2027-03-09T06:00:00Z"}]
    site.configure(**live)
    plan = site.start().broker.plan(site.today)
    site.broker.retained.clear()
    site.advance(minutes=30).restart(mqtt={"ack_timeout_s": 30}, weather={"timeout_s": 5}, **live)
    assert site.revisions() == [plan] == [site.broker.plan(site.today)]


def test_a_restart_in_another_mode_replans_both_days_and_never_sends_the_old_plans(site, live):
    site.jump_to("2027-03-09 22:00").start().stop()
    site.broker.log.clear()
    site.configure(**live | {"operation": {"mode": "shadow"}, "schedule": {"plan_at": "23:00"}})
    site.start()
    for topic in ("setpoint/grid", f"plan/{site.today}", f"schedule/grid/{site.tomorrow}"):
        assert {each["mode"] for each in site.broker.seen(topic)} == {"shadow"}
    assert "replan_config" in codes(site.broker.plan(site.today))


def test_a_device_that_the_site_no_longer_has_loses_its_schedule(site, live):
    site.jump_to("2027-03-09 22:00").start().restart(battery=None, **live)
    assert not [topic for topic in site.broker.retained if "battery" in topic]
    assert len(site.broker.retained) == 2 * 8 + 1

    start = site.restart(**live).broker.plan(site.today).initial
    assert start.battery_kwh == 60


def test_another_sites_plan_gives_neither_setpoints_nor_levels(site, live):
    site.configure(site={"id": "other"}, **live)
    site.broker.up = False
    site.start().advance(hours=4)
    site.broker.up = True
    plan = site.restart(**live).broker.plan(site.today)
    assert (plan.site, plan.initial.source) == ("xikou", "initial_soc")
    assert revisions_sent(site) == [plan.revision]


@pytest.mark.parametrize("broker_late", [False, True])
@pytest.mark.parametrize("restart_at", ["09:00", "10:00"])
def test_a_lost_journal_does_not_lower_revisions_even_if_the_clock_went_back(site, broker_late, restart_at):
    held = site.start().broker.plan(site.today).revision
    site.stop()
    lose_state(site)
    site.broker.up = not broker_late
    site.jump_to(f"2027-03-09 {restart_at}").start().broker.come_back()
    assert site.tick().broker.plan(site.today).revision == revisions_sent(site)[1] == held + 1
    assert site.revisions()[-1].revision == held + 1


@pytest.mark.parametrize("broker_forgets", [False, True])
def test_a_restored_backup_does_not_lower_revisions(site, tmp_path, broker_forgets):
    path = site.config.journal.path
    site.start()
    shutil.copy(path, tmp_path / "backup")
    held = replan(site).revision
    site.stop()
    shutil.copy(tmp_path / "backup", path)
    site.broker.retained.clear() if broker_forgets else lock_path(path).unlink()
    assert site.start().broker.plan(site.today).revision == revisions_sent(site)[-1] > held


def test_a_clock_that_is_set_back_is_an_alarm_and_the_hour_is_still_covered(site):
    first = site.start().broker.plan(site.today)
    plan = site.jump_to("2027-03-09 07:30").tick().broker.plan(site.today)
    assert (plan.revision, f"{plan.valid_from:%H:%M}") == (first.revision + 1, "07:30")
    assert revisions_sent(site) == [first.revision, plan.revision]
    assert "clock_behind" in site.restart().alarms()
    assert "clock_behind" not in site.jump_to("2027-03-09 10:00").tick().alarms()


def test_a_plan_made_while_the_clock_was_a_day_ahead_does_not_pass_for_tomorrows(site):
    site.start().jump_to("2027-03-10 15:00").tick()
    tomorrow = site.jump_to("2027-03-09 21:00").tick().broker.plan(site.tomorrow)
    assert (len(tomorrow.steps), "replan_clock" in codes(tomorrow)) == (24, True)
    assert tomorrow.initial.battery_kwh == site.broker.plan(site.today).steps[-1].battery_kwh


def test_a_clock_that_jumps_years_ahead_and_back_loses_nothing(site):
    first = site.start().broker.plan(site.today)
    future = site.jump_to("2035-01-01 10:00").tick().broker.plan(site.today)
    site.jump_to("2027-03-09 10:30").tick()
    assert site.broker.plan(site.today) == first
    assert replan(site).revision > future.revision


def test_what_a_full_disk_kept_out_is_stored_when_there_is_room(site):
    site.start().disk_full = True
    site.report("loads", electric_kw=100)
    plan = replan(site)
    site.advance(minutes=30).report("loads", electric_kw=120)
    site.advance(minutes=30)
    assert site.broker.plan(site.today) == plan
    assert {"journal_failing", "device_unavailable", "device_silent", "meter_silent"} == set(site.alarms())

    site.disk_full = False
    journal = site.advance(minutes=1).advance(minutes=1).daemon.journal
    status = journal.plan_status(plan.plan_id, site.now)
    assert (status.delivered_at, {each.status for each in status.acknowledgements}) == (plan.created_at, {"accepted"})
    assert journal.measured(plan.created_at.replace(second=0), site.now, "Asia/Taipei")["electric_kw"].iloc[0] == 110
    assert set(site.alarms()) == {"device_unavailable", "device_silent", "meter_silent"}


def test_a_disk_that_is_full_from_the_start_does_not_stop_the_daemon(site):
    site.disk_full = True
    plan = site.start().broker.plan(site.today)
    assert "journal_failing" in site.alarms()
    site.disk_full = False
    assert site.advance(seconds=5).revisions() == [plan]
    assert site.alarms() == {}


def test_what_waits_for_the_disk_is_bounded(site, monkeypatch):
    monkeypatch.setattr(journal_writer, "BACKLOG_LIMIT", 5)
    site.start().disk_full = True
    plan = replan(site)
    assert site.daemon.status().counters["journal_writes_dropped"] > 0
    monkeypatch.undo()
    site.disk_full = False
    assert site.advance(seconds=5).advance(seconds=5).revisions()[-1] == plan


def test_a_locked_journal_is_not_taken_for_a_damaged_one(site, monkeypatch):
    monkeypatch.setattr(database, "BUSY_TIMEOUT_S", 0.01)
    site.start()
    with closing(sqlite3.connect(site.config.journal.path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        plan = replan(site)
        assert site.broker.plan(site.today) == plan
        assert "locked" in site.alarms()["journal_failing"].message
    assert site.advance(seconds=5).revisions()[-1] == plan
    assert set(site.alarms()) == {"device_unavailable"}


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("part", ["header", "middle", "end"])
def test_a_damaged_journal_is_set_aside_and_planning_goes_on(site, running, part):
    path = site.config.journal.path
    site.start().report("battery", available=False)
    site.advance(seconds=5)
    if not running:
        site.stop()
    whole = path.read_bytes()
    damaged = {
        "header": b"junk" * 25 + whole[100:],
        "middle": whole[:8192].ljust(len(whole), b"\xee"),
        "end": whole[:9000],
    }
    path.write_bytes(damaged[part])

    site.jump_to("2027-03-10 00:00")
    site.tick().tick() if running else site.start()

    (aside,) = path.parent.glob("*.damaged-*")
    # Damage that a running daemon's cache hides is found by the daily look, and midnight's plan comes before that.
    assert (
        b"\xee" * 4096 in aside.read_bytes()
        if (running, part) == (True, "middle")
        else aside.read_bytes() == damaged[part]
    )
    assert aside.name in site.alarms()["journal_replaced"].message
    assert site.revisions() == [site.broker.plan(site.today)]
    assert "journal_failing" not in site.alarms()
    assert ("device_unavailable" in site.restart().alarms()) == running


def test_a_state_folder_that_is_deleted_under_the_daemon_is_made_again(site):
    plan = site.start().broker.plan(site.today)
    lose_state(site)
    site.advance(seconds=5).advance(seconds=5)
    assert site.revisions() == [plan]
    assert site.daemon.journal.delivered_at(plan.plan_id) == plan.created_at
    assert "journal_replaced" in site.alarms()
    with pytest.raises(AlreadyRunningError):
        DaemonLock(site.config.journal.path)


def test_a_newer_journal_is_refused_and_left_as_it_is(site):
    path = site.config.journal.path
    site.start().stop()
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(InputError, match="schema version 99"):
        site.start()
    assert path.read_bytes() == before
    DaemonLock(path).release()


@pytest.mark.parametrize("path", ["history.csv/journal.sqlite", "../"])
def test_a_journal_path_that_can_never_work_is_bad_input(site, live, path):
    site.configure(journal={"path": path}, **live)
    with pytest.raises(InputError, match=r"journal\.path"):
        site.start()


def test_the_daemon_prunes_once_a_day(site, live):
    site.configure(journal={"retention_days": 2}, **live)
    site.start()
    for _ in range(4):
        site.advance(days=1)
    assert [date.day for date in site.daemon.journal.dates()] == [11, 12, 13]
