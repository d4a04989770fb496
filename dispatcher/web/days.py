"""What the page shows of a date or a revision, read from the journal."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dispatcher.charts import ChartDay
from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.journal import Journal, StoredPlan
from dispatcher.planning.explanation import Explanation, explain_plan
from dispatcher.planning.sent import explain_sent
from dispatcher.records.plan import Plan
from dispatcher.records.status import PlanStatus, Status, describe_plan
from dispatcher.records.stored import Revision, in_force
from dispatcher.web.comparison import Comparison, compare
from dispatcher.web.timeline import steps_between, steps_in_force
from dispatcher.words import Language
from solver.explanation import Reason
from solver.plant import Plant

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class DayView:
    """`plan` is the revision that the figures speak of. `joined` says that the charts show more than that one."""

    plan: Plan
    config: Config
    delivery: PlanStatus
    revisions: tuple[Revision, ...]
    chart: ChartDay
    joined: bool
    comparison: Comparison | None
    made_up: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Why:
    """One step's reasons, if they could be worked out; those of the setpoints that were sent; and the other steps."""

    plant: Plant
    explanation: Explanation | None
    sent: tuple[Reason, ...]
    starts: list[dt.datetime]


@dataclass(frozen=True, eq=False)
class Days:
    """One request's reading of the journal. Each method may raise `JournalError`."""

    journal: Journal
    status: Status
    now: dt.datetime
    language: Language
    currency: str

    def date(self, date: dt.date) -> DayView | None:
        """The newest revision, with the past hours as they were in force."""
        revisions = self._revisions(date)
        if not revisions:
            return None
        return self._view(revisions[-1].plan.plan_id, revisions, steps_in_force(revisions, self.now))

    def revision(self, plan_id: str) -> DayView | None:
        plan = self.journal.plan(plan_id)
        return self._view(plan_id, self._revisions(plan.date), []) if plan else None

    def why(self, revisions: Sequence[Revision], moment: dt.datetime) -> Why | None:
        """Of the one among `revisions` that is in force at `moment`."""
        revision = in_force(revisions, moment, self.now)
        if revision is None or (stored := _studied(self.journal, revision.plan.plan_id)[0]) is None:
            return None
        steps = _explained(self.journal, revision.plan.plan_id)
        sent = self.journal.setpoints_at(moment) if moment <= self.now else None
        then = _studied(self.journal, sent.plan_id)[0] if sent else None
        is_ours = sent and any(each.plan.plan_id == sent.plan_id for each in revisions)
        return Why(
            build_plant(stored.config),
            next((step for step in steps if step.start.timestamp() <= moment.timestamp() < step.end.timestamp()), None),
            explain_sent(sent, then) if sent and then and is_ours else (),
            sorted({step.start for each in revisions for step in each.plan.steps}),
        )

    def _revisions(self, date: dt.date) -> tuple[Revision, ...]:
        # The daemon knows of deliveries that a full disk kept out of the journal.
        told = {plan.plan_id: plan.delivered_at for plan in self.status.plans}
        return tuple(
            Revision(plan, self.journal.delivered_at(plan.plan_id) or told.get(plan.plan_id))
            for plan in self.journal.revisions(date)
        )

    def _view(self, plan_id: str, revisions: tuple[Revision, ...], past: list[dict[str, Any]]) -> DayView | None:
        stored, comparison = _studied(self.journal, plan_id)
        if stored is None:
            return None
        plan, config = stored.plan, stored.config
        own = steps_between(plan)
        delivery = next((told for told in self.status.plans if told.plan_id == plan_id), None) or describe_plan(
            config, plan, self.journal.delivered_at(plan_id), self.journal.acknowledgements(plan_id), self.now
        )
        chart = ChartDay(
            past or own,
            build_plant(config),
            config.zone,
            self.language,
            self.now,
            self._measured(plan, config),
            self.currency,
        )
        joined = bool(past) and past != own
        sample = any(warning.code == "sample_weather" for warning in plan.warnings)
        made_up = ("loads",) * stored.inputs.forecast.made_up_loads + ("weather",) * sample
        return DayView(plan, config, delivery, revisions, chart, joined, comparison, made_up)

    def _measured(self, plan: Plan, config: Config) -> list[dict[str, Any]]:
        midnight = dt.datetime.combine(plan.date, dt.time(), config.zone)
        if self.now <= midnight:
            return []
        table = self.journal.measured(midnight, min(plan.valid_until, self.now), config.site.timezone)
        return [
            {"start": start, **dict(zip(table.columns, row, strict=True))}
            for start, row in zip(table.index, table.to_numpy().tolist(), strict=True)
        ]


@lru_cache(maxsize=8)
def _studied(journal: Journal, plan_id: str) -> tuple[StoredPlan | None, Comparison | None]:
    """A stored plan never changes, so an open page works out its baselines once."""
    stored = journal.stored(plan_id)
    try:
        return stored, compare(stored) if stored else None
    except Exception:  # the alarms and the charts matter more than this table
        log.exception("The page cannot compare %s with the simple strategies", plan_id)
        return stored, None


@lru_cache(maxsize=8)
def _explained(journal: Journal, plan_id: str) -> tuple[Explanation, ...]:
    stored = _studied(journal, plan_id)[0]
    try:
        return explain_plan(stored) if stored else ()
    except Exception:  # likewise
        log.exception("The page cannot explain %s", plan_id)
        return ()
