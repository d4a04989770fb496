"""How one configuration differs from another, and which differences a running daemon can take up."""

from collections.abc import Iterator
from typing import Any

from dispatcher.config.model import Config
from solver.plant import KINDS

# The connection, the journal and the page's socket are opened once, and every date rests on the zone.
RESTART_KEYS = {
    "site": {"id", "timezone"},
    "mqtt": {"host", "port", "protocol", "username", "tls", "ca_file", "cert_file", "key_file", "timeout_s"},
    "journal": {"path"},
    "web": {"enabled", "host", "port"},
}


def changed_keys(old: Config, new: Config) -> tuple[str, ...]:
    """Such as `solver.seed` and `gas_turbine.engine_1.max_kw`. What only one of them has is named whole."""
    return tuple(_differences(_tables(old), _tables(new), ""))


def without_restart(running: Config, new: Config) -> Config:
    """`new`, with the running values for the keys that need a restart."""
    return new.model_copy(
        update={
            name: getattr(new, name).model_copy(update={key: getattr(getattr(running, name), key) for key in keys})
            for name, keys in RESTART_KEYS.items()
        }
    )


def _tables(config: Config) -> dict[str, Any]:
    values = config.model_dump()
    for kind in KINDS:
        units = {unit["name"]: unit for unit in values[kind]}
        values[kind] = units.get(kind, units) if len(units) == 1 else units
    return values


def _differences(old: object, new: object, key: str) -> Iterator[str]:
    if old and new and isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else str(name))
    elif old != new:
        yield key
