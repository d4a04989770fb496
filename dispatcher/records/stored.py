"""What goes into the journal and comes out of it, besides plans and their status."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from pydantic import Field

from dispatcher.config import Config
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.plan import Plan, Record
from dispatcher.records.status import Fallback, Source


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
class QuarterMean:
    """One quantity in the quarter hour from the Unix time `start`: its mean over the `seconds` that were measured."""

    name: str
    start: int
    mean: float
    seconds: float
    last: float

    def plus(self, later: Self) -> Self:
        seconds = self.seconds + later.seconds
        return replace(later, mean=self.mean + (later.mean - self.mean) * later.seconds / seconds, seconds=seconds)


class SetpointRound(Record):
    """The setpoints that went out at the Unix time `at`, and what they rested on.

    overridden: the devices whose orders were an operator's.
    power_kw, level_kwh: each device's order, and the level that a store was to reach.
    figures: the loads, PV and wind that they were made for, and what was vented, curtailed or unserved.
    readings, age_s: each meter's last reading when they were made, and its age at `at`.
    quarter_kw: the mean import so far in the quarter hour.
    marginal: what another kWh of each carrier would have cost.
    """

    at: int
    plan_id: str
    source: Source
    fallback: Fallback | None = None
    reason: str | None = None
    unavailable: tuple[str, ...] = ()
    overridden: tuple[str, ...] = ()
    power_kw: dict[str, float] = Field(default_factory=dict)
    level_kwh: dict[str, float] = Field(default_factory=dict)
    figures: dict[str, float] = Field(default_factory=dict)
    readings: dict[str, float] = Field(default_factory=dict)
    age_s: dict[str, int] = Field(default_factory=dict)
    quarter_kw: float | None = None
    marginal: dict[str, float] = Field(default_factory=dict)
