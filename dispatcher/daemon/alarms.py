"""Which alarms stand, since when, and word to the log and to a listener as each comes and goes."""

import datetime as dt
import logging
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dispatcher.config.times import apart_s
from dispatcher.mqtt.payloads import plain_text
from dispatcher.records.status import Alarm, AlarmCode

log = logging.getLogger(__name__)

MESSAGE_CHARACTERS = 600
LOG_AGAIN_S = 600

Key = tuple[AlarmCode, str | None, dt.date | None]


@dataclass(frozen=True)
class Finding:
    """Something that is wrong now. With `grace_s` it may be a passing state, and is an alarm only if it lasts."""

    code: AlarmCode
    message: str
    critical: bool = False
    device: str | None = None
    date: dt.date | None = None
    grace_s: float = 0


@dataclass(frozen=True)
class Change:
    """An alarm was raised or turned critical; or, with `cleared_at`, it has cleared."""

    key: Key
    alarm: Alarm
    cleared_at: dt.datetime | None = None


@dataclass
class _Standing:
    since: dt.datetime
    announced: Alarm | None = None
    logged: tuple[dt.datetime, str] | None = None


class AlarmBoard:
    """on_change: called under the board's lock, so it must not wait."""

    def __init__(self, on_change: Callable[[Change], None] = lambda _: None) -> None:
        self._on_change = on_change
        self._standing: dict[Key, _Standing] = {}
        self._lock = threading.Lock()

    def update(self, findings: Iterable[Finding], now: dt.datetime) -> tuple[Alarm, ...]:
        """The alarms that stand, critical ones first."""
        with self._lock:
            found = {(finding.code, finding.device, finding.date): finding for finding in findings}
            for key in [key for key in self._standing if key not in found]:
                if announced := self._standing.pop(key).announced:
                    log.info("Alarm cleared: %s", " ".join(str(part) for part in key if part))
                    self._on_change(Change(key, announced, now))
            alarms = []
            for key, finding in found.items():
                standing = self._standing.setdefault(key, _Standing(now))
                if standing.logged or apart_s(standing.since, now) >= finding.grace_s:
                    alarms.append(alarm := _raise(finding, standing, now))
                    if standing.announced is None or (finding.critical and standing.announced.severity != "critical"):
                        standing.announced = alarm
                        self._on_change(Change(key, alarm))
        return tuple(sorted(alarms, key=lambda alarm: alarm.severity != "critical"))


def stopped_alarm(since: dt.datetime) -> Alarm:
    """The one alarm that no board holds, since it stands while there is no daemon."""
    message = "The daemon is not running: nothing is planned, no setpoint is sent, and no other alarm is raised."
    return Alarm(code="daemon_stopped", severity="critical", message=message, since=since)


def _raise(finding: Finding, standing: _Standing, now: dt.datetime) -> Alarm:
    message, logged = plain_text(finding.message, MESSAGE_CHARACTERS), standing.logged
    if logged is None or (logged[1] != message and apart_s(logged[0], now) >= LOG_AGAIN_S):
        log.log(logging.ERROR if finding.critical else logging.WARNING, "Alarm %s: %s", finding.code, message)
        standing.logged = now, message
    severity = "critical" if finding.critical else "warning"
    return Alarm(code=finding.code, severity=severity, message=message, device=finding.device, since=standing.since)
