"""The real-time step on a simulated plant whose machines lag, and whose meters are noisy and a minute late."""

import datetime as dt
from dataclasses import replace
from typing import NamedTuple

import highspy
import numpy as np
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.planning import realtime
from dispatcher.planning.driver import Driver
from dispatcher.planning.planner import make_plan
from dispatcher.planning.realtime import RealTime
from dispatcher.planning.start import expected_state
from dispatcher.records.conversions import to_horizon, to_start
from dispatcher.records.inputs import Override
from dispatcher.records.plan import Step, UnitStep
from dispatcher.records.readings import DeviceReading, LoadReading
from dispatcher.records.stored import StoredPlan
from dispatcher.state import SiteState
from dispatcher.state.imports import Imports
from forecasts.tariffs.demand import DemandMeter
from solver import realtime as dispatching
from solver.checker import Violation
from solver.milp.optimiser import OutOfTimeError
from solver.plant import State, UnitState
from solver.plant.simulator import Orders, Simulator
from tests.support import site as support
from tests.support.site import reference_inputs

# On a month's last day no later day gains from an excess, so it pays to keep the contract even with dear gas.
DATE, MINUTE = dt.date(2026, 7, 31), dt.timedelta(minutes=1)
FORECAST = {"electric_kw": 120.0, "heat_kw": 40.0, "cooling_kw": 80.0}
LAG = 0.6  # the share of the way to its setpoint that a machine goes in a minute
NO_STORES = {"battery": None, "heat_store": None}
CONTRACTED = {
    "base": "time-of-use",
    "tariff": {"contract": {"regular_kw": 100}},
    "gas": {"price_per_m3": 40},
    "objective": {"co2": 0, "energy_utilization": 0},
    **NO_STORES,
}
RAMPED = {"gas_turbine": {"ramp_kw_per_hour": 600}}


def planned(config, loads=FORECAST, **inputs):
    """A plan for loads that stay the same all day."""
    made = reference_inputs(config, "summer", DATE)
    flat = {key.replace("_kw", "_load_kw"): kw for key, kw in loads.items()} | {"pv_kw": 0.0, "wind_kw": 0.0}
    hours = tuple(hour.model_copy(update=flat) for hour in made.forecast.hours)
    made = made.model_copy(update={"forecast": made.forecast.model_copy(update={"hours": hours}), **inputs})
    return stored(config, made, hours[0].start)


def stored(config, inputs, now):
    return StoredPlan(make_plan(config, inputs, now=now, revision=int(now.timestamp())), inputs, config)


def at(config, hour, minute=0):
    return dt.datetime.combine(DATE, dt.time(hour, minute), config.zone)


def read(config, now, age_s=0, soc=None, power_kw=None, site=None, **loads):
    """The state after these readings."""
    site, time, soc, power_kw = (
        site or SiteState(site="xikou"),
        now - dt.timedelta(seconds=age_s),
        soc or {},
        power_kw or {},
    )
    devices = (DeviceReading(name, time, power_kw.get(name), soc.get(name)) for name in {**soc, **power_kw})
    for reading in (*[LoadReading(time, loads)] * bool(loads), *devices):
        site = site.after_reading(config, reading, now)
    return site.scanned(config)


def stepped(control, site, plan, now, overrides=()):
    """A decision, and the state once it has gone out."""
    decision, config = control.decide(site, [plan], now, overrides), control.config
    return decision, site.after_setpoints(config, decision.sent(config, now, live=True), decision.start, decision.day)


def site_config(folder, **sections):
    return support.site_config(folder, realtime={"enabled": True}, **sections)


