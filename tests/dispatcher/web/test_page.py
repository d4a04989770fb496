import csv
import io
import re
from dataclasses import replace
from typing import get_args

import pytest

from dispatcher.mqtt.messages import setpoint_messages
from dispatcher.mqtt.payloads import Setpoint
from dispatcher.records.plan import Plan, PlanWarning
from dispatcher.records.status import AlarmCode
from dispatcher.words import number, texts
from tests.support.control_room import NOW, TODAY, TOMORROW, YESTERDAY, control_room, stored_plan, words
from tests.support.site import site_config


def changed(stored, **changes):
    """A later revision of the same plan."""
    return replace(stored, plan=stored.plan.model_copy(update=changes)).numbered(stored.plan.revision + 1)


def test_a_normal_day_has_everything_in_order(room):
    reply = room.get()
    sections = [
        "state",
        "now",
        "why",
        "today",
        "tomorrow",
        "month",
        "log",
        "answers",
        "today-worth",
        "tomorrow-worth",
        "earlier",
    ]
    assert re.findall(r'<section id="([\w-]+)"', reply.text) == sections
    assert words(reply, "state").startswith("All is well")
    assert "8 of 8 accepted" in words(reply, "state")
    assert re.search(r"Cost, NTD [\d,]+ [\d,]+ .* Proven to score within 0\.\d\d%", words(reply, "today-worth"))
    assert "Shadow" not in reply.text


def test_the_setpoints_are_the_ones_that_go_out(room, nightly):
    shown = re.findall(r'data-label="Order"><b>(.*?)</b>', room.get().text)
    sent = [Setpoint.model_validate_json(m.payload) for m in setpoint_messages(room.config, nightly[TODAY].plan, NOW)]
    assert shown == [number(setpoint.power_kw) for setpoint in sent]


@pytest.mark.parametrize("language", ["en", "zh-Hant"])
def test_every_alarm_shows_its_cause_and_its_remedy(room, language):
    for code in get_args(AlarmCode):
        room.alarm(code, f"Cause of {code}.")
    reply = room.get(f"?lang={language}")
    for code in get_args(AlarmCode):
        shown = words(reply, f"alarm-{code}").replace(" ", "")
        for text in (
            f"Cause of {code}.",
            *(texts(language)[f"alarm.{code}.{part}"] for part in ("title", "action")),
        ):
            assert re.sub("[ `]", "", text) in shown


def test_the_gravest_alarm_leads_and_like_ones_share_a_card(room):
    for device in ("battery", "grid", "gas_boiler"):
        room.alarm("ack_missing", f"{device} is silent.", device=device)
    assert words(room.get(), "state").startswith("Running, but needs attention")
    room.alarm("not_delivered", severity="critical")
    room.alarm("broker_down", severity="critical")
    reply = room.get()
    assert words(reply, "state").startswith("Act now")
    assert re.findall(r'id="alarm-(\w+)"', reply.text) == ["broker_down", "not_delivered", "ack_missing"]
    assert re.search("Battery, Grid, Gas boiler.*gas_boiler is silent", words(reply, "alarm-ack_missing"))


@pytest.mark.parametrize(
    ("query", "header", "language"),
    [
        ("", "", "en"),
        ("", "zh-TW,zh;q=0.9,en;q=0.8", "zh-Hant"),
        ("", "de,en;q=0.5,zh;q=0.7", "zh-Hant"),
        ("", "zh;q=0,fr", "en"),
        ("?lang=en", "zh-TW", "en"),
        ("?lang=zh_TW", "en", "zh-Hant"),
        ("?lang=../x", "zh-HK", "zh-Hant"),
    ],
)
def test_the_language(empty_room, query, header, language):
    assert f'<html lang="{language}">' in empty_room.get(query, headers={"Accept-Language": header}).text


def test_shadow_is_plain_whether_configured_or_forced(room, nightly):
    room.changes["mode"] = "shadow"
    assert "Shadow mode Plans are published for comparison only" in words(room.get())
    assert "no machine follows them" in words(room.get(), "now")
    room.changes.clear()
    room.add(changed(nightly[TODAY], mode="shadow"))
    assert "Shadow mode Live mode is configured, but" in words(room.get())


def test_a_plans_notes_have_a_translated_title_and_their_own_detail(room, nightly):
    notes = (PlanWarning(code="climate_weather", message="No forecast."), PlanWarning(code="new", message="<i>{x}"))
    room.add(changed(nightly[TODAY], warnings=notes, quality="degraded"))
    assert "以當月氣候值代替預報 No forecast. 附註 <i>{x}" in words(room.get("?lang=zh"), "today")


