"""The configuration's sections as the objects that the solver and the forecasts take."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from threading import Event

from dispatcher.config import Config
from dispatcher.config.plant import build_plant, optional
from dispatcher.config.secrets import read_secret
from forecasts.climate import Climate
from forecasts.cwa.client import CwaClient
from forecasts.errors import InputError
from forecasts.loads.file import LoadFormat, LoadTable, Meter, PlantFacts, read_loads, read_meter
from forecasts.loads.typical import TypicalLoads
from forecasts.pv import PvArray
from forecasts.weather import Location, Weather
from forecasts.weather_files import read_weather
from forecasts.wind import WindTurbine
from solver.plant.units import CARRIERS, LOAD_NAMES


def location(config: Config) -> Location:
    return Location(**config.site.model_dump(exclude={"id", "currency"}))


def climate(config: Config) -> Climate | None:
    return optional(Climate, config.weather.climate)


def pv_array(config: Config) -> PvArray | None:
    return optional(PvArray, config.pv, "om_per_kwh")


def wind_turbine(config: Config) -> WindTurbine | None:
    return optional(WindTurbine, config.wind, "om_per_kwh")


def load_format(config: Config) -> LoadFormat:
    return LoadFormat(**config.loads.model_dump(exclude={"history", "typical"}))


def plant_facts(config: Config) -> PlantFacts:
    """What reading loads needs to know of the plant. Capacities only have to tell a load from one in the wrong unit."""
    plant = build_plant(config)
    outputs = {f"{name}_kw": getattr(config, name).rated_kw for name in config.renewable_sources}
    capacity_kw = dict.fromkeys(CARRIERS, 0.0)
    capacity_kw["electricity"] = sum(outputs.values()) + (plant.grid.max_import_kw if plant.grid else 0)
    for store in plant.stores:
        capacity_kw[store.carrier] += store.capacity_kwh * store.max_discharge_per_hour
    electric_machines: dict[str, tuple[float, float]] = {}
    for unit in plant.converters:
        capacity_kw[unit.carrier] += unit.max_kw
        capacity_kw["heat"] += unit.max_kw * (1 / unit.efficiency - 1) * unit.heat_recovery
        if unit.source == "electricity" and unit.max_kw:  # several count as one, with the COP of all at full load
            kw, cop = electric_machines.get(load := f"{LOAD_NAMES[unit.carrier]}_kw", (0.0, 1.0))
            electric_machines[load] = (
                kw + unit.max_kw,
                (kw + unit.max_kw) / (kw / cop + unit.max_kw / unit.efficiency),
            )
    return PlantFacts({f"{LOAD_NAMES[it]}_kw": kw for it, kw in capacity_kw.items()} | outputs, electric_machines)


def read_load_file(config: Config, path: Path, *, steps: bool = False, last_days: int | None = None) -> LoadTable:
    """A load file or folder in the site's time zone, columns and units. The options are those of `read_loads`."""
    meaning = (config.site.timezone, load_format(config), plant_facts(config))
    return read_loads(path, *meaning, steps=steps, last_days=last_days)


def read_load_meter(config: Config, path: Path, loads: LoadTable, meter: str) -> Meter | None:
    """One of the `METERS` in the file that `loads` came from."""
    kwh_per_m3 = config.gas.kwh_per_m3 if config.gas else 1.0
    return read_meter(path, loads, replace(load_format(config), meter=meter, kwh_per_m3=kwh_per_m3))


def read_history(config: Config, *, steps: bool = False, last_days: int | None = None) -> LoadTable | None:
    path = config.loads.history
    return read_load_file(config, path, steps=steps, last_days=last_days) if path else None


def read_weather_files(config: Config, paths: Sequence[Path], days: tuple[date, date] | None = None) -> Weather:
    return read_weather(paths, location(config), config.weather.township, days)


def typical_loads(config: Config) -> TypicalLoads:
    absent = {load.replace("_kw", "_mean_kw"): 0.0 for load in config.loads.absent}
    return TypicalLoads(**config.loads.typical.model_dump() | absent)


def cwa_client(config: Config, api_key: str | None = None, stop: Event | None = None) -> CwaClient:
    """A client with `api_key`, or else the environment's key."""
    key = api_key or read_secret("CWA_API_KEY")
    if not key:
        raise InputError(
            "CWA_API_KEY is not set. Put the key of a CWA open-data account in it, or in CWA_API_KEY_FILE. "
            "Without a key, `dispatcher plan` needs --weather, or --loads with that day's pv_kw and wind_kw."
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
