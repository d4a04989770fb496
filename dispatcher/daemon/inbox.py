"""Acknowledgements and telemetry. They arrive on the network thread, so nothing here waits for the disk."""

import datetime as dt
import threading
from collections import deque
from collections.abc import Callable, Mapping

from dispatcher.config import Config
from dispatcher.config.times import apart_s
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.daemon.journal_writer import JournalWriter
from dispatcher.daemon.plan_cache import PlanCache
from dispatcher.mqtt.inbound import Ignored, parse_inbound
from dispatcher.planning.averaging import Averager
from dispatcher.planning.demand import DEMAND_NAME, DemandMeter
from dispatcher.planning.estimation import Measured
from dispatcher.planning.plant_state import CLOCK_SKEW_S, STATE_NAME, PlantState
from dispatcher.records.readings import AckReceived, DeviceReading, LoadReading
from dispatcher.records.status import Acknowledgement
from solver.plant import GRID

SAVE_EVERY_S = 60
EARLY_ACK_S = 30
RETIRED_AFTER_S = 7 * 24 * 3600  # a start forgets whoever has been silent for this long
MOST_UNSAVED_QUARTERS = 50_000  # of all quantities together: about a month


class Inbox(Configured):
    """`plant` and `meter` are replaced, never changed, so any thread may read them.

    ignored: the last unusable message.
    on_loads: called after each reading of the load meter. It must not wait.
    """

    def __init__(self, config: Config, cache: PlanCache, writer: JournalWriter, events: Events) -> None:
        self._config, self._cache, self._writer, self._events = config, cache, writer, events
        self.plant = PlantState(site=config.site.id)
        self.ignored: tuple[dt.datetime, Ignored] | None = None
        self.meter = DemandMeter(site=config.site.id)
        self.on_loads: Callable[[dt.datetime], None] = lambda _: None
        self._latest: dict[str, Measured] = {}
        self._averager = Averager()
        # Controllers may answer a plan from `plan --publish` before the daemon has found it in the journal.
        self._unmatched: deque[AckReceived] = deque(maxlen=100)
        self._saved: tuple[dt.datetime, PlantState, DemandMeter] | None = None
        self._urgent = False
        self._lock = threading.Lock()

    @property
    def heard(self) -> Mapping[str, dt.datetime]:
        """When each device, and `loads`, last sent a reading."""
        return self.plant.heard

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
                    self._add("loads", content.time, content.values, now)
                    self.on_loads(now)
                case Ignored():
                    self.ignored = now, content
                    self._events.count("telemetry_ignored", f"telemetry_ignored_{content.reason}")
                    if content.outage:
                        self._change(self.plant.after_reading(self._config, content.outage, now), now)
                        self._hear(content.outage.device, now)

    def plan_around(self, unit: str, now: dt.datetime) -> None:
        """Hold out a unit that does not follow its setpoints."""
        with self._lock:
            self._change(self.plant.after_failure(unit, now), now)

    def latest(self, now: dt.datetime) -> dict[str, Measured]:
        """Each quantity's last reading, under its name in the journal. None is from before the clock was set back."""
        return {name: each for name, each in self._latest.items() if each.at <= now.timestamp() + CLOCK_SKEW_S + 1}

    def match_early_acks(self, now: dt.datetime) -> None:
        with self._lock:
            early = [ack for ack in self._unmatched if apart_s(ack.received_at, now) <= EARLY_ACK_S]
            self._unmatched.clear()
            self._unmatched.extend(ack for ack in early if not self._take_ack(ack, now))

    def recall(self, now: dt.datetime) -> None:
        """Take up what the journal knows of the plant, and have what we know saved to it."""
        older = self._writer.attempt(lambda journal: journal.state(STATE_NAME, PlantState))
        meter = self._writer.attempt(lambda journal: journal.state(DEMAND_NAME, DemandMeter))
        if older:
            heard = {sender: at for sender, at in older.heard.items() if apart_s(at, now) < RETIRED_AFTER_S}
            older = older.model_copy(update={"heard": heard})
        with self._lock:
            self.plant, self.meter, self._saved = self.plant.over(older), self.meter.over(meter), None

    def save(self, now: dt.datetime, *, at_once: bool = False) -> bool:
        """Hand what has come to the writer, and say whether it was time to.

        That is once a minute, or at once for a new peak or if a device has gone out or come back.
        """
        with self._lock:
            plant, meter, saved = self.plant, self.meter, self._saved
            if saved and apart_s(saved[0], now) < SAVE_EVERY_S and not (at_once or self._urgent):
                return False
            if saved is None or saved[1] != plant:
                self._writer.later(STATE_NAME, lambda journal: journal.set_state(STATE_NAME, plant))
            if meter.last and (saved is None or saved[2] != meter):
                self._writer.later(DEMAND_NAME, lambda journal: journal.set_state(DEMAND_NAME, meter))
            self._averager.close(now.timestamp(), everything=at_once)
            # While the journal fails, the readings stay here, where a quarter hour's take no more room than one.
            if self._averager.means and (at_once or not self._writer.problem):
                means, self._averager.means = list(self._averager.means.values()), {}
                self._writer.later(object(), lambda journal: journal.add_telemetry(means))
            self._saved, self._urgent = (now, plant, meter), False
            return True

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
        device, soc = reading.device, reading.soc
        if soc is not None and device in self.plant.doubted:
            self._events.count("telemetry_doubted")
            soc = None
        self._add(device, reading.time, {f"{device}_kw": reading.power_kw, f"{device}_soc": soc}, now)

    def _change(self, plant: PlantState, now: dt.datetime) -> None:
        before, self.plant = self.plant, plant
        if before.rejections != plant.rejections or before.out(self._config, now) != plant.out(self._config, now):
            self._urgent = True
            self._events.wake()

    def _hear(self, sender: str, now: dt.datetime) -> None:
        self._urgent |= sender not in self.plant.heard
        heard = self.plant.heard | {sender: self._config.site_time(now).replace(microsecond=0)}
        self.plant = self.plant.model_copy(update={"heard": heard})

    def _add(self, sender: str, time: dt.datetime, values: Mapping[str, float | None], now: dt.datetime) -> None:
        self._events.count("telemetry_accepted")
        self._hear(sender, now)
        at, latest, means = time.timestamp(), self.latest(now), self._averager.means
        for name, value in values.items():
            if value is None or (name in latest and at < latest[name].at):
                continue  # the time of a reading that comes out of order has been counted already
            latest[name] = reading = Measured(at, value)
            self._averager.add(name, reading)
            if sender == GRID:
                peaks, self.meter = self.meter.peaks, self.meter.after(self._config, reading)
                self._urgent |= self.meter.peaks != peaks
        self._latest = latest
        while len(means) > MOST_UNSAVED_QUARTERS:
            del means[next(iter(means))]
            self._events.count("journal_writes_dropped")
