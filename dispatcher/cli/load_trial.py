"""The part of `dispatcher check` that tries the loads and the plant, and shows how the history was read."""

import datetime as dt

from dispatcher.cli.common import CouldNotError
from dispatcher.config import Config, site
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import configured_start, plan_tradeoff
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.stored import StoredPlan
from forecasts.climate import climate_weather
from forecasts.errors import InputError
from forecasts.loads.file import LoadTable
from forecasts.loads.units import TEMPERATURE
from forecasts.weather import HOUR, day_hours
from solver.engines import NoPlanError

INDENT = "\n      "


def trial_plan(config: Config, now: dt.datetime, history: LoadTable | None = None) -> StoredPlan:
    """Tomorrow's plan on the climate, from `history` or else from typical loads."""
    tomorrow = now.date() + dt.timedelta(days=1)
    weather = climate_weather(site.location(config), day_hours(tomorrow, config.site.timezone), site.climate(config))
    forecast = forecast_day(config, tomorrow, ForecastInputs(known_at=now, weather=weather, history=history))
    inputs = PlanInputs(forecast=forecast, start=configured_start(config), engine="milp", seed=0)
    return StoredPlan(make_plan(config, inputs, now=now, revision=0), inputs, config)


def try_planning(config: Config, now: dt.datetime) -> str:
    """Try the history and the plant, even without CWA."""
    path = config.loads.history
    history = site.read_history(config)
    understood = describe(config, history) if history else []
    try:
        stored = trial_plan(config, now, history)
    except NoPlanError as error:
        notes = [f"note: {note.message}" for note in history.notes] if history else []
        raise CouldNotError(INDENT.join([str(error), *understood, *notes])) from None
    plan = stored.plan
    remarks = [warning.message for warning in plan.warnings if warning.code != "climate_weather"]
    if plan.mode != config.operation.mode:
        raise InputError(" ".join([f"{path} cannot drive live plans.", *remarks]))
    passes = f"a trial plan for {plan.date} passes the checker, from {path or 'no load history'}"
    return INDENT.join([passes, *understood, objective(stored), *(f"note: {remark}" for remark in remarks)])


def objective(stored: StoredPlan) -> str:
    """What a tonne of CO2 counts for."""
    tradeoff, currency = plan_tradeoff(stored), stored.config.site.currency
    price = f"{1000 * tradeoff.co2:,.0f} {currency} for a tonne of CO2"
    if stored.config.objective.co2_price_per_t is not None:
        return f"objective: the least cost, plus {price}"
    energy = f", and {tradeoff.primary:,.2f} for a kWh of primary energy" if tradeoff.primary else ""
    return (
        f"objective: on that day the weights imply {price}{energy}. "
        "To choose the carbon price yourself, set objective.co2_price_per_t in their place"
    )


def describe(config: Config, history: LoadTable) -> list[str]:
    """The period and the interval, then each column's mean and peak and how it was read."""
    hours = history.hours
    lines = [
        f"period: {hours.index[0]:%Y-%m-%d %H:%M} to {hours.index[-1] + HOUR:%Y-%m-%d %H:%M}, site time; "
        f"interval: {history.interval.seconds // 60} min"
    ]
    for name, values in hours.dropna(axis="columns", how="all").items():
        unit = "°C" if name == TEMPERATURE else "kW"
        how = "absent" if name in config.loads.absent else f"from {history.understood[str(name)]}"
        if name == "electric_kw" and config.loads.electric_includes_chillers:
            how += ", less the electric chillers and heat pumps"
        lines.append(f"{name}: mean {values.mean():,.1f} {unit}, peak hour {values.max():,.1f} {unit}; {how}")
    return lines
