"""One day's loads, forecast from what was known of the site at a given moment."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from forecasts.calendar import Holidays
from forecasts.errors import Note
from forecasts.loads.cleaning import Floats, LeftOut, fill_short_gaps, usable, usable_temperature
from forecasts.loads.day_types import likeness
from forecasts.loads.days import LONGEST_LEAD_DAYS, Calendar
from forecasts.loads.outlook import Outlook
from forecasts.loads.regression import Warmth, regression_forecast
from forecasts.loads.similar import similar_day_weights, similar_days_forecast
from forecasts.loads.typical import TypicalLoads, typical_loads
from forecasts.loads.units import LOADS, TEMPERATURE

HOUR = pd.Timedelta(hours=1)
LEARNT_SPAN = pd.Timedelta(days=400)  # a year, and the weeks that led up to this day a year ago
SIMILAR_DAYS_NEED, REGRESSION_NEEDS = 2, 7  # readings at each hour of the clock
SCALING_NEEDS_H = 12
STALE_DAYS, DEGRADING_DAYS = 2, 30


@dataclass(frozen=True, eq=False)
class LoadForecast:
    hours: pd.DataFrame
    methods: dict[str, str]  # for each load: "regression", "similar-days" or "typical"
    notes: tuple[Note, ...]


def forecast_loads(
    history: pd.DataFrame | None,
    hours: pd.DatetimeIndex,
    temperature_c: "pd.Series[float] | None",
    *,
    known_at: datetime,
    typical: TypicalLoads,
    holidays: Holidays,
) -> LoadForecast:
    """Forecast the `hours` of one date from the hours of a raw `history` that had ended by `known_at`."""
    made_up = typical_loads(typical, hours)
    forecast = {load: made_up[load].to_numpy() for load in LOADS}
    methods = dict.fromkeys(LOADS, "typical")
    cut = min(pd.Timestamp(known_at).tz_convert(hours.tz), hours[-1] + HOUR)
    past = None if history is None or history.empty else _known_past(history, cut)
    if past is None:
        reason = "there is no load history" + ("" if history is None else f" before {cut:%Y-%m-%d %H:%M}")
        return LoadForecast(made_up, methods, (_typical_note(list(LOADS), reason),))
    past, left_out = usable(past)
    index = pd.DatetimeIndex(past.index)
    read = past.to_numpy()
    filled = np.column_stack([fill_short_gaps(column) for column in read.T])
    days = Calendar.up_to(hours[0].date(), index, holidays)
    *tables, past_air_c = days.lay_out(index, filled)
    air_c = _with_forecast(past_air_c, days, hours, temperature_c)
    alike = likeness(days, tables)
    warmth = None if air_c is None else Warmth.of(air_c)
    notes = []
    for place, (load, kw) in enumerate(zip(LOADS, tables, strict=True)):
        notes += _cleaning_notes(load, left_out[load], read[:, place], filled[:, place])
        readings = np.count_nonzero(~np.isnan(kw), axis=0).min()
        if readings < SIMILAR_DAYS_NEED:
            forecast[load] = forecast[load] * _typical_scale(past[load], typical)
            continue
        notes += _stale_notes(load, index[~np.isnan(read[:, place])][-1], cut)
        outlook = Outlook(~np.isnan(kw), alike)
        if readings >= REGRESSION_NEEDS and outlook.lead_days <= LONGEST_LEAD_DAYS:
            methods[load], profile = "regression", regression_forecast(days, outlook, alike, kw, warmth)
        else:
            methods[load], profile = "similar-days", similar_days_forecast(kw, similar_day_weights(days, alike, air_c))
        # Hours of the date that are already past stand as they were measured.
        forecast[load] = np.where(np.isnan(kw[-1]), profile, kw[-1])[hours.hour]
    if made_up_loads := [load for load in LOADS if methods[load] == "typical"]:
        reason = f"the history has under {SIMILAR_DAYS_NEED} usable readings at some hour of the clock"
        notes.insert(0, _typical_note(made_up_loads, reason))
    if air_c is None and len(made_up_loads) < len(LOADS):
        lacking = "no forecast of it" if temperature_c is None else "too little of it in the history"
        notes.append(Note("loads_without_temperature", f"Loads are forecast without temperature: there is {lacking}."))
    return LoadForecast(pd.DataFrame(forecast, index=hours), methods, tuple(notes))


def _known_past(history: pd.DataFrame, cut: pd.Timestamp) -> pd.DataFrame | None:
    """The loads and temperature in consecutive hours, up to the last reading that was known. All else starts here."""
    past = history[history.index <= cut - HOUR]
    past = past.reindex(columns=[*LOADS, TEMPERATURE]).astype(float)
    if not (past.index.is_monotonic_increasing and past.index.is_unique):
        past = past.groupby(level=0).last()
    metered = past.index[~np.isnan(past.to_numpy()[:, : len(LOADS)]).all(axis=1)]
    if metered.empty:
        return None
    # A meter's first hours after years of silence must not push out all that came before.
    metered = metered[metered <= metered[-24 * (SIMILAR_DAYS_NEED + 1) :][0] + LEARNT_SPAN]
    first = metered[metered.searchsorted(metered[-1] - LEARNT_SPAN)]
    # Temperatures may go on after the last load.
    last = min(past.index[-1], metered[-1] + pd.Timedelta(days=STALE_DAYS))
    return past.reindex(pd.date_range(first, last, freq="h")).tz_convert(cut.tz)


def _with_forecast(
    past_air_c: Floats, days: Calendar, hours: pd.DatetimeIndex, temperature_c: "pd.Series[float] | None"
) -> Floats | None:
    """Temperatures of past days and of the day to forecast; None unless there are enough of both."""
    if temperature_c is None:
        return None
    expected_c = usable_temperature(np.asarray(temperature_c.reindex(hours), dtype=np.float64))
    (day_c,) = days.lay_out(hours, expected_c[:, None])[:, -1]
    air_c = np.vstack([past_air_c[:-1], np.where(np.isnan(past_air_c[-1]), day_c, past_air_c[-1])])
    known = ~np.isnan(air_c)
    if known[-1].sum() < 12 or known[:-1].sum() < 24 * SIMILAR_DAYS_NEED:
        return None
    air_c[-1] = np.interp(np.arange(24), np.flatnonzero(known[-1]), air_c[-1, known[-1]])
    return air_c


def _typical_scale(measured_kw: "pd.Series[float]", typical: TypicalLoads) -> float:
    """Half a day of readings tells the site's size better than a default does."""
    measured_kw = measured_kw.dropna().iloc[-48:]
    if len(measured_kw) < SCALING_NEEDS_H:
        return 1.0
    expected = typical_loads(typical, pd.DatetimeIndex(measured_kw.index))[str(measured_kw.name)]
    yearly_kw = getattr(typical, str(measured_kw.name).replace("_kw", "_mean_kw"))
    # Out of season the profile is near zero, and a ratio to it says nothing.
    return float(measured_kw.sum() / expected.sum()) if expected.mean() > 0.25 * yearly_kw else 1.0


