"""What a plant does when orders meet the loads and the weather.

Each unit follows its order as far as it physically can, and the balancing units take up the difference. They know
only physical limits, so they may pass an operating rule. Every step balances, whatever the orders.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from solver.plant.balancing import CURTAILMENT, TINY_KW, UNSERVED, VENT, Balances, Conditions
from solver.plant.following import ZERO, UnitStates, drawn_kwh, follow_converter, follow_store, links_steps, within
from solver.plant.horizon import Array, Horizon, Mask, State, UnitState
from solver.plant.ratings import hours_in_state
from solver.plant.schedule import Relaxation, Schedule
from solver.plant.units import GRID, Carrier, Plant

ByName = dict[str, Array]  # by unit or exchange; the axes are the step and the batch
TRIPS = " trips"  # after a unit's name, its column of `Orders.trips`


@dataclass(frozen=True, eq=False)
class Orders:
    """Setpoints. The last axis of each array is the step, and axes before it hold a batch.

    power_kw: by unit. One that is left out is ordered to zero. The grid takes no order.
    renewable_limit_kw: the most that PV and wind together may give.
    shed_kw: load that the plan itself gave up. It is served only from what is spare, so no store is drawn on for it.
    vented_kw: heat that the plan itself vents, as beside a boiler that must stay on. A lack of heat takes it back.
    trips: by unit, the steps in which the plan itself brings it down faster than its ramp or minimum up time allows.
    """

    power_kw: Mapping[str, Array]
    renewable_limit_kw: Array | None = None
    shed_kw: Mapping[Carrier, Array] = field(default_factory=dict)
    vented_kw: Array | None = None
    trips: Mapping[str, Mask] = field(default_factory=dict)

    @classmethod
    def of(cls, schedule: Schedule, horizon: Horizon, relaxations: Iterable[Relaxation] = ()) -> Self:
        """The orders of a plan that was made for `horizon`. PV and wind get a limit only where it curtails them.

        Only the relaxations tell a planned trip from an order that the unit cannot follow.
        """
        limit_kw = np.maximum(horizon.renewables_kw - schedule.curtailed_kw, 0.0)
        return cls(
            {name: power_kw for name, power_kw in schedule.power_kw.items() if name != GRID},
            np.where(schedule.curtailed_kw > 0, limit_kw, np.inf),
            schedule.unserved_kw,
            schedule.vented_kw,
            planned_trips(relaxations, horizon.steps),
        )


def planned_trips(relaxations: Iterable[Relaxation], steps: int) -> dict[str, Mask]:
    trips: dict[str, Mask] = {}
    for each in relaxations:
        if each.kind == "trip":
            trips.setdefault(each.limit.rpartition(".")[0], np.zeros(steps, dtype=bool))[each.step] = True
    return trips


class Supplies(NamedTuple):
    """The supply of each unit and exchange, and each store's level."""

    kw: ByName
    level_kwh: ByName


