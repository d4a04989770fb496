"""The days that the solver is measured on: the three reference days, and real loads with Kinmen's weather."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from forecasts.loads.file import read_loads
from forecasts.pv import PvArray, pv_output_kw
from forecasts.weather import Location, day_hours
from forecasts.weather_files import read_weather
from forecasts.wind import WindTurbine, wind_output_kw
from solver.plant import Horizon, Plant, Reserve, UnitState
from solver.plant.units import LOAD_NAMES
from solver.topsis import Weights
from tests.support.reference import SEASONS, hospital_day, reference_day, reference_plant

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
XIKOU = Location(24.431151, 118.236334, "Asia/Taipei")


@dataclass(frozen=True)
class Case:
    name: str
    plant: Plant
    day: Horizon
    weights: Weights = field(default_factory=Weights)


def cases(days=30):
    """The reference site on its three days, and on `days` days spread evenly over 2019."""
    plant = reference_plant()
    found = [Case(season, plant, reference_day(season)) for season in SEASONS]
    if days:
        loads = read_loads(DATA / "loads" / "campus_2019.csv", XIKOU.timezone)
        weather = read_weather([DATA / "weather" / "467110_hourly_2019.csv"], XIKOU, "烈嶼鄉")
        found += [Case(str(each), plant, campus_day(each, loads, weather)) for each in spread(days)]
    return found


def spread(days):
    return [date(2019, 1, 1) + timedelta(days=int((index + 0.5) * 365 / days)) for index in range(days)]


def hospital_cases(days=30):
    plant, file = reference_plant("hospital"), DATA / "loads" / "hospital_2019.csv"
    return [Case(str(each), plant, hospital_day(file, each), Weights(0.6, 0.3, 0.1)) for each in spread(days)]


def campus_day(when, loads, weather):
    hours, weather = loads.day(when).hours, weather.over(day_hours(when, XIKOU.timezone))
    return replace(
        reference_day("spring"),  # for its tariff and starting levels
        load_kw={carrier: hours[f"{name}_kw"].to_numpy() for carrier, name in LOAD_NAMES.items()},
        pv_kw=pv_output_kw(PvArray(75), XIKOU, weather).to_numpy().round(3),
        wind_kw=wind_output_kw(WindTurbine(30), weather).to_numpy().round(3),
        temperature_c=weather.hours["temperature_c"].to_numpy(),
        cooling_day=np.full(24, hours["cooling_kw"].sum() >= 1),
    )


def with_every_option(case):
    """The same day with each turbine option, reserve, a selling price and an hour or two of outage for two devices."""
    turbine = replace(
        case.plant.units["gas_turbine"],
        min_kw=60.0,
        start_cost=150.0,
        min_up_hours=3.0,
        min_down_hours=2.0,
        ramp_kw_per_hour=80.0,
        part_load=((0.25, 0.26), (0.5, 0.31), (0.75, 0.335)),
        derate_per_c=0.007,
    )
    hour = np.arange(case.day.steps)
    day = replace(
        case.day,
        sell_price=0.6 * case.day.buy_price,
        start=replace(case.day.start, converters={"gas_turbine": UnitState(80.0, 1.0)}),
        temperature_c=np.full(case.day.steps, 28.0) if case.day.temperature_c is None else case.day.temperature_c,
        outages={"grid": (hour == 14) | (hour == 15), "gas_boiler": hour == 3},
    )
    converters = tuple(turbine if unit.name == turbine.name else unit for unit in case.plant.converters)
    return Case(case.name, replace(case.plant, converters=converters, reserve=Reserve(0.1, 0.2, 0.1, 0.1)), day)
