"""The configuration's sections as the objects that the solver and the forecasts take."""

from collections.abc import Callable
from threading import Event
from typing import TypeVar

from dispatcher.config import Config
from dispatcher.config.secrets import read_secret
from dispatcher.config.section import Section
from forecasts.calendar import Holidays
from forecasts.climate import Climate
from forecasts.cwa.client import CwaClient
from forecasts.errors import InputError
from forecasts.loads.file import LoadFormat
from forecasts.loads.typical import TypicalLoads
from forecasts.pv import PvArray
from forecasts.tariffs import Period, Tariff
from forecasts.weather import Location
from forecasts.wind import WindTurbine
from solver.plant import Chiller, Gas, GasBoiler, GasTurbine, Grid, Plant, Reserve, Rules, Store

T = TypeVar("T")


def _optional(kind: Callable[..., T], section: Section | None, *without: str) -> T | None:
    return kind(**section.model_dump(exclude=set(without))) if section else None


def plant(config: Config) -> Plant:
    return Plant(
        gas=_optional(Gas, config.gas),
        grid=_optional(Grid, config.grid),
        gas_turbine=_optional(GasTurbine, config.gas_turbine),
        gas_boiler=_optional(GasBoiler, config.gas_boiler),
        absorption_chiller=_optional(Chiller, config.absorption_chiller),
        electric_chiller=_optional(Chiller, config.electric_chiller),
        battery=_optional(Store, config.battery, "initial_soc"),
        heat_store=_optional(Store, config.heat_store, "initial_soc"),
        pv_om_per_kwh=config.pv.om_per_kwh if config.pv else 0.0,
        wind_om_per_kwh=config.wind.om_per_kwh if config.wind else 0.0,
        rules=Rules(**config.rules.model_dump()),
        reserve=Reserve(**config.reserve.model_dump()),
    )


def location(config: Config) -> Location:
    return Location(**config.site.model_dump(exclude={"id"}))


def climate(config: Config) -> Climate | None:
    return _optional(Climate, config.weather.climate)


def pv_array(config: Config) -> PvArray | None:
    return _optional(PvArray, config.pv, "om_per_kwh")


def wind_turbine(config: Config) -> WindTurbine | None:
    return _optional(WindTurbine, config.wind, "om_per_kwh")


def load_format(config: Config) -> LoadFormat:
    return LoadFormat(**config.loads.model_dump(exclude={"history", "typical"}))


def typical_loads(config: Config) -> TypicalLoads:
    return TypicalLoads(**config.loads.typical.model_dump())


def holidays(config: Config) -> Holidays:
    return Holidays(config.calendar.country or None, config.calendar.holidays)


def tariff(config: Config) -> Tariff | None:
    if not config.tariff:
        return None
    periods = tuple(Period(**period.model_dump()) for period in config.tariff.periods)
    return Tariff(config.tariff.preset or None, periods, config.tariff.sell_price, holidays(config))


def cwa_client(config: Config, api_key: str | None = None, stop: Event | None = None) -> CwaClient:
    """A client with `api_key`, or else the environment's key."""
    key = api_key or read_secret("CWA_API_KEY")
    if not key:
        raise InputError(
            "CWA_API_KEY is not set. Put the key of a CWA open-data account in it, or in CWA_API_KEY_FILE."
        )
    weather = config.weather
    return CwaClient(
        weather.base_url,
        weather.dataset,
        key,
        timeout_s=weather.timeout_s,
        retries=weather.retries,
        ca_file=weather.ca_file,
        stop=stop,
    )
