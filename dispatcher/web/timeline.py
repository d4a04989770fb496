"""A date's revisions, joined into the one day that the controllers were given."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

from dispatcher.config.times import utc_time
from dispatcher.records.plan import Plan, Start, Step
from dispatcher.records.stored import Revision


def steps_in_force(revisions: Sequence[Revision], now: dt.datetime) -> list[dict[str, Any]]:
    """Up to `now`, the highest revision that had been delivered; from then on, the newest. They come oldest first."""
    steps: list[dict[str, Any]] = []
    until = math.inf
    for revision in reversed(revisions):
        known_at = revision.delivered_at.timestamp() if revision.delivered_at else math.inf
        if revision is revisions[-1]:
            known_at = min(known_at, now.timestamp())
        since = max(revision.plan.valid_from.timestamp(), known_at)
        if since < until:
            steps[:0] = steps_between(revision.plan, since, until)
            until = since
    return steps


def steps_between(plan: Plan, since: float = -math.inf, until: float = math.inf) -> list[dict[str, Any]]:
    """A plan's steps for the charts, cut to a span of Unix seconds. `initial` holds the levels at a step's start."""
    steps = []
    befores: list[Start | Step] = [plan.initial, *plan.steps]
    for before, step in zip(befores, plan.steps, strict=False):
        begins = step.start.timestamp()
        start, end = max(begins, since), min(begins + step.duration_s, until)
        if start < end:
            first, last = (_levels(before, step, (edge - begins) / step.duration_s) for edge in (start, end))
            cut = {"start": utc_time(start), "duration_s": end - start, "initial": first}
            steps.append(step.model_dump() | cut | last)
    return steps


def _levels(before: Start | Step, step: Step, share: float) -> dict[str, Any]:
    """The step's `units`, with each level as it is a `share` of the way through."""
    units = {name: unit.model_dump() for name, unit in step.units.items()}
    for name, unit in units.items():
        if "level_kwh" in unit:
            unit["level_kwh"] = (before.units[name].level_kwh or 0.0) * (1 - share) + unit["level_kwh"] * share
    return {"units": units}
