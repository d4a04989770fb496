"""What the plant cost and emitted by its telemetry, and what the baselines would have on the same loads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dispatcher.config import Config, site
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_tariff
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.problem import configured_state, restricted
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.state.units import STILL_SHARE
from forecasts.loads.file import as_loads
from forecasts.loads.units import CHILLERS, LOADS
from solver.plant import CARRIERS, GRID, Array, Horizon, Plant, Schedule, State, UnitState
from solver.plant.objectives import ledger
from solver.plant.ratings import input_kw
from solver.plant.simulator import state_after
from solver.plant.units import LOAD_NAMES

MEASURED = "measured"


class Account(NamedTuple):
    """One way of running the plant, summed so far. `taken_kwh` is what each store has lost in level."""

    state: State
    cost: float = 0.0
    co2_kg: float = 0.0
    unserved_kwh: float = 0.0
    taken_kwh: Mapping[str, float] = {}


class Figures(NamedTuple):
    """Cost and CO2 count what was taken from the stores or added to them."""

    cost: float
    co2_kg: float
    unserved_kwh: float


@dataclass(frozen=True)
class Accounts:
    """The plant as measured and each baseline, over the hours that were measured in full."""

    by_name: Mapping[str, Account]
    hours: int = 0
    load_kwh: float = 0.0
    price_sum: float = 0.0

    @classmethod
    def opened(cls, config: Config) -> Self:
        return cls(dict.fromkeys((MEASURED, *BASELINES), Account(configured_state(config))))

    def after(self, config: Config, day: pd.DataFrame) -> Self:
        """With one more date's rows of `usable_hours`."""
        plant = build_plant(config)
        counted = np.flatnonzero(day["counted"])
        if not counted.size:
            return self
        horizon, rows, accounts = _horizon(config, day), day.iloc[counted], {}
        for name, account in self.by_name.items():
            part = horizon.part(counted, account.state)
            if name == MEASURED:
                schedule = _schedule(plant, rows)
                taken = {store.name: rows[f"{store.name}_taken_kwh"].sum() for store in plant.stores}
                last = {unit.name: UnitState(schedule.power_kw[unit.name][-1], 0.0) for unit in plant.converters}
                state = State(account.state.level_kwh, last)
            else:
                schedule = BASELINES[name](plant, part)
                state = state_after(plant, part, schedule, part.steps)
                taken = {store: kwh - state.level_kwh[store] for store, kwh in account.state.level_kwh.items()}
            amounts = ledger(plant, part, schedule)
            accounts[name] = Account(
                state,
                account.cost + float(amounts.cost.sum()),
                account.co2_kg + float(amounts.co2_kg.sum()),
                account.unserved_kwh + float(np.sum(list(schedule.unserved_kw.values()))),
                {store: account.taken_kwh.get(store, 0.0) + float(kwh) for store, kwh in taken.items()},
            )
        load_kwh, prices = float(rows[list(LOADS)].to_numpy().sum()), float(horizon.buy_price[counted].sum())
        return type(self)(accounts, self.hours + counted.size, self.load_kwh + load_kwh, self.price_sum + prices)

    def figures(self, plant: Plant) -> dict[str, Figures]:
        worth = StoreValues.at(plant, self.price_sum / max(self.hours, 1)).per_kwh
        return {
            name: Figures(
                each.cost + sum(worth[store].cost * kwh for store, kwh in each.taken_kwh.items()),
                each.co2_kg + sum(worth[store].co2_kg * kwh for store, kwh in each.taken_kwh.items()),
                each.unserved_kwh,
            )
            for name, each in self.by_name.items()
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


def _horizon(config: Config, day: pd.DataFrame) -> Horizon:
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
    edges = index[0].timestamp() + 3600.0 * np.arange(len(day) + 1)
    return replace(horizon, outages=restricted(config, horizon, edges, (), ())[0].outages)


def _schedule(plant: Plant, rows: pd.DataFrame) -> Schedule:
    nothing = np.zeros(len(rows))
    power_kw = {GRID: rows[f"{GRID}_kw"].to_numpy(dtype=float) if plant.grid else nothing}
    for unit in plant.converters:
        read_kw = rows[f"{unit.name}_kw"].to_numpy(dtype=float)
        # An hour's mean may lie under the unit's minimum output, so that is no sign here that it stood still.
        power_kw[unit.name] = np.where(read_kw > STILL_SHARE * unit.max_kw * unit.switches, read_kw, 0.0)
    return Schedule(power_kw, {}, nothing, nothing, dict.fromkeys(CARRIERS, nothing))
