"""Weather, history and the tariff, put together as one date's forecast."""

import datetime as dt
from dataclasses import replace

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.config.tariff import build_holidays, build_tariff
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.renewables import renewable_output
from dispatcher.records.inputs import Forecast, ForecastHour
from dispatcher.records.plan import Sources
from dispatcher.records.text import as_unicode
from forecasts.climate import climate_weather
from forecasts.errors import Note
from forecasts.loads.file import LoadTable
from forecasts.loads.learn import forecast_loads
from forecasts.tariffs.tariff import NO_SELL_PRICE
from forecasts.weather import Weather, day_hours

LOADS = {"electric_kw": "electric_load_kw", "heat_kw": "heat_load_kw", "cooling_kw": "cooling_load_kw"}
WEATHER = ["temperature_c", "wind_m_s", "ghi_w_m2"]
PAST = ["temperature_c", "model_pv_kw", "model_wind_kw"]


def needs_weather(config: Config, given: LoadTable | None) -> bool:
    """Whether a forecast needs weather besides the load file's rows for the day."""
    return given is None or bool(lacking_outputs(config, given))


def lacking_outputs(config: Config, given: LoadTable) -> list[str]:
    """Those of `pv_kw` and `wind_kw` that the site has and the file does not."""
    has = set(given.hours.dropna(axis="columns", how="all"))
    return [f"{source}_kw" for source in ("pv", "wind") if getattr(config, source) and f"{source}_kw" not in has]


def forecast_day(
    config: Config, date: dt.date, knowledge: ForecastInputs, since: dt.datetime | None = None
) -> Forecast:
    """The forecast for `date`, from the hour that holds `since` (or from midnight) to the date's end.

    Raises `NotCovered` if the weather lacks one of those hours, and `InputError` if `given` does.
    """
    whole_date = day_hours(date, config.site.timezone)
    hours = whole_date if since is None else whole_date[whole_date + pd.Timedelta(hours=1) > pd.Timestamp(since)]
    weather = knowledge.weather.over(hours) if knowledge.weather else None
    given = knowledge.given.day(date) if knowledge.given else None
    loads, methods, load_notes = _given_loads(given) if given else _learnt_loads(config, whole_date, knowledge)
    output, output_notes = renewable_output(config, hours, replace(knowledge, given=given), weather)
    table = output.join(loads[list(LOADS)].rename(columns=LOADS))
    if weather:
        table[WEATHER] = weather.hours[WEATHER]
    elif "temperature_c" in loads:
        table["temperature_c"] = loads["temperature_c"]
    table = table.round(3) + 0.0
    table["buy_price"], table["sell_price"], price_notes = _prices(config, hours)
    source = given or knowledge.history
    made_up = bool(source and source.made_up)
    notes = [*_weather_notes(config, weather), *load_notes, *output_notes, *price_notes]
    if source and made_up:
        notes.append(Note("made_up_loads", f"The loads in {source.source} are a made-up sample.", degrades=True))
    return Forecast(
        date=date,
        hours=tuple(
            ForecastHour(start=start, **{str(name): value for name, value in row.items() if pd.notna(value)})
            for start, row in zip(hours.to_pydatetime(), table.to_dict("records"), strict=True)
        ),
        cooling_day=bool(loads["cooling_kw"].round(3).sum() >= 1),
        made_up_loads=made_up or "typical" in methods.values(),
        sources=_sources(weather, knowledge, methods),
        notes=tuple(replace(note, message=as_unicode(note.message)) for note in notes),
    )


def past_hours(forecast: Forecast, timezone: str) -> pd.DataFrame:
    """What later forecasts want to know of this one, as rows for `ForecastInputs.past_forecasts`."""
    index = pd.to_datetime([hour.start for hour in forecast.hours], utc=True).tz_convert(timezone)
    return pd.DataFrame([[getattr(hour, name) for name in PAST] for hour in forecast.hours], index, PAST, dtype=float)


def _weather_notes(config: Config, weather: Weather | None) -> list[Note]:
    """Without those that matter only to PV or a wind turbine that the site lacks."""
    unused = [quantity for quantity, source in (("ghi_w_m2", config.pv), ("wind_m_s", config.wind)) if not source]
    return [remark.as_note() for remark in weather.remarks if remark.quantity not in unused] if weather else []


def _given_loads(given: LoadTable) -> tuple[pd.DataFrame, dict[str, str], tuple[Note, ...]]:
    return given.hours, dict.fromkeys(LOADS, "file"), tuple(given.notes)


def _learnt_loads(
    config: Config, hours: pd.DatetimeIndex, knowledge: ForecastInputs
) -> tuple[pd.DataFrame, dict[str, str], tuple[Note, ...]]:
    history = knowledge.history.hours if knowledge.history else None
    if history is not None and knowledge.past_forecasts is not None:
        # Meters seldom send a temperature; what was forecast for their hours is the next best thing.
        known = knowledge.past_forecasts["temperature_c"].reindex(history.index)
        history = history.assign(temperature_c=history.get("temperature_c", known).fillna(known))
    learnt = forecast_loads(
        history,
        hours,
        _temperatures(config, hours, knowledge),
        known_at=knowledge.known_at,
        typical=site.typical_loads(config),
        holidays=build_holidays(config),
    )
    file_notes = knowledge.history.notes if knowledge.history else ()
    return learnt.hours, dict(learnt.methods), (*file_notes, *learnt.notes)


def _temperatures(config: Config, hours: pd.DatetimeIndex, knowledge: ForecastInputs) -> "pd.Series[float] | None":
    """The whole date's temperature. A fresh reply lacks the hours that are past; they only shape daily means."""
    if knowledge.weather is None:
        return None
    known = knowledge.weather.hours["temperature_c"].reindex(hours)
    if knowledge.past_forecasts is not None:
        known = known.fillna(knowledge.past_forecasts["temperature_c"].reindex(hours))
    if known.notna().all():
        return known
    usual = climate_weather(site.location(config), hours, site.climate(config)).hours["temperature_c"]
    return known.fillna(usual + (known - usual).mean())


def _prices(config: Config, hours: pd.DatetimeIndex) -> tuple[list[float], list[float], tuple[Note, ...]]:
    tariff = build_tariff(config)
    if tariff is None:
        return [0.0] * len(hours), [0.0] * len(hours), ()
    prices = tariff.prices(hours)
    notes = [note for note in prices.notes if config.grid and (config.grid.max_export_kw or note != NO_SELL_PRICE)]
    return prices.buy.tolist(), prices.sell.tolist(), tuple(notes)


def _sources(weather: Weather | None, knowledge: ForecastInputs, methods: dict[str, str]) -> Sources:
    if weather is None:
        return Sources(load_methods=methods)
    return Sources(
        weather=as_unicode(weather.source),
        weather_kind=weather.kind,
        weather_issued_at=weather.issued_at,
        weather_fetched_at=knowledge.weather_fetched_at,
        load_methods=methods,
    )
