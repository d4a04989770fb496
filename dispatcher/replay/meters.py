"""What a strategy's meters have said. It is all that a strategy knows of the day, and it may come late."""

import datetime as dt
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dispatcher.config import Config
from dispatcher.planning.contract import QUARTER_S, Demand, allowances
from dispatcher.planning.plant_state import Level, Output, PlantState
from dispatcher.replay.days import DayInputs
from solver.plant import Array, Horizon, Plant, State
from solver.plant.units import LOAD_NAMES

if TYPE_CHECKING:
    from forecasts.tariffs.billing import Peaks

SHORTEST_STEP_S = 300  # every step, and the quarter hour, is a whole number of these
LONGEST_IN_STATE_H = 8760


@dataclass(frozen=True, eq=False)
class Seen:
    """The plant at the Unix time `at`, when a step began, and that step's mean loads by a load file's column."""

    at: float
    loads: dict[str, float]
    state: State
    demand: Demand

    def told(self, config: Config, plant: Plant) -> PlantState:
        """As the controllers would have reported it."""
        at, levels = dt.datetime.fromtimestamp(self.at, dt.UTC), self.state.level_kwh
        outputs = {
            name: Output(
                at=at,
                power_kw=unit.power_kw,
                since=at - dt.timedelta(hours=min(unit.hours_in_state, LONGEST_IN_STATE_H)),
            )
            for name, unit in self.state.converters.items()
        }
        socs = {store.name: Level(at=at, soc=levels[store.name] / store.capacity_kwh) for store in plant.stores}
        return PlantState(site=config.site.id, levels=socs, outputs=outputs)


class Meters:
    """Call `begin` for each day, then `read` and `bought` for each step. A delay is rounded up to whole steps."""

    def __init__(self, config: Config, delay_s: float) -> None:
        self._config, self._delay_s = config, delay_s
        self._unread: deque[Seen] = deque()
        self._peaks: Peaks = {}
        self._quarter_kw: list[float] = []
        self._until = 0.0

    def begin(self, inputs: DayInputs, actuals: Horizon) -> None:
        self._edges, self._step_s = inputs.edges, inputs.step_s
        if self._edges[0] != self._until:  # nothing is known of a day that was left out
            self._unread.clear()
        self._until, self._loads = self._edges[-1], {key: kw.tolist() for key, kw in metered(actuals).items()}
        quarters = np.arange(self._edges[0], self._until + 1, QUARTER_S)
        self._quarters = iter(allowances(self._config, {}, quarters))

    @property
    def peaks(self) -> "Peaks":
        return self._peaks

    def read(self, step: int, state: State) -> Seen | None:
        """The newest readings that have arrived when this step begins in `state`."""
        now, quarter_kw = float(self._edges[step]), self._quarter_kw
        demand = Demand(self._peaks, sum(quarter_kw) / len(quarter_kw) if quarter_kw else None)
        self._unread.append(Seen(now, {key: values[step] for key, values in self._loads.items()}, state, demand))
        seen = None
        while self._unread and self._unread[0].at <= now - self._delay_s:
            seen = self._unread.popleft()
        return seen

    def bought(self, grid_kw: float) -> None:
        for _ in range(self._step_s // SHORTEST_STEP_S):
            self._quarter_kw.append(max(grid_kw, 0.0))
            if len(self._quarter_kw) == QUARTER_S // SHORTEST_STEP_S:
                mean_kw, self._quarter_kw = round(sum(self._quarter_kw) / len(self._quarter_kw), 4), []
                if quarter := next(self._quarters, None):
                    month = self._peaks.get(quarter.month, {})
                    if mean_kw > month.get(quarter.period, -1.0):
                        self._peaks = {quarter.month: month | {quarter.period: mean_kw}}


def metered(horizon: Horizon) -> dict[str, Array]:
    """By a load file's column."""
    series = {f"{LOAD_NAMES[carrier]}_kw": kw for carrier, kw in horizon.load_kw.items()}
    series |= {"pv_kw": horizon.pv_kw, "wind_kw": horizon.wind_kw}
    return series if horizon.temperature_c is None else series | {"temperature_c": horizon.temperature_c}


def highest_quarter_kw(grid_kw: Array, step_s: int) -> float:
    """The highest mean import in a quarter hour."""
    imports_kw = np.repeat(np.maximum(grid_kw, 0.0), step_s // SHORTEST_STEP_S)
    return float(imports_kw.reshape(-1, QUARTER_S // SHORTEST_STEP_S).mean(axis=1).max())
