"""`dispatcher compare`."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from dispatcher.cli.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    CouldNotError,
    JsonOption,
    console,
    open_site,
    parse_date,
    print_json,
    say,
)

LISTS = ("--loads", "--weather", "--date")


class ListsCommand(TyperCommand):
    """Reads `--loads a.csv b.csv`, as a shell gives it for `--loads *.csv`, as `--loads a.csv --loads b.csv`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelt_out: list[str] = []
        option = ""
        for word in args:
            if word.startswith("-"):
                option = word.partition("=")[0]
            elif option in LISTS and spelt_out[-1] != option:
                spelt_out.append(option)
            spelt_out.append(word)
        return super().parse_args(ctx, spelt_out)


def compare(
    loads: Annotated[list[Path], typer.Option(metavar="FILE...", help="Load files. Each whole day in them is used.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the report and the tables.")],
    runs: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Seeds for each algorithm and day.")] = 10,
    date: Annotated[
        list[dt.date] | None, typer.Option(parser=parse_date, metavar="YYYY-MM-DD...", help="Use only these days.")
    ] = None,
    weather: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE...", help="A CWA reply or station observations, for loads without pv_kw or wind_kw."
        ),
    ] = None,
    generations: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="N", help="The length of a run. Try 20 for a quick look.")
    ] = 200,
    config_path: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Repeat the paper's comparison of search algorithms, measured against the exact optimum."""
    config = open_site(config_path)

    from dispatcher.compare.days import read_days
    from dispatcher.compare.experiment import Design, ExperimentError, run_all
    from dispatcher.compare.files import COMPARISON, FILES, write_files
    from dispatcher.compare.summary import summarise
    from dispatcher.compare.terminal import print_comparison
    from dispatcher.reports.folder import REPORT, staging

    days = read_days(config, loads, weather or (), date or ())
    design = Design(runs, generations, config.objective.weights, config.solver.time_limit_s)
    with staging(COMPARISON, out, FILES) as stage:
        try:
            trials = run_all(days.cases, design, say)
        except ExperimentError as error:
            raise CouldNotError(str(error)) from None
        comparison = summarise(config.site.id, design, trials, days.left_out)
        write_files(stage, comparison, trials)
    if as_json:
        print_json(comparison.model_dump_json(indent=2))
    else:
        print_comparison(console(), comparison, out / REPORT)
