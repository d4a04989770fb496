"""The words and figures that the terminal and the report share."""

import math

from dispatcher.replay.recorded import RecordedData
from dispatcher.replay.request import ForecastMode
from dispatcher.replay.results import Results
from dispatcher.replay.summary import ConfigSummary, Saving

STRATEGIES = {
    "dispatcher": "Dispatcher",
    "plan_only": "Plan only",
    "timer": "Timer",
    "follow_electric_load": "Follow electric load",
    "follow_thermal_load": "Follow thermal load",
    "separate_production": "Separate production",
    "perfect_foresight": "Perfect foresight",
    "hindsight": "Hindsight",
}
SERIES_NAMES = {
    "electric_load_kw": "Electric load",
    "heat_load_kw": "Heat load",
    "cooling_load_kw": "Cooling load",
    "pv_kw": "PV",
    "wind_kw": "Wind",
}
MADE_UP = "Made-up sample data: these figures show how a replay works, and say nothing of any real site."
HOURLY = (
    "Hourly data flatter every strategy that reacts: each is given the hour's true mean as the hour begins, "
    "and meets no swing within it."
)
YEAR_DAYS = 365
MEASURED = "is as measured, and modelled on days without readings."
MODELLED = "was not measured. The forecast's own model on the actual weather stands in, so its error is missing."
FORECASTS = {
    ForecastMode.SIMULATED: (
        "The weather forecast is simulated from what was later observed, so it is better than a real forecast. "
        "Expect real results to be worse."
    ),
    ForecastMode.ARCHIVED: "Each plan used the newest saved CWA reply that was known the evening before.",
    ForecastMode.PERSISTENCE: (
        "The weather was forecast to be as last observed at each time of day. A real forecast is usually better."
    ),
    ForecastMode.PERFECT: "The planner knew each day's loads and weather in advance, which no real planner does.",
}


def conclusion(summary: ConfigSummary) -> str:
    """What the dispatcher saves against the best simple strategy, and how much is left to gain."""
    said = "No simple strategy serves the same load as the dispatcher, so there is no saving to give."
    if name := summary.best_baseline:
        saving = summary.savings[name]
        cost = _change(saving.cost, saving.cost_share, summary.currency, "costs {} less", "costs {} more")
        co2 = _change(saving.co2_kg, saving.co2_share, "kg", "emits {} less CO2", "emits {} more CO2")
        span = f" on the {days(saving.days_compared)} when both serve the load" if saving.days_not_compared else ""
        said = f"Against the best simple strategy, “{STRATEGIES[name]}”, the dispatcher {cost} and {co2}{span}."
        if (saving.weighted_ratio or 0) > 1:
            said += " On the configured weights, the simple strategy is the better."
        if summary.strategies[name].beyond_rules_kwh:
            said += " That strategy ignores the operating rules, which bind the dispatcher and hindsight."
    regret = summary.strategies["dispatcher"].regret
    if regret is None:
        return f"{said} The site earns money, so what is left to gain is no share of a bill."
    if round(regret, 4) <= 0:
        return f"{said} Nothing is left to gain: hindsight, within the site's limits, could not have cut both."
    return f"{said} Hindsight could have cut both its cost and its CO2 by {percent(regret, 2)}: that is left to gain."


def _change(saved: float | None, share: float | None, unit: str, less: str, more: str) -> str:
    amount = f"{number(abs(saved or 0))} {unit}"
    return (more if (saved or 0) < 0 else less).format(amount if share is None else f"{percent(abs(share))} ({amount})")


def advice(summary: ConfigSummary, step_minutes: int) -> str | None:
    """The contract with the least bill, and how far to trust that."""
    if (best := summary.contract_advice) is None:
        return None
    saved = summary.strategies["dispatcher"].total_cost - best.total_cost
    said = f"The present regular contract of {number(best.present_kw)} kW gives the least bill of those tried."
    if best.regular_kw != best.present_kw:
        said = (
            f"A regular contract of {number(best.regular_kw)} kW would give the least bill: about "
            f"{number(best.total_cost)} {summary.currency}, which is {number(saved)} less than "
            f"with {number(best.present_kw)} kW."
        )
    if step_minutes > 15:
        data = "hourly" if step_minutes == 60 else f"in steps of {step_minutes} minutes"
        said += f" The data are {data} and hide the quarter hours that are billed, so the true peaks are higher."
    if summary.days < YEAR_DAYS:
        said += f" The replay covers {days(summary.days)}, less than a year: other seasons may need another contract."
    return said


def caveats(results: Results, summary: ConfigSummary, recorded: RecordedData, delay_s: float) -> list[str]:
    """What a reader must know before trusting the figures, most weighty first."""
    config, said = results.config, [MADE_UP] if recorded.made_up else []
    if unlearnt := sum("typical_loads" in day.warnings for day in results.days):
        said.append(
            f"On {days(unlearnt)} there was too little load history to learn from, so the plan was made for typical "
            "profiles. Give loads that start some weeks before the first day."
        )
    if delay_s:
        minutes = math.ceil(delay_s / recorded.step_s) * recorded.step_s // 60
        said.append(f"Every strategy acted on readings {minutes} minutes old: the delay in whole steps of the data.")
    if recorded.step_s == 3600:
        said.append(
            "Hourly data flatter every strategy that reacts: none meets a swing within the hour." if delay_s else HOURLY
        )
    if summary.realtime is None:
        said.append("Real time is off, so the dispatcher only follows its plan. Try realtime.enabled = true.")
    elif count := sum(summary.realtime.fallbacks.values()):
        causes = ", ".join(f"{cause}: {steps:,}" for cause, steps in summary.realtime.fallbacks.items())
        said.append(f"In {count:,} step(s) real time fell back on the plan ({causes}).")
    said.append(FORECASTS[recorded.mode])
    if any(share is not None for _, share in config.rules):
        said.append(
            "The plans keep the site's operating rules and the three baselines do not, which favours the baselines."
        )
    measured = set(recorded.loads.hours.dropna(axis="columns", how="all"))
    for key in (f"{source}_kw" for source in config.renewable_sources):
        said.append(f"{SERIES_NAMES[key]} output {MEASURED if key in measured else MODELLED}")
    return [*said, *recorded.remarks]


def number(value: float | None, decimals: int = 0, *, signed: bool = False) -> str:
    return "n/a" if value is None else f"{value:{'+' if signed else ''}z,.{decimals}f}"


def percent(share: float | None, decimals: int = 1, *, signed: bool = False) -> str:
    return "n/a" if share is None else f"{number(share * 100, decimals, signed=signed)} %"


def days(count: int) -> str:
    return f"{count:,} day{'' if count == 1 else 's'}"


def not_compared(saving: Saving, other: str) -> str:
    """Why a saving leaves out some days, or all. `other` names what the dispatcher is set against."""
    more = "more" if saving.extra_unserved_kwh > 0 else "less"
    counted = f"The saving counts only the other {days(saving.days_compared)}"
    return (
        f"On {days(saving.days_not_compared)}, “{other}” leaves {number(abs(saving.extra_unserved_kwh))} kWh {more} "
        f"unserved. {counted if saving.days_compared else 'No saving is given'}, as unserved load costs nothing."
    )
