"""What a site that has been running would have on its disk: a history, and today's plan with its telemetry so far."""

import datetime as dt
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.config.times import planning_time
from dispatcher.demo.plant import SimulatedPlant
from dispatcher.journal import Journal, QuarterMean, StoredPlan
from dispatcher.mqtt.messages import device_schedules
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import configured_start, configured_state
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.plan import Plan
from dispatcher.records.status import Acknowledgement
from forecasts.cwa.reply import parse_reply
from forecasts.cwa.sample import sample_reply
from forecasts.loads.sample import SAMPLE_LOADS
from forecasts.seconds import QUARTER_S

HISTORY_DAYS = 56


def write_history(path: Path, now: dt.datetime, example: str) -> None:
    """The weeks up to last midnight. Only the file's name says made-up: a label inside would hold plans in shadow."""
    first = now.date() - dt.timedelta(days=HISTORY_DAYS)
    hours = pd.date_range(first, periods=24 * HISTORY_DAYS, freq="h", tz=now.tzinfo)
    SAMPLE_LOADS[example](hours).to_csv(path, index_label="timestamp")


def record_today(config: Config, now: dt.datetime, example: str) -> SimulatedPlant:
    """Plan today as of last night, and journal the hours that have passed as the plant lived them."""
    then, township = config.site_time(planning_time(config, now.date())), config.weather.township
    weather = parse_reply(sample_reply(then, township), site.location(config), township, "the demo's weather server")
    forecast = forecast_day(config, now.date(), ForecastInputs(then, weather, then, site.read_history(config)))
    inputs = PlanInputs(
        forecast=forecast, start=configured_start(config), engine=config.solver.engine, seed=config.solver.seed
    )
    with closing(Journal.open(config.journal.path)) as journal:
        plan = journal.add_plan(StoredPlan(make_plan(config, inputs, now=then, revision=0), inputs, config)).plan
        journal.add_delivery(plan.plan_id, then, True)
        for device in config.plan_devices:
            answer = Acknowledgement(device=device, status="accepted", received_at=then)
            journal.add_acknowledgement(plan.plan_id, answer)
        plant = SimulatedPlant(config, configured_state(config), example)
        journal.add_telemetry(_telemetry(config, plant, plan, now))
    return plant


def _telemetry(config: Config, plant: SimulatedPlant, plan: Plan, now: dt.datetime) -> Iterator[QuarterMean]:
    schedules = device_schedules(config, plan)
    for number, step in enumerate(plan.steps):
        if step.end > now:
            return
        plant.run(step, {device: each.steps[number] for device, each in schedules.items()}, step.duration_s / 3600)
        values = plant.loads | {f"{device}_kw": power_kw for device, power_kw in plant.power_kw.items()}
        values |= {f"{store}_soc": soc for store, soc in plant.socs.items()}
        for start in range(round(step.start.timestamp()), round(step.end.timestamp()), QUARTER_S):
            yield from (QuarterMean(name, start, value, QUARTER_S, value) for name, value in values.items())
