"""A replay from start to end."""

import datetime as dt
from collections.abc import Callable, Sequence

from dispatcher.config import Config
from dispatcher.records.spreadsheet import write_csv
from dispatcher.records.text import as_unicode
from dispatcher.replay import sample
from dispatcher.replay.books import Books
from dispatcher.replay.folder import staging
from dispatcher.replay.play import Run, play
from dispatcher.replay.records import Records, gather
from dispatcher.replay.report import report_html
from dispatcher.replay.request import Request
from dispatcher.replay.summary import LeftOut, Summary
from dispatcher.replay.tables import day_rows, hour_rows
from dispatcher.replay.wording import caveats
from forecasts.errors import InputError

FILES = ("summary.json", "days.csv", "hours.csv", "report.html")
PLAN_FOLDERS = ("plans", "plans-against")
PROGRESS_LINES = 20
REASONS_SHOWN = 3

NamedConfig = tuple[str, Config]


def replay(configs: Sequence[NamedConfig], request: Request, say: Callable[[str], None]) -> Summary:
    """Replay one configuration, or two side by side, and write the results to `request.out`.

    The first says how the files are read and where the journal is. Progress goes to `say`.
    """
    _, config = configs[0]
    for name, other in configs[1:]:
        if other.site.timezone != config.site.timezone:
            raise InputError(f"{name}: site.timezone must be {config.site.timezone}, as both replay the same days.")
    folders = PLAN_FOLDERS[: len(configs)]
    names = [*FILES, *(f"{folder}/{date}.json" for folder in folders for date in request.dates)]
    names += [sample.WEATHER_FILE, sample.LOADS_FILE] if request.sample else []
    with staging(request.out, names) as stage:
        say("Making up the sample" if request.sample else "Reading the loads and the weather")
        records = gather(config, request, stage)
        runs = [
            Run(as_unicode(name), each, stage / folder) for (name, each), folder in zip(configs, folders, strict=True)
        ]
        left_out = play(runs, records, request, _progress(len(request.dates), say))
        if not runs[0].days:
            raise InputError(_nothing_to_replay(request, left_out))
        say("Writing the report")
        all_books = [Books.of(run) for run in runs]
        summary = _summary(all_books, records, request, left_out)
        (stage / "summary.json").write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
        write_csv(stage / "days.csv", day_rows(all_books))
        write_csv(stage / "hours.csv", hour_rows(all_books))
        (stage / "report.html").write_text(report_html(summary, all_books[0]), encoding="utf-8")
    return summary


def _summary(all_books: Sequence[Books], records: Records, request: Request, left_out: dict[dt.date, str]) -> Summary:
    first, *others = all_books
    return Summary(
        **dict(first.results(request.engine)),
        site=first.run.config.site.id,
        first_date=request.first,
        last_date=request.last,
        forecast=request.forecast,
        made_up=records.made_up,
        loads=as_unicode(records.loads.source),
        weather=as_unicode(records.observed.source) if records.observed else None,
        days_left_out=tuple(LeftOut(date=date, reason=as_unicode(reason)) for date, reason in left_out.items()),
        caveats=tuple(map(as_unicode, caveats(first.run, records, request.forecast))),
        against=others[0].results_beside(first, request.engine) if others else None,
    )


def _progress(days: int, say: Callable[[str], None]) -> Callable[[], None]:
    done = 0

    def tick() -> None:
        nonlocal done
        done += 1
        if done * PROGRESS_LINES // days > (done - 1) * PROGRESS_LINES // days:
            say(f"Day {done} of {days}")

    return tick


def _nothing_to_replay(request: Request, left_out: dict[dt.date, str]) -> str:
    first_dates = sorted(
        (date, reason) for reason, date in {why: day for day, why in reversed(left_out.items())}.items()
    )
    reasons = "".join(f"\n  {date}: {reason}" for date, reason in first_dates[:REASONS_SHOWN])
    return f"No day from {request.first} to {request.last} can be replayed. Choose other dates or files.{reasons}"
