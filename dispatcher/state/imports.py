"""The site's import against its contract. Times are Unix seconds."""

import datetime as dt
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from dispatcher.records.operator import Action
from dispatcher.records.status import DemandStatus
from dispatcher.state.meters import Measured, Signal
from forecasts.seconds import QUARTER_S
from forecasts.tariffs.demand import DemandMeter, Peaks

HOLD_S = 300  # a third of a quarter hour is as much as one reading may stand for


class Import(NamedTuple):
    """`kw` is our best figure. It is not sure while we can only guess which of two meters is wrong."""

    at: float
    kw: float
    is_metered: bool = True
    is_sure: bool = True


@dataclass(frozen=True)
class Imports:
    """A peak that is too high lets the site import more for a month, so peaks count only what is sure.

    billed, reckoned: up to `last`, by the sure readings and by all. They stay empty on a site without a contract.
    supply: import and the site's own supply together. Unlike import it does not jump with our orders.
    peak_order: the id of the operator's last correction.
    """

    billed: DemandMeter = field(default_factory=DemandMeter)
    reckoned: DemandMeter = field(default_factory=DemandMeter)
    last: Import | None = None
    supply: Signal | None = None
    peak_order: int = 0

    def after(
        self, config: Config, new: Import, beside_kw: float, expected_kw: float | None, unchecked_kw: float = math.inf
    ) -> Self:
        """`beside_kw` is the site's own supply. A jump that nothing confirms counts only if the next reading has it."""
        total = Measured(new.at, new.kw + beside_kw)
        before = Signal.begun(self.supply, new.at, (expected_kw or 0.0) + beside_kw)
        supply = before.after(total, abs(new.kw), unchecked_kw)
        if self.last and new.at <= self.last.at:
            return replace(self, last=new._replace(at=self.last.at), supply=supply)
        return replace(self._counted(config, new.at, supply.dropped), last=new, supply=supply)

    def after_mean(self, config: Config, start: float, end: float, import_kw: float) -> Self:
        return replace(self, last=Import(start, import_kw))._counted(config, end, 0.0, math.inf)

    def after_order(self, config: Config, order: Action) -> Self:
        """An operator has set a peak. The quarter hours that had ended by then cannot raise it again."""
        if order.id <= self.peak_order or order.period is None or order.peak_kw is None:
            return self
        imports, at = self, order.at.timestamp()
        if self.last and self.last.at < (begun := at // QUARTER_S * QUARTER_S):
            imports = self._at(config, begun)
            imports = replace(imports, last=self.last._replace(at=begun) if begun - self.last.at < HOLD_S else None)
        month = f"{config.site_time(order.at):%Y-%m}"
        return replace(
            imports, billed=imports.billed.with_peak(month, order.period, order.peak_kw), peak_order=order.id
        )

    def over(self, older: Self) -> Self:
        """With the peaks that only `older` knows, unless an operator has corrected them since."""
        newer, older = (self, older) if self.peak_order >= older.peak_order else (older, self)
        billed = newer.billed
        for month, by_period in older.billed.peaks.items():
            for period, power_kw in by_period.items():
                known_kw = billed.peaks.get(month, {}).get(period)
                if known_kw is None or (power_kw > known_kw and newer.peak_order == older.peak_order):
                    billed = billed.with_peak(month, period, power_kw)
        counts = older.billed.measured | {
            m: max(n, older.billed.measured.get(m, 0)) for m, n in billed.measured.items()
        }
        billed = replace(self.billed, peaks=billed.peaks, measured=counts)
        return replace(self, billed=billed, peak_order=newer.peak_order)

    def confirmed_kw(self, now: float) -> float | None:
        """The import of the moment, without a jump that is in doubt."""
        if self.supply and not self.supply.count:
            return None
        return self.last.kw - self._doubt_kw if self.last and abs(now - self.last.at) <= HOLD_S else None

    def peaks(self, config: Config, now: dt.datetime) -> Peaks:
        """This month's."""
        peaks, month = self._at(config, now.timestamp()).billed.peaks, f"{config.site_time(now):%Y-%m}"
        return {month: peaks[month]} if month in peaks else {}

    def quarter_kw(self, config: Config, now: dt.datetime) -> float | None:
        """The running quarter hour's mean over the time that is known."""
        meter = self._at(config, now.timestamp()).reckoned
        return meter.mean_kw if meter.seconds and 0 <= now.timestamp() - meter.quarter < QUARTER_S else None

    def status(self, config: Config, now: dt.datetime) -> DemandStatus | None:
        if not (config.grid and (billing := build_billing(config))):
            return None
        at, billed = now.timestamp(), self._at(config, now.timestamp()).billed
        (allowed,), gone_s = billing.allowances([now], billed.peaks), at % QUARTER_S
        first = dt.datetime.combine(config.site_time(now).date().replace(day=1), dt.time(), config.zone)
        quarter_kw, expected_kw = self.quarter_kw(config, now) if billed.seconds else None, None
        if self.last and self.last.is_metered and (now_kw := self.confirmed_kw(at)) is not None:
            now_kw = max(now_kw, 0.0)
            expected_kw = round(
                now_kw + ((now_kw if quarter_kw is None else quarter_kw) - now_kw) * gone_s / QUARTER_S, 1
            )
        peaks = billed.peaks.get(allowed.month, {})
        return DemandStatus(
            period=allowed.period,
            limit_kw=allowed.limit_kw,
            free_kw=allowed.free_kw,
            quarter_kw=None if quarter_kw is None else round(quarter_kw, 1),
            expected_kw=expected_kw,
            quarter_gap_s=max(round(gone_s - billed.seconds), 0),
            month_peak_kw=max(peaks.values(), default=None),
            peaks_kw=peaks,
            month_gaps=max(int((at - first.timestamp()) // QUARTER_S) - billed.measured.get(allowed.month, 0), 0),
            peak_order=self.peak_order,
        )

    @property
    def _doubt_kw(self) -> float:
        return self.supply.doubt if self.supply else 0.0

    def _at(self, config: Config, now: float) -> Self:
        return self._counted(config, now, self._doubt_kw)

    def _counted(self, config: Config, now: float, less_kw: float, hold_s: float = HOLD_S) -> Self:
        """With the last reading held until `now`, and the quarter hours that have ended by then counted."""
        if not (billing := build_billing(config)):
            return self
        last = self.last
        spans = [(last.at, min(now, last.at + hold_s), last.kw - less_kw)] if last else []
        billed = self.billed.after(spans if last and last.is_metered and last.is_sure else [], billing.period_at, now)
        reckoned = replace(self.reckoned.after(spans, billing.period_at, now), peaks={}, measured={})
        return replace(self, billed=billed, reckoned=reckoned, last=None)
