"""The machines of a site, as plain data. Powers are kW of output; `None` means that the site has no such machine."""

from dataclasses import dataclass, field
from typing import Literal, get_args

Device = Literal["gas_turbine", "gas_boiler", "absorption_chiller", "electric_chiller", "battery", "heat_store", "grid"]
DEVICES: tuple[Device, ...] = get_args(Device)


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
class GasTurbine:
    """A generator with heat recovery. It is on when its output is above zero.

    min_kw: output is zero or at least this. Start cost and minimum times need it above zero.
    ramp_kw_per_hour: from one step to the next, output moves by at most this times the later step's length.
        Output may always rise to `min_kw`, and stop from it. An outage stops the turbine at once,
        whatever the ramp and the minimum up time, and derating pulls it down likewise.
    part_load: (share of `max_kw`, efficiency) points below full load, by rising share. Fuel is linear between
        the origin, these points and full load, where `efficiency` holds.
    derate_per_c: the share of `max_kw` lost for each degree above `derate_above_c`.
    """

    max_kw: float
    efficiency: float
    heat_recovery: float
    om_per_kwh: float = 0.0
    min_kw: float = 0.0
    start_cost: float = 0.0
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    ramp_kw_per_hour: float | None = None
    part_load: tuple[tuple[float, float], ...] = ()
    derate_per_c: float = 0.0
    derate_above_c: float = 15.0

    @property
    def switches(self) -> bool:
        """Whether being off differs from running at no output. If not, it counts as running, also for reserve."""
        return bool(self.min_kw or self.start_cost or self.min_up_hours or self.min_down_hours)


@dataclass(frozen=True)
class GasBoiler:
    max_kw: float
    efficiency: float
    om_per_kwh: float = 0.0


@dataclass(frozen=True)
class Chiller:
    max_kw: float
    cop: float


@dataclass(frozen=True)
class Store:
    """A battery or a heat store (Eq. 16-19). Rates and `*_soc` are shares of capacity.

    Over a step of h hours the level keeps the share 1 - loss_per_hour * h.
    """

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
class Rules:
    """The paper's operating rules (Eq. 20, 26-29, 31). `None` switches a rule off."""

    turbine_min_load_share: float | None = None
    turbine_max_load_share: float | None = None
    turbine_max_load_share_without_cooling: float | None = None
    battery_max_load_share: float | None = None
    grid_max_load_share: float | None = None
    grid_max_turbine_share: float | None = None
    heat_store_max_load_share: float | None = None


@dataclass(frozen=True)
class Reserve:
    """Upward headroom kept on each carrier's balancing device, against forecast error.

    Electricity needs electric_load_share * load + renewables_share * (PV + wind). Its headroom is
    max_import_kw - grid_kw or, with no grid, what a running turbine could add. Heat's is the boiler's unused
    capacity, and cooling's the electric chiller's.
    """

    electric_load_share: float = 0.0
    renewables_share: float = 0.0
    heat_load_share: float = 0.0
    cooling_load_share: float = 0.0


@dataclass(frozen=True)
class Plant:
    gas: Gas | None = None
    grid: Grid | None = None
    gas_turbine: GasTurbine | None = None
    gas_boiler: GasBoiler | None = None
    absorption_chiller: Chiller | None = None
    electric_chiller: Chiller | None = None
    battery: Store | None = None
    heat_store: Store | None = None
    pv_om_per_kwh: float = 0.0
    wind_om_per_kwh: float = 0.0
    rules: Rules = field(default_factory=Rules)
    reserve: Reserve = field(default_factory=Reserve)
