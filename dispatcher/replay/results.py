"""One configuration's days, counted and compared. Money and CO2 are the solver's own count."""

import datetime as dt
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.records.conversions import to_schedule
from dispatcher.records.plan import Plan, Quality
from dispatcher.replay.strategies import DISPATCHER, DayInputs, SettledDay
from dispatcher.replay.summary import (
    ConfigSummary,
    Difference,
    ForecastError,
    PeriodSummary,
    Saving,
    SecondSummary,
    Totals,
    UnitTotals,
    WarningCount,
)
from solver.plant import GRID, KINDS, Array, Horizon, Plant, Schedule
from solver.plant.limits import excess_kw, limits
from solver.plant.objectives import ledger
from solver.plant.units import LOAD_NAMES
from solver.solution import Engine

ROUNDING_KW = 0.01  # published setpoints balance to this, so a smaller power is not counted
SAME_SERVICE = 0.001  # the share of a day's load by which two strategies' unserved energy may differ
SAME_COST = 1e-4  # a day's costs within this share of each other are a draw
# These sections say how plans are sent and kept, or how files are read, which the first configuration decides.
NOT_REPLAYED = {"mqtt": True, "web": True, "journal": True, "operation": True, "replan": True, "weather": True} | {
    "loads": {"history", "date_order", "decimal", "encoding", "columns", "units"}
}


@dataclass(frozen=True, eq=False)
class ReplayedDay:
    """One date, as each strategy settled it. Of the dispatcher's plan only what the reports need is kept.

    warnings: the plan's, and what had to be assumed about the actuals; the first message of each code.
    """

    date: dt.date
    starts: tuple[dt.datetime, ...]
    settled: dict[str, SettledDay]
    forecast: dict[str, Array]
    planned: Schedule
    planned_cost: float
    quality: Quality
    warnings: dict[str, str]


class Account(NamedTuple):
    """Sums over some days. `net_*` also counts what was taken out of the stores, less what was put in."""

    cost: float
    net_cost: float
    co2_kg: float
    net_co2_kg: float
    useful_kwh: float
    primary_kwh: float
    load_kwh: float
    unserved_kwh: float
    unserved_electric_kwh: float
    unserved_heat_kwh: float
    unserved_cooling_kwh: float
    bought_kwh: float
    sold_kwh: float
    curtailed_kwh: float
    vented_kwh: float
    beyond_rules_kwh: float

    @classmethod
    def of(cls, plant: Plant, values: StoreValues, settled: SettledDay) -> Self:
        actuals, schedule = settled.actuals, settled.schedule
        counted, used = ledger(plant, actuals, schedule), values.used(actuals.start, schedule)
        beyond_kw = [excess_kw(limit, schedule) for limit in limits(plant, actuals) if limit.kind == "rule"]

        def energy(power_kw: Array) -> float:
            return float(np.where(power_kw > ROUNDING_KW, power_kw, 0.0) @ actuals.hours)

        unserved = {f"unserved_{LOAD_NAMES[carrier]}_kwh": energy(kw) for carrier, kw in schedule.unserved_kw.items()}
        return cls(
            cost=float(counted.cost.sum()),
            net_cost=float(counted.cost.sum()) + used.cost,
            co2_kg=float(counted.co2_kg.sum()),
            net_co2_kg=float(counted.co2_kg.sum()) + used.co2_kg,
            useful_kwh=float(counted.useful_kwh.sum()),
            primary_kwh=float(counted.primary_kwh.sum()),
            load_kwh=sum(map(energy, actuals.load_kw.values())),
            unserved_kwh=sum(unserved.values()),
            **unserved,
            bought_kwh=energy(schedule.power_kw[GRID]),
            sold_kwh=energy(-schedule.power_kw[GRID]),
            curtailed_kwh=energy(schedule.curtailed_kw),
            vented_kwh=energy(schedule.vented_kw),
            beyond_rules_kwh=energy(np.max(beyond_kw, axis=0)) if beyond_kw else 0.0,
        )

    @classmethod
    def total(cls, accounts: Sequence[Self]) -> Self:
        return cls(*np.sum(accounts, axis=0).tolist())

    @property
    def energy_utilization(self) -> float | None:
        return _share(self.useful_kwh, self.primary_kwh)

    def totals(self) -> Totals:
        return Totals.model_validate(self, from_attributes=True)


