"""The contract with the least bill, and the cheapest that survives a generator's failure.

To try a contract, hindsight runs the plant as the dispatcher would: at its price of CO2, and with the plans' margin.
The grid also takes what the dispatcher could not see in time. Its bill is taken to change as much as hindsight's does.
"""

import calendar
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from dispatcher.replay.bill import Bill
from dispatcher.replay.capacities import Cut, cheapest_contract
from dispatcher.replay.failures import CLOSE_KW, Failures, Missed, MonthPeaks, first_in_margin
from dispatcher.replay.hindsight import Past
from dispatcher.replay.summary import ContractAdvice, ContractBill, ContractChoice, Unconfirmed
from forecasts.tariffs import Contract
from forecasts.tariffs.demand import Peaks
from solver.hindsight import Optimum, solve
from solver.milp.optimiser import SolverError
from solver.plant import GRID, Array

GAP = 5e-5  # a search ends when no contract can be cheaper by this share
MOST_ROUNDS = 50
CURVE_STEPS = 8  # from no contract to one that covers every strategy's import
COST, OBJECTIVE = attrgetter("cost"), attrgetter("objective")


@dataclass(frozen=True, eq=False)
class Trial:
    """Hindsight under one contract. `cost` is its real bill. `objective` also prices CO2 and the use of the margin.

    `planned` are the LP's own peaks, and `peaks` those that are billed.
    """

    contract: Contract
    optimum: Optimum
    planned: Peaks
    peaks: Peaks
    cost: float
    objective: float

    def overshoot(self, *, at_limit: bool) -> Peaks:
        """How far the billed peaks are above the planned ones. Those planned up to the margin count only if asked."""
        limits_kw, share = self.contract.limits_kw, 1 - self.contract.margin_share
        return {
            month: {
                period: max(self.peaks[month][period] - kw, 0.0)
                for period, kw in planned.items()
                if at_limit or kw < share * limits_kw[period] - CLOSE_KW
            }
            for month, planned in self.planned.items()
        }


class Search:
    """The contracts that were tried at one price of CO2. Each teaches the next round what peaks are worth."""

    def __init__(self, past: Past, bill: Bill, unseen_kw: Array, co2_price: float) -> None:
        self._past, self._bill, self._unseen_kw, self._weights = past, bill, unseen_kw, np.array([1.0, co2_price])
        self._cuts: list[Cut] = []
        self.trials: dict[Contract, Trial] = {}

    def trial(self, contract: Contract) -> Trial:
        if contract not in self.trials:
            bill, near = self._bill, min(self.trials, key=lambda each: _distance_kw(each, contract), default=None)
            warm = self.trials[near].optimum if near else None
            optimum, (schedule, counted, worth) = solve(self._past.period(contract), self._weights, warm)
            grid_kw, running = schedule.power_kw[GRID], self._weights @ [counted.cost, counted.co2_kg]
            self._cuts += [Cut.of(bill, month, slice(None), worth, grid_kw, running) for month in bill.rates]
            planned, peaks = bill.peaks(grid_kw), bill.peaks(grid_kw + self._unseen_kw)
            objective = float(self._weights @ (optimum.totals - self._past.used))
            cost = float(counted.cost.sum()) + bill.total(peaks, contract)
            self.trials[contract] = Trial(contract, optimum, planned, peaks, cost, objective)
        return self.trials[contract]

    def cheapest(self, *, regular_only: bool) -> list[Trial]:
        """The cheapest contract that leaves the margin free, and those that leave just what the peaks overshoot.

        A higher limit is no help where plans would fill that too, so the overshoot there is tried both ways.
        """
        found = [self._converge(regular_only=regular_only)]
        for at_limit in (True, False):
            overshoot = found[0].overshoot(at_limit=at_limit)
            contract, _ = cheapest_contract(self._bill, self._cuts, regular_only=regular_only, overshoot=overshoot)
            found.append(self.trial(contract))
        return found

    def safest(self, failures: Failures) -> Trial:
        """Plans pay for an excess where that is cheaper than to avoid it. So the limits must cover those peaks too."""
        chosen: list[Cut] = []
        while True:
            trial = self._converge(failures, chosen)
            known, contract = len(chosen), trial.contract
            for month, planned in trial.planned.items():
                billed = {period: math.floor(kw) for period, kw in trial.peaks[month].items()}
                if period := first_in_margin(contract, planned):
                    chosen.append(Cut(month, {period: 1.0}, planned[period]))
                elif period := first_in_margin(replace(contract, margin_share=0), billed):
                    chosen.append(Cut(month, {period: 1.0}, billed[period]))
            if len(chosen) == known:
                return trial

    def _converge(
        self, failures: Failures | None = None, needs: Sequence[Cut] = (), *, regular_only: bool = False
    ) -> Trial:
        tried: list[Trial] = []
        for _ in range(MOST_ROUNDS):
            known = [*needs, *(failures.needs if failures else ())]
            contract, bound = cheapest_contract(self._bill, self._cuts, known, regular_only=regular_only)
            least = min(map(OBJECTIVE, tried), default=np.inf)
            if least - bound <= GAP * abs(bound) or any(each.contract == contract for each in tried):
                break
            if not failures or failures.survived_by(contract):
                tried.append(self.trial(contract))
        if not tried:
            raise SolverError("HiGHS found no contract that survives a generator's failure")
        return min(tried, key=OBJECTIVE)


