"""Which devices are out: by their own word, for rejecting a schedule, or for not following their setpoints."""

import datetime as dt
from typing import Self

from pydantic import AwareDatetime, Field

from dispatcher.config import Config
from dispatcher.config.times import apart_s
from dispatcher.records.plan import Record
from dispatcher.records.readings import CLOCK_SKEW, AckReceived

LONGEST_HOLD_S = 24 * 3600
FORGIVEN_AFTER_S = 2 * LONGEST_HOLD_S


class Word(Record):
    """What a controller last said of its machine, and when it came back."""

    at: AwareDatetime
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


class Availability(Record):
    """failures: units that did not follow their setpoints. Each is held out as if it had rejected a schedule."""

    words: dict[str, Word] = Field(default_factory=dict)
    rejections: dict[str, Rejection] = Field(default_factory=dict)
    failures: dict[str, Rejection] = Field(default_factory=dict)

    def unavailable(self, config: Config, now: dt.datetime) -> set[str]:
        """One that is back stays out until it has been steady for an interval, so that plans do not flap with it."""
        steady_s = config.replan.min_interval_minutes * 60
        return {
            device
            for device, said in self.words.items()
            if (not said.available or (said.back_at and apart_s(said.back_at, now) < steady_s))
            and device in config.plan_devices
        }

    def rejecting(self, config: Config, now: dt.datetime) -> set[str]:
        held = self.rejections.items()
        return {device for device, each in held if each.holds(config, now) and device in config.plan_devices}

    def failing(self, config: Config, now: dt.datetime) -> set[str]:
        return {unit for unit, each in self.failures.items() if each.holds(config, now) and unit in config.devices}

    def out(self, config: Config, now: dt.datetime) -> set[str]:
        """The devices to plan around."""
        return self.unavailable(config, now) | self.rejecting(config, now) | self.failing(config, now)

    def over(self, older: Self) -> Self:
        """With what only `older` knows."""
        return self.model_copy(update={name: getattr(older, name) | table for name, table in self})

    def after_word(self, device: str, available: bool, at: dt.datetime, now: dt.datetime) -> Self:
        """A word that comes late counts for nothing, unless the clock has been set back since the one before."""
        state, before = self, self.words.get(device)
        if before and at.timestamp() < before.at.timestamp() <= (now + CLOCK_SKEW).timestamp():
            return self
        back_at = before.back_at if before else None
        if available and before and not before.available:
            # Going out and coming back is how a controller says that its fault has been seen to.
            back_at, state = now, state._with("rejections", device, None)._with("failures", device, None)
        return state._with("words", device, Word(at=at, available=available, back_at=back_at))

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

    def _with(self, table: str, device: str, value: Record | None) -> Self:
        entries = getattr(self, table) | {device: value}
        return self.model_copy(update={table: {name: entry for name, entry in entries.items() if entry is not None}})


def _strikes(before: Rejection | None, now: dt.datetime) -> int:
    return 1 + (before.strikes if before and apart_s(before.at, now) < FORGIVEN_AFTER_S else 0)
