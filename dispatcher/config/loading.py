"""Reading `config.toml`, with the environment's overrides on top."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from dispatcher.config.explaining import Key, Origin, explain
from dispatcher.config.model import Config
from forecasts.errors import InputError
from solver.plant import KINDS

PREFIX = "DISPATCHER_"
MAX_BYTES = 1_000_000

M = TypeVar("M", bound=BaseModel)


def load_config(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    """The site that `path` describes. Raises `InputError`, which lists every fault and where it is."""
    return load_file(Config, path, environment, "dispatcher init")


def load_file(
    model: type[M], path: Path, environment: Mapping[str, str], writer: str, what: str = "the configuration"
) -> M:
    """A TOML file as `model`. `writer` is the command that writes an example of it."""
    text = _read(path, writer, what)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, a Windows path single quotes, "
            "and a number a decimal point and no unit."
        ) from None
    variables = _override(values, environment)
    origin = Origin(path, text, variables, {name for name, value in values.items() if isinstance(value, list)})
    try:
        return model.model_validate(values, context={"folder": path.absolute().parent, "load": load_file})
    except ValidationError as error:
        raise InputError(explain(error, origin, model)) from None


def _read(path: Path, writer: str, what: str) -> str:
    option = " with --config" if what == "the configuration" else ""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read {what} ({error.strerror}). Name it{option}, or write one with `{writer}`."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: over 1 MB, so this is not {what}. Name the right file{option}.")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    reached = 0
    for encoding in ("utf-16",) if utf16 else ("utf-8-sig", "cp950"):
        try:
            text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
            # Text copied from a page or typed in Chinese has other spaces around its keys.
            return re.sub(r"""(?m)^[^"'\n]+""", lambda start: re.sub("[\xa0\u3000]", " ", start[0]), text)
        except UnicodeDecodeError as error:
            reached = max(reached, error.start)
    line = data.count(b"\n", 0, reached) + 1
    raise InputError(f"{path}, line {line}: not UTF-8, UTF-16 or Big5 text. Save it as UTF-8.")


def _override(values: dict[str, Any], environment: Mapping[str, str]) -> dict[Key, str]:
    """Apply each DISPATCHER_SECTION__KEY to `values`, and return which variable set which key.

    A unit in a list is reached by its name: DISPATCHER_GAS_TURBINE__ENGINE_1__MAX_KW.
    """
    origins: dict[Key, str] = {}
    for name, text in sorted(environment.items()):
        if not name.startswith(PREFIX) or "__" not in name:
            continue
        *sections, key = name.removeprefix(PREFIX).lower().split("__")
        table: Any = values
        place: list[str | int] = []
        for section in sections:
            if isinstance(table, dict):
                place.append(section)
                table = table.setdefault(section, {})
            elif section in (names := _unit_names(table, place)):
                place.append(names.index(section))
                table = table[place[-1]]
            else:
                break
        if names := _unit_names(table, place):
            raise InputError(f"environment variable {name}: after {place[0]}, name one of: {', '.join(names)}.")
        if not isinstance(table, dict):
            raise InputError(f"environment variable {name}: {place[-1]} is not a section with keys. Unset it.")
        table[key] = _value(name, text)
        origins[(*place, key)] = name
    return origins


def _unit_names(table: object, place: list[str | int]) -> list[str]:
    """The names in a list of units, as a variable spells them; none if `table` is something else."""
    if not (isinstance(table, list) and place[-1] in KINDS and all(isinstance(entry, dict) for entry in table)):
        return []
    return [str(entry.get("name", place[-1])).lower().replace("-", "_") for entry in table]


def _value(name: str, text: str) -> object:
    if not text.lstrip().startswith(("[", "{")):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise InputError(f"environment variable {name}: write a list or table as in TOML, such as [1, 2].") from None
