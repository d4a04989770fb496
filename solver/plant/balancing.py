"""Closing the three balances (Eq. 10-15) once each unit has followed its order. No step here depends on another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from solver.plant.following import ZERO, Range, least_kw, links_steps, within
from solver.plant.horizon import Array, Horizon, Mask
from solver.plant.ratings import input_kw, input_scale, is_islanded, output_for_kw, power_range_kw
from solver.plant.units import CARRIERS, GRID, Carrier, Converter, Plant

TINY_KW = 1e-9
DUST_KW = 0.005  # rounded setpoints balance to about this, so no unit starts or stops for less
SHAVED_KW = 0.0005  # how far a unit may run under its minimum to close a balance: no published decimal shows it
# An engine's heat relieves a heat pump, which relieves the engine. After this many rounds the rest is vented instead.
PATIENT_ROUNDS, MOST_ROUNDS = 12, 60
# Exchanges are kept beside the units as supplies, so vented heat and curtailed power are negative.
VENT, CURTAILMENT = " vent", " curtailment"
UNSERVED: dict[Carrier, str] = {carrier: f" unserved {carrier}" for carrier in CARRIERS}


@dataclass(frozen=True, eq=False)
class Conditions:
    """A horizon as the plant meets it. Each array is a column with a row for each step.

    keeps_shed: where load that a plan gave up stays unserved although there is room, as for an operator's hold.
    """

    hours: Array
    renewables_kw: Array
    islanded: Mask
    keeps_shed: Mask
    load_kw: Mapping[Carrier, Array]
    low_kw: Mapping[str, Array]
    high_kw: Mapping[str, Array]
    input_scale: Mapping[str, Array]

    @classmethod
    def of(cls, plant: Plant, horizon: Horizon) -> Self:
        ranges = {name: power_range_kw(plant, horizon, name) for name in (*plant.units, GRID)}
        scales = {unit.name: input_scale(unit, horizon) for unit in plant.converters}
        held = np.zeros(horizon.steps, dtype=bool)
        for held_kw in horizon.holds_kw.values():
            held |= np.isfinite(held_kw)
        return cls(
            horizon.hours[:, None],
            horizon.renewables_kw[:, None],
            is_islanded(plant, horizon)[:, None],
            held[:, None],
            {carrier: load[:, None] for carrier, load in horizon.load_kw.items()},
            {name: low[:, None] for name, (low, _) in ranges.items()},
            {name: high[:, None] for name, (_, high) in ranges.items()},
            {name: scale[:, None] for name, scale in scales.items() if isinstance(scale, np.ndarray)},
        )

    def at(self, step: int) -> Self:
        row = slice(step, step + 1)
        parts = (
            {key: column[row] for key, column in part.items()} if isinstance(part, dict) else part[row]
            for part in vars(self).values()
        )
        return type(self)(*parts)  # type: ignore[arg-type]


class Balances:
    """The supply of each unit and exchange, and what each carrier still lacks: negative where it has a surplus.

    `put` each unit in, then `close`. No array is changed in place, and one that was never set is `ZERO` itself.
    """

    def __init__(self, plant: Plant, conditions: Conditions) -> None:
        self.plant, self.conditions, self._merit = plant, conditions, plant.merit_orders
        self.kw = dict.fromkeys((*plant.units, GRID, VENT, CURTAILMENT, *UNSERVED.values()), ZERO)
        self.lack_kw = dict(conditions.load_kw)
        self.lack_kw["electricity"] = self.lack_kw["electricity"] - conditions.renewables_kw
        self.ranges: dict[str, Range] = {}
        self.ordered_kw = self.kw
        self._input_kw = dict.fromkeys(plant.units, ZERO)
        self.recovered_kw = ZERO
        self._unsettled = False

    def put(self, name: str, carrier: Carrier, power_kw: Array) -> None:
        """Set the supply of a unit or an exchange. A converter also takes its input and gives its heat."""
        lack_kw, unit = self.lack_kw, self.plant.units.get(name)
        change_kw, self.kw[name] = _less(power_kw, self.kw[name]), power_kw
        lack_kw[carrier] = lack_kw[carrier] - change_kw
        if isinstance(unit, Converter) and (unit.source != "fuel" or unit.heat_recovery):
            taken_kw = input_kw(unit, power_kw, self.conditions.input_scale.get(name, 1.0))
            more_kw, self._input_kw[name] = _less(taken_kw, self._input_kw[name]), taken_kw
            if unit.source != "fuel":
                lack_kw[unit.source] = lack_kw[unit.source] + more_kw
            if unit.heat_recovery:
                heat_kw = (more_kw - change_kw) * unit.heat_recovery
                lack_kw["heat"], self.recovered_kw = lack_kw["heat"] - heat_kw, self.recovered_kw + heat_kw

    def output_using_kw(self, unit: Converter, more_kw: Array) -> Array:
        """The output at which a converter that runs on a carrier would take `more_kw` more of it."""
        scale = self.conditions.input_scale.get(unit.name, 1.0)
        return output_for_kw(unit, self._input_kw[unit.name] + more_kw, scale)

    def close(self) -> None:
        """The balancing units do all that they can before any order or load is given up."""
        self.ordered_kw = dict(self.kw)
        for last_resorts in (False, True):
            for rounds in range(MOST_ROUNDS):
                self._unsettled = False
                for carrier in reversed(CARRIERS):
                    self._balance(carrier, vent_first=rounds >= PATIENT_ROUNDS)
                    if last_resorts and self._is_open(carrier):
                        self._cut_demand(carrier)
                        self._balance(carrier)
                        self._cut_supply(carrier)
                if not self._unsettled:
                    break
            if not any(map(self._is_open, CARRIERS)):
                break
        for carrier, name in UNSERVED.items():
            if self.kw[name] is not ZERO:
                self._serve_shed(carrier)

    def _serve_shed(self, carrier: Carrier) -> None:
        """Serve load that was given up from what is spare and binds no later step."""
        kw, here, name = self.kw, self.conditions, UNSERVED[carrier]
        if carrier != "cooling":
            self.put(name, carrier, kw[name] - within(self._spare_kw(carrier), ZERO, kw[name]) * ~here.keeps_shed)
            self._balance(carrier)
        for unit in (unit for unit in self._merit[carrier] if carrier != "electricity" and not links_steps(unit)):
            now_kw, most_kw = kw[unit.name], here.high_kw[unit.name]
            if unit.source != "fuel":
                most_kw = np.minimum(most_kw, self.output_using_kw(unit, self._spare_kw(unit.source)))
            more_kw = within(most_kw - now_kw, ZERO, kw[name]) * (~here.keeps_shed & (now_kw >= least_kw(unit)))
            self.put(unit.name, carrier, now_kw + more_kw)
            self.put(name, carrier, kw[name] - more_kw)
            if unit.source != "fuel":
                self._balance(unit.source)

    def _spare_kw(self, carrier: Carrier) -> Array:
        """Heat that is vented, or power that is curtailed or could still be bought."""
        kw = self.kw
        return -kw[VENT] if carrier == "heat" else self.conditions.high_kw[GRID] - kw[GRID] - kw[CURTAILMENT]

    def _is_open(self, carrier: Carrier) -> bool:
        return bool(np.count_nonzero(np.abs(self.lack_kw[carrier]) > TINY_KW))

    def _slide(self, name: str, carrier: Carrier, low_kw: Array | None = None, high_kw: Array | None = None) -> None:
        """Let a store or an exchange take up the lack between two limits. Without a limit it does not move that way."""
        now_kw = self.kw[name]
        wanted_kw = self.lack_kw[carrier] if now_kw is ZERO else now_kw + self.lack_kw[carrier]
        self.kw[name] = within(wanted_kw, now_kw if low_kw is None else low_kw, now_kw if high_kw is None else high_kw)
        self.lack_kw[carrier] = wanted_kw - self.kw[name]

    def _move(self, unit: Converter, power_kw: Array) -> None:
        """Set a converter, and ask for another round if it did move."""
        if np.count_nonzero(np.abs(power_kw - self.kw[unit.name]) > TINY_KW):
            self.put(unit.name, unit.carrier, power_kw)
            self._unsettled = True

    def _balance(self, carrier: Carrier, *, vent_first: bool = False) -> None:
        """Take back what was given up, then use the grid, the converters in merit order, and the outlets."""
        here, electric, heat = self.conditions, carrier == "electricity", carrier == "heat"
        self._restore(carrier)
        if electric:
            self._slide(GRID, carrier, here.low_kw[GRID], here.high_kw[GRID])
            if self.kw[CURTAILMENT] is not ZERO:
                self._slide(CURTAILMENT, carrier, high_kw=ZERO)
        if heat and vent_first:
            self._slide(VENT, carrier, -self.recovered_kw)
        for unit in self._merit[carrier]:
            if not self._is_open(carrier):
                return
            if self._take_up(unit):
                return self._balance(carrier)  # it started at its minimum output, so others must make room
        if heat:
            self._slide(VENT, carrier, -self.recovered_kw)
        if electric:
            self._slide(CURTAILMENT, carrier, -here.renewables_kw)

    def _restore(self, carrier: Carrier) -> None:
        kw, ordered_kw = self.kw, self.ordered_kw
        if carrier == "heat" and kw[VENT] is not ZERO:
            self.put(VENT, carrier, np.maximum(kw[VENT], -self.recovered_kw))
            self._slide(VENT, carrier, high_kw=ZERO)
        if kw[UNSERVED[carrier]] is not ZERO:
            self._slide(UNSERVED[carrier], carrier, ZERO)
        for store in self.plant.stores:
            if store.carrier == carrier and kw[store.name] is not ordered_kw[store.name]:
                ends = kw[store.name], ordered_kw[store.name]
                self._slide(store.name, carrier, np.minimum(*ends), np.maximum(*ends))
        if carrier == "electricity" and kw[CURTAILMENT] is not ordered_kw[CURTAILMENT]:
            self._slide(CURTAILMENT, carrier, high_kw=np.maximum(kw[CURTAILMENT], ordered_kw[CURTAILMENT]))

    def _take_up(self, unit: Converter) -> bool:
        """Let a converter take up its carrier's lack within its range. Says whether it had to start."""
        now_kw, lack_kw = self.kw[unit.name], self.lack_kw[unit.carrier]
        low_kw, high_kw, may_stop = self.ranges[unit.name]
        if unit.carrier == "electricity":  # beside a grid, PV and wind are curtailed before a generator comes down
            lack_kw = np.where(self.conditions.islanded, lack_kw, np.maximum(lack_kw, ZERO))
        wanted_kw = lack_kw if now_kw is ZERO else now_kw + lack_kw
        power_kw, started = within(wanted_kw, low_kw, high_kw), False
        if unit.switches:
            stops = may_stop & (wanted_kw <= TINY_KW) & (lack_kw < -DUST_KW)
            power_kw = power_kw * np.where(now_kw > 0, ~stops, lack_kw > DUST_KW)
            started = bool(np.count_nonzero((power_kw > 0) & (now_kw <= 0)))
        if unit.heat_recovery:
            self._move(unit, power_kw)
        else:
            self.put(unit.name, unit.carrier, power_kw)
        return started

    def _cut_demand(self, carrier: Carrier) -> None:
        """Charging goes first, then the chillers and heat pumps that run on the carrier, then its load."""

        def sparing_kw(unit: Converter) -> Array:
            return self.output_using_kw(unit, -self.lack_kw[carrier])

        if not np.count_nonzero(self.lack_kw[carrier] > TINY_KW):
            return
        for store in self.plant.stores:
            if store.carrier == carrier:
                self._slide(store.name, carrier, high_kw=np.maximum(self.kw[store.name], ZERO))
        users = [[u for u in self._merit[made] if u.source == carrier] for made in reversed(CARRIERS)]
        for trip in (False, True):
            for units in users:
                short = self.lack_kw[carrier] > TINY_KW
                self._back_off(units, lambda: self.lack_kw[carrier], sparing_kw, trip=trip)
                for name in (unit.name for unit in units):  # none may rise again, or they would take turns for ever
                    low_kw, high_kw, may_stop = self.ranges[name]
                    high_kw = np.where(short, self.kw[name], high_kw)
                    self.ranges[name] = Range(np.minimum(low_kw, high_kw), high_kw, may_stop)
            self._slide(UNSERVED[carrier], carrier, high_kw=self.conditions.load_kw[carrier])

    def _cut_supply(self, carrier: Carrier) -> None:
        """Discharging goes first, then the converters come down, and last they trip."""

        def needed_kw(unit: Converter) -> Array:
            return self.kw[unit.name] + self.lack_kw[carrier]

        if not np.count_nonzero(self.lack_kw[carrier] < -TINY_KW):
            return
        for store in self.plant.stores:
            if store.carrier == carrier:
                self._slide(store.name, carrier, np.minimum(self.kw[store.name], ZERO))
        for trip in (False, True):
            self._back_off(self._merit[carrier], lambda: -self.lack_kw[carrier], needed_kw, trip=trip)
        # Those that came down for a unit which then tripped go back to their orders. A surplus of dust is shaved off.
        for unit in self._merit[carrier]:
            now_kw, (low_kw, high_kw, may_stop) = self.kw[unit.name], self.ranges[unit.name]
            ordered_kw = np.minimum(self.ordered_kw[unit.name], high_kw) * (now_kw > 0 if unit.switches else 1.0)
            shaved_kw = now_kw - SHAVED_KW * (now_kw > DUST_KW) * (self.lack_kw[carrier] >= -SHAVED_KW)
            self._move(unit, power_kw := within(needed_kw(unit), shaved_kw, np.maximum(ordered_kw, now_kw)))
            self.ranges[unit.name] = Range(np.where(power_kw < now_kw, power_kw, low_kw), high_kw, may_stop)

    def _back_off(
        self,
        units: Sequence[Converter],
        excess_kw: Callable[[], Array],
        wanted_kw: Callable[[Converter], Array],
        *,
        trip: bool,
    ) -> None:
        """Lower the units while there is an excess, then stop them. A trip ignores ramps and minimum up times."""
        for unit in units:
            over, now_kw, (low_kw, high_kw, may_stop) = (
                excess_kw() > TINY_KW,
                self.kw[unit.name],
                self.ranges[unit.name],
            )
            if not np.count_nonzero(over):
                return
            power_kw = np.where(over, within(wanted_kw(unit), least_kw(unit) if trip else low_kw, now_kw), now_kw)
            self._move(unit, power_kw)
            low_kw = np.minimum(low_kw, np.where(power_kw > 0 if unit.switches else True, power_kw, high_kw))
            self.ranges[unit.name] = Range(low_kw, high_kw, may_stop)
        switching = [unit for unit in reversed(units) if unit.switches]
        for only_unordered in (True, False):
            for unit in switching:
                now_kw, (low_kw, high_kw, may_stop) = self.kw[unit.name], self.ranges[unit.name]
                allowed = self.ordered_kw[unit.name] <= 0 if only_unordered else may_stop | trip
                stays = ~(allowed & (now_kw > 0) & (excess_kw() > DUST_KW))
                self._move(unit, now_kw * stays)
                self.ranges[unit.name] = Range(low_kw * stays, high_kw * stays, may_stop)


def _less(value: Array, before: Array) -> Array:
    return value if before is ZERO else value - before
