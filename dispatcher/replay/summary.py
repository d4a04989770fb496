"""`summary.json`. Scripts depend on these names: add to them, never change them."""

import datetime as dt
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from dispatcher.records.plan import Quality, Record
from dispatcher.replay.request import ForecastMode
from solver.solution import Engine

Amount = Annotated[float, AfterValidator(lambda value: round(value, 3) + 0.0)]
Ratio = Annotated[float, AfterValidator(lambda value: round(value, 6) + 0.0)]
CostSource = Literal["electricity", "fuel", "upkeep", "contract", "stores"]
# Readings of Taipower's tariff book that no real bill has confirmed. docs/tariffs.md lists them.
Unconfirmed = Literal["first_tier_shared", "rate_of_period", "split_months", "factor_on_contract", "any_mix_allowed"]


class Totals(Record):
    """One strategy over some days. `net_*` also counts the change in what the stores hold.

    `demand_cost` is the contract's basic charge and its `excess_cost`, and `total_cost` is that and `net_cost`.
    """

    cost: Amount
    co2_kg: Amount
    energy_utilization: Ratio | None
    net_cost: Amount
    net_co2_kg: Amount
    unserved_kwh: Amount
    unserved_electric_kwh: Amount
    unserved_heat_kwh: Amount
    unserved_cooling_kwh: Amount
    bought_kwh: Amount
    sold_kwh: Amount
    curtailed_kwh: Amount
    vented_kwh: Amount
    beyond_rules_kwh: Amount
    demand_cost: Amount
    excess_cost: Amount
    total_cost: Amount
    peak_kw: Amount = Field(description="The highest mean import in a quarter hour.")


class StrategyTotals(Totals):
    days: int = Field(description="That the totals cover. Only `as_run` may lack some of the period's.")
    peaks_kw: dict[str, Amount] = Field(description="With a contract: `peak_kw` in each billing period.")
    regret: Ratio | None = Field(description="The share by which hindsight cuts both bill and CO2. Null in a month.")
    cost_regret: Ratio | None = Field(
        description="The share by which hindsight cuts the whole bill with no more CO2; with `co2_price_per_t`, the "
        "bill plus priced CO2. Null in a month.",
    )


class UnitTotals(Record):
    """What a unit gave, for how many hours, and how often it began to. For a store that is its discharging."""

    output_kwh: Amount
    hours: Amount
    starts: int


class Saving(Record):
    """How much better the dispatcher did than another strategy, on the whole bill; negative where it did worse.

    Load that is not served costs nothing. So only the `days_compared`, on which the two serve the same load, count
    here. With no such day the savings are null.
    """

    days_compared: int
    days_not_compared: int
    extra_unserved_kwh: Amount = Field(description="On those days: the other's unserved energy less the dispatcher's.")
    days_unmetered: int = Field(0, description="Further days, for which `as_run` has no readings.")
    cost: Amount | None = None
    cost_share: Ratio | None = None
    co2_kg: Amount | None = None
    co2_share: Ratio | None = None
    energy_utilization: Ratio | None = None
    days_cheaper: int = 0
    days_dearer: int = 0
    by_source: dict[CostSource, Amount] = Field(default_factory=dict, description="They add up to `cost`.")
    weighted_ratio: Ratio | None = Field(
        None,
        description="Our bill, CO2 and 1 / utilization, each over the other's and weighted; with `co2_price_per_t`, "
        "our bill plus priced CO2 over the other's. Under 1 is better.",
    )


class ForecastError(Record):
    """Forecast less actual, hour by hour. `relative_error` is the mean absolute error over the mean."""

    mean_kw: Amount
    bias_kw: Amount
    mean_absolute_error_kw: Amount
    relative_error: Ratio | None


class PeriodSummary(Record):
    days: int
    strategies: dict[str, StrategyTotals]
    savings: dict[str, Saving]
    forecast_errors: dict[str, ForecastError]


class WarningCount(Record):
    code: str
    days: int
    first_date: dt.date
    first_message: str


class FrontPoint(Record):
    """The best that hindsight can do when a kg of CO2 is worth `co2_price`."""

    total_cost: Amount
    co2_kg: Amount
    co2_price: Amount


class ContractBill(Record):
    regular_kw: Amount
    total_cost: Amount


class ContractChoice(Record):
    """All the capacities, and an estimate of the dispatcher's bill under them."""

    regular_kw: Amount
    half_peak_kw: Amount
    non_summer_kw: Amount
    saturday_kw: Amount
    off_peak_kw: Amount
    total_cost: Amount
    failure_cost: Amount = Field(
        description="The excess charge added if the largest generator is out on the worst day."
    )


class ContractAdvice(ContractBill):
    """The least of `bills`, which are estimates of the dispatcher's when `regular_kw` alone is changed."""

    present_kw: Amount
    bills: tuple[ContractBill, ...]
    present: ContractChoice
    best: ContractChoice
    safe: ContractChoice
    largest_generator: str | None
    unconfirmed: tuple[Unconfirmed, ...]


class FuelCheck(Record):
    """The gas meter against what the configured machines need for the same loads and the same import."""

    metered_kwh: Amount
    modelled_kwh: Amount
    reproduced: bool
    tolerance_kwh: Amount = Field(description="By how much the two may differ, either way.")


class RealtimeCounts(Record):
    """By cause: how often the day was planned again, and in how many steps the plan's own setpoints were sent."""

    replans: dict[str, int]
    fallbacks: dict[str, int]


class ConfigSummary(PeriodSummary):
    """One configuration over all the days."""

    config: str
    currency: str
    engine: Engine
    months: dict[str, PeriodSummary]
    units: dict[str, dict[str, UnitTotals]] = Field(description="By unit, then by strategy.")
    plan_quality: dict[Quality, int]
    warnings: tuple[WarningCount, ...]
    best_baseline: str | None = Field(description="The simple strategy that does best by the configured objective.")
    headline: str | None = Field(description="The rival to name first: `as_run`, or else `best_baseline`.")
    co2_price_per_t: Amount = Field(description="As configured, or the median of what the plans' weights implied.")
    co2_price_is_implied: bool
    as_run_fuel: FuelCheck | None
    as_run_notes: tuple[str, ...] = Field(description="What is wrong with the meters. They are in `caveats` too.")
    realtime: RealtimeCounts | None
    front: tuple[FrontPoint, ...]
    contract_advice: ContractAdvice | None


class Difference(Record):
    """A configuration key with each side's value as JSON; `null` where it is not set."""

    key: str
    first: str
    second: str


class SecondSummary(ConfigSummary):
    """`saving` is its dispatcher's against the first configuration's."""

    differences: tuple[Difference, ...]
    saving: Saving


class LeftOutDate(Record):
    date: dt.date
    reason: str


class Summary(ConfigSummary):
    schema_version: Literal[1] = Field(1, alias="schema")
    site: str
    first_date: dt.date
    last_date: dt.date
    forecast: ForecastMode
    step_minutes: int
    reading_delay_minutes: Amount
    conclusion: str
    made_up: bool = Field(description="The weather or the loads are a made-up sample.")
    loads: str
    weather: str | None
    weather_observed: bool = Field(description="False if forecasts or the climate stood in for the actual weather.")
    days_left_out: tuple[LeftOutDate, ...]
    caveats: tuple[str, ...]
    against: SecondSummary | None
