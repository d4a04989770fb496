"""A site's converters, stores and grid connection, as plain data. Powers are kW of output."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, get_args

Carrier = Literal["electricity", "heat", "cooling"]
CARRIERS: tuple[Carrier, ...] = get_args(Carrier)
LOAD_NAMES: dict[Carrier, str] = {"electricity": "electric", "heat": "heat", "cooling": "cooling"}  # as in keys
GRID = "grid"


class Kind(NamedTuple):
    """The carrier that a kind of unit supplies, and what it runs on. A store runs on nothing."""

    carrier: Carrier
    source: Carrier | Literal["fuel"] | None = None


# Within a carrier, converters take the role `balance` in this order.
KINDS: dict[str, Kind] = {
    "gas_turbine": Kind("electricity", "fuel"),
    "gas_boiler": Kind("heat", "fuel"),
    "heat_pump": Kind("heat", "electricity"),
    "electric_chiller": Kind("cooling", "electricity"),
    "gas_chiller": Kind("cooling", "fuel"),
    "absorption_chiller": Kind("cooling", "heat"),
    "battery": Kind("electricity"),
    "heat_store": Kind("heat"),
    "cold_store": Kind("cooling"),
}


@dataclass(frozen=True)
class Unit:
    name: str
    kind: str

    @cached_property
    def carrier(self) -> Carrier:
        return KINDS[self.kind].carrier


@dataclass(frozen=True)
class Converter(Unit):
    """A machine that turns fuel or one carrier into another. It is on when its output is above zero.

    efficiency: output over input at full load; for a chiller or a heat pump, its COP.
    heat_recovery: the share of input less output that comes back as heat (Eq. 13).
    min_kw: output is zero or at least this. Start cost and minimum times need it above zero.
    ramp_kw_per_hour: from one step to the next, output moves by at most this times the later step's length.
        Output may always rise to `min_kw`, and stop from it. An outage stops the unit at once,
        whatever the ramp and the minimum up time, and derating pulls it down likewise.
    part_load: (share of `max_kw`, efficiency) points below full load, by rising share. Input is linear between
        the origin, these points and full load.
    efficiency_by_temperature: (outdoor degrees C, full-load efficiency) points, by rising temperature. They scale the
        whole curve, and the end points hold beyond them. With no temperature, `efficiency` holds.
    derate_per_c: the share of `max_kw` lost for each degree above `derate_above_c`.
    """

    max_kw: float
    efficiency: float
    heat_recovery: float = 0.0
    om_per_kwh: float = 0.0
    min_kw: float = 0.0
    start_cost: float = 0.0
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    ramp_kw_per_hour: float | None = None
    part_load: tuple[tuple[float, float], ...] = ()
    efficiency_by_temperature: tuple[tuple[float, float], ...] = ()
    derate_per_c: float = 0.0
    derate_above_c: float = 15.0

    @cached_property
    def source(self) -> Carrier | Literal["fuel"]:
        return KINDS[self.kind].source or "fuel"

    @cached_property
    def switches(self) -> bool:
        """Whether being off differs from running at no output. If not, it counts as running, also for reserve."""
        return bool(self.min_kw or self.start_cost or self.min_up_hours or self.min_down_hours)


@dataclass(frozen=True)
class Store(Unit):
    """Eq. 16-19. Rates and `*_soc` are shares of capacity. Over h hours the level loses loss_per_hour * h of itself."""

    capacity_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    loss_per_hour: float
    max_charge_per_hour: float
    max_discharge_per_hour: float
    min_soc: float
    max_soc: float
    final_soc: float


@dataclass(frozen=True)
class Gas:
    price_per_m3: float
    kwh_per_m3: float
    co2_kg_per_m3: float


@dataclass(frozen=True)
class Grid:
    max_import_kw: float
    max_export_kw: float
    co2_kg_per_kwh: float
    efficiency: float


@dataclass(frozen=True)
class Rules:
    """The paper's operating rules (Eq. 20, 26-29, 31), on each kind's total. `None` switches a rule off."""

    turbine_min_load_share: float | None = None
    turbine_max_load_share: float | None = None
    turbine_max_load_share_without_cooling: float | None = None
    battery_max_load_share: float | None = None
    grid_max_load_share: float | None = None
    grid_max_turbine_share: float | None = None
    heat_store_max_load_share: float | None = None


@dataclass(frozen=True)
class Reserve:
    """Upward headroom against forecast error, as shares of each load and of PV and wind."""

    electric_load_share: float = 0.0
    renewables_share: float = 0.0
    heat_load_share: float = 0.0
    cooling_load_share: float = 0.0


@dataclass(frozen=True)
class Plant:
    converters: tuple[Converter, ...] = ()
    stores: tuple[Store, ...] = ()
    grid: Grid | None = None
    gas: Gas | None = None
    pv_om_per_kwh: float = 0.0
    wind_om_per_kwh: float = 0.0
    rules: Rules = field(default_factory=Rules)
    reserve: Reserve = field(default_factory=Reserve)

    @cached_property
    def units(self) -> dict[str, Converter | Store]:
        return {unit.name: unit for unit in self.converters} | {unit.name: unit for unit in self.stores}

    @cached_property
    def leads(self) -> set[str]:
        """The converters that balance their carrier while nothing is out."""
        orders = (self.balancing_order(carrier) for carrier in CARRIERS if carrier != "electricity" or not self.grid)
        return {order[0].name for order in orders if order}

    @property
    def fuel_price(self) -> float:
        """Of a kWh."""
        return self.gas.price_per_m3 / self.gas.kwh_per_m3 if self.gas else 0.0

    @property
    def fuel_co2_kg(self) -> float:
        """Of a kWh."""
        return self.gas.co2_kg_per_m3 / self.gas.kwh_per_m3 if self.gas else 0.0

    def names(self, kind: str) -> list[str]:
        return list(self._names.get(kind, ()))

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        return {kind: [name for name, unit in self.units.items() if unit.kind == kind] for kind in KINDS}

    def balancing_order(self, carrier: Carrier) -> list[Converter]:
        """The carrier's converters as they take the role `balance`: by kind, then those with no minimum output first.

        For electricity the grid comes before them all.
        """
        return list(self.merit_orders[carrier])

    def balancing_candidates(self, carrier: Carrier) -> list[str]:
        """The devices that may take the role `balance`, in order. A unit that is rated at zero never does."""
        grid = [GRID] if carrier == "electricity" and self.grid else []
        return grid + [unit.name for unit in self.balancing_order(carrier) if unit.max_kw > 0]

    def balancing_device(self, carrier: Carrier, bound: Container[str], power_kw: Callable[[str], float]) -> str | None:
        """The device that balances a carrier in a step, and holds its reserve: the first that runs, or else the first.

        bound: the devices that are out or held. They follow, since `balance` would let them move.
        """
        usable = [name for name in self.balancing_candidates(carrier) if name not in bound]
        running = [name for name in usable if not self.switches(name) or power_kw(name) > 0]
        return next(iter(running or usable), None)

    def switches(self, name: str) -> bool:
        """Whether a device has to be started. The grid and the stores are always there."""
        unit = self.units.get(name)
        return isinstance(unit, Converter) and unit.switches

    @cached_property
    def merit_orders(self) -> dict[Carrier, list[Converter]]:
        ranked = sorted(self.converters, key=lambda unit: (list(KINDS).index(unit.kind), unit.switches))
        return {carrier: [unit for unit in ranked if unit.carrier == carrier] for carrier in CARRIERS}