Entry = tuple[ReplayedDay, dict[str, Account]]


@dataclass(eq=False)
class Results:
    """The days of one configuration, which `name` names to the reader. `add` them all before asking for figures."""

    name: str
    config: Config
    engine: Engine
    days: list[ReplayedDay] = field(default_factory=list)

    @cached_property
    def plant(self) -> Plant:
        return build_plant(self.config)

    def add(self, inputs: DayInputs, plan: Plan, settled: dict[str, SettledDay]) -> None:
        keys = forecast_series(settled[DISPATCHER].actuals)
        forecast = {key: np.array([getattr(step, key) for step in plan.steps]) for key in keys}
        notes = [(note.code, note.message) for note in plan.warnings]
        notes += [(note.code, note.message) for note in inputs.actuals.notes]
        starts, planned = tuple(step.start for step in plan.steps), to_schedule(self.plant, plan.steps)
        cost, warnings = plan.objectives.cost, dict(reversed(notes))
        self.days.append(ReplayedDay(plan.date, starts, settled, forecast, planned, cost, plan.quality, warnings))

    @cached_property
    def entries(self) -> list[Entry]:
        """Each day with each strategy's account of it."""
        # One price for the whole replay, so that the days' storage costs add up to that of the whole.
        prices = np.concatenate([day.settled[DISPATCHER].actuals.buy_price for day in self.days])
        values = StoreValues.at(self.plant, float(prices.mean()))
        return [
            (day, {name: Account.of(self.plant, values, settled) for name, settled in day.settled.items()})
            for day in self.days
        ]

    def summary(self) -> ConfigSummary:
        months = groupby(self.entries, key=lambda entry: f"{entry[0].date:%Y-%m}")
        qualities = Counter(day.quality for day in self.days)
        return ConfigSummary(
            **dict(_period(self.entries)),
            config=self.name,
            engine=self.engine,
            months={month: _period(list(entries)) for month, entries in months},
            units={
                unit: {name: _unit_totals(self.days, name, unit) for name in self.days[0].settled}
                for unit in self.plant.units
            },
            plan_quality={name: qualities[name] for name in ("normal", "degraded", "shortfall")},
            warnings=_warnings(self.days),
        )

    def summary_beside(self, first: Self) -> SecondSummary:
        theirs, ours = (each.config.model_dump(mode="json", exclude=NOT_REPLAYED) for each in (first, self))
        return SecondSummary(
            **dict(self.summary()),
            differences=tuple(_differences(_by_unit(theirs), _by_unit(ours))),
            saving=_saving(_column(self.entries, DISPATCHER), _column(first.entries, DISPATCHER)),
        )


def forecast_series(horizon: Horizon) -> dict[str, Array]:
    """What a forecast foretells, under the keys of a plan's step."""
    loads = {f"{LOAD_NAMES[carrier]}_load_kw": load_kw for carrier, load_kw in horizon.load_kw.items()}
    return loads | {"pv_kw": horizon.pv_kw, "wind_kw": horizon.wind_kw}


def _unit_totals(days: Sequence[ReplayedDay], strategy: str, unit: str) -> UnitTotals:
    power_kw = np.concatenate([day.settled[strategy].schedule.power_kw[unit] for day in days])
    hours = np.concatenate([day.settled[strategy].actuals.hours for day in days])
    on = power_kw > ROUNDING_KW
    return UnitTotals(output_kwh=(on * power_kw) @ hours, hours=on @ hours, starts=int((on[1:] & ~on[:-1]).sum()))


def _column(entries: Sequence[Entry], strategy: str) -> list[Account]:
    return [accounts[strategy] for _, accounts in entries]


