"""What a site on release 2bbe24c has keeps working. The fixture's README tells what happened in its journal."""

import datetime as dt
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from dispatcher.cli.explain_report import report
from dispatcher.config import load_config
from dispatcher.config.plant import build_plant
from dispatcher.daemon import offline_status
from dispatcher.journal import Journal
from dispatcher.mqtt.messages import device_schedules
from dispatcher.planning.planner import make_plan
from dispatcher.records.plan import Plan
from tests.dispatcher.test_release_4f08093 import within
from tests.support.simulation import Simulation, codes, write_history

RELEASE = Path(__file__).parents[1] / "release_2bbe24c"
SAVED = json.loads((RELEASE / "plan.json").read_text(encoding="utf-8"))
START = dt.datetime.fromisoformat("2027-03-09T18:00+08:00")
PEAK_KW, BATTERY_SOC = 108.66, 0.687


def at(minute):
    return START + dt.timedelta(minutes=minute)


@pytest.fixture
def config(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as connection:
        connection.executescript((RELEASE / "journal.sql").read_text(encoding="utf-8"))
    write_history(tmp_path, START.date())
    return load_config(Path(shutil.copy(RELEASE / "config.toml", tmp_path)), {})


@pytest.fixture
def site(config, tmp_path):
    """Today's daemon, two minutes after that release's stopped. No meter and no controller has spoken since."""
    site = Simulation(tmp_path, "2027-03-09 18:42")
    shutil.copy(RELEASE / "config.toml", tmp_path)
    site.config, site.answer = config, lambda _device, _schedule: None
    yield site.start()
    site.stop()


def test_a_saved_plan_reads_whole(config):
    plan = Plan.model_validate(SAVED)
    assert within(SAVED, plan.model_dump(mode="json")) == SAVED
    schedules = device_schedules(config, plan)
    for name in build_plant(config).units:
        saved_kw = [step["units"][name]["power_kw"] for step in SAVED["steps"]]
        assert [step.power_kw for step in schedules[name].steps] == saved_kw


@pytest.mark.parametrize("opener", [Journal.open, Journal.read_only])
def test_its_journal_opens_whole(config, opener):
    with closing(opener(config.journal.path)) as journal:
        plans = journal.revisions(START.date())
        assert [plan.created_at for plan in plans] == [at(minute) for minute in (0, 15, 33, 36, 36)]
        assert plans[-1] == Plan.model_validate(SAVED)
        assert "forecast_corrected" in codes(journal.stored(plans[1].plan_id).plan)
        answer = journal.acknowledgements(plans[3].plan_id)["absorption_chiller"]
        assert (answer.status, answer.reason) == ("rejected", "made-up fault")
        quarters = journal.measured(START, at(45), "Asia/Taipei", by_quarter=True)
        assert quarters["grid_kw"].iloc[0] == pytest.approx(PEAK_KW)
        assert quarters["gas_turbine_kw"].iloc[1] > 200 and quarters["electric_kw"].iloc[1] > 400
        assert quarters["battery_soc"].iloc[2] == pytest.approx(BATTERY_SOC, abs=1e-3)
        sent = journal.setpoints_at(at(20))
        assert (sent.source, sent.plan_id, sent.power_kw["gas_turbine"]) == ("realtime", plans[1].plan_id, 244.8)
        hold, _, reloaded = actions = journal.actions()
        assert [action.verb for action in actions] == ["hold", "reload", "reloaded"]
        assert (hold.device, hold.hold_kw, reloaded.keys) == ("gas_boiler", 20, ("replan.min_interval_minutes",))


def test_a_daemon_still_knows_the_peak_the_outage_the_rejection_and_the_override(site):
    status = site.daemon.status()
    assert status.demand.month_peak_kw == pytest.approx(PEAK_KW)
    alarms = {(alarm.code, alarm.device) for alarm in status.alarms}
    assert {("device_unavailable", "heat_store"), ("ack_rejected", "absorption_chiller")} <= alarms
    assert not {"journal_replaced", "journal_failing"} & set(site.alarms())
    assert site.broker.seen("setpoint/gas_boiler")[-1]["power_kw"] == 20


def test_its_next_plan_starts_from_all_that_was_known(site):
    plan = site.order("out", "electric_chiller", minutes=60).tick().broker.plan(site.today)
    assert (plan.created_at, plan.initial.source) == (at(42), "telemetry")
    # In two minutes the battery can have moved by 80 kW / 30, and the last plan had it elsewhere.
    assert plan.initial.battery_kwh == pytest.approx(200 * BATTERY_SOC, abs=80 / 30)
    assert set(plan.steps[0].unavailable) == {"heat_store", "absorption_chiller", "electric_chiller"}
    assert plan.steps[0].held == ("gas_boiler",)
    assert site.daemon.journal.stored(plan.plan_id).inputs.peaks == {"2027-03": {"half_peak": pytest.approx(PEAK_KW)}}


@pytest.fixture
def status(command, monkeypatch):
    """What `status --json` says at 18:42."""
    real = offline_status.offline_status
    monkeypatch.setattr(offline_status, "offline_status", lambda config, _now: real(config, at(42)))
    return lambda: json.loads(command("status", "--json")[1])


@pytest.mark.usefixtures("config")
def test_status_reads_it_with_no_daemon(status):
    told = status()
    assert [plan["plan_id"] for plan in told["plans"]] == [SAVED["plan_id"]]
    assert [(order["device"], order["hold_kw"]) for order in told["overrides"]] == [("gas_boiler", 20)]


def test_explain_tells_what_was_planned_and_sent(config, capsys):
    report(config, START.date(), at(39).time(), "en", at(42), as_json=True)
    told = json.loads(capsys.readouterr().out)
    units = told["steps"][0]["units"]
    first_reasons = [units[name]["reasons"][0]["code"] for name in ("heat_store", "absorption_chiller", "gas_boiler")]
    assert first_reasons == ["out", "out", "held"]
    assert told["sent"]["source"] == "realtime"


def test_its_plans_recompute(config, command):
    with closing(Journal.read_only(config.journal.path)) as journal:
        stored = [journal.stored(plan.plan_id) for plan in journal.revisions(START.date())]
    for each in stored:
        _, output, _ = command("recompute", each.plan.plan_id, "--json")
        assert json.loads(output)["plan_id"] == each.plan.plan_id
        # Another release of HiGHS may pick another of several equally good schedules, so the cost is what must agree.
        again = make_plan(each.config, each.inputs, now=each.plan.created_at, revision=each.plan.revision)
        assert again.objectives.cost == pytest.approx(each.plan.objectives.cost, rel=2e-4)