class Simulator:
    """A plant on a horizon, prepared for many runs."""

    def __init__(self, plant: Plant, horizon: Horizon) -> None:
        self.plant, self.horizon, self.conditions = plant, horizon, Conditions.of(plant, horizon)

    def run(self, orders: Orders) -> Schedule:
        """The whole horizon, from its start."""
        columns, batch = self._columns(orders, self.conditions)
        balances, levels = self.follow(columns)
        supplies = self.close(balances, levels)
        return self.schedule(self.stepwise(columns) if self.disturbed(balances).any() else supplies, batch)

    def step(self, step: int, state: State, orders: Orders) -> Schedule:
        """One step, entered in `state`. The last axis of the orders and of the result has length one."""
        here = self.conditions.at(step)
        columns, batch = self._columns(orders, here)
        balances, levels = self._follow(columns, here, *_carried(state))
        return self.schedule(self.close(balances, levels), batch)

    def after(self, step: int, state: State, schedule: Schedule) -> State:
        """The state that one result of `step` leaves."""
        hours, converters = float(self.horizon.hours[step]), {}
        for unit in self.plant.converters:
            power_kw, before = schedule.power_kw[unit.name].item(), state.converters.get(unit.name)
            held_h = np.inf if before is None else before.hours_in_state
            switched = before is not None and (before.power_kw > 0) != (power_kw > 0)
            converters[unit.name] = UnitState(power_kw, hours if switched else held_h + hours)
        return State({name: level.item() for name, level in schedule.level_kwh.items()}, converters)

    def followed(self, orders: Orders) -> Schedule:
        """Each order clipped to what its unit can do, and the levels that follow. No balance is closed."""
        columns, batch = self._columns(orders, self.conditions)
        balances, levels = self.follow(columns)
        return self.schedule(Supplies(balances.kw, levels), batch)

    def follow(self, columns: ByName) -> tuple[Balances, ByName]:
        """The open balances and the levels, once each unit has followed its orders through the horizon."""
        return self._follow(columns, self.conditions, *_carried(self.horizon.start))

    def close(self, balances: Balances, levels: ByName) -> Supplies:
        """Close all steps at once. For more than one step that is right only where `disturbed` is false."""
        balances.close()
        levels, hours = dict(levels), balances.conditions.hours
        for store in self.plant.stores:
            ordered_kw, power_kw = balances.ordered_kw[store.name], balances.kw[store.name]
            if power_kw is not ordered_kw:
                change_kwh = drawn_kwh(store, ordered_kw, hours) - drawn_kwh(store, power_kw, hours)
                levels[store.name] = levels[store.name] + change_kwh
        return Supplies(balances.kw, levels)

    def disturbed(self, balances: Balances) -> Mask:
        """For each of the batch, whether closing moved a unit in a way that later steps depend on."""
        moved: Mask = np.zeros(1, dtype=bool)
        for unit in (*self.plant.stores, *filter(links_steps, self.plant.converters)):
            ordered_kw, power_kw = balances.ordered_kw[unit.name], balances.kw[unit.name]
            if power_kw is ordered_kw:
                continue
            if getattr(unit, "ramp_kw_per_hour", 0.0) is None:
                moved = moved | ((power_kw > 0) != (ordered_kw > 0))[:-1].any(axis=0)
            else:
                moved = moved | (np.abs(power_kw - ordered_kw) > TINY_KW)[:-1].any(axis=0)
        return moved

    def stepwise(self, columns: ByName) -> Supplies:
        """Follow and close one step after another."""
        (levels, states), results = _carried(self.horizon.start), []
        for step, hours in enumerate(self.horizon.hours.tolist()):
            row = {name: values[step : step + 1] for name, values in columns.items()}
            supplies = self.close(*self._follow(row, self.conditions.at(step), levels, states))
            levels = {name: level[0] for name, level in supplies.level_kwh.items()}
            for unit in filter(links_steps, self.plant.converters):
                states[unit.name] = UnitStates.after(states.get(unit.name), supplies.kw[unit.name][0], hours)
            results.append(supplies)
        width = columns[GRID].shape[1]
        return Supplies(*(_stacked(rows, width) for rows in zip(*results, strict=True)))

    def schedule(self, supplies: Supplies, batch: tuple[int, ...]) -> Schedule:
        kw, steps = supplies.kw, max(len(values) if values.ndim else 1 for values in supplies.kw.values())
        shape = (*batch, steps)

        def turned(values: Array) -> Array:
            if values is ZERO:
                return np.zeros(shape, order="F")  # laid out like the rest, which is faster to combine
            return values.T.reshape(shape) if values.size == math.prod(shape) else values.T.ravel() + np.zeros(shape)

        return Schedule(
            {name: turned(kw[name]) for name in (*self.plant.units, GRID)},
            {name: turned(level) for name, level in supplies.level_kwh.items()},
            0.0 - turned(kw[VENT]),
            0.0 - turned(kw[CURTAILMENT]),
            {carrier: turned(kw[name]) for carrier, name in UNSERVED.items()},
        )

    def _columns(self, orders: Orders, here: Conditions) -> tuple[ByName, tuple[int, ...]]:
        """The orders as supplies with the step first, and the shape of their batch."""
        if unknown := orders.power_kw.keys() - self.plant.units.keys() - {GRID}:
            raise ValueError(f"orders for units that the plant does not have: {', '.join(sorted(unknown))}")
        given = {name: orders.power_kw.get(name, ZERO) for name in self.plant.units} | {GRID: ZERO}
        given |= {UNSERVED[carrier]: kw for carrier, kw in orders.shed_kw.items() if np.count_nonzero(kw)}
        given |= {name + TRIPS: steps.astype(float) for name, steps in orders.trips.items()}
        if orders.vented_kw is not None and np.count_nonzero(orders.vented_kw):
            given[VENT] = -orders.vented_kw
        if orders.renewable_limit_kw is not None:
            given[CURTAILMENT] = orders.renewable_limit_kw - here.renewables_kw[:, 0]
        steps = len(here.hours)
        shapes = {np.shape(kw) for kw in (*given.values(), *orders.shed_kw.values())}
        shape = (steps,) if shapes <= {(), (steps,)} else np.broadcast_shapes((steps,), *shapes)
        if shape[-1] != steps:
            raise ValueError(f"the orders have {shape[-1]} steps, where {steps} are simulated")
        zeros = np.zeros(shape)
        return {name: (kw + zeros).reshape(-1, steps).T for name, kw in given.items()}, shape[:-1]

    def _follow(
        self, columns: ByName, here: Conditions, levels: ByName, states: Mapping[str, UnitStates | None]
    ) -> tuple[Balances, ByName]:
        balances, ends = Balances(self.plant, here), {}
        for store in self.plant.stores:
            order_kw = within(columns[store.name], here.low_kw[store.name], here.high_kw[store.name])
            power_kw, ends[store.name] = follow_store(store, order_kw, here.hours, levels[store.name])
            balances.put(store.name, store.carrier, power_kw)
        for unit in self.plant.converters:
            name, trips = unit.name, columns.get(unit.name + TRIPS, ZERO)
            power_kw, balances.ranges[name] = follow_converter(
                unit, columns[name], here.high_kw[name], here.hours, states.get(name), trips
            )
            balances.put(name, unit.carrier, power_kw)
        for carrier, name in UNSERVED.items():
            if name in columns:
                balances.put(name, carrier, within(columns[name], ZERO, here.load_kw[carrier]))
        if VENT in columns:
            balances.put(VENT, "heat", np.minimum(columns[VENT], ZERO))
        if CURTAILMENT in columns:
            balances.put(CURTAILMENT, "electricity", within(columns[CURTAILMENT], -here.renewables_kw, ZERO))
        balances.kw[GRID] = np.zeros_like(columns[GRID])
        return balances, ends