def _typical_note(loads: list[str], reason: str) -> Note:
    message = f"{', '.join(loads)}: made-up typical profiles are used, as {reason}. Give readings in loads.history."
    return Note("typical_loads", message, degrades=True)


def _cleaning_notes(load: str, left_out: LeftOut, read: Floats, filled: Floats) -> list[Note]:
    notes = []
    if left_out.total:
        message = (
            f"{load}: {left_out.total:,} hour(s) of the history are left out of learning: {left_out.frozen:,} frozen, "
            f"{left_out.negative:,} negative, {left_out.spikes:,} spike(s)."
        )
        notes.append(Note("load_history_left_out", message))
    known = np.flatnonzero(~np.isnan(read))
    span = slice(known[0], known[-1]) if len(known) else slice(0)
    missing, long = np.isnan(read[span]).sum(), np.isnan(filled[span]).sum()
    if missing:
        message = (
            f"{load}: {missing:,} hour(s) of the history have no usable reading: {missing - long:,} in short gaps "
            f"are filled in, {long:,} in long gaps are not."
        )
        notes.append(Note("load_history_gaps", message))
    return notes


def _stale_notes(load: str, last_reading: pd.Timestamp, cut: pd.Timestamp) -> list[Note]:
    age_days = (cut - last_reading).days
    if age_days < STALE_DAYS:
        return []
    message = (
        f"{load}: the last usable reading is {age_days:,} days old ({last_reading:%Y-%m-%d %H:%M}), so the forecast "
        "misses any change since. Check the meter, and keep the history up to date."
    )
    return [Note("load_history_stale", message, degrades=age_days > DEGRADING_DAYS)]
