"""The words and figures that the terminal and the report share."""

from dispatcher.replay.recorded import RecordedData
from dispatcher.replay.request import ForecastMode
from dispatcher.replay.results import Results
from dispatcher.replay.summary import Saving

STRATEGIES = {
    "dispatcher": "Dispatcher",
    "follow_electric_load": "Follow electric load",
    "follow_thermal_load": "Follow thermal load",
    "separate_production": "Separate production",
    "perfect_foresight": "Perfect foresight",
}
SERIES_NAMES = {
    "electric_load_kw": "Electric load",
    "heat_load_kw": "Heat load",
    "cooling_load_kw": "Cooling load",
    "pv_kw": "PV",
    "wind_kw": "Wind",
}
MADE_UP = "Made-up sample data: these figures show how a replay works, and say nothing of any real site."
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


def caveats(results: Results, recorded: RecordedData, mode: ForecastMode) -> list[str]:
    """What a reader must know before trusting the figures, most weighty first."""
    config, said = results.config, [MADE_UP] if recorded.made_up else []
    if unlearnt := sum("typical_loads" in day.warnings for day in results.days):
        said.append(
            f"On {days(unlearnt)} there was too little load history to learn from, so the plan was made for typical "
            "profiles. Give loads that start some weeks before the first day."
        )
    if recorded.observed or mode == ForecastMode.PERFECT:
        said.append(FORECASTS[mode])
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
