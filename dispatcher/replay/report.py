"""`report.html`: a page for the owner, and then the details."""

import datetime as dt
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from dispatcher.charts import ChartDay, bar_chart, curve_chart, day_charts, line_chart, signed_bar
from dispatcher.planning.baselines import BASELINES
from dispatcher.records.text import as_unicode
from dispatcher.replay.as_run import AS_RUN
from dispatcher.replay.findings import Findings, percent
from dispatcher.replay.recorded import RecordedData
from dispatcher.replay.results import ReplayedDay, Results, forecast_series
from dispatcher.replay.strategies import DISPATCHER, HINDSIGHT, PLAN_ONLY
from dispatcher.replay.summary import ContractAdvice, FrontPoint, LeftOutDate, PeriodSummary, Summary
from dispatcher.replay.tables import settled_steps
from dispatcher.reports.page import render
from dispatcher.words import Language, number

MOST_LABELS, FRONT_ROWS = 12, 7
# A colour means one thing in the whole report. Loads are drawn in ink, as in a day's charts.
SERIES_KINDS = {
    "electric_load_kw": "load",
    "heat_load_kw": "load dashed",
    "cooling_load_kw": "load dotted",
    "pv_kw": "pv",
    "wind_kw": "wind",
}


def report_html(summary: Summary, results: Results, recorded: RecordedData, language: Language) -> Iterator[str]:
    """The charts are of the first configuration, whose `results` these are."""
    findings = Findings(summary, language)
    return render(
        "dispatcher.replay",
        "report.html",
        findings.say("owner.title", site=summary.site),
        language,
        summary=summary,
        findings=findings,
        say=findings.say,
        number=number,
        percent=percent,
        signed_bar=signed_bar,
        charts=Charts(summary, results, findings),
        days=results.days,
        alternatives=[name for name in (AS_RUN, *BASELINES, PLAN_ONLY) if name in _distinct(summary)],
        caveats=[*findings.caveats(results.config, recorded, 60 * summary.reading_delay_minutes)],
        remarks=[*summary.as_run_notes, *map(as_unicode, recorded.remarks)],
        front_rows=_spread(summary.front),
        left_out=_spans(summary.days_left_out),
    )


