"""What the dispatcher saves against another strategy, as `summary.json` gives it."""

from collections.abc import Sequence
from typing import Any

from dispatcher.planning.accounts import Pair, alike, share, summed, weighted_ratio
from dispatcher.replay.summary import Saving
from solver.topsis import Weights

SAME_COST = 1e-4  # a day's costs within this share of each other are a draw


def saving(days: Sequence[Pair], weights: Weights, days_unmetered: int = 0) -> Saving:
    compared = alike(days)
    extras_kwh = [theirs.unserved_kwh - ours.unserved_kwh for ours, theirs in days if not ours.serves_like(theirs)]
    return Saving(
        days_compared=len(compared),
        days_not_compared=len(extras_kwh),
        extra_unserved_kwh=sum(extras_kwh),
        days_unmetered=days_unmetered,
        **_gains(compared, weights) if compared else {},
    )


def _gains(days: Sequence[Pair], weights: Weights) -> dict[str, Any]:
    ours, theirs = summed(days)
    cost, co2_kg = theirs.total_cost - ours.total_cost, theirs.net_co2_kg - ours.net_co2_kg
    our_use, their_use = ours.energy_utilization, theirs.energy_utilization
    saved = [(other.total_cost - own.total_cost, SAME_COST * abs(other.total_cost)) for own, other in days]
    return {
        "cost": cost,
        "cost_share": share(cost, theirs.total_cost),
        "co2_kg": co2_kg,
        "co2_share": share(co2_kg, theirs.net_co2_kg),
        "energy_utilization": None if our_use is None or their_use is None else our_use - their_use,
        "days_cheaper": sum(amount > margin for amount, margin in saved),
        "days_dearer": sum(amount < -margin for amount, margin in saved),
        "by_source": {source: amount - ours.by_source[source] for source, amount in theirs.by_source.items()},
        "weighted_ratio": weighted_ratio(ours, theirs, weights),
    }
