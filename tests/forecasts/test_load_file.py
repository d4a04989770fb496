"""Load files as people have them."""

from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecasts.errors import InputError
from forecasts.loads.file import LoadFormat, read_loads
from forecasts.loads.units import LOADS

ZONE, DAY = "Asia/Taipei", date(2019, 4, 16)
HOURS = pd.date_range("2019-04-16", periods=48, freq="h", tz=ZONE, name="timestamp")
CLEAN = pd.DataFrame(
    {"electric_kw": 990.5 + np.arange(48), "heat_kw": 50.25 + np.arange(48) % 5, "cooling_kw": 0.0}, index=HOURS
)


def text(table=CLEAN, stamp="{:%Y-%m-%d %H:%M}".format, number=str, delimiter=","):
    rows = [["timestamp", *table.columns], *([stamp(at), *map(number, row)] for at, *row in table.itertuples())]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def changed(cells, table=CLEAN):
    """The file with some electric_kw cells, by row number, written otherwise."""
    table = table.astype(object)
    for row, cell in cells.items():
        table.iloc[row - 2, 0] = cell
    return text(table)


def every(minutes):
    table = CLEAN.reindex(pd.date_range(HOURS[0], periods=48 * 60 // minutes, freq=f"{minutes}min"), method="ffill")
    table["electric_kw"] += np.resize([-8, 8], len(table))
    return table


def ending_at_24(at):
    return f"{at - timedelta(days=1):%Y/%m/%d} 24:00" if at.hour == 0 else f"{at:%Y/%m/%d %H:%M}"


@pytest.fixture
def read(tmp_path):
    def read(content, zone=ZONE, **load_format):
        path = tmp_path / "loads.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_loads(path, zone, LoadFormat(**load_format))

    return read


TITLED = "西口村 用電紀錄\n\n" + text()
FORMS = {
    **{name: TITLED.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp950")},
    "another code page": ("Relevé été \n" + text()).encode("cp1252"),
    "CRLF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "tabs": text(delimiter="\t"),
    "Excel's separator line": "sep=;\n" + text(delimiter=";"),
    "decimal commas": text(number=lambda kw: f"{kw:_}".replace(".", ",").replace("_", "."), delimiter=";"),
    "quoted decimal commas": text(number=lambda kw: f'"{kw}"'.replace(".", ",")),
    "thousands": text(number='"{:,}"'.format),
    "three decimals": text(number="{:.3f}".format),
    "empty rows": text().replace("\n", "\n,,,\n\n"),
    "times without a heading": text().replace("timestamp", ""),
    "capitals": text().upper(),
    "spelled-out names": text().replace("electric_kw", " Electric (kW)"),
    "other orders": text(CLEAN.iloc[:, ::-1].sample(frac=1, random_state=0)),
    "no padding": text(stamp=lambda at: f"{at.year}/{at.month}/{at.day} {at.hour}:00"),
    "24:00": text(stamp=ending_at_24),
    "Republic of China years": text(stamp="108/{:%m/%d %H:%M}".format),
    "mixed offsets": text(
        stamp=lambda at: at.tz_convert([None, "UTC", "Asia/Kolkata"][at.hour % 3] or ZONE).isoformat()
    ),
    "date and time apart": text(stamp="{:%d.%m.%Y,%H:%M}".format).replace("timestamp", "Date,Time"),
    "a logger that is early": text(stamp=lambda at: f"{at - timedelta(seconds=at.hour % 3):%F %T}"),
    "overlapping exports": text(CLEAN[:30]) + text(CLEAN[20:]),
    **{f"{minutes} minutes": text(every(minutes)) for minutes in (5, 10, 15, 30)},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    table = read(FORMS[form])
    pd.testing.assert_frame_equal(table.hours, CLEAN)
    assert (table.notes, table.made_up) == ((), False)


@pytest.mark.parametrize("apart", [False, True])
def test_a_workbook_reads_as_the_clean_file(tmp_path, apart):
    book = openpyxl.Workbook()
    book.active.append(["用電紀錄"])
    book.active.append([None, *(["日期", "時間"] if apart else ["timestamp"]), *LOADS])
    for at, *row in CLEAN.tz_localize(None).itertuples():
        split = [at.date(), at.time()] if at.hour else [at.date() - timedelta(days=1), 1]
        book.active.append([None, *(split if apart else [at]), *row])
        if apart:
            book.active.cell(book.active.max_row, 3).number_format = "h:mm"
    book.save(tmp_path / "named as text.csv")
    pd.testing.assert_frame_equal(read_loads(tmp_path / "named as text.csv", ZONE).hours, CLEAN)


def test_a_sites_own_names_and_units_apply_to_its_file_and_not_to_ours(read):
    own = {
        "columns": {"timestamp": "抄表時間", "electric_kw": "總用電", "heat_kw": "Steam", "cooling_kw": "冰水"},
        "units": {"electric_kw": "MW", "heat_kw": "MMBtu/h", "cooling_kw": "RT"},
    }
    table = read("抄表時間,總用電,STEAM,冰水\n108/4/16 0:00,0.12,2,10\n".encode("cp950"), **own)
    assert table.hours.iloc[0].tolist() == pytest.approx([120, 586.142, 35.1685], rel=1e-5)
    pd.testing.assert_frame_equal(read(text(), **own).hours, CLEAN)
    with pytest.raises(InputError, match="no column 'Solar'"):
        read(text().replace("heat_kw", "Steam"), columns={"heat_kw": "Steam", "pv_kw": "Solar"})
    with pytest.raises(InputError, match=r"\[loads.units\] cannot take 'hp'"):
        LoadFormat(units={"heat_kw": "hp"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("electric_kw", "electrik"), r"row 1: .*'electric_kw'.*Did you mean 'electrik'.*loads.columns"),
        (text().replace("timestamp", "when"), "no column 'timestamp' among 'when'"),
        ("timestamp,electric_kw,heat_kw,cooling_kw\n", "no readings"),
        (text(stamp="{:%m/01/%Y %H:%M}".format), "row 2: .*day or the month first.*loads.date_order"),
        (text(CLEAN.round(), number="{:,.0f}".format, delimiter=";"), r"row 11: '1,000'.*loads.decimal"),
        (text() + "2019-04-15T19:00Z,7,53.25,0\n", "row 50: .*two different values for 2019-04-16 03:00.*row 5"),
        (text().replace("2019-04-16 05:00", "five"), "row 7: 'five' is not a date"),
        (text(CLEAN[::6]), "6 hours apart"),
    ],
    ids=range(8),
)
def test_a_fault_names_the_file_the_row_and_the_mend(read, content, message):
    with pytest.raises(InputError, match=rf"loads\.csv.*{message}"):
        read(content)


def test_units_totals_and_unset_clocks_are_skipped_and_counted(read):
    lines = text().splitlines()
    strays = ["9999-12-31 23:00,1,1,1", "1900-01-01 00:00,1,1,1"]
    table = read("\n".join([lines[0], ",kW,kW,kW", *lines[1:9], *strays, *lines[9:], "Total,48672,2505,0"]))
    pd.testing.assert_frame_equal(table.hours, CLEAN)
    assert "skipped 4 row(s)" in table.notes[0].message


@pytest.mark.parametrize(("cell", "fault"), [("-5", "negative"), ("1e26", "absurdly high"), ("oops", "not a number")])
@pytest.mark.parametrize("minutes", [60, 5])
def test_a_flawed_reading_is_left_out_of_a_history_and_stops_its_own_day(read, cell, fault, minutes):
    table = read(changed({9: cell}, CLEAN if minutes == 60 else every(minutes)))
    assert table.hours.isna().sum().tolist() == [1, 0, 0]
    assert f"1 hour(s) of electric_kw for readings that cannot be true ({fault}: 1)" in table.notes[0].message
    with pytest.raises(InputError, match=f"row 9: '{cell}' in column 'electric_kw' is {fault}"):
        table.day(DAY)
    assert table.day(DAY + timedelta(days=1)).notes == ()


@pytest.mark.parametrize("minutes", [5, 30])
def test_a_spike_does_not_hide_in_its_hours_mean(read, minutes):
    table = read(changed({9: 15_000}, every(minutes)))
    assert table.hours["electric_kw"].isna().sum() == 1
    with pytest.raises(InputError, match=r"row 9: .* a spike"):
        table.day(DAY)


def test_a_boiler_that_fires_five_minutes_an_hour_is_no_spike(read):
    table = every(5).assign(heat_kw=np.resize([600] + [0] * 11, 48 * 12))
    assert (read(text(table)).hours["heat_kw"] == 50).all()


def test_a_workshop_that_starts_at_a_quarter_to_eight_is_no_spike(read):
    table = every(15)[:96].assign(electric_kw=[2] * 31 + [90] * 37 + [2] * 28, heat_kw=0)
    assert read(text(table)).day(DAY).hours["electric_kw"].iloc[6:9].tolist() == [2, 24, 90]


def test_an_hour_that_lacks_readings_is_reported(read):
    table = read(text(every(15).drop(HOURS[3])))
    assert "1 hour(s) lack some of their readings" in table.notes[0].message


def test_a_short_gap_is_filled_and_reported_and_a_long_one_refused(read):
    day = read(text(CLEAN.drop(HOURS[22:25]))).day(DAY)
    assert day.hours["electric_kw"].tolist() == CLEAN["electric_kw"][:24].tolist()
    assert "electric_kw has no reading at 22:00, 23:00" in day.notes[0].message
    with pytest.raises(InputError, match=r"after row 6: electric_kw has no reading for 4 hour\(s\) from .* 05:00"):
        read(text(CLEAN.drop(HOURS[5:9]))).day(DAY)
    with pytest.raises(InputError, match="csv, row 7: electric_kw has no reading"):
        read(changed(dict.fromkeys(range(7, 11), ""))).day(DAY)


@pytest.mark.parametrize("day", [date(2019, 4, 15), date(2019, 4, 17), date.min, date.max])
def test_a_day_that_is_not_covered_says_what_is(read, day):
    with pytest.raises(InputError, match="from 2019-04-16 00:00 to 2019-04-17 22:00"):
        read(text(CLEAN[:-1])).day(day)


def test_a_day_stamped_from_1_to_24_is_not_shifted_silently(read):
    with pytest.raises(InputError, match="24:00 is the next day"):
        read(text(CLEAN[1:25], stamp=ending_at_24)).day(DAY)


def test_optional_columns_come_along_unless_empty_and_an_idle_inverter_is_no_fault(read):
    day = read(text(CLEAN.assign(pv_kw=-0.05, wind_kw="", temperature_c=-3.5))).day(DAY)
    assert day.hours.iloc[0, 3:].to_dict() == {"pv_kw": 0.0, "temperature_c": -3.5}


@pytest.mark.parametrize(
    ("zone", "day", "length"),
    [
        ("Europe/Berlin", date(2019, 3, 31), 23),
        ("Europe/Berlin", date(2019, 10, 27), 25),
        ("America/Santiago", date(2019, 9, 8), 23),
        ("Asia/Kolkata", DAY, 24),
        ("Pacific/Kiritimati", DAY, 24),
    ],
)
def test_days_in_other_zones(read, zone, day, length):
    times = pd.date_range(day - timedelta(days=1), periods=4 * 72, freq="15min", tz=zone)
    table = pd.DataFrame(dict.fromkeys(LOADS, times.hour), index=times)
    hours = read(text(table, stamp=pd.Timestamp.isoformat), zone).day(day).hours
    assert len(hours) == length
    assert hours["heat_kw"].tolist() == hours.index.hour.tolist()


def test_a_made_up_sample_is_known_by_its_title_or_its_notes(read):
    assert read("# Made-up sample\n" + text()).day(DAY).made_up
    assert read(text(CLEAN.assign(note="made-up sample: not measured"))).made_up


def test_the_campus_year_reads_whole(shared_data):
    table = read_loads(shared_data / "loads" / "campus_2019.csv", ZONE)
    assert table.hours.count().tolist() == [8760] * 4
    assert table.hours["electric_kw"].mean() == pytest.approx(116, abs=0.5)


def test_a_forecast_given_as_loads_is_named_as_json(read):
    with pytest.raises(InputError, match="JSON or PDF, not a table"):
        read('{\n  "Time": [\n    {"DataTime": "2019-04-16"}\n  ]\n}\n')


@pytest.mark.parametrize("minutes", [60, 15])
def test_days_stamped_like_interval_ends_get_a_warning(read, minutes):
    table = every(minutes)
    late = read(text(table.shift(minutes, freq="min")))
    for loads in (late, late.day(DAY + timedelta(days=1))):
        assert "load_stamps_suspect" in [note.code for note in loads.notes]
    assert read(text(table)).notes == ()
