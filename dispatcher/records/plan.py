"""The plan as it is stored and published. Controllers depend on these names: add to them, never change them."""

import datetime as dt
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dispatcher.config.service import Mode
from solver.plant import Device
from solver.solution import Engine

Quality = Literal["normal", "degraded", "shortfall"]


class Record(BaseModel):
    """A value that is stored or sent as JSON."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, serialize_by_alias=True, validate_by_name=True)


class PlanWarning(Record):
    """Something substituted, eased or unserved. `code` is for programs, `message` for people."""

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


class Start(Record):
    """The plant at `valid_from`. The turbine's fields are null when its state is unknown."""

    battery_kwh: float
    heat_store_kwh: float
    gas_turbine_kw: float | None = None
    gas_turbine_hours_in_state: float | None = None
    source: str = Field(description="What the levels are based on: initial_soc, plan, telemetry or settled.")


class Step(Record):
    """Powers are kW of output, positive when a store discharges and when the grid sells to the site."""

    start: AwareDatetime
    duration_s: int

    gas_turbine_kw: float
    gas_boiler_kw: float
    absorption_chiller_kw: float
    electric_chiller_kw: float
    battery_kw: float
    heat_store_kw: float
    grid_kw: float
    heat_vented_kw: float
    curtailed_kw: float

    battery_kwh: float = Field(description="At the step's end.")
    heat_store_kwh: float = Field(description="At the step's end.")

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

    unavailable: tuple[Device, ...] = Field((), description="The devices that cannot run in this step.")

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
        instant = moment.astimezone(dt.UTC)
        return next((step for step in self.steps if step.start <= instant < step.end), None)


def next_revision(last: int | None, now: dt.datetime) -> int:
    """Tied to the clock, so that revisions go on rising when the journal is lost."""
    return max((last or 0) + 1, int(now.timestamp()))
