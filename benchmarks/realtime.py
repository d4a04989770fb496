"""One real-time step against PyPSA on the same horizon: `python -m benchmarks.realtime`, with PyPSA installed.

A step is all from the readings to checked setpoints and the next state, at the daemon's interval of a minute.
Times are CPU time on one thread.
"""

import datetime as dt
import sys
from statistics import median

import numpy as np

from benchmarks import pypsa_day
from benchmarks.days import DATA, spread
from benchmarks.default_engine import timed
from dispatcher.config import load_config, site
from dispatcher.planning import realtime
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import configured_start
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.readings import FORECAST_KEYS, LoadReading
from dispatcher.records.stored import StoredPlan
from dispatcher.state import SiteState
from tests.support.reference import REFERENCE

DAYS, MINUTES = 6, 30
MOST_SHARE, HOSPITAL_MS = 1 / 200, 50


def plans(name, loads_file):
    config = load_config(REFERENCE / f"{name}.toml", environment={"DISPATCHER_REALTIME__ENABLED": "true"})
    loads = site.read_load_file(config, DATA / "loads" / loads_file)
    weather = site.read_weather_files(config, [DATA / "weather" / "467110_hourly_2019.csv"])
    for date in spread(DAYS):
        midnight = dt.datetime.combine(date, dt.time(), config.zone)
        forecast = forecast_day(config, date, ForecastInputs(midnight, weather, given=loads))
        inputs = PlanInputs(forecast=forecast, start=configured_start(config), engine="milp", seed=0)
        yield StoredPlan(make_plan(config, inputs, now=midnight, revision=1), inputs, config)


def steps(stored, hour):
    """The seconds of each minute's step, on loads 10 % above the forecast with 2 % of noise."""
    config, rng = stored.config, np.random.default_rng(hour)
    control, known = realtime.RealTime(config, 60), SiteState(site=config.site.id)

    def step(site, reading, now):
        site = site.after_reading(config, reading, now).scanned(config)
        decision = control.decide(site, [stored], now)
        sent = decision.sent(config, now, live=True)
        return decision, site.after_setpoints(config, sent, decision.start, decision.day)

    for minute in range(MINUTES):
        now = stored.plan.valid_from + dt.timedelta(hours=hour, minutes=minute)
        planned = stored.plan.step_at(now)
        loads = {
            key: getattr(planned, name) * rng.normal(1.1, 0.02)
            for key, name in FORECAST_KEYS.items()
            if key.endswith("_kw")
        }
        (decision, known), seconds = timed(step, known, LoadReading(now, loads), now)
        if decision.fallback:
            sys.exit(f"{now}: {decision.reason}")
        yield seconds


def main():
    solved, dispatch = [], realtime.Dispatch

    def watched(plant, horizon, *rest):
        solved[:] = plant, horizon
        return dispatch(plant, horizon, *rest)

    realtime.Dispatch = watched
    ours, theirs = [], []
    for number, stored in enumerate(plans("site", "campus_2019.csv")):
        ours += steps(stored, 4 * number)
        theirs.append(timed(pypsa_day.least_cost, *solved)[1])
    ours_s, theirs_s = median(ours), median(theirs)
    days = enumerate(plans("hospital", "hospital_2019.csv"))
    hospital = [seconds for number, stored in days for seconds in steps(stored, 4 * number)]
    rows = [
        (
            "A real-time step",
            f"median {ours_s * 1000:.1f} ms against {theirs_s:.2f} s, or 1/{theirs_s / ours_s:.0f}",
            "1/200 of PyPSA's time",
            ours_s / theirs_s <= MOST_SHARE,
        ),
        (
            "A real-time step of the hospital",
            f"median {median(hospital) * 1000:.1f} ms, slowest {max(hospital) * 1000:.0f} ms",
            f"{HOSPITAL_MS} ms",
            median(hospital) * 1000 <= HOSPITAL_MS,
        ),
    ]
    for what, figure, target, met in rows:
        print(f"| {what} | {figure} | {target} | {'yes' if met else 'NO'} |")
    return int(not all(met for *_, met in rows))


if __name__ == "__main__":
    sys.exit(main())
