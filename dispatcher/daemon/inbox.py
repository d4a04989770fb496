"""Acknowledgements and telemetry. They arrive on the network thread, so nothing here waits for the disk."""

import datetime as dt
import threading
from collections import deque
from collections.abc import Mapping

from dispatcher.config import Config
from dispatcher.config.times import apart_s
from dispatcher.daemon.events import Events
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.plan_cache import PlanCache
from dispatcher.journal import HourTotal
from dispatcher.mqtt.inbound import Ignored, parse_inbound
from dispatcher.planning.plant_state import STATE_NAME, PlantState
from dispatcher.records.readings import AckReceived, DeviceReading, LoadReading
from dispatcher.records.status import Acknowledgement

SAVE_EVERY_S = 60
EARLY_ACK_S = 30
MOST_UNSAVED_HOURS = 20_000  # of all quantities together: about two months


class Inbox:
    """`plant` is replaced, never changed, so any thread may read it. `ignored` is the last unusable message."""

    def __init__(self, config: Config, cache: PlanCache, writer: JournalWriter, events: Events) -> None:
        self._config, self._cache, self._writer, self._events = config, cache, writer, events
        self.plant = PlantState(site=config.site.id)
        self.ignored: tuple[dt.datetime, Ignored] | None = None
        self._totals: dict[tuple[str, int], HourTotal] = {}
        # Controllers may answer a plan from `plan --publish` before the daemon has found it in the journal.
        self._unmatched: deque[AckReceived] = deque(maxlen=100)
        self._saved: tuple[dt.datetime, PlantState] | None = None
        self._urgent = False
        self._lock = threading.Lock()

    def receive(self, topic: str, payload: bytes, now: dt.datetime) -> None:
        content = parse_inbound(self._config, topic, payload, now)
        with self._lock:
            match content:
                case AckReceived():
                    if not self._take_ack(content, now):
                        self._unmatched.append(content)
                        self._events.count("acks_ignored")
                case DeviceReading():
                    self._take_reading(content, now)
                case LoadReading():
                    self._add(content.time, content.values)
                case Ignored():
                    self.ignored = now, content
                    self._events.count("telemetry_ignored", f"telemetry_ignored_{content.reason}")

    def match_early_acks(self, now: dt.datetime) -> None:
        with self._lock:
            early = [ack for ack in self._unmatched if apart_s(ack.received_at, now) <= EARLY_ACK_S]
            self._unmatched.clear()
            self._unmatched.extend(ack for ack in early if not self._take_ack(ack, now))

    def recall(self) -> None:
        """Take up what the journal knows of the plant, and have what we know saved to it."""
        older = self._writer.attempt(lambda journal: journal.state(STATE_NAME, PlantState))
        with self._lock:
            self.plant, self._saved = self.plant.over(older), None

    def save(self, now: dt.datetime, *, at_once: bool = False) -> None:
        """Hand what has come to the writer: once a minute, or at once if a device has gone out or come back."""
        with self._lock:
            plant, saved = self.plant, self._saved
            if saved and apart_s(saved[0], now) < SAVE_EVERY_S and not (at_once or self._urgent):
                return
            if saved is None or saved[1] != plant:
                self._writer.later(STATE_NAME, lambda journal: journal.set_state(STATE_NAME, plant))
            # While the journal fails, the readings stay here, where an hour's worth takes no more room than one.
            if self._totals and (at_once or not self._writer.problem):
                totals, self._totals = list(self._totals.values()), {}
                self._writer.later(object(), lambda journal: journal.add_telemetry(totals))
            self._saved, self._urgent = (now, plant), False

    def _take_ack(self, ack: AckReceived, now: dt.datetime) -> bool:
        """Only an answer to today's or tomorrow's newest plan counts."""
        entry = next((entry for entry in self._cache.current(now) if entry.plan.plan_id == ack.plan_id), None)
        if entry is None:
            return False
        self._events.count(f"acks_{ack.status}")
        around = ack.device in entry.stored.inputs.unavailable
        self._change(self.plant.after_answer(self._config, ack, planned_around=around), now)
        before = entry.answers.get(ack.device)
        if before is None or (before.status, before.reason) != (ack.status, ack.reason):
            answer = Acknowledgement(device=ack.device, status=ack.status, reason=ack.reason, received_at=now)
            self._cache.record_answer(entry, answer)
            self._events.wake()
        return True

    def _take_reading(self, reading: DeviceReading, now: dt.datetime) -> None:
        self._change(self.plant.after_reading(self._config, reading, now), now)
        self._add(reading.time, {f"{reading.device}_kw": reading.power_kw, f"{reading.device}_soc": reading.soc})

    def _change(self, plant: PlantState, now: dt.datetime) -> None:
        before, self.plant = self.plant, plant
        if before.rejections != plant.rejections or before.out(self._config, now) != plant.out(self._config, now):
            self._urgent = True
            self._events.wake()

    def _add(self, time: dt.datetime, values: Mapping[str, float | None]) -> None:
        self._events.count("telemetry_accepted")
        at, hour = time.timestamp(), round(time.replace(minute=0, second=0, microsecond=0).timestamp())
        for name, value in values.items():
            if value is None:
                continue
            reading, before = HourTotal(name, hour, value, 1, at, at, value), self._totals.get((name, hour))
            self._totals[name, hour] = before.plus(reading) if before else reading
            if len(self._totals) > MOST_UNSAVED_HOURS:
                del self._totals[next(iter(self._totals))]
                self._events.count("journal_writes_dropped")
