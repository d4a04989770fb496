import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dispatcher.records.status import DemandStatus
from tests.support.control_room import NOW, TODAY, TOMORROW

ROOT = Path(__file__).parents[3]
DEMAND = DemandStatus(
    period="peak",
    limit_kw=100,
    free_kw=104,
    quarter_kw=None,
    expected_kw=None,
    quarter_gap_s=420,
    month_peak_kw=104.5,
    peaks_kw={"peak": 104.5},
    month_gaps=2,
)


def scrape(room):
    families = text_string_to_metric_families(room.get("metrics").text)
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def promtool(*args, **options):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not on PATH")
    done = subprocess.run(["promtool", *args], capture_output=True, text=True, timeout=120, **options)
    return done.returncode, done.stdout + done.stderr


def test_the_metrics_follow_the_status(room, nightly):
    room.add(nightly[TODAY], rejections={"battery": "private words"})
    room.alarm("ack_rejected", "private words", "critical", "battery")
    room.changes["counters"] = {"plans_made": 3}
    room.changes["demand"] = DEMAND
    del room.plans[TOMORROW]
    expected = {
        ("dispatcher_healthy",): 1,
        ("dispatcher_time_seconds",): NOW.timestamp(),
        ("dispatcher_alarms", "ack_rejected", "critical"): 1,
        ("dispatcher_alarms", "broker_down", "critical"): 0,
        ("dispatcher_plan_delivered", "today"): 1,
        ("dispatcher_plan_delivered", "tomorrow"): 0,
        ("dispatcher_plan_quality", "normal", "today"): 1,
        ("dispatcher_acknowledgement", "battery", "rejected", "today"): 1,
        ("dispatcher_acknowledgement", "accepted", "battery", "today"): 0,
        ("dispatcher_events_total", "plans_made"): 3,
        ("dispatcher_demand_watts", "month_peak"): 104_500,
        ("dispatcher_demand_gap_seconds", "month"): 1800,
    }
    samples = scrape(room)
    assert {key: samples[key] for key in expected} == expected
    assert ("dispatcher_demand_watts", "quarter") not in samples
    assert not re.search("private|2027", str(list(samples)))


def test_the_rules_and_the_manual_name_real_metrics(room):
    room.changes = {"counters": {"plans_made": 1}, "weather_fetched_at": NOW, "demand": DEMAND}
    exported = {name for name, *_ in scrape(room)}
    rules, manual = (
        set(re.findall(r"\b(?:dispatcher|process)_[a-z_]+", (ROOT / name).read_text(encoding="utf-8")))
        for name in ("deploy/alerts.yml", "docs/monitoring.md")
    )
    assert "dispatcher_healthy" in rules
    assert rules <= exported
    assert {name for name in exported if name.startswith("dispatcher_")} <= manual <= exported


def test_promtool_accepts_the_output(room):
    room.changes["demand"] = DEMAND
    assert promtool("check", "metrics", input=room.get("metrics").text) == (0, "")


def test_the_rules_fire_when_they_should():
    code, output = promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
    assert code == 0, output
