"""What the plant does in each step, and which limits were relaxed for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from solver.plant.horizon import Array, Flow
from solver.plant.units import Carrier

RelaxationKind = Literal["final_level", "reserve", "rule", "band", "load", "hold", "trip"]


@dataclass(frozen=True, eq=False)
class Schedule:
    """The last axis of each array is the step. Axes before it hold many schedules at once.

    power_kw: each unit by name, and always `grid`. Positive when a store discharges and when the site buys.
    level_kwh: each store, at the step's end.
    """

    power_kw: Mapping[str, Array]
    level_kwh: Mapping[str, Array]
    vented_kw: Array
    curtailed_kw: Array
    unserved_kw: Mapping[Carrier, Array]

    @classmethod
    def joined(cls, parts: Sequence["Schedule"]) -> "Schedule":
        """The parts, one after another."""
        return cls(
            {name: np.concatenate([each.power_kw[name] for each in parts]) for name in parts[0].power_kw},
            {name: np.concatenate([each.level_kwh[name] for each in parts]) for name in parts[0].level_kwh},
            np.concatenate([each.vented_kw for each in parts]),
            np.concatenate([each.curtailed_kw for each in parts]),
            {
                carrier: np.concatenate([each.unserved_kw[carrier] for each in parts])
                for carrier in parts[0].unserved_kw
            },
        )

    def flow(self, flow: Flow) -> Array:
        power_kw, way = self.power_kw[flow[0]], flow[1]
        if way == "on":
            return (power_kw > 0).astype(float)
        return np.maximum(power_kw if way == "out" else -power_kw, 0.0)

    def mapped(self, change: Callable[[Array], Array]) -> "Schedule":
        """The schedule with `change` applied to each of its arrays."""
        return Schedule(
            {name: change(values) for name, values in self.power_kw.items()},
            {name: change(values) for name, values in self.level_kwh.items()},
            change(self.vented_kw),
            change(self.curtailed_kw),
            {carrier: change(values) for carrier, values in self.unserved_kw.items()},
        )


@dataclass(frozen=True)
class Relaxation:
    """One limit that is not kept in one step.

    kind: `band` is a store outside `min_soc`..`max_soc`; `trip` is a converter that had to come down faster than
        its ramp or minimum up time allows, because nothing could take its output.
    limit: the setting, such as `battery.final_soc`; for load, the input's name, such as `cooling_load_kw`.
    amount: kWh for `final_level` and `band`, else kW.
    cause: the limits that forced it, in an operator's words.
    """

    kind: RelaxationKind
    limit: str
    step: int
    carrier: Carrier
    amount: float
    cause: str = ""
