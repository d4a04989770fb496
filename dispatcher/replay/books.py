"""One configuration's days, counted and compared."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from dispatcher.config.plant import build_plant
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.replay.accounts import Account
from dispatcher.replay.chains import DISPATCHER
from dispatcher.replay.play import FORECAST_SERIES, PlayedDay, Run
from dispatcher.replay.summary import (
    Difference,
    ForecastError,
    Period,
    Results,
    Saving,
    SecondResults,
    Totals,
    WarningCount,
)
from solver.plant import Plant
from solver.solution import Engine

SAME_SERVICE = 0.001  # the share of a day's load by which two strategies' unserved energy may differ
SAME_COST = 1e-4  # a day's costs within this share of each other are a draw
# These sections say how plans are sent and kept, or how files are read, which the first configuration decides.
NOT_REPLAYED = {"mqtt": True, "web": True, "journal": True, "operation": True, "replan": True, "weather": True} | {
    "loads": {"history", "date_order", "decimal", "encoding", "columns", "units"}
}

Entry = tuple[PlayedDay, dict[str, Account]]


@dataclass(frozen=True, eq=False)
class Books:
    """`entries` holds each day with each strategy's account of it."""

    run: Run
    plant: Plant
    entries: list[Entry]

    @classmethod
    def of(cls, run: Run) -> "Books":
        plant = build_plant(run.config)
        # One price for the whole replay, so that the days' storage costs add up to that of the whole.
        prices = np.concatenate([day.played[DISPATCHER].day.buy_price for day in run.days])
        values = StoreValues.at(plant, float(prices.mean()))
        accounts = [
            {name: Account.of(plant, values, played) for name, played in day.played.items()} for day in run.days
        ]
        return cls(run, plant, list(zip(run.days, accounts, strict=True)))

    def results(self, engine: Engine | None) -> Results:
        months = groupby(self.entries, key=lambda entry: f"{entry[0].date:%Y-%m}")
        qualities = Counter(day.quality for day in self.run.days)
        return Results(
            **dict(_period(self.entries)),
            config=self.run.name,
            engine=engine or self.run.config.solver.engine,
            months={month: _period(list(entries)) for month, entries in months},
            plan_quality={name: qualities[name] for name in ("normal", "degraded", "shortfall")},
            warnings=_warnings(self.run.days),
        )

    def results_beside(self, first: "Books", engine: Engine | None) -> SecondResults:
        theirs, ours = (books.run.config.model_dump(mode="json", exclude=NOT_REPLAYED) for books in (first, self))
        return SecondResults(
            **dict(self.results(engine)),
            differences=tuple(_differences(theirs, ours)),
            saving=_saving(_column(self.entries, DISPATCHER), _column(first.entries, DISPATCHER)),
        )


def totals(account: Account) -> Totals:
    return Totals.model_validate(account, from_attributes=True)


def _column(entries: Sequence[Entry], strategy: str) -> list[Account]:
    return [accounts[strategy] for _, accounts in entries]


def _period(entries: Sequence[Entry]) -> Period:
    columns = {strategy: _column(entries, strategy) for strategy in entries[0][1]}
    return Period(
        days=len(entries),
        strategies={strategy: totals(Account.total(column)) for strategy, column in columns.items()},
        savings={name: _saving(columns[DISPATCHER], column) for name, column in columns.items() if name != DISPATCHER},
        forecast_errors={name: _forecast_error([day for day, _ in entries], name) for name in FORECAST_SERIES},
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


def _forecast_error(days: Sequence[PlayedDay], series: str) -> ForecastError:
    came = np.concatenate([getattr(day.played[DISPATCHER].day, series) for day in days])
    error = np.concatenate([day.planned[series] for day in days]) - came
    mean_kw, absolute_kw = float(came.mean()), float(np.abs(error).mean())
    return ForecastError(
        mean_kw=mean_kw,
        bias_kw=float(error.mean()),
        mean_absolute_error_kw=absolute_kw,
        relative_error=_share(absolute_kw, mean_kw),
    )


def _warnings(days: Sequence[PlayedDay]) -> tuple[WarningCount, ...]:
    first_day = {code: day for day in reversed(days) for code in day.warnings}
    counts = Counter(code for day in days for code in day.warnings)
    return tuple(
        WarningCount(
            code=code, days=count, first_date=first_day[code].date, first_message=first_day[code].warnings[code]
        )
        for code, count in counts.most_common()
    )


def _differences(first: Mapping[str, Any], second: Mapping[str, Any], prefix: str = "") -> Iterator[Difference]:
    for key in dict.fromkeys([*first, *second]):
        one, other = first.get(key), second.get(key)
        if isinstance(one, dict | None) and isinstance(other, dict | None):
            yield from _differences(one or {}, other or {}, f"{prefix}{key}.")
        elif one != other:
            words = [json.dumps(value, ensure_ascii=False) for value in (one, other)]
            yield Difference(key=prefix + key, first=words[0], second=words[1])
