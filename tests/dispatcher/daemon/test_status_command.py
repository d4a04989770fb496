import datetime as dt
import json

from dispatcher.cli.status import _lines
from dispatcher.daemon.offline_status import offline_status
from tests.support.site import run_cli, write_site


def files(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def seen(site, **later):
    return offline_status(site.config, site.now + dt.timedelta(**later))


def test_status_of_a_site_that_never_ran_creates_nothing(tmp_path):
    path = write_site(tmp_path)
    text, document = run_cli("status", "--config", path), run_cli("status", "--config", path, "--json")

    assert (text.returncode, document.returncode) == (0, 0)
    assert "the daemon is NOT running" in text.stdout
    status = json.loads(document.stdout)
    assert (status["state"], status["healthy"], status["plans"]) == ("offline", False, [])
    assert status["next_run"].endswith("T21:00:00+08:00")
    assert [alarm["code"] for alarm in status["alarms"]] == ["no_plan", "daemon_stopped"]
    assert list(tmp_path.iterdir()) == [path]


def test_status_beside_a_daemon_is_the_daemons_own(site):
    site.answer = lambda device, _: ("rejected", "[red]hot\x1b[2J") if device == "battery" else ("accepted", None)
    site.jump_to("2027-03-09 21:30").start()
    assert seen(site) == site.daemon.status()

    text = "\n".join(_lines(seen(site)))
    for words in ("running and healthy", "CRITICAL ack_rejected", "rejected: [red]hot [2J", "Plan for 2027-03-10"):
        assert words in text


def test_a_killed_daemon_is_offline_whatever_it_last_said(site, tmp_path):
    plan = site.start().broker.plan(site.today)
    site.kill()
    before, status = files(tmp_path), seen(site, seconds=1)

    assert (status.state, status.healthy, status.broker_connected) == ("offline", False, False)
    assert [(each.plan_id, each.delivered_at) for each in status.plans] == [(plan.plan_id, site.now)]
    assert {each.status for each in status.plans[0].acknowledgements} == {"accepted"}
    [alarm] = status.alarms
    assert (alarm.code, alarm.severity, alarm.since) == ("daemon_stopped", "critical", site.now)
    assert files(tmp_path) == before
    assert seen(site, days=1).plans == ()


def test_a_daemon_that_holds_the_lock_but_says_nothing_is_not_healthy(site):
    status = seen(site.start(), seconds=61)
    assert (status.state, status.healthy, status.alarms[0].code) == ("online", False, "scheduler_stuck")


def test_status_shows_a_plan_that_a_full_disk_has_kept_from_the_journal(site):
    site.start().disk_full = True
    site.report("battery", available=False)
    status = seen(site.advance(seconds=5))
    assert status.plans[0].plan_id == site.broker.plan(site.today).plan_id
    assert status.alarms[0].code == "journal_failing"


def test_status_names_a_damaged_journal_and_leaves_it_alone(site, tmp_path):
    site.start().stop()
    site.config.journal.path.write_bytes(b"junk" * 1000)
    before = files(tmp_path)
    assert "is damaged" in seen(site).alarms[0].message
    assert files(tmp_path) == before


def test_the_json_is_utf8_whatever_the_terminals_encoding(tmp_path):
    path = write_site(tmp_path, site={"id": "西口"})
    result = run_cli("status", "--config", path, "--json", env={"PYTHONIOENCODING": "cp950"})
    assert json.loads(result.stdout)["site"] == "西口"
