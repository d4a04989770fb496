"""The rows of `days.csv` and `hours.csv`: one for each configuration, strategy and day or hour."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dispatcher.planning.accounts import fuel_kw
from dispatcher.records.conversions import flat_columns
from dispatcher.replay.as_run import AS_RUN
from dispatcher.replay.days import SettledDay
from dispatcher.replay.results import ReplayedDay, Results, forecast_series
from dispatcher.replay.strategies import DISPATCHER
from dispatcher.replay.summary import Totals
from solver.plant import Array, Plant, Schedule

Row = dict[str, Any]


def day_rows(all_results: Sequence[Results]) -> Iterator[Row]:
    for results in all_results:
        for day in results.days:
            planned = {"planned_cost": round(day.planned_cost, 3), "plan_quality": day.quality}
            for strategy, account in day.accounts.items():
                columns = flat_columns(results.plant, day.settled[strategy].schedule)
                levels = {key: round(float(kwh[-1]), 3) for key, kwh in columns.items() if key.endswith("_kwh")}
                yield {
                    "date": day.date,
                    "config": results.name,
                    "strategy": strategy,
                    **Totals.model_validate(account, from_attributes=True).model_dump(),
                    **(dict.fromkeys(levels) if strategy == AS_RUN else levels),
                    **(planned if strategy == DISPATCHER else dict.fromkeys(planned)),
                    "fuel_kwh": round(account.fuel_kwh, 3),
                }


def hour_rows(all_results: Sequence[Results]) -> Iterator[Row]:
    """The dispatcher's rows also have what was forecast and planned. A unit that a plant lacks has empty cells.

    So has all that the meters of `as_run` do not show.
    """
    units = dict.fromkeys(key for results in all_results for key in _unit_columns(results.days[0].planned))
    blank = units | {f"planned_{key}": None for key in units}
    for results in all_results:
        for day in results.days:
            planned = flat_columns(results.plant, day.planned) | _unit_columns(day.planned)
            expected = {f"forecast_{key}": values for key, values in day.forecast.items()}
            expected |= {f"planned_{key}": values for key, values in planned.items()}
            for strategy, each in day.settled.items():
                settled = each.hourly()
                counted = settled.counted
                more = {"cost": counted.cost, "co2_kg": counted.co2_kg} | _unit_columns(settled.schedule)
                more["fuel_kw"] = each.by_hour(fuel_kw(results.plant, each.actuals, each.schedule, each.counted))
                unknown = dict.fromkeys(planned.keys() - {"grid_kw"} if strategy == AS_RUN else ())
                more |= expected if strategy == DISPATCHER else {}
                for step in settled_steps(results.plant, day, settled, more):
                    row = {"start": step["start"], "config": results.name, "strategy": strategy} | step | unknown
                    yield row | dict.fromkeys(key for key in blank if key not in row)


def settled_steps(plant: Plant, day: ReplayedDay, hourly: SettledDay, more: Mapping[str, Array]) -> list[Row]:
    """The hours as they went, with the flat keys of a plan's step and `more`."""
    actuals, schedule = hourly.actuals, hourly.schedule
    prices = {"buy_price": actuals.buy_price, "sell_price": actuals.sell_price}
    columns = {**forecast_series(actuals), **prices, **flat_columns(plant, schedule), **more}
    # Prices keep their fourth decimal, and rounding at it leaves the balances good to a watt.
    rows = (np.column_stack(list(columns.values())).round(4) + 0.0).tolist()
    return [
        {"start": start} | dict(zip(columns, row, strict=True)) for start, row in zip(day.starts, rows, strict=True)
    ]


def _unit_columns(schedule: Schedule) -> dict[str, Array]:
    """Named as in a plan's table."""
    powers = {f"{name}.power_kw": values for name, values in schedule.power_kw.items() if name != "grid"}
    return powers | {f"{name}.level_kwh": values for name, values in schedule.level_kwh.items()}
