"""A horizon in PyPSA, for cost alone: the yardstick for the exact engine's speed and its ideal."""

import logging
import warnings

import numpy as np
import pypsa

from solver.plant import CARRIERS, GRID
from solver.plant.limits import limits
from solver.plant.ratings import power_range_kw

AMPLE_KW = 1e4
GAP = 2e-5  # as ours


def least_cost(plant, horizon):
    """Build the network and solve it. No unit has a ramp, a curve or a known state, and steps with units that switch
    are hours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.disable(logging.WARNING)
        network, gains = build(plant, horizon)

        def add_joint_limits(network, _snapshots):
            for limit in (limit for limit in limits(plant, horizon) if len(limit.terms) > 1):
                flows = network.model["Link-p"]
                total = sum(flows.loc[:, " ".join(flow)] * (factor * gains[flow]) for flow, factor in limit.terms)
                network.model.add_constraints(total <= float(limit.most_kw[0]))

        options = {"threads": 1, "output_flag": False, "mip_rel_gap": GAP}
        status, _ = network.optimize(extra_functionality=add_joint_limits, solver_options=options)
    if status != "ok":
        raise RuntimeError(f"PyPSA ended with the status {status}")
    upkeep = plant.pv_om_per_kwh * horizon.pv_kw + plant.wind_om_per_kwh * horizon.wind_kw
    return network.objective + upkeep @ horizon.hours


def build(plant, horizon):
    """The network, and for each of our flows how many kW of it a kW of its link's input is."""
    network, gains = pypsa.Network(), {}
    network.set_snapshots(range(horizon.steps))
    for column in network.snapshot_weightings:
        network.snapshot_weightings[column] = horizon.hours
    network.add("Bus", ["fuel", "exhaust", GRID, *CARRIERS, *(store.name for store in plant.stores)])

    def source(name, bus, low, high, price=0.0):
        network.add("Generator", name, bus=bus, p_nom=1, p_min_pu=low, p_max_pu=high, marginal_cost=price)

    def link(flow, takes, gives, efficiency, low_kw=0.0, price=0.0, **more):
        """PyPSA rates a link by its input. We rate it by its output, but a store's charging by its input."""
        gains[flow] = gain = efficiency if flow[1] == "out" else 1.0
        high_kw = abs(power_range_kw(plant, horizon, flow[0])[flow[1] == "out"])
        for limit in limits(plant, horizon):
            if limit.terms == ((flow, 1.0),):
                high_kw = np.minimum(high_kw, limit.most_kw)
            elif limit.terms == ((flow, -1.0),):
                low_kw = np.maximum(low_kw, -limit.most_kw)
        rated = {"p_nom": 1 / gain, "p_min_pu": low_kw, "p_max_pu": high_kw, "marginal_cost": price * gain}
        network.add("Link", " ".join(flow), bus0=takes, bus1=gives, efficiency=efficiency, **rated, **more)

    for carrier, load_kw in horizon.load_kw.items():
        network.add("Load", carrier, bus=carrier, p_set=load_kw)
    source("fuel", "fuel", 0.0, AMPLE_KW, plant.gas.price_per_m3 / plant.gas.kwh_per_m3)
    source("renewables", "electricity", 0.0, horizon.renewables_kw)
    source("vent", "exhaust", -AMPLE_KW, 0.0)
    source(GRID, GRID, -AMPLE_KW, AMPLE_KW)
    network.add("Link", "recovery", bus0="exhaust", bus1="heat", p_nom=AMPLE_KW)
    link((GRID, "out"), GRID, "electricity", 1.0, price=horizon.buy_price)
    link((GRID, "in"), "electricity", GRID, 1.0, price=-horizon.sell_price)
    for unit in plant.converters:
        more = (
            {"bus2": "exhaust", "efficiency2": (1 - unit.efficiency) * unit.heat_recovery} if unit.heat_recovery else {}
        )
        if unit.switches:
            more |= {"committable": True, "start_up_cost": unit.start_cost, "up_time_before": 100}
            more |= {"min_up_time": int(unit.min_up_hours), "min_down_time": int(unit.min_down_hours)}
        link((unit.name, "out"), unit.source, unit.carrier, unit.efficiency, unit.min_kw, unit.om_per_kwh, **more)
    for store in plant.stores:
        lowest = np.full(horizon.steps, store.min_soc)
        lowest[-1] = max(store.min_soc, store.final_soc)
        band = {"e_nom": store.capacity_kwh, "e_min_pu": lowest, "e_max_pu": store.max_soc}
        # PyPSA takes no standing loss from the initial level.
        initial = horizon.start.level_kwh[store.name] * (1 - store.loss_per_hour * horizon.hours[0])
        network.add("Store", store.name, bus=store.name, e_initial=initial, standing_loss=store.loss_per_hour, **band)
        link((store.name, "in"), store.carrier, store.name, store.charge_efficiency)
        link((store.name, "out"), store.name, store.carrier, store.discharge_efficiency)
    return network, gains
