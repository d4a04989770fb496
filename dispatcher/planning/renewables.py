"""PV and wind for the hours to plan: from the load file, or from the weather, corrected by the site's meters."""

from dataclasses import replace

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.planning.forecast_inputs import ForecastInputs
from forecasts.calibration import Correction, output_scale, pv_scale_from_clear_days, without_curtailed
from forecasts.errors import InputError, Note
from forecasts.loads.plausibility import chiller_draw_kw
from forecasts.pv import pv_output_kw
from forecasts.weather import Weather
from forecasts.wind import wind_output_kw

LOOK_BACK = pd.Timedelta(weeks=6)
OVER_RATING = 1.25  # a cold, bright hour or a gust may pass the rating by a little


def renewable_output(
    config: Config, hours: pd.DatetimeIndex, knowledge: ForecastInputs, weather: Weather | None
) -> tuple[pd.DataFrame, list[Note]]:
    """`pv_kw` and `wind_kw`, and `model_*_kw` where the weather gave them. `weather` holds exactly `hours`."""
    output: dict[str, pd.Series[float] | float] = {}
    notes = []
    for source in ("pv", "wind"):
        column = f"{source}_kw"
        given = _column(knowledge.given.hours, column) if knowledge.given else None
        if getattr(config, source) is None:
            output[column] = 0.0
            if given is not None and given.any():
                notes.append(Note("column_unused", f"The site has no [{source}], so the file's {column} is not used."))
        elif given is not None:
            output[column] = given
            notes += _rating_notes(config, source, given)
        elif weather is None:
            raise InputError(f"There is no weather to work out {column} from. Add that column, or give --weather.")
        else:
            output[f"model_{column}"] = modelled = modelled_kw(config, source, weather)
            factor, remarks = _correction(config, source, knowledge)
            output[column] = (modelled * factor).clip(upper=_ceiling_kw(config, source))
            notes += remarks
    return pd.DataFrame(output, index=hours), notes


def modelled_kw(config: Config, source: str, weather: Weather) -> "pd.Series[float]":
    """What the weather gives through the `pv` or `wind` model, uncorrected; zero if the site has none."""
    if source == "pv" and (array := site.pv_array(config)):
        return pv_output_kw(array, site.location(config), weather, site.wind_turbine(config))
    if source == "wind" and (turbine := site.wind_turbine(config)):
        return wind_output_kw(turbine, weather)
    return pd.Series(0.0, index=weather.hours.index)


def _column(table: pd.DataFrame | None, name: str) -> "pd.Series[float] | None":
    return table[name] if table is not None and name in table and table[name].notna().any() else None


def _rating_notes(config: Config, source: str, given: "pd.Series[float]") -> list[Note]:
    rated_kw = getattr(config, source).rated_kw
    if given.max() <= OVER_RATING * rated_kw:
        return []
    message = (
        f"The file's {source}_kw reaches {given.max():,.1f} kW, but {source}.rated_kw is {rated_kw:g}. "
        "It is used as given: check its unit, and the rating."
    )
    return [Note("output_above_rating", message)]


def _ceiling_kw(config: Config, source: str) -> float:
    section = getattr(config, source)
    return float(getattr(section, "inverter_kw", None) or section.rated_kw)


def _correction(config: Config, source: str, knowledge: ForecastInputs) -> tuple[float, list[Note]]:
    column = f"{source}_kw"
    measured = _column(knowledge.history.hours, column) if knowledge.history else None
    if measured is None:
        return 1.0, []
    if knowledge.curtailed is not None:
        measured = measured[~measured.index.isin(knowledge.curtailed)]
    if source == "pv" and knowledge.history:
        measured = without_curtailed(measured, _most_taken_kw(config, knowledge.history.hours), knowledge.known_at)
    correction = _compare(config, source, measured, knowledge)
    if correction is None:
        message = (
            f"The {source} model is not corrected: too few recent hours have both {column} and weather, "
            f"or the meter is far from the model (check its unit, and {source}.rated_kw)."
        )
        return 1.0, [Note(f"{source}_not_corrected", message)]
    message = f"The {source} model is scaled by {correction.factor:.2f}, from {correction.hours} recent measured hours."
    return correction.factor, [Note(f"{source}_corrected", message)]


def _most_taken_kw(config: Config, hours: pd.DataFrame) -> "list[pd.Series[float]]":
    """What the site's load and the export limit leave room for, with the electric chillers off and on."""
    room_kw = hours["electric_kw"] + (config.grid.max_export_kw if config.grid else 0)
    return [room_kw, room_kw + chiller_draw_kw(hours, site.plant_facts(config))]


def _compare(config: Config, source: str, measured: "pd.Series[float]", knowledge: ForecastInputs) -> Correction | None:
    """Set the meter against earlier forecasts, else against the weather's own past, else against clear skies."""
    known_at = knowledge.known_at
    modelled = _column(knowledge.past_forecasts, f"model_{source}_kw")
    if modelled is not None and (correction := output_scale(measured, modelled, known_at)):
        return correction
    if weather := knowledge.weather:
        index = weather.hours.index
        recent = replace(weather, hours=weather.hours[(index >= known_at - LOOK_BACK) & (index < known_at)])
        if len(recent.hours) and (correction := output_scale(measured, modelled_kw(config, source, recent), known_at)):
            return correction
    if source == "pv" and (array := site.pv_array(config)):
        return pv_scale_from_clear_days(array, site.location(config), measured, known_at)
    return None
