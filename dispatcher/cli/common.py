"""What the commands share: options, opening the site, and where their words go."""

import codecs
import datetime as dt
import gc
import json
import logging
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from forecasts.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console

    from dispatcher.config import Config


class CouldNotError(RuntimeError):
    """The input was good, but something outside, such as the broker, kept the job from being done."""


class EngineName(StrEnum):
    SSO_DE = "sso-de"
    MILP = "milp"


class LanguageName(StrEnum):
    EN = "en"
    ZH = "zh"


class Example(StrEnum):
    VILLAGE = "village"
    HOSPITAL = "hospital"


DEFAULT_CONFIG = Path("config.toml")
ConfigOption = Annotated[Path, typer.Option("--config", metavar="FILE", help="The site's configuration.")]
FolderArgument = Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write. Default: here.")]
ExampleOption = Annotated[
    Example, typer.Option("--example", help="The paper's village, or a hospital with several units and a contract.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
EngineOption = Annotated[EngineName | None, typer.Option("--engine", help="Instead of solver.engine.")]


def parse_date(text: str) -> dt.date:
    """For `typer.Option(parser=parse_date)`."""
    try:
        date = dt.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date: write it as YYYY-MM-DD, such as 2027-01-31") from None
    if not 1980 <= date.year <= 2099:
        raise typer.BadParameter(f"{text} is outside the years 1980 to 2099")
    return date


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector from searching the libraries' objects again and again, which slows a short command."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def open_site(path: Path) -> "Config":
    """Read the configuration, and try the parts of it that only the forecasts can judge."""
    from dispatcher.config import load_config, site
    from dispatcher.config.tariff import build_holidays, build_tariff

    config = load_config(path)
    try:
        build_holidays(config)
        build_tariff(config)
        site.load_format(config)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config


def write_new(folder: Path, texts: dict[str, str]) -> None:
    """Write each text under its name, or none if one of the files is there already."""
    try:
        for path in (folder / name for name in texts):
            if path.exists() or path.is_symlink():
                raise InputError(f"{path} exists, and nothing is overwritten. Name another folder, or move the file.")
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Name another folder.") from None


def console() -> "Console":
    """Standard output, where users' text is never taken for markup and a pipe is never cut to 80 columns."""
    from rich.console import Console

    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 160)


def print_json(document: str) -> None:
    """JSON is UTF-8. Where standard output is not, escapes keep the document the same for every reader."""
    utf8 = codecs.lookup(sys.stdout.encoding or "ascii").name == "utf-8"
    print(document if utf8 else json.dumps(json.loads(document), indent=2))


def command_line(*arguments: str) -> str:
    """A command that can be pasted where this one was typed."""
    program = [sys.argv[0]] if Path(sys.argv[0]).stem == "dispatcher" else [sys.executable, "-m", "dispatcher"]
    return shlex.join([*program, *arguments])


def say(message: str) -> None:
    """Progress and errors go to standard error."""
    print(message, file=sys.stderr, flush=True)


def log_to_standard_error() -> None:
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # systemd's log adds its own
    logging.basicConfig(
        stream=sys.stderr, format=f"{stamp}%(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z", force=True
    )
    logging.getLogger("dispatcher").setLevel(logging.INFO)
    logging.raiseExceptions = False  # a log on a full disk must not add a traceback for each line