def advise(
    past: Past, missed: Sequence[Missed], unseen_kw: Array, our_cost: float, highest_kw: float
) -> ContractAdvice:
    """`our_cost` is the dispatcher's whole bill, and `highest_kw` the most that any strategy imported.

    missed: for each day, the size of the forecast's errors.
    unseen_kw: for each step, what the grid gave beyond what the dispatcher meant it to.
    """
    assert past.bill is not None
    bill, own = past.bill, past.bill.billing.contract
    search = Search(past, bill, unseen_kw, past.co2_price)
    # With no stores to plan ahead, a dispatcher that sees every load in time has no use for the forecast.
    failures = Failures(past, bill, missed if past.plant.stores or unseen_kw.any() else [{}] * len(missed))
    present = search.trial(own)
    _draw_curve(search, bill, highest_kw)
    # Weights may imply so high a price of CO2 that the contract which is best at that price is not the cheapest.
    for each in (search, *([Search(past, bill, unseen_kw, 0.0)] if past.co2_price and not past.priced else [])):
        each.trial(own)
        for found in (*each.cheapest(regular_only=True), *each.cheapest(regular_only=False)):
            search.trial(found.contract)
    safe = search.safest(failures)
    best = min(search.trials.values(), key=COST)
    worst = {trial: failures.worst(trial.contract, trial.peaks) for trial in (safe, best, present)}

    def estimate(trial: Trial) -> float:
        return our_cost + trial.cost - present.cost

    def choice(trial: Trial) -> ContractChoice:
        capacities = {key: kw for key, kw in vars(trial.contract).items() if key.endswith("_kw")}
        return ContractChoice(**capacities, total_cost=estimate(trial), failure_cost=worst[trial].cost)

    bills = [
        ContractBill(regular_kw=contract.regular_kw, total_cost=estimate(trial))
        for contract, trial in search.trials.items()
        if replace(contract, regular_kw=own.regular_kw) == own
    ]
    billed = [(trial.contract, month) for trial in worst for month in (*trial.peaks.values(), worst[trial].peaks)]
    return ContractAdvice(
        **dict(min(bills, key=attrgetter("total_cost"))),
        present_kw=own.regular_kw,
        bills=tuple(sorted(bills, key=attrgetter("regular_kw"))),
        present=choice(present),
        best=choice(best),
        safe=choice(safe),
        largest_generator=failures.generator,
        unconfirmed=tuple(_unconfirmed(bill, [best.contract, safe.contract], billed)),
    )


def _draw_curve(search: Search, bill: Bill, highest_kw: float) -> None:
    """Try `regular_kw` in even steps from the top, until the bill rises again."""
    own, before = bill.billing.contract, np.inf
    least_kw = max(bill.billing.book.least_contract_kw - own.limits_kw["off_peak"] + own.regular_kw, 1)
    top_kw = max(highest_kw / (1 - own.margin_share), own.regular_kw)
    for step in range(CURVE_STEPS, 0, -1):
        cost = search.trial(replace(own, regular_kw=math.ceil(max(top_kw * step / CURVE_STEPS, least_kw)))).cost
        if cost > before:
            break
        before = cost


def _distance_kw(one: Contract, other: Contract) -> float:
    return math.dist(one.limits_kw.values(), other.limits_kw.values())


def _unconfirmed(
    bill: Bill, advised: Sequence[Contract], billed: Sequence[tuple[Contract, MonthPeaks]]
) -> Iterator[Unconfirmed]:
    """The readings of the tariff book that the figures rest on. `billed` are the months that went into them."""
    charged = []
    for contract, peaks in billed:
        paid_kw = contract.paid_kw(peaks)
        charged.append({p for p, added_kw in zip(paid_kw, np.diff([0, *paid_kw.values()]), strict=True) if added_kw})
    if any(len(periods) > 1 for periods in charged):
        yield "first_tier_shared"
    if any(periods - {"peak"} for periods in charged):
        yield "rate_of_period"
    parts = Counter(
        (date.replace(day=1), bill.billing.book.edition_for(date).season(bill.billing.preset, date))
        for date in bill.dates
    )
    if any(days < calendar.monthrange(first.year, first.month)[1] for (first, _), days in parts.items()):
        yield "split_months"
    if bill.billing.price_factor != 1:
        yield "factor_on_contract"
    if any(each.regular_kw < each.limits_kw["off_peak"] / 2 for each in advised):
        yield "any_mix_allowed"
