"""The control loop: from the site's state to the setpoints that go out, and back into the state.

inbox       a reading changes the state                              (`state/site.py`)
`decide`    when a step is due, real time solves from the state      (`planning/realtime.py`)
`steer`     an operator's overrides go on top, the setpoints go out, and the state records them
"""

import datetime as dt
import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.times import apart_s, midnight, today
from dispatcher.daemon.events import Events
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.logbook import Logbook
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.daemon.publisher import Publisher, Setpoints
from dispatcher.planning.overrides import overridden
from dispatcher.planning.realtime import STALE_INTERVALS, TIME_LIMIT_S, Decision, RealTime
from dispatcher.records.inputs import Override
from dispatcher.records.plan import Step
from dispatcher.records.readings import LEASE
from dispatcher.records.status import Fallback
from dispatcher.state import SiteState
from forecasts.errors import Note

log = logging.getLogger(__name__)

PATIENCE_S = TIME_LIMIT_S + 0.5
EARLY_STEPS_A_MINUTE = 6  # so that a meter that jumps about cannot keep the solver busy
REPLAN_KEPT_S = 180
LEASE_MARGIN_S = 15


class _Situation(NamedTuple):
    """A change in any of these calls for a new step."""

    entry: Entry
    planned: Step
    plans: tuple[Entry, ...]
    out: tuple[str, ...]
    overrides: tuple[Override, ...]
    begun: tuple[Override, ...]
    interval: int


class _Made(NamedTuple):
    situation: _Situation
    at: dt.datetime
    site: SiteState
    decision: Decision


