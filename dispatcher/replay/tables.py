"""The rows of `days.csv` and `hours.csv`: one for each configuration, strategy and day or hour."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from dispatcher.planning.problem import SERIES
from dispatcher.replay.books import Books, totals
from dispatcher.replay.chains import DISPATCHER, Played
from dispatcher.replay.play import FORECAST_SERIES, PLANNED_SERIES, PlayedDay
from solver.day import Array
from solver.objectives import ledger

Row = dict[str, Any]


def day_rows(all_books: Sequence[Books]) -> Iterator[Row]:
    for books in all_books:
        for day, accounts in books.entries:
            for strategy, account in accounts.items():
                played = day.played[strategy]
                planned = {"planned_cost": round(day.planned_cost, 3), "plan_quality": day.quality}
                yield {
                    "date": day.date,
                    "config": books.run.name,
                    "strategy": strategy,
                    **totals(account).model_dump(),
                    "battery_kwh": round(played.end.battery_kwh, 3),
                    "heat_store_kwh": round(played.end.heat_store_kwh, 3),
                    **(planned if strategy == DISPATCHER else dict.fromkeys(planned)),
                }


def hour_rows(all_books: Sequence[Books]) -> Iterator[Row]:
    """The dispatcher's rows also have what was forecast and planned."""
    for books in all_books:
        for day in books.run.days:
            expected = {f"forecast_{name}": day.planned[name] for name in FORECAST_SERIES}
            expected |= {f"planned_{name}": day.planned[name] for name in PLANNED_SERIES}
            for strategy, played in day.played.items():
                counted = ledger(books.plant, played.day, played.schedule)
                more = {"cost": counted.cost, "co2_kg": counted.co2_kg} | (expected if strategy == DISPATCHER else {})
                for step in settled_steps(day, played, **more):
                    yield {"start": step["start"], "config": books.run.name, "strategy": strategy} | step


def settled_steps(day: PlayedDay, played: Played, **more: Array) -> list[Row]:
    """The hours as they went, with the keys of a plan's step."""
    columns = {name: getattr(played.day, name) for name in SERIES}
    columns |= {column.name: getattr(played.schedule, column.name) for column in fields(played.schedule)} | more
    # Prices keep their fourth decimal, and rounding at it leaves the balances good to a watt.
    rows = (np.column_stack(list(columns.values())).round(4) + 0.0).tolist()
    return [
        {"start": start} | dict(zip(columns, row, strict=True)) for start, row in zip(day.starts, rows, strict=True)
    ]
