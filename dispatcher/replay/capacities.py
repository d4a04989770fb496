"""The capacities with the least bill, as far as hindsight's LPs have shown what high and low peaks cost.

A month's running cost falls as its peaks may rise, ever more slowly. Each LP gives a plane that lies under that cost
(a Benders cut). The planes of all the months, with the basic and excess charges, make one small program.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from dispatcher.replay.bill import Bill
from forecasts.tariffs import Contract
from forecasts.tariffs.demand import Peaks
from forecasts.tariffs.taipower import BillingPeriod
from solver.milp.optimiser import SolverError, Status, new_highs, run
from solver.plant import Array

TIE_BREAK = 1e-3  # for each kW: of two contracts with one bill, take the one with less beside `regular_kw`
DUST = 1e-6


class Cut(NamedTuple):
    """In a month, the running cost plus each period's peak times its `worth` is at least `least`.

    peak_kw: the highest import of the LP that showed this.
    """

    month: str
    worth: Mapping[BillingPeriod, float]
    least: float
    peak_kw: float = 0.0

    @classmethod
    def of(cls, bill: Bill, month: str, steps: slice, worth: Array, grid_kw: Array, cost: Array) -> Self:
        """From an LP's optimum over some steps."""
        within = {period: each[steps] for period, each in bill.steps_in[month].items()}
        by_period = {period: total for period, each in within.items() if (total := float(worth[each].sum())) > DUST}
        own = np.any([*within.values()], axis=0)
        return cls(month, by_period, float((cost + worth * grid_kw)[own].sum()), float(grid_kw[own].max()))


def cheapest_contract(
    bill: Bill, cuts: Sequence[Cut], needs: Sequence[Cut] = (), *, regular_only: bool, overshoot: Peaks | None = None
) -> tuple[Contract, float]:
    """A contract in whole kW, and a bill that none is under. `needs` have no cost, and are met within the margin.

    Given by how much the billed peaks `overshoot` the planned ones, that takes the place of the margin.
    """
    highs: Any = new_highs({"mip_rel_gap": 0.0, "mip_abs_gap": TIE_BREAK / 2})
    present = bill.billing.contract
    chosen = {key: highs.addIntegral(lb=int(key == "regular_kw")) for key in _keys(bill, regular_only)}
    contract = replace(present if regular_only else replace(present, off_peak_kw=0), **chosen)
    limits_kw, costs = contract.limits_kw, []
    highs.addConstr(1.0 * limits_kw["off_peak"] >= bill.billing.book.least_contract_kw)
    running = {month: highs.addVariable(lb=-np.inf) for month in bill.rates}
    most_kw = 2 * max(0.0, *(cut.peak_kw for cut in cuts))  # no plane is trusted far from where it was found
    peaks_kw = {month: {p: highs.addVariable(ub=most_kw) for p in each} for month, each in bill.steps_in.items()}
    for month, rates in bill.rates.items():
        beyond_kw = highs.addVariable()
        highs.addConstr(beyond_kw >= contract.beyond_included_kw(rates))
        costs += [running[month], contract.weekday_charge(rates), rates.off_peak * beyond_kw]
        for each in bill.excess_prices(month, as_planned=overshoot is None):
            excess_kw = highs.addVariable()
            costs.append(each.price_per_kw * excess_kw)
            for period in each.periods:
                spare_kw = each.spare_kw if overshoot is None else -overshoot[month].get(period, 0.0)
                highs.addConstr(peaks_kw[month][period] - excess_kw <= each.share * limits_kw[period] + spare_kw)
    for month, worth, least, _ in cuts:
        highs.addConstr(sum((each * peaks_kw[month][p] for p, each in worth.items()), 1.0 * running[month]) >= least)
    for _, worth, least, _ in needs:
        size = sum(worth.values())
        allowed_kw = sum(each / size * (1 - present.margin_share) * limits_kw[p] for p, each in worth.items())
        highs.addConstr(allowed_kw >= least / size)
    others_kw = limits_kw["off_peak"] - contract.regular_kw
    highs.setObjective(highs.qsum(costs) + TIE_BREAK * others_kw)
    if (status := run(highs)) != Status.kOptimal:
        raise SolverError(f"HiGHS stopped with the status {status.name} while it chose the contract")
    contract = replace(contract, **{key: round(highs.val(kw)) for key, kw in chosen.items()})
    if not regular_only:
        free_kw = min(-replace(contract, saturday_kw=0).beyond_included_kw(rates) for rates in bill.rates.values())
        contract = replace(contract, saturday_kw=max(contract.saturday_kw, math.floor(free_kw)))
    return contract, highs.getObjectiveValue()


def _keys(bill: Bill, regular_only: bool) -> list[str]:
    """The capacities to choose. Saturday's costs what off-peak's does, and also serves off-peak: it replaces that."""
    if regular_only:
        return ["regular_kw"]
    if bill.billing.book.has_half_peak:
        return ["regular_kw", "half_peak_kw", "saturday_kw"]
    # Summer alone cannot tell what the non-summer capacity should be: it would seem to be free.
    priced = any(rates.non_summer for rates in bill.rates.values())
    return ["regular_kw", *(["non_summer_kw"] if priced else []), "saturday_kw"]
