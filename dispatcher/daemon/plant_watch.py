"""Setting the plant's readings against its orders and limits: who is silent, who does not follow, what is passed."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.config.times import apart_s
from dispatcher.daemon.alarms import Finding, finding
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.daemon.inbox import Inbox
from dispatcher.daemon.logbook import Logbook
from dispatcher.daemon.publisher import Lease, Publisher
from dispatcher.planning.estimation import ASTRAY_SHARE, BAND_SLACK_SHARE, Measured
from dispatcher.planning.overriding import is_at_band, rated_range_kw
from solver.plant import GRID, Converter, Plant, Store

IMPORT_NOISE_SHARE = 0.01
IMPORT_GRACE_S = 30
FAILING_DEVIATIONS = 2  # a unit is planned around after this many times `alarms.deviation_after_s`
FAILING_SHARE = 0.5  # of its order. One that gives more is worth keeping


@dataclass(frozen=True)
class _Astray:
    """From `first` to `last`, every reading was far from the order. `first` holds the distance in kW."""

    first: Measured
    last: Measured
    order_kw: float

    @property
    def seconds(self) -> float:
        return self.last.at - self.first.at


class PlantWatch(Configured):
    """`look` is a task. `findings` reads memory only."""

    def __init__(self, config: Config, inbox: Inbox, publisher: Publisher, logbook: Logbook, events: Events) -> None:
        self._config, self._inbox, self._publisher, self._logbook = config, inbox, publisher, logbook
        self._events = events
        self._astray: dict[str, _Astray] = {}
        self._wrong: object = set()

    def look(self, now: dt.datetime) -> None:
        plant, lease, after_s = build_plant(self._config), self._publisher.lease(now), self._deviation_s
        active, astray = self._logbook.standing(now).active(now), {}
        # One that is planned around may be on local control. One that an operator has stopped must stay still.
        excused = self._inbox.plant.out(self._config, now) - active.keys() | {RENEWABLES}
        for device in self._config.devices:
            if lease and lease.live and device not in excused and (found := self._follow(plant, lease, device, now)):
                astray[device] = found
                failing = found.order_kw and found.last.value / found.order_kw < FAILING_SHARE
                if failing and found.seconds >= FAILING_DEVIATIONS * after_s and device not in (GRID, *active):
                    self._inbox.plan_around(device, now)
        self._astray = astray
        if (wrong := {(each.code, each.device) for each in self.findings(now)}) != self._wrong:
            self._wrong = wrong
            self._events.wake()

    def findings(self, now: dt.datetime) -> Iterator[Finding]:
        config, plant = self._config, self._inbox.plant
        yield from self._silences(now)
        for device, astray in self._astray.items():
            if astray.seconds >= self._deviation_s:
                kw, order_kw = astray.last.value, astray.order_kw
                yield finding("setpoint_not_followed", "astray", critical=True, device=device, kw=kw, order_kw=order_kw)
        for device in sorted(plant.failing(config, now)):
            until = plant.failures[device].until(config)
            yield finding("setpoint_not_followed", "planned_around", critical=True, device=device, until=until)
        if config.grid and (reading := self._fresh(f"{GRID}_kw", now)):
            limit_kw, grace_s = config.grid.max_import_kw, min(IMPORT_GRACE_S, self._deviation_s)
            if reading.value > limit_kw + max(IMPORT_NOISE_SHARE * limit_kw, 1):
                yield finding("import_limit", critical=True, grace_s=grace_s, kw=reading.value, limit_kw=limit_kw)

    @property
    def _deviation_s(self) -> float:
        return self._config.alarms.deviation_after_s

    def _silences(self, now: dt.datetime) -> Iterator[Finding]:
        """Silence counts only while we could have heard, and not from a device that an operator has taken out."""
        config, since = self._config, self._publisher.listening_since
        active = self._logbook.standing(now).active(now)
        for sender, heard in self._inbox.heard.items() if since else ():
            if min(apart_s(heard, now), apart_s(since or now, now)) <= config.alarms.silent_after_s:
                continue
            if sender == "loads":
                yield finding("meter_silent", at=config.site_time(heard))
            elif sender in config.plan_devices and not (sender in active and active[sender].hold_kw is None):
                yield finding("device_silent", device=sender, at=config.site_time(heard))

    def _follow(self, plant: Plant, lease: Lease, device: str, now: dt.datetime) -> _Astray | None:
        order, reading, unit = lease.orders.get(device), self._fresh(f"{device}_kw", now), plant.units.get(device)
        if order is None or reading is None or order["role"] != "follow":
            return None
        order_kw, before = order["power_kw"], self._astray.get(device)
        gap = Measured(reading.at, abs(reading.value - order_kw))
        if gap.value <= ASTRAY_SHARE * max(map(abs, rated_range_kw(plant, device))):
            return None
        soc = self._fresh(f"{device}_soc", now)
        if isinstance(unit, Store) and soc and is_at_band(unit, soc.value, order_kw - reading.value, BAND_SLACK_SHARE):
            return None
        astray = _Astray(before.first if before and before.first.at <= gap.at else gap, reading, order_kw)
        ramp_kw = unit.ramp_kw_per_hour if isinstance(unit, Converter) else None
        is_on_its_way = ramp_kw and astray.first.value - gap.value >= ramp_kw / 2 * astray.seconds / 3600
        return _Astray(gap, reading, order_kw) if is_on_its_way and astray.seconds >= self._deviation_s else astray

    def _fresh(self, name: str, now: dt.datetime) -> Measured | None:
        reading = self._inbox.latest(now).get(name)
        return reading if reading and now.timestamp() - reading.at <= self._config.alarms.silent_after_s else None
