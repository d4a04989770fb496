"""The daemon's status, boiled down to what an operator or a probe needs first."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from dispatcher.records.status import Alarm, AlarmCode, PlanStatus, Status
from dispatcher.web.live import Doubt
from dispatcher.words import Language
from dispatcher.words.causes import word_cause

Level = Literal["good", "unknown", "warning", "critical"]
# Causes come before what follows from them: with the broker down, fixing the broker also delivers the plan.
FIRST: tuple[AlarmCode, ...] = ("scheduler_stuck", "broker_down", "publish_refused", "no_plan", "ack_rejected")
UNHEALTHY = ("scheduler_stuck", "broker_down", "publish_refused", "no_plan", "not_delivered")
ANSWER_LEVELS = {"rejected": "critical", "missing": "warning", "waiting": "neutral", "accepted": "good"}  # worst first


@dataclass(frozen=True)
class AlarmGroup:
    """Alarms with one remedy. Eight silent controllers are one thing to fix, not eight."""

    code: AlarmCode
    severity: Level
    since: dt.datetime
    devices: tuple[str, ...]
    causes: tuple[tuple[str, Language], ...]


def is_healthy(status: Status) -> bool:
    return status.healthy and status.state == "online"


def level(status: Status, doubts: Sequence[Doubt], blind: bool) -> Level:
    """`blind` says that the page cannot read the journal."""
    if not is_healthy(status) or any(alarm.severity == "critical" for alarm in status.alarms):
        return "critical"
    if status.alarms or any(doubt.code in ("paused", "silent", "over_limit", "contract") for doubt in doubts):
        return "warning"
    return "unknown" if doubts or blind else "good"


def why_unhealthy(status: Status) -> str:
    if status.state != "online":
        return "The daemon is not running."
    causes = [f"{alarm.code}: {alarm.message}" for alarm in _gravest_first(status) if alarm.code in UNHEALTHY]
    return "\n".join(causes) or "The current hour has no delivered plan yet."


def alarm_groups(status: Status, language: Language) -> list[AlarmGroup]:
    groups: dict[AlarmCode, list[Alarm]] = {}
    for alarm in _gravest_first(status):
        groups.setdefault(alarm.code, []).append(alarm)
    return [
        AlarmGroup(
            code,
            alarms[0].severity,
            min(alarm.since for alarm in alarms),
            tuple(dict.fromkeys(alarm.device for alarm in alarms if alarm.device)),
            tuple(dict.fromkeys(_worded(alarm, language) for alarm in alarms)),
        )
        for code, alarms in groups.items()
    ]


def controllers(status: Status) -> tuple[int, int, str]:
    """How many controllers have accepted every plan that is out, how many there are, and the worst answer's level."""
    answers = [answer for plan in status.plans for answer in plan.acknowledgements]
    devices = {answer.device for answer in answers}
    lacking = {answer.device for answer in answers if answer.status != "accepted"}
    given = {answer.status for answer in answers}
    worst = next((tone for answer, tone in ANSWER_LEVELS.items() if answer in given), "neutral")
    return len(devices - lacking), len(devices), worst


def plan_for(status: Status, date: dt.date) -> PlanStatus | None:
    return next((plan for plan in status.plans if plan.date == date), None)


def _worded(alarm: Alarm, language: Language) -> tuple[str, Language]:
    return (word_cause(alarm.cause, language), language) if alarm.cause and language != "en" else (alarm.message, "en")


def _gravest_first(status: Status) -> list[Alarm]:
    def rank(alarm: Alarm) -> tuple[bool, int]:
        return alarm.severity != "critical", FIRST.index(alarm.code) if alarm.code in FIRST else len(FIRST)

    return sorted(status.alarms, key=rank)
