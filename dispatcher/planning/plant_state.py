"""What the controllers have said of their machines. The journal keeps it, so that it outlives a restart."""

import datetime as dt
from typing import Any, Self

from pydantic import AwareDatetime, Field, model_validator

from dispatcher.config import Config
from dispatcher.config.machines import ConverterSection, StoreSection
from dispatcher.config.times import apart_s
from dispatcher.records.plan import Record
from dispatcher.records.readings import CLOCK_SKEW, AckReceived, DeviceReading

STATE_NAME = "plant"
CLOCK_SKEW_S = CLOCK_SKEW.total_seconds()
LONGEST_HOLD_S = 24 * 3600
FORGIVEN_AFTER_S = 2 * LONGEST_HOLD_S
# A meter on a machine that stands still seldom reads exactly zero.
STILL_SHARE = 0.01
# A level may move this many times as fast as its store is rated for, and jump by this much, and still be believed.
LEVEL_RATE_FACTOR, LEVEL_NOISE_SOC = 1.5, 0.1


class Reading(Record):
    at: AwareDatetime

    def is_fresh(self, config: Config, now: dt.datetime) -> bool:
        return -CLOCK_SKEW_S <= now.timestamp() - self.at.timestamp() <= config.mqtt.telemetry_max_age_s


class Level(Reading):
    soc: float

    def can_reach(self, store: StoreSection, later: "Level") -> bool:
        rate = store.max_charge_per_hour if later.soc > self.soc else store.max_discharge_per_hour + store.loss_per_hour
        return (
            abs(later.soc - self.soc) <= LEVEL_RATE_FACTOR * rate * apart_s(self.at, later.at) / 3600 + LEVEL_NOISE_SOC
        )


class Output(Reading):
    """A converter's power. `since` is the first reading in an unbroken run that found it on, or off, as it is now."""

    power_kw: float
    since: AwareDatetime


class Availability(Reading):
    available: bool
    back_at: AwareDatetime | None = None


class Rejection(Record):
    """`willing` says that the controller has accepted a schedule since."""

    at: AwareDatetime
    reason: str | None
    strikes: int
    willing: bool = False

    def hold_s(self, config: Config) -> float:
        """It doubles with each rejection, since a controller may well accept only schedules that leave it idle."""
        return min(LONGEST_HOLD_S, max(config.replan.min_interval_minutes, 1) * 60 * 2.0 ** min(self.strikes, 20))

    def until(self, config: Config) -> dt.datetime:
        return config.site_time(self.at + dt.timedelta(seconds=self.hold_s(config)))

    def holds(self, config: Config, now: dt.datetime) -> bool:
        return not self.willing or apart_s(self.at, now) < self.hold_s(config)


