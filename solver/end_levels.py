"""What to leave in a store that has no fixed end level: as much as is worth more the next day than it is today."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from solver.milp import Milp
from solver.milp.model import Model
from solver.milp.optimiser import Optimiser, point_of
from solver.milp.tiers import least_relaxed
from solver.plant import Horizon, Plant
from solver.topsis import Tradeoff, Weights

TIME_LIMIT_S = 10.0
TIE_BREAK = 1e-4  # a price for each kWh that is left: where it makes no difference, nothing is kept


def with_end_levels(plant: Plant, both_days: Horizon, steps: int, names: Collection[str], weights: Weights) -> Plant:
    """The plant, with the `final_soc` of the stores in `names` set for a plan of the first `steps` of `both_days`.

    The levels are those of one LP over both days, in which units may be partly on. Raises `SolverError`.
    """
    for elastic in (False, True):
        model = Model(plant, both_days, elastic)
        optimiser, bill = Optimiser(model.program, TIME_LIMIT_S, branching=False), model.bill(weights.co2_price_per_kg)
        if elastic:
            least_relaxed(model, optimiser, bill)
        elif optimiser.relaxed(bill.factors).point is not None:
            break
    if weights.co2_price_per_t is None:
        anchors = Milp(plant, both_days, weights, TIME_LIMIT_S, branching=False).anchors()
        tradeoff = Tradeoff.at(anchors.ideal, anchors.ideal, anchors.anti_ideal, weights, model.useful.constant)
        costs = tradeoff.of(*(total.factors for total in (model.cost, model.co2, model.primary, model.useful)))
        costs += tradeoff.bill * model.demand_cost.factors
    else:
        costs = bill.factors.copy()
    ends = {name: model.levels[name][steps - 1] for name in names}
    costs[list(ends.values())] += TIE_BREAK
    point = point_of(optimiser.relaxed(costs))
    return ending_at(plant, {name: round(float(point[column]), 3) for name, column in ends.items()})


def ending_at(plant: Plant, level_kwh: Mapping[str, float]) -> Plant:
    """The plant, with these levels as `final_soc`."""
    stores = (
        replace(store, final_soc=min(max(level_kwh[store.name], 0.0) / store.capacity_kwh, store.max_soc))
        if store.name in level_kwh
        else store
        for store in plant.stores
    )
    return replace(plant, stores=tuple(stores))
