"""Meters that fail and machines that differ from their nameplates, in closed loop with the real daemon."""

import datetime as dt
import re

import numpy as np
import pytest

from dispatcher.cli.windows import read_window
from dispatcher.web.app import create_app
from tests.support import closed_loop as loops
from tests.support.closed_loop import DATE, LOADS, METER_ALARMS, dead, frozen, hospital, scaled, seeing, spike, village
from tests.support.simulation import codes
from tests.support.site import HOSPITAL

NOISES = pytest.mark.parametrize("noise", [0, 0.02])
RAMPING = {"gas_turbine": {"ramp_kw_per_hour": 60}, "battery": None, "heat_store": None, "gas": {"price_per_m3": 12}}
ENGINES = ("engine_1", "engine_2")


def replans(loop):
    return [code for plan in loop.site.revisions() for code in codes(plan) if code.startswith("replan_")]


def with_fault(loop, **faults):
    """The fault comes at 10:17, and the load rises by 40 kW at 10:21. The run ends with the hour."""
    loop.run(16).faults.update(faults)
    return loop.run(4).step_up(40).run(39)


def peak_kw(loop):
    return loop.site.daemon.status().demand.month_peak_kw


def test_one_wild_load_reading_starts_nothing_and_reaches_no_plan(tmp_path):
    loop = hospital(tmp_path, **loops.COST_ALONE).run(10)
    loop.faults["electric_kw"] = spike(3277)
    loop.site.order("out", "gas_chiller", after_minutes=1, minutes=600)  # so that a plan is made on that very reading
    loop.run(25)
    assert not any(loop.ordered_kw(engine).any() for engine in ENGINES)
    assert loop.true("grid_kw").min() > 0.9 * loop.true("grid_kw")[9]
    assert replans(loop) == ["replan_override"]
    assert loop.site.revisions()[-1].steps[0].electric_load_kw == pytest.approx(loop.true("electric_kw")[10], rel=0.02)
    span = loop.minutes[0].at - dt.timedelta(minutes=1), loop.site.now, "Asia/Taipei"
    assert (
        loop.site.daemon.journal.measured(*span, by_quarter=True)["electric_kw"].max() < loop.true("electric_kw").max()
    )


@pytest.mark.parametrize("others", [(), ("grid_kw",), ("grid_kw", "battery_kw", "engine_1_kw", "engine_2_kw")])
@pytest.mark.parametrize("read_kw", [3277, 0])
def test_nor_does_it_with_nothing_to_check_it_against(tmp_path, others, read_kw):
    loop = hospital(tmp_path, f"{DATE} {'01' if read_kw else '17'}:10", **loops.COST_ALONE)
    loop.faults = dict.fromkeys(others, dead)
    before = [loop.run(4).ordered_kw(engine)[-1] > 0 for engine in ENGINES]
    loop.faults["electric_kw"] = spike(read_kw)  # as the quarter hour's check of the commitment falls due
    loop.run(3)
    assert before == [not read_kw] * 2
    assert [set(loop.ordered_kw(engine, 1) > 0) for engine in ENGINES] == [{on} for on in before]
    assert replans(loop) == []


@pytest.mark.parametrize("load_meter", [True, False])
def test_one_wild_grid_reading_sets_no_peak(tmp_path, load_meter):
    loop = village(tmp_path)
    loop.faults = {} if load_meter else {"electric_kw": dead}
    with_fault(loop, grid_kw=spike(590))
    assert max(loop.quarters_kw().values()) < 100
    assert 90 < peak_kw(loop) < 100


@NOISES
@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"electric_kw": frozen}, r"electric_kw on telemetry/loads reads 1[23]\d.* imply 1[67]\d.* frozen"),
        ({"grid_kw": lambda: scaled(-1)}, r"power_kw on telemetry/grid reads -9\d.* sign"),
        ({"grid_kw": lambda: scaled(0.5)}, r"power_kw on telemetry/grid .* ratio of 0\.[45]"),
        ({"electric_kw": lambda: scaled(2)}, r"electric_kw on telemetry/loads .* ratio of (1\.9|2\.[01])"),
        ({"gas_turbine_kw": lambda: scaled(3)}, r"power_kw on telemetry/gas_turbine .* ratio of [23]"),
    ],
)
def test_a_wrong_meter_is_named_once_and_the_contract_holds(tmp_path, noise, faults, words):
    loop = with_fault(village(tmp_path, noise=noise), **{name: make() for name, make in faults.items()})
    assert max(loop.quarters_kw().values()) < 100
    assert peak_kw(loop) == pytest.approx(max(loop.quarters_kw().values()), abs=3)
    assert re.search(words, loop.site.alarms()["meters_disagree"].message)
    assert (loop.alarm_changes().count("meters_disagree"), loop.sources(1)) == (1, {"realtime"})
    assert not {"setpoint_not_followed", "unit_limited"} & loop.raised()
    loop.faults.clear()
    assert "meters_disagree" not in loop.run(3).site.alarms()


