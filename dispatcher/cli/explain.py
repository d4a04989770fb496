"""`dispatcher explain`."""

import datetime as dt
from typing import Annotated

import typer

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, LanguageName, open_site, parse_date


def parse_time(text: str) -> dt.time:
    try:
        return dt.datetime.strptime(text, "%H:%M").time()  # noqa: DTZ007
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a time of day: write it as HH:MM, such as 14:30") from None


def explain(
    config_path: ConfigOption = DEFAULT_CONFIG,
    date: Annotated[
        dt.date | None,
        typer.Option(parser=parse_date, metavar="YYYY-MM-DD", help="Default: today. Without --at, all its hours."),
    ] = None,
    at: Annotated[dt.time | None, typer.Option(parser=parse_time, metavar="HH:MM", help="Default: now.")] = None,
    lang: Annotated[LanguageName, typer.Option(help="English or Traditional Chinese.")] = LanguageName.EN,
    as_json: JsonOption = False,
) -> None:
    """Say why each unit runs or rests in an hour of a stored plan."""
    from dispatcher.cli.explain_report import report

    report(open_site(config_path), date, at, lang.value, dt.datetime.now(dt.UTC), as_json=as_json)
