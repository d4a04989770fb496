"""Whether real time has found that today's plan should be made again, and from what."""

import datetime as dt
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.planning.estimation import Measured
from dispatcher.planning.outlook import METERED, Outlook
from dispatcher.planning.triggers import because, has_rested
from dispatcher.records.conversions import to_start
from dispatcher.records.inputs import PlanInputs, previous_steps
from dispatcher.records.plan import Step
from dispatcher.records.stored import StoredPlan
from forecasts.errors import Note
from solver.milp.optimiser import OutOfTimeError
from solver.plant import CARRIERS, Array, State
from solver.plant.simulator import Orders
from solver.realtime import Dispatch

CHECKS_S = {"commitment": 900, "fallback": 3 * 3600}  # how often the checks that take time fall due
# As shares of a day's objective.
COSTLY_SHARE = 0.005
POOR_FALLBACK_SHARE = 0.05
SHORT_KW = 0.5
CORRECTED = Note("forecast_corrected", "The forecast is corrected by what the meters read when this plan was made.")


def review(
    config: Config, stored: StoredPlan, dispatch: Dispatch | None, edges: Array, now: dt.datetime, due: Sequence[str]
) -> Note | None:
    """Why to plan again, if at all. `dispatch` is `None` where the plan's commitment cannot be kept.

    That, and unserved load, do not wait for the rate limit unless this plan is itself the answer to them.
    """
    rested, why = has_rested(config, stored, now), None
    ends = np.array([step.end.timestamp() for step in stored.plan.steps])
    steps = [stored.plan.steps[index] for index in np.searchsorted(ends, edges[:-1][edges[:-1] < ends[-1]], "right")]
    if dispatch is None:
        why = because("commitment", "the units cannot be on and off as planned")
    elif _is_news(dispatch, steps):
        why = because("shortfall", "load would go unserved with the units on and off as planned")
    if why:
        return why if rested or all(note.code != why.code for note in stored.inputs.notes) else None
    if dispatch is None or not rested:
        return None
    with suppress(OutOfTimeError):  # the setpoints are made and checked, and this falls due again
        if "commitment" in due and (saving := dispatch.saving_by_recommitting()) > COSTLY_SHARE:
            return because("commitment", f"starting or stopping units otherwise saves {saving:.1%} of a day")
    if "fallback" not in due:
        return None
    power_kw = {name: np.array([step.power_kw(name) for step in steps]) for name in steps[0].units}
    if (loss := dispatch.loss_by_following(Orders(power_kw), len(steps))) > POOR_FALLBACK_SHARE:
        return because("fallback", f"its schedule, were real time to stop, would lose {loss:.0%} of a day")
    return None


def _is_news(dispatch: Dispatch, steps: list[Step]) -> bool:
    """A shortfall that the plan knows may move between hours. Another is then news only now, beside an idle unit."""
    short_kw = np.array([dispatch.ahead.unserved_kw[carrier][: len(steps)] for carrier in CARRIERS])
    known_kw = np.array([(s.unserved_electric_kw, s.unserved_heat_kw, s.unserved_cooling_kw) for s in steps])
    if known_kw.any():
        return bool((short_kw[known_kw[0] == 0, 0] > SHORT_KW).any()) and dispatch.has_idle_unit()
    return bool((short_kw.sum(axis=0) > SHORT_KW).any())


def replan_inputs(
    stored: StoredPlan,
    outlook: Outlook,
    measured: Mapping[str, Measured],
    state: State,
    now: dt.datetime,
    facts: Mapping[str, Any],
    why: Note | None,
) -> PlanInputs | None:
    """The plan's own inputs from now on, with the forecast as real time sees it and the other `facts` of the moment."""
    if why is None:
        return None
    config, old = stored.config, stored.inputs
    hours = [hour for hour in old.forecast.hours if hour.start.timestamp() + 3600 > now.timestamp()]
    series = outlook.corrected(np.maximum([hour.start.timestamp() for hour in hours], now.timestamp()), measured)
    absent = {f"{source}_kw" for source in ("pv", "wind") if source not in config.renewable_sources}
    names = [METERED[key] for key in measured if key not in absent]
    corrected = tuple(
        hour.model_copy(update={name: round(float(series[name][index]), 3) for name in names})
        for index, hour in enumerate(hours)
    )
    return old.model_copy(
        update={
            "forecast": old.forecast.model_copy(update={"hours": corrected}),
            "start": to_start(build_plant(config), state, "telemetry"),
            "start_at": config.site_time(now),
            "previous": previous_steps(stored.plan),
            "notes": (why, CORRECTED, *(n for n in old.notes if n != CORRECTED and not n.code.startswith("replan_"))),
            **facts,
        }
    )
