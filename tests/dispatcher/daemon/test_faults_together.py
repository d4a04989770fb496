"""A meter's fault that meets something else: another fault, an order, a slow solve or a locked journal."""

import datetime as dt
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from tests.dispatcher.daemon.test_cases import ENGINES, peak_kw, ramping, replans
from tests.support import closed_loop as loops
from tests.support.closed_loop import DATE, dead, frozen, hospital, reversed_sign, scaled, seeing, spike, village


def noisy(folder, **sections):
    return village(folder, noise=0.01, **sections)


def without_load_meter(folder, **sections):
    loop = noisy(folder, **sections)
    loop.faults["electric_kw"] = dead
    return loop.run(16)


def disagreement(loop):
    return loop.minutes[-1].alarms["meters_disagree"].message


def test_a_grid_meter_that_reads_double_is_guarded_against_without_hunting(tmp_path):
    loop = noisy(tmp_path).run(16)
    loop.faults["grid_kw"] = scaled(2)
    loop.run(30)
    assert np.abs(np.diff(loop.ordered_kw("gas_turbine", 20))).sum() < 20
    assert 2 * loop.true("grid_kw", 20).max() < 105


def test_with_no_load_meter_a_grid_meter_that_reads_treble_sets_off_no_runaway(tmp_path):
    loop = without_load_meter(tmp_path)
    loop.faults["grid_kw"] = scaled(3)
    loop.run(30)
    assert "scale" in disagreement(loop)
    assert (loop.true("grid_kw") < -5).sum() <= 1


def test_with_no_load_meter_a_grid_meter_that_sees_the_battery_is_found(tmp_path):
    loop = without_load_meter(tmp_path, battery={"capacity_kwh": 1000, "initial_soc": 0.9})
    loop.faults["grid_kw"] = seeing("battery", 1)
    loop.run(4).step_up(40).run(25)
    assert "wrong side" in disagreement(loop)
    assert loop.true("grid_kw").min() > 0


def test_with_no_load_meter_a_frozen_grid_meter_is_found_though_we_move_nothing(tmp_path):
    loop = without_load_meter(tmp_path)
    loop.faults["grid_kw"] = frozen()
    assert "frozen" in disagreement(loop.run(20))


def test_with_no_load_meter_a_load_that_climbs_fast_is_no_fault(tmp_path):
    loop = without_load_meter(tmp_path)
    for minute in range(1, 7):
        loop.step_up(25 * minute).run(1)
    loop.run(24)
    assert "meters_disagree" not in loop.raised()
    assert loop.quarters_kw()["10:30"] < 101


def test_with_no_load_meter_one_wild_grid_reading_feeds_nothing_back(tmp_path):
    loop = without_load_meter(tmp_path)
    loop.faults["grid_kw"] = spike(290)
    assert loop.run(5).true("grid_kw").min() > 0


def test_a_known_wrong_scale_outlives_the_load_meter_and_ends_when_it_is_mended(tmp_path):
    loop = noisy(tmp_path).run(16)
    loop.faults["grid_kw"] = scaled(0.5)
    loop.run(15).faults["electric_kw"] = dead
    assert "telemetry/grid" in disagreement(loop.run(29))
    assert loop.quarters_kw()["10:45"] < 101
    del loop.faults["grid_kw"]
    assert "meters_disagree" not in loop.run(10).minutes[-1].alarms


def test_blame_moves_on_when_one_meter_is_mended_and_another_spoilt(tmp_path):
    loop = noisy(tmp_path).run(16)
    loop.faults["electric_kw"] = scaled(2)
    loop.run(15).faults = {"grid_kw": reversed_sign}
    assert "reversed" in disagreement(loop.run(4).step_up(40).run(25))
    assert loop.quarters_kw()["10:45"] < 101


def test_while_the_blame_is_a_guess_the_quarter_hours_are_gaps_and_set_no_peak(tmp_path):
    loop = noisy(tmp_path)
    loop.faults["electric_kw"] = scaled(0.5)
    assert "electric_kw" in disagreement(loop.run(31))
    assert peak_kw(loop) is None


def test_a_wild_first_grid_reading_sets_no_peak_during_a_pause(tmp_path):
    site = village(tmp_path).site.start()
    site.order("pause")
    site.tick()
    for minute in range(31):
        site.advance(minutes=1).report("grid", power_kw=90 + minute / 100 if minute else 590)
    assert site.tick().daemon.status().demand.month_peak_kw == pytest.approx(90, abs=1)


