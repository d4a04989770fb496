"""A forecast, a starting state and the outage windows as the solver's arrays."""

import datetime as dt
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dispatcher.config import Config
from dispatcher.config.machines import StoreSection
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_tariff
from dispatcher.config.times import midnight
from dispatcher.planning.contract import allowances, is_ordinary, shared_charges
from dispatcher.planning.outlook import corrected_hours
from dispatcher.records.conversions import to_horizon, to_start, to_state
from dispatcher.records.inputs import ForecastHour, Override, PlanInputs, PreviousStep, UnitLimit
from dispatcher.records.plan import Start
from dispatcher.records.stored import StoredPlan
from forecasts.errors import Note
from solver.plant import CARRIERS, KINDS, Array, Horizon, Mask, Plant, State, Store
from solver.plant.following import drawn_kwh
from solver.plant.objectives import Objectives
from solver.plant.units import LOAD_NAMES
from solver.topsis import Tradeoff

if TYPE_CHECKING:
    from forecasts.tariffs.billing import Allowance


@dataclass(frozen=True, eq=False)
class DayProblem:
    """`starts` and `hours` have one entry for each step of `horizon`.

    previous: each unit's power in the plan in force, and NaN in the steps where it has none.
    allowances: what the contract lets each step import; empty without one.
    """

    plant: Plant
    horizon: Horizon
    start: Start
    starts: tuple[dt.datetime, ...]
    hours: tuple[ForecastHour, ...]
    notes: tuple[Note, ...]
    previous: dict[str, Array] | None
    allowances: "Sequence[Allowance]"


def configured_state(config: Config) -> State:
    """The state when nothing better is known."""
    stores = [unit for _, unit in config.units if isinstance(unit, StoreSection)]
    return State({store.name: store.capacity_kwh * store.initial_soc for store in stores})


def configured_start(config: Config) -> Start:
    return to_start(build_plant(config), configured_state(config), "initial_soc")


def build_problem(config: Config, inputs: PlanInputs) -> DayProblem:
    begin = int((inputs.start_at or inputs.forecast.hours[0].start).timestamp())
    hours = corrected_hours(inputs.forecast.hours, inputs.correction, begin)
    if not hours or hours[0].start.timestamp() > begin:
        raise ValueError(f"the forecast for {inputs.forecast.date} does not cover {inputs.start_at}")
    plant, ends = build_plant(config), np.array([hour.start.timestamp() + 3600 for hour in hours])
    state = _fitted(config, plant, to_state(plant, inputs.start))
    edges = cut(np.array([begin, *ends]), inputs.overrides, begin, _band_times(plant, state, inputs.overrides, begin))
    hours = [hours[index] for index in np.searchsorted(ends, edges[1:])]
    starts = tuple(dt.datetime.fromtimestamp(edge, config.zone) for edge in edges[:-1])
    allowed = allowances(config, inputs.peaks, edges)
    horizon = to_horizon(hours, np.diff(edges) / 3600, state, cooling_day=inputs.forecast.cooling_day)
    horizon, outages = restricted(config, horizon, edges, inputs.unavailable, inputs.overrides, inputs.limits)
    horizon = _with_charges(config, inputs, horizon, edges, bool(outages))
    notes = (*_outage_notes(outages, starts), *_limit_notes(inputs.limits, begin))
    notes += (*_temperature_notes(plant, horizon), *_load_notes(plant, horizon))
    start, previous = to_start(plant, state, inputs.start.source), _previous(plant, inputs.previous, edges)
    return DayProblem(plant, horizon, start, starts, tuple(hours), notes, previous, allowed)


def with_next_day(config: Config, inputs: PlanInputs, problem: DayProblem) -> Horizon:
    """The problem's horizon, and then 24 hours at their own prices. Their loads and weather are taken to be today's."""
    today, end = inputs.forecast.hours, problem.hours[-1].start.timestamp() + 3600
    edges = np.array([*(start.timestamp() for start in problem.starts), *(end + 3600 * np.arange(25))])
    hours = [today[max(hour - 24, -len(today))] for hour in range(24)]  # a forecast may lack its first hours
    later = to_horizon(hours, np.ones(24), State(), cooling_day=inputs.forecast.cooling_day)
    if tariff := build_tariff(config):
        prices = tariff.prices([dt.datetime.fromtimestamp(edge, config.zone) for edge in edges[-25:-1].tolist()])
        later = replace(later, buy_price=prices.buy, sell_price=prices.sell)
    both = Horizon.joined([problem.horizon, later])
    both, outages = restricted(config, both, edges, inputs.unavailable, inputs.overrides, inputs.limits)
    return _with_charges(config, inputs, both, edges, bool(outages))


def _with_charges(config: Config, inputs: PlanInputs, horizon: Horizon, edges: Array, any_out: bool) -> Horizon:
    """A plan that begins late still bears its whole date's share."""
    chosen = None if is_ordinary(inputs, any_out or bool(horizon.holds_kw)) else [inputs.chosen_peaks]
    begin = midnight(config, inputs.forecast.date)
    return replace(horizon, demand_charges=shared_charges(config, inputs.peaks, edges, chosen, begin))


