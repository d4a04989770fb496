"""A day of the reference site in PyPSA, for cost alone: the yardstick for the exact engine's speed and its ideal."""

import logging
import warnings

import numpy as np
import pypsa

from solver.limits import capacities, rule_limits

AMPLE_KW = 1e4


def least_cost(plant, day):
    """Build the network and solve it. The plant has every machine and none of the machine options."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
        network = build(plant, day)
        share = plant.rules.grid_max_turbine_share * plant.gas_turbine.efficiency

        def grid_beside_turbine(network, _snapshots):
            generated, burnt = network.model["Generator-p"], network.model["Link-p"].loc[:, "turbine"]
            network.model.add_constraints(generated.loc[:, "buy"] - generated.loc[:, "sell"] - share * burnt <= 0)

        options = {"threads": 1, "output_flag": False}
        status, _ = network.optimize(extra_functionality=grid_beside_turbine, solver_options=options)
    if status != "ok":
        raise RuntimeError(f"PyPSA ended with the status {status}")
    return network.objective + plant.pv_om_per_kwh * day.pv_kw.sum() + plant.wind_om_per_kwh * day.wind_kw.sum()


def build(plant, day):
    most, rules = capacities(plant, day), rule_limits(plant, day)
    network = pypsa.Network()
    network.set_snapshots(range(day.steps))
    network.add("Bus", ["gas", "exhaust", "electricity", "heat", "cooling", "battery", "heat_store"])

    def source(name, bus, low, high, price=0.0):
        network.add("Generator", name, bus=bus, p_nom=1, p_min_pu=low, p_max_pu=high, marginal_cost=price)

    def machine(name, takes, gives, efficiency, high, low=0.0, om=0.0, **more):
        """PyPSA rates a link by its input, and we by its output."""
        limits = {"p_nom": 1 / efficiency, "p_min_pu": low, "p_max_pu": high, "marginal_cost": om * efficiency}
        network.add("Link", name, bus0=takes, bus1=gives, efficiency=efficiency, **limits, **more)

    def store(name, bus, data, start_kwh, charge_kw, discharge_kw):
        lowest = np.full(day.steps, data.min_soc)
        lowest[-1] = max(data.min_soc, data.final_soc)
        band = {"e_nom": data.capacity_kwh, "e_min_pu": lowest, "e_max_pu": data.max_soc}
        # PyPSA takes no standing loss from the initial level.
        initial = start_kwh * (1 - data.loss_per_hour)
        network.add("Store", name, bus=name, e_initial=initial, standing_loss=data.loss_per_hour, **band)
        machine(f"{name} in", bus, name, data.charge_efficiency, charge_kw * data.charge_efficiency)
        machine(f"{name} out", name, bus, data.discharge_efficiency, discharge_kw)

    for bus, load in (
        ("electricity", day.electric_load_kw),
        ("heat", day.heat_load_kw),
        ("cooling", day.cooling_load_kw),
    ):
        network.add("Load", bus, bus=bus, p_set=load)
    source("gas", "gas", 0.0, AMPLE_KW, plant.gas.price_per_m3 / plant.gas.kwh_per_m3)
    source("renewables", "electricity", 0.0, day.pv_kw + day.wind_kw)
    source("buy", "electricity", 0.0, np.minimum(most.grid_import, rules.grid), day.buy_price)
    source("sell", "electricity", -np.minimum(most.grid_export, rules.grid), 0.0, day.sell_price)
    source("vent", "exhaust", -AMPLE_KW, 0.0)
    turbine, boiler = plant.gas_turbine, plant.gas_boiler
    exhaust = {"bus2": "exhaust", "efficiency2": (1 - turbine.efficiency) * turbine.heat_recovery}
    highest = np.minimum(most.gas_turbine, rules.turbine_max)
    machine(
        "turbine", "gas", "electricity", turbine.efficiency, highest, rules.turbine_min, turbine.om_per_kwh, **exhaust
    )
    machine("recovery", "exhaust", "heat", 1.0, AMPLE_KW)
    machine("boiler", "gas", "heat", boiler.efficiency, most.gas_boiler, om=boiler.om_per_kwh)
    machine("absorption chiller", "heat", "cooling", plant.absorption_chiller.cop, most.absorption_chiller)
    machine("electric chiller", "electricity", "cooling", plant.electric_chiller.cop, most.electric_chiller)
    rates = np.minimum(most.battery_charge, rules.battery), np.minimum(most.battery_discharge, rules.battery)
    store("battery", "electricity", plant.battery, day.start.battery_kwh, *rates)
    rates = most.heat_store_charge, np.minimum(most.heat_store_discharge, rules.heat_store_discharge)
    store("heat_store", "heat", plant.heat_store, day.start.heat_store_kwh, *rates)
    return network
