"""`report.html`: one file that needs no network."""

import datetime as dt
import math
from collections.abc import Callable, Sequence
from importlib.resources import files

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from dispatcher.charts import ChartDay, bar_chart, day_charts, line_chart
from dispatcher.charts.page import report_page
from dispatcher.replay import wording
from dispatcher.replay.results import ReplayedDay, Results, forecast_series
from dispatcher.replay.strategies import DISPATCHER
from dispatcher.replay.summary import LeftOutDate, PeriodSummary, Summary
from dispatcher.replay.tables import settled_steps

MOST_LABELS = 12


def report_html(summary: Summary, results: Results) -> str:
    """The charts are of the first configuration, whose `results` these are."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    series = {name: label for name, label in wording.SERIES_NAMES.items() if summary.forecast_errors[name].mean_kw > 0}
    body = environment.from_string(_asset("report.html")).render(
        summary=summary,
        entries=results.entries,
        series=series,
        words=wording,
        left_out=_spans(summary.days_left_out),
        month_charts=[
            _saving_chart(summary, "Cost saved", "cost_share"),
            _saving_chart(summary, "CO2 saved", "co2_share"),
        ],
        error_chart=_error_chart(summary, series),
        dispatch_charts=lambda day: _dispatch_charts(results, day),
        miss_chart=lambda day: _miss_chart(day, series),
    )
    title = f"Replay of {summary.site}, {summary.first_date} to {summary.last_date}"
    return report_page(title, Markup(body), style=_asset("report.css"), script=_asset("report.js"))


def _asset(name: str) -> str:
    return files("dispatcher.replay").joinpath(name).read_text(encoding="utf-8")


def _by_month(
    summary: Summary, title: str, unit: str, names: dict[str, str], figure: Callable[[PeriodSummary, str], float]
) -> Markup:
    """A bar for each of `names` in each month."""
    months = [dt.date.fromisoformat(f"{month}-01") for month in summary.months]
    labels = [f"{month:%b}" for month in months]
    if len(months) > MOST_LABELS:
        every = math.ceil(len(months) / MOST_LABELS) * 2
        labels = ["" if place % every else f"{month:%Y-%m}" for place, month in enumerate(months)]
    bars = {label: [figure(period, name) for period in summary.months.values()] for name, label in names.items()}
    return bar_chart(title, labels, bars, unit=unit)


def _saving_chart(summary: Summary, title: str, key: str) -> Markup:
    def percent(period: PeriodSummary, name: str) -> float:
        share: float | None = getattr(period.savings[name], key)
        return math.nan if share is None else 100 * share

    return _by_month(summary, title, "%", {name: wording.STRATEGIES[name] for name in summary.savings}, percent)


def _error_chart(summary: Summary, series: dict[str, str]) -> Markup:
    def error_kw(period: PeriodSummary, name: str) -> float:
        return period.forecast_errors[name].mean_absolute_error_kw

    return _by_month(summary, "Mean absolute error by month", "kW", series, error_kw)


def _dispatch_charts(results: Results, day: ReplayedDay) -> Markup:
    actuals, schedule = day.settled[DISPATCHER].actuals, day.settled[DISPATCHER].schedule
    temperature_c = np.full(actuals.steps, np.nan) if actuals.temperature_c is None else actuals.temperature_c
    more = {"duration_s": actuals.hours * 3600, "temperature_c": temperature_c}
    steps = settled_steps(results.plant, day, DISPATCHER, more)
    for index, step in enumerate(steps):
        step["units"] = {name: {"power_kw": power_kw[index]} for name, power_kw in schedule.power_kw.items()}
        for name, level_kwh in schedule.level_kwh.items():
            step["units"][name]["level_kwh"] = level_kwh[index]
    return day_charts(ChartDay(steps, results.plant, results.config.zone))


def _miss_chart(day: ReplayedDay, series: dict[str, str]) -> Markup:
    actual, hours = forecast_series(day.settled[DISPATCHER].actuals), list(range(len(day.starts)))
    errors = {label: (hours, (day.forecast[name] - actual[name]).tolist()) for name, label in series.items()}
    ticks = {float(hour): f"{start:%H}" for hour, start in enumerate(day.starts) if start.hour % 3 == 0}
    return line_chart("Forecast minus actual", errors, unit="kW", x_ticks=ticks)


def _spans(left_out: Sequence[LeftOutDate]) -> list[tuple[dt.date, dt.date, str]]:
    """The first and last date of each run of days that share a reason."""
    spans: list[tuple[dt.date, dt.date, str]] = []
    for day in left_out:
        continues = spans and spans[-1][1:] == (day.date - dt.timedelta(days=1), day.reason)
        spans.append((spans.pop()[0] if continues else day.date, day.date, day.reason))
    return spans
