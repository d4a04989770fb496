"""What `dispatcher explain` finds in the journal, and how it prints that."""

import datetime as dt
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from functools import cache
from typing import Any

from pydantic_core import to_json

from dispatcher.cli.common import CouldNotError, print_json
from dispatcher.config import Config
from dispatcher.journal import Journal
from dispatcher.journal.reader import JournalReader
from dispatcher.planning.explanation import Explanation, explain_plan
from dispatcher.planning.sent import explain_sent
from dispatcher.records.stored import Revision, in_force
from dispatcher.words import Words, choose_language, number
from dispatcher.words.explanations import basis, origin, sentences
from forecasts.errors import InputError
from solver.milp.optimiser import SolverError
from solver.plant.units import LOAD_NAMES

Found = tuple[Revision, Explanation]


def report(
    config: Config, date: dt.date | None, at: dt.time | None, language: str, now: dt.datetime, *, as_json: bool
) -> None:
    now, path = config.site_time(now), config.journal.path
    t = Words(choose_language(language), now, currency=config.site.currency)
    moment = dt.datetime.combine(date or now.date(), at, config.zone) if at else None if date else now
    journal = Journal.read_only(path)
    if journal is None:
        raise InputError(f"{path}: there is no journal, so no plan is stored. Check --config and journal.path.")
    with closing(journal):
        found = _explained(journal, date or now.date(), moment, now)
        sent = journal.setpoints_at(moment) if moment and moment <= now else None
        stored = journal.stored(sent.plan_id) if sent else None
    reasons = explain_sent(sent, stored) if sent and stored else ()
    if as_json:
        document: dict[str, Any] = {
            "site": config.site.id,
            "currency": t.currency,
            "steps": [_document(t, *each) for each in found],
        }
        told = {"reasons": reasons, "text": sentences(t, reasons).replace("`", "")}
        document["sent"] = sent and sent.model_dump(exclude={"marginal"}) | told
        print_json(to_json(document, indent=2).decode())
        return
    blocks = ["\n".join(_lines(t, *each)) for each in found]
    if moment and moment <= now:
        lines = [sentences(t, [reason]) for reason in reasons] or [t("why.nothing_sent")]
        blocks.append(
            "\n  ".join(
                [t("why.sent"), *lines, *([sent.reason] if sent and sent.reason and sent.fallback == "failed" else [])]
            )
        )
    print("\n\n".join(blocks).replace("`", ""))


def _explained(journal: JournalReader, date: dt.date, moment: dt.datetime | None, now: dt.datetime) -> list[Found]:
    """The step in force at `moment` or, without one, each step that was or will be in force."""

    @cache
    def steps(plan_id: str) -> tuple[Explanation, ...]:
        if (stored := journal.stored(plan_id)) is None:
            raise CouldNotError(f"{plan_id} has just been removed from the journal.")
        try:
            return explain_plan(stored)
        except SolverError as error:
            raise CouldNotError(f"the marginal costs of {plan_id} cannot be worked out: {error}") from None

    revisions = [Revision(plan, journal.delivered_at(plan.plan_id)) for plan in journal.revisions(date)]
    changes = {step.start for each in revisions for step in each.plan.steps}
    changes |= {each.delivered_at for each in revisions if each.delivered_at}
    found = {}
    for when in [moment] if moment else sorted(changes):
        if (revision := in_force(revisions, when, now)) and (step := revision.plan.step_at(when)):
            plan = revision.plan
            found[plan.plan_id, step.start] = revision, steps(plan.plan_id)[plan.steps.index(step)]
    if found:
        return list(found.values())
    if revisions:
        first = min(each.plan.valid_from for each in revisions)
        raise InputError(f"no plan covers {moment:%Y-%m-%d %H:%M}: that day's plans start at {first:%H:%M}.")
    dates = journal.dates()
    held = f"It has plans from {dates[0]} to {dates[-1]}." if dates else "Start `dispatcher run` to make one."
    raise InputError(f"the journal holds no plan for {date}. {held}")


def _document(t: Words, revision: Revision, explanation: Explanation) -> dict[str, Any]:
    document = asdict(explanation)
    document.update(mode=revision.plan.mode, delivered=revision.delivered_at is not None)
    for name, unit in explanation.units.items():
        document["units"][name]["text"] = sentences(t, unit.reasons, name).replace("`", "")
    return document


def _lines(t: Words, revision: Revision, explanation: Explanation) -> Iterator[str]:
    plan = revision.plan
    yield f"{t.date(plan.date)}  {t('why.title', start=t.clock(explanation.start), end=t.clock(explanation.end))}"
    remarks = [t("mode.shadow_title")] * (plan.mode == "shadow") + [t("day.not_delivered")] * (
        not revision.delivered_at
    )
    yield t("comma").join([plan.plan_id, *remarks])
    yield ""
    for carrier, cost in explanation.carriers.items():
        money, weighted = (cost.marginal.money, cost.marginal.weighted) if cost.marginal else (None, None)
        figures = {"money": number(money, 2), "weighted": number(weighted, 2), "origin": origin(t, cost)}
        yield "  " + t("why.line", carrier=t.name(LOAD_NAMES[carrier]), **figures)
    yield ""
    yield from (f"  {sentences(t, unit.reasons, name)}" for name, unit in explanation.units.items())
    yield ""
    yield basis(t, explanation)
