"""The shortcut for days on which only the stores link one step to the next."""

import numpy as np

from solver.day import Array
from solver.search.bounds import Bounds, reshaped
from solver.search.machines import Machines
from solver.search.span import Span


class Tiled:
    """A day's bounds, repeated for each particle: NumPy is twice as quick on small arrays if it need not broadcast."""

    def __init__(self, limits: Bounds, machines: Machines, particles: int) -> None:
        self.limits = reshaped(limits, lambda column: np.repeat(column, particles, axis=1))
        self.stores = (self.limits.battery, self.limits.heat_store)
        self.spans = [Span.around(store.low_kwh, np.zeros(()), store.high_kwh) for store in self.stores]
        self.free_window = machines.window(None, self.limits.turbine)
        columns = np.array([[store.keep, store.floor_kwh, store.ceiling_kwh] for store in self.stores])
        self._rows = [tuple(row) for row in np.ascontiguousarray(columns.transpose(2, 1, 0, 3))]

    def walk_stores(self, start_kwh: Array, draws_kwh: Array) -> tuple[Array, Array]:
        """Both stores' draws and levels, held inside their corridors. The axes are step, store and particle."""
        kept_kwh, levels_kwh, before = np.empty_like(draws_kwh), np.empty_like(draws_kwh), start_kwh
        for (keep, floor, ceiling), draw, kept, level in zip(self._rows, draws_kwh, kept_kwh, levels_kwh, strict=True):
            np.multiply(before, keep, kept)
            np.subtract(kept, draw, level)
            np.maximum(level, floor, out=level)
            before = np.minimum(level, ceiling, out=level)
        return kept_kwh - levels_kwh, levels_kwh