class PlantState(Record):
    """`doubted` holds a level that its store cannot have reached, until the next reading confirms or refutes it.

    failures: units that did not follow their setpoints. Each is held out as if it had rejected a schedule.
    heard: when each device, and `loads`, last sent a reading.
    """

    site: str
    levels: dict[str, Level] = Field(default_factory=dict)
    doubted: dict[str, Level] = Field(default_factory=dict)
    outputs: dict[str, Output] = Field(default_factory=dict)
    availability: dict[str, Availability] = Field(default_factory=dict)
    rejections: dict[str, Rejection] = Field(default_factory=dict)
    failures: dict[str, Rejection] = Field(default_factory=dict)
    heard: dict[str, AwareDatetime] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_one_turbine(cls, values: Any) -> Any:
        """Release 4f08093 kept the output of its one turbine under a key of its own."""
        released = isinstance(values, dict) and values.get("turbine")
        return values | {"outputs": {"gas_turbine": released}} if released else values

    def unavailable(self, config: Config, now: dt.datetime) -> set[str]:
        """One that is back stays out until it has been steady for an interval, so that plans do not flap with it."""
        steady_s = config.replan.min_interval_minutes * 60
        return {
            device
            for device, said in self.availability.items()
            if not said.available or (said.back_at and apart_s(said.back_at, now) < steady_s)
        } & set(config.plan_devices)

    def rejecting(self, config: Config, now: dt.datetime) -> set[str]:
        held = {device for device, rejection in self.rejections.items() if rejection.holds(config, now)}
        return held & set(config.plan_devices)

    def failing(self, config: Config, now: dt.datetime) -> set[str]:
        return {unit for unit, failure in self.failures.items() if failure.holds(config, now)} & set(config.devices)

    def out(self, config: Config, now: dt.datetime) -> set[str]:
        """The devices to plan around."""
        return self.unavailable(config, now) | self.rejecting(config, now) | self.failing(config, now)

    def over(self, older: Self | None) -> Self:
        """This state, with what only `older` knows."""
        if older is None or older.site != self.site:
            return self
        tables = PlantState.model_fields.keys() - {"site"}
        return self.model_copy(update={name: getattr(older, name) | getattr(self, name) for name in tables})

    def after_reading(self, config: Config, reading: DeviceReading, now: dt.datetime) -> Self:
        state, device, at = self, reading.device, reading.time
        unit, output = {unit.name: unit for _, unit in config.units}.get(device), self.outputs.get(device)
        if isinstance(unit, StoreSection) and reading.soc is not None and _supersedes(at, self.levels.get(device), now):
            state = state._after_level(unit, Level(at=at, soc=reading.soc))
        if isinstance(unit, ConverterSection) and reading.power_kw is not None and _supersedes(at, output, now):
            state = state._with("outputs", device, self._output_after(config, unit, reading.power_kw, at))
        before = self.availability.get(device)
        if reading.available is None or not _supersedes(at, before, now):
            return state
        back_at = before.back_at if before else None
        if reading.available and before and not before.available:
            # Going out and coming back is how a controller says that its fault has been seen to.
            back_at, state = now, state._with("rejections", device, None)._with("failures", device, None)
        return state._with("availability", device, Availability(at=at, available=reading.available, back_at=back_at))

    def after_answer(self, config: Config, ack: AckReceived, *, planned_around: bool) -> Self:
        """`planned_around` says that the plan which `ack` answers already leaves the device out."""
        before, now = self.rejections.get(ack.device), ack.received_at
        holding = before is not None and before.holds(config, now)
        if ack.status == "accepted":
            after = before and before.model_copy(update={"willing": True})
        elif before and holding:
            after = before.model_copy(update={"willing": False, "reason": ack.reason})
        elif planned_around:
            after = before  # a controller that is out may refuse whatever it is sent
        else:
            after = Rejection(at=now, reason=ack.reason, strikes=_strikes(before, now))
        return self._with("rejections", ack.device, after)

    def after_failure(self, unit: str, now: dt.datetime) -> Self:
        failure = Rejection(at=now, reason=None, strikes=_strikes(self.failures.get(unit), now), willing=True)
        return self._with("failures", unit, failure)

    def _after_level(self, store: StoreSection, level: Level) -> Self:
        known, doubted = self.levels.get(store.name), self.doubted.get(store.name)
        # The same message may be delivered twice, and does not confirm itself.
        confirmed = doubted is not None and doubted.at != level.at and doubted.can_reach(store, level)
        if known is None or known.can_reach(store, level) or confirmed:
            return self._with("levels", store.name, level)._with("doubted", store.name, None)
        return self._with("doubted", store.name, level)

    def _output_after(self, config: Config, unit: ConverterSection, power_kw: float, at: dt.datetime) -> Output:
        running = power_kw > max(STILL_SHARE * unit.max_kw, unit.min_kw / 2)
        power_kw = min(max(power_kw, unit.min_kw), unit.max_kw) if running else 0.0
        before = self.outputs.get(unit.name)
        if before and before.is_fresh(config, at) and (before.power_kw > 0) == (power_kw > 0):
            return Output(at=at, power_kw=power_kw, since=before.since)
        return Output(at=at, power_kw=power_kw, since=at)

    def _with(self, table: str, device: str, value: Record | None) -> Self:
        entries = getattr(self, table) | {device: value}
        return self.model_copy(update={table: {name: entry for name, entry in entries.items() if entry is not None}})


def _strikes(before: Rejection | None, now: dt.datetime) -> int:
    return 1 + (before.strikes if before and apart_s(before.at, now) < FORGIVEN_AFTER_S else 0)


def _supersedes(at: dt.datetime, before: Reading | None, now: dt.datetime) -> bool:
    """A reading that comes late does not, unless the clock has been set back since the one before."""
    return before is None or not at.timestamp() < before.at.timestamp() <= now.timestamp() + CLOCK_SKEW_S
