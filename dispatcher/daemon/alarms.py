"""Which alarms stand, since when, and a line in the log as each comes and goes."""

import datetime as dt
import logging
import threading
from collections.abc import Iterable
from dataclasses import dataclass

from dispatcher.config.times import apart_s
from dispatcher.mqtt.payloads import plain_text
from dispatcher.records.status import Alarm, AlarmCode

log = logging.getLogger(__name__)

MESSAGE_CHARACTERS = 600
LOG_AGAIN_S = 600


@dataclass(frozen=True)
class Finding:
    """Something that is wrong now. With `grace_s` it may be a passing state, and is an alarm only if it lasts."""

    code: AlarmCode
    message: str
    critical: bool = False
    device: str | None = None
    date: dt.date | None = None
    grace_s: float = 0


@dataclass
class _Standing:
    since: dt.datetime
    logged: tuple[dt.datetime, str] | None = None


class AlarmBoard:
    def __init__(self) -> None:
        self._standing: dict[tuple[AlarmCode, str | None, dt.date | None], _Standing] = {}
        self._lock = threading.Lock()

    def update(self, findings: Iterable[Finding], now: dt.datetime) -> tuple[Alarm, ...]:
        """The alarms that stand, critical ones first."""
        with self._lock:
            found = {(finding.code, finding.device, finding.date): finding for finding in findings}
            for key in [key for key in self._standing if key not in found]:
                if self._standing.pop(key).logged:
                    log.info("Alarm cleared: %s", " ".join(str(part) for part in key if part))
            alarms = []
            for key, finding in found.items():
                standing = self._standing.setdefault(key, _Standing(now))
                if standing.logged or apart_s(standing.since, now) >= finding.grace_s:
                    alarms.append(_raise(finding, standing, now))
        return tuple(sorted(alarms, key=lambda alarm: alarm.severity != "critical"))


def _raise(finding: Finding, standing: _Standing, now: dt.datetime) -> Alarm:
    message, logged = plain_text(finding.message, MESSAGE_CHARACTERS), standing.logged
    if logged is None or (logged[1] != message and apart_s(logged[0], now) >= LOG_AGAIN_S):
        log.log(logging.ERROR if finding.critical else logging.WARNING, "Alarm %s: %s", finding.code, message)
        standing.logged = now, message
    severity = "critical" if finding.critical else "warning"
    return Alarm(code=finding.code, severity=severity, message=message, device=finding.device, since=standing.since)
