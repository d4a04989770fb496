"""A forecast, a starting state and the outage windows as the solver's arrays."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dispatcher.config import Config
from dispatcher.config.machines import StoreSection
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.records.conversions import to_horizon, to_start, to_state
from dispatcher.records.inputs import ForecastHour, PlanInputs, PreviousStep
from dispatcher.records.plan import Start
from forecasts.errors import Note
from solver.plant import CARRIERS, KINDS, Array, Horizon, Mask, Plant, State
from solver.plant.units import LOAD_NAMES


@dataclass(frozen=True, eq=False)
class Problem:
    """`starts` and `hours` have one entry for each step of `horizon`. PV and wind that are out are zero in both.

    previous: each unit's power in the plan in force, and NaN in the steps where it has none.
    """

    plant: Plant
    horizon: Horizon
    start: Start
    starts: tuple[dt.datetime, ...]
    hours: tuple[ForecastHour, ...]
    notes: tuple[Note, ...]
    previous: dict[str, Array] | None


def configured_state(config: Config) -> State:
    """The state when nothing better is known."""
    stores = [unit for _, unit in config.units if isinstance(unit, StoreSection)]
    return State({store.name: store.capacity_kwh * store.initial_soc for store in stores})


def configured_start(config: Config) -> Start:
    return to_start(build_plant(config), configured_state(config), "initial_soc")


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
    plant = build_plant(config)
    state = _fitted(config, plant, to_state(plant, inputs.start))
    horizon = replace(
        to_horizon(hours, np.diff(edges) / 3600, state, cooling_day=inputs.forecast.cooling_day),
        outages={device: outages[device] for device in config.devices if device in outages},
    )
    notes = (*_outage_notes(outages, starts), *_temperature_notes(plant, horizon), *_load_notes(plant, horizon))
    start, previous = to_start(plant, state, inputs.start.source), _previous(plant, inputs.previous, edges)
    return Problem(plant, horizon, start, starts, tuple(hours), notes, previous)


def _fitted(config: Config, plant: Plant, state: State) -> State:
    """Levels to three decimals and within today's stores, which may be smaller than those of the last plan, or new."""
    known = {**configured_state(config).level_kwh, **state.level_kwh}
    levels = {store.name: round(min(max(known[store.name], 0.0), store.capacity_kwh), 3) for store in plant.stores}
    return replace(state, level_kwh=levels)


def _previous(plant: Plant, steps: Sequence[PreviousStep], edges: Array) -> dict[str, Array] | None:
    if not steps:
        return None
    previous = {name: np.full(len(edges) - 1, np.nan) for name in plant.units}
    for step in steps:
        begin = step.start.timestamp()
        overlaps = (edges[1:] > begin) & (edges[:-1] < begin + step.duration_s)
        for name in previous.keys() & step.power_kw:
            previous[name][overlaps] = step.power_kw[name]
    return previous


def _outage_notes(outages: dict[str, Mask], starts: Sequence[dt.datetime]) -> Iterator[Note]:
    for device, out in outages.items():
        times = ", ".join(f"{starts[step]:%H:%M}" for step in np.flatnonzero(out).tolist())
        yield Note("outage", f"{device} is out {'for the whole plan' if out.all() else f'in the steps from {times}'}.")


def _temperature_notes(plant: Plant, horizon: Horizon) -> Iterator[Note]:
    for unit in plant.converters if horizon.temperature_c is None else ():
        if unit.derate_per_c:
            yield Note("no_derating", f"No temperature is known, so {unit.name} is not derated.", degrades=True)
        if unit.efficiency_by_temperature:
            yield Note("rated_cop", f"No temperature is known, so {unit.name} has its rated COP.", degrades=True)


def _load_notes(plant: Plant, horizon: Horizon) -> Iterator[Note]:
    """A load that nothing can serve is a fault in the configuration or the load file, and no hard day."""
    served = {unit.carrier for unit in plant.converters}
    if any(unit.heat_recovery for unit in plant.converters):
        served.add("heat")
    if plant.grid or horizon.renewables_kw.any():
        served.add("electricity")
    for carrier in CARRIERS:
        if carrier not in served and horizon.load_kw[carrier].any():
            kinds = " or ".join(f"[{name}]" for name, kind in KINDS.items() if kind.carrier == carrier and kind.source)
            yield Note(
                "no_unit_for_load",
                f"The site has a load for {carrier}, but no unit that makes {carrier}. Add {kinds} to the "
                f'configuration, or put "{LOAD_NAMES[carrier]}_kw" in loads.absent if there is no such load.',
            )


def _outages(config: Config, inputs: PlanInputs, edges: Array) -> dict[str, Mask]:
    """A device is out for the whole of every step that a window touches."""
    windows = [
        (outage.device, config.site_time(outage.start).timestamp(), config.site_time(outage.end).timestamp())
        for outage in config.outages
    ]
    for name in inputs.unavailable:
        windows += [(device, -np.inf, np.inf) for device in (("pv", "wind") if name == RENEWABLES else (name,))]
    outages: dict[str, Mask] = {}
    for device, start, end in windows:
        out = (edges[1:] > start) & (edges[:-1] < end)
        if out.any() and device in (*config.devices, *config.renewable_sources):
            outages[device] = out | outages.get(device, False)
    return outages