def test_a_main_meter_does_not_confirm_a_chillers_wild_reading(tmp_path):
    loop = hospital(tmp_path, f"{DATE} 17:10", **loops.COST_ALONE, loads={"electric_includes_chillers": True})
    loop.faults["cooling_kw"] = dead
    loop.run(4).faults["chiller_2_kw"] = spike(1.9 * loop.plant.spec.units["chiller_2"].max_kw)
    loop.site.order("out", "gas_boiler", after_minutes=1, minutes=600)  # so that a plan is made on that very reading
    loop.run(3)
    assert loop.site.revisions()[-1].steps[0].electric_load_kw == pytest.approx(loop.true("electric_kw")[-1], rel=0.1)
    assert all(len(set(loop.ordered_kw(engine, 2) > 0)) == 1 for engine in ENGINES)


def test_one_wild_reading_of_the_batterys_size_does_not_undo_the_allowance_for_a_wrong_curve(tmp_path):
    battery, loads = {"capacity_kwh": 1000, "initial_soc": 0.9}, loops.VILLAGE_LOADS | {"cooling_kw": 200.0}
    loop = village(tmp_path, loads=loads, noise=0.005, battery=battery)
    loop.plant.draws["electric_chiller"] = 1.4
    true = loop.run(16).minutes[-1].true
    beyond_curve_kw = loop.plant.chillers_kw * (1 - 1 / 1.4)
    loop.faults["electric_kw"] = spike(true["electric_kw"] + beyond_curve_kw + true["battery_kw"])
    assert loop.run(5).true("grid_kw", 16).max() < 100


def test_a_hold_is_kept_through_a_wrong_meter(tmp_path):
    loop = noisy(tmp_path).run(10)
    loop.site.order("hold", "gas_turbine", 50, minutes=120)
    loop.run(6).faults["gas_turbine_kw"] = scaled(0.1)
    assert "telemetry/gas_turbine" in disagreement(loop.run(15))
    assert set(loop.ordered_kw("gas_turbine", 12)) == {50}
    assert "setpoint_not_followed" not in loop.raised()


def test_one_low_level_reading_makes_no_plan(tmp_path):
    loop = village(tmp_path, realtime={"enabled": False}).run(20)
    loop.faults["battery_soc"] = spike(loop.true("battery_soc")[-1] - 0.104)
    assert replans(loop.run(3)) == []


def test_one_late_message_does_not_hide_a_wrong_clock(tmp_path):
    loop = village(tmp_path)
    for slow_s, minutes in ((240, 6), (265, 1), (240, 5)):
        loop.slow_s["loads"] = slow_s
        loop.run(minutes)
    assert loop.alarm_changes() == ["meter_clock"]


def test_noise_at_the_import_limit_raises_no_alarm(tmp_path):
    loop = village(tmp_path, grid={"max_import_kw": 80}, noise=0.02).step_up(40).run(45)
    assert "import_limit" not in loop.raised(5)


def test_a_slow_plan_does_not_look_like_a_clock_that_was_set_back(tmp_path):
    loop = ramping(tmp_path)
    began = loop.site.now
    loop.run(2).site.daemon._planning.reconcile(began)
    assert np.diff(loop.run(3).ordered_kw("gas_turbine")[-5:]) == pytest.approx(1, abs=0.02)


def test_meters_that_stop_after_the_clock_was_set_back_still_raise_the_alarm(tmp_path):
    loop = village(tmp_path).run(5)
    loop.site.now -= dt.timedelta(seconds=70)
    loop.site.tick()
    loop.faults = dict.fromkeys(loop.minutes[0].true, dead)
    assert "realtime_failing" in loop.run(10).raised()


def test_a_start_on_a_locked_journal_loses_no_peak(tmp_path):
    loop = village(tmp_path).run(35)
    before_kw = peak_kw(loop)
    loop.site.stop()
    with closing(sqlite3.connect(loop.site.config.journal.path, isolation_level=None)) as other:
        other.execute("PRAGMA locking_mode=EXCLUSIVE")
        other.execute("BEGIN EXCLUSIVE")
        loop.site.start()
    assert peak_kw(loop.run(2)) == before_kw > 90
