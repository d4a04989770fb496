"""The real-time step on a simulated plant whose machines lag, and whose meters are noisy and a minute late."""

import datetime as dt

import highspy
import numpy as np
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.planning import realtime
from dispatcher.planning.contract import Demand
from dispatcher.planning.estimation import Measured
from dispatcher.planning.planner import make_plan
from dispatcher.planning.realtime import Readings, RealTime
from dispatcher.planning.start import planned_state
from dispatcher.records.conversions import to_horizon
from dispatcher.records.inputs import Override
from dispatcher.records.stored import StoredPlan
from solver import realtime as dispatching
from solver.checker import Violation
from solver.plant.simulator import Orders, Simulator
from tests.support.site import reference_inputs, site_config

DATE, MINUTE = dt.date(2026, 7, 15), dt.timedelta(minutes=1)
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


def read(now, age_s=0, soc=None, demand=None, **loads):
    loads, soc = (
        {key: Measured(now.timestamp() - age_s, kw) for key, kw in each.items()} for each in (loads, soc or {})
    )
    return Readings(loads, soc=soc, demand=demand or Demand())


def live(config, plan, start, loads_by_minute, seed=0):
    """Each minute's setpoints, by unit."""
    rng, plant, control = np.random.default_rng(seed), build_plant(config), RealTime(config, 60)
    state, memory, readings, sent = planned_state(config, plan, start), None, Readings(), []
    for minute, loads in enumerate(loads_by_minute):
        now = start + minute * MINUTE
        decision = control.decide(memory, [plan], readings, now)
        assert decision.source == ("realtime" if minute else "plan"), decision.reason
        memory, step = decision.memory, decision.step
        sent.append({name: step.power_kw(name) for name in plant.units})
        given = given if minute else sent[0]  # noqa: F821
        given = {name: kw + LAG * (sent[-1][name] - kw) for name, kw in given.items()}
        actual = step.model_copy(update={key.replace("_kw", "_load_kw"): kw for key, kw in loads.items()})
        simulator = Simulator(plant, to_horizon([actual], np.array([1 / 60]), state))
        did = simulator.step(0, state, Orders({name: np.array([kw]) for name, kw in given.items()}))

        def noisy(values, now=now):
            return {key: Measured(now.timestamp(), value * rng.normal(1, 0.02)) for key, value in values.items()}

        socs = {store.name: state.level_kwh[store.name] / store.capacity_kwh for store in plant.stores}
        readings = Readings(noisy(loads), noisy({name: did.power_kw[name].item() for name in given}), noisy(socs))
        state = simulator.after(0, state, did)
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
    stepped = loads | {"electric_kw": 1.4 * loads["electric_kw"], "cooling_kw": 1.5 * loads["cooling_kw"]}
    sent = live(config, plan, start, [loads] * 12 + [stepped] * 40, seed=1)
    chillers = [unit.name for unit in build_plant(config).units.values() if unit.carrier == "cooling"]
    assert sum(sent[unit][13] for unit in chillers) == pytest.approx(stepped["cooling_kw"], rel=0.06)
    for unit, kw in sent.items():
        assert np.ptp(kw[24:]) == 0, unit
        # It may turn back once, a little, when the mean replaces the first noisy reading.
        moves_kw = np.diff(kw[12:])[np.diff(kw[12:]) != 0]
        back_kw = moves_kw[1:][moves_kw[1:] * moves_kw[:-1] < 0]
        assert len(back_kw) <= 1 and np.abs(back_kw).sum() < 0.1 * stepped["electric_kw"], unit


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
    assert control.decide(None, [plan], read(now, 180, **FORECAST), now).source == "realtime"
    decision = control.decide(None, [plan], read(now, 181, **FORECAST), now)
    assert (decision.fallback, decision.step) == ("no_readings", plan.plan.step_at(now))


def test_the_meters_that_there_are_get_used(village):
    control, plan, now = village
    step = control.decide(None, [plan], read(now, heat_kw=90.0, soc={"battery": 0.8}), now).step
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
    decision = control.decide(None, [plan], read(now, **FORECAST), now)
    assert (decision.fallback, decision.step) == (fallback, plan.plan.step_at(now))
    assert words in decision.reason


def test_the_horizon_passes_midnight_so_a_store_is_not_filled_for_the_dates_end(tmp_path):
    """The plan must buy the battery's final level at the half-peak price. After midnight power costs half of that."""
    config = site_config(tmp_path, base="time-of-use", battery={"final_soc": 0.9})
    plan, now = planned(config), at(config, 23, 30)
    assert plan.plan.steps[-1].battery_kwh >= 180
    assert control_step(config, plan, now, soc={"battery": 0.5}).battery_kw >= 0


def control_step(config, plan, now, overrides=(), unavailable=(), **readings):
    decision = RealTime(config, 60).decide(None, [plan], read(now, **FORECAST | readings), now, unavailable, overrides)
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
    control, readings = RealTime(config, 60), read(now, **FORECAST | {"electric_kw": electric_kw})
    decision = control.decide(None, [plan], readings, now)
    assert (decision.replan and decision.replan.notes[0].code) == code
    if code:
        again = control.decide(decision.memory, [stored(config, decision.replan, now)], readings, now)
        assert (again.step.unserved_electric_kw, again.step.unserved_cooling_kw, again.replan) == (0, 0, None)
        assert again.step.gas_turbine_kw > 0


def replans(config, plan, start, **loads):
    """The code of the re-plan that is asked for as the clock passes `start`."""
    control, memory = RealTime(config, 60), None
    for now in (start - MINUTE, start):
        decision = control.decide(memory, [plan], read(now, **loads), now)
        memory = decision.memory
    return decision.replan and decision.replan.notes[0].code


def test_a_clearly_costly_commitment_brings_a_replan(tmp_path):
    config = site_config(tmp_path, base="on-off", **NO_STORES)
    idle = dict.fromkeys(FORECAST, 10.0)
    assert replans(config, planned(config, idle), at(config, 10), **idle) is None
    assert replans(config, planned(config, idle), at(config, 10), **dict.fromkeys(idle, 200.0)) == "replan_commitment"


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
    assert control_step(config, plan, now, demand=Demand({}, quarter_kw)).grid_kw == pytest.approx(most_kw, abs=0.01)


def test_a_peak_that_the_month_has_paid_for_is_used(tmp_path):
    config = site_config(tmp_path, **CONTRACTED)
    peaks = {"2026-07": {"off_peak": 130.0}}
    plan = planned(config, peaks=peaks)
    assert plan.plan.steps[3].grid_kw == pytest.approx(127, abs=0.01)
    assert control_step(config, plan, at(config, 3), demand=Demand(peaks)).grid_kw == pytest.approx(127, abs=0.01)


def test_a_plan_that_must_exceed_the_contract_says_so_and_sheds_nothing(tmp_path):
    config = site_config(tmp_path, base="time-of-use", tariff={"contract": {"regular_kw": 100}}, gas_turbine=None)
    plan = planned(config).plan
    assert plan.quality != "shortfall"
    assert "contract_exceeded" in [warning.code for warning in plan.warnings]