def test_a_frozen_grid_meter_is_not_chased(tmp_path):
    loop = with_fault(village(tmp_path, noise=0.02), grid_kw=frozen())
    assert all(90 < kw < 100 for kw in loop.quarters_kw().values())
    assert re.search("telemetry/grid .* frozen", loop.site.alarms()["meters_disagree"].message)


@NOISES
def test_a_load_meter_that_sees_the_battery_makes_it_hunt_no_more_than_an_honest_one(tmp_path, noise):
    def travel_kw(loop):
        return np.abs(np.diff(loop.ordered_kw("battery", 25))).sum()

    site = {"battery": {"capacity_kwh": 1000, "initial_soc": 0.9}, "noise": noise}
    honest = with_fault(village(tmp_path / "honest", **site))
    loop = with_fault(village(tmp_path, **site), electric_kw=seeing("battery"))
    assert loop.true("battery_kw", 25).min() > 20
    assert travel_kw(loop) < travel_kw(honest) + 10
    assert max(loop.quarters_kw().values()) < 100
    assert re.search("electric_kw .* wrong side of a battery", loop.site.alarms()["meters_disagree"].message)


@pytest.mark.parametrize(
    ("slow_s", "words"), [(240, "240 s behind"), (8 * 3600, "28800 s behind"), (-600, "600 s ahead")]
)
def test_a_meter_on_a_wrong_clock_is_used_and_named(tmp_path, slow_s, words):
    loop = village(tmp_path)
    loop.faults, loop.slow_s["loads"] = {"grid_kw": dead}, slow_s
    loop.run(20).step_up(40).run(24)
    assert (loop.sources(3), max(loop.quarters_kw().values()) < 100) == ({"realtime"}, True)
    assert f"telemetry/loads are {words}" in loop.site.alarms()["meter_clock"].message
    loop.slow_s.clear()
    assert "meter_clock" not in loop.run(1).site.alarms()


@NOISES
def test_real_time_works_and_the_history_learns_with_no_load_meter(tmp_path, noise):
    loop = village(tmp_path, noise=noise)
    loop.faults = dict.fromkeys([*LOADS.values(), "pv_kw", "wind_kw", "temperature_c"], dead)
    with_fault(loop).run(2)
    assert (loop.sources(1), loop.raised() & METER_ALARMS) == ({"realtime"}, set())
    assert max(loop.quarters_kw().values()) < 100
    span = loop.minutes[0].at - dt.timedelta(minutes=1), loop.site.now, "Asia/Taipei"
    learnt = loop.site.daemon.journal.measured(*span).iloc[0]
    assert [learnt[key] for key in ("electric_kw", "cooling_kw")] == pytest.approx([130 + 40 * 39 / 60, 60], rel=0.015)


def test_with_no_load_meter_a_reversed_or_frozen_grid_meter_is_found_too(tmp_path):
    loop = village(tmp_path / "reversed")
    loop.faults = dict.fromkeys(LOADS.values(), dead)
    with_fault(loop, grid_kw=scaled(-1))
    assert (max(loop.quarters_kw().values()) < 100, "sign" in loop.site.alarms()["meters_disagree"].message) == (
        True,
        True,
    )

    loop = village(tmp_path / "frozen")
    loop.faults = dict.fromkeys(LOADS.values(), dead)
    loop.run(20).step_up(40).faults["grid_kw"] = frozen()  # at its worst: it goes on asking for more
    loop.run(12)
    assert loop.true("grid_kw").min() > 0
    assert "frozen" in loop.site.alarms()["meters_disagree"].message


