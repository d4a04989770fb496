"""The reference site and its three made-up days, as the solver takes them."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np

from solver.plant import KINDS, Converter, Gas, Grid, Horizon, Plant, Rules, State, Store

REFERENCE = Path(__file__).resolve().parents[1] / "reference"
SEASONS = ("spring", "summer", "winter")
EXPECTED = json.loads((REFERENCE / "expected.json").read_text(encoding="utf-8"))
HOSPITAL = json.loads((REFERENCE / "hospital-expected.json").read_text(encoding="utf-8"))


def _site(name):
    return tomllib.loads((REFERENCE / f"{name}.toml").read_text(encoding="utf-8"))


def _tables(site):
    for kind in KINDS:
        tables = site.get(kind, [])
        for table in tables if isinstance(tables, list) else [tables]:
            yield {"name": kind, "kind": kind} | {
                key.replace("cop", "efficiency"): value for key, value in table.items()
            }


def reference_plant(name="site"):
    site = _site(name)
    return Plant(
        converters=tuple(Converter(**table) for table in _tables(site) if "max_kw" in table),
        stores=tuple(Store(**table) for table in _tables(site) if table.pop("initial_soc", None) is not None),
        grid=Grid(**site["grid"]),
        gas=Gas(**site["gas"]),
        pv_om_per_kwh=site["pv"]["om_per_kwh"],
        wind_om_per_kwh=site.get("wind", {}).get("om_per_kwh", 0.0),
        rules=Rules(**site.get("rules", {})),
    )


def reference_day(season):
    with (REFERENCE / f"{season}.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    price = np.array([3.33 if 7 <= hour < 22 else 1.39 for hour in range(24)])
    return _horizon("site", rows, price, price)


def hospital_day(loads_file, date):
    """One date of the hospital's load file, which is among the real data."""
    import pandas as pd

    from forecasts.calendar import Holidays
    from forecasts.tariffs import Tariff

    with loads_file.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["timestamp"].startswith(str(date))]
    tariff = Tariff(_site("hospital")["tariff"]["preset"], (), 0.0, Holidays("TW", ()))
    prices = tariff.prices(pd.date_range(date, periods=24, freq="h", tz="Asia/Taipei"))
    return _horizon("hospital", rows, np.array(prices.buy), np.array(prices.sell))


def _horizon(site, rows, buy, sell):
    electric, heat, cooling, pv, wind = (
        np.array([float(row[name]) for row in rows])
        for name in ("electric_kw", "heat_kw", "cooling_kw", "pv_kw", "wind_kw")
    )
    stores = (table for table in _tables(_site(site)) if "capacity_kwh" in table)
    start = State({store["name"]: store["capacity_kwh"] * store["initial_soc"] for store in stores})
    loads = {"electricity": electric, "heat": heat, "cooling": cooling}
    return Horizon(np.ones(24), loads, pv, wind, buy, sell, start, cooling_day=np.full(24, cooling.sum() >= 1))