def live(config, plan, start, loads_by_minute, seed=0):
    """Each minute's setpoints, by unit."""
    rng, plant, control = np.random.default_rng(seed), build_plant(config), RealTime(config, 60)
    site, readings, sent = SiteState(site="xikou"), {}, []
    state = expected_state(config, plan, site, start, start)
    for minute, loads in enumerate(loads_by_minute):
        now = start + minute * MINUTE
        decision, site = stepped(control, read(config, now, 60, site=site, **readings), plan, now)
        assert decision.source == ("realtime" if minute else "plan"), decision.reason
        sent.append({name: site.sent.order_kw[name] for name in plant.units})
        given = given if minute else sent[0]  # noqa: F821
        given = {name: kw + LAG * (sent[-1][name] - kw) for name, kw in given.items()}
        actual = decision.step.model_copy(update={key.replace("_kw", "_load_kw"): kw for key, kw in loads.items()})
        simulator = Simulator(plant, to_horizon([actual], np.array([1 / 60]), state))
        did = simulator.step(0, state, Orders({name: np.array([kw]) for name, kw in given.items()}))

        def noisy(values):
            return {key: value * rng.normal(1, 0.02) for key, value in values.items()}

        socs = {store.name: state.level_kwh[store.name] / store.capacity_kwh for store in plant.stores}
        readings = noisy(loads) | {"power_kw": noisy({name: did.power_kw[name].item() for name in given})}
        readings["soc"], state = noisy(socs), simulator.after(0, state, did)
    return {name: np.array([each[name] for each in sent]) for name in plant.units}


SITES = {
    "the paper's": ("site", {}, 1, 1.0),
    "without stores, on a ramp": ("no-rules", NO_STORES | RAMPED, 10, 1.0),
    "on and off": ("on-off", {}, 10, 1.0),
    "the hospital": ("hospital", {}, 10, 6.0),
}


def site(tmp_path, name):
    base, changes, hour, size = SITES[name]
    config = site_config(tmp_path, base=base, **changes)
    loads = {key: kw * size for key, kw in FORECAST.items()}
    return config, planned(config, loads), at(config, hour), loads


@pytest.mark.parametrize("name", SITES)
def test_a_steady_load_moves_no_setpoint(tmp_path, name):
    config, plan, start, loads = site(tmp_path, name)
    sent = live(config, plan, start, [loads] * 55)
    assert {unit: np.ptp(kw[10:]) for unit, kw in sent.items()} == dict.fromkeys(sent, 0)


@pytest.mark.parametrize("name", SITES)
def test_a_step_is_followed_and_settles_without_oscillating(tmp_path, name):
    config, plan, start, loads = site(tmp_path, name)
    higher = loads | {"electric_kw": 1.4 * loads["electric_kw"], "cooling_kw": 1.5 * loads["cooling_kw"]}
    sent = live(config, plan, start, [loads] * 12 + [higher] * 40, seed=1)
    chillers = [unit.name for unit in build_plant(config).units.values() if unit.carrier == "cooling"]
    assert sum(sent[unit][13] for unit in chillers) == pytest.approx(higher["cooling_kw"], rel=0.06)
    for unit, kw in sent.items():
        assert np.ptp(kw[24:]) == 0, unit
        # It may turn back once, a little, when the mean replaces the first noisy reading.
        moves_kw = np.diff(kw[12:])[np.diff(kw[12:]) != 0]
        back_kw = moves_kw[1:][moves_kw[1:] * moves_kw[:-1] < 0]
        assert len(back_kw) <= 1 and np.abs(back_kw).sum() < 0.1 * higher["electric_kw"], unit


def test_a_ramp_is_honoured_from_minute_to_minute(tmp_path):
    config, plan, start, loads = site(tmp_path, "without stores, on a ramp")
    turbine_kw = live(config, plan, start, [loads] * 3 + [loads | {"heat_kw": 200.0}] * 12)["gas_turbine"]
    assert turbine_kw[-1] > turbine_kw[0] + 30
    assert np.abs(np.diff(turbine_kw)).max() == pytest.approx(10, abs=0.01)


@pytest.fixture
def village(tmp_path):
    config = site_config(tmp_path)
    return RealTime(config, 60), planned(config), at(config, 10, 7)