@NOISES
@pytest.mark.parametrize("gives", [lambda kw: 0.6 * kw, lambda kw: min(kw, 20)], ids=["a share", "a limit"])
def test_a_weak_turbine_is_made_up_for(tmp_path, noise, gives):
    loop = village(tmp_path, noise=noise, battery={"initial_soc": 0.6})
    loop.plant.gives["gas_turbine"] = lambda order_kw, _: gives(order_kw)
    loop.run(20).step_up(70).run(39)
    assert max(loop.quarters_kw().values()) < 100
    assert loop.true("grid_kw", 45).mean() == pytest.approx(loop.ordered_kw("grid", 44)[:-1].mean(), abs=2)
    assert loop.raised() & {"unit_limited", "setpoint_not_followed", *METER_ALARMS} == {"unit_limited"}
    loop.plant.gives.clear()
    assert loop.run(8).true("gas_turbine_kw")[-1] == pytest.approx(loop.ordered_kw("gas_turbine")[-2])
    assert loop.site.daemon.status().devices[0].limit_kw is None


def test_a_turbine_that_gives_nothing_is_made_up_for_and_then_planned_around(tmp_path):
    loop = village(tmp_path, battery={"initial_soc": 0.6})
    loop.run(16).step_up(70).run(5).plant.gives["gas_turbine"] = lambda *_: 0.0
    assert loop.run(8).true("gas_turbine_kw", 18)[:2].min() > 20
    assert loop.true("grid_kw", 25).max() < 100
    assert "gives 0.0 kW" in loop.site.alarms()["setpoint_not_followed"].message
    assert "planned around" in loop.run(5).site.alarms()["setpoint_not_followed"].message
    assert loop.alarm_changes().count("setpoint_not_followed") == 1


def test_a_ramp_starts_again_from_where_the_units_meter_finds_it(tmp_path):
    loop = village(tmp_path, loads=loops.VILLAGE_LOADS | {"heat_kw": 100.0}, **RAMPING).run(5)
    loop.plant.gives["gas_turbine"], loop.plant.kw["gas_turbine"] = lambda *_: 200.0, 200.0  # on its own panel
    loop.step_up(150).run(5)
    assert loop.ordered_kw("gas_turbine")[-2] < 150
    assert loop.ordered_kw("gas_turbine")[-1] == pytest.approx(200, abs=1.01)


@pytest.mark.parametrize("draws", [1.4, 0.8])
def test_the_grid_ends_where_it_was_ordered_though_a_curve_is_wrong(tmp_path, draws):
    loop = village(tmp_path, loads=loops.VILLAGE_LOADS | {"cooling_kw": 200.0}, absorption_chiller=None)
    loop.plant.draws["electric_chiller"] = draws
    loop.run(44)
    assert loop.true("grid_kw", 15) == pytest.approx(loop.ordered_kw("grid", 14)[:-1], abs=1)
    assert (max(loop.quarters_kw().values()) < 100, loop.raised() & METER_ALARMS) == (True, set())


@pytest.mark.parametrize("realtime", [True, False])
def test_a_battery_that_takes_less_as_it_fills_stays_in_service(tmp_path, realtime):
    sections = {"battery": {"initial_soc": 0.72}, "realtime": {"enabled": realtime}}
    loop = hospital(tmp_path, f"{DATE} 08:20", **sections)
    loop.plant.gives["battery"] = lambda order_kw, plant: max(order_kw, -60 if plant.soc["battery"] > 0.7 else -300)
    loop.run(30)
    assert loop.ordered_kw("battery")[0] < -150
    assert loop.true("battery_kw", 5) == pytest.approx(-60)
    assert loop.raised() - {"plan_degraded"} == set()
    assert not any(step.unavailable for plan in loop.site.revisions() for step in plan.steps)


def test_a_frozen_level_meter_is_found_by_the_stores_own_power(tmp_path):
    loop = village(tmp_path, battery={"initial_soc": 0.9}, gas_turbine=None, noise=0.02).run(10)
    loop.faults["battery_soc"] = frozen()
    loop.step_up(70).run(40)
    assert loop.plant.soc["battery"] < 0.75
    assert loop.minutes[-1].orders["battery"].soc == pytest.approx(loop.plant.soc["battery"], abs=0.04)
    assert re.search("soc on telemetry/battery .* frozen", loop.site.alarms()["meters_disagree"].message)


def test_a_load_that_cycles_within_the_contract_makes_few_changes_of_alarm(tmp_path):
    loop = village(tmp_path)
    loop.more_kw = lambda now: 40 * (now.minute % 6 < 3)
    loop.run(90)
    assert max(loop.quarters_kw().values()) < 101
    assert len(loop.alarm_changes()) <= 2


def test_an_alarm_of_the_contract_outlasts_the_quarter_hours(tmp_path):
    loop = village(tmp_path, gas_turbine=None, battery=None)
    for minute in range(50):
        loop.step_up(40 + minute).run(1)
    assert loop.alarm_changes().count("contract_demand") + ("contract_demand" in loop.minutes[0].alarms) == 1
    assert "contract_demand" not in loop.step_up(-40).run(46).site.alarms()


