"""The plan as it is stored and published. Controllers depend on these names: add to them, never change them."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from dispatcher.config.service import Mode
from solver.solution import Engine

Quality = Literal["normal", "degraded", "shortfall"]
# A record with no `units` is from release 4f08093, which had at most one unit of each of these kinds.
_FIRST_STORES = ("battery", "heat_store")
_FIRST_KINDS = ("gas_turbine", "gas_boiler", "absorption_chiller", "electric_chiller", *_FIRST_STORES)


class Record(BaseModel):
    """A value that is stored or sent as JSON."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, serialize_by_alias=True, validate_by_name=True)


class PlanWarning(Record):
    """Something substituted, relaxed or unserved. `code` is for programs, `message` for people."""

    code: str
    message: str


class PlanObjectives(Record):
    """Cost is in the tariff's currency. Utilization is null on a day that takes in no energy."""

    cost: float
    co2_kg: float
    energy_utilization: float | None


class SolverReport(Record):
    """No plan can score above `score_bound`. `search_score` is what SSO-DE reached by itself."""

    engine: Engine
    found_by: Engine
    seed: int
    score: float
    search_score: float | None
    score_bound: float | None
    ideal: PlanObjectives
    anti_ideal: PlanObjectives


class Sources(Record):
    """Where the forecast came from. The weather's fields are null if none was used."""

    weather: str | None = None
    weather_kind: Literal["forecast", "station", "climate"] | None = None
    weather_issued_at: AwareDatetime | None = None
    weather_fetched_at: AwareDatetime | None = None
    load_methods: dict[str, str]


def _only_if_known(description: str) -> Any:
    return Field(None, description=description, exclude_if=lambda value: value is None)


class UnitStart(Record):
    """A store's level, or a converter's state."""

    level_kwh: float | None = _only_if_known("For a store.")
    power_kw: float | None = _only_if_known("For a converter.")
    hours_in_state: float | None = _only_if_known("How long a converter has been on, or off.")


class Start(Record):
    """The plant at `valid_from`. The flat keys are totals for each kind, and null when a turbine's state is unknown."""

    battery_kwh: float
    heat_store_kwh: float
    cold_store_kwh: float = 0.0
    gas_turbine_kw: float | None = None
    gas_turbine_hours_in_state: float | None = Field(None, description="Since any turbine started or stopped.")
    units: dict[str, UnitStart] = Field({}, description="By name. A converter of unknown state is left out.")
    source: str = Field(description="What the levels are based on: initial_soc, plan, telemetry or settled.")

    @model_validator(mode="before")
    @classmethod
    def _units_from_totals(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "units" in values:
            return values
        units = {kind: {"level_kwh": values.get(f"{kind}_kwh")} for kind in _FIRST_STORES}
        turbine = {"power_kw": values.get("gas_turbine_kw"), "hours_in_state": values.get("gas_turbine_hours_in_state")}
        return values | {"units": units if None in turbine.values() else units | {"gas_turbine": turbine}}


class UnitStep(Record):
    """What one unit does in a step."""

    power_kw: float
    level_kwh: float | None = _only_if_known("A store's level at the step's end.")


class Step(Record):
    """Powers are kW of output, positive when a store discharges and when the grid sells to the site.

    A key that names a kind is the total of that kind's units.
    """

    start: AwareDatetime
    duration_s: int

    gas_turbine_kw: float
    gas_boiler_kw: float
    heat_pump_kw: float = 0.0
    absorption_chiller_kw: float
    electric_chiller_kw: float
    gas_chiller_kw: float = 0.0
    battery_kw: float
    heat_store_kw: float
    cold_store_kw: float = 0.0
    grid_kw: float
    heat_vented_kw: float
    curtailed_kw: float

    battery_kwh: float = Field(description="At the step's end.")
    heat_store_kwh: float = Field(description="At the step's end.")
    cold_store_kwh: float = Field(0.0, description="At the step's end.")

    electric_load_kw: float
    heat_load_kw: float
    cooling_load_kw: float
    pv_kw: float
    wind_kw: float
    buy_price: float
    sell_price: float

    temperature_c: float | None
    wind_m_s: float | None
    ghi_w_m2: float | None

    unserved_electric_kw: float
    unserved_heat_kw: float
    unserved_cooling_kw: float

    unavailable: tuple[str, ...] = Field((), description="The devices that cannot run in this step.")
    held: tuple[str, ...] = Field((), description="The devices that an operator holds.", exclude_if=lambda v: not v)
    units: dict[str, UnitStep] = Field({}, description="By name.")

    @model_validator(mode="before")
    @classmethod
    def _units_from_totals(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "units" in values:
            return values
        units = {
            kind: {"power_kw": values.get(f"{kind}_kw"), "level_kwh": values.get(f"{kind}_kwh")}
            for kind in _FIRST_KINDS
        }
        return values | {"units": units}

    def row(self) -> dict[str, Any]:
        """The step as a table's row, with a column such as `engine_1.power_kw` for each figure of each unit."""
        values = self.model_dump(exclude={"held"})
        units = {f"{name}.{key}": value for name, unit in values.pop("units").items() for key, value in unit.items()}
        return values | units

    def power_kw(self, device: str) -> float:
        """A unit's or the grid's power. A unit that the plan does not know rests."""
        return self.grid_kw if device == "grid" else self.units[device].power_kw if device in self.units else 0.0

    def ordering(self, order_kw: Mapping[str, float]) -> Self:
        """With these orders in the place of the units' powers."""
        units = {
            n: unit.model_copy(update={"power_kw": order_kw.get(n, unit.power_kw)}) for n, unit in self.units.items()
        }
        return self.model_copy(update={"units": units})

    @property
    def end(self) -> dt.datetime:
        return (self.start.astimezone(dt.UTC) + dt.timedelta(seconds=self.duration_s)).astimezone(self.start.tzinfo)


class Plan(Record):
    """One revision of one date's plan. A controller follows the date's highest revision."""

    schema_version: Literal[1] = Field(1, alias="schema")
    site: str
    date: dt.date
    plan_id: str
    revision: int
    mode: Mode
    created_at: AwareDatetime
    valid_from: AwareDatetime
    valid_until: AwareDatetime
    quality: Quality
    warnings: tuple[PlanWarning, ...]
    objectives: PlanObjectives
    solver: SolverReport
    sources: Sources
    initial: Start
    steps: tuple[Step, ...]

    def step_at(self, moment: dt.datetime) -> Step | None:
        """The step in force at `moment`, if the plan covers it."""
        at = moment.timestamp()
        return next((step for step in self.steps if 0 <= at - step.start.timestamp() < step.duration_s), None)


def next_revision(last: int | None, now: dt.datetime) -> int:
    """Tied to the clock, so that revisions go on rising when the journal is lost."""
    return max((last or 0) + 1, int(now.timestamp()))
