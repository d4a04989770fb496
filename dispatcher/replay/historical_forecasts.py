"""For each date: the forecast that could have been made the evening before, and the actuals."""

import datetime as dt
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.config.times import planning_time
from dispatcher.planning.forecast import forecast_day, needs_weather, past_hours
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.renewables import LOOK_BACK
from dispatcher.records.inputs import Forecast
from dispatcher.replay.days import DayInputs, Foretold
from dispatcher.replay.recorded import RecordedData
from dispatcher.replay.request import ForecastMode
from forecasts.errors import InputError, Note
from forecasts.loads.cleaning import usable
from forecasts.loads.file import LoadTable
from forecasts.loads.learn import LEARNT_SPAN
from forecasts.seconds import HOUR_S
from forecasts.simulated import simulate_forecast
from forecasts.weather import HOUR, QUANTITIES, Remark, Weather, day_hours

DAY = pd.Timedelta(days=1)
PERSISTS_DAYS = 3
PERSISTENCE = Note("persistence_weather", "Each hour's weather is taken to be as last observed at that time of day.")


class HistoricalForecasts:
    """Ask for dates in rising order: as in the daemon, a forecast learns from the ones before it."""

    def __init__(self, config: Config, recorded: RecordedData) -> None:
        self._config, self._recorded, self._mode = config, recorded, recorded.mode
        self._latest: Foretold | None = None
        self._past_forecasts: pd.DataFrame | None = None
        measured, observed = recorded.loads.hours, recorded.observed
        # Judged over the whole record, which is fine for choosing days. No forecast sees it.
        self._doubted = (measured.notna() & usable(measured)[0].isna()).drop(columns="temperature_c", errors="ignore")
        self._simulated = None
        if self._mode == ForecastMode.SIMULATED:
            self._simulated = simulate_forecast(observed, site.location(config))

    def day(self, date: dt.date) -> DayInputs:
        """Raises `InputError`, saying why, if the date cannot be replayed."""
        actuals, today, tomorrow = self._actuals(date), self._foretold(date), None
        with suppress(InputError):  # if that date is to be replayed, its own turn will say why it cannot be
            tomorrow = self._foretold(date + dt.timedelta(days=1))
        step_s = self._recorded.step_s
        steps = self._recorded.loads.day(date).steps if step_s < HOUR_S else None
        measured = {} if steps is None else {str(key): kw.to_numpy().round(3) for key, kw in steps.items()}
        return DayInputs(today, tomorrow, actuals, step_s, measured)

    def _foretold(self, date: dt.date) -> Foretold:
        if self._latest is None or self._latest.forecast.date != date:
            known_at = self._config.site_time(planning_time(self._config, date))
            perfect = self._mode == ForecastMode.PERFECT
            self._latest = Foretold(known_at, self._actuals(date) if perfect else self._forecast(date, known_at))
        return self._latest

    def _forecast(self, date: dt.date, known_at: dt.datetime) -> Forecast:
        config, hours = self._config, day_hours(date, self._config.site.timezone)
        observed = _observed_by(self._recorded.observed, known_at)
        weather, fetched_at = self._expected_weather(hours, known_at, observed)
        inputs = ForecastInputs(known_at, weather, fetched_at, self._history(known_at, observed), self._past_forecasts)
        forecast = forecast_day(config, date, inputs)
        past = pd.concat([self._past_forecasts, past_hours(forecast, config.site.timezone)])
        self._past_forecasts = past.loc[known_at - LOOK_BACK :]
        return forecast

    def _actuals(self, date: dt.date) -> Forecast:
        """The measured loads, with the measured PV and wind or else the models on the observed weather."""
        loads, observed = self._recorded.loads, self._recorded.observed
        hours = day_hours(date, self._config.site.timezone)
        if hours[0] < loads.hours.index[0] or hours[-1] > loads.hours.index[-1]:
            first, last = loads.hours.index[[0, -1]]
            raise InputError(f"{loads.source} runs only from {first:%Y-%m-%d %H:%M} to {last + HOUR:%Y-%m-%d %H:%M}.")
        doubted = self._doubted.loc[hours[0] : hours[-1]].sum()
        if doubted.any():
            counts = ", ".join(f"{count} hour(s) of {column}" for column, count in doubted.items() if count)
            raise InputError(f"{loads.source} has a frozen meter or a spike: {counts}.")
        covered = observed.covers(hours)
        if not covered and needs_weather(self._config, loads.day(date)):
            raise _uncovered(observed, hours)
        known_at = self._config.site_time(planning_time(self._config, date))
        return forecast_day(self._config, date, ForecastInputs(known_at, observed if covered else None, given=loads))

    def _expected_weather(
        self, hours: pd.DatetimeIndex, known_at: dt.datetime, observed: Weather
    ) -> tuple[Weather, dt.datetime | None]:
        """The weather to plan on, and when it was fetched."""
        if self._mode == ForecastMode.ARCHIVED and (archive := self._recorded.archive):
            if reply := archive.newest(hours, known_at):
                return reply.weather, reply.fetched_at
            raise InputError(f"No reply in {archive.source} was known the evening before and covers the day.")
        if self._simulated:
            if not self._simulated.covers(hours):
                raise _uncovered(self._simulated, hours)
            return replace(self._simulated, hours=self._simulated.hours.loc[known_at - LOOK_BACK : hours[-1]]), None
        return _persisted(observed, hours, known_at), None

    def _history(self, known_at: dt.datetime, observed: Weather) -> LoadTable:
        """The hours that had ended, with the weather's temperature. The file's notes speak of later hours too."""
        loads = self._recorded.loads
        past = loads.hours.loc[: known_at - HOUR]
        temperature_c = observed.hours["temperature_c"].reindex(past.index)
        return LoadTable(past.assign(temperature_c=temperature_c), loads.source, made_up=loads.made_up)


