"""With no daemon, the retained schedules drive the machines. So a command makes them again under the orders."""

import datetime as dt
from contextlib import closing
from dataclasses import replace

from dispatcher.cli.common import say
from dispatcher.cli.publishing import Publisher
from dispatcher.config import Config
from dispatcher.config.times import DAY, today
from dispatcher.journal import Journal, StoredPlan
from dispatcher.journal.standing import known_actions
from dispatcher.planning import triggers
from dispatcher.planning.overriding import PAUSED, overridden, under_pause
from dispatcher.planning.planner import make_plan
from dispatcher.planning.plant_state import STATE_NAME, PlantState
from dispatcher.planning.start import expected_start
from dispatcher.records.inputs import previous_steps
from dispatcher.records.operator import Standing
from forecasts.errors import Note
from solver.engines import NoPlanError


def follow_orders(config: Config, now: dt.datetime) -> str | None:
    """What went wrong with a plan, if anything. Raises `CouldNotError` for the broker."""
    plans, told = [], PlantState(site=config.site.id)
    if journal := Journal.read_only(config.journal.path):
        with closing(journal):
            plans = journal.newest_plans(config.site.id, today(config, now))
            told = told.over(journal.state(STATE_NAME, PlantState))
    if not plans:
        say("No daemon has answered, and there is no plan for today or later. The next one will follow the orders.")
        return None
    say("No daemon has answered, so the stored plans are brought into line here.")
    standing = Standing.of(known_actions(config), now)
    with Publisher(config, now) as publisher:

        def send_setpoints(stored: StoredPlan) -> None:
            if not standing.pause and PAUSED not in stored.plan.warnings and (step := stored.plan.step_at(now)):
                active = standing.active(now)
                publisher.send_setpoints(stored, overridden(stored.config, stored, step, active, told, now), active)

        send_setpoints(plans[0])  # so that an override need not wait for the solve
        before = None
        for stored in plans:
            if PAUSED in stored.plan.warnings and config.operation.mode == "shadow":
                continue  # it may have been made while the site was live
            why = triggers.override_change(stored, standing.overrides, now)
            before = before if before and before.plan.date + DAY == stored.plan.date else None
            if before and not why:
                why = triggers.because("follows_today", "today's plan has changed")
            try:
                made = _planned_again(stored, before, told, standing, why, now) if why else stored
            except NoPlanError as error:
                return str(error)
            is_new = why is not None or under_pause(stored, bool(standing.pause)) is not stored
            before = made if why else None
            send_setpoints(publisher.issue(made) if is_new else publisher.deliver(made))
    return None


def _planned_again(
    stored: StoredPlan, before: StoredPlan | None, told: PlantState, standing: Standing, why: Note, now: dt.datetime
) -> StoredPlan:
    config, old, begins = stored.config, stored.inputs, stored.plan.valid_from
    changes: dict[str, object] = {
        "overrides": standing.overrides,
        "previous": previous_steps(stored.plan),
        "notes": (why, *(note for note in old.notes if not note.code.startswith("replan_"))),
    }
    if begins <= now:
        changes |= {"start": expected_start(config, stored, told, now, now), "start_at": config.site_time(now)}
    elif before:
        changes["start"] = expected_start(config, before, told, now, begins)
    inputs = old.model_copy(update=changes)
    return replace(stored, plan=make_plan(config, inputs, now=now, revision=0), inputs=inputs)
