"""One meter by itself: its last reading, its clock, and a steady value from its noisy readings.

Times are Unix seconds.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from dispatcher.records.readings import CLOCK_SKEW

AHEAD_S, BEHIND_S = CLOCK_SKEW.total_seconds(), 90  # a stamp further off than this is not the time of reading
AT_ONCE_S = 2
TOGETHER_S = 150  # readings further apart than this say nothing of each other
STEADY_CLOCK_READINGS, STEADY_CLOCK_S = 3, 20
STILL_READINGS, LIVELY_READINGS = 3, 6

SMOOTHING_S, NOISE_SMOOTHING_S = 300, 1800
FORGOTTEN_S = 2 * 3600
FIRST_NOISE_SHARE = 0.02
# A dead band is this many times the noise, or the least share of the value. A jump is further out.
DEAD_BAND, JUMP = (2.5, 0.01), (5.0, 0.1)
LASTING_ERROR_NOISES = 3.5  # times the noise of a long mean


class Measured(NamedTuple):
    at: float
    value: float


class Figure(NamedTuple):
    """What a quantity is believed to have been at `at`, for the history.

    dropped, doubted: the jump that did not last in the figure before it; and the jump in this one that is in doubt.
    """

    at: float
    value: float
    dropped: float = 0.0
    doubted: float = 0.0


def noisiness(interval_s: float) -> float:
    """From 1 for readings that come all the time, to 0 for those so far apart that each is a long mean already."""
    return math.exp(-interval_s / SMOOTHING_S)


@dataclass(frozen=True)
class Meter:
    """The last reading as it came, and the one `before` it.

    run, since: how many readings in a row have had this very value, and when the first of them was.
    moves: how many in a row had each changed, up to that first one.
    """

    at: float
    value: float
    before: float
    since: float
    run: int = 1
    moves: int = 0

    def after(self, at: float, value: float) -> Self:
        if at == self.at:
            return self if value == self.value else replace(self, value=value, since=at, run=1)
        if value == self.value:
            return type(self)(at, value, value, self.since, self.run + 1, self.moves)
        return type(self)(at, value, self.value, at, 1, self.moves + 1 if self.run == 1 else 1)

    @property
    def is_still(self) -> bool:
        return self.run >= STILL_READINGS

    @property
    def has_stopped(self) -> bool:
        """It moved with every reading, as live meters do, and now it does not."""
        return self.is_still and self.moves >= LIVELY_READINGS


@dataclass(frozen=True)
class Clock:
    """A sender whose last `count` stamps were each `behind_s` earlier than their arrival, but for `strays` since."""

    sender: str
    stamp: float
    behind_s: float
    count: int = 1
    strays: int = 0

    @classmethod
    def after(cls, before: Self | None, sender: str, stamp: float, now: float) -> Self | None:
        """`None` for a stamp that is right. A backlog arrives all at once, so its stamps are not steadily off."""
        if -AHEAD_S <= (behind_s := now - stamp) <= BEHIND_S:
            return None
        if before and stamp == before.stamp:
            return before
        if before and abs(behind_s - before.behind_s) <= min(STEADY_CLOCK_S, (stamp - before.stamp) / 2):
            return cls(sender, stamp, behind_s, before.count + 1)
        if before and before.is_off and before.strays + 1 < STEADY_CLOCK_READINGS:
            return replace(before, strays=before.strays + 1)
        return cls(sender, stamp, behind_s)

    @property
    def is_off(self) -> bool:
        return self.count >= STEADY_CLOCK_READINGS


@dataclass(frozen=True)
class Signal:
    """Readings as one confirmed `value`, which stands still until they have really changed.

    doubted, doubted_since: the last reading, if it is a jump that nothing has confirmed, and when that jump came.
    dropped: the part of the reading before the last that did not last, and is to be taken off it.
    error, errors: the mean by which readings have missed `value` since it was set, and their number.
    """

    at: float
    value: float
    mean: float
    last: float
    count: int = 1
    noise_share: float = FIRST_NOISE_SHARE
    doubted: Measured | None = None
    doubted_since: float = 0.0
    dropped: float = 0.0
    error: float = 0.0
    errors: int = 0
    jumps: int = 0

    @classmethod
    def begun(cls, before: Self | None, at: float, expected: float) -> Self:
        """`before`, or for want of a recent one, a signal that stands at what was expected."""
        if before and abs(at - before.latest.at) <= FORGOTTEN_S:
            return before
        return cls(at - 1, expected, expected, expected, count=0)

    @property
    def latest(self) -> Measured:
        """With the jump that is in doubt."""
        return self.doubted or Measured(self.at, self.value)

    @property
    def doubt(self) -> float:
        """The jump that is in doubt."""
        return self.doubted.value - self.mean if self.doubted else 0.0

    def has_jumped_since(self, before: Self) -> bool:
        """Or a jump has been confirmed, or taken back."""
        since, since_before = (each.doubted_since if each.doubted else 0.0 for each in (self, before))
        return self.jumps != before.jumps or since != since_before

    def is_jump(self, new: float, least_size: float) -> bool:
        return abs(new - self.mean) > max(JUMP[0] * self.noise_share, JUMP[1]) * max(abs(self.mean), least_size)

    def after(
        self,
        reading: Measured,
        least_size: float,
        unchecked: float = math.inf,
        oldest: float = math.inf,
        *,
        exact: bool = False,
    ) -> Self:
        """A jump counts at once if other meters confirm it, and else once a second reading has it too.

        least_size: shares are of the value, or of this if it is more.
        unchecked: how far the reading could be wrong without other meters showing it.
        oldest: for a reading that is worked out from several meters, the time of their oldest.
        exact: also remove an error within the dead band, once it has lasted.
        """
        at, new, doubted = max(reading.at, self.latest.at), reading.value, self.doubted
        is_new, jump = at > self.latest.at, new - self.mean
        doubt = self.doubt
        lasted = sorted((0.0, doubt, jump))[1]
        dropped = doubt - lasted if is_new else self.dropped
        if not self.is_jump(new, least_size):
            if is_new:
                return self._smoothed(at, new, least_size, dropped, exact=exact)
            return replace(self, at=at, doubted=None) if doubted else self
        if unchecked < abs(jump) / 2:
            return self._set(at, new, dropped)
        if doubted and lasted and is_new and min(at, oldest) > self.doubted_since:
            first = self._set(*doubted, 0.0)
            if not first.is_jump(new, least_size):
                return first._smoothed(at, new, least_size, 0.0, exact=exact)
            # Of two jumps the same way, the lesser has lasted.
            if lasted == jump:
                return self._set(at, new, dropped)
            return replace(first, doubted=Measured(at, new), doubted_since=at)
        since = self.doubted_since if lasted else at
        return replace(self, doubted=Measured(at, new), doubted_since=since, dropped=doubt if is_new else dropped)

    def _set(self, at: float, value: float, dropped: float) -> Self:
        return type(self)(at, value, value, value, 1, self.noise_share, dropped=dropped, jumps=self.jumps + 1)

    def _smoothed(self, at: float, new: float, least_size: float, dropped: float, *, exact: bool) -> Self:
        if not self.count:
            return self._set(at, new, dropped)
        size, kept, count = max(abs(self.mean), least_size, 1e-9), noisiness(at - self.at), self.count + 1
        mean = self.mean + (new - self.mean) * max(1 - kept, 1 / count)
        slow = 1 - math.exp((self.at - at) / NOISE_SMOOTHING_S)
        noise = self.noise_share + (abs(new - self.last) / size - self.noise_share) * slow
        weight = max(slow, 1 / (self.errors + 1))
        value, error, errors = self.value, self.error + (new - self.value - self.error) * weight, self.errors + 1
        # The first reading after a jump is as noisy as any, so the mean takes its place once it has had time to settle.
        settles = self.count < 1 / (1 - kept) <= count
        if settles or abs(mean - value) > kept * max(DEAD_BAND[0] * noise, DEAD_BAND[1]) * size:
            value, error, errors = mean, 0.0, 0
        elif exact and abs(error) > max(LASTING_ERROR_NOISES * noise * math.sqrt(weight), DEAD_BAND[1]) * size:
            value, error, errors = value + error, 0.0, 0
        return type(self)(at, value, mean, new, count, noise, None, 0.0, dropped, error, errors, self.jumps)
