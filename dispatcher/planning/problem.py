"""A forecast, a starting state and the outage windows as the solver's arrays."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.records.inputs import ForecastHour, PlanInputs
from dispatcher.records.plan import Start
from forecasts.errors import Note
from solver.day import Day, Mask, State, TurbineState
from solver.plant import Plant

SERIES = ("electric_load_kw", "heat_load_kw", "cooling_load_kw", "pv_kw", "wind_kw", "buy_price", "sell_price")


@dataclass(frozen=True, eq=False)
class Problem:
    """`starts` and `hours` have one entry for each step of `day`. PV and wind that are out are zero in both."""

    plant: Plant
    day: Day
    start: Start
    starts: tuple[dt.datetime, ...]
    hours: tuple[ForecastHour, ...]
    notes: tuple[Note, ...]


def configured_start(config: Config) -> Start:
    """The start when nothing better is known."""
    battery, heat_store = (
        store.capacity_kwh * store.initial_soc if store else 0 for store in (config.battery, config.heat_store)
    )
    return Start(battery_kwh=battery, heat_store_kwh=heat_store, source="initial_soc")


def build_problem(config: Config, inputs: PlanInputs) -> Problem:
    begin = int((inputs.start_at or inputs.forecast.hours[0].start).timestamp())
    hours = [hour for hour in inputs.forecast.hours if hour.start.timestamp() + 3600 > begin]
    if not hours or hours[0].start.timestamp() > begin:
        raise ValueError(f"the forecast for {inputs.forecast.date} does not cover {inputs.start_at}")
    edges = np.array([begin, *(hour.start.timestamp() + 3600 for hour in hours)])
    starts = tuple(dt.datetime.fromtimestamp(edge, config.zone) for edge in edges[:-1])
    outages = _outages(config, inputs, edges)
    for source in outages.keys() & {"pv", "wind"}:
        hours = [
            hour.model_copy(update={f"{source}_kw": 0.0}) if out else hour
            for hour, out in zip(hours, outages[source], strict=True)
        ]
    temperatures = [hour.temperature_c for hour in hours]
    start = _fitted(config, inputs.start)
    day = Day(
        hours=np.diff(edges) / 3600,
        **{name: np.array([getattr(hour, name) for hour in hours]) for name in SERIES},
        start=start_state(start),
        cooling_day=inputs.forecast.cooling_day,
        temperature_c=None if None in temperatures else np.array(temperatures),
        outages={device: outages[device] for device in config.devices if device in outages},
    )
    notes = [
        Note(
            "outage",
            f"{device} is out in the steps from {', '.join(f'{starts[i]:%H:%M}' for i in np.flatnonzero(out))}.",
        )
        if not out.all()
        else Note("outage", f"{device} is out for the whole plan.")
        for device, out in outages.items()
    ]
    if config.gas_turbine and config.gas_turbine.derate_per_c and day.temperature_c is None:
        notes.append(Note("no_derating", "No temperature is known, so the turbine is not derated.", degrades=True))
    return Problem(build_plant(config), day, start, starts, tuple(hours), tuple(notes))


def start_state(start: Start) -> State:
    """The plan's `initial` as the solver takes it."""
    power, hours = start.gas_turbine_kw, start.gas_turbine_hours_in_state
    turbine = None if power is None or hours is None else TurbineState(power, hours)
    return State(start.battery_kwh, start.heat_store_kwh, turbine)


def _fitted(config: Config, start: Start) -> Start:
    """Levels to three decimals and within today's stores, which may be smaller than those of the last plan."""

    def level(name: str) -> float:
        store = getattr(config, name)
        return round(float(np.clip(getattr(start, f"{name}_kwh"), 0, store.capacity_kwh)), 3) if store else 0.0

    return start.model_copy(update={f"{name}_kwh": level(name) for name in ("battery", "heat_store")})


def _outages(config: Config, inputs: PlanInputs, edges: np.ndarray) -> dict[str, Mask]:
    """A device is out for the whole of every step that a window touches."""
    windows = [
        (outage.device, config.site_time(outage.start).timestamp(), config.site_time(outage.end).timestamp())
        for outage in config.outages
    ]
    for name in inputs.unavailable:
        windows += [(device, -np.inf, np.inf) for device in (("pv", "wind") if name == "renewables" else (name,))]
    outages: dict[str, Mask] = {}
    for device, start, end in windows:
        out = (edges[1:] > start) & (edges[:-1] < end)
        if out.any() and getattr(config, device):
            outages[device] = out | outages.get(device, False)
    return outages
