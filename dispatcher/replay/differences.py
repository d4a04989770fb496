"""The settings in which two configurations differ, as far as a replay depends on them."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from dispatcher.config import Config
from dispatcher.replay.summary import Difference
from solver.plant import KINDS

# These sections say how plans are sent and kept, or how files are read, which the first configuration decides.
NOT_REPLAYED = {"mqtt": True, "web": True, "journal": True, "operation": True, "weather": True} | {
    "loads": {"history", "date_order", "decimal", "encoding", "columns", "units"}
}


def differences(first: Config, second: Config) -> tuple[Difference, ...]:
    one, other = (_by_unit(each.model_dump(mode="json", exclude=NOT_REPLAYED)) for each in (first, second))
    return tuple(_differences(one, other))


def _by_unit(sections: Mapping[str, Any]) -> dict[str, Any]:
    """Each kind's list of units as a section for each: `battery`, or `gas_turbine.engine_1` for one with a name."""
    found = {key: section for key, section in sections.items() if key not in KINDS}
    for kind in KINDS:
        for unit in sections[kind]:
            key = kind if unit["name"] == kind else f"{kind}.{unit['name']}"
            found[key] = {setting: value for setting, value in unit.items() if setting != "name"}
    return dict(sorted(found.items()))


def _differences(first: Mapping[str, Any], second: Mapping[str, Any], prefix: str = "") -> Iterator[Difference]:
    for key in dict.fromkeys([*first, *second]):
        one, other = first.get(key), second.get(key)
        if isinstance(one, dict | None) and isinstance(other, dict | None):
            yield from _differences(one or {}, other or {}, f"{prefix}{key}.")
        elif one != other:
            words = [json.dumps(value, ensure_ascii=False) for value in (one, other)]
            yield Difference(key=prefix + key, first=words[0], second=words[1])