class Steering:
    """`decide` runs on a thread of its own, so that `steer` can give up on it."""

    def __init__(
        self,
        config: Config,
        cache: PlanCache,
        inbox: Inbox,
        publisher: Publisher,
        logbook: Logbook,
        events: Events,
        clock: Callable[[], dt.datetime],
    ) -> None:
        self._cache, self._inbox, self._publisher, self._logbook = cache, inbox, publisher, logbook
        self._events, self._clock = events, clock
        self._wanted, self._realtime = config, RealTime(config, config.realtime.interval_s)
        self._early: deque[dt.datetime] = deque(maxlen=EARLY_STEPS_A_MINUTE)
        self._decided = threading.Condition()
        self._made: _Made | None = None
        self._given_up: _Situation | None = None
        self._replan: tuple[Entry, dt.datetime, Note] | None = None

    def decide(self, now: dt.datetime) -> None:
        """Make a real-time step, if one is due: each interval, and at once for a new situation or a jump in load."""
        site, made = self._inbox.site(), self._made
        if (situation := self._situation(site, now)) is None:
            return
        if self._wanted is not self._config and not situation.entry.outdated:
            self._realtime, made = RealTime(self._wanted, self._wanted.realtime.interval_s), None
            situation = self._situation(site, now) or situation
        if not self._config.realtime.enabled:
            return
        if made and made.situation == situation:
            is_busy = sum(apart_s(at, now) < 60 for at in self._early) == EARLY_STEPS_A_MINUTE
            if is_busy or not self._has_jumped(made, site, now):
                return
            self._early.append(now)
        plans = sorted((entry.stored for entry in situation.plans), key=lambda stored: stored.plan.revision)
        try:
            decision = self._realtime.decide(site, plans, now, situation.overrides)
        except Exception as error:  # whatever it was, the plan's step must go out
            reason = f"The real-time step failed: {str(error) or type(error).__name__}."
            if not (made and made.decision.reason == reason):
                log.exception("The real-time step failed")
            decision = self._realtime.planned(site, situation.entry.stored, now, "failed", reason)
        if decision.replan:
            self._replan = situation.entry, now, decision.replan
        self._events.count("realtime_fallbacks" if decision.fallback else "realtime_steps")
        with self._decided:
            self._made, self._given_up = _Made(situation, now, site, decision), None
            self._decided.notify_all()
        self._events.wake()

    def steer(self, now: dt.datetime) -> None:
        """Send the setpoints of this moment, if a plan is in force."""
        made, now = self._awaited(now)
        if made is None:
            return
        entry, decision = made.situation.entry, made.decision
        config, active = self._publisher.config_of(entry), self._logbook.standing(now).active(now)
        live = entry.plan.mode == config.operation.mode == "live"
        if live and not active and self._is_too_soon_to_fall_back(made, now):
            return
        if active:
            site, solved = self._inbox.site(), not decision.fallback
            step = overridden(self._config, entry.stored, decision.step, active, site, now, solved=solved)
            decision = replace(decision, step=step)
        sent = decision.sent(config, now, live=live, overridden=(*active,))
        if self._publisher.send_setpoints(Setpoints(entry, decision, sent, made.site), now):
            self._inbox.take_setpoints(self._config, decision, sent, now)

    def reconfigure(self, config: Config) -> None:
        """It is taken up once the plan in force has been made for it. Until then, real time goes on as before."""
        self._wanted = config

    def is_acting(self, now: dt.datetime) -> bool:
        """Whether real time is looking after the stores' levels, or is about to try."""
        made = self._made
        if not self._config.realtime.enabled or made is None:
            return self._config.realtime.enabled
        return self._has_jumped(made, self._inbox.site(), now) or not (made.decision.fallback or self._given_up)

    def replan(self, entry: Entry, now: dt.datetime) -> Note | None:
        """Why real time lately asked to have this plan made again."""
        asked = self._replan
        return asked[2] if asked and asked[0] is entry and apart_s(asked[1], now) <= REPLAN_KEPT_S else None

    @property
    def _config(self) -> Config:
        return self._realtime.config

    def _is_too_soon_to_fall_back(self, made: _Made, now: dt.datetime) -> bool:
        """Just after a start the meters have not been heard yet. Real time's last lease runs on until they can be."""
        sent, since = made.site.sent, self._publisher.listening_since
        if not (made.decision.fallback == "no_readings" and sent and sent.solved and sent.live and since):
            return False
        is_held = now.timestamp() - sent.sent_at < LEASE.total_seconds() - LEASE_MARGIN_S and not sent.overridden
        is_alike = {*made.situation.out} <= {*sent.step.unavailable, RENEWABLES}
        return is_held and is_alike and apart_s(since, now) < STALE_INTERVALS * self._realtime.interval_s

    def _has_jumped(self, made: _Made, site: SiteState, now: dt.datetime) -> bool:
        if made.decision.fallback == "no_readings":
            return self._realtime.has_readings(site, now)
        before = made.site.loads
        return any(
            key not in before or signal.has_jumped_since(before[key])
            for key, signal in site.loads.items()
            if key != "temperature_c"
        )

    def _awaited(self, now: dt.datetime) -> tuple[_Made | None, dt.datetime]:
        """A step that is due gets a moment to finish: else machines would swing to the plan and back each interval."""
        with self._decided:
            situation = self._situation(self._inbox.site(), now)
            if self._config.realtime.enabled and situation and situation != self._given_up and not self._current(now):
                self._events.wake()
                self._decided.wait_for(lambda: self._current(self._clock()), PATIENCE_S)
                now = self._clock()
            if (situation := self._situation(site := self._inbox.site(), now)) is None:
                return None, now
            why: tuple[Fallback, str] = "disabled", "Real time is switched off."
            if self._config.realtime.enabled:
                if current := self._current(now):
                    return current, now
                self._given_up, why = situation, ("slow", "The solve has not finished in time.")
        return _Made(situation, now, site, self._realtime.planned(site, situation.entry.stored, now, *why)), now

    def _current(self, now: dt.datetime) -> _Made | None:
        situation, made = self._situation(self._inbox.site(), now), self._made
        if situation is None or made is None:
            return None
        in_time = made.situation.interval == situation.interval or apart_s(made.at, now) <= PATIENCE_S
        return made if in_time and made.situation._replace(interval=situation.interval) == situation else None

    def _situation(self, site: SiteState, now: dt.datetime) -> _Situation | None:
        config, plans = self._config, tuple(self._cache.current(now))
        start = midnight(config, today(config, now))
        interval = int((now.timestamp() - start) // config.realtime.interval_s)
        for entry in plans:
            if planned := entry.plan.step_at(now):
                standing, out = self._logbook.standing(now), tuple(sorted(site.availability.out(config, now)))
                alike = tuple(each for each in plans if each.outdated == entry.outdated)
                begun = tuple(standing.active(now).values())
                return _Situation(entry, planned, alike, out, standing.overrides, begun, interval)
        return None
