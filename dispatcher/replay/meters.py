"""A strategy's meters, and the state that their readings make. It is all that a strategy knows, and it may be late."""

import datetime as dt
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.records.readings import DeviceReading, LoadReading, Reading
from dispatcher.state import SiteState
from solver.plant import CARRIERS, GRID, Array, Converter, Horizon, Plant, State
from solver.plant.ratings import input_kw, input_scale_at
from solver.plant.units import LOAD_NAMES


class Meters:
    """What is reported reaches `site` at the first call of `read` that is `delay_s` later or more."""

    def __init__(self, config: Config, delay_s: float) -> None:
        self._config, self._delay_s = config, delay_s
        self._on_the_way: deque[tuple[float, Callable[[SiteState, dt.datetime], SiteState]]] = deque()
        self.site = SiteState(site=config.site.id)

    def report(self, at: float, readings: list[Reading]) -> None:
        self._on_the_way.append((at, partial(self._with_readings, readings)))

    def bought(self, start: float, end: float, grid_kw: float) -> None:
        """The grid meter's mean over a step."""
        self._on_the_way.append((end, lambda site, _: site.after_import(self._config, start, end, grid_kw)))

    def read(self, now: dt.datetime) -> SiteState:
        while self._on_the_way and self._on_the_way[0][0] <= now.timestamp() - self._delay_s:
            self.site = self._on_the_way.popleft()[1](self.site, now)
        return self.site

    def _with_readings(self, readings: list[Reading], site: SiteState, now: dt.datetime) -> SiteState:
        for reading in readings:
            site = site.after_reading(self._config, reading, now, is_dated=True)
        return site.scanned(self._config)


def metered(horizon: Horizon) -> dict[str, Array]:
    """By a load file's column."""
    series = {f"{LOAD_NAMES[carrier]}_kw": kw for carrier, kw in horizon.load_kw.items()}
    series |= {"pv_kw": horizon.pv_kw, "wind_kw": horizon.wind_kw}
    return series if horizon.temperature_c is None else series | {"temperature_c": horizon.temperature_c}


def readings(
    plant: Plant, now: dt.datetime, loads: Mapping[str, float], state: State, power_kw: Mapping[str, float]
) -> Iterator[Reading]:
    if loads:
        yield LoadReading(now, dict(loads))
    socs = {store.name: state.level_kwh[store.name] / store.capacity_kwh for store in plant.stores}
    for name in dict.fromkeys((*power_kw, *socs)):
        yield DeviceReading(name, now, power_kw.get(name), socs.get(name))


def as_a_step_begins(
    config: Config, loads: Mapping[str, float], last_kw: Mapping[str, float], balancing: Collection[str]
) -> dict[str, float]:
    """Each device's power when a step's loads have come, and the orders are still those of the step before.

    The devices that balance take up the change. One that would have to ramp, start or stop for it gives no reading.
    """
    plant, power_kw = build_plant(config), {name: kw for name, kw in last_kw.items() if name in config.devices}
    temperature_c, unread = np.array(loads["temperature_c"]) if "temperature_c" in loads else None, []
    for carrier in reversed(CARRIERS):
        lack_kw = loads[f"{LOAD_NAMES[carrier]}_kw"] - (loads["pv_kw"] + loads["wind_kw"]) * (carrier == "electricity")
        balancer = next((name for name in plant.balancing_candidates(carrier) if name in balancing), None)
        for name, kw in power_kw.items():
            unit = plant.units.get(name)
            if name != balancer and (unit.carrier if unit else "electricity") == carrier:
                lack_kw -= kw
            elif isinstance(unit, Converter) and (unit.source == carrier or (unit.heat_recovery and carrier == "heat")):
                taken_kw = float(input_kw(unit, np.array(kw), input_scale_at(unit, temperature_c)))
                lack_kw += taken_kw if unit.source == carrier else (kw - taken_kw) * unit.heat_recovery
        if balancer == GRID:
            power_kw[GRID] = lack_kw
        elif balancer and isinstance(unit := plant.units[balancer], Converter):
            if unit.ramp_kw_per_hour or (unit.switches and not power_kw[balancer]):
                unread.append(balancer)
            power_kw[balancer] = min(max(lack_kw, unit.min_kw), unit.max_kw)
    return {name: kw for name, kw in power_kw.items() if name not in unread}
