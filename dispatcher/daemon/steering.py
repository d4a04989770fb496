"""Running the real-time step when it is due, and saying which setpoints are to go out."""

import datetime as dt
import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import apart_s, today
from dispatcher.daemon.events import Events
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.logbook import Logbook
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.planning.estimation import Measured
from dispatcher.planning.overriding import overridden
from dispatcher.planning.realtime import STALE_INTERVALS, TIME_LIMIT_S, Memory, Readings, RealTime, is_large_change
from dispatcher.records.inputs import Override, PlanInputs
from dispatcher.records.plan import Step
from dispatcher.records.readings import LOAD_COLUMNS
from dispatcher.records.status import Fallback, Source
from dispatcher.records.stored import SetpointRound
from solver.plant.ratings import input_kw

log = logging.getLogger(__name__)

PATIENCE_S = TIME_LIMIT_S + 0.5
EARLY_STEPS_A_MINUTE = 6  # so that a meter that jumps about cannot keep the solver busy
REPLAN_KEPT_S = 180
_FIGURES = {"heat_vented_kw", "curtailed_kw", "pv_kw", "wind_kw"} | {
    form.format(load) for load in ("electric", "heat", "cooling") for form in ("{}_load_kw", "unserved_{}_kw")
}


@dataclass(frozen=True)
class Setpoints:
    """What is to go out, and why. With a `fallback`, `step` is the plan's own but for the `overridden` devices."""

    entry: Entry
    step: Step
    fallback: Fallback | None = None
    reason: str | None = None
    made_at: dt.datetime | None = None
    readings: Mapping[str, Measured] = field(default_factory=dict)
    quarter_kw: float | None = None
    marginal: Mapping[str, float] = field(default_factory=dict)
    overridden: tuple[str, ...] = ()

    @property
    def source(self) -> Source:
        return "plan" if self.fallback else "realtime"

    def record(self, config: Config, now: dt.datetime) -> SetpointRound:
        step, at = self.step, int(now.timestamp())
        return SetpointRound(
            at=at,
            plan_id=self.entry.plan.plan_id,
            source=self.source,
            fallback=self.fallback,
            reason=self.reason,
            unavailable=step.unavailable,
            overridden=self.overridden,
            power_kw={device: step.power_kw(device) for device in config.devices},
            level_kwh={name: round(u.level_kwh, 1) for name, u in step.units.items() if u.level_kwh is not None},
            figures={name: round(value, 1) for name, value in step.model_dump(include=_FIGURES).items()},
            readings={name: round(m.value, 3 if name.endswith("_soc") else 1) for name, m in self.readings.items()},
            age_s={name: round(at - reading.at) for name, reading in self.readings.items()},
            quarter_kw=None if self.quarter_kw is None else round(self.quarter_kw, 1),
            marginal={carrier: round(price, 2) for carrier, price in self.marginal.items()},
        )


class _Situation(NamedTuple):
    """A change in any of these calls for a new step."""

    entry: Entry
    planned: Step
    plans: tuple[Entry, ...]
    out: tuple[str, ...]
    overrides: tuple[Override, ...]
    begun: tuple[Override, ...]
    interval: int