def test_readings_older_than_three_intervals_give_the_plans_step(village):
    control, plan, now = village
    assert control.decide(read(control.config, now - 3 * MINUTE, **FORECAST), [plan], now).source == "realtime"
    decision = control.decide(read(control.config, now - dt.timedelta(seconds=181), **FORECAST), [plan], now)
    assert (decision.fallback, decision.step) == ("no_readings", plan.plan.step_at(now))


def test_the_meters_that_there_are_get_used(village):
    control, plan, now = village
    step = control.decide(read(control.config, now, heat_kw=90.0, soc={"battery": 0.8}), [plan], now).step
    assert (step.heat_load_kw, step.electric_load_kw, step.duration_s) == (90, 120, 60)
    assert step.battery_kwh == pytest.approx(160, abs=1.5)


def broken(*_arguments):
    raise RuntimeError("broken on purpose")


@pytest.mark.parametrize(
    ("target", "name", "value", "fallback", "words"),
    [
        (highspy.Highs, "run", broken, "failed", "broken on purpose"),
        (realtime, "TIME_LIMIT_S", 0, "slow", "took more than"),
        (dispatching, "check", lambda *_: [Violation("heat balance", 0, "is off")], "failed", "the checker refused"),
    ],
)
def test_a_bad_solve_gives_the_plans_step_and_says_why(village, monkeypatch, target, name, value, fallback, words):
    control, plan, now = village
    monkeypatch.setattr(target, name, value)
    decision = control.decide(read(control.config, now, **FORECAST), [plan], now)
    assert (decision.fallback, decision.step) == (fallback, plan.plan.step_at(now))
    assert words in decision.reason


def test_the_horizon_passes_midnight_so_a_store_is_not_filled_for_the_dates_end(tmp_path):
    """The plan must buy the battery's final level at the half-peak price. After midnight power costs half of that."""
    config = site_config(tmp_path, base="time-of-use", battery={"final_soc": 0.9})
    plan, now = planned(config), at(config, 23, 30)
    assert plan.plan.steps[-1].battery_kwh >= 180
    assert control_step(config, plan, now, soc={"battery": 0.5}).battery_kw >= 0


def control_step(config, plan, now, overrides=(), unavailable=(), site=None, **readings):
    site = read(config, now, site=site, **FORECAST | readings)
    for name in unavailable:
        site = site.after_outage(config, name, now, now)
    decision = RealTime(config, 60).decide(site, [plan], now, overrides)
    assert decision.source == "realtime", decision.reason
    return decision.step


def test_outages_and_holds_act_before_any_replan(tmp_path):
    config = site_config(tmp_path, base="no-rules")
    plan, now = planned(config), at(config, 10)
    hold = Override(device="battery", hold_kw=-12, start=now, end=now + 30 * MINUTE, reason="a test")
    step = control_step(config, plan, now, [hold], ["gas_turbine"])
    assert (step.battery_kw, step.gas_turbine_kw, step.unavailable) == (-12, 0, ("gas_turbine",))


@pytest.mark.parametrize(("electric_kw", "code"), [(120, None), (380, "replan_shortfall")])
def test_a_load_that_needs_a_unit_which_is_planned_off_brings_a_replan(tmp_path, electric_kw, code):
    config = site_config(tmp_path, base="on-off", gas={"price_per_m3": 60}, objective={"co2": 0}, **NO_STORES)
    plan, now = planned(config), at(config, 3, 5)
    assert plan.plan.step_at(now).gas_turbine_kw == 0
    control, site = RealTime(config, 60), read(config, now, **FORECAST | {"electric_kw": electric_kw})
    decision, site = stepped(control, site, plan, now)
    assert (decision.replan and decision.replan.code) == code
    if code:
        again = control.decide(site, [Driver(config, site, plan, (), now).plan_again(plan, decision.replan, 1)], now)
        assert (again.step.unserved_electric_kw, again.step.unserved_cooling_kw, again.replan) == (0, 0, None)
        assert again.step.gas_turbine_kw > 0


