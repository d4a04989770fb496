"""The hours ahead of real time: the plans' forecasts, carried past midnight and corrected by the present error."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dispatcher.config import Config
from dispatcher.config.tariff import build_tariff
from dispatcher.planning.estimation import Measured
from dispatcher.records.stored import StoredPlan
from solver.plant import Array, Plant

# A meter's key, and the forecast's.
METERED = {
    "electric_kw": "electric_load_kw",
    "heat_kw": "heat_load_kw",
    "cooling_kw": "cooling_load_kw",
    "pv_kw": "pv_kw",
    "wind_kw": "wind_kw",
    "temperature_c": "temperature_c",
}
HOURS = 52  # from a date's midnight: its 23 to 25 hours, and as many again
ERROR_KEPT_PER_HOUR = 0.8
PRESENT_S = 900  # a reading younger than this is the present value, and not only a guide to the error


@dataclass(frozen=True, eq=False)
class Outlook:
    """Hourly series from the Unix time `start`. An hour that no forecast covers is as it was the day before.

    plans: the ids of the plans that it holds.
    on: 1 or 0 for each unit that switches, up to each of the plans' `edges` and after the last; NaN with no plan.
    """

    start: float
    plans: tuple[str, ...]
    series: Mapping[str, Array]
    edges: Array
    on: Mapping[str, Array]

    @classmethod
    def of(cls, config: Config, plant: Plant, date: dt.date, plans: Sequence[StoredPlan], older: Self | None) -> Self:
        """Later plans go over earlier ones, and all go over `older`, which knows the hours that a re-plan lacks."""
        ids = tuple(stored.plan.plan_id for stored in plans)
        start = dt.datetime.combine(date, dt.time(), config.zone).timestamp()
        if older and (older.start, older.plans) == (start, ids):
            return older
        series = {name: np.full(HOURS, np.nan) for name in (*METERED.values(), "cooling_day")}
        if older and 0 <= (shift := round((start - older.start) / 3600)) < HOURS - 24:
            for name, values in series.items():
                values[:24] = older.series[name][shift : shift + 24]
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
        return cls(start, ids, series, *_commitment(plant, plans))

    def is_on(self, name: str, ends: Array) -> Array:
        """As planned just before each of these times."""
        return self.on[name][np.searchsorted(self.edges, ends)]

    def hour_of(self, times: Array) -> np.typing.NDArray[np.intp]:
        return np.clip((times - self.start) // 3600, 0, HOURS - 1).astype(np.intp)

    def corrected(self, times: Array, measured: Mapping[str, Measured]) -> dict[str, Array]:
        """Each series at these times, the first of which is now. A meter's error fades by the hour."""
        hours = self.hour_of(times)
        series = {name: values[hours] for name, values in self.series.items()}
        for key, (at, value) in measured.items():
            name, since = METERED[key], at if times[0] - at >= PRESENT_S else times[0]
            error = value - self.series[name][self.hour_of(np.array(since))]
            share = ERROR_KEPT_PER_HOUR ** ((times - since) / 3600)
            if name == "pv_kw":  # the sun sets whatever the error
                share = share * ((series[name] > 0) | (times == since))
            corrected = series[name] + error * share if np.isfinite(error) else np.full(len(times), value)
            series[name] = corrected if name == "temperature_c" else np.maximum(corrected, 0.0)
        return series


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
