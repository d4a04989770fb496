"""Reading `config.toml`, with the environment's overrides on top."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dispatcher.config.explaining import Origin, explain
from dispatcher.config.model import Config
from forecasts.errors import InputError

PREFIX = "DISPATCHER_"
MAX_BYTES = 1_000_000


def load_config(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    """The site that `path` describes. Raises `InputError`, which lists every fault and where it is."""
    text = _read(path)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, a Windows path single quotes, "
            "and a number a decimal point and no unit."
        ) from None
    origin = Origin(path, text, _override(values, environment))
    try:
        return Config.model_validate(values, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise InputError(explain(error, origin)) from None


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the configuration ({error.strerror}). "
            "Name it with --config, or write one with `dispatcher init`."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: over 1 MB, so this is not a configuration. Name the right file with --config.")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    reached = 0
    for encoding in ("utf-16",) if utf16 else ("utf-8-sig", "cp950"):
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError as error:
            reached = max(reached, error.start)
    line = data.count(b"\n", 0, reached) + 1
    raise InputError(f"{path}, line {line}: not UTF-8, UTF-16 or Big5 text. Save it as UTF-8.")


def _override(values: dict[str, Any], environment: Mapping[str, str]) -> dict[tuple[str, ...], str]:
    """Apply each DISPATCHER_SECTION__KEY to `values`, and return which variable set which key."""
    origins = {}
    for name, text in sorted(environment.items()):
        if not name.startswith(PREFIX) or "__" not in name:
            continue
        *sections, key = name.removeprefix(PREFIX).lower().split("__")
        table = values
        for section in sections:
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise InputError(f"environment variable {name}: {section} is not a section with keys. Unset it.")
        table[key] = _value(name, text)
        origins[(*sections, key)] = name
    return origins


def _value(name: str, text: str) -> object:
    if not text.lstrip().startswith(("[", "{")):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise InputError(f"environment variable {name}: write a list or table as in TOML, such as [1, 2].") from None
