"""Why a round of setpoints was what it was, from its record and the plan that it rested on."""

import datetime as dt
from collections.abc import Iterator

from dispatcher.config.plant import build_plant
from dispatcher.planning.start import planned_levels
from dispatcher.records.plan import Step
from dispatcher.records.stored import SetpointRound, StoredPlan
from solver.explanation import Reason
from solver.plant.units import LOAD_NAMES

NOTABLE_SHARE, NOTABLE_KW, NOTABLE_SOC = 0.02, 0.5, 0.02


def explain_sent(sent: SetpointRound, stored: StoredPlan) -> tuple[Reason, ...]:
    """Who made them, what real time found unlike the plan, and the orders that differ from the plan's."""
    at = dt.datetime.fromtimestamp(sent.at, stored.config.zone)
    opening = Reason(f"sent_{sent.source}", {"at": at})
    overrides = [Reason("overridden", {"device": name}) for name in sent.overridden]
    if sent.fallback:
        return opening, Reason(f"fallback_{sent.fallback}"), *overrides
    if (planned := stored.plan.step_at(at)) is None:
        return (opening,)
    moves = [
        Reason("moved", {"device": name, "kw": kw, "planned_kw": planned.power_kw(name)})
        for name, kw in sent.power_kw.items()
        if _differ(kw, planned.power_kw(name))
    ]
    news = list(_news(sent, stored, planned, at)) or [Reason("no_news")] * bool(moves)
    if sent.quarter_kw is not None:
        news.append(Reason("quarter", {"kw": sent.quarter_kw}))
    return opening, *overrides, *news, *(moves or [Reason("as_planned")])


def _news(sent: SetpointRound, stored: StoredPlan, planned: Step, at: dt.datetime) -> Iterator[Reason]:
    keys = {f"{name}_load_kw": name for name in LOAD_NAMES.values()}
    for key, name in (keys | {f"{name}_kw": name for name in stored.config.renewable_sources}).items():
        if key in sent.figures and _differ(sent.figures[key], getattr(planned, key)):
            figures = {"device": name, "kw": sent.figures[key], "planned_kw": getattr(planned, key)}
            yield Reason("load_differs" if key in keys else "output_differs", figures)
    levels_kwh = planned_levels(stored, at)
    for store in build_plant(stored.config).stores:
        soc, planned_soc = sent.readings.get(f"{store.name}_soc"), levels_kwh[store.name] / store.capacity_kwh
        if soc is not None and abs(soc - planned_soc) > NOTABLE_SOC:
            percents = {"percent": round(100 * soc), "planned_percent": round(100 * planned_soc)}
            yield Reason("level_differs", {"device": store.name, **percents})
    yield from (Reason("went_out", {"device": name}) for name in sent.unavailable if name not in planned.unavailable)
    for name in LOAD_NAMES.values():
        if unserved_kw := sent.figures.get(f"unserved_{name}_kw"):
            yield Reason("unserved", {"device": name, "kw": unserved_kw})


def _differ(kw: float, planned_kw: float) -> bool:
    return abs(kw - planned_kw) > max(NOTABLE_SHARE * abs(planned_kw), NOTABLE_KW)
