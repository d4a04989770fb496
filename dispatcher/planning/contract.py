"""The contract capacity as prices on a horizon's highest imports."""

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from forecasts.errors import Note
from forecasts.tariffs.demand import QUARTER_S, Peaks
from solver.plant import Array, DemandCharge

if TYPE_CHECKING:
    from forecasts.tariffs.billing import Allowance


def allowances(config: Config, peaks: Peaks, edges: Array) -> "list[Allowance]":
    """What each step may import; nothing for a site without a contract."""
    billing = build_billing(config) if config.grid else None
    if billing is None:
        return []
    return billing.allowances([dt.datetime.fromtimestamp(edge, dt.UTC) for edge in edges[:-1].tolist()], peaks)


def demand_charges(
    allowed: "Sequence[Allowance]", edges: Array, quarter_kw: float | None = None
) -> tuple[DemandCharge, ...]:
    """For each month and period, a price on import above the margin, and a further one above the second tier.

    What is left of the running quarter hour must also make up for what that quarter has taken beyond its share.
    """
    charges = []
    for each in dict.fromkeys(allowed):
        elsewhere = np.where([step == each for step in allowed], 0.0, np.inf)
        charges.append(DemandCharge(each.plan_kw + elsewhere, each.price_per_kw))
        if (further := each.second_tier_price_per_kw - each.price_per_kw) > 0:
            charges.append(DemandCharge(each.second_tier_kw + elsewhere, further))
    gone_s = edges[0] % QUARTER_S
    if allowed and gone_s and quarter_kw is not None and quarter_kw > allowed[0].plan_kw:
        left_s = QUARTER_S - gone_s
        free_kw = allowed[0].plan_kw - (quarter_kw - allowed[0].plan_kw) * gone_s / left_s
        running = np.where(edges[:-1] < edges[0] + left_s, max(free_kw, 0.0), np.inf)
        charges.append(DemandCharge(running, allowed[0].price_per_kw * left_s / QUARTER_S))
    return tuple(charges)


def excess_notes(allowed: "Sequence[Allowance]", grid_kw: Array, starts: Sequence[dt.datetime]) -> Iterator[Note]:
    for each in dict.fromkeys(allowed):
        step = max((index for index, other in enumerate(allowed) if other == each), key=grid_kw.__getitem__)
        if grid_kw[step] >= each.free_kw + 1:  # the bill drops the fraction of a kW
            yield Note(
                "contract_exceeded",
                f"Import reaches {grid_kw[step]:.0f} kW at {starts[step]:%H:%M}, where the contract and this month's "
                f"peak allow {each.free_kw:.0f} kW. Each kW above costs {each.price_per_kw:.0f} or more, "
                "which is not in the plan's cost.",
            )
