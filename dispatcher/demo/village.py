"""The made-up village, whose loads, sun and wind come out a little unlike the forecast."""

import math
from dataclasses import dataclass

import pandas as pd

from dispatcher.config import Config
from dispatcher.mqtt.payloads import Order
from dispatcher.records.plan import Step
from forecasts.loads.sample import sample_loads


@dataclass(frozen=True)
class Outcome:
    """A step as it came. `extra_kw` is what the forecast's error adds to each device that can take it up."""

    meter: dict[str, float]
    renewables_kw: float
    extra_kw: dict[str, float]

    def output_kw(self, device: str, order: Order) -> float:
        """What a machine gives when it is told `order`."""
        if device == "renewables":
            limit_kw = math.inf if order.output_limit_kw is None else order.output_limit_kw
            return min(self.renewables_kw, limit_kw)
        return order.power_kw + (self.extra_kw.get(device, 0.0) if order.role == "balance" else 0.0)


def outcome(config: Config, step: Step) -> Outcome:
    hour = pd.DatetimeIndex([config.site_time(step.start).replace(minute=0, second=0)])
    loads = sample_loads(hour, pd.Series(step.temperature_c, hour, dtype=float)).iloc[0]
    phase = step.start.timestamp() / 3600
    meter = {str(name): float(value) for name, value in loads.items()}
    renewables_kw = step.pv_kw * (1 + 0.1 * math.sin(phase * 0.9)) + step.wind_kw * (1 + 0.2 * math.sin(phase * 0.5))
    chiller_kw = max(meter["cooling_kw"] - step.cooling_load_kw, -step.electric_chiller_kw)
    boiler_kw = max(meter["heat_kw"] - step.heat_load_kw - step.heat_vented_kw, -step.gas_boiler_kw)
    grid_kw = meter["electric_kw"] - step.electric_load_kw + step.pv_kw + step.wind_kw - renewables_kw
    grid_kw += chiller_kw / config.electric_chiller.cop if config.electric_chiller else 0.0
    return Outcome(meter, renewables_kw, {"electric_chiller": chiller_kw, "gas_boiler": boiler_kw, "grid": grid_kw})
