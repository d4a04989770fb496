"""The hours ahead: the plans' raw forecasts, carried past midnight and corrected by the meters' present error."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_tariff
from dispatcher.config.times import midnight
from dispatcher.planning.contract import chosen_peaks
from dispatcher.records.inputs import Forecast, ForecastHour
from dispatcher.records.readings import FORECAST_KEYS
from dispatcher.records.stored import StoredPlan
from dispatcher.state import Day, Measured, SiteState
from dispatcher.state.meters import FORGOTTEN_S
from forecasts.tariffs.demand import Peaks
from solver.plant import Array, Plant

HOURS = 52  # from a date's midnight: its 23 to 25 hours, and as many again
ERROR_KEPT_PER_HOUR = 0.8
PRESENT_S = 900  # a reading younger than this is the present value, and not only a guide to the error


@dataclass(frozen=True, eq=False)
class Outlook:
    """Hourly series from the Unix time `start`. An hour that no forecast covers is as it was the day before.

    plans: the ids of the plans that it holds.
    peaks: the highest imports that were chosen for each date.
    on: 1 or 0 for each unit that switches, up to each of the plans' `edges` and after the last; NaN with no plan.
    """

    start: float
    plans: tuple[str, ...]
    series: Mapping[str, Array]
    peaks: tuple[Peaks, ...]
    edges: Array
    on: Mapping[str, Array]

    @classmethod
    def of(cls, config: Config, date: dt.date, plans: Sequence[StoredPlan], day: Day | None, last: Self | None) -> Self:
        """Later plans go over earlier ones, and all go over `day`. `last` is used again if nothing has changed."""
        ids = tuple(stored.plan.plan_id for stored in plans)
        start = midnight(config, date)
        if last and (last.start, last.plans) == (start, ids):
            return last
        series = {name: np.full(HOURS, np.nan) for name in (*FORECAST_KEYS.values(), "cooling_day")}
        for name, hours in day.hours.items() if day and day.start == start else ():
            series[name][:24] = np.array(hours, dtype=float)
        for stored in plans:
            forecast = stored.inputs.forecast
            for hour in forecast.hours:
                if 0 <= (index := int((hour.start.timestamp() - start) // 3600)) < HOURS:
                    for name, values in series.items():
                        values[index] = forecast.cooling_day if name == "cooling_day" else getattr(hour, name)
        for values in series.values():
            _fill(values)
        series["buy_price"] = series["sell_price"] = np.zeros(HOURS)
        if tariff := build_tariff(config):
            prices = tariff.prices([dt.datetime.fromtimestamp(start + 3600 * n, config.zone) for n in range(HOURS)])
            series["buy_price"], series["sell_price"] = prices.buy, prices.sell
        peaks = tuple(map(chosen_peaks, {stored.plan.date: stored for stored in plans}.values()))
        return cls(start, ids, series, peaks, *_commitment(build_plant(config), plans))

    @cached_property
    def first_day(self) -> dict[str, tuple[float | None, ...]]:
        """As `Day.hours` keeps it."""
        names = (*FORECAST_KEYS.values(), "cooling_day")
        return {name: tuple(None if math.isnan(x) else x for x in self.series[name][:24].tolist()) for name in names}

    def is_on(self, name: str, ends: Array) -> Array:
        """As planned just before each of these times."""
        return self.on[name][np.searchsorted(self.edges, ends)]

    def hour_of(self, times: Array) -> np.typing.NDArray[np.intp]:
        return np.minimum(np.maximum((times - self.start) // 3600, 0), HOURS - 1).astype(np.intp)

    def forecast_at(self, at: float) -> dict[str, float]:
        """By the load meters' keys."""
        hour = self.hour_of(np.array(at))
        values = {key: float(self.series[name][hour]) for key, name in FORECAST_KEYS.items()}
        return {key: value for key, value in values.items() if not math.isnan(value)}

    def corrected(self, times: Array, measured: Mapping[str, Measured]) -> dict[str, Array]:
        """Each series at these times, the first of which is now."""
        hours, half_s = self.hour_of(times), (times[1] - times[0]) / 2
        series = {name: values[hours] for name, values in self.series.items()}
        for key, (at, value) in measured.items():
            name, since = FORECAST_KEYS[key], _counts_from(at, times[0])
            then = series[name][0]
            if since < times[0]:  # the load has moved since by the forecast's trend, not by its steps from hour to hour
                middles = self.start + 3600 * (np.arange(HOURS) + 0.5)
                then, series[name][0] = np.interp([since + half_s, times[0] + half_s], middles, self.series[name])
            error = value - float(then)
            is_forecast = np.isfinite(error)
            series[name] = _with_error(name, series[name], error, times - since) if is_forecast else 0 * times + value
        return series


