"""A day as it is handed to the strategies, and as each of them settled it."""

import datetime as dt
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dispatcher.config import Config
from dispatcher.planning.problem import restricted
from dispatcher.records.conversions import to_horizon
from dispatcher.records.inputs import Forecast
from dispatcher.records.plan import Plan
from forecasts.seconds import HOUR_S
from solver.plant import Array, Horizon, Plant, Schedule, State
from solver.plant.objectives import Ledger, ledger
from solver.plant.units import LOAD_NAMES


class Foretold(NamedTuple):
    known_at: dt.datetime
    forecast: Forecast


@dataclass(frozen=True, eq=False)
class DayInputs:
    """A date's forecast and, if one could be made, the next date's.

    actuals: the loads and the weather that came, by the hour.
    measured: those of them that the load file has for each step of `step_s`, by its column.
    """

    today: Foretold
    tomorrow: Foretold | None
    actuals: Forecast
    step_s: int = HOUR_S
    measured: Mapping[str, Array] = field(default_factory=dict)

    @property
    def edges(self) -> Array:
        """The Unix times between which the steps lie."""
        hours = self.actuals.hours
        return hours[0].start.timestamp() + self.step_s * np.arange(len(hours) * HOUR_S // self.step_s + 1.0)

    def actual(self, config: Config, start: State) -> Horizon:
        """Each step as it came, with the outage windows."""
        horizon = self.in_steps(self.actuals, start)
        loads = {c: self.measured.get(f"{LOAD_NAMES[c]}_kw", kw) for c, kw in horizon.load_kw.items()}
        known = {f"{source}_kw" for source in config.renewable_sources} & self.measured.keys()
        pv_kw, wind_kw = (self.measured[key] if key in known else getattr(horizon, key) for key in ("pv_kw", "wind_kw"))
        return restricted(config, replace(horizon, load_kw=loads, pv_kw=pv_kw, wind_kw=wind_kw), self.edges, (), ())[0]

    def in_steps(self, forecast: Forecast, start: State) -> Horizon:
        rows = [hour for hour in forecast.hours for _ in range(HOUR_S // self.step_s)]
        return to_horizon(rows, np.full(len(rows), self.step_s / HOUR_S), start, cooling_day=forecast.cooling_day)


@dataclass(frozen=True, eq=False)
class SettledDay:
    """The actual day, from a strategy's own start, what the plant did in it, and what that came to."""

    actuals: Horizon
    schedule: Schedule
    counted: Ledger

    @classmethod
    def of(cls, plant: Plant, actuals: Horizon, schedule: Schedule) -> Self:
        return cls(actuals, schedule, ledger(plant, actuals, schedule))

    @property
    def step_s(self) -> int:
        return round(float(self.actuals.hours[0]) * HOUR_S)

    def by_hour(self, values: Array) -> Array:
        """The mean of each hour's steps."""
        return np.asarray(values.reshape(-1, HOUR_S // self.step_s).mean(axis=1))

    def hourly(self) -> Self:
        """Mean powers, summed amounts, and the levels at each hour's end."""
        steps, actuals, mean = HOUR_S // self.step_s, self.actuals, self.by_hour
        if steps == 1:
            return self
        horizon = replace(
            actuals.part(slice(None, None, steps), actuals.start),
            hours=mean(actuals.hours) * steps,
            load_kw={carrier: mean(kw) for carrier, kw in actuals.load_kw.items()},
            pv_kw=mean(actuals.pv_kw),
            wind_kw=mean(actuals.wind_kw),
        )
        levels = {name: kwh[steps - 1 :: steps] for name, kwh in self.schedule.level_kwh.items()}
        counted = Ledger(*(mean(amounts) * steps for amounts in vars(self.counted).values()))
        return type(self)(horizon, replace(self.schedule.mapped(mean), level_kwh=levels), counted)


@dataclass(frozen=True, eq=False)
class Outcome:
    """plan, co2_price: the plan that was in force when the day began, and what its score made of a kg of CO2.
    replans, fallbacks: by cause, how often real time had the day planned again, and sent the plan's step.
    """

    settled: SettledDay
    plan: Plan | None = None
    co2_price: float = 0.0
    replans: Counter[str] = field(default_factory=Counter)
    fallbacks: Counter[str] = field(default_factory=Counter)
