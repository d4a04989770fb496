"""Sites and days small enough to solve on paper, and three ways to plan them.

Gas costs 1 a kWh. So the turbine's power costs 2 a kWh and brings half a kW of heat, and the boiler's heat costs 1.
"""

from dataclasses import replace

import numpy as np

from solver.checker import check
from solver.engines import solve
from solver.estimates import rough_anchors
from solver.plant import CARRIERS, Converter, Gas, Grid, Horizon, Plant, State, Store, UnitState
from solver.relaxations import measure
from solver.rounding import rounded
from solver.search import search
from solver.solution import Settings
from solver.topsis import Scale, Weights

COST_ONLY = Weights(1, 0, 0)
WAYS = ("milp", "sso-de", "search alone")

TURBINE = Converter("gas_turbine", "gas_turbine", max_kw=100, efficiency=0.5, heat_recovery=0.5)
BOILER = Converter("gas_boiler", "gas_boiler", max_kw=100, efficiency=1.0)
ABSORPTION = Converter("absorption_chiller", "absorption_chiller", max_kw=100, efficiency=1.0)
CHILLER = Converter("electric_chiller", "electric_chiller", max_kw=100, efficiency=4.0)
HEAT_PUMP = Converter("heat_pump", "heat_pump", max_kw=100, efficiency=4.0)
GAS_CHILLER = Converter("gas_chiller", "gas_chiller", max_kw=100, efficiency=1.0)


def grid(max_import_kw=200, max_export_kw=200):
    return Grid(max_import_kw, max_export_kw, co2_kg_per_kwh=0.5, efficiency=0.4)


def store(kind="battery", **changes):
    """100 kWh with no losses, and 50 kW either way."""
    return replace(Store(kind, kind, 100, 1.0, 1.0, 0.0, 0.5, 0.5, min_soc=0.0, max_soc=1.0, final_soc=0.0), **changes)


def site(*parts, **more):
    """A plant of these converters, stores and grid. `more` is its rules or reserve."""
    converters, stores, grids = (tuple(p for p in parts if isinstance(p, kind)) for kind in (Converter, Store, Grid))
    gas = Gas(price_per_m3=10, kwh_per_m3=10, co2_kg_per_m3=2)
    return Plant(converters, stores, grids[0] if grids else None, gas, **more)


def turbine_site(**options):
    return site(grid(), replace(TURBINE, **options))


def day(electric, *, heat=0, cooling=0, pv=0, buy=1, sell=0, hours=1, out=None, temperature=None, **start):
    """`out` gives the steps of each outage. The start is `name=kWh` for a store and `name=(kW, hours)` for the rest."""
    steps = len(electric)

    def series(values):
        return np.full(steps, values, dtype=float)

    levels = {"battery": 0.0, "heat_store": 0.0, "cold_store": 0.0}
    return Horizon(
        series(hours),
        dict(zip(CARRIERS, map(series, (electric, heat, cooling)), strict=True)),
        *map(series, (pv, 0, buy, sell)),
        start=State(
            levels | {name: value for name, value in start.items() if not isinstance(value, tuple)},
            {name: UnitState(*value) for name, value in start.items() if isinstance(value, tuple)},
        ),
        cooling_day=np.full(steps, np.any(cooling)),
        temperature_c=None if temperature is None else series(temperature),
        outages={device: np.isin(np.arange(steps), when) for device, when in (out or {}).items()},
    )


def plan(way, plant, horizon):
    """The cheapest checked schedule and its relaxations. The search alone has no help from HiGHS at all."""
    if way != "search alone":
        solution = solve(plant, horizon, COST_ONLY, Settings(engine=way, evaluations=1500))
        assert not solution.notices
        return solution.schedule, solution.relaxations
    scale = Scale.between(*rough_anchors(plant, horizon), COST_ONLY)
    schedule = rounded(plant, horizon, search(plant, horizon, scale, Settings(evaluations=9000)).schedule)
    relaxations, _ = measure(plant, horizon, schedule)
    assert check(plant, horizon, schedule, relaxations) == []
    return schedule, tuple(relaxations)
