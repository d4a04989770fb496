"""The grid meter by the quarter hour, as the bill counts it. The journal keeps it, so that it outlives a restart."""

import datetime as dt
from typing import Self

from pydantic import Field

from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from dispatcher.planning.averaging import held
from dispatcher.planning.contract import QUARTER_S, Demand
from dispatcher.planning.estimation import Measured
from dispatcher.records.plan import Record
from dispatcher.records.status import DemandStatus
from dispatcher.records.stored import QuarterMean
from forecasts.tariffs.billing import Peaks
from forecasts.tariffs.taipower import BillingPeriod
from solver.plant import GRID

DEMAND_NAME = "demand"
HOLD_S = 300  # shorter than for loads: a third of a quarter hour is as much as one reading may stand for


class DemandMeter(Record):
    """It stays empty on a site without a contract.

    measured: how many quarter hours of each month had readings for at least half of their time.
    running: the quarter hour of the `last` reading, up to that reading.
    """

    site: str
    peaks: dict[str, dict[BillingPeriod, float]] = Field(default_factory=dict)
    measured: dict[str, int] = Field(default_factory=dict)
    running: QuarterMean | None = None
    last: Measured | None = None

    def after(self, config: Config, reading: Measured) -> Self:
        if not (config.tariff and config.tariff.contract):
            return self
        imported = Measured(reading.at, max(reading.value, 0.0))  # export does not offset import
        return self._at(config, reading.at).model_copy(update={"last": imported})

    def over(self, older: Self | None) -> Self:
        """This record, with what only `older` knows."""
        if older is None or older.site != self.site:
            return self
        peaks = older.peaks
        for month, by_period in self.peaks.items():
            for period, power_kw in by_period.items():
                peaks = _raised(peaks, month, period, power_kw)
        measured = older.measured | {month: max(n, older.measured.get(month, 0)) for month, n in self.measured.items()}
        return (self if self.last else older).model_copy(update={"peaks": peaks, "measured": measured})

    def demand(self, config: Config, now: dt.datetime) -> Demand:
        """This month's peaks, and the running quarter hour's mean over the time that was measured."""
        meter, month = self._at(config, now.timestamp()), f"{config.site_time(now):%Y-%m}"
        peaks = {month: meter.peaks[month]} if month in meter.peaks else {}
        return Demand(peaks, meter.running.mean if meter.running else None)

    def status(self, config: Config, now: dt.datetime) -> DemandStatus | None:
        if not (config.grid and config.tariff and config.tariff.contract and (billing := build_billing(config))):
            return None
        at, meter = now.timestamp(), self._at(config, now.timestamp())
        (allowed,), gone_s = billing.allowances([now], meter.peaks), at % QUARTER_S
        first = dt.datetime.combine(config.site_time(now).date().replace(day=1), dt.time(), config.zone)
        running, expected_kw = meter.running, None
        if (last := self.last) and abs(at - last.at) <= HOLD_S:
            so_far_kw = running.mean if running else last.value
            expected_kw = round(last.value + (so_far_kw - last.value) * gone_s / QUARTER_S, 1)
        peaks = meter.peaks.get(allowed.month, {})
        return DemandStatus(
            period=allowed.period,
            limit_kw=allowed.limit_kw,
            free_kw=allowed.free_kw,
            quarter_kw=round(running.mean, 1) if running else None,
            expected_kw=expected_kw,
            quarter_gap_s=max(round(gone_s - (running.seconds if running else 0)), 0),
            month_peak_kw=max(peaks.values(), default=None),
            peaks_kw=peaks,
            month_gaps=max(int((at - first.timestamp()) // QUARTER_S) - meter.measured.get(allowed.month, 0), 0),
        )

    def _at(self, config: Config, at: float) -> Self:
        """With the last reading held until `at`, and the quarter hours that have ended by then counted."""
        if self.last is None or not (billing := build_billing(config)):
            return self
        quarters = {self.running.start: self.running} if self.running else {}
        for part in held(GRID, self.last, at, HOLD_S):
            quarters[part.start] = quarters[part.start].plus(part) if part.start in quarters else part
        running = quarters.pop(int(at // QUARTER_S * QUARTER_S), None)
        peaks, measured = self.peaks, dict(self.measured)
        for quarter in (each for each in quarters.values() if each.seconds >= QUARTER_S / 2):
            start = dt.datetime.fromtimestamp(quarter.start, config.zone)
            month, (period,) = f"{start:%Y-%m}", billing.periods([start])
            peaks, measured[month] = _raised(peaks, month, period, round(quarter.mean, 4)), measured.get(month, 0) + 1
        return self.model_copy(update={"peaks": peaks, "measured": measured, "running": running})


def _raised(peaks: Peaks, month: str, period: BillingPeriod, power_kw: float) -> Peaks:
    before = peaks.get(month, {})
    return peaks | {month: before | {period: max(power_kw, before.get(period, 0.0))}}