def cut(edges: Array, overrides: Sequence[Override], now: float, more: Iterable[float] = ()) -> Array:
    """The edges of the steps, with one wherever an override is still to begin or end."""
    times = (*(moment.timestamp() for each in overrides for moment in (each.start, each.end)), *more)
    return np.array(sorted({*edges.tolist(), *(time for time in times if now < time < edges[-1])}), dtype=float)


def _band_times(plant: Plant, state: State, overrides: Sequence[Override], begin: int) -> Iterator[float]:
    """When a store that is held from the start meets its band. Without an edge there, it would hold an hour's mean."""
    for each in overrides:
        if (
            isinstance(store := plant.units.get(each.device), Store)
            and each.hold_kw
            and each.start.timestamp() <= begin
        ):
            level_kwh, band_soc = state.level_kwh[store.name], store.min_soc if each.hold_kw > 0 else store.max_soc
            # A solve keeps back about two hours' leakage, sooner than charge again to stay in the band.
            band_soc *= 1 + 2 * store.loss_per_hour * (each.hold_kw > 0)
            fall_kw = float(drawn_kwh(store, np.array(each.hold_kw), np.array(1.0))) + store.loss_per_hour * level_kwh
            seconds = int(3600 * (level_kwh - band_soc * store.capacity_kwh) / fall_kw) if fall_kw else 0
            if 0 < seconds < each.end.timestamp() - begin:
                yield begin + seconds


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


def _limit_notes(limits: Sequence[UnitLimit], begin: float) -> Iterator[Note]:
    for each in (each for each in limits if each.until.timestamp() > begin):
        ways = ((way, kw) for way, kw in (("take", each.low_kw), ("give", each.high_kw)) if kw is not None)
        most = " and ".join(f"{way} at most {abs(kw):.0f} kW" for way, kw in ways)
        yield Note("unit_limited", f"{each.device} was found to {most}, and is planned so until {each.until:%H:%M}.")


def _temperature_notes(plant: Plant, horizon: Horizon) -> Iterator[Note]:
    for unit in plant.converters if horizon.temperature_c is None else ():
        if unit.derate_per_c:
            yield Note("no_derating", f"No temperature is known, so {unit.name} is not derated.", degrades=True)
        if unit.efficiency_by_temperature:
            yield Note("rated_cop", f"No temperature is known, so {unit.name} has its rated COP.", degrades=True)


def _load_notes(plant: Plant, horizon: Horizon) -> Iterator[Note]:
    """A load that nothing can serve is a fault in the configuration or the load file, not a relaxation."""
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


def restricted(
    config: Config,
    horizon: Horizon,
    edges: Array,
    unavailable: Sequence[str],
    overrides: Sequence[Override],
    limits: Sequence[UnitLimit] = (),
) -> tuple[Horizon, dict[str, Mask]]:
    """The horizon with its outages, holds and limits, and all that is out. Each takes whole steps."""
    windows: list[tuple[str, float, float, float | None]] = [
        (outage.device, config.site_time(outage.start).timestamp(), config.site_time(outage.end).timestamp(), None)
        for outage in config.outages
    ]
    windows += [(name, -np.inf, np.inf, None) for name in unavailable]
    windows += [(each.device, each.start.timestamp(), each.end.timestamp(), each.hold_kw) for each in overrides]
    outages: dict[str, Mask] = {}
    holds: dict[str, Array] = {}
    for name, start, end, hold_kw in windows:
        touched = (edges[1:] > start) & (edges[:-1] < end)
        for device in config.renewable_sources if name == RENEWABLES else (name,):
            if not touched.any() or device not in (*config.devices, *config.renewable_sources):
                continue
            if hold_kw is None:
                outages[device] = touched | outages.get(device, False)
            else:
                holds[device] = np.where(touched, hold_kw, holds.get(device, np.nan))
    return replace(
        horizon,
        pv_kw=np.where(outages.get("pv", False), 0.0, horizon.pv_kw),
        wind_kw=np.where(outages.get("wind", False), 0.0, horizon.wind_kw),
        outages={device: outages[device] for device in config.devices if device in outages},
        holds_kw=holds,
        limits_kw={each.device: _limit_kw(each, edges) for each in limits if each.device in config.devices},
    ), outages


def _limit_kw(limit: UnitLimit, edges: Array) -> tuple[Array, Array]:
    low_kw, high_kw = (way * np.inf if kw is None else kw for kw, way in ((limit.low_kw, -1), (limit.high_kw, 1)))
    holds = edges[:-1] < limit.until.timestamp()
    return np.where(holds, low_kw, -np.inf), np.where(holds, high_kw, np.inf)


def plan_tradeoff(stored: StoredPlan) -> Tradeoff:
    """What CO2 and energy count for beside cost while this plan is in force: in real time, `explain` and reports."""
    if stored.inputs.tradeoff:
        return stored.inputs.tradeoff
    plan, weights = stored.plan, stored.config.objective.weights
    own, ideal, worst = (
        Objectives(**dict(each)) for each in (plan.objectives, plan.solver.ideal, plan.solver.anti_ideal)
    )
    useful_kwh = sum(
        (step.electric_load_kw + step.heat_load_kw + step.cooling_load_kw + max(-step.grid_kw, 0)) * step.duration_s
        for step in plan.steps
    )
    return Tradeoff.at(own, ideal, worst, weights, useful_kwh / 3600)
