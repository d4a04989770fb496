"""All that a plan is made from besides the configuration. The journal stores it, so a plan can be made again."""

import datetime as dt

from pydantic import AwareDatetime, Field

from dispatcher.records.plan import Plan, Record, Sources, Start
from forecasts.errors import Note
from forecasts.tariffs.taipower import BillingPeriod
from solver.solution import Engine
from solver.topsis import Tradeoff


class ForecastHour(Record):
    """`model_*_kw` is what the weather alone gave, before any correction from the site's meters."""

    start: AwareDatetime
    electric_load_kw: float
    heat_load_kw: float
    cooling_load_kw: float
    pv_kw: float
    wind_kw: float
    buy_price: float
    sell_price: float
    temperature_c: float | None = None
    wind_m_s: float | None = None
    ghi_w_m2: float | None = None
    model_pv_kw: float | None = None
    model_wind_kw: float | None = None


class Forecast(Record):
    """A date's hours, up to midnight. `cooling_day` speaks of the whole date, past hours included."""

    date: dt.date
    hours: tuple[ForecastHour, ...]
    cooling_day: bool
    made_up_loads: bool
    sources: Sources
    notes: tuple[Note, ...] = ()


class PreviousStep(Record):
    """Each unit's power in one step of the plan that is being replaced."""

    start: AwareDatetime
    duration_s: int
    power_kw: dict[str, float]


def previous_steps(plan: Plan | None) -> tuple[PreviousStep, ...]:
    """The plan in force, as `PlanInputs.previous` takes it."""
    return tuple(
        PreviousStep(
            start=step.start,
            duration_s=step.duration_s,
            power_kw={name: unit.power_kw for name, unit in step.units.items()},
        )
        for step in (plan.steps if plan else ())
    )


class Override(Record):
    """An operator's order to take a device out or, with `hold_kw`, to hold it at a power."""

    device: str
    hold_kw: float | None = None
    start: AwareDatetime
    end: AwareDatetime
    reason: str


class UnitLimit(Record):
    """The lowest and highest power that a unit was found to reach, where that is less than its rating."""

    device: str
    low_kw: float | None = None
    high_kw: float | None = None
    until: AwareDatetime


class PlanInputs(Record):
    """The plan runs from `start_at`, or from the forecast's first hour, to midnight.

    correction: by the forecast's keys, how far the meters were above it when the plan began. The forecast stays raw.
    unavailable: devices that are out throughout, besides the configuration's outage windows.
    peaks: the highest quarter hours so far, by month and billing period.
    peak_order: the id of the operator's last correction that `peaks` holds.
    chosen_peaks: the highest imports that an earlier plan for the date found to pay over the rest of the month.
    previous: the plan in force, which a re-plan keeps where it has no reason to change it.
    tradeoff: the one that real time began the date with, and keeps. The plan itself does not depend on it.
    notes: further warnings for the plan, such as why it was made again.
    """

    forecast: Forecast
    start: Start
    start_at: AwareDatetime | None = None
    correction: dict[str, float] = Field(default_factory=dict)
    unavailable: tuple[str, ...] = ()
    limits: tuple[UnitLimit, ...] = ()
    overrides: tuple[Override, ...] = ()
    peaks: dict[str, dict[BillingPeriod, float]] = Field(default_factory=dict)
    peak_order: int = 0
    chosen_peaks: dict[str, dict[BillingPeriod, float]] = Field(default_factory=dict)
    previous: tuple[PreviousStep, ...] = ()
    tradeoff: Tradeoff | None = None
    engine: Engine
    seed: int
    notes: tuple[Note, ...] = ()
