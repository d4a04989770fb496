"""The configuration's machines as the solver's plant. It stands apart from `site`, so that solving needs no pandas."""

from collections.abc import Callable
from typing import TypeVar

from dispatcher.config import Config
from dispatcher.config.section import Section
from solver.plant import KINDS, Converter, Gas, Grid, Plant, Reserve, Rules, Store

T = TypeVar("T")


def optional(kind: Callable[..., T], section: Section | None, *without: str) -> T | None:
    """A section as a `kind`, if the site has that section."""
    return kind(**section.model_dump(exclude=set(without))) if section else None


def build_plant(config: Config) -> Plant:
    converters, stores = [], []
    for kind, section in config.units:
        # A COP is an efficiency by another name.
        values = {key.replace("cop", "efficiency"): value for key, value in section if key != "initial_soc"}
        if KINDS[kind].source:
            converters.append(Converter(kind=kind, **values))
        else:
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
