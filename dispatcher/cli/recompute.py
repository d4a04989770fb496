"""`dispatcher recompute`."""

import json
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, CouldNotError, JsonOption, open_site
from forecasts.errors import InputError

if TYPE_CHECKING:
    from dispatcher.config import Config
    from dispatcher.journal import StoredPlan
    from dispatcher.records.plan import Plan

DIFFERENCES_SHOWN = 10
LIKELY_CAUSE = (
    "Another release of dispatcher or of its solvers may have made it, or an engine ran out of time then or now."
)


def recompute(
    plan_id: Annotated[str, typer.Argument(help="As `dispatcher status` or the page shows it.")],
    config_path: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Make a stored plan again from its stored inputs and configuration. Exits with 1 if the setpoints differ."""
    from dispatcher.planning.planner import make_plan
    from solver.engines import NoPlanError

    stored = _stored(open_site(config_path), plan_id)
    try:
        again = make_plan(stored.config, stored.inputs, now=stored.plan.created_at, revision=stored.plan.revision)
    except NoPlanError as error:
        raise CouldNotError(str(error)) from None
    differences = _differences(stored, again)
    if as_json:
        print(json.dumps({"plan_id": plan_id, "same": not differences, "differences": differences}, indent=2))
    elif differences:
        for difference in differences[:DIFFERENCES_SHOWN]:
            print("{start}  {setpoint}: stored {stored}, recomputed {recomputed}".format(**difference))
    else:
        print(f"{plan_id}: the setpoints of all {len(again.steps)} steps are the same.")
    if differences:
        raise CouldNotError(f"{plan_id}: {len(differences)} value(s) differ. {LIKELY_CAUSE}")


def _stored(config: "Config", plan_id: str) -> "StoredPlan":
    from dispatcher.journal import Journal

    path = config.journal.path
    journal = Journal.read_only(path)
    if journal is None:
        raise InputError(f"{path}: there is no journal, so no plan is stored. Check --config and journal.path.")
    with closing(journal):
        if stored := journal.stored(plan_id):
            return stored
        newest = "".join(f" The newest is {journal.latest_plan_id(date)}." for date in journal.dates()[-1:])
    raise InputError(f"{path} holds no plan {plan_id!r}. Give a whole plan_id.{newest}")


def _differences(stored: "StoredPlan", again: "Plan") -> list[dict[str, Any]]:
    from dispatcher.config.plant import build_plant
    from dispatcher.records.conversions import flat_columns, to_schedule

    plant = build_plant(stored.config)
    totals = flat_columns(plant, to_schedule(plant, again.steps))
    # A unit that is alone of its kind has its figures in the totals.
    among_others = {name for name, unit in plant.units.items() if len(plant.names(unit.kind)) > 1}
    keys = [key for key in again.steps[0].row() if key in totals or key.partition(".")[0] in among_others]
    return [
        {"start": old["start"].isoformat(), "setpoint": key, "stored": old[key], "recomputed": new[key]}
        for old, new in ((was.row(), now.row()) for was, now in zip(stored.plan.steps, again.steps, strict=True))
        for key in keys
        if old[key] != new[key]
    ]
