"""A store's level: reckoned from its power, and corrected by its level meter. Times are Unix seconds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dispatcher.state.balance import Dispute, Fault
from dispatcher.state.meters import Measured, Meter, Signal, noisiness
from solver.plant import Store
from solver.plant.following import level_after_kwh

# A level may move this many times as fast as its store is rated for, and jump by this much, and still be believed.
RATE_FACTOR, JUMP_SOC = 1.5, 0.1
BAND_SLACK_SOC = 0.04  # a level this little outside its band is a meter's error, and no reason to rush back
STILL_SOC = 0.01
FLOW_ERROR_SHARE = 0.25  # what a wrong capacity or efficiency can do to a level that is reckoned
TRAIL_POINTS = 8


def is_at_band(store: Store, soc: float, power_kw: float, margin_soc: float = 0.001) -> bool:
    """Whether this power would take the store out of its band."""
    return soc <= store.min_soc + margin_soc if power_kw > 0 else power_kw < 0 and soc >= store.max_soc - margin_soc


@dataclass(frozen=True)
class Level:
    """`soc` held at `at`.

    measured, doubted: the last reading that was believed, and a later one that the store cannot have reached.
    previous: the reading before `measured`.
    trail: recent times, each with what the store's power had then added in all. A late reading is set against that.
    offset: the readings less that sum.
    dispute, disputed_at: a level meter that the store's power meter belies; and the sum and the offset when it began.
    """

    at: float
    soc: float
    measured: Measured | None = None
    doubted: Measured | None = None
    trail: tuple[tuple[float, float], ...] = ()
    offset: Signal | None = None
    dispute: Dispute | None = None
    disputed_at: tuple[float, float] = (0.0, 0.0)
    previous: Measured | None = None

    def steered_to(self, store: Store, power_kw: float, now: float, *, is_turn: bool = False) -> Self:
        """`is_turn` says that the power changes now."""
        trail, soc = self.trail or ((self.at, 0.0),) * 2, self.soc
        if now > self.at:
            soc = (
                level_after_kwh(store, power_kw, (now - self.at) / 3600, soc * store.capacity_kwh) / store.capacity_kwh
            )
            trail = (*trail[:-1], (now, trail[-1][1] + soc - self.soc))
        if is_turn and trail[-2] != trail[-1]:
            trail = (*trail, trail[-1])[-TRAIL_POINTS:]
        return replace(self, at=max(now, self.at), soc=soc, trail=trail)

    def read(self, store: Store, reading: Meter) -> Self:
        """Where nothing is reckoned, a reading is the level, if the store can have reached it."""
        if not self._believes(store, new := Measured(reading.at, reading.value)):
            return replace(self, doubted=new)
        return type(self)(new.at, new.value, new, previous=self._before(new))

    def corrected(self, store: Store, reading: Meter, interval_s: float, power: Meter | None) -> Self:
        """After a reading, for a level that is being reckoned. `power` is the store's own meter, if it is sound."""
        new, trail = Measured(reading.at, reading.value), np.array(self.trail)
        added = float(np.interp(new.at, trail[:, 0], trail[:, 1]))
        offset = new.value - added
        if power and self.offset:
            if belied := self._belied(store, reading, added, power, self.offset):
                return belied
        elif not self._believes(store, new):
            return replace(self, doubted=new)
        signal = Signal.begun(self.offset, new.at, offset).after(Measured(new.at, offset), 1.0, 0.0)
        soc = self.trail[-1][1] + signal.value
        inside = min(max(soc, store.min_soc), store.max_soc)
        soc = inside if abs(inside - soc) <= noisiness(interval_s) * BAND_SLACK_SOC else min(max(soc, 0.0), 1.0)
        return type(self)(self.at, soc, new, None, self.trail, signal, previous=self._before(new))

    def _before(self, new: Measured) -> Measured | None:
        last = self.doubted or self.measured
        return last if last and last.at < new.at else self.previous

    def _believes(self, store: Store, new: Measured) -> bool:
        def can_reach(known: Measured) -> bool:
            rise = new.value - known.value
            rate = store.max_charge_per_hour if rise > 0 else store.max_discharge_per_hour + store.loss_per_hour
            return abs(rise) <= RATE_FACTOR * rate * abs(new.at - known.at) / 3600 + JUMP_SOC

        return self.measured is None or can_reach(self.measured) or bool(self.doubted and can_reach(self.doubted))

    def _belied(self, store: Store, reading: Meter, added: float, power: Meter, offset: Signal) -> Self | None:
        """The store has a balance of its own: its level must move with its power. `None` if the reading does."""
        reckoned, before = added + offset.mean, self.dispute
        surprise, since_last = reading.value - reckoned, reading.value - added - offset.last
        has_flowed = abs(power.value) > STILL_SOC * store.capacity_kwh or abs(since_last) > STILL_SOC
        if reading.run > 1 and has_flowed and not (before and before.fault == "ratio"):
            if abs(surprise) <= JUMP_SOC and not before:
                return self  # it may only be coarse, and says nothing new
            fault: Fault = "frozen"
        else:
            moved = abs(added + offset.last - self.measured.value) if self.measured else 0.0
            allowed = JUMP_SOC / 2 if before and before.fault == "ratio" else JUMP_SOC + FLOW_ERROR_SHARE * moved
            flow, drift = added - self.disputed_at[0], surprise - self.disputed_at[1]
            # A battery's management sets the level anew now and then. From there it moves as it should.
            is_reset = before and abs(flow) > JUMP_SOC and abs(drift) < FLOW_ERROR_SHARE * abs(flow)
            if abs(surprise) <= allowed or is_reset:
                return None
            fault = "ratio"
        dispute = Dispute.after(before, f"{store.name}_soc", reading.at, reading.value, min(max(reckoned, 0.0), 1.0))
        disputed_at = self.disputed_at if before and before.fault == fault else (added, surprise)
        return replace(self, dispute=replace(dispute, fault=fault), disputed_at=disputed_at)
