"""A replay from start to end. This process forecasts and reports, while the workers plan and settle."""

import datetime as dt
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path

from dispatcher.config import Config
from dispatcher.config.service import OperationSection
from dispatcher.planning.baselines import BASELINES
from dispatcher.records.spreadsheet import write_csv
from dispatcher.records.text import as_unicode
from dispatcher.replay.closed_loop import ClosedLoop
from dispatcher.replay.days import DayInputs, Outcome
from dispatcher.replay.findings import Findings
from dispatcher.replay.historical_forecasts import HistoricalForecasts
from dispatcher.replay.recorded import SAMPLE_FILES, RecordedData, gather
from dispatcher.replay.report import report_html
from dispatcher.replay.request import ForecastMode, ReplayRequest
from dispatcher.replay.results import Results
from dispatcher.replay.strategies import DISPATCHER, PERFECT_FORESIGHT, PLAN_ONLY, Baseline, PlanOnly, Strategy
from dispatcher.replay.summary import LeftOutDate, Summary
from dispatcher.replay.tables import day_rows, hour_rows
from dispatcher.replay.workers import Workers, working
from dispatcher.reports.folder import REPORT, Job, staging
from dispatcher.reports.page import write_page
from forecasts.errors import InputError
from solver.engines import NoPlanError
from solver.milp.optimiser import SolverError
from solver.plant import KINDS

FILES = ("summary.json", "days.csv", "hours.csv", REPORT)
PLAN_FOLDERS = ("plans", "plans-against")
REPLAY = Job("replay", "|".join([*map(re.escape, (*FILES, *SAMPLE_FILES)), r"plans(-against)?/\d{4}-\d\d-\d\d\.json"]))
# Sections that no forecast reads. Two configurations that differ only in these can share their forecasts.
PLANT_ONLY = {"objective", "rules", "reserve", "outages", "solver", "journal", "gas", "realtime", "replan", *KINDS}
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
    with staging(REPLAY, request.out, [*FILES, *plans, *(SAMPLE_FILES if request.sample else ())]) as stage:
        say("Making up the sample" if request.sample else "Reading the loads and the weather")
        recorded = gather(config, request, stage)
        try:
            with working(request.workers) as workers:
                for done, _ in enumerate(_replay_dates(results, left_out, recorded, request, workers, stage), 1):
                    if done * PROGRESS_LINES // len(dates) > (done - 1) * PROGRESS_LINES // len(dates):
                        say(f"Day {done} of {len(dates)}")
                if not results[0].days:
                    raise InputError(_nothing_to_replay(request, left_out))
                say("Working out what hindsight would have done")
                results[0].add_as_run(recorded.meters, recorded.meter_notes)
                for each in results:
                    each.look_back(workers, request.reading_delay_s)
        except (NoPlanError, SolverError, BrokenExecutor) as error:
            message = f"The replay stopped after {len(results[-1].days)} day(s), with nothing written: {error}"
            raise StoppedError(message) from None
        say("Writing the report")
        summary = _summary(results, recorded, request, left_out)
        (stage / "summary.json").write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
        write_csv(stage / "days.csv", day_rows(results))
        write_csv(stage / "hours.csv", hour_rows(results))
        write_page(stage / REPORT, report_html(summary, results[0], recorded, request.language))
    return summary


def _strategies(results: Results, recorded: RecordedData, delay_s: float) -> dict[str, Strategy]:
    """Those that go from day to day, the heaviest first. No plan of theirs is live."""
    config, engine = results.config.model_copy(update={"operation": OperationSection(mode="shadow")}), results.engine
    return {
        **({DISPATCHER: ClosedLoop(config, delay_s, engine, recorded.step_s)} if config.realtime.enabled else {}),
        PLAN_ONLY: PlanOnly(config, delay_s, engine, foresight=recorded.mode == ForecastMode.PERFECT),
        **{name: Baseline(config, delay_s, name) for name in BASELINES},
        PERFECT_FORESIGHT: PlanOnly(config, 0, "milp", foresight=True),
    }


