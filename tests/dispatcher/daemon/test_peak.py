"""An operator's correction of a peak."""

import json

import pytest

from dispatcher.cli import desk
from dispatcher.web.app import create_app
from tests.support.closed_loop import village
from tests.support.simulation import codes


@pytest.fixture
def loop(tmp_path):
    """Its grid meter, with nothing to check it, has read 150 kW for a whole quarter hour."""
    loop = village(tmp_path, realtime={"enabled": False})
    loop.faults = dict.fromkeys(("electric_kw", "gas_turbine_kw"), lambda *_: None) | {"grid_kw": lambda *_: 150.0}
    loop.run(17).faults.clear()
    return loop


@pytest.fixture
def peak(loop, command, monkeypatch):
    """The command, on the daemon's clock. The daemon takes its turn while the command waits for it."""
    make, site = desk.Desk, loop.site
    monkeypatch.setattr(desk, "Desk", lambda *arguments: make(*arguments, site.now))
    monkeypatch.setattr(desk.time, "sleep", lambda _: site.daemon and site.tick())
    return lambda *arguments: command("peak", *arguments, "--config", site.folder / "config.toml")


def test_it_lists_and_sets_a_peak_and_plans_and_the_page_follow(loop, peak):
    site = loop.site
    assert peak()[1].splitlines()[1:3] == ["  peak             not measured", "  half_peak        150.0 kW"]
    status, out, _ = peak("half-peak", 98, "--reason", "Taipower's <meter>", "--json")
    assert (status, json.loads(out)["peaks_kw"]) == (
        0,
        {"peak": None, "half_peak": 98, "saturday": None, "off_peak": None},
    )
    plan = site.broker.plan(site.today)
    assert "replan_peak" in codes(plan) and site.daemon.journal.stored(plan.plan_id).inputs.peaks == {
        "2026-07": {"half_peak": 98}
    }
    page = (
        create_app(site.config, site.daemon.status, lambda: site.daemon.journal, loopback=False)
        .test_client()
        .get("/")
        .text
    )
    assert "peak in half-peak hours to 98.0 kW" in page and "&lt;meter&gt;" in page

    site.kill()
    assert site.start().daemon.status().demand.free_kw == 100
    assert loop.step_up(60).run(30).site.daemon.status().demand.month_peak_kw > 140  # a true one counts again


def test_with_no_daemon_it_is_stored_and_the_next_one_takes_it_up(loop, peak):
    loop.site.stop()
    status, _, errors = peak("half_peak", 120, "--reason", "read")
    assert (status, "It is stored" in errors) == (1, True)  # no broker listens
    assert "120.0 kW" in peak()[1]
    assert loop.site.start().daemon.status().demand.month_peak_kw == 120


def test_bad_input_changes_nothing(loop, peak, command, tmp_path):
    for arguments, words in [
        (("half_peak",), "Give a period and its peak"),
        (("half_peak", 98), "Say why"),
        (("non_summer_peak", 98, "--reason", "x"), "Name one of: peak, half_peak, saturday, off_peak"),
        (("peak", 98_000, "--reason", "x"), "cannot be"),
        (("peak", "nan", "--reason", "x"), "cannot be"),
    ]:
        status, _, errors = peak(*arguments)
        assert (status, words in errors) == (2, True), errors
    assert loop.site.daemon.journal.actions() == []
    loop.site.configure(base="time-of-use")
    assert "no [tariff.contract]" in peak()[2]