@dataclass(frozen=True)
class Charts:
    """Only the dispatcher, the headline's rival and hindsight have a colour. Other strategies are named in place."""

    summary: Summary
    results: Results
    findings: Findings

    @property
    def series(self) -> dict[str, str]:
        """The names of what was forecast."""
        errors = self.summary.forecast_errors
        return {key: self.findings.say(f"series.{key}") for key in SERIES_KINDS if errors[key].mean_kw > 0}

    def front(self) -> list[Markup]:
        """All the strategies and, if some lie far from the front, a closer view without them."""
        say, totals = self.findings.say, self.summary.strategies
        points = {
            self.findings.strategy(name): (totals[name].net_co2_kg, totals[name].total_cost)
            for name in _distinct(self.summary)
            if name != HINDSIGHT and totals[name].days == self.summary.days
        }
        front = [(each.co2_kg, each.total_cost) for each in self.summary.front]
        reach = np.max([*front, next(iter(points.values()))], axis=0) + np.ptp(front, axis=0) / 2
        near = {name: point for name, point in points.items() if (point <= reach).all()}
        views = {say("front.all"): points} | ({} if near == points else {say("front.near"): near})
        line = self.findings.strategy(HINDSIGHT)
        kinds, unit = self._kinds | {line: "hindsight"}, self.findings.texts.currency
        return [
            curve_chart(title, line, front, each, kinds, unit=unit, x_label=say("head.co2"))
            for title, each in views.items()
        ]

    def contract(self, advice: ContractAdvice) -> list[Markup]:
        def peak_kw(month: PeriodSummary, name: str) -> float:
            return month.strategies[name].peak_kw if name in month.strategies else math.nan

        say, bills = self.findings.say, {each.regular_kw: each.total_cost for each in advice.bills}
        marked = {"least": advice.regular_kw, "present": advice.present_kw}
        points = {say(f"bills.{name}", kw=number(kw, 0)): (kw, bills[kw]) for name, kw in marked.items()}
        line, unit = say("bills.curve"), self.findings.texts.currency
        names = (DISPATCHER, *self.findings.rivals[:1])
        peaks_kw = {self.findings.strategy(name): self._monthly(peak_kw, name) for name in names}
        return [
            curve_chart(
                say("bills.chart"), line, [*bills.items()], points, {line: "ours"}, unit=unit, x_label=say("bills.axis")
            ),
            self._bars(say("bills.peaks"), "kW", peaks_kw, self._kinds),
        ]

    def savings(self, rival: str) -> list[Markup]:
        def saved(month: PeriodSummary, key: str) -> float:
            share: float | None = getattr(month.savings.get(rival), key, None)
            return math.nan if share is None else 100 * share

        ours, name = map(self.findings.strategy, (DISPATCHER, rival))
        return [
            self._bars(
                self.findings.say(f"by_month.{key}", name=name), "%", {ours: self._monthly(saved, key)}, self._kinds
            )
            for key in ("cost_share", "co2_share")
        ]

    def errors(self) -> list[Markup]:
        def error_kw(month: PeriodSummary, key: str) -> float:
            return month.forecast_errors[key].mean_absolute_error_kw

        return [
            self._bars(
                self.findings.say("errors.chart", name=name),
                "kW",
                {name: self._monthly(error_kw, key)},
                {name: SERIES_KINDS[key]},
            )
            for key, name in self.series.items()
        ]

    def dispatch(self, day: ReplayedDay) -> Markup:
        hourly, plant = day.settled[DISPATCHER].hourly(), self.results.plant
        actuals, schedule = hourly.actuals, hourly.schedule
        temperature_c = np.full(actuals.steps, np.nan) if actuals.temperature_c is None else actuals.temperature_c
        steps = settled_steps(plant, day, hourly, {"duration_s": actuals.hours * 3600, "temperature_c": temperature_c})
        for index, step in enumerate(steps):
            step["units"] = {name: {"power_kw": power_kw[index]} for name, power_kw in schedule.power_kw.items()}
            for name, level_kwh in schedule.level_kwh.items():
                step["units"][name]["level_kwh"] = level_kwh[index]
        return day_charts(ChartDay(steps, plant, self.results.config.zone, self.findings.language))

    def misses(self, day: ReplayedDay) -> Markup:
        actual, hours = forecast_series(day.settled[DISPATCHER].hourly().actuals), list(range(len(day.starts)))
        errors = {name: (hours, (day.forecast[key] - actual[key]).tolist()) for key, name in self.series.items()}
        ticks = {float(hour): f"{start:%H}" for hour, start in enumerate(day.starts) if start.hour % 3 == 0}
        kinds = {name: SERIES_KINDS[key] for key, name in self.series.items()}
        return line_chart(self.findings.say("days_run.miss"), errors, kinds, unit="kW", x_ticks=ticks)

    @property
    def _kinds(self) -> dict[str, str]:
        names = map(self.findings.strategy, (DISPATCHER, *self.findings.rivals))
        return dict(zip(names, ("ours", "rival"), strict=False))

    def _monthly(self, figure: Callable[[PeriodSummary, str], float], key: str) -> list[float]:
        return [figure(month, key) for month in self.summary.months.values()]

    def _bars(self, title: str, unit: str, bars: Mapping[str, Sequence[float]], kinds: Mapping[str, str]) -> Markup:
        """A group of bars for each month."""
        months, names = list(self.summary.months), self.findings.say("months").split()
        labels = months if len(months) > MOST_LABELS else [names[int(month[-2:]) - 1] for month in months]
        return bar_chart(title, labels, bars, kinds, unit=unit)


def _distinct(summary: Summary) -> list[str]:
    """The strategies. With real time off, `plan_only` is the dispatcher again."""
    return [name for name in summary.strategies if name != PLAN_ONLY or summary.realtime]


def _spread(front: Sequence[FrontPoint]) -> list[FrontPoint]:
    """The front's two ends, and a few points evenly between them."""
    amounts_kg = np.linspace(front[0].co2_kg, front[-1].co2_kg, FRONT_ROWS)[1:-1]
    between = {int(np.argmin([abs(each.co2_kg - kg) for each in front])) for kg in amounts_kg}
    return [front[place] for place in sorted({0, *between, len(front) - 1})]


def _spans(left_out: Sequence[LeftOutDate]) -> list[tuple[dt.date, dt.date, str]]:
    """The first and last date of each run of days that share a reason."""
    spans: list[tuple[dt.date, dt.date, str]] = []
    for day in left_out:
        continues = spans and spans[-1][1:] == (day.date - dt.timedelta(days=1), day.reason)
        spans.append((spans.pop()[0] if continues else day.date, day.date, day.reason))
    return spans