def reload_with(**sections):
    def reload(loop):
        loop.site.configure(**loop.sections | sections)
        loop.site.order("reload").tick()
        assert loop.site.daemon.journal.actions()[-1].keys

    return reload


def kill(loop):
    loop.site.kill()
    loop.site.start()


UPSETS = {
    "a reload that needs no plan": reload_with(alarms={"silent_after_s": 400}),
    "a reload that needs one": reload_with(solver={"engine": "milp", "seed": 1}),
    "a restart": lambda loop: loop.site.restart(),
    "a kill": kill,
}


def ramping(folder):
    """Its turbine is on its way up, at 1 kW a minute, far from what the plan has for it."""
    loop = village(folder, **RAMPING).run(3)
    honest = loop.loads
    loop.loads = lambda now: honest(now) | {"heat_kw": 200.0}
    return loop.step_up(100).run(20)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return ramping(tmp_path_factory.mktemp("undisturbed")).run(6)


@pytest.mark.parametrize("upset", UPSETS)
def test_a_machine_feels_nothing_of_a_reload_or_a_restart(tmp_path, undisturbed, upset):
    loop = ramping(tmp_path)
    loop.site.now += dt.timedelta(seconds=20)
    loop.site.broker.log.clear()
    UPSETS[upset](loop)
    loop.site.now -= dt.timedelta(seconds=20)
    meanwhile = {each["power_kw"] for each in loop.site.broker.seen("setpoint/gas_turbine")}
    assert meanwhile <= {loop.ordered_kw("gas_turbine")[-1]}
    assert np.diff(loop.run(6).ordered_kw("gas_turbine", 10)) == pytest.approx(1, abs=0.01)
    for device in loop.controllers:
        assert loop.ordered_kw(device) == pytest.approx(undisturbed.ordered_kw(device), abs=0.01), device


def test_when_all_meters_stop_there_is_an_alarm_and_the_turbine_goes_back_on_its_ramp(tmp_path):
    loop = ramping(tmp_path)
    loop.faults = dict.fromkeys(loop.minutes[0].true, dead)
    loop.run(10)
    on_plan = [minute for minute in loop.minutes[1:] if minute.orders["grid"].source == "plan"]
    assert len(on_plan) == 7 and all("realtime_failing" in minute.alarms for minute in on_plan)
    assert np.abs(np.diff(loop.ordered_kw("gas_turbine", 1))).max() < 1.01
    assert loop.ordered_kw("gas_turbine")[-1] < loop.ordered_kw("gas_turbine").max() - 5


@pytest.mark.parametrize("part", ["_scheduler", "_link", "_inbox", "_steering", "_publisher"])
def test_a_reload_that_fails_halfway_leaves_the_old_configuration_whole(tmp_path, undisturbed, monkeypatch, part):
    loop = ramping(tmp_path)
    site, old, broken = loop.site, loop.site.config, getattr(loop.site.daemon, part)
    works, plans = broken.reconfigure, site.plans()
    monkeypatch.setattr(broken, "reconfigure", lambda new, *rest: works(new, *rest) if new == old else 1 / 0)
    site.configure(**loop.sections | {"gas_turbine": {"max_kw": 20}, "operation": {"mode": "shadow"}})
    site.order("reload")
    loop.run(6)
    assert site.daemon.journal.actions()[-1].verb == "reload_refused"
    assert (site.plans(), site.daemon.status().mode) == (plans, "live")
    assert loop.ordered_kw("gas_turbine") == pytest.approx(undisturbed.ordered_kw("gas_turbine"))


def test_a_new_forecast_does_not_undo_the_correction(tmp_path):
    sections = {"base": "on-off", "tariff": {}, "gas": {"price_per_m3": 100}, "weather": {"refresh_minutes": 60}}
    loop = village(tmp_path, realtime={"enabled": True, "interval_s": 300}, **sections).step_up(330).run(55, 5)
    made, raw = replans(loop), loop.site.daemon.journal.stored(loop.site.revisions()[-1].plan_id).inputs
    assert raw.forecast.hours[-1].electric_load_kw == pytest.approx(130, abs=5)
    assert raw.correction["electric_load_kw"] == pytest.approx(330, abs=5)
    fetches = loop.site.fetches
    loop.run(20, 5)
    assert (loop.site.fetches, replans(loop)) == (fetches + 1, made)
    assert loop.true("gas_turbine_kw", 15).min() > 0


