import datetime as dt
import json
from contextlib import closing

import pytest

from dispatcher.cli.explain_report import report
from dispatcher.journal import Journal, SetpointRound
from forecasts.errors import InputError
from tests.support.control_room import NOW, TODAY, TOMORROW, stored_plan
from tests.support.site import run_cli, site_config


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The night's plan, and one without the turbine from 12:30."""
    folder = tmp_path_factory.mktemp("site")
    config = site_config(folder, site={"currency": "TWD"}, journal={"path": "journal.sqlite"})
    again = stored_plan(config, start_at=NOW.replace(hour=12, minute=30), unavailable=("gas_turbine",))
    with closing(Journal.open(config.journal.path)) as journal:
        for stored in (stored_plan(config), again):
            journal.keep_plan(stored)
            journal.add_delivery(stored.plan.plan_id, stored.plan.created_at + dt.timedelta(seconds=2), True)
    return config


def steps(capsys, config, date=None, at=None):
    report(config, date, at, "en", NOW, as_json=True)
    return json.loads(capsys.readouterr().out)["steps"]


def test_it_explains_the_revision_that_was_in_force(site, capsys):
    (before,), (now,) = steps(capsys, site, at=dt.time(12, 15)), steps(capsys, site)
    assert before["units"]["gas_turbine"]["power_kw"] > 0
    assert now["start"] == "2027-04-14T21:00:00+08:00"
    assert now["units"]["gas_turbine"]["reasons"] == [{"code": "out", "figures": {}}]
    power = now["units"]["grid"]["cost"]
    assert power["money"] == 3.33
    added = now["co2_per_kg"] * site.grid.co2_kg_per_kwh + now["primary_per_kwh"] / site.grid.efficiency
    assert power["weighted"] == pytest.approx(3.33 + added, abs=1e-3)


def test_a_past_time_also_has_what_was_sent(site, capsys):
    at = NOW.replace(hour=9, minute=0)
    with closing(Journal.open(site.journal.path)) as journal:
        plan_id = journal.revisions(TODAY)[0].plan_id
        journal.add_setpoints([SetpointRound(at=int(at.timestamp()), plan_id=plan_id, source="plan", fallback="slow")])
    report(site, None, dt.time(9, 1), "en", NOW, as_json=True)
    sent = json.loads(capsys.readouterr().out)["sent"]
    assert sent["text"] == "At 09:00 the plan's own setpoints were sent. Real time's solve took too long."
    report(site, None, dt.time(9, 30), "en", NOW, as_json=False)
    assert "The journal has no setpoints for that moment" in capsys.readouterr().out


def test_a_date_alone_gives_all_its_steps(site, capsys):
    starts = [step["start"][11:16] for step in steps(capsys, site, TODAY)]
    assert starts == sorted(["12:30", *(f"{hour:02}:00" for hour in range(24))])


def test_a_day_with_no_plan_is_bad_input(site):
    with pytest.raises(InputError, match=f"no plan for {TOMORROW}. It has plans from {TODAY}"):
        report(site, TOMORROW, None, "en", NOW, as_json=False)


def test_the_command(site):
    arguments = ("explain", "--config", site.journal.path.parent / "config.toml", "--date", TODAY)
    done = run_cli(*arguments, "--at", "21:10", "--lang", "zh")
    assert (done.returncode, done.stderr) == (0, "")
    assert all(text in done.stdout for text in ("燃氣渦輪機停用中", "3.33 TWD", "影子模式"))
    refused = run_cli(*arguments, "--at", "25:00")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "HH:MM" in refused.stderr
