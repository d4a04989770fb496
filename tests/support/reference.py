"""The reference site and its three made-up days, as the solver takes them."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np

from solver.day import Day, State
from solver.plant import Chiller, Gas, GasBoiler, GasTurbine, Grid, Plant, Rules, Store

REFERENCE = Path(__file__).resolve().parents[1] / "reference"
SEASONS = ("spring", "summer", "winter")
EXPECTED = json.loads((REFERENCE / "expected.json").read_text(encoding="utf-8"))


def reference_plant():
    site = tomllib.loads((REFERENCE / "site.toml").read_text(encoding="utf-8"))

    def store(name):
        return Store(**{key: value for key, value in site[name].items() if key != "initial_soc"})

    return Plant(
        gas=Gas(**site["gas"]),
        grid=Grid(**site["grid"]),
        gas_turbine=GasTurbine(**site["gas_turbine"]),
        gas_boiler=GasBoiler(**site["gas_boiler"]),
        absorption_chiller=Chiller(**site["absorption_chiller"]),
        electric_chiller=Chiller(**site["electric_chiller"]),
        battery=store("battery"),
        heat_store=store("heat_store"),
        pv_om_per_kwh=site["pv"]["om_per_kwh"],
        wind_om_per_kwh=site["wind"]["om_per_kwh"],
        rules=Rules(**site["rules"]),
    )


def reference_day(season):
    with (REFERENCE / f"{season}.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    electric, heat, cooling, pv, wind = (
        np.array([float(row[name]) for row in rows])
        for name in ("electric_kw", "heat_kw", "cooling_kw", "pv_kw", "wind_kw")
    )
    price = np.array([3.33 if 7 <= hour < 22 else 1.39 for hour in range(24)])
    start = State(battery_kwh=60.0, heat_store_kwh=60.0)
    return Day(
        np.ones(24), electric, heat, cooling, pv, wind, price, price, start, cooling_day=bool(cooling.sum() >= 1)
    )
