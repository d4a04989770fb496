import numpy as np
import pandas as pd
import pytest

from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from forecasts.station_sample import sample_observations
from forecasts.weather import Location, NotCovered
from forecasts.weather_files import read_weather
from tests.support.weather import LIEYU, XIKOU, hours_of, note_codes

DAY = hours_of("2024-07-01")
CHINESE = {"ObsTime": "觀測時間(hour)", "Temperature": "氣溫(℃)", "WS": "風速(m/s)", "GloblRad": "全天空日射量(MJ/㎡)"}


@pytest.fixture
def day():
    """A made-up day, indexed by its hour-ending stamps."""
    rows = {
        hour: [f"{hour:02}", f"{20 + hour / 2}", "3.5", "1.80" if 7 <= hour <= 18 else "0.00"] for hour in range(1, 25)
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(CHINESE))


@pytest.fixture
def save(tmp_path):
    def write(table, name="467110-2024-07-01.csv", encoding="utf-8-sig"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(table if isinstance(table, str) else table.to_csv(index=False), encoding=encoding)
        return path

    return write


def read(*paths):
    return read_weather(paths, XIKOU, LIEYU)


def download(day):
    return ",".join(CHINESE.values()) + "\n" + day.to_csv(index=False)


def stamped(day, pattern):
    return day.assign(ObsTime=(DAY + pd.Timedelta(hours=1)).strftime(pattern))


def test_the_days_that_matter_read_as_in_the_whole_and_others_are_still_named(day, save):
    day.loc[[1, 12, 24], ["Temperature", "GloblRad"]] = "X"
    files = [save(download(day), f"467110-2024-07-{number:02}.csv") for number in range(1, 10)]
    whole, hours = read(*files), hours_of("2024-07-05")
    part = read_weather(files, XIKOU, LIEYU, (hours[0].date(),) * 2)
    assert len(part.hours) < len(whole.hours) and part.over(hours).notes == whole.over(hours).notes != ()
    pd.testing.assert_frame_equal(part.over(hours).hours, whole.over(hours).hours)
    beyond = hours_of("2024-07-10")
    with pytest.raises(NotCovered, match="It covers 2024-07-01"):
        read_weather(files, XIKOU, LIEYU, (beyond[0].date(),) * 2).over(beyond)


def test_a_row_describes_the_hour_that_ends_at_its_stamp(day, save):
    weather = read(save(download(day))).over(DAY)
    assert weather.column("temperature_c")[[0, 23]].tolist() == [20.5, 32]
    assert weather.column("ghi_w_m2")[[5, 6, 17, 18]] == pytest.approx([0, 500, 500, 0])
    assert (weather.kind, weather.notes, weather.sample) == ("station", (), False)


def test_stamps_are_taipei_time_wherever_the_site_is(day, save):
    weather = read_weather([save(day)], Location(24.4, 118.2, "UTC"), LIEYU)
    assert weather.index[0] == pd.Timestamp("2024-06-30 16:00", tz="UTC")


FORMS = {
    "Chinese header only": lambda day: day.rename(columns=CHINESE),
    "one unnamed column": lambda day: day.assign(ObsTime="2024-07-01-" + day.ObsTime).rename(columns={"ObsTime": ""}),
    "date and hour": lambda day: day.assign(Date="113/7/1", ObsTime=range(1, 25)),
    "clock times": lambda day: stamped(day, "%Y/%m/%d %H:%M"),
    "23:59": lambda day: stamped(day, "%Y-%m-%dT%H:%M:%S").replace("2024-07-02T00:00:00", "2024-07-01T23:59:00"),
    "reversed": lambda day: day.iloc[::-1, ::-1].rename(columns=str.upper),
    "decimal commas": lambda day: day.to_csv(index=False, sep=";").replace(".", ","),
    "twice": lambda day: download(day) * 2,
    "units and totals": lambda day: download(day).replace("Rad\n", "Rad\n-,℃,m/s,MJ/m2\n") + "合計,630,84,21.6\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_a_download_does(day, save, form):
    expected = read(save(download(day))).hours
    pd.testing.assert_frame_equal(read(save(FORMS[form](day), encoding="cp950")).hours, expected)


def test_a_workbook_reads_as_a_download_does(day, save, tmp_path):
    day.astype(float).assign(Date=pd.Timestamp("2024-07-01")).to_excel(tmp_path / "station.xlsx", index=False)
    pd.testing.assert_frame_equal(read(tmp_path / "station.xlsx").hours, read(save(day)).hours)


@pytest.mark.parametrize("name", ["C0Z100-2024-07-01 (1).csv", "467110_20240701.csv", "113-07-01.txt"])
def test_the_date_comes_from_the_name(day, save, name):
    assert read(save(day, name)).covers(DAY)


@pytest.mark.parametrize("name", ["download.csv", "467110-2024-07.csv", "2024-07-01_2024-07-02.csv", "2024-02-30.csv"])
def test_a_name_without_one_date_is_refused(day, save, name):
    with pytest.raises(InputError, match="name does not give one date"):
        read(save(day, name))


@pytest.mark.parametrize("marker", ["X", "V", "T", "/", "--", "...", "&", "-99", "-99.8", "-999", ""])
def test_a_marker_is_a_gap_and_a_short_gap_is_filled(day, save, marker):
    day.loc[11:13, ["Temperature", "WS", "GloblRad"]] = marker
    weather = read(save(day)).over(DAY)
    assert weather.hours.iloc[11, :2].tolist() == [26, 3.5]
    assert 500 < weather.column("ghi_w_m2")[11] < 650
    assert note_codes(weather) == ["station_gap"] * 3
    assert "2024-07-01 10:00 to 2024-07-01 13:00" in weather.notes[0].message


def test_a_trace_of_rain_is_rain(day, save):
    assert read(save(day.assign(Precp="T"))).column("rain_mm").min() > 0


@pytest.mark.parametrize("value", ["275", "warm"])
def test_an_impossible_value_is_named(day, save, value):
    day.loc[12, "Temperature"] = value
    weather = read(save(day)).over(DAY)
    assert weather.column("temperature_c")[11] == 26
    assert f"row 13: '{value}' is no possible Temperature" in weather.notes[0].message


def test_a_days_last_reading_is_held_whatever_file_comes_next(day, save):
    later = save(day, "467110-2024-07-09.csv")
    day.loc[24, "Temperature"] = "X"
    weather = read(save(day), later).over(DAY)
    assert (weather.column("temperature_c")[23], note_codes(weather)) == (31.5, ["station_gap"])


def test_a_long_gap_is_not_filled(day, save):
    with pytest.raises(NotCovered, match="does not cover 2024-07-01 10:00 to 2024-07-01 14:00"):
        read(save(day.drop(index=[11, 12, 13, 14]))).over(DAY)


@pytest.mark.parametrize(("column", "bright", "dull"), [("SunShine", "1.0", "0.0"), ("Cloud Amount", "0", "10")])
@pytest.mark.parametrize("radiation", ["X", "0.00"])
def test_missing_radiation_is_estimated(day, save, column, bright, dull, radiation):
    sunny, grey = (read(save(day.assign(GloblRad=radiation, **{column: sky}))).over(DAY) for sky in (bright, dull))
    assert 250 < grey.column("ghi_w_m2")[12] < 500 < 850 < sunny.column("ghi_w_m2")[12] < 1050
    assert note_codes(sunny)[-1] == "radiation_estimated"


def test_radiation_is_not_invented(day, save):
    with pytest.raises(NotCovered, match="no irradiance"):
        read(save(day.drop(columns="GloblRad"))).over(DAY)


@pytest.mark.parametrize("stamp", ["0", "25", "noon"])
def test_a_wrong_hour_is_named(day, save, stamp):
    day.loc[1, "ObsTime"] = stamp
    with pytest.raises(InputError, match=f"row 2: '{stamp}' is no hour"):
        read(save(day))


def test_rows_that_are_not_hourly_are_refused(day, save):
    with pytest.raises(InputError, match=r"row 2: .* is not on the hour"):
        read(save(stamped(day, "%Y-%m-%d %H:10")))
    with pytest.raises(InputError, match="a row for each day"):
        read(save(day.assign(ObsTime="2024-07-" + day.ObsTime)))


def test_files_that_disagree_are_both_named(day, save):
    first = save(day)
    day.loc[5, "WS"] = "9.9"
    with pytest.raises(InputError, match=r"WS for the hour ending 2024-07-01 05:00.*467110.*row 6.*3\.5.*other.*9\.9"):
        read(first, save(day, "other-2024-07-01.csv"))


def test_one_useless_file_does_not_spoil_a_folder(day, save, tmp_path):
    save(day)
    save(day, "later/467110-2094-07-03.CSV")
    save(day.assign(WS="X"), "467110-2024-07-02.csv")
    save("Downloaded in July", "readme.txt")
    save("{}", "._467110-2024-07-01.csv")
    weather = read(tmp_path)
    assert weather.over(DAY).notes == ()
    assert weather.covers(hours_of("2094-07-03"))
    assert note_codes(weather) == ["station_file_left_out"] * 2
    with pytest.raises(NotCovered, match=r"2024-07-02\.csv has no wind"):
        weather.over(hours_of("2024-07-02"))


def test_a_reply_is_told_by_its_content_and_must_come_alone(day, save):
    reply = save(sample_reply(DAY[0], LIEYU).decode(), "saved.csv", "utf-16")
    assert read(reply).kind == "forecast"
    assert read(save(day, "2024-07-01.json")).kind == "station"
    with pytest.raises(InputError, match="one reply by itself"):
        read(save(day), reply)


def test_wrong_paths_are_named(save, tmp_path):
    with pytest.raises(InputError, match="this folder has no"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"a\.csv: there is no such file"):
        read(tmp_path / "a.csv", tmp_path / "b.csv")
    with pytest.raises(InputError, match=r"neither a CWA forecast .* nor station observations"):
        read(save("timestamp,electric_kw\n2024-07-01 00:00,100\n"))


def test_the_sample_is_labelled_and_reads_back_hour_for_hour(save):
    hours = pd.date_range("2024-07-01", periods=24 * 20, freq="h", tz="Asia/Taipei")
    table = sample_observations(hours, XIKOU, seed=3)
    weather = read(save(table, "station.csv")).over(hours)
    assert weather.sample
    assert note_codes(weather) == ["sample_weather"]
    np.testing.assert_array_equal(weather.column("temperature_c"), table["Temperature"])
    assert table.equals(sample_observations(hours, XIKOU, seed=3))


def test_the_real_years_are_whole(shared_data):
    weather = read(shared_data / "weather")
    assert weather.covers(pd.date_range("2019-01-01", "2020-12-31 23:00", freq="h", tz="Asia/Taipei"))
    assert weather.notes == ()
    by_hour = weather.hours["ghi_w_m2"].groupby(weather.index.hour).mean()
    assert set(by_hour.nlargest(2).index) == {11, 12}  # Kinmen's solar noon is at 12:07


def test_the_real_downloads_are_read_or_named(shared_data):
    folder = shared_data / "codis"
    weather = read(folder)
    assert all(weather.covers(hours_of(day)) for day in ("2024-04-09", "2024-07-01", "2024-07-24"))
    assert note_codes(weather) == ["station_file_left_out"] * 2
    with pytest.raises(InputError, match="is a monthly report"):
        read(folder / "466880-2020-02.csv")
    with pytest.raises(InputError, match="has no temperature and no wind"):
        read(folder / "C0Z100-2024-01-01.csv")
