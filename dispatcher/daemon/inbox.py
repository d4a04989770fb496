"""The daemon's hold on the site's state. Messages arrive on the network thread, so nothing here waits for the disk."""

import datetime as dt
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable

from dispatcher.config import Config
from dispatcher.config.times import apart_s
from dispatcher.daemon.alarms import LOG_AGAIN_S
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.daemon.history import CURTAILED, Averager
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.plan_cache import PlanCache
from dispatcher.journal.site_state import stored_state
from dispatcher.mqtt.inbound import Ignored, parse_inbound
from dispatcher.planning.realtime import Decision
from dispatcher.records.operator import Action
from dispatcher.records.readings import AckReceived, DeviceReading, LoadReading, Reading
from dispatcher.records.status import Acknowledgement
from dispatcher.state import Sent, SiteState
from dispatcher.state.meters import Figure
from dispatcher.state.site import STATE_NAME

log = logging.getLogger(__name__)

SAVE_EVERY_S = 60
EARLY_ACK_S = 30
MOST_UNSAVED_QUARTERS = 50_000  # of all quantities together: about a month


class Inbox(Configured):
    """Everything that changes the state comes through here, in turn. `ignored` is the last unusable message."""

    def __init__(
        self, config: Config, cache: PlanCache, writer: JournalWriter, events: Events, clock: Callable[[], dt.datetime]
    ) -> None:
        self._config, self._cache, self._writer, self._events, self._clock = config, cache, writer, events, clock
        self._site = SiteState(site=config.site.id)
        self.ignored: tuple[dt.datetime, Ignored] | None = None
        self._averager = Averager()
        # Controllers may answer a plan from `plan --publish` before the daemon has found it in the journal.
        self._unmatched: deque[AckReceived] = deque(maxlen=100)
        self._saved: tuple[dt.datetime, SiteState] | None = None
        self._failed_at: dt.datetime | None = None
        self._urgent = self._is_recalled = False
        self._lock = threading.Lock()

    def site(self) -> SiteState:
        """The state, with all that has come."""
        with self._lock:
            self._scan()
            return self._site

    def receive(self, topic: str, payload: bytes, now: dt.datetime) -> None:
        content = parse_inbound(self._config, topic, payload, now)
        with self._lock:
            match content:
                case AckReceived():
                    if not self._take_ack(content, now):
                        self._unmatched.append(content)
                        self._events.count("acks_ignored")
                case DeviceReading() | LoadReading():
                    self._take_reading(content, now)
                case Ignored():
                    if content.reading and self._take_reading(content.reading, now):
                        return  # its sender's clock is steadily off, and that has an alarm of its own
                    self.ignored = now, content
                    self._events.count("telemetry_ignored", f"telemetry_ignored_{content.reason}")
                    if outage := content.outage:
                        self._change(self._site.after_outage(self._config, outage.device, outage.time, now), now)

    def take_orders(self, actions: Iterable[Action], now: dt.datetime) -> None:
        with self._lock:
            for action in sorted((action for action in actions if action.verb == "peak"), key=lambda each: each.id):
                self._change(self._site.after_order(self._config, action), now)

    def take_setpoints(self, config: Config, decision: Decision, sent: Sent, now: dt.datetime) -> None:
        """They have gone out, for the units that `config` has."""
        with self._lock:
            self._scan()
            before = self._site.sent
            self._change(self._site.after_setpoints(config, sent, decision.start, decision.day), now)
            if config.renewable_sources:
                self._averager.add(CURTAILED, Figure(sent.sent_at, sent.step.curtailed_kw * sent.live))
            # New orders are stored at once, so that a start after a kill goes on from them.
            if before is None or (before.order_kw, before.solved) != (sent.order_kw, sent.solved):
                self._urgent = True
                self._events.wake()

    def match_early_acks(self, now: dt.datetime) -> None:
        with self._lock:
            early = [ack for ack in self._unmatched if apart_s(ack.received_at, now) <= EARLY_ACK_S]
            self._unmatched.clear()
            self._unmatched.extend(ack for ack in early if not self._take_ack(ack, now))

    def recall(self, now: dt.datetime) -> None:
        """Take up what the journal knows of the site, and have what we know saved to it."""
        if found := self._writer.attempt(lambda journal: [stored_state(journal, self._config.site.id)]):
            with self._lock:
                self._site, self._saved, self._is_recalled = self._site.over(found[0], now), None, True

    def save(self, now: dt.datetime, *, at_once: bool = False) -> None:
        """Hand what has come to the writer: once a minute, or sooner for news.

        The journal's state is never written over before it has been read.
        """
        if not self._is_recalled:
            self.recall(now)
        with self._lock:
            self._scan()
            site, saved = self._site, self._saved
            if saved and apart_s(saved[0], now) < SAVE_EVERY_S and not (at_once or self._urgent):
                return
            if self._is_recalled and (saved is None or saved[1] is not site):
                self._writer.later(STATE_NAME, lambda journal: journal.set_state(STATE_NAME, site))
            self._averager.close(now.timestamp(), everything=at_once)
            # While the journal fails, the readings stay here, where a quarter hour's take no more room than one.
            if self._averager.means and (at_once or not self._writer.problem):
                means, self._averager.means = list(self._averager.means.values()), {}
                self._writer.later(object(), lambda journal: journal.add_telemetry(means))
            self._saved, self._urgent = (now, site), False

    def _take_ack(self, ack: AckReceived, now: dt.datetime) -> bool:
        """Only an answer to today's or tomorrow's newest plan counts."""
        entry = next((entry for entry in self._cache.current(now) if entry.plan.plan_id == ack.plan_id), None)
        if entry is None:
            return False
        self._events.count(f"acks_{ack.status}")
        around = ack.device in entry.stored.inputs.unavailable
        self._change(self._site.after_answer(self._config, ack, planned_around=around), now)
        before = entry.answers.get(ack.device)
        if before is None or (before.status, before.reason) != (ack.status, ack.reason):
            answer = Acknowledgement(device=ack.device, status=ack.status, reason=ack.reason, received_at=now)
            self._cache.record_answer(entry, answer)
            self._events.wake()
        return True

    def _take_reading(self, reading: Reading, now: dt.datetime) -> bool:
        """False if its time is of no use."""
        if self._site.is_scan_due(reading, now):
            self._scan()
        heard = self._site.heard
        self._change(self._site.after_reading(self._config, reading, now), now)
        if is_taken := self._site.heard is not heard:
            self._events.count("telemetry_accepted")
        return is_taken

    def _scan(self) -> None:
        now = self._clock()  # a caller's time may be from before a slow solve, and look like a clock that was set back
        try:
            self._change(self._site.as_of(self._config, now), now)
        except Exception:  # whatever it was, the plan's steps and the status must still go out
            self._site = self._site.model_copy(update={"unscanned": (), "balances": {}})
            self._events.count("telemetry_ignored")
            if not (self._failed_at and apart_s(self._failed_at, now) < LOG_AGAIN_S):
                self._failed_at = now
                log.exception("Readings could not be set against each other, and are dropped")

    def _change(self, site: SiteState, now: dt.datetime) -> None:
        before, self._site, config = self._site, site, self._config
        if site is before:
            return
        for name, figure in site.figures.items() if site.figures is not before.figures else ():
            if figure is not before.figures.get(name):
                self._averager.add(name, figure)
        while len(means := self._averager.means) > MOST_UNSAVED_QUARTERS:
            del means[next(iter(means))]
            self._events.count("journal_writes_dropped")
        for name, level in site.levels.items() if site.levels is not before.levels else ():
            if level.doubted and level.doubted is not getattr(before.levels.get(name), "doubted", None):
                self._events.count("telemetry_doubted")
        self._urgent |= (
            site.heard.keys() != before.heard.keys() or site.imports.billed.peaks != before.imports.billed.peaks
        )
        old, new = before.availability, site.availability
        is_news = new is not old and (old.rejections != new.rejections or old.out(config, now) != new.out(config, now))
        if is_news or site.imports.peak_order != before.imports.peak_order:
            self._urgent = True
            self._events.wake()
