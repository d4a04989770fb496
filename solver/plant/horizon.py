"""What a plant must serve over some steps, at what prices, and from which state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from solver.plant.units import Carrier

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# A unit's or the grid's name, and one of: the power that it gives, the power that it takes (a store's charging, the
# grid's export), or 1 while it runs.
Flow = tuple[str, Literal["out", "in", "on"]]


@dataclass(frozen=True)
class UnitState:
    """A converter's output, and for how many hours it has been on (output above zero) or off."""

    power_kw: float
    hours_in_state: float


@dataclass(frozen=True)
class State:
    """What carries over from one horizon to the next. Each store has a level.

    A converter that is left out has long been as it is in the first step: no ramp, minimum time or start cost binds it.
    """

    level_kwh: Mapping[str, float] = field(default_factory=dict)
    converters: Mapping[str, UnitState] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Limit:
    """In each step, the sum of factor * flow is at most `most_kw`, which is infinite where the limit does not apply.

    Rules, reserve and an operator's holds all take this form. `key` names the setting behind it.
    """

    kind: Literal["hold", "rule", "reserve"]
    key: str
    carrier: Carrier
    terms: tuple[tuple[Flow, Array | float], ...]
    most_kw: Array


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """A price on the horizon's highest import above `free_kw`, which is infinite in the steps that do not count."""

    free_kw: Array
    price_per_kw: float


@dataclass(frozen=True, eq=False)
class Horizon:
    """Each array has one value for each step. Steps may have any length, and may pass midnight.

    cooling_day: whether the step's whole date has 1 kWh of cooling or more (Eq. 27 or Eq. 31).
    temperature_c: for derating and COPs; with `None`, rated values hold.
    outages: by name, true in the steps where a unit or the grid cannot run. A store that is out still leaks.
    holds_kw: by name, the power at which an operator holds a unit or the grid; NaN in the steps where it is free.
    limits_kw: by name, the lowest and highest power that a unit can do for now; -inf and inf where it has no limit.
        For a converter only the highest counts, and acts as derating does. For a store the lowest (at most zero)
        limits charging, and the highest (at least zero) discharging.
    """

    hours: Array
    load_kw: Mapping[Carrier, Array]
    pv_kw: Array
    wind_kw: Array
    buy_price: Array
    sell_price: Array
    start: State
    cooling_day: Mask
    temperature_c: Array | None = None
    outages: Mapping[str, Mask] = field(default_factory=dict)
    holds_kw: Mapping[str, Array] = field(default_factory=dict)
    demand_charges: tuple[DemandCharge, ...] = ()
    limits_kw: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence["Horizon"]) -> "Horizon":
        """The parts one after another, from the first one's start, without holds and demand charges."""
        names = ("hours", "pv_kw", "wind_kw", "buy_price", "sell_price", "cooling_day")
        series: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in parts]) for name in names}
        temperatures = [each.temperature_c for each in parts if each.temperature_c is not None]
        out = dict.fromkeys(name for each in parts for name in each.outages)
        limited = dict.fromkeys(name for each in parts for name in each.limits_kw)
        ends_kw = {name: np.hstack([each.limit_kw(name) for each in parts]) for name in limited}
        return cls(
            **series,
            load_kw={
                carrier: np.concatenate([each.load_kw[carrier] for each in parts]) for carrier in parts[0].load_kw
            },
            start=parts[0].start,
            temperature_c=np.concatenate(temperatures) if len(temperatures) == len(parts) else None,
            outages={name: np.concatenate([each.is_out(name) for each in parts]) for name in out},
            limits_kw={name: (low, high) for name, (low, high) in ends_kw.items()},
        )

    @property
    def steps(self) -> int:
        return len(self.hours)

    @property
    def renewables_kw(self) -> Array:
        return self.pv_kw + self.wind_kw

    def is_out(self, name: str) -> Mask:
        return self.outages[name] if name in self.outages else np.zeros(self.steps, dtype=bool)

    def limit_kw(self, name: str) -> tuple[Array, Array]:
        """The lowest and highest power that a unit can do for now, its ratings aside."""
        return self.limits_kw.get(name) or (np.full(self.steps, -np.inf), np.full(self.steps, np.inf))

    def part(self, steps: slice | NDArray[np.intp], start: State) -> Self:
        """Some of the steps, entered in the state `start`."""
        return replace(
            self,
            **{name: values[steps] for name, values in vars(self).items() if isinstance(values, np.ndarray)},
            load_kw={carrier: load[steps] for carrier, load in self.load_kw.items()},
            start=start,
            outages={name: out[steps] for name, out in self.outages.items()},
            holds_kw={name: held[steps] for name, held in self.holds_kw.items()},
            limits_kw={name: (low[steps], high[steps]) for name, (low, high) in self.limits_kw.items()},
            demand_charges=tuple(replace(each, free_kw=each.free_kw[steps]) for each in self.demand_charges),
        )
