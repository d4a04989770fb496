"""A replay from start to end. This process forecasts and reports, while the workers plan and settle."""

import datetime as dt
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path

from dispatcher.config import Config
from dispatcher.records.spreadsheet import write_csv
from dispatcher.records.text import as_unicode
from dispatcher.replay.folder import staging
from dispatcher.replay.historical_forecasts import HistoricalForecasts
from dispatcher.replay.recorded import SAMPLE_FILES, RecordedData, gather
from dispatcher.replay.report import report_html
from dispatcher.replay.request import ForecastMode, ReplayRequest
from dispatcher.replay.results import Results
from dispatcher.replay.strategies import DISPATCHER, DayInputs, strategies
from dispatcher.replay.summary import LeftOutDate, Summary
from dispatcher.replay.tables import day_rows, hour_rows
from dispatcher.replay.wording import caveats
from dispatcher.replay.workers import Job, working_on
from forecasts.errors import InputError
from solver.engines import NoPlanError
from solver.plant import KINDS

FILES = ("summary.json", "days.csv", "hours.csv", "report.html")
PLAN_FOLDERS = ("plans", "plans-against")
# Sections that no forecast reads. Two configurations that differ only in these can share their forecasts.
PLANT_ONLY = {"objective", "rules", "reserve", "outages", "solver", "journal", "gas", *KINDS}
DAYS_AHEAD = 16  # enough to keep the workers busy, and few enough to hold in memory
PROGRESS_LINES = 20
REASONS_SHOWN = 3


class StoppedError(RuntimeError):
    """The inputs were good, but a day could not be planned."""


def replay(configs: Sequence[tuple[str, Config]], request: ReplayRequest, say: Callable[[str], None]) -> Summary:
    """Replay one named configuration, or two side by side, and write the results to `request.out`.

    The first says how the files are read and where the journal is. Progress goes to `say`.
    """
    (_, config), dates = configs[0], request.dates
    for name, other in configs[1:]:
        if other.site.timezone != config.site.timezone:
            raise InputError(f"{name}: site.timezone must be {config.site.timezone}, as both replay the same days.")
    plans = [f"{folder}/{date}.json" for folder in PLAN_FOLDERS[: len(configs)] for date in dates]
    results = [Results(as_unicode(name), each, request.engine or each.solver.engine) for name, each in configs]
    left_out: dict[dt.date, str] = {}
    with staging(request.out, [*FILES, *plans, *(SAMPLE_FILES if request.sample else ())]) as stage:
        say("Making up the sample" if request.sample else "Reading the loads and the weather")
        recorded = gather(config, request, stage)
        try:
            for done, _ in enumerate(_replay_dates(results, left_out, recorded, request, stage), 1):
                if done * PROGRESS_LINES // len(dates) > (done - 1) * PROGRESS_LINES // len(dates):
                    say(f"Day {done} of {len(dates)}")
        except (NoPlanError, BrokenExecutor) as error:
            message = f"The replay stopped after {len(results[-1].days)} day(s), with nothing written: {error}"
            raise StoppedError(message) from None
        if not results[0].days:
            raise InputError(_nothing_to_replay(request, left_out))
        say("Writing the report")
        summary = _summary(results, recorded, request, left_out)
        (stage / "summary.json").write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
        write_csv(stage / "days.csv", day_rows(results))
        write_csv(stage / "hours.csv", hour_rows(results))
        (stage / "report.html").write_text(report_html(summary, results[0]), encoding="utf-8")
    return summary


def _replay_dates(
    results: Sequence[Results], left_out: dict[dt.date, str], recorded: RecordedData, request: ReplayRequest, out: Path
) -> Iterator[None]:
    """Add each date to all the results, or to `left_out` with the reason. Yields once for each date."""
    keys = [each.config.model_dump_json(exclude=PLANT_ONLY) for each in results]
    configs = dict(zip(keys, (each.config for each in results), strict=True))
    forecasts = {key: HistoricalForecasts(config, recorded, request.forecast) for key, config in configs.items()}
    running = [
        strategies(each.config, each.engine, foresight=request.forecast == ForecastMode.PERFECT) for each in results
    ]
    waiting: deque[list[tuple[DayInputs, dict[str, Job]]]] = deque()

    def collect(keeping: int) -> Iterator[None]:
        while waiting and (len(waiting) > keeping or all(j.done() for _, jobs in waiting[0] for j in jobs.values())):
            for each, folder, (inputs, jobs) in zip(results, PLAN_FOLDERS, waiting.popleft(), strict=False):
                _, plan = jobs[DISPATCHER].result()
                assert plan is not None
                (out / folder).mkdir(exist_ok=True)
                (out / folder / f"{plan.date}.json").write_text(plan.model_dump_json(indent=2) + "\n", encoding="utf-8")
                each.add(inputs, plan, {name: job.result()[0] for name, job in jobs.items()})
            yield

    with working_on(running, request.workers) as submit:
        for date in request.dates:
            try:
                days = {key: each.day(date) for key, each in forecasts.items()}
            except InputError as error:
                left_out[date] = str(error)
                yield
                continue
            waiting.append(
                [(days[key], {name: submit(n, name, days[key]) for name in running[n]}) for n, key in enumerate(keys)]
            )
            yield from collect(DAYS_AHEAD)
        yield from collect(0)


def _summary(
    results: Sequence[Results], recorded: RecordedData, request: ReplayRequest, left_out: dict[dt.date, str]
) -> Summary:
    first, *others = results
    return Summary(
        **dict(first.summary()),
        site=first.config.site.id,
        first_date=request.first,
        last_date=request.last,
        forecast=request.forecast,
        made_up=recorded.made_up,
        loads=as_unicode(recorded.loads.source),
        weather=as_unicode(recorded.observed.source) if recorded.observed else None,
        days_left_out=tuple(LeftOutDate(date=date, reason=as_unicode(reason)) for date, reason in left_out.items()),
        caveats=tuple(map(as_unicode, caveats(first, recorded, request.forecast))),
        against=others[0].summary_beside(first) if others else None,
    )


def _nothing_to_replay(request: ReplayRequest, left_out: dict[dt.date, str]) -> str:
    first_dates = {reason: date for date, reason in reversed(left_out.items())}
    reasons = sorted(f"\n  {date}: {reason}" for reason, date in first_dates.items())[:REASONS_SHOWN]
    return (
        f"No day from {request.first} to {request.last} can be replayed. Choose other dates or files.{''.join(reasons)}"
    )
