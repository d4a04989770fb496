"""What another kWh would cost in each step of a schedule: the duals of the LP under its commitment."""

from typing import Any, NamedTuple

import numpy as np

from solver.milp.model import Model
from solver.milp.optimiser import Optimiser, point_of
from solver.milp.tiers import least_relaxed
from solver.plant import CARRIERS, GRID, Array, Carrier, Horizon, Plant, Schedule
from solver.plant.following import DIFFERENCE_ERROR_KW
from solver.topsis import Tradeoff

MORE_KW = 0.02  # added to each load, so that a dual is the price of one more kWh and never that of one less
SCARCE = 1e5  # what cannot be had counts as this many kWh of load
TIME_LIMIT_S = 10.0


class Marginals(NamedTuple):
    """Each array has a row for each step: money alone, then money with CO2 and energy as the trade-off counts them.

    Both speak of the same change to the dispatch, the one that is best by the second.

    carriers: what another kWh of load costs.
    stores: what another kWh in the store at the step's end is worth.
    scarce: a weighted figure beyond this means that no more can be had.
    """

    carriers: dict[Carrier, Array]
    stores: dict[str, Array]
    scarce: float


def marginals(plant: Plant, horizon: Horizon, schedule: Schedule, tradeoff: Tradeoff) -> Marginals:
    """Starts, stops, segments of part-load curves and the highest imports stay as in `schedule`.

    Raises `SolverError` if HiGHS fails.
    """
    for elastic in (False, True):
        model = Model(plant, horizon, elastic, tight=False)
        _commit(model, schedule)
        optimiser = Optimiser(model.program, TIME_LIMIT_S, branching=False)
        costs = tradeoff.of(*(total.factors for total in (model.cost, model.co2, model.primary, model.useful)))
        if elastic:
            least_relaxed(model, optimiser, model.bill())
        elif optimiser.relaxed(costs).point is not None:
            break
    highs: Any = optimiser.highs  # its stubs lack the basis
    loads_kw = np.array(highs.getLp().row_lower_) + MORE_KW
    for carrier, rows in model.balances.items():
        scarce = SCARCE * tradeoff.per_kwh * (carrier in carriers_in_use(plant, horizon))
        for row, hours in zip(rows.tolist(), horizon.hours.tolist(), strict=True):
            highs.changeRowBounds(row, loads_kw[row], loads_kw[row])
            highs.addCol(scarce * hours, 0.0, np.inf, 1, np.array([row], np.int32), np.ones(1))
    point_of(optimiser.relaxed(costs))
    basic = np.array(highs.getBasicVariables()[1])  # a row's slack has a negative number
    is_priced = (basic >= 0) & (basic < len(costs))
    money = highs.getBasisTransposeSolve(np.where(is_priced, model.cost.factors[basic * is_priced], 0.0))[1]
    duals = np.column_stack([money, highs.getSolution().row_dual])
    return Marginals(
        {carrier: duals[rows] / horizon.hours[:, None] for carrier, rows in model.balances.items()},
        {name: -duals[rows] for name, rows in model.store_balances.items()},
        SCARCE * tradeoff.per_kwh / 300,
    )


def carriers_in_use(plant: Plant, horizon: Horizon) -> list[Carrier]:
    """Those that the site has a load or a device for. Any other is worth nothing."""
    used = {unit.carrier for unit in plant.units.values()} | {unit.source for unit in plant.converters}
    used |= {"electricity"} if plant.grid else set()
    return [carrier for carrier in CARRIERS if carrier in used or horizon.load_kw[carrier].any()]


def _commit(model: Model, schedule: Schedule) -> None:
    program = model.program
    program.upper[model.idle(schedule.power_kw)] = 0.0
    for column, charge in zip(model.excess, model.horizon.demand_charges, strict=True):
        program.upper[column] = (schedule.power_kw[GRID] - charge.free_kw).max(initial=0.0) + DIFFERENCE_ERROR_KW