def measured_loads(config: Config, site: SiteState, now: float, *, doubted: bool = False) -> dict[str, Measured]:
    """The confirmed loads that still say something of the forecast's error. With `doubted`, the jumps in doubt too."""
    absent = {f"{source}_kw" for source in ("pv", "wind") if source not in config.renewable_sources}
    oldest = now - max(FORGOTTEN_S, 3 * site.sent.interval_s if site.sent else 0)
    loads = {
        key: signal.latest if doubted and key != "temperature_c" else Measured(signal.at, signal.value)
        for key, signal in site.loads.items()
        if signal.count or (doubted and key != "temperature_c")
    }
    return {key: each for key, each in loads.items() if each.at >= oldest and key not in absent}


def correction(config: Config, site: SiteState, forecast: Forecast, now: dt.datetime) -> dict[str, float]:
    """How far the confirmed loads are above a forecast now, as `PlanInputs.correction` takes it."""
    errors = {}
    for key, (at, value) in measured_loads(config, site, now.timestamp()).items() if config.realtime.enabled else ():
        name, since = FORECAST_KEYS[key], _counts_from(at, now.timestamp())
        hour = next((hour for hour in forecast.hours if 0 <= since - hour.start.timestamp() < 3600), None)
        if hour and (expected := getattr(hour, name)) is not None:
            errors[name] = round((value - expected) * ERROR_KEPT_PER_HOUR ** ((now.timestamp() - since) / 3600), 3)
    return errors


def corrected_hours(hours: Sequence[ForecastHour], errors: Mapping[str, float], now: float) -> list[ForecastHour]:
    """The hours that are not over by `now`, with a correction."""
    hours = [hour for hour in hours if hour.start.timestamp() + 3600 > now]
    ages_s = np.maximum([hour.start.timestamp() - now for hour in hours], 0.0)
    raw = {name: np.array([getattr(hour, name) for hour in hours], dtype=float) for name in errors}
    series = {name: _with_error(name, raw[name], error, ages_s).round(3).tolist() for name, error in errors.items()}
    return [
        hour.model_copy(update={name: x[index] for name, x in series.items() if not math.isnan(x[index])})
        for index, hour in enumerate(hours)
    ]


def _counts_from(read_at: float, now: float) -> float:
    return read_at if now - read_at >= PRESENT_S else now


def _with_error(name: str, forecast: Array, error: float, ages_s: Array) -> Array:
    """A meter's error fades by the hour."""
    share = ERROR_KEPT_PER_HOUR ** (ages_s / 3600)
    if name == "pv_kw":  # the sun sets whatever the error
        share = share * ((forecast > 0) | (ages_s == 0))
    corrected: Array = forecast + error * share
    return corrected if name == "temperature_c" else np.maximum(corrected, 0.0)


def _commitment(plant: Plant, plans: Sequence[StoredPlan]) -> tuple[Array, dict[str, Array]]:
    steps = [(step.start.timestamp(), step.end.timestamp(), step) for stored in plans for step in stored.plan.steps]
    edges = np.unique([time for start, end, _ in steps for time in (start, end)])
    on = {unit.name: np.full(len(edges) + 1, np.nan) for unit in plant.converters if unit.switches}
    for name, values in on.items():
        for start, end, step in steps:
            values[1:][(start <= edges) & (edges < end)] = step.power_kw(name) > 0
    return edges, on


def _fill(values: Array) -> None:
    """Give each unknown hour the value of the day before, or else the nearest that is known."""
    for first in (24, 48):
        later = values[first : first + 24]
        np.copyto(later, values[first - 24 :][: len(later)], where=np.isnan(later))
    if (known := np.flatnonzero(~np.isnan(values))).size:
        values[:] = np.interp(np.arange(HOURS), known, values[known])
