"""`report.html`: one file that needs no network."""

import datetime as dt
import math
from collections.abc import Callable, Sequence

import numpy as np
from markupsafe import Markup

from dispatcher.charts import ChartDay, bar_chart, curve_chart, day_charts, line_chart
from dispatcher.planning.baselines import BASELINES
from dispatcher.replay import wording
from dispatcher.replay.results import ReplayedDay, Results, forecast_series
from dispatcher.replay.strategies import DISPATCHER, HINDSIGHT, PLAN_ONLY
from dispatcher.replay.summary import ContractAdvice, FrontPoint, LeftOutDate, PeriodSummary, Summary
from dispatcher.replay.tables import settled_steps
from dispatcher.reports.page import render

MOST_LABELS, FRONT_ROWS = 12, 7


def report_html(summary: Summary, results: Results) -> str:
    """The charts are of the first configuration, whose `results` these are."""
    title = f"Replay of {summary.site}, {summary.first_date} to {summary.last_date}"
    series = {name: label for name, label in wording.SERIES_NAMES.items() if summary.forecast_errors[name].mean_kw > 0}
    return render(
        "dispatcher.replay",
        "report.html",
        title,
        summary=summary,
        days=results.days,
        rivals=_rivals(summary),
        front_rows=_spread(summary.front),
        front_charts=_front_charts(summary),
        contract_charts=_contract_charts(summary, summary.contract_advice) if summary.contract_advice else [],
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


def _rivals(summary: Summary) -> list[str]:
    """The strategies that a site could run instead."""
    return [*BASELINES, *([PLAN_ONLY] if summary.realtime else [])]


def _front_charts(summary: Summary) -> list[Markup]:
    """All the strategies and, if some lie far from the front, a closer view without them."""
    shown = {name: each for name, each in summary.strategies.items() if name != PLAN_ONLY or summary.realtime}
    del shown[HINDSIGHT]
    points = {wording.STRATEGIES[name]: (each.net_co2_kg, each.total_cost) for name, each in shown.items()}
    front = [(each.co2_kg, each.total_cost) for each in summary.front]
    reach = np.max([*front, next(iter(points.values()))], axis=0) + np.ptp(front, axis=0) / 2
    near = {name: point if (point <= reach).all() else None for name, point in points.items()}
    views = {"Cost against CO2": points} | ({} if near == points else {"Close to the line": near})
    return [
        curve_chart(title, "Hindsight", front, each, unit=summary.currency, x_label="CO2, kg")
        for title, each in views.items()
    ]


def _spread(front: Sequence[FrontPoint]) -> list[FrontPoint]:
    """The front's two ends, and a few points evenly between them."""
    amounts_kg = np.linspace(front[0].co2_kg, front[-1].co2_kg, FRONT_ROWS)[1:-1]
    between = {int(np.argmin([abs(each.co2_kg - kg) for each in front])) for kg in amounts_kg}
    return [front[place] for place in sorted({0, *between, len(front) - 1})]


def _contract_charts(summary: Summary, advice: ContractAdvice) -> list[Markup]:
    bills = {each.regular_kw: each.total_cost for each in advice.bills}
    marked = {"Advised": advice.regular_kw, "Present": advice.present_kw}
    points = {f"{name}, {wording.number(kw)} kW": (kw, bills[kw]) for name, kw in marked.items()}
    names = {name: wording.STRATEGIES[name] for name in summary.strategies if name in (DISPATCHER, *_rivals(summary))}
    return [
        curve_chart(
            "Bill against contract", "Estimate", [*bills.items()], points, unit=summary.currency, x_label="regular_kw"
        ),
        _by_month(summary, "Highest import", "kW", names, lambda period, name: period.strategies[name].peak_kw),
    ]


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

    return _by_month(summary, title, "%", {name: wording.STRATEGIES[name] for name in _rivals(summary)}, percent)


def _error_chart(summary: Summary, series: dict[str, str]) -> Markup:
    def error_kw(period: PeriodSummary, name: str) -> float:
        return period.forecast_errors[name].mean_absolute_error_kw

    return _by_month(summary, "Mean absolute error by month", "kW", series, error_kw)


def _dispatch_charts(results: Results, day: ReplayedDay) -> Markup:
    hourly = day.settled[DISPATCHER].hourly()
    actuals, schedule = hourly.actuals, hourly.schedule
    temperature_c = np.full(actuals.steps, np.nan) if actuals.temperature_c is None else actuals.temperature_c
    more = {"duration_s": actuals.hours * 3600, "temperature_c": temperature_c}
    steps = settled_steps(results.plant, day, hourly, more)
    for index, step in enumerate(steps):
        step["units"] = {name: {"power_kw": power_kw[index]} for name, power_kw in schedule.power_kw.items()}
        for name, level_kwh in schedule.level_kwh.items():
            step["units"][name]["level_kwh"] = level_kwh[index]
    return day_charts(ChartDay(steps, results.plant, results.config.zone))


def _miss_chart(day: ReplayedDay, series: dict[str, str]) -> Markup:
    actual, hours = forecast_series(day.settled[DISPATCHER].hourly().actuals), list(range(len(day.starts)))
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
