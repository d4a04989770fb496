"""What goes into the journal and comes out of it, besides plans and their status."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from dispatcher.config import Config
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.plan import Plan


@dataclass(frozen=True)
class StoredPlan:
    """A plan with all that made it.

    origin: `command` for a plan from `dispatcher plan --publish`.
    pinned: the operator gave the forecast as files, so the daemon keeps that forecast when it plans the date again.
    """

    plan: Plan
    inputs: PlanInputs
    config: Config
    origin: Literal["daemon", "command"] = "daemon"
    pinned: bool = False

    def numbered(self, revision: int) -> Self:
        """The same plan as another revision."""
        head, _, digest = self.plan.plan_id.rsplit("-", 2)
        plan = self.plan.model_copy(update={"revision": revision, "plan_id": f"{head}-{revision}-{digest}"})
        return replace(self, plan=plan)


@dataclass(frozen=True)
class Revision:
    plan: Plan
    delivered_at: dt.datetime | None


def in_force(revisions: Sequence[Revision], moment: dt.datetime, now: dt.datetime) -> Revision | None:
    """Of a date's revisions, oldest first: the last that had been delivered by a past `moment`, or else the newest."""
    covering = [each for each in revisions if each.plan.step_at(moment)]
    delivered = [each for each in covering if each.delivered_at and each.delivered_at <= moment <= now]
    return next(reversed(delivered or covering), None)


@dataclass(frozen=True)
class StoredReply:
    """CWA's reply as it came."""

    fetched_at: dt.datetime
    body: bytes


@dataclass(frozen=True)
class HourTotal:
    """Some readings of one quantity in one hour. Times are Unix seconds, and `hour` is the hour's start."""

    name: str
    hour: int
    total: float
    readings: int
    first_at: float
    last_at: float
    last: float

    def plus(self, other: Self) -> Self:
        latest = other if other.last_at >= self.last_at else self
        return replace(
            latest,
            total=self.total + other.total,
            readings=self.readings + other.readings,
            first_at=min(self.first_at, other.first_at),
        )
