"""Random plants and days under any one fault of a meter. `benchmarks.meter_faults` runs many more of them."""

import pytest

from dispatcher.state import balance
from tests.support import closed_loop as loops
from tests.support.meter_faults import Day, Fault, breaches, trial


@pytest.mark.parametrize("seed", range(4))
def test_no_unit_starts_no_ramp_breaks_and_the_contract_holds(tmp_path, seed):
    assert trial(tmp_path, seed, faults=2) == []


def test_a_grid_meter_that_sees_a_battery_too_small_to_show_at_first_starts_no_engine(tmp_path):
    day, fault = Day.drawn(1009), Fault("grid_kw", "sees the battery", 1, 12)
    assert list(breaches(day.run(tmp_path / "honest"), day.run(tmp_path / "faulty", fault), fault)) == []


def test_the_checks_notice_a_meter_that_is_believed(tmp_path, monkeypatch):
    sections = loops.VILLAGE | {"gas_turbine": {"min_kw": 60}, "tariff": {"contract": {"regular_kw": 200}}}
    day, fault = Day(sections, f"{loops.DATE} 02:00", "village", 1, 20, 0, 0), Fault("electric_kw", "scaled", 5, 10)
    honest = day.run(tmp_path / "honest")
    assert list(breaches(honest, day.run(tmp_path / "checked", fault), fault)) == []
    monkeypatch.setattr(balance.Balance, "after", lambda self, *_: self)
    assert list(breaches(honest, day.run(tmp_path / "believed", fault), fault)) == ["gas_turbine starts"]


def test_a_week_of_honest_meters_with_noise_raises_no_alarm_about_them(tmp_path):
    """Every meter reports each minute. Real time solves each quarter hour, so that the week takes seconds."""
    sections = loops.VILLAGE | {"realtime": {"enabled": True, "interval_s": 900}, "weather": {"refresh_minutes": 1440}}
    loop = loops.closed_loop(tmp_path, f"{loops.DATE} 00:00", loops.sample_loads("village"), sections, noise=0.02)
    longest_s = 0
    for _ in range(7 * 96):
        loop.run(15, tick_every=15)
        disputes = loop.site.daemon._inbox.site().disputes().values()
        longest_s = max([longest_s, *(dispute.seconds for dispute in disputes)])
    assert (loop.raised() & loops.METER_ALARMS, longest_s) == (set(), 0)
    assert loop.site.daemon.status().counters["realtime_steps"] >= 7 * 96
