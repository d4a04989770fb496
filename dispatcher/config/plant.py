"""The configuration's machines as the solver's plant. It stands apart from `site`, so that solving needs no pandas."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from dispatcher.config import Config
from dispatcher.config.section import Section
from solver.plant import KINDS, Converter, Gas, Grid, Plant, Reserve, Rules, Store

T = TypeVar("T")


def optional(kind: Callable[..., T], section: Section | None, *without: str) -> T | None:
    """A section as a `kind`, if the site has that section."""
    return kind(**section.model_dump(exclude=set(without))) if section else None


def once_for_each(build: Callable[[Config], T]) -> Callable[[Config], T]:
    """Keeps what was built from the last few configurations. They never change, and are too large to hash each time."""
    kept: list[tuple[Config, T]] = []

    @wraps(build)
    def built(config: Config) -> T:
        for known, result in kept[:]:
            if known is config:
                return result
        result = build(config)
        kept[:] = [(config, result), *kept[:7]]
        return result

    return built


@once_for_each
def build_plant(config: Config) -> Plant:
    converters, stores = [], []
    for kind, section in config.units:
        # A COP is an efficiency by another name.
        values = {key.replace("cop", "efficiency"): value for key, value in section if key != "initial_soc"}
        if KINDS[kind].source:
            converters.append(Converter(kind=kind, **values))
        else:
            if values["final_soc"] == "auto":
                values["final_soc"] = 0.0  # each plan sets its own
            stores.append(Store(kind=kind, **values))
    return Plant(
        converters=tuple(converters),
        stores=tuple(stores),
        gas=optional(Gas, config.gas),
        grid=optional(Grid, config.grid),
        pv_om_per_kwh=config.pv.om_per_kwh if config.pv else 0.0,
        wind_om_per_kwh=config.wind.om_per_kwh if config.wind else 0.0,
        rules=Rules(**config.rules.model_dump()),
        reserve=Reserve(**config.reserve.model_dump()),
    )
