"""The daemon on an injected clock and the replay give the same setpoints."""

import datetime as dt
from itertools import pairwise

import numpy as np
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.planning.problem import configured_state
from dispatcher.replay.closed_loop import ClosedLoop
from dispatcher.replay.days import DayInputs, Foretold
from dispatcher.replay.meters import metered
from forecasts.cwa.sample import sample_reply
from solver.plant import GRID
from solver.plant.simulator import Orders, Simulator
from tests.support.simulation import TOWNSHIP, Simulation, write_history

SITE = {
    "base": "on-off",
    "realtime": {"enabled": True, "interval_s": 3600},
    "tariff": {"contract": {"regular_kw": 60}},
}


def what_came(forecast):
    """Loads that swing about the forecast, far enough for the day to be planned again."""
    shares = 1 + 0.5 * np.sin(np.arange(24) / 3.0)
    keys = ("electric_load_kw", "heat_load_kw")
    hours = [
        hour.model_copy(update={key: round(getattr(hour, key) * share, 3) for key in keys})
        for hour, share in zip(forecast.hours, shares.tolist(), strict=True)
    ]
    return forecast.model_copy(update={"hours": tuple(hours)})


def follow_the_daemon(site, actuals):
    """A plant that reports to the daemon each hour and obeys it. Gives each hour's setpoints and the last state."""
    plant, state, sent = build_plant(site.config), actuals.start, []
    simulator = Simulator(plant, actuals)
    for step in range(actuals.steps):
        for store in plant.stores:
            site.report(store.name, soc=state.level_kwh[store.name] / store.capacity_kwh)
        for name, unit in state.converters.items():
            site.report(name, power_kw=unit.power_kw)
        site.report("loads", **{key: float(values[step]) for key, values in metered(actuals).items()})
        site.tick()
        setpoints = {name: site.broker.seen(f"setpoint/{name}")[-1] for name in plant.units}
        power_kw = {name: each["power_kw"] for name, each in setpoints.items()}
        sent.append((site.daemon.status().setpoints.source, power_kw))
        done = simulator.step(step, state, Orders({name: np.array([kw]) for name, kw in power_kw.items()}))
        state = simulator.after(step, state, done)
        for _ in range(12):
            site.report(GRID, power_kw=done.power_kw[GRID].item())
            site.now += dt.timedelta(minutes=5)
    return sent, state


def test_two_days_with_re_plans_a_contract_and_the_nightly_plan(tmp_path, monkeypatch):
    decisions, decide = {}, ClosedLoop._decide

    def noting(self, today, seen, now):
        decisions[now] = decide(self, today, seen, now)
        return decisions[now]

    monkeypatch.setattr(ClosedLoop, "_decide", noting)
    site = Simulation(tmp_path, "2027-03-09 00:00", **SITE, **write_history(tmp_path, "2027-03-08 23:00"))
    site.cwa = sample_reply(site.now - dt.timedelta(hours=1), TOWNSHIP, 0)
    config, dates = site.config, [site.today + dt.timedelta(days) for days in range(3)]
    journal = site.start().daemon.journal

    def foretold(date):
        stored = journal.stored(site.revisions(date)[0].plan_id)
        return Foretold(stored.plan.created_at, stored.inputs.forecast)

    replay, state, replans = ClosedLoop(config, 0, "milp", 3600), configured_state(config), 0
    for date, next_date in pairwise(dates):
        came = what_came(foretold(date).forecast)
        sent, state = follow_the_daemon(site, DayInputs(foretold(date), None, came).actual(config, state))
        outcome = replay.run(DayInputs(foretold(date), foretold(next_date), came))
        for hour, (source, power_kw) in zip(came.hours, sent, strict=True):
            ours = decisions[hour.start]
            assert ours.source == source, hour.start
            assert {name: ours.step.power_kw(name) for name in power_kw} == pytest.approx(power_kw, abs=0.01)
        replans += outcome.replans.total()
    assert replans > 0 and sum(each.source == "realtime" for each in decisions.values()) > 40
    site.stop()
