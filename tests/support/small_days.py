"""Sites and days small enough to solve on paper, and three ways to plan them.

Gas costs 1 a kWh. So the turbine's power costs 2 a kWh and brings half a kW of heat, and the boiler's heat costs 1.
"""

from dataclasses import replace

import numpy as np

from solver.checker import check
from solver.day import Day, State, TurbineState
from solver.easings import measure
from solver.engines import solve
from solver.estimates import rough_anchors
from solver.plant import Chiller, Gas, GasBoiler, GasTurbine, Grid, Plant, Store
from solver.rounding import rounded
from solver.score import Scale, Weights
from solver.search import search
from solver.solution import Settings

COST_ONLY = Weights(1, 0, 0)
WAYS = ("milp", "sso-de", "search alone")

TURBINE = GasTurbine(max_kw=100, efficiency=0.5, heat_recovery=0.5)
BOILER = GasBoiler(max_kw=100, efficiency=1.0)
ABSORPTION, CHILLER = Chiller(max_kw=100, cop=1.0), Chiller(max_kw=100, cop=4.0)


def grid(max_import_kw=200, max_export_kw=200):
    return Grid(max_import_kw, max_export_kw, co2_kg_per_kwh=0.5, efficiency=0.4)


def store(**changes):
    """100 kWh with no losses, and 50 kW either way."""
    return replace(Store(100, 1.0, 1.0, 0.0, 0.5, 0.5, min_soc=0.0, max_soc=1.0, final_soc=0.0), **changes)


def site(**machines):
    return Plant(gas=Gas(price_per_m3=10, kwh_per_m3=10, co2_kg_per_m3=2), **machines)


def turbine_site(**options):
    return site(grid=grid(), gas_turbine=replace(TURBINE, **options))


def day(electric, *, heat=0, cooling=0, pv=0, buy=1, sell=0, first_hours=1, out=None, temperature=None, **start):
    """`out` gives the steps of each outage. `turbine=(kW, hours)`, `battery_kwh` and `heat_store_kwh` are the start."""
    steps = len(electric)

    def series(values):
        return np.full(steps, values, dtype=float)

    if "turbine" in start:
        start["turbine"] = TurbineState(*start["turbine"])
    return Day(
        series([first_hours] + [1] * (steps - 1)),
        *map(series, (electric, heat, cooling, pv, 0, buy, sell)),
        start=State(**start),
        cooling_day=bool(np.any(cooling)),
        temperature_c=None if temperature is None else series(temperature),
        outages={device: np.isin(np.arange(steps), when) for device, when in (out or {}).items()},
    )


def plan(way, plant, problem):
    """The cheapest checked schedule and its easings. The search alone has no help from HiGHS at all."""
    if way != "search alone":
        solution = solve(plant, problem, COST_ONLY, Settings(engine=way, evaluations=1500))
        assert not solution.notices
        return solution.schedule, solution.easings
    scale = Scale.between(*rough_anchors(plant, problem), COST_ONLY)
    schedule = rounded(plant, problem, search(plant, problem, scale, Settings(evaluations=9000)).schedule)
    easings = measure(plant, problem, schedule)
    assert check(plant, problem, schedule, easings) == []
    return schedule, easings