def replans(config, plan, start, **loads):
    """The code of the re-plan that is asked for as the clock passes `start`."""
    control, site = RealTime(config, 60), None
    for now in (start - MINUTE, start):
        decision, site = stepped(control, read(config, now, site=site, **loads), plan, now)
    return decision.replan and decision.replan.code


def test_a_clearly_costly_commitment_brings_a_replan(tmp_path):
    config = site_config(tmp_path, base="on-off", **NO_STORES)
    idle = dict.fromkeys(FORECAST, 10.0)
    assert replans(config, planned(config, idle), at(config, 10), **idle) is None
    assert replans(config, planned(config, idle), at(config, 10), **dict.fromkeys(idle, 200.0)) == "replan_commitment"


@pytest.mark.parametrize("minute", [0, 30])
def test_a_late_reading_is_carried_along_the_forecasts_trend(tmp_path, minute):
    """The load rises by 8 kW an hour, just as forecast. So it is 2 kW above a reading that is a quarter hour old."""
    config = site_config(tmp_path, base="no-rules")
    inputs, now = planned(config).inputs, at(config, 10, minute)
    hours = [hour.model_copy(update={"electric_load_kw": 8.0 * hour.start.hour + 4}) for hour in inputs.forecast.hours]
    inputs = inputs.model_copy(update={"forecast": inputs.forecast.model_copy(update={"hours": tuple(hours)})})
    read_kw = 8 * (10 + (minute - 7.5) / 60)
    site = read(config, now - 15 * MINUTE, electric_kw=read_kw)
    decision = RealTime(config, 900).decide(site, [stored(config, inputs, hours[0].start)], now)
    assert decision.step.electric_load_kw == pytest.approx(read_kw + 2, abs=0.01)


def test_an_engine_whose_power_has_nowhere_to_go_brings_a_replan(tmp_path):
    """A full battery could take the surplus only by charging and discharging at once."""
    config = site_config(tmp_path, base="on-off", heat_store=None, battery={"initial_soc": 1, "max_charge_per_hour": 1})
    plan, now = planned(config), at(config, 12)
    assert plan.plan.steps[12].gas_turbine_kw > 0
    site = read(config, now, soc={"battery": 1.0}, electric_kw=59.0, heat_kw=40.0, cooling_kw=0.0)
    decision = RealTime(config, 60).decide(site, [plan], now)
    assert (decision.fallback, decision.replan.code) == ("commitment", "replan_commitment")


def test_a_schedule_that_has_become_a_poor_fallback_brings_a_replan(tmp_path):
    """With real time stopped, the grid would take up the higher load, far above the contract."""
    config = site_config(tmp_path, **CONTRACTED)
    assert replans(config, planned(config), at(config, 9), **FORECAST) is None
    assert replans(config, planned(config), at(config, 9), **FORECAST | {"electric_kw": 180.0}) == "replan_fallback"


@pytest.mark.parametrize(("quarter_kw", "most_kw"), [(None, 97), (90, 97), (127, 82)])
def test_the_rest_of_a_quarter_hour_makes_up_for_its_start(tmp_path, quarter_kw, most_kw):
    """Five minutes at 30 kW over leave ten at 15 kW under."""
    config = site_config(tmp_path, **CONTRACTED)
    plan, now = planned(config), at(config, 3, 20)
    assert max(step.grid_kw for step in plan.plan.steps) == pytest.approx(97, abs=0.01)
    site, at_s = SiteState(site="xikou"), now.timestamp()
    site = site.after_import(config, at_s - 300, at_s, quarter_kw) if quarter_kw else site
    assert control_step(config, plan, now, site=site).grid_kw == pytest.approx(most_kw, abs=0.01)


