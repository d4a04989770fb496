"""The words and figures that the terminal and the report share."""

from dispatcher.replay.modes import ForecastMode
from dispatcher.replay.play import Run
from dispatcher.replay.records import Records
from dispatcher.replay.summary import Saving

STRATEGIES = {
    "dispatcher": "Dispatcher",
    "follow_electric_load": "Follow electric load",
    "follow_thermal_load": "Follow thermal load",
    "separate_production": "Separate production",
    "perfect_foresight": "Perfect foresight",
}
MADE_UP = "Made-up sample data: these figures show how a replay works, and say nothing of any real site."
MEASURED = "is as measured, and modelled on days without readings."
MODELLED = "was not measured. What came is the forecast's own model on the weather, so that model's error is missing."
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


def caveats(run: Run, records: Records, mode: ForecastMode) -> list[str]:
    """What a reader must know before trusting the figures, most weighty first."""
    config, said = run.config, [MADE_UP] if records.made_up else []
    if unlearnt := sum("typical_loads" in day.warnings for day in run.days):
        said.append(
            f"On {days(unlearnt)} there was too little load history to learn from, so the plan was made for typical "
            "profiles. Give loads that start some weeks before the first day."
        )
    if records.observed or mode == ForecastMode.PERFECT:
        said.append(FORECASTS[mode])
    if any(share is not None for _, share in config.rules):
        said.append(
            "The plans keep the site's operating rules and the three baselines do not, which favours the baselines."
        )
    measured = set(records.loads.hours.dropna(axis="columns", how="all"))
    for source, name in (("pv", "PV"), ("wind", "Wind")):
        if getattr(config, source):
            said.append(f"{name} output {MEASURED if f'{source}_kw' in measured else MODELLED}")
    return [*said, *records.remarks]


def number(value: float | None, decimals: int = 0, *, signed: bool = False) -> str:
    return "n/a" if value is None else f"{value:{'+' if signed else ''}z,.{decimals}f}"


def percent(share: float | None, *, signed: bool = False) -> str:
    return "n/a" if share is None else f"{number(share * 100, 1, signed=signed)} %"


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