def _replay_dates(
    results: Sequence[Results],
    left_out: dict[dt.date, str],
    recorded: RecordedData,
    request: ReplayRequest,
    workers: Workers,
    out: Path,
) -> Iterator[None]:
    """Add each date to all the results, or to `left_out` with the reason. Yields once for each date."""
    keys = [each.config.model_dump_json(exclude=PLANT_ONLY) for each in results]
    configs = dict(zip(keys, (each.config for each in results), strict=True))
    forecasts = {key: HistoricalForecasts(config, recorded) for key, config in configs.items()}
    # The heaviest has a worker to itself. The others, and a second configuration's heaviest, go to the next.
    running = [
        {
            name: workers.adopt(number + (place > 0), strategy)
            for place, (name, strategy) in enumerate(_strategies(each, recorded, request.reading_delay_s).items())
        }
        for number, each in enumerate(results)
    ]
    waiting: deque[list[tuple[DayInputs, dict[str, Future[Outcome]]]]] = deque()

    def collect(keeping: int) -> Iterator[None]:
        while waiting and (len(waiting) > keeping or all(j.done() for _, jobs in waiting[0] for j in jobs.values())):
            for each, folder, (inputs, jobs) in zip(results, PLAN_FOLDERS, waiting.popleft(), strict=False):
                outcomes = {name: job.result() for name, job in jobs.items()}
                outcomes = {DISPATCHER: outcomes[PLAN_ONLY]} | outcomes  # with real time off, the two are one
                plan = outcomes[DISPATCHER].plan
                assert plan is not None
                (out / folder).mkdir(exist_ok=True)
                (out / folder / f"{plan.date}.json").write_text(plan.model_dump_json(indent=2) + "\n", encoding="utf-8")
                each.add(inputs, outcomes)
            yield

    for date in request.dates:
        try:
            days = {key: each.day(date) for key, each in forecasts.items()}
        except InputError as error:
            left_out[date] = str(error)
            yield
            continue
        waiting.append(
            [(days[key], {name: run(days[key]) for name, run in running[n].items()}) for n, key in enumerate(keys)]
        )
        yield from collect(DAYS_AHEAD)
    yield from collect(0)


def _summary(
    results: Sequence[Results], recorded: RecordedData, request: ReplayRequest, left_out: dict[dt.date, str]
) -> Summary:
    first, *others = results
    figures = first.summary()
    findings = Findings(figures)
    caveats = [
        *findings.caveats(first.config, recorded, request.reading_delay_s),
        *figures.as_run_notes,
        *recorded.remarks,
    ]
    return Summary(
        **dict(figures),
        site=first.config.site.id,
        first_date=request.first,
        last_date=request.last,
        forecast=recorded.mode,
        step_minutes=recorded.step_s // 60,
        reading_delay_minutes=request.reading_delay_s / 60,
        conclusion=findings.conclusion(),
        made_up=recorded.made_up,
        loads=as_unicode(recorded.loads.source),
        weather=as_unicode(recorded.observed.source),
        weather_observed=recorded.observed.kind == "station",
        days_left_out=tuple(LeftOutDate(date=date, reason=as_unicode(reason)) for date, reason in left_out.items()),
        caveats=tuple(map(as_unicode, caveats)),
        against=others[0].summary_beside(first) if others else None,
    )


def _nothing_to_replay(request: ReplayRequest, left_out: dict[dt.date, str]) -> str:
    first_dates = {reason: date for date, reason in reversed(left_out.items())}
    reasons = sorted(f"\n  {date}: {reason}" for reason, date in first_dates.items())[:REASONS_SHOWN]
    return (
        f"No day from {request.first} to {request.last} can be replayed. Choose other dates or files.{''.join(reasons)}"
    )
