"""The sections that say how the service plans, publishes and keeps records."""

from datetime import time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer, model_validator

from dispatcher.config.section import FilePath, NonNegative, Port, Positive, Section, Share, Whole
from solver.solution import Engine, Preset, Settings
from solver.topsis import Weights

Mode = Literal["shadow", "live"]


class ObjectiveSection(Section):
    cost: NonNegative = Weights.cost
    co2: NonNegative = Weights.co2
    energy_utilization: NonNegative = Weights.energy_utilization
    co2_price_per_t: Annotated[NonNegative, Field(le=1e9)] | None = None

    @property
    def weights(self) -> Weights:
        return Weights(**dict(self))

    @property
    def values(self) -> tuple[float, ...]:
        """The three weights, or the price."""
        price = self.co2_price_per_t
        return (self.cost, self.co2, self.energy_utilization) if price is None else (price,)

    @model_serializer(mode="wrap")
    def _one_or_the_other(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """The price or the weights, so that a stored configuration reads back."""
        is_priced = self.co2_price_per_t is not None
        return {key: value for key, value in dump(self).items() if (key == "co2_price_per_t") == is_priced}

    @model_validator(mode="after")
    def _something_counts(self) -> Self:
        if self.co2_price_per_t is not None and (given := sorted(self.model_fields_set - {"co2_price_per_t"})):
            raise ValueError(f"co2_price_per_t replaces the weights: remove it, or remove {' and '.join(given)}")
        if not (self.cost or self.co2 or self.energy_utilization):
            raise ValueError("all three weights are zero: raise at least one")
        return self


class SolverSection(Section):
    engine: Engine = Settings.engine
    seed: Annotated[Whole, Field(ge=0)] = Settings.seed
    preset: Preset = Settings.preset
    evaluations: Annotated[Whole, Field(ge=1000, le=10_000_000)] = Settings.evaluations
    time_limit_s: Annotated[Positive, Field(le=600)] = Settings.time_limit_s


class OperationSection(Section):
    mode: Mode = "shadow"


class ScheduleSection(Section):
    plan_at: time = time(21)

    @field_validator("plan_at", mode="before")
    @classmethod
    def _time_of_day(cls, value: object) -> time:
        try:
            parsed = time.fromisoformat(value.strip().zfill(5)) if isinstance(value, str) and ":" in value else value
        except ValueError:
            parsed = None
        if not isinstance(parsed, time) or parsed.tzinfo:
            raise ValueError('write a time of day in site time, from "00:00" to "23:59"')
        return parsed


class ReplanSection(Section):
    level_drift_soc: Annotated[Share, Field(gt=0)] = 0.1
    forecast_change_share: Positive = 0.1
    min_interval_minutes: Annotated[NonNegative, Field(le=1440)] = 15


class RealtimeSection(Section):
    enabled: bool = False
    interval_s: Annotated[Whole, Field(ge=1, le=3600)] = 60


class MqttSection(Section):
    host: str = Field("localhost", min_length=1)
    port: Port = 1883
    protocol: Literal["5", "3.1.1"] = "5"
    username: str | None = None
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    timeout_s: Annotated[Positive, Field(le=120)] = 10
    ack_timeout_s: Positive = 120
    telemetry_max_age_s: Positive = 600

    @field_validator("host")
    @classmethod
    def _host_alone(cls, host: str) -> str:
        if any(mark in host for mark in "/@ ") or host.count(":") == 1:
            raise ValueError("give the host's name or address alone; the port goes in mqtt.port")
        return host

    @field_validator("protocol", mode="before")
    @classmethod
    def _version_as_text(cls, value: object) -> object:
        return "5" if value in (5, "5.0") else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("certificates are set, but the connection would be plain: add tls = true")
        return self


class AlarmsSection(Section):
    notify_severity: Literal["warning", "critical"] = "warning"
    silent_after_s: Positive = 300
    deviation_after_s: Positive = 300


class JournalSection(Section):
    path: FilePath = Field(Path("state/dispatcher.sqlite"), validate_default=True)
    retention_days: Annotated[Whole, Field(ge=2, le=36500)] = 800


class WebSection(Section):
    enabled: bool = True
    host: str = Field("127.0.0.1", min_length=1)
    port: Annotated[Whole, Field(ge=0, le=65535)] = 8080
