"""Take each configuration through the dates. This process forecasts while the workers plan and settle."""

import datetime as dt
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dispatcher.config import Config
from dispatcher.config.service import OperationSection
from dispatcher.records.plan import Quality
from dispatcher.replay.chains import Chain, DayInputs, Outcome, PlanChain, Played, YardstickChain
from dispatcher.replay.foresight import Foresight
from dispatcher.replay.modes import ForecastMode
from dispatcher.replay.records import Records
from dispatcher.replay.request import Request
from dispatcher.replay.workers import working_on
from forecasts.errors import InputError
from solver.day import Array
from solver.engines import NoPlanError
from solver.plant import DEVICES

FORECAST_SERIES = ("electric_load_kw", "heat_load_kw", "cooling_load_kw", "pv_kw", "wind_kw")
PLANNED_SERIES = (*(f"{device}_kw" for device in DEVICES), "battery_kwh", "heat_store_kwh")
# Sections that no forecast reads. Two configurations that differ only in these can share their forecasts.
PLANT_ONLY = {"objective", "rules", "reserve", "outages", "solver", "journal", "gas", *DEVICES} - {"grid"}
DAYS_AHEAD = 16  # enough to keep the workers busy, and few enough to hold in memory


class StoppedError(RuntimeError):
    """The inputs were good, but a day could not be planned."""


@dataclass(frozen=True, eq=False)
class PlayedDay:
    """One date under one configuration. Of the plan only what the reports need is kept.

    planned: the plan's `FORECAST_SERIES` and `PLANNED_SERIES`.
    warnings: the plan's, and what had to be assumed about the day that came; the first message of each code.
    """

    date: dt.date
    starts: tuple[dt.datetime, ...]
    played: dict[str, Played]
    planned: dict[str, Array]
    planned_cost: float
    quality: Quality
    warnings: dict[str, str]


@dataclass(frozen=True, eq=False)
class Run:
    """One configuration, which `name` names to the reader. Its plans are written to the folder `plans`."""

    name: str
    config: Config
    plans: Path
    days: list[PlayedDay] = field(default_factory=list)


@dataclass(frozen=True)
class _Pending:
    inputs: DayInputs
    planning: Future[Outcome]
    yardsticks: Future[Outcome]


def play(runs: Sequence[Run], records: Records, request: Request, tick: Callable[[], None]) -> dict[dt.date, str]:
    """Fill each run's `days`, with a `tick` for each date. Returns why each other date is left out of them all."""
    chains = [chain for run in runs for chain in _chains(run.config, request)]
    # Planning is the heavier chain, so a second configuration's goes to the other worker.
    places = [number + kind for number in range(len(runs)) for kind in (0, 1)]
    inputs_of = _forecaster(runs, records, request.forecast)
    left_out: dict[dt.date, str] = {}
    waiting: deque[list[_Pending]] = deque()

    def collect(keeping: int) -> None:
        while waiting and (
            len(waiting) > keeping or all(day.planning.done() and day.yardsticks.done() for day in waiting[0])
        ):
            for run, pending in zip(runs, waiting.popleft(), strict=True):
                _keep(run, pending)
            tick()

    try:
        with working_on(chains, places, request.workers) as submit:
            for date in request.dates:
                try:
                    days = inputs_of(date)
                except InputError as error:
                    left_out[date] = str(error)
                    tick()
                    continue
                waiting.append(
                    [_Pending(day, submit(2 * n, day), submit(2 * n + 1, day)) for n, day in enumerate(days)]
                )
                collect(DAYS_AHEAD)
            collect(0)
    except (NoPlanError, BrokenExecutor) as error:
        raise StoppedError(
            f"The replay stopped after {len(runs[-1].days)} day(s), with nothing written: {error}"
        ) from None
    return left_out


def _chains(config: Config, request: Request) -> tuple[Chain, Chain]:
    shadow = config.model_copy(update={"operation": OperationSection(mode="shadow")})
    foresight = request.forecast == ForecastMode.PERFECT
    return PlanChain(shadow, request.engine or config.solver.engine, foresight), YardstickChain(shadow)


def _forecaster(runs: Sequence[Run], records: Records, mode: ForecastMode) -> Callable[[dt.date], list[DayInputs]]:
    keys = [run.config.model_dump_json(exclude=PLANT_ONLY) for run in runs]
    configs = dict(zip(keys, (run.config for run in runs), strict=True))
    foresights = {key: Foresight(config, records, mode) for key, config in configs.items()}

    def inputs_of(date: dt.date) -> list[DayInputs]:
        days = {key: foresight.day(date) for key, foresight in foresights.items()}
        return [days[key] for key in keys]

    return inputs_of


def _keep(run: Run, pending: _Pending) -> None:
    outcome = pending.planning.result()
    plan = outcome.plan
    run.plans.mkdir(exist_ok=True)
    (run.plans / f"{plan.date}.json").write_text(plan.model_dump_json(indent=2) + "\n", encoding="utf-8")
    notes = [(note.code, note.message) for note in plan.warnings]
    notes += [(note.code, note.message) for note in pending.inputs.came.notes]
    names = (*FORECAST_SERIES, *PLANNED_SERIES)
    run.days.append(
        PlayedDay(
            date=plan.date,
            starts=tuple(step.start for step in plan.steps),
            played=outcome.played | pending.yardsticks.result().played,
            planned={name: np.array([getattr(step, name) for step in plan.steps]) for name in names},
            planned_cost=plan.objectives.cost,
            quality=plan.quality,
            warnings=dict(reversed(notes)),
        )
    )
