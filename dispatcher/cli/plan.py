"""`dispatcher plan`."""

import datetime as dt
from pathlib import Path
from typing import Annotated

import typer

from dispatcher.cli.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    EngineOption,
    JsonOption,
    console,
    lasting_imports,
    open_site,
    parse_date,
    print_json,
)


def plan(
    config_path: ConfigOption = DEFAULT_CONFIG,
    date: Annotated[
        dt.date | None,
        typer.Option(parser=parse_date, metavar="YYYY-MM-DD", help="The day to plan. Default: tomorrow."),
    ] = None,
    loads: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take this file's rows for the day as the forecast.")
    ] = None,
    weather: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A saved CWA reply or station observations, instead of asking CWA."),
    ] = None,
    engine: EngineOption = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Instead of solver.seed.")] = None,
    as_json: JsonOption = False,
    publish: Annotated[bool, typer.Option("--publish", help="Store the plan and send it to the broker.")] = False,
) -> None:
    """Plan one day. Without --publish, nothing is changed."""
    with lasting_imports():
        from dispatcher.cli.one_plan import Request, plan_once
        from dispatcher.cli.plan_table import print_plan

    config = open_site(config_path)
    request = Request(
        date=date,
        loads=loads,
        weather=weather or [],
        engine=engine.value if engine else config.solver.engine,
        seed=config.solver.seed if seed is None else seed,
        publish=publish,
        config_path=config_path,
    )
    made = plan_once(config, request, dt.datetime.now(config.zone))
    if as_json:
        print_json(made.model_dump_json(indent=2))
    else:
        print_plan(console(), made, config)