def test_a_peak_that_the_month_has_paid_for_is_used(tmp_path):
    config = site_config(tmp_path, **CONTRACTED)
    peaks = {"2026-07": {"off_peak": 130.0}}
    plan = planned(config, peaks=peaks)
    assert plan.plan.steps[3].grid_kw == pytest.approx(127, abs=0.01)
    site = SiteState(site="xikou", imports=Imports(DemandMeter(peaks)))
    assert control_step(config, plan, at(config, 3), site=site).grid_kw == pytest.approx(127, abs=0.01)


def test_a_plan_that_must_exceed_the_contract_says_so_and_sheds_nothing(tmp_path):
    config = site_config(tmp_path, base="time-of-use", tariff={"contract": {"regular_kw": 100}}, gas_turbine=None)
    plan = planned(config).plan
    assert plan.quality != "shortfall"
    assert "contract_exceeded" in [warning.code for warning in plan.warnings]


class Followed(NamedTuple):
    step: Step
    replan: object
    site: SiteState


def follow(config, plan, start, minutes, loads=FORECAST, site=None):
    """Each minute's decision and the state after it, on exact readings of the loads."""
    control, decisions = RealTime(config, 60), []
    for now in (start + minute * MINUTE for minute in range(minutes)):
        decision, site = stepped(control, read(config, now, site=site, **loads), plan, now)
        assert decision.source == "realtime", decision.reason
        decisions.append(Followed(decision.step, decision.replan, site))
    return decisions


def test_a_unit_whose_ramp_is_slower_than_the_dead_band_still_moves(tmp_path):
    config = site_config(tmp_path, base="no-rules", gas_turbine={"ramp_kw_per_hour": 60}, **NO_STORES)
    sent = follow(config, planned(config), at(config, 10), 5, FORECAST | {"heat_kw": 200.0})
    assert np.diff([each.step.gas_turbine_kw for each in sent]) == pytest.approx([1] * 4, abs=0.01)


def stopped_at(plan, hour):
    off = {"gas_turbine": UnitStep(power_kw=0.0, level_kwh=None)}
    steps = [s.model_copy(update={"units": s.units | off}) if s.start.hour >= hour else s for s in plan.plan.steps]
    return replace(plan, plan=plan.plan.model_copy(update={"steps": tuple(steps), "plan_id": "stopped"}))


@pytest.mark.parametrize(("notice_minutes", "last_minute"), [(20, 0), (0, 9)])
def test_a_ramping_unit_comes_down_to_its_minimum_before_it_stops(tmp_path, notice_minutes, last_minute):
    config, loads = site_config(tmp_path, base="on-off", **NO_STORES | RAMPED), FORECAST | {"heat_kw": 200.0}
    plan, start = planned(config, loads), at(config, 11) - notice_minutes * MINUTE
    sent = follow(config, plan, start - MINUTE, 1, loads)
    sent += follow(config, stopped_at(plan, 11), start, notice_minutes + last_minute + 1, loads, sent[0].site)
    running_kw = [each.step.gas_turbine_kw for each in sent if each.step.gas_turbine_kw]
    assert running_kw[0] > 100 and sent[-1].step.gas_turbine_kw == 0
    assert np.diff(running_kw).min() >= -10.01 and running_kw[-1] <= 60.01


def test_a_unit_that_started_late_runs_for_its_minimum_time(tmp_path):
    config = site_config(tmp_path, base="on-off", **NO_STORES)
    plan = planned(config)
    site = follow(config, plan, at(config, 10, 59), 1)[0].site
    late = replace(site.units["gas_turbine"], since=at(config, 10, 59).timestamp() - 7200 + 5.5 * 60)
    site = site.model_copy(update={"units": site.units | {"gas_turbine": late}})
    sent = follow(config, stopped_at(plan, 11), at(config, 11), 5, site=site)
    assert [each.step.gas_turbine_kw > 0 for each in sent] == [True, True, True, False, False]


