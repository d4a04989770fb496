"""Seeded random plants and horizons, from the ordinary to the impossible. All of them are made up."""

from dataclasses import replace

import numpy as np

from solver.plant import (
    CARRIERS,
    GRID,
    KINDS,
    Converter,
    Gas,
    Grid,
    Horizon,
    Plant,
    Reserve,
    Rules,
    State,
    Store,
    UnitState,
)
from solver.topsis import Weights

EFFICIENCIES = {
    "gas_turbine": (0.25, 0.42),
    "gas_boiler": (0.75, 0.95),
    "heat_pump": (2.5, 4.5),
    "electric_chiller": (2.5, 6),
    "gas_chiller": (0.9, 1.3),
    "absorption_chiller": (0.6, 1.4),
}


def random_case(seed, *, steps=None, options=True):
    """A plant, a horizon and weights. Without `options` no converter has a minimum, a ramp or a curve."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, options=options)
    horizon, weights = random_horizon(rng, plant, steps=steps), random_weights(rng)
    return plant, replace(horizon, limits_kw=random_limits(rng, plant, horizon.steps)), weights


def sometimes(rng, chance, value, otherwise=None):
    return value if rng.random() < chance else otherwise


def random_weights(rng):
    shares = rng.uniform(0.1, 1, 3)
    if rng.random() < 0.2:
        shares[rng.choice(3, size=rng.integers(1, 3), replace=False)] = 0
    return Weights(*(shares / shares.sum()).tolist())


def random_converter(rng, name, kind, siblings, options):
    generates = kind == "gas_turbine"
    size_kw, efficiency = rng.uniform(80, 450) / siblings, rng.uniform(*EFFICIENCIES[kind])
    unit = Converter(name, kind, size_kw, efficiency, generates * rng.uniform(0.3, 0.8), rng.uniform(0, 0.3))
    often = options * (1.0 if generates else 0.3)
    if rng.random() < 0.5 * often:
        unit = replace(
            unit,
            min_kw=size_kw * rng.uniform(0.1, 0.5),
            start_cost=sometimes(rng, 0.6, rng.uniform(10, 400), 0.0),
            min_up_hours=sometimes(rng, 0.6, rng.choice([1.5, 2, 3, 6]).item(), 0.0),
            min_down_hours=sometimes(rng, 0.6, rng.choice([1.5, 2, 4]).item(), 0.0),
        )
    curve = ((0.3, efficiency * rng.uniform(0.6, 0.85)), (0.6, efficiency * rng.uniform(0.85, 1.02)))
    by_temperature = ((10.0, efficiency * rng.uniform(0.8, 1.2)), (30.0, efficiency * rng.uniform(0.8, 1.2)))
    return replace(
        unit,
        ramp_kw_per_hour=sometimes(rng, 0.35 * often, rng.uniform(15, 150)),
        part_load=sometimes(rng, 0.25 * often, curve, ()),
        efficiency_by_temperature=sometimes(rng, 0.3 * (not kind.startswith("gas")), by_temperature, ()),
        derate_per_c=sometimes(rng, 0.3 * often, rng.uniform(0.003, 0.03), 0.0),
    )


def random_store(rng, name, kind):
    low, high = sometimes(rng, 0.7, rng.uniform(0, 0.3), 0.0), sometimes(rng, 0.5, rng.uniform(0.7, 1), 1.0)
    efficiencies, rates = rng.uniform(0.8, 1, 2).tolist(), rng.uniform(0.1, 0.6, 2).tolist()
    loss = sometimes(rng, 0.8, rng.uniform(0, 0.05), 0.0)
    return Store(name, kind, rng.uniform(30, 400), *efficiencies, loss, *rates, low, high, rng.uniform(low, 0.7))


def random_plant(rng, *, options=True):
    """It has 0 to 3 units of each kind."""
    chances = [(0.1, 0.9, 0, 0), (0.3, 0.5, 0.15, 0.05), (0.15, 0.35, 0.3, 0.2), (0.6, 0.3, 0.05, 0.05)][
        rng.integers(4)
    ]
    converters, stores = [], []
    for kind in KINDS:
        count = rng.choice(4, p=chances)
        for name in (f"{kind}_{number + 1}" for number in range(count)):
            if kind in EFFICIENCIES:
                converters.append(random_converter(rng, name, kind, count, options))
            else:
                stores.append(random_store(rng, name, kind))
    ruled, reserved = rng.choice([0.0, 0.4, 1.0]), rng.choice([0.0, 0.0, 0.7])
    rule_ranges = [(0.2, 0.8), (1.3, 2.5), (1, 1.5), (0.2, 0.8), (0.6, 1.5), (0.6, 2), (0.5, 1.5)]
    export_kw = sometimes(rng, 0.8, rng.uniform(20, 400), 0.0)
    return Plant(
        tuple(converters),
        tuple(stores),
        grid=sometimes(rng, 0.85, Grid(rng.uniform(80, 450), export_kw, *rng.uniform(0.3, 0.7, 2).tolist())),
        gas=Gas(rng.uniform(6, 20), 9.87, 2.09),
        pv_om_per_kwh=0.04,
        wind_om_per_kwh=0.13,
        rules=Rules(*(sometimes(rng, ruled, rng.uniform(*span)) for span in rule_ranges)),
        reserve=Reserve(*(sometimes(rng, reserved, rng.uniform(0.05, 0.3), 0.0) for _ in range(4))),
    )


def random_state(rng, plant):
    levels = {
        store.name: store.capacity_kwh * sometimes(rng, 0.15, rng.random(), rng.uniform(store.min_soc, store.max_soc))
        for store in plant.stores
    }
    converters = {
        unit.name: UnitState(sometimes(rng, 0.6, rng.uniform(unit.min_kw, unit.max_kw), 0.0), rng.uniform(0.1, 6))
        for unit in plant.converters
        if rng.random() < 0.7
    }
    return State(levels, converters)


def random_limits(rng, plant, steps):
    """On a third of the plants, some units can do less in some steps: from nothing to a little over their rating."""

    def end(rated_kw):
        shares = sometimes(rng, 0.5, rng.uniform(-0.1, 1.1, steps), rng.uniform(-0.1, 1.1))
        return np.where(rng.random(steps) < rng.choice([0.0, 0.5, 1.0, 1.0]), np.maximum(shares, 0) * rated_kw, np.inf)

    def ends(unit):
        if isinstance(unit, Converter):
            return np.full(steps, -np.inf), end(unit.max_kw)
        return -end(unit.capacity_kwh * unit.max_charge_per_hour), end(unit.capacity_kwh * unit.max_discharge_per_hour)

    weak = rng.choice([0.0, 0.0, 0.5])
    return {name: ends(unit) for name, unit in plant.units.items() if rng.random() < weak}


def random_horizon(rng, plant, *, steps=None):
    """Its steps are hours, or a mix of five minutes to two hours. The first may be a matter of seconds."""
    steps = steps or int(rng.choice([1, 2, 5, 11, 23, 24, 24, 25]))
    hours = sometimes(rng, 0.5, rng.choice([1 / 12, 0.25, 0.5, 1, 2], steps), np.ones(steps))
    hours[0] = sometimes(rng, 0.25, rng.integers(1, 3600) / 3600, hours[0])
    clock = (rng.integers(24) + np.cumsum(hours)) % 24

    def series(most_kw, chance):
        shape = 1 + 0.5 * np.sin((clock - rng.uniform(0, 24)) * np.pi / 12)
        return np.round(
            sometimes(rng, chance, rng.uniform(0.1, 1) * most_kw, 0) * shape * rng.uniform(0.7, 1.3, steps), 3
        )

    def window():
        first = rng.integers(steps)
        return sometimes(rng, 0.25, np.ones(steps, bool), (np.arange(steps) - first) % 48 < rng.integers(1, 8))

    buy = np.where((clock >= 7) & (clock < 22), rng.uniform(2, 9), rng.uniform(1, 2.5))
    buy = sometimes(rng, 0.1, buy - rng.uniform(1, 6), buy)
    sell = [buy, buy * rng.random(), np.zeros(steps), np.full(steps, -0.5), np.full(steps, 4.0)]
    loads = dict(zip(CARRIERS, (series(160, 0.95), series(150, 0.85), series(200, 0.75)), strict=True))
    troubled = rng.choice([0.0, 0.0, 0.25])
    return Horizon(
        hours=hours,
        load_kw=loads,
        pv_kw=np.round(series(200, 0.8) * np.maximum(np.sin((clock - 6) * np.pi / 12), 0), 3),
        wind_kw=series(40, 0.7),
        buy_price=buy,
        sell_price=sell[rng.choice(5, p=[0.35, 0.3, 0.15, 0.1, 0.1])],
        start=random_state(rng, plant),
        cooling_day=np.full(steps, loads["cooling"].sum() >= 1),
        temperature_c=sometimes(rng, 0.8, rng.uniform(5, 32) + rng.uniform(-6, 6, steps)),
        outages={name: window() for name in (*plant.units, GRID) if rng.random() < troubled},
    )
