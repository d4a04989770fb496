"""Pydantic's errors in an operator's words: the place, the fault and the fix. Values are never echoed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dispatcher.config.model import Config
from solver.plant import KINDS

Key = tuple[str | int, ...]

SECRET_VARIABLES = {"mqtt": "MQTT_PASSWORD", "weather": "CWA_API_KEY", "alarms": "NOTIFY_URLS"}
SECRET_KEY = re.compile(r"(api_?)?key|pass\w*|token|auth\w*|notify_urls?|urls")


@dataclass(frozen=True)
class Origin:
    """Where the values came from. `lists` names the sections that are written as lists."""

    path: Path
    text: str
    variables: dict[Key, str]
    lists: set[str]

    def place(self, key: Key) -> str:
        lines = dict(self._lines())
        for length in range(len(key), 0, -1):
            if key[:length] in lines and key[:length] not in self.variables:
                return f"{self.path}, line {lines[key[:length]]}"
            for overridden, variable in self.variables.items():
                if overridden[:length] == key[:length]:
                    return f"{self.path}, environment variable {variable}"
        return str(self.path)

    def _lines(self) -> Iterator[tuple[Key, int]]:
        table: Key = ()
        seen: dict[str, int] = {}
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.match(r"\s*(\[\[?)\s*([A-Za-z_][\w.-]*)\s*\]", re.sub("[\"']", "", line)):
                seen[header[2]] = seen.get(header[2], -1) + 1
                table = (*header[2].split("."), *([seen[header[2]]] if header[1] == "[[" else []))
                yield table, number
            elif entry := re.match(r"\s*([\w.-]+)\s*=", line):
                yield (*table, *entry[1].split(".")), number


def known_keys(model: type[BaseModel] = Config, prefix: str = "") -> dict[str, bool]:
    """Every dotted key, and whether it is a section. A * stands for a name that the user chooses."""
    keys = {}
    for name, field in model.model_fields.items():
        section = _section_in(field.annotation)
        keys[prefix + name] = section is not None
        if section:
            keys |= known_keys(section, f"{prefix}{name}{'.*' if get_origin(field.annotation) is dict else ''}.")
    return keys


def _section_in(kind: object) -> type[BaseModel] | None:
    if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind
    return next(filter(None, map(_section_in, get_args(kind))), None)


def explain(error: ValidationError, origin: Origin, model: type[BaseModel] = Config) -> str:
    """One line for each fault."""
    lines = []
    for detail in error.errors():
        key = detail["loc"]
        if key and key[0] in KINDS and key[0] not in origin.lists:
            key = (key[0], *key[2:])  # one table was read as a list of one
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
        lines.append(": ".join(filter(None, (origin.place(key), name, _fault(detail, key, model)))))
    return "\n".join(lines)


def _fault(detail: ErrorDetails, key: Key, model: type[BaseModel]) -> str:
    match detail["type"]:
        case "extra_forbidden":
            return _unknown([part for part in key if isinstance(part, str)], known_keys(model))
        case "missing":
            return "missing, and it has no default: add it."
        case "model_type" | "dict_type":
            return "this is a section: write its name in [brackets], with its keys below."
        case "path_type":
            return "write a file's path, in quotes."
        case "tuple_type":
            return "this is a list: write values in [brackets], or head each entry with [[double brackets]]."
        case _:
            return detail["msg"].removeprefix("Value error, ").replace("Input should", "the value should") + "."


def _unknown(parts: list[str], keys: dict[str, bool]) -> str:
    *sections, name = parts
    if sections and sections[0] in SECRET_VARIABLES and SECRET_KEY.fullmatch(name):
        return f"secrets stay out of the configuration: remove it, and set {SECRET_VARIABLES[sections[0]]} instead."
    prefix = ""
    for section in sections:
        prefix += ".*" if any(key.startswith(f"{prefix}.*.") for key in keys) else f".{section}"
        prefix = prefix.lstrip(".")
    siblings = [key.rpartition(".")[2] for key in keys if key.rpartition(".")[0] == prefix]
    nearest = get_close_matches(name.lower(), siblings, n=1)
    may_be_a_unit = not sections and KINDS.keys() <= keys.keys() and (not nearest or nearest[0] in KINDS)
    kinds = f" The kinds of unit are: {', '.join(KINDS)}." if may_be_a_unit else ""
    if nearest:
        return f"unknown key. Did you mean {nearest[0]}?{kinds}"
    if elsewhere := [key for key in keys if key.rpartition(".")[2] == name]:
        return f"unknown key here. Did you mean {' or '.join(elsewhere)}?"
    return f"unknown key. Use one of: {', '.join(key for key in siblings if key not in KINDS)}.{kinds}"
