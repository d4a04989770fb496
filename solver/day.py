"""One day's problem: what must be served, at what prices, from which starting state."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from solver.plant import Device

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class TurbineState:
    """The turbine's output, and for how many hours it has been on (output above zero) or off."""

    power_kw: float
    hours_in_state: float


@dataclass(frozen=True)
class State:
    """What carries over from one plan to the next.

    With `turbine` unknown, the first step is free: no ramp, minimum time or start cost applies to it.
    """

    battery_kwh: float = 0.0
    heat_store_kwh: float = 0.0
    turbine: TurbineState | None = None


@dataclass(frozen=True, eq=False)
class Day:
    """Each array has one value for each step. Only the first step may be shorter than an hour.

    cooling_day: whether the whole date, past hours included, has 1 kWh of cooling or more (Eq. 27 or Eq. 31).
    temperature_c: for derating; `None` means no derating.
    outages: true in the steps where a device cannot run. A store that is out still loses its charge.
    """

    hours: Array
    electric_load_kw: Array
    heat_load_kw: Array
    cooling_load_kw: Array
    pv_kw: Array
    wind_kw: Array
    buy_price: Array
    sell_price: Array
    start: State
    cooling_day: bool
    temperature_c: Array | None = None
    outages: Mapping[Device, Mask] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(self.hours)
