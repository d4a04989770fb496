"""The demand meter: import by the clock's quarter hours, as the bill counts it. Times are Unix seconds."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from forecasts.seconds import QUARTER_S
from forecasts.tariffs.taipower import BillingPeriod

Peaks = dict[str, dict[BillingPeriod, float]]
"""The highest quarter-hour mean in kW, by month ("2026-08") and period. What has no reading has no entry."""
PeriodAt = Callable[[float], tuple[str, BillingPeriod]]


def quarters(start: float, end: float) -> Iterator[tuple[int, float]]:
    """Each quarter hour that a span touches: its start, and the span's seconds in it."""
    while start < end:
        quarter = int(start // QUARTER_S * QUARTER_S)
        yield quarter, min(end, quarter + QUARTER_S) - start
        start = quarter + QUARTER_S


@dataclass(frozen=True)
class DemandMeter:
    """A quarter hour counts if at least half of it was measured, by that part's mean.

    measured: how many quarter hours of each month have counted.
    quarter, mean_kw, seconds: the start of the running quarter hour, and its mean over the seconds measured so far.
    """

    peaks: Peaks = field(default_factory=dict)
    measured: dict[str, int] = field(default_factory=dict)
    quarter: int = 0
    mean_kw: float = 0.0
    seconds: float = 0.0

    def after(self, spans: Iterable[tuple[float, float, float]], period_at: PeriodAt, now: float | None = None) -> Self:
        """With the mean import in kW from each start to its end, oldest first. Export does not offset import.

        The running quarter hour is counted too, if it is over by `now`.
        """
        peaks, measured = {month: dict(each) for month, each in self.peaks.items()}, dict(self.measured)
        running, mean_kw, total_s = self.quarter, self.mean_kw, self.seconds
        parts = [(quarter, seconds, kw) for start, end, kw in spans for quarter, seconds in quarters(start, end)]
        for quarter, seconds, kw in parts if now is None else (*parts, (int(now // QUARTER_S * QUARTER_S), 0.0, 0.0)):
            if quarter < running <= quarter + QUARTER_S:
                continue  # it has been counted. A clock that was set back further starts afresh
            if quarter != running:
                if total_s >= QUARTER_S / 2:
                    month, period = period_at(running)
                    of_month, measured[month] = peaks.setdefault(month, {}), measured.get(month, 0) + 1
                    # Rounded, or 130 kW could come out a hair less and be billed as 129.
                    of_month[period] = max(of_month.get(period, 0.0), round(mean_kw, 4))
                running, mean_kw, total_s = quarter, 0.0, 0.0
            if seconds:
                total_s += seconds
                mean_kw += (max(kw, 0.0) - mean_kw) * seconds / total_s
        return replace(self, peaks=peaks, measured=measured, quarter=running, mean_kw=mean_kw, seconds=total_s)

    def with_peak(self, month: str, period: BillingPeriod, power_kw: float) -> Self:
        return replace(self, peaks=self.peaks | {month: self.peaks.get(month, {}) | {period: power_kw}})


def highest_quarter_kw(import_kw: Iterable[float], step_s: float) -> float:
    """Of steps that begin with a quarter hour, whatever their billing periods."""
    spans = [(number * step_s, (number + 1) * step_s, kw) for number, kw in enumerate(import_kw)]
    meter = DemandMeter().after(spans, lambda _: ("", "peak"), spans[-1][1] + QUARTER_S)
    return meter.peaks[""]["peak"]