def test_after_a_replan_the_past_hours_stay_and_each_revision_can_be_opened(room, nightly):
    first = nightly[TODAY].plan
    second = room.add(stored_plan(room.config, start_at=NOW.replace(minute=30), unavailable=("gas_turbine",)))
    today = re.search(r'<section id="today".*?</figure>', room.get().text, re.DOTALL)[0]
    assert re.search(r'class="gas_turbine" d="M0 [^"]*H21.5V\d+H24V', today)
    assert "out of service" in words(room.get(), "now")
    assert re.findall(r'href="./plans/([^"/]+)\?', room.get(f"day?date={TODAY}").text) == [
        second.plan_id,
        first.plan_id,
    ]
    assert "A later revision has replaced" in words(room.get(f"plans/{first.plan_id}"))
    assert "A later revision has replaced" not in words(room.get(f"plans/{second.plan_id}"))


def test_a_plan_that_was_not_delivered_says_so(room, nightly):
    room.add(changed(nightly[TODAY]), delivered=False)
    reply = room.get()
    assert "Today's plan not delivered" in words(reply, "state")


def test_telemetry_is_shown_where_there_is_some(room, nightly):
    room.measure(nightly[YESTERDAY].plan)
    assert "Measured" not in words(room.get(), "today")
    assert re.search("Measured load.*measured against planned Gas turbine", words(room.get(f"day?date={YESTERDAY}")))


def test_downloads_hold_the_plan(room, nightly):
    plan = nightly[TOMORROW].plan
    assert Plan.model_validate_json(room.get(f"plans/{plan.plan_id}/plan.json").content) == plan
    rows = list(csv.DictReader(io.StringIO(room.get(f"plans/{plan.plan_id}/plan.csv").content.decode("utf-8-sig"))))
    assert [float(row["battery_kw"]) for row in rows] == [step.battery_kw for step in plan.steps]
    assert (rows[0]["start"], rows[0]["plan_id"]) == ("2027-04-15T00:00:00+08:00", plan.plan_id)


def test_with_no_plan_at_all(empty_room):
    assert "If this stays, read the log" in words(empty_room.get(), "state")
    empty_room.alarm("no_plan", severity="critical")
    assert re.match("Act now.*Today's plan no plan Tomorrow's plan no plan", words(empty_room.get()))
    empty_room.now = NOW.replace(hour=3)
    assert "The plan is due at 21:00" in words(empty_room.get(), "tomorrow")


def test_a_small_island_with_a_chinese_name(tmp_path):
    absent = dict.fromkeys(["grid", "tariff", "battery", "heat_store", "pv", "wind", "absorption_chiller", "rules"])
    with control_room(site_config(tmp_path, site={"id": "西口.1"}, **absent)) as room:
        room.add(stored_plan(room.config))
        reply = room.get()
        assert re.findall(r"<figcaption>(\w+)", reply.text) == ["Electricity", "Heat", "Cooling"]
        assert "3 of 3 accepted" in words(reply, "state")
        assert room.get(re.search(r'href="./([^"]+json)"', reply.text)[1]).json()["site"] == "西口.1"


@pytest.mark.parametrize("failure", ["closed", "none", "damaged"])
def test_a_failing_journal_leaves_the_state_and_the_answers(room, nightly, failure):
    room.alarm("journal_failing", "The disk is full.")
    if failure == "damaged":
        with room.journal.database.writing() as connection:
            connection.execute("UPDATE plans SET plan = 'junk'")
    elif failure == "closed":
        room.journal.close()
    else:
        room.journal = None
    reply = room.get()
    assert reply.status_code == room.get("healthz").status_code == room.get("metrics").status_code == 200
    assert re.search("The disk is full.*The journal cannot be read.*Gas turbine accepted", words(reply))
    plan_path = f"plans/{nightly[TODAY].plan.plan_id}"
    assert {room.get(path).status_code for path in (f"day?date={TODAY}", plan_path, f"{plan_path}/plan.csv")} == {503}


def test_an_older_revision_never_passes_for_one_that_the_journal_missed(room):
    told = room.plans[TODAY]
    room.plans[TODAY] = told.model_copy(update={"plan_id": "unstored", "revision": told.revision + 1})
    reply = room.get()
    assert "A later revision has replaced" in words(reply, "today")
    assert 'id="why"' not in reply.text


def test_a_failing_comparison_costs_only_its_table(room, nightly):
    room.add(changed(nightly[TODAY], steps=nightly[TODAY].plan.steps[5:]))
    assert re.search("cannot be worked out.*Proven", words(room.get(), "today-worth"))


def test_bad_addresses_get_400_or_404(room):
    expected = {
        400: ["day", "day?date=", "day?date=2027-02-30", "day?date=%00", "day?date=%ff", "day?date=0000-01-01"],
        404: [
            *("day?date=0001-01-01", "day?date=9999-12-31", "nothing", "plans/", "plans/x", "plans/%ff%00"),
            *("plans/'%20OR%201=1--", "plans/x/plan.csv", "plans/x/plan.xml", "static/..%2fapp.py", "static/%00"),
        ],
    }
    for code, paths in expected.items():
        assert {path: room.get(path).status_code for path in paths} == dict.fromkeys(paths, code)
