"""The paper's tariff, Taipower's four, and a site's own."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from forecasts.calendar import Holidays
from forecasts.errors import InputError
from forecasts.tariffs import PRESETS, Period, Tariff, taipower

OFF_PEAK_2027 = [
    *("01-01", "02-04", "02-05", "02-06", "02-07", "02-08", "02-09", "02-10", "02-28", "04-04", "04-05", "05-01"),
    *("06-09", "09-15", "09-28", "10-10", "10-25", "12-25"),
]
# Summer, then the rest of the year: 16-22 on weekdays, other dear weekday hours, Saturday's dear hours, off-peak.
BOOK = {
    "taipower-low-voltage-two-stage": ((5.54, 5.54, 2.76, 2.27), (5.39, 5.39, 2.65, 2.15)),
    "taipower-low-voltage-three-stage": ((8.12, 5.02, 2.50, 2.23), (4.86, 4.86, 2.40, 2.12)),
    "taipower-high-voltage-two-stage": ((6.75, 6.75, 2.77, 2.71), (6.37, 6.37, 2.54, 2.46)),
    "taipower-high-voltage-three-stage": ((9.39, 5.85, 2.60, 2.53), (5.47, 5.47, 2.41, 2.32)),
}
PLAN = "taipower-low-voltage-two-stage"


def prices(tariff, day, days=1):
    return tariff.prices(pd.date_range(day, periods=24 * days, freq="h", tz="Asia/Taipei"))


def codes(tariff, day):
    notes = prices(tariff, day).notes
    assert not any(note.degrades for note in notes)
    return [note.code for note in notes]


def test_the_papers_tariff_buys_and_sells_alike_on_every_day():
    week = prices(Tariff("paper"), "2027-01-01", days=7)
    assert week.buy.tolist() == week.sell.tolist() == ([1.39] * 7 + [3.33] * 15 + [1.39] * 2) * 7
    assert week.notes == ()
    assert ("paper", *BOOK) == PRESETS


@pytest.mark.parametrize("plan", BOOK)
def test_every_hour_of_2027(plan):
    first, last = ("06-01", "09-30") if "low" in plan else ("05-16", "10-15")
    year = prices(Tariff(plan), "2027-01-01", days=365).buy.reshape(365, 24)
    for day, found in zip(pd.date_range("2027-01-01", periods=365), year, strict=True):
        summer = first <= f"{day:%m-%d}" <= last
        peak, dear, saturday, off = BOOK[plan][not summer]
        if day.day_name() == "Sunday" or f"{day:%m-%d}" in OFF_PEAK_2027:
            peak = dear = off
        elif day.day_name() == "Saturday":
            peak = dear = saturday
        morning = [off] * 9 + [dear] * 7 if summer else [off] * 6 + [dear] * 5 + [off] * 3 + [dear] * 2
        assert found.tolist() == morning + [peak] * 6 + [dear] * 2, day


def test_lunar_off_peak_days_move_with_the_year():
    days = pd.date_range("2026-02-14", "2026-02-23")
    assert [prices(Tariff(PLAN), day).buy.max() == 2.15 for day in days] == [False, *[True] * 8, False]
    assert prices(Tariff(PLAN), "2026-06-19").buy.max() == prices(Tariff(PLAN), "2026-09-25").buy.max() == 2.27


def test_only_a_day_on_which_the_prices_may_not_be_in_force_or_are_about_to_lapse_is_noted():
    tariff = Tariff(PLAN, sell_price=1)
    assert codes(tariff, "2025-10-01") == codes(tariff, "2026-11-30") == []
    assert codes(tariff, "2025-09-30") == codes(tariff, "2026-12-01") == codes(tariff, "2027-01-01") == ["tariff_date"]


def test_a_day_is_priced_by_the_edition_in_force(monkeypatch):
    old = taipower.editions()[0]
    new = replace(old, in_force_from=date(2026, 4, 1), daytime_hours={"summer": [], "other": []})
    monkeypatch.setattr(taipower, "editions", lambda: [old, new])
    assert [prices(Tariff(PLAN), day).buy.max() for day in ("2019-04-01", "2026-03-31", "2026-04-01")] == [
        5.39,
        5.39,
        2.15,
    ]


def test_an_edition_stands_until_the_next(monkeypatch):
    old = taipower.editions()[0]
    new = replace(old, in_force_from=date(2027, 4, 1), known_through=date(2027, 9, 30))
    monkeypatch.setattr(taipower, "editions", lambda: [old, new])
    tariff = Tariff(PLAN, sell_price=1)
    assert [codes(tariff, day) for day in ("2027-02-01", "2027-08-30", "2027-10-01")] == [[], [], ["tariff_date"]]


def test_the_price_factor_scales_a_preset_but_not_a_given_selling_price():
    hospital = prices(Tariff(PLAN, sell_price=1, price_factor=0.892), "2026-01-05")
    assert hospital.buy == pytest.approx(0.892 * prices(Tariff(PLAN), "2026-01-05").buy)
    assert set(hospital.sell) == {1}
    paper = prices(Tariff("paper", price_factor=2), "2026-01-05")
    assert set(paper.buy) == set(paper.sell) == {2.78, 6.66}


def test_selling_earns_nothing_unless_a_price_is_given():
    for tariff in (Tariff(PLAN), Tariff(None, (Period(0, 24, 3),))):
        assert not prices(tariff, "2026-01-05").sell.any()
        assert codes(tariff, "2026-01-05") == ["no_sell_price"]
        assert codes(replace(tariff, sell_price=0), "2026-01-05") == []
    assert set(prices(Tariff("paper", sell_price=0), "2026-01-05").sell) == {0}
    own = Tariff(None, (Period(0, 12, 3, sell_price=-1), Period(12, 0, 4)), sell_price=2)
    assert prices(own, "2026-01-05").sell.tolist() == [-1] * 12 + [2] * 12


def test_own_periods_wrap_midnight_and_the_new_year_and_know_holidays():
    workdays, days_off = ("weekday", "saturday"), ("sunday", "holiday")
    periods = (
        Period(22, 7, 1),
        Period(7, 22, 2, days=days_off),
        Period(7, 22, 3, days=workdays, season=("11-01", "02-29")),
        Period(7, 22, 4, days=workdays, season=("03-01", "10-31")),
    )
    tariff = Tariff(None, periods, holidays=Holidays(extra=(date(2028, 3, 2),)))
    assert prices(tariff, "2028-02-29").buy.tolist() == [1] * 7 + [3] * 15 + [1] * 2
    assert prices(tariff, "2028-02-26", days=7).buy[12::24].tolist() == [3, 2, 2, 3, 4, 2, 4]


def test_holidays_that_no_period_singles_out_are_ordinary_days():
    periods = (Period(0, 24, 5, days=("weekday",)), Period(0, 24, 2, days=("saturday", "sunday")))
    assert set(prices(Tariff(None, periods), "2027-01-01").buy) == {5}


def test_prices_follow_the_clock_when_it_changes():
    hours = pd.date_range("2019-10-27", periods=25, freq="h", tz="Europe/Berlin")
    assert Tariff("paper").prices(hours).buy.tolist() == [1.39] * 8 + [3.33] * 15 + [1.39] * 2


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([(7, 22, 3), (23, 7, 1)], "gap from 22:00 to 23:00 on weekdays"),
        ([(7, 22, 3), (20, 7, 1)], "periods 1 and 2 overlap from 20:00 to 22:00"),
        ([(0, 24, 3, None, ("weekday", "sunday"))], "gap from 00:00 to 24:00 on saturdays"),
        ([(0, 24, 3, None, ("weekday",), ("03-01", "02-28"))], "gap .* starting on 02-29"),
        ([(7, 7, 3)], "A whole day is 0 to 24"),
        ([(0, 25, 3)], "end up to 24"),
        ([(0, 24, np.nan)], "no finite number"),
        ([(0, 24, 3, None, ("monday",))], "Choose from weekday"),
        ([(0, 24, 3, None, ("weekday",), ("06-01", "09-31"))], "season"),
        ([], "either a preset or"),
    ],
)
def test_faulty_periods_are_named(periods, message):
    with pytest.raises(InputError, match=message):
        Tariff(None, tuple(Period(*period) for period in periods))


def test_a_preset_must_exist_and_stand_alone():
    with pytest.raises(InputError, match="Choose from paper, taipower-"):
        Tariff("taipower")
    with pytest.raises(InputError, match="exactly one"):
        Tariff("paper", (Period(0, 24, 3),))
