"""Genes to schedules and back, for a whole swarm at once.

Inside, the step is the first axis and the particle the last, so that one step of the swarm is contiguous.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from solver.day import Array
from solver.schedule import Schedule
from solver.search.balance import Balance, balanced, grid_span, least_grid_kw
from solver.search.bounds import Bounds, GivenUp, at_step, bounds
from solver.search.corridor import Corridor
from solver.search.demands import Demands
from solver.search.machines import Machines, Memory, Window
from solver.search.mending import Mender, Setpoints
from solver.search.span import Span, genes_for, leanings

ABSORPTION, TURBINE, BATTERY, HEAT_STORE, CURTAILMENT = range(5)
OFF_BELOW = -0.6  # a turbine with a minimum output is off where its gene leans lower than this


class Decoded(NamedTuple):
    """`schedules` has a row for each particle. `direct` says that no step had to be mended."""

    schedules: Schedule
    tripped_kw: Array | float
    direct: bool


class Decoder:
    """Every schedule balances and keeps the physical limits, whatever the genes.

    A particle is a row of `kinds * steps` genes, kind by kind. There are four kinds, and a fifth for curtailment on a
    day with a negative price, the only case in which curtailing by choice can pay.
    """

    def __init__(self, asked: Demands, given_up: GivenUp = GivenUp.NOTHING) -> None:
        self._asked, self._given_up = asked, given_up
        self._machines = Machines(asked.plant)
        self._limits = bounds(asked, self._machines, given_up)
        self._strict = self._limits if given_up is GivenUp.NOTHING else bounds(asked, self._machines, GivenUp.NOTHING)
        self._corridors = (self._limits.battery, self._limits.heat_store)
        self._start_kwh = (asked.battery.start_kwh, asked.heat_store.start_kwh)
        self._store_spans = [Span.around(it.low_kwh, np.zeros(()), it.high_kwh) for it in self._corridors]
        day = asked.day
        self._curtails = ((np.minimum(day.buy_price, day.sell_price) < 0) & (day.pv_kw + day.wind_kw > 0))[:, None]
        self._tiles: dict[int, Array] = {}
        self.steps = day.steps
        self.kinds = 5 if self._curtails.any() else 4
        self.size = self.kinds * self.steps

    def decode(self, genes: Array) -> Decoded:
        leaning = leanings(np.ascontiguousarray(genes.T)).reshape(self.kinds, self.steps, len(genes))
        draws_kwh = [span.value(leaning[BATTERY + store]) for store, span in enumerate(self._store_spans)]
        if not self._machines.remembers and (whole := self._all_steps(leaning, draws_kwh)):
            return Decoded(self._complete(*whole, leaning), 0.0, direct=True)
        points, levels_kwh, tripped_kw = self._step_by_step(leaning, draws_kwh)
        return Decoded(self._complete(points, levels_kwh, leaning), tripped_kw.T, direct=False)

    def encode(self, schedule: Schedule) -> Array:
        """Genes for a feasible schedule. They decode to the same one, less any needless venting or curtailment."""
        machines, limits = self._machines, self._limits
        turbine_kw, absorption_kw = schedule.gas_turbine_kw[:, None], schedule.absorption_chiller_kw[:, None]
        stores_kw = (schedule.battery_kw[:, None], schedule.heat_store_kw[:, None])
        balance = Balance(machines, limits, *stores_kw)
        memory, windows = Memory.at_start(self._asked.day.start.turbine), []
        for step, (here, *_) in enumerate(self._ladders):
            window = machines.window(memory, here.hours, here.capacity_kw, here.trip_kw)
            windows.append([np.reshape(column, 1) for column in window])
            memory = Memory.after(memory, turbine_kw[step], here.hours)
        window = Window(*(np.array(column) for column in zip(*windows, strict=True)))
        turbine = balance.turbine_span(*balance.turbine_range(), window).leaning(turbine_kw)
        if machines.switches:
            turbine = np.where(turbine_kw > 0, np.where(turbine < 0, turbine * -OFF_BELOW * 0.9, turbine), -1.0)
        grid_kw = schedule.grid_kw[:, None]
        leaning = [
            balance.absorption_span(turbine_kw, machines.recovered_kw(turbine_kw)).leaning(absorption_kw),
            turbine,
            *(self._store_spans[i].leaning(self._corridors[i].draw_kwh(stores_kw[i])) for i in range(2)),
            grid_span(self._strict, grid_kw - schedule.curtailed_kw[:, None], turbine_kw).leaning(grid_kw),
        ]
        return genes_for(np.concatenate(leaning[: self.kinds])).ravel().clip(0.0, 1.0)

    @cached_property
    def _ladders(self) -> list[list[Bounds]]:
        """For each step, the decoder's own bounds and then ever wider ones."""
        wider = [bounds(self._asked, self._machines, more) for more in GivenUp if more > self._given_up]
        return [[at_step(limits, step) for limits in (self._limits, *wider)] for step in range(self.steps)]

    def _all_steps(self, leaning: Array, draws_kwh: list[Array]) -> tuple[Setpoints, Array] | None:
        """The usual way, when only the stores link the steps. `None` if some step needs mending."""
        limits = self._limits
        kept_kwh, levels_kwh = self._walk_stores(np.stack(draws_kwh, axis=1))
        drawn_kwh = kept_kwh - levels_kwh
        stores_kw = [store.power_kw(drawn_kwh[:, index]) for index, store in enumerate(self._corridors)]
        window = self._machines.window(None, limits.hours, limits.capacity_kw, limits.trip_kw)
        points, fits = self._dispatch(limits, leaning, stores_kw, window, running=None)
        return (points, levels_kwh) if fits else None

    def _walk_stores(self, draws_kwh: Array) -> tuple[Array, Array]:
        """Both stores' levels before and after each draw, held inside their corridors. Axes: step, store, particle."""
        particles = draws_kwh.shape[-1]
        if particles not in self._tiles:  # NumPy is twice as quick on small arrays when it need not broadcast
            columns = np.array([[it.keep, it.floor_kwh, it.ceiling_kwh] for it in self._corridors])
            self._tiles[particles] = np.repeat(columns.transpose(1, 2, 0, 3), particles, axis=-1)
        kept_kwh, levels_kwh = np.empty_like(draws_kwh), np.empty_like(draws_kwh)
        before = np.array(self._start_kwh)[:, None]
        rows = zip(*self._tiles[particles], draws_kwh, kept_kwh, levels_kwh, strict=True)
        for keep, floor, ceiling, draw, kept, level in rows:
            np.multiply(before, keep, out=kept)
            np.subtract(kept, draw, out=level)
            np.maximum(level, floor, out=level)
            before = np.minimum(level, ceiling, out=level)
        return kept_kwh, levels_kwh

    def _step_by_step(self, leaning: Array, draws_kwh: list[Array]) -> tuple[Setpoints, Array, Array]:
        machines, particles = self._machines, leaning.shape[-1]
        decided = np.empty((len(Setpoints._fields), self.steps, particles))
        levels_kwh, tripped_kw = np.empty((self.steps, 2, particles)), np.zeros((self.steps, particles))
        before_kwh = np.array(self._start_kwh)[:, None]
        memory = Memory.at_start(self._asked.day.start.turbine)
        for step, ladder in enumerate(self._ladders):
            limits = ladder[0]
            stores: tuple[Corridor, Corridor] = (limits.battery, limits.heat_store)
            kept_kwh = (before_kwh[0] * stores[0].keep, before_kwh[1] * stores[1].keep)
            stores_kw = [it.power_kw(it.held(kept_kwh[i], draws_kwh[i][step])) for i, it in enumerate(stores)]
            window = machines.window(memory, limits.hours, limits.capacity_kw, limits.trip_kw)
            running = None if memory is None else memory.power_kw > 0
            points, fits = self._dispatch(limits, leaning[:, step], stores_kw, window, running)
            if not fits:
                points = Mender(machines, window, kept_kwh).mend(points, ladder)
                stopped = window.may_stop & (points.turbine_kw == 0)
                tripped_kw[step] = np.maximum(window.low_kw - points.turbine_kw, 0.0) * ~stopped
            decided[:, step] = points
            levels_kwh[step, 0] = kept_kwh[0] - stores[0].draw_kwh(points.battery_kw)
            levels_kwh[step, 1] = kept_kwh[1] - stores[1].draw_kwh(points.heat_store_kw)
            before_kwh = levels_kwh[step]
            memory = Memory.after(memory, points.turbine_kw, limits.hours)
        return Setpoints(*decided), levels_kwh, tripped_kw

    def _dispatch(
        self, limits: Bounds, leaning: Array, stores_kw: list[Array], window: Window, running: Array | None
    ) -> tuple[Setpoints, bool]:
        """Set the turbine and then the absorption chiller, and say whether every particle balances."""
        balance = Balance(self._machines, limits, *stores_kw)
        low_kw, high_kw = balance.turbine_range()
        span, turbine = balance.turbine_span(low_kw, high_kw, window), leaning[TURBINE]
        if self._machines.switches:
            wished = turbine >= OFF_BELOW
            if limits.keep_running:
                wished |= True if running is None else running
            stretched = np.maximum(np.minimum(turbine, turbine / (-OFF_BELOW * 0.9)), -1.0)
            turbine_kw = span.value(stretched) * balance.runs(wished, low_kw, high_kw, window)
        else:
            turbine_kw = span.value(turbine)
        recovered_kw = self._machines.recovered_kw(turbine_kw)
        absorption_kw = balance.absorption_span(turbine_kw, recovered_kw).value(leaning[ABSORPTION])
        points = Setpoints.serving(absorption_kw, turbine_kw, *stores_kw)
        return points, balanced(balance.lacks(turbine_kw, recovered_kw, absorption_kw))

    def _complete(self, points: Setpoints, levels_kwh: Array, leaning: Array) -> Schedule:
        """The electric chiller, the boiler or the vent, and the grid close the balances."""
        machines, limits, asked, day = self._machines, self._strict, self._asked, self._asked.day
        chilled_kw = limits.cooling_kw - points.shed_cooling_kw - points.absorption_kw
        heat_kw = limits.heat_kw - points.shed_heat_kw + points.absorption_kw * (1 / machines.absorption_cop)
        heat_kw -= machines.recovered_kw(points.turbine_kw) + points.heat_store_kw
        need_kw = chilled_kw * (1 / machines.electric_cop) + (asked.electric_kw[:, None] - limits.renewables_kw)
        need_kw -= points.turbine_kw + points.battery_kw + points.shed_electric_kw
        grid_kw = least_grid_kw(limits, need_kw, points.turbine_kw)
        if self.kinds > CURTAILMENT:
            chosen_kw = grid_span(limits, need_kw, points.turbine_kw).value(leaning[CURTAILMENT])
            grid_kw = np.where(self._curtails, chosen_kw, grid_kw)
        boiler_kw = np.maximum(heat_kw, 0.0)
        return Schedule(
            gas_turbine_kw=points.turbine_kw.T,
            gas_boiler_kw=boiler_kw.T,
            absorption_chiller_kw=points.absorption_kw.T,
            electric_chiller_kw=chilled_kw.T,
            battery_kw=points.battery_kw.T,
            heat_store_kw=points.heat_store_kw.T,
            grid_kw=grid_kw.T,
            heat_vented_kw=(boiler_kw - heat_kw).T,
            curtailed_kw=(grid_kw - need_kw).T,
            battery_kwh=levels_kwh[:, 0].T,
            heat_store_kwh=levels_kwh[:, 1].T,
            unserved_electric_kw=points.shed_electric_kw.T + (day.electric_load_kw - asked.electric_kw),
            unserved_heat_kw=points.shed_heat_kw.T + (day.heat_load_kw - asked.heat_kw),
            unserved_cooling_kw=points.shed_cooling_kw.T + (day.cooling_load_kw - limits.cooling_kw[:, 0]),
        )