class Steering:
    """`decide` runs on a thread of its own, so that `setpoints` can give up on it."""

    def __init__(
        self,
        config: Config,
        cache: PlanCache,
        inbox: Inbox,
        logbook: Logbook,
        events: Events,
        clock: Callable[[], dt.datetime],
    ) -> None:
        self._cache, self._inbox, self._logbook, self._events, self._clock = cache, inbox, logbook, events, clock
        self._early: deque[dt.datetime] = deque(maxlen=EARLY_STEPS_A_MINUTE)
        self._decided = threading.Condition()
        self._wanted = config
        self._begin(config)

    def reconfigure(self, config: Config) -> None:
        """It is taken up once the plan in force has been made for it. Until then, real time goes on as before."""
        self._wanted = config

    def _begin(self, config: Config) -> None:
        self._config = config
        self._realtime = RealTime(config, config.realtime.interval_s) if config.realtime.enabled else None
        behind_meter = build_plant(config).converters if config.loads.electric_includes_chillers else ()
        self._behind_meter = [unit for unit in behind_meter if unit.source == "electricity"]
        self._memory: Memory | None = None
        self._made: tuple[_Situation, dt.datetime, Setpoints] | None = None
        self._given_up: _Situation | None = None
        self._replan: tuple[Entry, dt.datetime, PlanInputs] | None = None
        self._changed = False

    @property
    def acting(self) -> bool:
        """Whether real time is looking after the stores' levels, or is about to try."""
        made = self._made
        return bool(self._realtime) and (made is None or self._changed or not (made[2].fallback or self._given_up))

    def notice(self, now: dt.datetime) -> None:
        """Called after each reading of the load meter."""
        if (memory := self._memory) is None or self._changed:
            return
        if any(is_large_change(memory, name, each.value) for name, each in self._loads(now).items()):
            self._changed = True
            self._events.wake()

    def replan(self, entry: Entry, now: dt.datetime) -> PlanInputs | None:
        """What real time lately asked to have this plan made again from."""
        asked = self._replan
        return asked[2] if asked and asked[0] is entry and apart_s(asked[1], now) <= REPLAN_KEPT_S else None

    def decide(self, now: dt.datetime) -> None:
        if (situation := self._situation(now)) and self._wanted != self._config and not situation.entry.outdated:
            with self._decided:
                self._begin(self._wanted)
                self._decided.notify_all()
            self._events.wake()
        if not (self._realtime and (situation := self._situation(now))):
            return
        if self._made and self._made[0] == situation:
            if not self._changed or sum(apart_s(at, now) < 60 for at in self._early) == EARLY_STEPS_A_MINUTE:
                return
            self._early.append(now)
        self._changed = False
        try:
            setpoints = self._solve(self._realtime, situation, now)
        except Exception as error:  # whatever it was, the plan's step must go out
            reason = f"The real-time step failed: {str(error) or type(error).__name__}."
            if not (self._made and self._made[2].reason == reason):
                log.exception("The real-time step failed")
            self._memory, setpoints = None, Setpoints(situation.entry, situation.planned, "failed", reason)
        self._events.count("realtime_fallbacks" if setpoints.fallback else "realtime_steps")
        with self._decided:
            self._made, self._given_up = (situation, now, setpoints), None
            self._decided.notify_all()
        self._events.wake()

    def setpoints(self, now: dt.datetime) -> tuple[Setpoints | None, dt.datetime]:
        """The setpoints, if a plan is in force, and the moment that they are for."""
        made, now = self._awaited(now)
        if made is None or not (active := self._logbook.standing(now).active(now)):
            return made, now
        stored, told = made.entry.stored, self._inbox.plant
        step = overridden(self._config, stored, made.step, active, told, now, solved=not made.fallback)
        return replace(made, step=step, overridden=tuple(active)), now

    def _awaited(self, now: dt.datetime) -> tuple[Setpoints | None, dt.datetime]:
        """A step that is due gets a moment to finish: else machines would swing to the plan and back each interval."""
        with self._decided:
            situation = self._situation(now)
            if self._realtime and situation and situation != self._given_up and not self._current(now):
                self._events.wake()
                self._decided.wait_for(lambda: not self._realtime or self._current(self._clock()), PATIENCE_S)
                situation = self._situation(now := self._clock())
            if situation is None:
                return None, now
            if self._realtime is None:
                return Setpoints(situation.entry, situation.planned, "disabled", "Real time is switched off."), now
            if current := self._current(now):
                return current, now
            self._given_up = situation
            return Setpoints(situation.entry, situation.planned, "slow", "The solve has not finished in time."), now

    def _current(self, now: dt.datetime) -> Setpoints | None:
        situation = self._situation(now)
        if situation is None or self._made is None:
            return None
        then, at, setpoints = self._made
        in_time = then.interval == situation.interval or apart_s(at, now) <= PATIENCE_S
        return setpoints if in_time and then._replace(interval=situation.interval) == situation else None

    def _situation(self, now: dt.datetime) -> _Situation | None:
        config, plans = self._config, tuple(self._cache.current(now))
        midnight = dt.datetime.combine(today(config, now), dt.time(), config.zone).timestamp()
        interval = int((now.timestamp() - midnight) // config.realtime.interval_s)
        for entry in plans:
            if planned := entry.plan.step_at(now):
                standing, out = self._logbook.standing(now), tuple(sorted(self._inbox.plant.out(config, now)))
                alike = tuple(each for each in plans if each.outdated == entry.outdated)
                begun = tuple(standing.active(now).values())
                return _Situation(entry, planned, alike, out, standing.overrides, begun, interval)
        return None

    def _loads(self, now: dt.datetime) -> dict[str, Measured]:
        """The fresh readings. A main meter's is less what chillers and heat pumps draw, as measured or as ordered."""
        oldest, memory = now.timestamp() - STALE_INTERVALS * self._config.realtime.interval_s, self._memory
        fresh = {name: each for name, each in self._inbox.latest(now).items() if each.at >= oldest}
        loads = {name: fresh[name] for name in LOAD_COLUMNS if name in fresh}
        for unit in self._behind_meter if "electric_kw" in loads else ():
            (at, load_kw), own = loads["electric_kw"], fresh.get(f"{unit.name}_kw")
            output_kw = own.value if own else memory.step.power_kw(unit.name) if memory else 0.0
            loads["electric_kw"] = Measured(at, max(load_kw - float(input_kw(unit, np.array(output_kw))), 0.0))
        return loads

    def _solve(self, realtime: RealTime, situation: _Situation, now: dt.datetime) -> Setpoints:
        config, latest = self._config, self._inbox.latest(now)
        readings = Readings(
            loads=self._loads(now),
            power_kw={name: latest[key] for name in config.devices if (key := f"{name}_kw") in latest},
            soc={name: latest[key] for name in config.devices if (key := f"{name}_soc") in latest},
            demand=self._inbox.meter.demand(config, now),
        )
        plans = sorted((entry.stored for entry in situation.plans), key=lambda stored: stored.plan.revision)
        decision = realtime.decide(self._memory, plans, readings, now, situation.out, situation.overrides)
        self._memory = decision.memory
        if decision.replan:
            self._replan = situation.entry, now, decision.replan
        return Setpoints(
            situation.entry,
            decision.step,
            decision.fallback,
            decision.reason,
            now,
            latest,
            readings.demand.quarter_kw,
            {str(carrier): price for carrier, price in decision.marginal.items()},
        )
