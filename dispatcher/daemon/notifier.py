"""Sending each alarm and its clearing through Apprise. A service has its own thread, so a dead one delays nothing."""

import datetime as dt
import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from dispatcher.config import Config
from dispatcher.config.secrets import read_secret
from dispatcher.daemon.alarms import Change, Finding, Key, finding, stopped_alarm
from dispatcher.daemon.notify_services import Kind, NotifyError, Service, read_services

log = logging.getLogger(__name__)

GATHER_S = 2.0
FLOOD_MESSAGES, FLOOD_WINDOW_S, FLOOD_PAUSE_S = 5, 300, 60.0
FIRST_RETRY_S, LAST_RETRY_S = 2.0, 300.0
FAILURES_TO_ALARM = 3
BODY_CHARACTERS = 3000  # Telegram takes 4,096, and LINE 5,000
FAREWELL_S = 2.0
STOPPED: Key = ("daemon_stopped", None, None)
STARTED = "The daemon has started. Alarms that still stand are sent again, and all others have cleared."


@dataclass(frozen=True)
class _Unsent:
    """An alarm's latest change, and how often it was raised since it was last sent."""

    change: Change
    raised: int

    @property
    def kind(self) -> Kind:
        return "cleared" if self.change.cleared_at else self.change.alarm.severity


class Notifier:
    """No method waits for a service, except `stop`, for up to `FAREWELL_S`.

    urls: instead of the environment's. Making one raises `InputError` for a URL that Apprise cannot use.
    """

    def __init__(self, config: Config, urls: str | None = None) -> None:
        self._config = config
        self._urls = (read_secret("NOTIFY_URLS") or "") if urls is None else urls
        self._senders = [_Sender(config, service) for service in read_services(self._urls)]

    def is_like(self, other: "Notifier") -> bool:
        """Whether the two would send the same alarms to the same services."""
        ours, theirs = ((each._urls, each._config.alarms.notify_severity) for each in (self, other))
        return ours == theirs

    def retire(self) -> None:
        """What is waiting gets one last try."""
        for sender in self._senders:
            sender.finish()

    def start(self, now: dt.datetime, stopped_since: dt.datetime | None) -> None:
        """stopped_since: when the last daemon was last heard, if there was one. Its stop is now cleared."""
        if stopped_since:
            self.post(Change(STOPPED, stopped_alarm(stopped_since).model_copy(update={"message": STARTED}), now))
        for sender in self._senders:
            sender.start()

    def post(self, change: Change) -> None:
        if self._config.alarms.notify_severity in ("warning", change.alarm.severity):
            for sender in self._senders:
                sender.post(change)

    def findings(self) -> Iterator[Finding]:
        if problems := [problem for sender in self._senders if (problem := sender.problem)]:
            yield finding("notify_failing", detail=" ".join(problems))

    def stop(self, now: dt.datetime) -> None:
        """Say that the daemon stops, with all else that is waiting. Each service gets one try."""
        self.post(Change(STOPPED, stopped_alarm(now)))
        deadline = time.monotonic() + FAREWELL_S
        self.retire()
        for sender in self._senders:
            if sender.is_alive():
                sender.join(max(0.0, deadline - time.monotonic()))


class _Sender(threading.Thread):
    """It keeps one entry for each alarm, so neither a flood nor a long outage fills the memory."""

    def __init__(self, config: Config, service: Service) -> None:
        super().__init__(name="notifier", daemon=True)
        self.problem: str | None = None
        self._config, self._service = config, service
        self._unsent: dict[Key, _Unsent] = {}
        self._changed, self._finishing = threading.Condition(), threading.Event()
        self._sent_at: deque[float] = deque(maxlen=FLOOD_MESSAGES)

    def post(self, change: Change) -> None:
        with self._changed:
            earlier = self._unsent[change.key].raised if change.key in self._unsent else 0
            self._unsent[change.key] = _Unsent(change, earlier + (change.cleared_at is None))
            self._changed.notify()

    def finish(self) -> None:
        with self._changed:
            self._finishing.set()
            self._changed.notify()

    def run(self) -> None:
        failures, retry_s = 0, 0.0
        while self._has_work():
            last_try = self._finishing.wait(retry_s or self._pause_s())
            try:
                self._send()
            except NotifyError as error:
                failures, retry_s = failures + 1, min(2 * retry_s or FIRST_RETRY_S, LAST_RETRY_S)
                if failures == 1 or last_try:
                    log.warning("%s %s", error, "Its messages are lost." if last_try else "It will be tried again.")
                if last_try:
                    return
                self.problem = str(error) if failures >= FAILURES_TO_ALARM else None
            else:
                failures, retry_s, self.problem = 0, 0.0, None

    def _has_work(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._unsent or self._finishing.is_set())
            return bool(self._unsent)

    def _pause_s(self) -> float:
        """Long enough for alarms with one cause to share a message. In a flood, until a minute after the last."""
        now, sent_at = time.monotonic(), self._sent_at
        flooding = len(sent_at) == FLOOD_MESSAGES and now - sent_at[0] < FLOOD_WINDOW_S
        return max(GATHER_S, sent_at[-1] + FLOOD_PAUSE_S - now) if flooding else GATHER_S

    def _send(self) -> None:
        """One message, critical alarms first. What does not fit waits for the next."""
        with self._changed:
            waiting = sorted(
                self._unsent.values(), key=lambda each: ("critical", "warning", "cleared").index(each.kind)
            )
        lines = [_line(self._config, each) for each in waiting]
        count = max(1, sum(total <= BODY_CHARACTERS for total in itertools.accumulate(len(line) + 1 for line in lines)))
        batch = waiting[:count]
        self._service.send(_title(self._config, batch), "\n".join(lines[:count]), batch[0].kind)
        self._sent_at.append(time.monotonic())
        with self._changed:
            for sent in batch:
                latest = self._unsent.pop(sent.change.key)
                if latest is not sent:
                    self._unsent[sent.change.key] = _Unsent(latest.change, latest.raised - sent.raised)


def _title(config: Config, batch: list[_Unsent]) -> str:
    if len(batch) == 1:
        return f"{config.site.id}: {_heading(batch[0])}"
    counts = (f"{len(list(group))} {kind}" for kind, group in itertools.groupby(each.kind for each in batch))
    return f"{config.site.id}: {', '.join(counts)}"


def _heading(unsent: _Unsent) -> str:
    alarm = unsent.change.alarm
    return f"{unsent.kind.upper()} {alarm.code}" + (f" ({alarm.device})" if alarm.device else "")


def _line(config: Config, unsent: _Unsent) -> str:
    def when(moment: dt.datetime) -> str:
        return f"{config.site_time(moment):%Y-%m-%d %H:%M:%S}"

    alarm, cleared_at = unsent.change.alarm, unsent.change.cleared_at
    span = f"from {when(alarm.since)} to {when(cleared_at)}" if cleared_at else f"since {when(alarm.since)}"
    repeats = f", raised {unsent.raised} times" if unsent.raised > 1 else ""
    return f"{_heading(unsent)}, {span}{repeats}: {alarm.message}"
