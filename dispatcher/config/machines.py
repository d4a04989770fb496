"""The sections that describe the plant and how it may be run."""

import re
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from dispatcher.config.section import Efficiency, NonNegative, Number, Positive, Section, Share

BoilerEfficiency = Annotated[Number, Field(ge=0.01, le=1.11)]  # a condensing boiler passes 1 on the lower heating value
Cop = Annotated[Number, Field(ge=0.1, le=30)]


class GasSection(Section):
    price_per_m3: NonNegative
    kwh_per_m3: Positive
    co2_kg_per_m3: NonNegative


class GridSection(Section):
    max_import_kw: NonNegative
    max_export_kw: NonNegative = 0
    co2_kg_per_kwh: NonNegative = 0.637
    efficiency: Efficiency = 0.37


def device_name(name: str) -> str:
    if not re.fullmatch(r"[^\W_][\w-]{0,39}", name):
        raise ValueError("a name goes into MQTT topics: use up to 40 letters, digits, _ and -, such as engine_1")
    return name


class UnitSection(Section):
    name: Annotated[str, AfterValidator(device_name)] = ""  # `Units` fills in the kind


def _named_list(value: object, info: ValidationInfo) -> object:
    """One table is a list of one. A released configuration in a journal has null for a kind that the site lacks."""
    entries = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return [{"name": info.field_name} | entry if isinstance(entry, dict) else entry for entry in entries]


U = TypeVar("U", bound=UnitSection)
Units = Annotated[tuple[U, ...], BeforeValidator(_named_list)]


class ConverterSection(UnitSection):
    max_kw: NonNegative
    om_per_kwh: NonNegative = 0
    min_kw: NonNegative = 0
    start_cost: NonNegative = 0
    min_up_hours: Annotated[NonNegative, Field(le=168)] = 0
    min_down_hours: Annotated[NonNegative, Field(le=168)] = 0
    ramp_kw_per_hour: Positive | None = None
    part_load: tuple[tuple[Share, Efficiency], ...] = Field((), max_length=8)
    derate_per_c: Annotated[Share, Field(le=0.1)] = 0
    derate_above_c: Number = 15

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        key = "cop" if isinstance(self, CopSection) else "efficiency"
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw: lower it")
        if not self.min_kw and (self.start_cost or self.min_up_hours or self.min_down_hours):
            raise ValueError("start_cost, min_up_hours and min_down_hours need min_kw above 0, to tell on from off")
        points = [(0.0, 1.0), *self.part_load, (1.0, getattr(self, key))]
        if any(low[0] >= high[0] for low, high in pairwise(points)):
            raise ValueError(f"part_load needs rising shares above 0 and below 1; `{key}` is the full-load point")
        if any(low[0] / low[1] >= high[0] / high[1] for low, high in pairwise(points)):
            raise ValueError(f"part_load has more output taking less fuel or power: write [share of max_kw, {key}]")
        return self


class GasTurbineSection(ConverterSection):
    efficiency: Efficiency
    heat_recovery: Share


class GasBoilerSection(ConverterSection):
    efficiency: BoilerEfficiency
    part_load: tuple[tuple[Share, BoilerEfficiency], ...] = Field((), max_length=8)


class CopSection(ConverterSection):
    """A chiller or a heat pump."""

    cop: Cop
    part_load: tuple[tuple[Share, Cop], ...] = Field((), max_length=8)
    cop_by_temperature: tuple[tuple[Annotated[Number, Field(ge=-60, le=60)], Cop], ...] = ()

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if any(low[0] >= high[0] for low, high in pairwise(self.cop_by_temperature)):
            raise ValueError("cop_by_temperature needs rising temperatures: each point is [degrees C, cop]")
        return self


def _share_or_auto(value: object, check: ValidatorFunctionWrapHandler) -> object:
    try:
        return check(value.strip().lower() if isinstance(value, str) else value)
    except ValidationError:
        raise ValueError('write a share of the capacity from 0 to 1, or "auto"') from None


class StoreSection(UnitSection):
    capacity_kwh: Positive
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    loss_per_hour: Annotated[Share, Field(lt=1)] = 0
    max_charge_per_hour: NonNegative = 0.2
    max_discharge_per_hour: NonNegative = 0.4
    min_soc: Share = 0
    max_soc: Share = 1
    initial_soc: Share = 0.3
    final_soc: Annotated[Share | Literal["auto"], WrapValidator(_share_or_auto)] = 0.3

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_soc > self.max_soc:
            raise ValueError("min_soc is above max_soc: lower it")
        if self.final_soc != "auto" and self.final_soc > self.max_soc:
            raise ValueError("final_soc is above max_soc, so no day could reach it: lower it")
        return self


class PvSection(Section):
    rated_kw: NonNegative
    om_per_kwh: NonNegative = 0
    tilt_deg: Annotated[Number, Field(ge=0, le=90)] = 20
    azimuth_deg: Annotated[Number, Field(ge=0, le=360)] = 180
    losses: Annotated[Share, Field(lt=1)] = 0.14
    temperature_coefficient_per_c: Annotated[Number, Field(ge=-0.02, le=0)] = -0.0047
    inverter_kw: Positive | None = None


class WindSection(Section):
    rated_kw: NonNegative
    om_per_kwh: NonNegative = 0
    cut_in_m_s: NonNegative = 3
    rated_m_s: Positive = 12
    cut_out_m_s: Positive = 25
    hub_height_m: Annotated[Positive, Field(le=300)] = 20
    shear_exponent: Share = 0.14
    forecast_scale: Annotated[Positive, Field(le=10)] = 0.5
    station_scale: Annotated[Positive, Field(le=10)] = 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.cut_in_m_s < self.rated_m_s < self.cut_out_m_s:
            raise ValueError("the speeds must rise from cut_in_m_s through rated_m_s to cut_out_m_s")
        return self


class RulesSection(Section):
    turbine_min_load_share: NonNegative | None = None
    turbine_max_load_share: NonNegative | None = None
    turbine_max_load_share_without_cooling: NonNegative | None = None
    battery_max_load_share: NonNegative | None = None
    grid_max_load_share: NonNegative | None = None
    grid_max_turbine_share: NonNegative | None = None
    heat_store_max_load_share: NonNegative | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("turbine_max_load_share", "turbine_max_load_share_without_cooling"):
            most = getattr(self, key)
            if most is not None and (self.turbine_min_load_share or 0) > most:
                raise ValueError(f"turbine_min_load_share is above {key}: lower it")
        return self


class ReserveSection(Section):
    electric_load_share: Share = 0
    renewables_share: Share = 0
    heat_load_share: Share = 0
    cooling_load_share: Share = 0


class OutageSection(Section):
    """A time without an offset is site time."""

    device: str
    start: datetime
    end: datetime
