"""Plans that an operator would follow: among those that tie, the steadiest."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from dispatcher.cli import app
from dispatcher.journal import Journal
from dispatcher.planning.planner import make_plan
from tests.support.simulation import Simulation, write_history
from tests.support.site import HOSPITAL

CASES = Path(__file__).parents[1] / "cases" / "plans"


def planned(case):
    options = ["--config", CASES / case / "config.toml", "--date", "2026-04-19", "--loads", CASES / case / "day.csv"]
    done = CliRunner().invoke(app, ["plan", "--json", *map(str, options)])
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def column(plan, key):
    return np.array([step[key] for step in plan["steps"]])


def test_the_turbine_does_not_see_saw_at_one_price():
    plan = planned("see-saw")
    assert np.abs(np.diff(column(plan, "gas_turbine_kw"))).sum() <= 300
    assert plan["solver"]["score"] >= 0.8367


def test_a_full_battery_rests_while_wind_is_curtailed():
    plan = planned("battery-drained")
    assert column(plan, "curtailed_kw").any() and not column(plan, "battery_kw").any()
    assert set(column(plan, "battery_kwh")) == {plan["initial"]["battery_kwh"]}


def test_no_plan_pays_to_export():
    plan = planned("negative-price")
    assert column(plan, "curtailed_kw").any() and column(plan, "grid_kw").min() >= 0
    assert plan["objectives"]["cost"] == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize(("sections", "scale"), [({}, 1), (HOSPITAL, 8)], ids=["village", "hospital"])
def test_a_replan_with_nothing_changed_keeps_its_setpoints(tmp_path, sections, scale):
    sections = sections | write_history(tmp_path, "2027-03-09", scale=scale)
    site = Simulation(tmp_path, "2027-03-09 10:00", **sections).start()
    first = site.broker.plan(site.today)

    # The seed has a bearing on a plan, so the daemon plans again. The exact engine does not use it.
    site.jump_to("2027-03-09 10:20").restart(**sections, solver={"engine": "milp", "seed": 1})
    second = site.broker.plan(site.today)
    site.stop()

    assert second.revision > first.revision
    for old, new in zip(first.steps, second.steps, strict=True):
        assert {name: unit.power_kw for name, unit in new.units.items()} == pytest.approx(
            {name: unit.power_kw for name, unit in old.units.items()}, abs=0.5
        )
    with closing(Journal.read_only(site.config.journal.path)) as journal:
        stored = journal.stored(second.plan_id)
    assert make_plan(stored.config, stored.inputs, now=second.created_at, revision=0).steps == second.steps
