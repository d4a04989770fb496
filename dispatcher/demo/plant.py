"""The made-up site, whose loads, sun and wind come out a little unlike the forecast."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.mqtt.payloads import Order
from dispatcher.records.conversions import to_horizon
from dispatcher.records.plan import Step
from forecasts.loads.sample import SAMPLE_LOADS
from solver.plant import State
from solver.plant.simulator import Orders, simulate, state_after
from solver.plant.units import LOAD_NAMES


class SimulatedPlant:
    """The simulated plant, and what its meters last read: the loads, and each device's power."""

    def __init__(self, config: Config, state: State, example: str) -> None:
        self._sample_loads = SAMPLE_LOADS[example]
        self._config, self._plant, self._state = config, build_plant(config), state
        self.loads: dict[str, float] = {}
        self.power_kw: dict[str, float] = {}

    @property
    def socs(self) -> dict[str, float]:
        shares = {store.name: self._state.level_kwh[store.name] / store.capacity_kwh for store in self._plant.stores}
        return {name: min(max(share, 0.0), 1.0) for name, share in shares.items()}

    def run(self, step: Step, orders: Mapping[str, Order], hours: float, surge_kw: float = 0) -> None:
        """Follow each device's order for some `hours` within `step`, with `surge_kw` of electric load on top."""
        hour = pd.DatetimeIndex([self._config.site_time(step.start).replace(minute=0, second=0)])
        loads = self._sample_loads(hour, pd.Series(step.temperature_c, hour, dtype=float)).iloc[0]
        self.loads = {str(name): float(value) for name, value in loads.items()}
        self.loads["electric_kw"] += surge_kw
        phase, forecast = step.start.timestamp() / 3600, to_horizon([step], np.array([hours]), self._state)
        actuals = replace(
            forecast,
            load_kw={carrier: np.array([self.loads[f"{name}_kw"]]) for carrier, name in LOAD_NAMES.items()},
            pv_kw=forecast.pv_kw * (1 + 0.1 * math.sin(phase * 0.9)),
            wind_kw=forecast.wind_kw * (1 + 0.2 * math.sin(phase * 0.5)),
        )
        limit_kw = orders[RENEWABLES].output_limit_kw
        setpoints = {name: np.array([orders[name].power_kw]) for name in self._plant.units}
        schedule = simulate(self._plant, actuals, Orders(setpoints, None if limit_kw is None else np.array([limit_kw])))
        self._state = state_after(self._plant, actuals, schedule, 1)
        powers = {**schedule.power_kw, RENEWABLES: actuals.renewables_kw - schedule.curtailed_kw}
        self.power_kw = {device: power_kw.item() for device, power_kw in powers.items()}