def simulate(plant: Plant, horizon: Horizon, orders: Orders) -> Schedule:
    """What the plant does with these orders. The orders of a checked plan reproduce it."""
    return Simulator(plant, horizon).run(orders)


def state_after(plant: Plant, horizon: Horizon, schedule: Schedule, steps: int) -> State:
    """The plant once the first `steps` steps of one schedule are over."""
    if steps == 0:
        return horizon.start
    converters = {}
    for unit in plant.converters:
        output_kw = schedule.power_kw[unit.name][:steps]
        held_h = hours_in_state(output_kw, horizon.hours[:steps], horizon.start.converters.get(unit.name))
        converters[unit.name] = UnitState(float(output_kw[-1]), float(held_h[-1]))
    return State({store.name: float(schedule.level_kwh[store.name][steps - 1]) for store in plant.stores}, converters)


def _carried(state: State) -> tuple[ByName, dict[str, UnitStates | None]]:
    levels = {name: np.array([level], float) for name, level in state.level_kwh.items()}
    return levels, {name: UnitStates.of(each) for name, each in state.converters.items()}


def _stacked(rows: tuple[ByName, ...], width: int) -> ByName:
    stacked = {name: np.empty((len(rows), width)) for name in rows[0]}
    for step, row in enumerate(rows):
        for name, values in row.items():
            stacked[name][step] = values
    return stacked
