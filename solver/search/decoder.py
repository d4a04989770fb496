"""Genes to schedules and back, for a whole swarm at once.

Inside, the step is the first axis and the particle the last, so that one step of the swarm is contiguous.
"""

from functools import cached_property, lru_cache, partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from solver.day import Array, Mask
from solver.schedule import Schedule
from solver.search.balance import Balance, balanced, grid_span, least_grid_kw
from solver.search.bounds import Bounds, GivenUp, bounds, reshaped
from solver.search.corridor import Corridor
from solver.search.demands import Demands
from solver.search.machines import Machines, Memory, Window
from solver.search.mending import Mender, Setpoints
from solver.search.span import NOISE, genes_for, leanings
from solver.search.tiled import Tiled

ABSORPTION, TURBINE, BATTERY, HEAT_STORE, CURTAILMENT = range(5)
# A turbine that switches is off where its gene leans below the first, and at its lowest from there to the second.
OFF_BELOW, LOWEST_BELOW = -0.6, -0.54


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
        self._start_kwh = np.array([[asked.battery.start_kwh], [asked.heat_store.start_kwh]])
        leaves_band = self._limits.battery.leaves_band or self._limits.heat_store.leaves_band
        self._only_stores_link = not (self._machines.remembers or leaves_band)
        day = asked.day
        self._curtails = ((np.minimum(day.buy_price, day.sell_price) < 0) & (day.pv_kw + day.wind_kw > 0))[:, None]
        self._tiled = lru_cache(maxsize=4)(partial(Tiled, self._limits, self._machines))
        self.steps = day.steps
        self.kinds = 5 if self._curtails.any() else 4
        self.size = self.kinds * self.steps

    def decode(self, genes: Array) -> Decoded:
        leaning = leanings(np.ascontiguousarray(genes.T)).reshape(self.kinds, self.steps, len(genes))
        tiled = self._tiled(len(genes))
        draws_kwh = [span.value(leaning[BATTERY + store]) for store, span in enumerate(tiled.spans)]
        if self._only_stores_link and (whole := self._all_steps(tiled, leaning, draws_kwh)):
            return Decoded(self._complete(*whole, leaning), 0.0, direct=True)
        points, levels_kwh, tripped_kw = self._step_by_step(leaning, draws_kwh)
        return Decoded(self._complete(points, levels_kwh, leaning), tripped_kw.T, direct=False)

    def encode(self, schedule: Schedule) -> Array:
        """Genes for a feasible schedule. They decode to the same one, less any needless venting or curtailment."""
        machines, limits, tiled = self._machines, self._limits, self._tiled(1)
        turbine_kw = np.where(schedule.gas_turbine_kw > NOISE, schedule.gas_turbine_kw, 0.0)[:, None]
        absorption_kw = schedule.absorption_chiller_kw[:, None]
        stores_kw = (schedule.battery_kw[:, None], schedule.heat_store_kw[:, None])
        balance = Balance(machines, limits, *stores_kw)
        turbine = balance.turbine_span(*balance.turbine_range(), self._windows(turbine_kw)).leaning(turbine_kw)
        if machines.switches:
            turbine = np.where(turbine_kw > 0, np.maximum(turbine, turbine * -LOWEST_BELOW), -1.0)
        grid_kw = schedule.grid_kw[:, None]
        leaning = [
            balance.with_turbine(turbine_kw).absorption_span().leaning(absorption_kw),
            turbine,
            *(tiled.spans[i].leaning(tiled.stores[i].draw_kwh(stores_kw[i])) for i in range(2)),
            grid_span(self._strict, grid_kw - schedule.curtailed_kw[:, None], turbine_kw).leaning(grid_kw),
        ]
        return genes_for(np.concatenate(leaning[: self.kinds])).ravel().clip(0.0, 1.0)

    def widths_kw(self) -> Array:
        """How wide a range each of the four kinds of gene can span, in each step."""
        limits = self._limits
        widths = [limits.absorption_max_kw - limits.absorption_min_kw, limits.turbine_max_kw - limits.turbine_min_kw]
        widths += [it.power_kw(it.high_kwh) - it.power_kw(it.low_kwh) for it in (limits.battery, limits.heat_store)]
        return np.hstack(widths).T

    def _windows(self, turbine_kw: Array) -> Window:
        """What the turbine could do in each step of one schedule."""
        memory, rows = Memory.at_start(self._asked.day.start.turbine), []
        for step in range(self.steps):
            here = reshaped(self._limits.turbine, itemgetter(step))
            rows.append(self._machines.window(memory, here))
            memory = Memory.after(memory, turbine_kw[step], here.hours)
        return Window(*map(np.array, zip(*rows, strict=True)))

    @cached_property
    def _ladders(self) -> list[list[Bounds]]:
        """For each step, the decoder's own bounds and then ever wider ones."""
        wider = [bounds(self._asked, self._machines, more) for more in GivenUp if more > self._given_up]
        return [
            [reshaped(limits, itemgetter((step, 0, ...))) for limits in (self._limits, *wider)]
            for step in range(self.steps)
        ]

    def _all_steps(self, tiled: Tiled, leaning: Array, draws_kwh: list[Array]) -> tuple[Setpoints, Array] | None:
        """The usual way, when only the stores link the steps. `None` if some step needs mending."""
        drawn_kwh, levels_kwh = tiled.walk_stores(self._start_kwh, np.stack(draws_kwh, axis=1))
        stores_kw = [store.power_kw(drawn_kwh[:, index].copy()) for index, store in enumerate(tiled.stores)]
        points, fits = self._dispatch(tiled.limits, leaning, stores_kw, tiled.free_window, running=None)
        return (points, levels_kwh) if fits else None

    def _step_by_step(self, leaning: Array, draws_kwh: list[Array]) -> tuple[Setpoints, Array, Array]:
        machines, particles = self._machines, leaning.shape[-1]
        decided = np.empty((len(Setpoints._fields), self.steps, particles))
        levels_kwh, tripped_kw = np.empty((self.steps, 2, particles)), np.zeros((self.steps, particles))
        before_kwh = self._start_kwh
        memory = Memory.at_start(self._asked.day.start.turbine)
        for step, ladder in enumerate(self._ladders):
            limits = ladder[0]
            stores: tuple[Corridor, Corridor] = (limits.battery, limits.heat_store)
            kept_kwh = (before_kwh[0] * stores[0].keep, before_kwh[1] * stores[1].keep)
            stores_kw = [it.power_kw(it.held(kept_kwh[i], draws_kwh[i][step])) for i, it in enumerate(stores)]
            window = machines.window(memory, limits.turbine)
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
            memory = Memory.after(memory, points.turbine_kw, limits.turbine.hours)
        return Setpoints(*decided), levels_kwh, tripped_kw

    def _dispatch(
        self, limits: Bounds, leaning: Array, stores_kw: list[Array], window: Window, running: Mask | None
    ) -> tuple[Setpoints, bool]:
        """Set the turbine and then the absorption chiller, and say whether every particle balances."""
        balance = Balance(self._machines, limits, *stores_kw)
        low_kw, high_kw = balance.turbine_range()
        span, turbine = balance.turbine_span(low_kw, high_kw, window), leaning[TURBINE]
        if self._machines.switches:
            wished = turbine >= OFF_BELOW
            if limits.keep_running:
                wished |= True if running is None else running
            stretched = np.maximum(np.minimum(turbine, turbine / -LOWEST_BELOW), -1.0)
            turbine_kw = span.value(stretched) * balance.runs(wished, low_kw, high_kw, window)
        else:
            turbine_kw = span.value(turbine)
        remainder = balance.with_turbine(turbine_kw)
        absorption_kw = remainder.absorption_span().value(leaning[ABSORPTION])
        return Setpoints.serving(absorption_kw, turbine_kw, *stores_kw), balanced(remainder.lacks(absorption_kw))

    def _complete(self, points: Setpoints, levels_kwh: Array, leaning: Array) -> Schedule:
        """The electric chiller, the boiler or the vent, and the grid close the balances."""
        machines, asked, day = self._machines, self._asked, self._asked.day
        limits = self._strict if self._given_up else self._tiled(leaning.shape[-1]).limits
        chilled_kw = limits.cooling_kw - points.shed_cooling_kw - points.absorption_kw
        heat_kw = limits.heat_kw - points.shed_heat_kw + points.absorption_kw * (1 / machines.absorption_cop)
        heat_kw -= machines.recovered_kw(points.turbine_kw) + points.heat_store_kw
        need_kw = chilled_kw * (1 / machines.electric_cop) + (asked.electric_kw - day.pv_kw - day.wind_kw)[:, None]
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
