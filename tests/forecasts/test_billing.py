"""Taipower's contracts: worked bills, excess by period, peaks, and what more import would cost."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from forecasts.tariffs import Contract, Tariff
from forecasts.tariffs.billing import Billing

LOW_2, LOW_3, HIGH_2, HIGH_3 = (f"taipower-{v}-voltage-{n}-stage" for v in ("low", "high") for n in ("two", "three"))
AUGUST, JANUARY = "2026-08", "2026-01"
SITE = Billing(HIGH_3, Contract(100))
FULL = Billing(HIGH_3, Contract(100, half_peak_kw=20, saturday_kw=30, off_peak_kw=50))
# Peak, half-peak, Saturday half-peak and off-peak.
STAMPS = pd.DatetimeIndex(["2026-08-03 16:00", "2026-08-03 15:45", "2026-08-08 17:15", "2026-08-09 17:30"])


def peaks_of(values, minutes, start="2026-08-03 16:00", so_far=None):
    index = pd.date_range(start, periods=len(values), freq=f"{minutes}min", tz="Asia/Taipei")
    return SITE.peaks(pd.Series(values, index, dtype=float), timedelta(minutes=minutes), so_far)


@pytest.mark.parametrize(
    ("preset", "regular_kw", "kwh", "bill"),
    [
        (LOW_2, 95, {"peak": 6000, "saturday": 1000, "off_peak": 4000}, 67_782),
        (LOW_3, 95, {"peak": 900, "half_peak": 5100, "saturday": 1000, "off_peak": 4000}, 67_032),
        (HIGH_2, 150, {"peak": 15_600, "saturday": 5000, "off_peak": 13_000}, 187_920),
        (HIGH_3, 500, {"peak": 10_000, "half_peak": 15_000, "saturday": 5000, "off_peak": 20_000}, 357_050),
    ],
)
def test_taipowers_worked_bills(preset, regular_kw, kwh, bill):
    billing = Billing(preset, Contract(regular_kw))
    hours = pd.date_range("2026-08-01", periods=31 * 24, freq="h", tz="Asia/Taipei")
    periods = billing.periods(hours)
    load = pd.Series([kwh[period] / periods.count(period) for period in periods], hours)
    charges = billing.charges(AUGUST, billing.peaks(load, timedelta(hours=1)))
    total = load.to_numpy() @ Tariff(preset).prices(hours).buy + charges.total
    assert charges.excess == 0
    assert int(round(total, 2) + 0.5) == bill


@pytest.mark.parametrize(
    ("preset", "contract", "summer", "other"),
    [
        (HIGH_3, FULL.contract, 22_360 + 3338 + 44.7 * 20, 16_690 + 3338 + 33.3 * 20),
        (HIGH_2, Contract(100, non_summer_kw=20, off_peak_kw=60), 22_360, 16_690 + 3338),
        (LOW_3, Contract(50, half_peak_kw=10), 262.5 + 11_810 + 1732, 262.5 + 8660 + 1732),
        (LOW_2, Contract(50, non_summer_kw=10, saturday_kw=40), 262.5 + 11_810 + 472, 262.5 + 8660 + 1732 + 346),
    ],
)
def test_basic_charges_of_every_kind_of_contract(preset, contract, summer, other):
    billing = Billing(preset, contract)
    assert [billing.charges(month, {}).total for month in (AUGUST, JANUARY)] == pytest.approx([summer, other])


@pytest.mark.parametrize(
    ("peaks", "excess"),
    [
        ({"peak": 130}, 17_888),
        ({"peak": 100.9, "half_peak": 120, "saturday": 150, "off_peak": 200}, 0),
        ({"half_peak": 135}, 166.9 * (2 * 12 + 3 * 3)),
        ({"peak": 105, "half_peak": 135}, 223.6 * 2 * 5 + 166.9 * (2 * 7 + 3 * 3)),
        ({"peak": 130, "half_peak": 125, "saturday": 180, "off_peak": 240}, 17_888 + 44.7 * 3 * 10),
    ],
)
def test_excess_by_period(peaks, excess):
    assert FULL.charges(AUGUST, {AUGUST: peaks}).excess == pytest.approx(excess)


def test_split_months_parts_of_months_and_the_price_factor():
    rate = (15 * 166.9 + 16 * 223.6) / 31
    assert SITE.charges("2026-05", {"2026-05": {"peak": 105}}) == pytest.approx((100 * rate, 10 * rate))
    peaks, days = {AUGUST: {"peak": 130}}, pd.date_range("2026-08-25", "2026-09-05")
    assert SITE.charges(AUGUST, peaks, days) == pytest.approx((22_360 * 7 / 31, 17_888 * 7 / 31))
    assert SITE.charges("2026-05", {}, [date(2026, 5, 16)]).basic == pytest.approx(22_360 / 31)
    assert SITE.charges(AUGUST, peaks, []) == (0, 0)
    assert Billing(HIGH_3, Contract(100), 0.5).charges(AUGUST, peaks) == pytest.approx((11_180, 8944))


def test_the_non_summer_contract_ends_in_the_middle_of_may():
    billing = Billing(HIGH_2, Contract(100, non_summer_kw=50))
    stamps = pd.DatetimeIndex(["2026-05-15 10:00", "2026-05-18 10:00"])
    peaks = billing.peaks(pd.Series([150.0, 100.0], stamps), timedelta(hours=1))
    assert billing.charges("2026-05", peaks).excess == 0
    assert [found.free_kw for found in billing.allowances(stamps, peaks)] == [150, 100]


def test_periods_follow_the_sites_clock():
    assert SITE.periods(STAMPS) == ["peak", "half_peak", "saturday", "off_peak"]
    assert SITE.periods([datetime(2026, 8, 3, 8, tzinfo=UTC)]) == ["peak"]
    assert SITE.periods([pd.Timestamp("2026-09-28 17:00"), pd.Timestamp("2026-01-05 09:00Z")]) == [
        "off_peak",
        "half_peak",
    ]
    assert SITE.periods([]) == SITE.allowances([], {}) == []


@pytest.mark.parametrize(
    ("values", "minutes", "peak"),
    [
        ([90] * 10 + [300] * 10 + [90] * 10, 1, 160),
        ([90, 180, 30], 10, 120),
        ([90, 140, np.nan], 15, 140),
        ([np.nan, 130], 60, 130),
        ([120] * 4 + [np.nan] * 7 + [120] * 4, 1, 120),
        ([100] * 15 + [900] + [np.nan] * 14, 1, 100),
        ([-300, 150, 150], 5, 100),
    ],
)
def test_peaks_are_quarter_hour_means_and_gaps_are_not_zero(values, minutes, peak):
    assert peaks_of(values, minutes) == {AUGUST: {"peak": peak}}


def test_peaks_are_kept_by_month_and_period():
    so_far = {AUGUST: {"peak": 120, "half_peak": 50}}
    assert peaks_of([110, 70, 80], 120, "2026-08-31 20:00", so_far) == {
        AUGUST: {"peak": 120, "half_peak": 70},
        "2026-09": {"off_peak": 80},
    }
    assert so_far == {AUGUST: {"peak": 120, "half_peak": 50}}
    assert peaks_of([np.nan], 15) == peaks_of([], 15) == peaks_of([500], 1) == {}


def test_what_has_been_paid_for_is_free_until_the_month_ends():
    peaks = {AUGUST: {"peak": 105.7, "saturday": 170}}
    found = FULL.allowances([*STAMPS, pd.Timestamp("2026-09-01 17:00")], peaks)
    assert [each.limit_kw for each in found] == [100, 120, 150, 200, 100]
    assert [each.free_kw for each in found] == [105, 125, 170, 220, 100]
    assert [each.plan_kw for each in found] == pytest.approx([102, 121.4, 165.5, 214, 97])
    assert [each.price_per_kw for each in found] == pytest.approx([447.2, 333.8, 134.1, 134.1, 447.2])


def test_allowances_bound_the_bill_and_match_it_when_no_later_period_has_excess():
    random = np.random.default_rng(1)
    for _ in range(50):
        so_far = {period: kw + random.integers(-20, 25) for period, kw in FULL.contract.limits_kw.items()}
        del so_far["non_summer_peak"]
        before = FULL.charges(AUGUST, {AUGUST: so_far}).excess
        found = FULL.allowances(STAMPS, {AUGUST: so_far})
        for each in found:
            kw = each.free_kw + random.integers(0, 25)
            added = FULL.charges(AUGUST, {AUGUST: so_far | {each.period: kw}}).excess - before
            price = each.price_per_kw * (min(kw, each.second_tier_kw) - each.free_kw)
            price += each.second_tier_price_per_kw * max(0, kw - each.second_tier_kw)
            assert -1e-6 <= added <= price + 1e-6
            if each.free_kw - each.limit_kw == found[-1].free_kw - found[-1].limit_kw:
                assert added == pytest.approx(price, abs=1e-6)