def _observed_by(observed: Weather, known_at: dt.datetime) -> Weather:
    """The hours that had ended. A gap that was still open then has since been filled from later hours, so it goes."""
    hours = observed.hours.loc[known_at - LEARNT_SPAN - DAY : known_at - HOUR]
    filled = [remark.hours for remark in observed.remarks if remark.note.code == "station_gap"]
    while len(hours) and any(gap is not None and hours.index[-1] in gap for gap in filled):
        hours = hours.iloc[:-1]
    return replace(observed, hours=hours)


def _persisted(observed: Weather, hours: pd.DatetimeIndex, known_at: dt.datetime) -> Weather:
    recent = observed.hours.loc[known_at - LOOK_BACK :, list(QUANTITIES)]
    expected = recent.reindex(hours)
    for days in range(1, PERSISTS_DAYS + 1):
        expected = expected.fillna(recent.reindex(hours - days * DAY).set_axis(hours))
    if expected.isna().to_numpy().any():
        raise InputError(f"{observed.source} has no whole day of observations just before, for a persistence forecast.")
    return Weather(
        pd.concat([recent, expected]),
        kind=observed.kind,
        source=f"persistence of {observed.source}",
        sample=observed.sample,
        remarks=(Remark(PERSISTENCE), *(remark for remark in observed.remarks if remark.hours is None)),
    )


def _uncovered(weather: Weather, hours: pd.DatetimeIndex) -> InputError:
    lacking = weather.hours.reindex(hours)[list(QUANTITIES)].isna()
    missing = hours[lacking.any(axis="columns").to_numpy()]
    names = " or ".join(words for name, words in QUANTITIES.items() if lacking[name].any())
    causes = [remark.note.message for remark in weather.remarks if remark.hours is not None and remark.within(missing)]
    return InputError(
        " ".join([f"{weather.source} has no {names} for {len(missing)} of the day's hours.", *causes[:1]])
    )
