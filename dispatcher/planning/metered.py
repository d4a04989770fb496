"""What the plant cost and emitted by its telemetry, and what the baselines would have on the same loads."""

import calendar
import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from dispatcher.config import Config, site
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_billing, build_tariff
from dispatcher.planning.accounts import Account
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.contract import shared_charges
from dispatcher.planning.problem import configured_state, restricted
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.state.units import STILL_SHARE
from forecasts.loads.file import as_loads
from forecasts.loads.units import CHILLERS, LOADS
from forecasts.tariffs.demand import Peaks
from solver.plant import CARRIERS, GRID, Array, Horizon, Plant, Schedule, State, UnitState
from solver.plant.ratings import input_kw
from solver.plant.simulator import state_after
from solver.plant.units import LOAD_NAMES

MEASURED = "measured"


@dataclass(frozen=True)
class Run:
    """One way of running the plant, so far. `taken_kwh` is what each store has lost in level."""

    state: State
    account: Account = field(default_factory=Account)
    taken_kwh: Mapping[str, float] = field(default_factory=dict)
    peaks: Peaks = field(default_factory=dict)


@dataclass(frozen=True)
class Runs:
    """The plant as measured and each baseline, over the hours of one month that were measured in full."""

    by_name: Mapping[str, Run]
    hours: int = 0
    price_sum: float = 0.0

    @classmethod
    def opened(cls, config: Config) -> Self:
        return cls(dict.fromkeys((MEASURED, *BASELINES), Run(configured_state(config))))

    def after(self, config: Config, day: pd.DataFrame) -> Self:
        """With one more date's rows of `usable_hours`."""
        plant, billing = build_plant(config), build_billing(config) if config.grid else None
        counted = np.flatnonzero(day["counted"])
        if not counted.size:
            return self
        edges = day.index[0].timestamp() + 3600.0 * np.arange(len(day) + 1)
        horizon, rows, runs = _horizon(config, day, edges), day.iloc[counted], {}
        for name, run in self.by_name.items():
            charges = shared_charges(config, run.peaks, edges, None)
            part = replace(horizon, demand_charges=charges).part(counted, run.state)
            if name == MEASURED:
                schedule = _schedule(plant, rows)
                taken = {store.name: rows[f"{store.name}_taken_kwh"].sum() for store in plant.stores}
                last = {unit.name: UnitState(schedule.power_kw[unit.name][-1], 0.0) for unit in plant.converters}
                state = State(run.state.level_kwh, last)
            else:
                schedule = BASELINES[name](plant, part)
                state = state_after(plant, part, schedule, part.steps)
                taken = {store: kwh - state.level_kwh[store] for store, kwh in run.state.level_kwh.items()}
            import_kw = pd.Series(schedule.power_kw[GRID], rows.index)
            runs[name] = Run(
                state,
                Account.total([run.account, Account.of(plant, part, schedule)]),
                {store: run.taken_kwh.get(store, 0.0) + float(kwh) for store, kwh in taken.items()},
                billing.peaks(import_kw, dt.timedelta(hours=1), run.peaks) if billing else {},
            )
        return type(self)(runs, self.hours + counted.size, self.price_sum + float(horizon.buy_price[counted].sum()))

    def accounts(self, config: Config, month: dt.date) -> dict[str, Account]:
        """Each bears as much of its excess charge as the hours that were counted are of the month."""
        values = StoreValues.at(build_plant(config), self.price_sum / max(self.hours, 1))
        billing = build_billing(config) if config.grid else None
        share = self.hours / (24 * calendar.monthrange(month.year, month.month)[1])
        return {
            name: run.account.closed(values.of(run.taken_kwh)).charged(
                0.0, share * billing.charges(f"{month:%Y-%m}", run.peaks).excess if billing else 0.0
            )
            for name, run in self.by_name.items()
        }


def telemetry_names(config: Config) -> list[str]:
    stores = build_plant(config).stores
    return [*LOAD_COLUMNS, *(f"{name}_kw" for name in config.plan_devices), *(f"{s.name}_soc" for s in stores)]


def usable_hours(config: Config, measured: pd.DataFrame) -> pd.DataFrame:
    """Hourly telemetry with the plant's own loads. An hour is `counted` if all that money depends on was measured."""
    plant, table, sources = build_plant(config), measured.copy(), [f"{n}_kw" for n in config.renewable_sources]
    drawing = (unit for unit in plant.converters if unit.source == "electricity")
    table[CHILLERS] = sum(input_kw(unit, table[f"{unit.name}_kw"].to_numpy()) for unit in drawing)
    table[list(LOADS)] = as_loads(table, site.load_format(config), site.plant_facts(config))[list(LOADS)]
    if sources:  # their controller's total stands in for their own meters
        lacking = table[sources].isna().any(axis=1)
        table.loc[lacking, sources] = 0.0
        table.loc[lacking, sources[0]] = table.loc[lacking, f"{RENEWABLES}_kw"]
    for store in plant.stores:
        table[f"{store.name}_taken_kwh"] = -table[f"{store.name}_soc"].diff() * store.capacity_kwh
    devices = [*(unit.name for unit in plant.converters), *([GRID] if plant.grid else [])]
    table["counted"] = table[[*LOADS, *sources, *(f"{name}_kw" for name in devices)]].notna().all(axis=1)
    return table


def _horizon(config: Config, day: pd.DataFrame, edges: Array) -> Horizon:
    index, tariff, nothing = pd.DatetimeIndex(day.index), build_tariff(config), np.zeros(len(day))
    prices, temperature_c = tariff.prices(index) if tariff else None, day["temperature_c"].ffill().bfill()

    def column(key: str) -> Array:
        return day[key].fillna(0.0).clip(lower=0.0).to_numpy(dtype=float)

    horizon = Horizon(
        hours=nothing + 1,
        load_kw={carrier: column(f"{name}_kw") for carrier, name in LOAD_NAMES.items()},
        pv_kw=column("pv_kw") if config.pv else nothing,
        wind_kw=column("wind_kw") if config.wind else nothing,
        buy_price=prices.buy if prices else nothing,
        sell_price=prices.sell if prices else nothing,
        start=State(),
        cooling_day=nothing == 0,
        temperature_c=None if temperature_c.isna().any() else temperature_c.to_numpy(dtype=float),
    )
    return replace(horizon, outages=restricted(config, horizon, edges, (), ())[0].outages)


def _schedule(plant: Plant, rows: pd.DataFrame) -> Schedule:
    """The stores' powers need not be measured, as no money depends on them."""
    nothing = np.zeros(len(rows))
    power_kw = dict.fromkeys(plant.units, nothing)
    power_kw[GRID] = rows[f"{GRID}_kw"].to_numpy(dtype=float) if plant.grid else nothing
    for unit in plant.converters:
        read_kw = rows[f"{unit.name}_kw"].to_numpy(dtype=float)
        # An hour's mean may lie under the unit's minimum output, so that is no sign here that it stood still.
        power_kw[unit.name] = np.where(read_kw > STILL_SHARE * unit.max_kw * unit.switches, read_kw, 0.0)
    return Schedule(power_kw, {}, nothing, nothing, dict.fromkeys(CARRIERS, nothing))