def test_a_main_meter_is_taken_less_what_the_chiller_draws_at_the_days_temperature(tmp_path):
    chiller = {"cop": 6, "cop_by_temperature": [[25, 6], [35, 3]]}
    loads = {"electric_kw": 115.0, "heat_kw": 0.0, "cooling_kw": 90.0, "temperature_c": 35.0}
    bare = dict.fromkeys(("gas_turbine", "battery", "absorption_chiller", "pv", "wind"))
    sections = loops.VILLAGE | bare | {"electric_chiller": chiller, "loads": {"electric_includes_chillers": True}}
    loop = loops.closed_loop(tmp_path, f"{DATE} 10:00", lambda _: dict(loads), sections)
    loop.faults["grid_kw"] = dead
    assert loop.run(4).true("grid_kw")[-1] == pytest.approx(145)
    assert loop.ordered_kw("grid")[-1] == pytest.approx(145, abs=0.01)


def test_on_an_island_the_engine_that_balances_has_the_reserve(tmp_path):
    island = HOSPITAL | {"grid": None, "tariff": None, "reserve": {"electric_load_share": 0.1}}
    loop = loops.closed_loop(tmp_path, f"{DATE} 01:00", loops.sample_loads("hospital", 0.8), island).run(10)
    assert loop.true("engine_2_kw").min() > 0
    for minute in loop.minutes[1:]:
        (balancing,) = (engine for engine in ENGINES if minute.orders[engine].role == "balance")
        room_kw = loop.plant.spec.units[balancing].max_kw - minute.orders[balancing].power_kw
        assert (minute.orders[balancing].source, room_kw >= 0.098 * minute.true["electric_kw"]) == ("realtime", True)


def test_pv_that_we_curtail_does_not_teach_the_model_that_it_is_small(tmp_path):
    def notes(days, **pv):
        loads = loops.VILLAGE_LOADS | {"electric_kw": 90.0}
        loop = village(tmp_path, "2026-07-08 00:00", loads, pv={"rated_kw": 800}, realtime={"enabled": False}, **pv)
        return loop.run(days * 96, minutes_each=15).site.plans()[loop.site.today], loop

    plan, loop = notes(7)
    assert sum(minute.orders["renewables"].output_limit_kw is not None for minute in loop.minutes) > 7 * 5 * 4
    hours = loop.site.daemon.journal.stored(plan.plan_id).inputs.forecast.hours
    assert sum(hour.pv_kw for hour in hours) == pytest.approx(sum(hour.model_pv_kw for hour in hours), rel=0.01)


def test_a_missing_answer_stands_through_a_new_plan_until_the_controllers_answer(tmp_path):
    loop = village(tmp_path)
    loop.answering = False
    loop.run(4).site.order("out", "battery", minutes=60)
    loop.run(4)
    assert (replans(loop), loop.alarm_changes()) == (["replan_override"], ["ack_missing"])
    loop.answering = True
    loop.site.order("clear", "battery")
    assert "ack_missing" not in loop.run(1).site.alarms()


def test_now_and_why_agree_on_the_page_the_minute_after_a_change(tmp_path):
    loop = village(tmp_path)
    loop.faults = dict.fromkeys(loop.run(1).minutes[0].true, dead)
    site = loop.run(5).site
    site.advance(seconds=20)
    loop.faults.clear()
    for sender, content in loop.messages(loop.minutes[-1].true, site.now):
        site.broker.send(f"telemetry/{sender}", content)
    status = site.advance(seconds=1).daemon.status()
    page = (
        create_app(site.config, site.daemon.status, lambda: site.daemon.journal, loopback=False)
        .test_client()
        .get("/")
        .text
    )
    assert status.setpoints.source == site.daemon.journal.setpoints_at(site.now).source == "realtime"
    assert "real time" in page.split('id="why"')[1].lower() and "no fresh reading" not in page


def test_an_override_for_the_night_given_in_the_night_begins_at_once(tmp_path):
    loop = hospital(tmp_path).run(1)
    site = loop.site
    start, end = read_window(site.config, "22:00", None, "06:00", site.now)
    site.order("out", "battery", after_minutes=(start - site.now) / loops.MINUTE, minutes=(end - start) / loops.MINUTE)
    order = loop.run(1).minutes[-1].orders["battery"]
    assert (
        order.source,
        order.power_kw,
        f"{site.config.site_time(site.daemon.status().overrides[0].end):%d %H:%M}",
    ) == ("operator", 0, "15 06:00")
