"""Seeded random sites and days, from the ordinary to the impossible. All of them are made up."""

from dataclasses import replace

import numpy as np

from solver.day import Day, State, TurbineState
from solver.plant import DEVICES, Chiller, Gas, GasBoiler, GasTurbine, Grid, Plant, Reserve, Rules, Store
from solver.score import Weights


def random_case(seed, *, steps=None, options=True):
    """A plant, a day and weights. Without `options` the turbine has none of its machine options."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, options=options)
    return plant, random_day(rng, plant, steps=steps), random_weights(rng)


def sometimes(rng, chance, value, otherwise=None):
    return value if rng.random() < chance else otherwise


def random_weights(rng):
    shares = rng.uniform(0.1, 1, 3)
    if rng.random() < 0.2:
        shares[rng.choice(3, size=rng.integers(1, 3), replace=False)] = 0
    return Weights(*(shares / shares.sum()).tolist())


def random_turbine(rng, options):
    turbine = GasTurbine(rng.uniform(80, 450), rng.uniform(0.25, 0.42), rng.uniform(0.3, 0.8), rng.uniform(0, 0.3))
    if not options:
        return turbine
    if rng.random() < 0.5:
        turbine = replace(
            turbine,
            min_kw=turbine.max_kw * rng.uniform(0.1, 0.5),
            start_cost=sometimes(rng, 0.6, rng.uniform(10, 400), 0.0),
            min_up_hours=sometimes(rng, 0.6, rng.choice([1.5, 2, 3, 6]).item(), 0.0),
            min_down_hours=sometimes(rng, 0.6, rng.choice([1.5, 2, 4]).item(), 0.0),
        )
    curve = ((0.3, turbine.efficiency * rng.uniform(0.6, 0.85)), (0.6, turbine.efficiency * rng.uniform(0.85, 1.02)))
    return replace(
        turbine,
        ramp_kw_per_hour=sometimes(rng, 0.35, rng.uniform(15, 150)),
        part_load=sometimes(rng, 0.25, curve, ()),
        derate_per_c=sometimes(rng, 0.3, rng.uniform(0.003, 0.03), 0.0),
    )


def random_store(rng):
    low, high = sometimes(rng, 0.7, rng.uniform(0, 0.3), 0.0), sometimes(rng, 0.5, rng.uniform(0.7, 1), 1.0)
    efficiencies, rates = rng.uniform(0.8, 1, 2).tolist(), rng.uniform(0.1, 0.6, 2).tolist()
    loss = sometimes(rng, 0.8, rng.uniform(0, 0.05), 0.0)
    return Store(rng.uniform(30, 400), *efficiencies, loss, *rates, low, high, rng.uniform(low, 0.7))


def random_plant(rng, *, options=True):
    present = rng.choice([1.0, 0.85, 0.5], p=[0.4, 0.45, 0.15])
    ruled, reserved = rng.choice([0.0, 0.4, 1.0]), rng.choice([0.0, 0.0, 0.7])
    rule_ranges = [(0.2, 0.8), (1.3, 2.5), (1, 1.5), (0.2, 0.8), (0.6, 1.5), (0.6, 2), (0.5, 1.5)]
    export_kw = sometimes(rng, 0.8, rng.uniform(20, 400), 0.0)
    return Plant(
        gas=Gas(rng.uniform(6, 20), 9.87, 2.09),
        grid=sometimes(rng, present, Grid(rng.uniform(80, 450), export_kw, *rng.uniform(0.3, 0.7, 2).tolist())),
        gas_turbine=sometimes(rng, present, random_turbine(rng, options)),
        gas_boiler=sometimes(rng, present, GasBoiler(rng.uniform(80, 500), rng.uniform(0.75, 0.95), 0.05)),
        absorption_chiller=sometimes(rng, present, Chiller(rng.uniform(50, 400), rng.uniform(0.6, 1.4))),
        electric_chiller=sometimes(rng, present, Chiller(rng.uniform(80, 400), rng.uniform(2.5, 5))),
        battery=sometimes(rng, present, random_store(rng)),
        heat_store=sometimes(rng, present, random_store(rng)),
        pv_om_per_kwh=0.04,
        wind_om_per_kwh=0.13,
        rules=Rules(*(sometimes(rng, ruled, rng.uniform(*span)) for span in rule_ranges)),
        reserve=Reserve(*(sometimes(rng, reserved, rng.uniform(0.05, 0.3), 0.0) for _ in range(4))),
    )


def random_state(rng, plant):
    def level(store):
        if store is None:
            return 0.0
        return store.capacity_kwh * sometimes(rng, 0.15, rng.random(), rng.uniform(store.min_soc, store.max_soc))

    turbine = None
    if plant.gas_turbine and rng.random() < 0.7:
        power_kw = sometimes(rng, 0.6, rng.uniform(plant.gas_turbine.min_kw, plant.gas_turbine.max_kw), 0.0)
        turbine = TurbineState(power_kw, rng.uniform(0.1, 6))
    return State(level(plant.battery), level(plant.heat_store), turbine)


def random_day(rng, plant, *, steps=None):
    steps = steps or int(rng.choice([1, 2, 5, 11, 23, 24, 24, 25]))
    hours, clock = np.ones(steps), np.arange(24 - steps, 24) % 24
    hours[0] = sometimes(rng, 0.25, rng.integers(1, 3600) / 3600, 1.0)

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
    cooling = series(200, 0.75)
    troubled = rng.choice([0.0, 0.0, 0.25])
    return Day(
        hours=hours,
        electric_load_kw=series(160, 0.95),
        heat_load_kw=series(150, 0.85),
        cooling_load_kw=cooling,
        pv_kw=np.round(series(200, 0.8) * np.maximum(np.sin((clock - 6) * np.pi / 12), 0), 3),
        wind_kw=series(40, 0.7),
        buy_price=buy,
        sell_price=sell[rng.choice(5, p=[0.35, 0.3, 0.15, 0.1, 0.1])],
        start=random_state(rng, plant),
        cooling_day=bool(cooling.sum() >= 1),
        temperature_c=sometimes(rng, 0.8, rng.uniform(5, 32) + rng.uniform(-6, 6, steps)),
        outages={device: window() for device in DEVICES if rng.random() < troubled},
    )