def _period(entries: Sequence[Entry]) -> PeriodSummary:
    columns = {strategy: _column(entries, strategy) for strategy in entries[0][1]}
    return PeriodSummary(
        days=len(entries),
        strategies={strategy: Account.total(column).totals() for strategy, column in columns.items()},
        savings={name: _saving(columns[DISPATCHER], column) for name, column in columns.items() if name != DISPATCHER},
        forecast_errors={name: _forecast_error([day for day, _ in entries], name) for name in entries[0][0].forecast},
    )


def _saving(our_days: Sequence[Account], their_days: Sequence[Account]) -> Saving:
    alike, extras_kwh = [], []
    for ours, theirs in zip(our_days, their_days, strict=True):
        extra_kwh = theirs.unserved_kwh - ours.unserved_kwh
        if abs(extra_kwh) > SAME_SERVICE * ours.load_kwh:
            extras_kwh.append(extra_kwh)
        else:
            alike.append((ours, theirs))
    compared = Saving(days_compared=len(alike), days_not_compared=len(extras_kwh), extra_unserved_kwh=sum(extras_kwh))
    return Saving(**dict(compared) | _gains(alike)) if alike else compared


def _gains(days: Sequence[tuple[Account, Account]]) -> dict[str, Any]:
    """Each day is our account and theirs."""
    ours, theirs = (Account.total(side) for side in zip(*days, strict=True))
    cost, co2_kg = theirs.net_cost - ours.net_cost, theirs.net_co2_kg - ours.net_co2_kg
    our_use, their_use = ours.energy_utilization, theirs.energy_utilization
    saved = [(other.net_cost - own.net_cost, SAME_COST * abs(other.net_cost)) for own, other in days]
    return {
        "cost": cost,
        "cost_share": _share(cost, theirs.net_cost),
        "co2_kg": co2_kg,
        "co2_share": _share(co2_kg, theirs.net_co2_kg),
        "energy_utilization": None if our_use is None or their_use is None else our_use - their_use,
        "days_cheaper": sum(amount > margin for amount, margin in saved),
        "days_dearer": sum(amount < -margin for amount, margin in saved),
    }


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None


def _forecast_error(days: Sequence[ReplayedDay], series: str) -> ForecastError:
    actual = np.concatenate([forecast_series(day.settled[DISPATCHER].actuals)[series] for day in days])
    error = np.concatenate([day.forecast[series] for day in days]) - actual
    mean_kw, absolute_kw = float(actual.mean()), float(np.abs(error).mean())
    return ForecastError(
        mean_kw=mean_kw,
        bias_kw=float(error.mean()),
        mean_absolute_error_kw=absolute_kw,
        relative_error=_share(absolute_kw, mean_kw),
    )


def _warnings(days: Sequence[ReplayedDay]) -> tuple[WarningCount, ...]:
    first_day = {code: day for day in reversed(days) for code in day.warnings}
    counts = Counter(code for day in days for code in day.warnings)
    return tuple(
        WarningCount(
            code=code, days=count, first_date=first_day[code].date, first_message=first_day[code].warnings[code]
        )
        for code, count in counts.most_common()
    )


def _by_unit(sections: Mapping[str, Any]) -> dict[str, Any]:
    """Each kind's list of units as a section for each: `battery`, or `gas_turbine.engine_1` for one with a name."""
    found = {key: section for key, section in sections.items() if key not in KINDS}
    for kind in KINDS:
        for unit in sections[kind]:
            key = kind if unit["name"] == kind else f"{kind}.{unit['name']}"
            found[key] = {setting: value for setting, value in unit.items() if setting != "name"}
    return dict(sorted(found.items()))


def _differences(first: Mapping[str, Any], second: Mapping[str, Any], prefix: str = "") -> Iterator[Difference]:
    for key in dict.fromkeys([*first, *second]):
        one, other = first.get(key), second.get(key)
        if isinstance(one, dict | None) and isinstance(other, dict | None):
            yield from _differences(one or {}, other or {}, f"{prefix}{key}.")
        elif one != other:
            words = [json.dumps(value, ensure_ascii=False) for value in (one, other)]
            yield Difference(key=prefix + key, first=words[0], second=words[1])
