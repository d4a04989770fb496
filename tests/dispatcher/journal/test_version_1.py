"""What the first release wrote stays readable for ever."""

import datetime as dt
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from dispatcher.daemon.weather import read_reply
from dispatcher.journal import Journal
from dispatcher.journal.site_state import stored_state
from dispatcher.planning.planner import make_plan
from tests.support.simulation import DAY, Simulation

EVENING = dt.datetime.fromisoformat("2027-03-09T21:00+08:00")
DATES = [EVENING.date(), EVENING.date() + DAY]


@pytest.fixture
def path(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.sqlite")) as connection:
        connection.executescript(Path(__file__).with_name("version_1.sql").read_text(encoding="utf-8"))
    return tmp_path / "old.sqlite"


@pytest.mark.parametrize("opener", [Journal.open, Journal.read_only])
def test_it_opens_whole(path, opener):
    with closing(opener(path)) as journal:
        assert journal.dates() == DATES
        for date in DATES:
            (plan,) = journal.revisions(date)
            status = journal.plan_status(plan.plan_id, EVENING)
            assert (status.delivered_at, len(status.acknowledgements)) == (plan.created_at, 8)
            assert {each.status for each in status.acknowledgements} == {"accepted"}
        (reply,) = journal.replies()
        assert read_reply(journal.stored(plan.plan_id).config, reply).weather.sample
        span = (EVENING - DAY, EVENING + 2 * DAY, "Asia/Taipei")
        assert journal.measured(*span)["electric_kw"].dropna().to_dict() == {EVENING.replace(hour=20): 150}
        assert len(journal.past_forecasts(*span).dropna()) == 28
        site = stored_state(journal, "xikou")
        assert site.availability.rejections["absorption_chiller"].reason == "made-up fault"
        assert (site.units["gas_turbine"].output_kw, site.levels["heat_store"].soc) == (120, 0.3)


@pytest.mark.parametrize("date", DATES)
def test_its_plans_recompute(path, date):
    with closing(Journal.open(path)) as journal:
        stored = journal.stored(journal.latest_plan_id(date))
    old = stored.plan
    new = make_plan(stored.config, stored.inputs, now=old.created_at, revision=old.revision)

    # Another release of HiGHS may pick another of several equally good schedules.
    assert (new.initial, new.valid_from, new.valid_until) == (old.initial, old.valid_from, old.valid_until)
    assert new.solver.score == pytest.approx(old.solver.score, abs=2e-4)
    assert new.objectives.model_dump() == pytest.approx(old.objectives.model_dump(), rel=2e-3)


def test_a_daemon_carries_on_from_it(path, tmp_path):
    site = Simulation(tmp_path, "2027-03-10 00:00", journal={"path": str(path)}).start()
    *_, old, new = site.revisions()
    assert (new.initial.battery_kwh, new.initial.source) == (old.initial.battery_kwh, "plan")
    assert not {"journal_replaced", "journal_failing"} & set(site.alarms())
    site.stop()