def test_curtailed_pv_that_beats_its_forecast_stays_curtailed(tmp_path):
    config = site_config(tmp_path, base="on-off", gas_turbine=None, **NO_STORES)
    loads = {"electric_kw": 40.0, "heat_kw": 0.0, "cooling_kw": 0.0}
    control, plan, site, pv_kw = RealTime(config, 60), planned(config, loads), None, 70.0
    for now in (at(config, 12, minute) for minute in range(4)):
        decision, site = stepped(control, read(config, now, site=site, pv_kw=pv_kw, **loads), plan, now)
        pv_kw = 40.0
        assert decision.step.curtailed_kw == pytest.approx(30, abs=0.01)


def test_the_dead_band_holds_no_unit_at_the_cost_of_the_contract(tmp_path):
    config = site_config(tmp_path, **CONTRACTED)
    site = follow(config, plan := planned(config), at(config, 3, 20), 1)[0].site.model_copy(update={"loads": {}})
    sent = follow(config, plan, at(config, 3, 21), 1, FORECAST | {"electric_kw": 123.0}, site)
    assert sent[0].step.grid_kw == pytest.approx(97, abs=0.01)


@pytest.mark.parametrize(("interval_s", "after_s", "lasts_s"), [(90, 90, 90), (420, 840, 420), (7, 3600, 5)])
def test_a_step_lasts_as_long_as_its_setpoints_hold(village, tmp_path, interval_s, after_s, lasts_s):
    config = site_config(tmp_path)
    now = at(config, 0) + dt.timedelta(seconds=after_s)
    step = RealTime(config, interval_s).decide(read(config, now, **FORECAST), [village[1]], now).step
    assert (step.start, step.duration_s) == (now, lasts_s)


def test_a_review_that_runs_out_of_time_costs_no_setpoints(tmp_path, monkeypatch):
    def slow(_):
        raise OutOfTimeError

    config = site_config(tmp_path, base="on-off", **NO_STORES)
    monkeypatch.setattr(dispatching.Dispatch, "saving_by_recommitting", slow)
    assert follow(config, planned(config), at(config, 10, 14), 2)[1].replan is None


def test_a_shortfall_that_the_plan_knows_hides_none_that_a_start_would_end(tmp_path):
    config = site_config(tmp_path, base="on-off", gas={"price_per_m3": 60}, objective={"co2": 0}, **NO_STORES)
    inputs = planned(config).inputs
    hours = (*inputs.forecast.hours[:-1], inputs.forecast.hours[-1].model_copy(update={"cooling_load_kw": 900.0}))
    inputs = inputs.model_copy(update={"forecast": inputs.forecast.model_copy(update={"hours": hours})})
    plan, now = stored(config, inputs, hours[0].start), at(config, 3, 5)
    assert (plan.plan.quality, plan.plan.step_at(now).gas_turbine_kw) == ("shortfall", 0)
    assert replans(config, plan, now, **FORECAST) is None
    assert replans(config, plan, now, **FORECAST | {"electric_kw": 380.0}) == "replan_shortfall"


def test_a_large_site_follows_the_temperature(tmp_path):
    config, plan, start, loads = site(tmp_path, "the hospital")
    known = follow(config, plan, start, 1, loads | {"temperature_c": 30.0})[0].site
    sent = follow(config, plan, start + MINUTE, 2, loads | {"temperature_c": 35.0}, known)
    assert [each.step.temperature_c for each in sent] == [30, 35]  # one wild reading could derate a unit to a stop


def test_a_hold_that_must_wait_for_a_minimum_down_time_stops_no_real_time(tmp_path):
    config = site_config(tmp_path, base="on-off", **NO_STORES)
    start, now = at(config, 0), at(config, 0, 10)
    hold = Override(device="gas_turbine", hold_kw=100, start=start, end=at(config, 4), reason="a test")
    stopped = to_start(build_plant(config), State({}, {"gas_turbine": UnitState(0.0, 1.0)}), "telemetry")
    plan = planned(config, start=stopped, overrides=(hold,))
    assert [step.gas_turbine_kw for step in plan.plan.steps[:2]] == [0, 100]
    assert control_step(config, plan, now, [hold]).gas_turbine_kw == 0
