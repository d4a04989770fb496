"""Which alarms stand, since when, and word to the log and to a listener as each comes and goes."""

import datetime as dt
import logging
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from dispatcher.config.times import apart_s
from dispatcher.mqtt.payloads import plain_text
from dispatcher.records.status import Alarm, AlarmCode, Cause
from dispatcher.words.causes import word_cause

log = logging.getLogger(__name__)

MESSAGE_CHARACTERS = 600
LOG_AGAIN_S = 600

Key = tuple[AlarmCode, str | None, dt.date | None]


@dataclass(frozen=True)
class Finding:
    """Something that is wrong now.

    grace_s: it may be a passing state, and is an alarm only if it lasts this long.
    linger_s: it may come and go, and its alarm clears only once it has been gone for this long.
    about: what tells it from others of its code, if it is no device's.
    """

    code: AlarmCode
    message: str
    critical: bool = False
    device: str | None = None
    date: dt.date | None = None
    grace_s: float = 0
    cause: Cause | None = None
    linger_s: float = 0
    about: str | None = None

    def alarm(self, since: dt.datetime) -> Alarm:
        return Alarm(
            code=self.code,
            severity="critical" if self.critical else "warning",
            message=plain_text(self.message, MESSAGE_CHARACTERS),
            device=self.device,
            since=since,
            cause=self.cause,
        )


def finding(
    code: AlarmCode,
    key: str | None = None,
    *,
    critical: bool = False,
    device: str | None = None,
    date: dt.date | None = None,
    grace_s: float = 0,
    linger_s: float = 0,
    about: str | None = None,
    codes: Iterable[str] = (),
    **figures: Any,
) -> Finding:
    """One that is worded by the catalogue's `cause.<key>`, by default that of its code. Times must be the site's."""
    given = {name: value for name, value in (("device", device), ("date", date), *figures.items()) if value is not None}
    cause = Cause(key=key or code, figures={name: _figure(value) for name, value in given.items()}, notes=tuple(codes))
    return Finding(code, word_cause(cause), critical, device, date, grace_s, cause, linger_s, about)


def _figure(value: object) -> str | float:
    if isinstance(value, dt.datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    return value if isinstance(value, int | float) else plain_text(str(value), MESSAGE_CHARACTERS)


@dataclass(frozen=True)
class Change:
    """An alarm was raised or turned critical; or, with `cleared_at`, it has cleared."""

    key: Key
    alarm: Alarm
    cleared_at: dt.datetime | None = None


@dataclass
class _Standing:
    since: dt.datetime
    found: Finding
    found_at: dt.datetime
    announced: Alarm | None = None
    logged: tuple[dt.datetime, str] | None = None

    def lingers(self, now: dt.datetime) -> bool:
        return self.announced is not None and apart_s(self.found_at, now) < self.found.linger_s


class AlarmBoard:
    """on_change: called under the board's lock, so it must not wait."""

    def __init__(self, on_change: Callable[[Change], None] = lambda _: None) -> None:
        self._on_change = on_change
        self._standing: dict[Key, _Standing] = {}
        self._lock = threading.Lock()

    def announced(self) -> list[Change]:
        """The alarms that stand, for a listener that has just begun."""
        with self._lock:
            return [Change(key, each.announced) for key, each in self._standing.items() if each.announced]

    def update(self, findings: Iterable[Finding], now: dt.datetime) -> tuple[Alarm, ...]:
        """The alarms that stand, critical ones first."""
        with self._lock:
            found = {(each.code, each.device or each.about, each.date): each for each in findings}
            for key, each in found.items():
                standing = self._standing.setdefault(key, _Standing(now, each, now))
                standing.found, standing.found_at = each, now
            for key in [key for key, each in self._standing.items() if key not in found and not each.lingers(now)]:
                if announced := self._standing.pop(key).announced:
                    log.info("Alarm cleared: %s", " ".join(str(part) for part in key if part))
                    self._on_change(Change(key, announced, now))
            alarms = []
            for key, standing in self._standing.items():
                each = standing.found
                if standing.logged or apart_s(standing.since, now) >= each.grace_s:
                    alarms.append(alarm := _raise(each, standing, now))
                    if standing.announced is None or (each.critical and standing.announced.severity != "critical"):
                        standing.announced = alarm
                        self._on_change(Change(key, alarm))
        return tuple(sorted(alarms, key=lambda alarm: alarm.severity != "critical"))


def stopped_alarm(since: dt.datetime) -> Alarm:
    """The one alarm that no board holds, since it stands while there is no daemon."""
    return finding("daemon_stopped", critical=True).alarm(since)


def _raise(found: Finding, standing: _Standing, now: dt.datetime) -> Alarm:
    alarm, logged = found.alarm(standing.since), standing.logged
    if logged is None or (logged[1] != alarm.message and apart_s(logged[0], now) >= LOG_AGAIN_S):
        log.log(logging.ERROR if found.critical else logging.WARNING, "Alarm %s: %s", found.code, alarm.message)
        standing.logged = now, alarm.message
    return alarm
