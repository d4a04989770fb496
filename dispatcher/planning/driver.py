"""Making a plan from the site's state. The daemon, the commands and the replay all come through here."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dispatcher.config import Config
from dispatcher.config.times import midnight
from dispatcher.planning import triggers
from dispatcher.planning.contract import chosen_peaks
from dispatcher.planning.outlook import correction
from dispatcher.planning.planner import make_plan
from dispatcher.planning.start import expected_start
from dispatcher.records.inputs import Forecast, Override, PlanInputs, previous_steps
from dispatcher.records.plan import Plan
from dispatcher.records.stored import StoredPlan
from dispatcher.state import SiteState
from forecasts.errors import Note

CORRECTED = Note("forecast_corrected", "The forecast is corrected by what the meters read when this plan was made.")


@dataclass(frozen=True)
class Driver:
    """What is known at `now`. The machines follow `in_force` until a new plan reaches them."""

    config: Config
    site: SiteState
    in_force: StoredPlan | None
    overrides: tuple[Override, ...]
    now: dt.datetime

    def inputs(
        self, forecast: Forecast, replaced: Plan | None, notes: Sequence[Note] = (), *, from_now: bool
    ) -> PlanInputs:
        """For a plan that runs to the end of the forecast's date: `from_now`, or else from its first hour."""
        config, site, now = self.config, self.site, self.now
        start_at = config.site_time(now) if from_now else None
        errors = correction(config, site, forecast, now) if from_now else {}
        return PlanInputs(
            forecast=forecast,
            start=expected_start(config, self.in_force, site, now, start_at or forecast.hours[0].start),
            start_at=start_at,
            correction=errors,
            unavailable=sorted(site.availability.out(config, now)),
            limits=site.limits(config, now),
            overrides=self.overrides,
            peaks=site.imports.peaks(config, now),
            peak_order=site.imports.peak_order,
            chosen_peaks=chosen_peaks(self.in_force)
            if self.in_force and self.in_force.plan.date == forecast.date
            else {},
            previous=previous_steps(replaced),
            tradeoff=site.day.tradeoff_for(midnight(config, forecast.date), config.objective) if site.day else None,
            engine=config.solver.engine,
            seed=config.solver.seed,
            notes=(*notes, *[CORRECTED] * bool(errors)),
        )

    def plan(self, inputs: PlanInputs, revision: int = 0) -> StoredPlan:
        """Raises `NoPlanError`."""
        return StoredPlan(make_plan(self.config, inputs, now=self.now, revision=revision), inputs, self.config)

    def plan_again(self, old: StoredPlan, why: Note, revision: int = 0) -> StoredPlan:
        """On the same forecast and engine, and the facts of this moment."""
        notes = (note for note in old.inputs.notes if note != CORRECTED and not triggers.is_reason(note))
        inputs = self.inputs(old.inputs.forecast, old.plan, (why, *notes), from_now=old.plan.valid_from <= self.now)
        inputs = inputs.model_copy(update={"engine": old.inputs.engine, "seed": old.inputs.seed})
        return replace(self.plan(inputs, revision), origin=old.origin, pinned=old.pinned)

    def reason(self, stored: StoredPlan) -> Note | None:
        """Whether an order, a device or the day before has outdated a plan."""
        config, site, now, today = self.config, self.site, self.now, self.in_force
        reason = triggers.override_change(stored, self.overrides, now) or triggers.peak_change(stored, site)
        reason = reason or triggers.device_change(config, stored, site, now)
        if today and today.plan.valid_until == stored.plan.valid_from > now:
            reason = reason or triggers.today_changed(config, stored, today, site, now)
        return reason
