"""What a load file's numbers and times stand for, and the shapes that it comes in."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecasts.errors import InputError
from forecasts.loads.file import LoadFormat, PlantFacts, read_loads
from forecasts.loads.sample import sample_loads
from forecasts.loads.units import LOADS, split_unit
from forecasts.tables import reader
from tests.support.made_up_sites import SITES

ZONE, DAY = "Asia/Taipei", date(2026, 4, 16)
HOURS = pd.date_range("2026-04-16", periods=48, freq="h")
KW = np.resize([60.0, 72, 64, 80, 68], 48)
STAMPS = HOURS.strftime("%F %R")


def text(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=False))


@pytest.fixture
def read(tmp_path):
    """Reads a site that has only electricity, from one text or from files by name."""

    def read(content, zone=ZONE, plant=None, **keys):
        for name, body in content.items() if isinstance(content, dict) else [("loads.csv", content)]:
            (tmp_path / name).write_text(body, encoding="utf-8")
        path = tmp_path if isinstance(content, dict) else tmp_path / "loads.csv"
        return read_loads(path, zone, LoadFormat(**{"absent": LOADS[1:]} | keys), plant, steps=True)

    return read


def electric(table):
    return table.hours["electric_kw"].tolist()


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *(("用電(度)", "kWh"), ("冰水（冷凍噸）", "RT"), ("kWh today", "kWh"), ("TotalKWh", "kWh"), ("power_w", "W")),
        *(("Heat [kWh/h]", "kW"), ("PV 1 MW (kW)", "kW"), ("Steam MMBtu/hr", "MMBtu/h"), ("Chilled (ton-hr)", "RTh")),
        *(("Meter (K Wh)", "kWh"), ("kW h", "kWh"), ("Kilowatt hours", "kWh"), ("MJ per hour", "MJ/h")),
        *(("Building W", None), ("年度用電", None), ("PV 528kW", None), ("Start", None), ("E (x1000 kWh)", "1000 kWh")),
    ],
)
def test_the_unit_in_a_heading(heading, unit):
    assert getattr(split_unit(heading)[1], "name", None) == unit


def day_rows(headings, values):
    return text("Date," + ",".join(headings), ["2026-04-16", "2026-04-17"], *np.reshape(values, (2, -1)).T)


FORMS = {
    "a row of units": "timestamp,electric_kw\n,MW\n" + text("", STAMPS, KW / 1000),
    "a column of units": text("timestamp,electric_kw,unit", STAMPS, KW * 1000, ["Wh"] * 48),
    "units that change": text("timestamp,electric_kw", STAMPS, ["60000 W", *(f"{kw}kW" for kw in KW[1:])]),
    "a zone in the title": "Time zone: UTC+9\n" + text("timestamp,electric_kw", HOURS.shift(1), KW),
    "a column of zones": text("timestamp,tz,electric_kw", HOURS.shift(-8), ["UTC"] * 48, KW),
    "a foreign zone's name": text("timestamp,electric_kw", HOURS.shift(-12).strftime("%F %R EDT"), KW),
    "ranges of hours": text("date,hour,electric_kw", HOURS.date, [f"{h}-{h + 1}" for h in HOURS.hour], KW),
    "ranges in a zone": text(
        "timestamp,electric_kw", HOURS.shift(-8).strftime("%F %R - ") + HOURS.shift(-7).strftime("%F %R UTC"), KW
    ),
    "day numbers and times": text("date,time,electric_kw", HOURS.day + 46_112, HOURS.strftime("%R"), KW),
    "hour ending": text("date,Hour Ending,electric_kw", HOURS.date, HOURS.hour + 1, KW),
    "hours numbered from 1": day_rows(map(str, range(1, 25)), KW),
    "hours numbered from 0": day_rows((f"{hour}時" for hour in range(24)), KW),
    "half hours of energy": "Unit: kWh\n" + day_rows(map(str, range(1, 49)), KW.repeat(2) / 2),
    "quarters by their ends": day_rows(pd.date_range("00:15", periods=96, freq="15min").strftime("%R"), KW.repeat(4)),
    "hours as ranges": day_rows((f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)), KW),
    "a date that spans rows": "<table><tr><th>date<th>time<th>electric_kw"
    + "".join(
        f"<tr>{'' if at.hour else f'<td rowspan=24>{at:%F}'}<td>{at:%R}<td>{kw}"
        for at, kw in zip(HOURS, KW, strict=True)
    ),
    "Excel's XML": '<?xml version="1.0"?><Workbook><Table>'
    + "".join(
        f'<Row><Cell><Data>{a}</Data></Cell><Cell ss:Index="3"><Data>{b}</Data></Cell></Row>'
        for a, b in [("timestamp", "electric_kw"), *zip(STAMPS, KW, strict=True)]
    ),
    "a file named after its load": {"2026 electric.csv": text("timestamp,value", STAMPS, KW)},
    "a meter that was changed": {
        "old.csv": text("timestamp,Electric (MW)", STAMPS[:30], KW / 1000),
        "new.csv": text(
            "End time,Electric (kWh)", pd.date_range(HOURS[30], periods=73, freq="15min")[1:], KW[30:].repeat(4) / 4
        ),
    },
    "an interval that changes": text(
        "timestamp,Electric (kWh)",
        [*HOURS[:9], *pd.date_range(HOURS[9], periods=156, freq="15min")],
        [*KW[:9], *KW[9:].repeat(4) / 4],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_needs_no_key(read, form):
    table = read(FORMS[form])
    assert electric(table) == pytest.approx(KW) and table.hours.index[0] == HOURS[0].tz_localize(ZONE)
    assert {note.code for note in table.notes} <= {"load_rows_skipped"}


def test_a_counter_with_a_row_for_each_day_from_0_to_24(read):
    totals = np.r_[0, KW.cumsum()]
    rows = day_rows((f"{hour:02}:00" for hour in range(25)), [totals[:25], totals[24:]])
    assert electric(read(rows, counters=["electric_kw"])) == KW.tolist()


def test_merged_date_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("日期", "時間", *LOADS),
        *((at.date(), at.time(), kw, 0, 0) for at, kw in zip(HOURS, KW, strict=True)),
    ]:
        book.active.append(row)
    book.active.merge_cells("A2:A25")
    book.active.merge_cells("A26:A49")
    book.save(tmp_path / "loads.xlsx")
    assert electric(read_loads(tmp_path / "loads.xlsx", ZONE)) == KW.tolist()


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (text("timestamp,Electric (kWh)", STAMPS, KW), {"units": {"electric_kw": "kW"}}, "kWh by .* kW by loads.units"),
        (text("timestamp,electric_kw", STAMPS, ["6 kW"] * 9), {"units": {"electric_kw": "MW"}}, "kW by .* MW by"),
        (text("timestamp,Electric (MW)", STAMPS, ["6 kW"] * 9), {}, "kW by .* MW by"),
        (text("timestamp,Electric (kVA)", STAMPS, KW), {}, "cannot be converted.*loads.units"),
        (text("Time (UTC),electric_kw", STAMPS, KW), {"timezone": ZONE}, "in 'UTC'.*loads.timezone"),
        (text("timestamp,electric_kw", STAMPS + " JST", KW), {"timezone": ZONE}, "JST.*loads.timezone"),
        (text("timestamp,electric_kw", STAMPS + " IST", KW), {}, "IST.*loads.timezone"),
        (text("End time,electric_kw", STAMPS, KW), {"stamps": "start"}, "interval's end, but loads.stamps"),
        (text("timestamp,electric_kw,heat_kw", STAMPS, KW, KW), {}, "readings of heat_kw, but loads.absent"),
        (text("timestamp,electric_kw", STAMPS, KW), {"counters": ["electric_kw"]}, "keeps falling"),
        (text("timestamp,electric_kw", STAMPS, KW.cumsum()), {}, "only rises.*loads.counters"),
        (text("timestamp,electric_kw", STAMPS, ["on"] * 48), {}, "column 'electric_kw' holds mostly text"),
        (text("timestamp,electric_kw", STAMPS, -KW), {}, "column 'electric_kw' is negative throughout"),
        (text("timestamp,electric_kw", HOURS.strftime("%Y-W%W-%H"), KW), {}, "nor is most of column 'timestamp'"),
        ("Remark\n" * 250 + text("timestamp,electric_kw", STAMPS, KW), {}, "row 251: .*first 200 rows"),
        (
            {name: text("timestamp,electric_kw", STAMPS, KW + len(name)) for name in ("a.csv", "bb.csv")},
            {},
            r"bb\.csv, row 2.*a\.csv",
        ),
    ],
    ids=range(16),
)
def test_a_contradiction_or_a_failing_column_is_named(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_keys_settle_a_zone_and_a_load_that_only_rises(read):
    table = read(text("timestamp,electric_kw", HOURS.shift(-8), KW.cumsum()), timezone="UTC", counters=[])
    assert electric(table.day(DAY)) == KW.cumsum()[:24].tolist()


def test_fahrenheit_is_converted(read):
    assert set(read(text("timestamp,electric_kw,Temperature (°F)", STAMPS, KW, [68] * 48)).hours["temperature_c"]) == {
        20
    }


TOTALS = np.r_[0, KW.cumsum()]
TODAY = KW.reshape(2, 24).cumsum(axis=1).ravel()


@pytest.mark.parametrize(
    ("totals", "lost", "codes"),
    [
        ((TOTALS + 99_000) % 100_000, [], []),
        ((TOTALS + 65_000) % 65_536, [], []),
        (np.r_[TOTALS[:21] + 28_000, TOTALS[21:] - TOTALS[20]], [], ["load_counter_reset"]),
        (np.r_[TOTALS[:21] + 28_000, TOTALS[21:] - TOTALS[21]], [20], ["load_counter_reset"]),
        (TODAY, [], []),
        (np.r_[0, TODAY], [], []),
        (np.r_[TODAY - KW, 0], [23, 47], []),
    ],
    ids=["digits", "bits", "reset", "reset at a reading", "today so far", "today until then", "0 at midnight"],
)
def test_a_counter_that_starts_again(read, totals, lost, codes):
    table = read(
        text("timestamp,electric_kw", pd.date_range(HOURS[0], periods=49, freq="h"), totals), counters=["electric_kw"]
    )
    found = table.hours["electric_kw"].reindex(HOURS.tz_localize(ZONE))
    np.testing.assert_allclose(found, np.where(np.isin(range(48), lost), np.nan, KW))
    assert [note.code for note in table.notes] == codes


def test_a_counter_that_drops_out_keeps_its_energy(read):
    table = read(
        text("timestamp,electric_kw", STAMPS, np.where(HOURS[6] == HOURS, 0, TOTALS[:48] + 28_000)),
        counters=["electric_kw"],
    )
    assert electric(table)[4:8] == [68, 66, 66, 64]
    assert table.day(DAY).notes[0].code == "load_hours_held"


def test_a_missing_row_of_energy_is_a_gap_and_no_longer_interval(read):
    quarters = pd.date_range(HOURS[0], periods=192, freq="15min").delete([5, 9, 10, 11])
    table = read(text("timestamp,Electric (kWh)", quarters, [15] * 188))
    assert set(electric(table)) == set(table.steps["electric_kw"]) == {60}
    assert "2 hour(s) lack some" in table.day(DAY).notes[0].message


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_readings_at_uneven_times_are_weighted_by_time(read, stamps):
    random = np.random.default_rng(1)
    seconds = np.r_[0, np.sort(random.choice(86_400, 150, replace=False)), 86_400]
    kw = random.uniform(10, 200, 152)
    table = read(text("timestamp,electric_kw", HOURS[0] + pd.to_timedelta(seconds, "s"), kw), stamps=stamps)
    each_second = (kw[:-1] if stamps == "start" else kw[1:]).repeat(np.diff(seconds))
    assert electric(table.day(DAY)) == pytest.approx(each_second.reshape(24, -1).mean(axis=1))


def test_a_log_of_changes_holds_each_value_until_it_changes_or_is_lost(read):
    rows = [
        ("e", 60, 0),
        ("e", 90, 9),
        ("e", "unavailable", 11),
        ("e", 30, 12),
        ("e", 20, 23),
        ("h", 5, 0),
        ("x", "on", 3),
    ]
    log = text("entity_id,state,last_changed", *zip(*((*row[:2], STAMPS[row[2]]) for row in rows), strict=True))
    day = read(log, columns={"electric_kw": "e", "heat_kw": "h"}, absent=["cooling_kw"]).day(DAY)
    assert electric(day) == [60] * 9 + [90, 90, 60] + [30] * 11 + [20]
    assert set(day.hours["heat_kw"]) == {5} and [note.code for note in day.notes] == ["load_gap_filled"]


@pytest.mark.parametrize("way", [1, -1])
def test_rows_in_order_settle_the_hour_that_comes_twice(read, way):
    hours = pd.date_range("2026-04-04", periods=48, freq="h", tz="Australia/Adelaide")
    assert (
        electric(read(text("timestamp,electric_kw", hours.strftime("%F %R")[::way], KW[::way]), str(hours.tz)))
        == KW.tolist()
    )


def test_a_folder_shares_its_date_order_and_names_what_it_leaves_out(read):
    days = {
        f"{day}.csv": text("timestamp,electric_kw", HOURS.strftime(f"{day}/04/2026 %R")[:24], KW) for day in (12, 13)
    }
    table = read(days | {"read me.txt": "Exported monthly", "~$12.csv": "x"})
    assert len(table.hours) == 48 and "read me.txt" in table.notes[0].message


def test_a_dates_steps_have_its_filled_hours(read):
    quarters = pd.date_range(HOURS[0], periods=96, freq="15min")
    day = read(text("timestamp,electric_kw", quarters.delete(range(4, 8)), np.resize([10, 20, 30, 60], 92))).day(DAY)
    assert day.interval == pd.Timedelta(minutes=15) and len(day.steps) == 96
    assert day.steps["electric_kw"].iloc[2:9].tolist() == [30, 60, 30, 30, 30, 30, 10]


@pytest.mark.parametrize(("factor", "degrades"), [(10, True), (0.001, False)])
def test_loads_that_do_not_fit_the_plant_are_warned_of(read, factor, degrades):
    (note,) = read(text("timestamp,electric_kw", STAMPS, factor * KW), plant=PlantFacts({"electric_kw": 100})).notes
    assert "loads.units.electric_kw" in note.message and note.degrades == degrades


YEAR = sample_loads(pd.date_range("2019-01-01", periods=8760, freq="h", tz=ZONE, name="timestamp"))[list(LOADS)]


def test_electricity_that_falls_to_a_quarter_is_warned_of_and_kept(read):
    table = read(pd.concat([YEAR[:600], YEAR[600:720] / 4]).to_csv(), absent=[])
    assert [note.code for note in table.notes] == ["load_scale_changed"] and table.hours.notna().all(axis=None)


@pytest.mark.parametrize("site", ["standby", *SITES])
def test_seasons_and_weekends_are_no_change_of_scale(read, site):
    standby = YEAR.assign(
        cooling_kw=np.where(YEAR.index.month > 8, np.resize([0.1, 0.2, 0.15, 0.1, 0.2], 8760), YEAR["electric_kw"])
    )
    assert read((standby if site == "standby" else SITES[site]()[0]).to_csv(), absent=[]).notes == ()


def test_the_last_days_alone_read_as_they_do_in_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "PART_CELLS", 800)
    YEAR.iloc[np.r_[:720, 8000:8048]].sample(frac=1, random_state=0).to_csv(tmp_path / "loads.csv")
    hours = read_loads(tmp_path / "loads.csv", ZONE, last_days=10).hours.dropna()
    assert 8 * 24 < len(hours) <= 10 * 24 and hours.index[-1] == YEAR.index[8047]
    pd.testing.assert_frame_equal(hours, YEAR.loc[hours.index])
