"""`dispatcher replay`."""

import datetime as dt
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dispatcher.cli.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    CouldNotError,
    EngineOption,
    JsonOption,
    LanguageName,
    console,
    open_site,
    parse_date,
    print_json,
    say,
)
from dispatcher.replay.request import ForecastMode, ReplayRequest
from forecasts.errors import InputError

if TYPE_CHECKING:
    from dispatcher.config import Config

SAMPLE_FIRST_DATE = dt.date(2026, 5, 28)  # a week with heating and cooling, across two months and two tariff seasons
SAMPLE_SPAN = dt.timedelta(days=6)


def replay(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the report and the tables.")],
    first: Annotated[
        dt.date | None, typer.Option("--from", parser=parse_date, metavar="YYYY-MM-DD", help="The first day.")
    ] = None,
    last: Annotated[
        dt.date | None, typer.Option("--to", parser=parse_date, metavar="YYYY-MM-DD", help="The last day, included.")
    ] = None,
    weather: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE...", help="Station observations, as files or folders. Default: saved replies, or climate."
        ),
    ] = None,
    loads: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measured loads. Default: the journal's and loads.history.")
    ] = None,
    forecast: Annotated[
        ForecastMode | None,
        typer.Option(
            metavar="MODE",
            help="archived, simulated, persistence or perfect. "
            "Default: simulated with --weather, else archived if replies are saved, else persistence.",
        ),
    ] = None,
    archive: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Saved CWA replies, instead of the journal's.")
    ] = None,
    engine: EngineOption = None,
    reading_delay: Annotated[
        int,
        typer.Option(metavar="MINUTES", min=0, max=1440, help="How old the readings are that every strategy acts on."),
    ] = 0,
    against: Annotated[
        Path | None, typer.Option(metavar="CONFIG", help="A second configuration to put beside the first.")
    ] = None,
    sample: Annotated[bool, typer.Option("--sample", help="Replay a week of made-up weather and loads.")] = False,
    lang: Annotated[LanguageName, typer.Option(help="The report in English or Traditional Chinese.")] = LanguageName.EN,
    config_path: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Work out what the dispatcher would have saved on past days. Nothing is published."""
    more_weather = [Path(name) for name in context.args]  # as a shell gives them for `--weather *.csv`
    if more_weather and not weather:
        raise InputError(f"{more_weather[0]} belongs to no option. Only --weather takes several files.")
    if sample and (weather or loads):
        raise InputError("--sample makes up its own weather and loads. Leave out either it, or --weather and --loads.")
    has_observations = bool(weather or sample)
    if archive and has_observations and forecast not in (None, ForecastMode.ARCHIVED):
        raise InputError(f"--forecast {forecast} makes no use of --archive. Leave one of them out.")
    first, last = _dates(first, last, sample)
    configs = [_first_config(config_path, sample), *([(str(against), open_site(against))] if against else [])]

    from dispatcher.cli.replay_table import print_summary
    from dispatcher.replay import run
    from dispatcher.words import choose_language

    request = ReplayRequest(
        first=first,
        last=last,
        out=out,
        forecast=forecast,
        weather=(*(weather or ()), *more_weather),
        loads=loads,
        archive=archive,
        engine=engine.value if engine else None,
        reading_delay_s=60 * reading_delay,
        sample=sample,
        workers=2 if (os.cpu_count() or 1) > 1 else 0,
        language=choose_language(lang.value),
    )
    try:
        summary = run.replay(configs, request, say)
    except run.StoppedError as error:
        raise CouldNotError(str(error)) from None
    if as_json:
        print_json(summary.model_dump_json(indent=2))
    else:
        print_summary(console(), summary, out)


def _dates(first: dt.date | None, last: dt.date | None, sample: bool) -> tuple[dt.date, dt.date]:
    if sample:
        first = first or (last - SAMPLE_SPAN if last else SAMPLE_FIRST_DATE)
        last = last or first + SAMPLE_SPAN
    if first is None or last is None:
        raise InputError("Say which days to replay with --from and --to, or try --sample.")
    if first > last:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    return first, last


def _first_config(path: Path, sample: bool) -> tuple[str, "Config"]:
    if not sample or path != DEFAULT_CONFIG or path.exists():
        return str(path), open_site(path)
    from dispatcher.config.template import config_text

    with tempfile.TemporaryDirectory() as folder:
        packaged = Path(folder, DEFAULT_CONFIG)
        packaged.write_text(config_text(), encoding="utf-8")
        return "the reference site", open_site(packaged)
