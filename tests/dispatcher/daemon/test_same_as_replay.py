"""The daemon on an injected clock and the replay give the same setpoints, also where the filters have work to do."""

import datetime as dt
from itertools import pairwise

import numpy as np
import pytest

from dispatcher.config.plant import build_plant
from dispatcher.planning.problem import configured_state
from dispatcher.replay.closed_loop import ClosedLoop
from dispatcher.replay.days import DayInputs, Foretold
from dispatcher.replay.meters import as_a_step_begins, metered
from forecasts.cwa.sample import sample_reply
from solver.plant.simulator import Orders, Simulator
from tests.support.simulation import TOWNSHIP, Simulation, write_history

SITE = {"base": "on-off", "tariff": {"contract": {"regular_kw": 60}}}


def what_came(foretold, step_s, hours):
    """Loads that swing about the forecast, far enough for the day to be planned again, and jitter from step to step."""
    shares, keys = 1 + 0.5 * np.sin(np.arange(24) / 3.0), ("electric_load_kw", "heat_load_kw")
    came = [
        hour.model_copy(update={key: round(getattr(hour, key) * share, 3) for key in keys})
        for hour, share in zip(foretold.forecast.hours, shares.tolist(), strict=True)
    ][:hours]
    jitter, measured = np.random.default_rng(step_s), {}
    for key in keys:
        hourly_kw = np.repeat([getattr(hour, key) for hour in came], 3600 // step_s)
        noise = jitter.normal(1, 0.02, len(hourly_kw)) + 0.3 * (jitter.random(len(hourly_kw)) < 0.05)
        measured[key.replace("_load", "")] = (hourly_kw * noise).round(3)
    return DayInputs(foretold, None, foretold.forecast.model_copy(update={"hours": tuple(came)}), step_s, measured)


def follow_the_daemon(site, actuals, step_s, last_kw):
    """A plant that obeys the daemon, and reports as each step begins and once it has its orders."""
    plant, state, sent = build_plant(site.config), actuals.start, []
    simulator = Simulator(plant, actuals)
    for step in range(actuals.steps):
        loads = {key: float(values[step]) for key, values in metered(actuals).items()}
        roles = {each.device: each.role for each in site.roles}
        balancing = [name for name, role in roles.items() if role == "balance"]
        power_kw = as_a_step_begins(site.config, loads, last_kw, balancing) if last_kw else {}
        socs = {store.name: state.level_kwh[store.name] / store.capacity_kwh for store in plant.stores}
        site.report("loads", **loads)
        for name in {**power_kw, **socs}:
            site.report(name, power_kw=power_kw.get(name), soc=socs.get(name))
        status = site.tick().daemon.status()
        site.roles, order_kw = status.devices, {each.device: each.order_kw for each in status.devices}
        sent.append((status.setpoints.source, {name: order_kw[name] for name in plant.units}))
        limit_kw = site.broker.seen("setpoint/renewables")[-1]["output_limit_kw"]
        orders = {name: np.array([order_kw[name]]) for name in plant.units}
        done = simulator.step(step, state, Orders(orders, None if limit_kw is None else np.array([limit_kw])))
        state, last_kw = simulator.after(step, state, done), {name: kw.item() for name, kw in done.power_kw.items()}
        for name, kw in last_kw.items():
            site.report(name, power_kw=kw)
        for _ in range(max(step_s // 300, 1)):
            site.report("grid", power_kw=last_kw["grid"])
            site.now += dt.timedelta(seconds=min(step_s, 300))
    return sent, state, last_kw


@pytest.mark.parametrize(("step_s", "days", "hours"), [(3600, 2, 24), (900, 1, 24), (60, 1, 3)])
def test_with_re_plans_a_contract_and_the_nightly_plan(tmp_path, monkeypatch, step_s, days, hours):
    decisions, decide = {}, ClosedLoop._decide

    def noting(self, today, now):
        decisions[now] = decide(self, today, now)
        return decisions[now]

    monkeypatch.setattr(ClosedLoop, "_decide", noting)
    sections = (
        SITE | {"realtime": {"enabled": True, "interval_s": step_s}} | write_history(tmp_path, "2027-03-08 23:00")
    )
    site = Simulation(tmp_path, "2027-03-09 00:00", **sections)
    site.cwa, site.roles = sample_reply(site.now - dt.timedelta(hours=1), TOWNSHIP, 0), ()
    config, dates = site.config, [site.today + dt.timedelta(day) for day in range(days + 1)]
    journal = site.start().daemon.journal

    def foretold(date):
        stored = journal.stored(site.revisions(date)[0].plan_id) if site.revisions(date) else None
        return stored and Foretold(stored.plan.created_at, stored.inputs.forecast)

    replay, state, last_kw, replans = ClosedLoop(config, 0, "milp", step_s), configured_state(config), {}, 0
    for date, next_date in pairwise(dates):
        day = what_came(foretold(date), step_s, hours)
        sent, state, last_kw = follow_the_daemon(site, day.actual(config, state), step_s, last_kw)
        replans += replay.run(
            DayInputs(day.today, foretold(next_date), day.actuals, step_s, day.measured)
        ).replans.total()
        for at, (source, power_kw) in zip(day.edges.tolist(), sent, strict=False):
            ours = decisions[now := dt.datetime.fromtimestamp(at, config.zone)]
            assert ours.source == source, now
            assert {name: ours.step.power_kw(name) for name in power_kw} == pytest.approx(power_kw, abs=0.01), now
    assert sum(each.source == "realtime" for each in decisions.values()) > 40
    assert replans > 0 or hours < 24
    filtered = (
        abs(each.step.electric_load_kw - kw) > 0.1
        for each, kw in zip(decisions.values(), day.measured["electric_kw"], strict=False)
    )
    assert any(filtered) or step_s == 3600
    site.stop()
