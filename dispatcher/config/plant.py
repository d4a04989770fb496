"""The configuration's machines as the solver's plant. It stands apart from `site`, so that solving needs no pandas."""

from collections.abc import Callable
from typing import TypeVar

from dispatcher.config import Config
from dispatcher.config.section import Section
from solver.plant import Chiller, Gas, GasBoiler, GasTurbine, Grid, Plant, Reserve, Rules, Store

T = TypeVar("T")


def optional(kind: Callable[..., T], section: Section | None, *without: str) -> T | None:
    """A section as a `kind`, if the site has that section."""
    return kind(**section.model_dump(exclude=set(without))) if section else None


def build_plant(config: Config) -> Plant:
    return Plant(
        gas=optional(Gas, config.gas),
        grid=optional(Grid, config.grid),
        gas_turbine=optional(GasTurbine, config.gas_turbine),
        gas_boiler=optional(GasBoiler, config.gas_boiler),
        absorption_chiller=optional(Chiller, config.absorption_chiller),
        electric_chiller=optional(Chiller, config.electric_chiller),
        battery=optional(Store, config.battery, "initial_soc"),
        heat_store=optional(Store, config.heat_store, "initial_soc"),
        pv_om_per_kwh=config.pv.om_per_kwh if config.pv else 0.0,
        wind_om_per_kwh=config.wind.om_per_kwh if config.wind else 0.0,
        rules=Rules(**config.rules.model_dump()),
        reserve=Reserve(**config.reserve.model_dump()),
    )
