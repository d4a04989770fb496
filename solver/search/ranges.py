"""Which powers are worth ordering: the balances and `limits()` as linear rows that bound each unit in turn.

A row only removes orders that no plan within the limits has, so a good plan is never lost. Rows do not promise that
what is left keeps every limit: the simulator and the penalty judge that.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from solver.plant import CARRIERS, GRID, Array, Carrier, Converter, Horizon, Plant, Relaxation, Store
from solver.plant.balancing import CURTAILMENT, UNSERVED
from solver.plant.following import drawn_kwh
from solver.plant.limits import limits
from solver.plant.ratings import input_curve, input_scale, kept_share, power_range_kw

FAR_KW = 1e9
NEGLIGIBLE = 1e-9


def allowances(allowed: Sequence[Relaxation], steps: int) -> defaultdict[str, Array]:
    """How far each limit may be passed in each step. Load is under the name of its unserved supply too."""
    amounts: defaultdict[str, Array] = defaultdict(partial(np.zeros, steps))
    for each in allowed:
        amounts[each.limit][each.step] = max(each.amount, amounts[each.limit][each.step])
        if each.kind == "load":
            amounts[UNSERVED[each.carrier]][each.step] = each.amount
    return amounts


class Ranges:
    """A row says that a constant plus the sum of factor * power is at most zero. Its axes are the step and the term.

    names: the units and exchanges in the order in which they are set. The constant is term 0, and the grid is last.
    balancers: for each carrier that has one, what takes up the rest of it and is not chosen.
    elastic: whether any limit may be passed and any load shed.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: Horizon,
        names: Sequence[str],
        balancers: dict[Carrier, str],
        allowed: defaultdict[str, Array],
        *,
        elastic: bool,
    ) -> None:
        self._plant, self._horizon, self._allowed, self._elastic = plant, horizon, allowed, elastic
        self._terms = {name: term for term, name in enumerate((*names, GRID), start=1)}
        self._low, self._high = np.ones((2, horizon.steps, len(self._terms) + 1))
        for name, term in self._terms.items():
            self._low[:, term], self._high[:, term] = self._rated_kw(name)
        balances = np.array([self._balance(carrier) for carrier in CARRIERS])
        rows = np.array([*balances.reshape(-1, *self._low.shape), *(() if elastic else self._limits())])
        self._narrow(rows)
        on_grid = rows[2 * len(CARRIERS) :].copy()
        for index, carrier in enumerate(CARRIERS):
            if carrier in balancers:  # replace its power by what the balance leaves for it, except in that balance
                factors = rows[..., self._terms[balancers[carrier]], None].copy()
                factors[2 * index : 2 * index + 2] = 0.0
                rows += np.maximum(factors, 0) * balances[index, 0] + np.maximum(-factors, 0) * balances[index, 1]
        rows[np.abs(rows) < NEGLIGIBLE] = 0.0
        self._narrow(rows)
        self._bounds = {name: [self._bound(rows, name, sign) for sign in (-1, 1)] for name in names}
        self._bounds[GRID] = [self._bound(on_grid, GRID, sign) for sign in (-1, 1)]

    def widest_kw(self, name: str) -> tuple[Array, Array]:
        """The range in each step, whatever the others do."""
        return self._low[:, self._terms[name]], self._high[:, self._terms[name]]

    def given_kw(self, name: str, earlier: Array) -> tuple[Array, Array]:
        """The range once those before it are set. The axes of `earlier` are the step, the term and the particle."""
        term = self._terms[name]
        (floors, ceilings), low, high = self._bounds[name], self._low[:, term, None], self._high[:, term, None]
        if ceilings.size:
            high = np.maximum((ceilings @ earlier[:, :term]).min(axis=1), low)
        if floors.size:
            low = np.minimum((floors @ earlier[:, :term]).max(axis=1), high)
        return low, high

    def reachable_kwh(self, store: Store) -> tuple[Array, Array]:
        """The levels from which a store can stay in its band, do what later steps need, and end at its final level."""
        hours, size, allowed = self._horizon.hours, store.capacity_kwh, self._allowed
        bottom, top = store.min_soc * size, store.max_soc * size
        keep = np.maximum(kept_share(store, hours), NEGLIGIBLE)
        least, most = (drawn_kwh(store, power_kw, hours) for power_kw in self.widest_kw(store.name))
        floor, ceiling = bottom - allowed[f"{store.name}.min_soc"], top + allowed[f"{store.name}.max_soc"]
        floor[-1] = max(floor[-1], store.final_soc * size - allowed[f"{store.name}.final_soc"][-1])
        for step in range(len(hours) - 1, 0, -1):
            floor[step - 1] = max(floor[step - 1], min((floor[step] + least[step]) / keep[step], FAR_KW))
            ceiling[step - 1] = min(ceiling[step - 1], max((ceiling[step] + most[step]) / keep[step], 0.0))
        fullest = emptiest = self._horizon.start.level_kwh[store.name]
        for step, share in enumerate(keep):  # what cannot be reached from the start is approached at full rate
            fullest = min(fullest * share - least[step], max(fullest * share, top))
            emptiest = max(emptiest * share - most[step], min(emptiest * share, bottom))
            ceiling[step] = max(ceiling[step], emptiest)
            fullest = min(fullest, ceiling[step])
            floor[step] = min(floor[step], fullest)
            emptiest = max(emptiest, floor[step])
        return floor[:, None], ceiling[:, None]

    def _rated_kw(self, name: str) -> tuple[Array, Array]:
        horizon = self._horizon
        for carrier, unserved in UNSERVED.items():
            if name == unserved:
                shed_kw = np.minimum(self._allowed[name], horizon.load_kw[carrier])
                return (0 * shed_kw, horizon.load_kw[carrier]) if self._elastic else (shed_kw, shed_kw)
        if name == CURTAILMENT:
            return -horizon.renewables_kw, np.zeros(horizon.steps)
        return power_range_kw(self._plant, horizon, name)

    def _balance(self, carrier: Carrier) -> tuple[Array, Array]:
        """Supply is at least the load, and at most the load once all recovered heat is vented."""
        horizon, (most, least) = self._horizon, np.zeros((2, *self._low.shape))
        electric = carrier == "electricity"
        most[:, 0] = least[:, 0] = electric * horizon.renewables_kw - horizon.load_kw[carrier]
        for name, term in self._terms.items():
            unit = self._plant.units.get(name)
            if unit.carrier == carrier if unit else name in (UNSERVED[carrier], *electric * (GRID, CURTAILMENT)):
                most[:, term] = least[:, term] = 1.0
            elif isinstance(unit, Converter):
                outputs, inputs = input_curve(unit)
                taken = np.outer(input_scale(unit, horizon), inputs[1:] / outputs[1:])
                if unit.source == carrier:
                    most[:, term], least[:, term] = -taken.min(axis=1), -taken.max(axis=1)
                elif carrier == "heat":
                    most[:, term] = (taken.max(axis=1) - 1) * unit.heat_recovery
        return -most, least

    def _limits(self) -> Iterator[Array]:
        """A flow is at least its signed power, so each limit gives a row for each direction.

        It is also at least zero. So a limit on several stores holds for each one and each pair, whatever the rest do.
        """
        for limit in limits(self._plant, self._horizon):
            outward, inward = rows = np.zeros((2, *self._low.shape))
            rows[..., 0] = -np.minimum(limit.most_kw + self._allowed[limit.key], FAR_KW)
            stores = set()
            for (name, way), factor in limit.terms:
                term, unit = self._terms[name], self._plant.units.get(name)
                stores |= {term} if isinstance(unit, Store) else set()
                if way == "on":
                    rows[..., 0] += np.minimum(factor, 0.0)
                elif way == "in":
                    inward[:, term] -= factor
                else:
                    outward[:, term] += factor
                    inward[:, term] += factor * isinstance(unit, Converter)
            yield from rows
            for kept in (*combinations(stores, 1), *combinations(stores, 2)):
                if others := list(stores.difference(kept)):
                    yield from rows * ~np.isin(np.arange(rows.shape[-1]), others)

    def _least_terms(self, rows: Array) -> Array:
        return np.minimum(rows * self._low, rows * self._high)

    def _narrow(self, rows: Array) -> None:
        """Narrow each range to what the rows leave when all other terms are at their least."""
        for _ in range(2):
            least = self._least_terms(rows)
            room = least - least.sum(axis=-1, keepdims=True)
            bound = room / np.where(rows == 0, 1.0, rows)
            high = np.where(rows > 0, bound, np.inf).min(axis=0).clip(self._low, self._high)
            self._low, self._high = np.where(rows < 0, bound, -np.inf).max(axis=0).clip(self._low, high), high

    def _bound(self, rows: Array, name: str, sign: int) -> Array:
        """Upper (`sign` 1) or lower bounds as factors on the earlier terms. The axes are step, bound and term."""
        term = self._terms[name]
        own, widest = sign * rows[..., term], (self._high if sign > 0 else self._low)[:, term]
        bounds = rows[..., :term].copy()
        bounds[..., 0] += self._least_terms(rows)[..., term + 1 :].sum(axis=-1)
        bounds /= -np.where(own > 0, rows[..., term], 1.0)[..., None]
        plain = np.zeros(bounds.shape[1:])
        plain[:, 0] = widest
        bounds = np.where((own > 0)[..., None], bounds, plain)
        tightest = np.minimum(sign * bounds * self._low[:, :term], sign * bounds * self._high[:, :term]).sum(axis=-1)
        binding = bounds[(tightest < sign * widest - NEGLIGIBLE).any(axis=1)]
        return np.stack([plain, *binding], axis=1) if len(binding) else np.empty(0)
