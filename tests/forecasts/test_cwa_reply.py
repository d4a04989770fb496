import json
import random
from datetime import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecasts.cwa.reply import parse_reply
from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from forecasts.weather import Location, NotCovered
from tests.support.cwa_server import empty, junk
from tests.support.weather import LIEYU, XIKOU, hours_of, note_codes

ISSUED = datetime.fromisoformat("2026-07-01T17:30+08:00")
TOMORROW = hours_of("2026-07-02")
OLD_XML = """<?xml version="1.0" encoding="utf-8"?>
<cwbopendata xmlns="urn:cwb:gov:tw:cwbcommon:0.1"><dataset><locations><location><locationName>烈嶼鄉</locationName>
<weatherElement><elementName>T</elementName><time><dataTime>2020-07-01T09:00:00+08:00</dataTime>
<elementValue><value>31</value></elementValue></time></weatherElement>
<weatherElement><elementName>WS</elementName><time><dataTime>2020-07-01T09:00:00+08:00</dataTime>
<elementValue><value>7</value></elementValue><elementValue><value>4</value></elementValue></time></weatherElement>
<weatherElement><elementName>Wx</elementName><time><startTime>2020-07-01T09:00:00+08:00</startTime>
<endTime>2020-07-01T12:00:00+08:00</endTime><elementValue><value>陰</value></elementValue>
<elementValue><value>07</value></elementValue></time></weatherElement></location></locations></dataset></cwbopendata>"""


class Reply:
    """A made-up reply to edit. Slot 2 of wind and sky is tomorrow's 00:00, and slot 6 its noon."""

    def __init__(self):
        self.document = json.loads(sample_reply(ISSUED, LIEYU))
        self.county = self.document["records"]["Locations"][0]
        self.county["DatasetDescription"] = "3天天氣預報"
        self.township = self.county["Location"][0]
        self.temperature, self.wind, self.sky = (element["Time"] for element in self.township["WeatherElement"])

    def read(self, township=LIEYU):
        return parse(json.dumps(self.document).encode(), township)


def parse(body, township=LIEYU):
    return parse_reply(body, XIKOU, township, "reply")


@pytest.fixture
def reply():
    return Reply()


@pytest.mark.parametrize(
    ("name", "township", "first", "length", "day"),
    [
        ("rest_new_3day_069_banqiao_2026-03-01.json", "板橋區", "2026-03-01 18:00", 96, "2026-03-04"),
        ("rest_old_3day_089_counties_2023-12-26.json", "金門縣", "2023-12-26 18:00", 96, "2023-12-27"),
        ("fileapi_new_3day_089_counties_2025-05-05.json", "台北市", "2025-05-05 12:00", 96, "2025-05-06"),
        ("fileapi_old_3day_089_counties_2022-07-10.json", "金門縣", "2022-07-10 06:00", 72, "2022-07-12"),
        ("xml_old_3day_085_kinmen_2020-02-25.xml", LIEYU, "2020-02-25 06:00", 72, "2020-02-26"),
        ("xml_old_3day_085_kinmen_2020-12-20.xml", LIEYU, "2020-12-20 18:00", 72, "2020-12-22"),
        ("xml_old_3day_085_kinmen_2021-01-03.xml", LIEYU, "2021-01-03 12:00", 72, "2021-01-05"),
    ],
)
def test_every_real_shape_is_read_from_end_to_end(shared_data, name, township, first, length, day):
    weather = parse((shared_data / "cwa" / name).read_bytes(), township)
    assert weather.covers(pd.date_range(first, periods=length, freq="h", tz="Asia/Taipei"))
    assert len(weather.hours) == length
    assert (weather.issued_at is None) == name.startswith("rest")
    assert not weather.sample
    assert set(note_codes(weather)) <= {"wind_open_ended", "forecast_far_away"}
    ghi = weather.over(hours_of(day)).column("ghi_w_m2")
    assert ghi[0] == 0 < ghi[12] < 1100


def test_real_values_stand_at_their_own_times(shared_data):
    body = (shared_data / "cwa/rest_new_3day_069_banqiao_2026-03-01.json").read_bytes()
    weather = parse(body, "板橋區")
    elements = json.loads(body)["records"]["Locations"][0]["Location"][0]["WeatherElement"]
    times = {element["ElementName"]: element["Time"] for element in elements}
    for name, key, column in (("溫度", "Temperature", "temperature_c"), ("風速", "WindSpeed", "wind_m_s")):
        for entry in times[name]:
            assert weather.hours[column][pd.Timestamp(entry["DataTime"])] == float(entry["ElementValue"][0][key])
    assert "331 km" in weather.notes[0].message


def test_the_weekly_product_is_refused_by_name_whatever_the_township(shared_data):
    with pytest.raises(InputError, match=r"weekly forecast.*3-day forecast \(F-D0047-085"):
        parse((shared_data / "cwa/rest_new_week_071_zhonghe_2025-05-02.json").read_bytes())


def test_a_county_is_not_taken_for_its_township(shared_data):
    with pytest.raises(InputError, match=r"no township '烈嶼鄉'.*金門縣.*one town in it"):
        parse((shared_data / "cwa/fileapi_old_3day_089_counties_2022-07-10.json").read_bytes())


def test_the_order_of_elements_and_times_is_of_no_account(reply):
    before = reply.read().hours
    for entries in (reply.temperature, reply.wind, reply.sky, reply.township["WeatherElement"]):
        random.Random(1).shuffle(entries)
    pd.testing.assert_frame_equal(reply.read().hours, before)


def test_points_are_joined_by_straight_lines(reply):
    reply.wind[2]["ElementValue"], reply.wind[3]["ElementValue"] = {"WindSpeed": 3}, {"WindSpeed": "9"}
    assert reply.read().over(TOMORROW).column("wind_m_s")[:4].tolist() == [3, 5, 7, 9]


def test_times_without_an_offset_are_taipei_time():
    body = OLD_XML.replace("+08:00", "").encode()
    weather = parse_reply(body, Location(24.4, 118.2, "UTC"), LIEYU, "reply")
    assert weather.index[0] == pd.Timestamp("2020-07-01 01:00", tz="UTC")


def test_open_ended_wind_is_noted_on_its_own_day_only(reply):
    reply.wind[6]["ElementValue"] = [{"WindSpeed": ">= 11", "BeaufortScale": ">= 6"}]
    day = reply.read().over(TOMORROW)
    assert day.column("wind_m_s")[12] == 11
    assert [(note.code, note.degrades) for note in day.notes] == [("wind_open_ended", False)]
    assert reply.read().over(hours_of("2026-07-03")).notes == ()


@pytest.mark.parametrize("value", ["-", " ", None, "-99", "999", "nan", "1e400", {"a": 1}, True])
def test_one_unusable_value_is_bridged_and_noted(reply, value):
    for slot, speed in ((5, "2"), (6, value), (7, "8")):
        reply.wind[slot]["ElementValue"] = [{"WindSpeed": speed}]
    day = reply.read().over(TOMORROW)
    assert day.column("wind_m_s")[12] == 5
    assert note_codes(day) == ["forecast_value", "forecast_gap"]


@pytest.mark.parametrize(("element", "lacking"), [("wind", "no wind"), ("sky", "no irradiance")])
def test_one_missing_slot_is_filled_but_two_are_not(reply, element, lacking):
    del getattr(reply, element)[5]
    assert note_codes(reply.read().over(TOMORROW)) == ["forecast_gap"]
    del getattr(reply, element)[5]
    with pytest.raises(NotCovered, match=lacking):
        reply.read().over(TOMORROW)
    assert reply.read().covers(hours_of("2026-07-03"))


def test_a_day_beyond_the_reply_is_told_what_is_covered(reply):
    with pytest.raises(NotCovered, match="It covers 2026-07-01 18:00 to 2026-07-05 18:00"):
        reply.read().over(hours_of("2026-07-05"))


def test_an_unknown_code_is_read_from_its_words(reply):
    reply.sky[6]["ElementValue"] = [{"Weather": "陰", "WeatherCode": "07"}]
    overcast = reply.read().hours
    reply.sky[6]["ElementValue"][0]["WeatherCode"] = "40"
    pd.testing.assert_frame_equal(reply.read().hours, overcast)
    assert "'40' is not in CWA's table" in reply.read().over(TOMORROW).notes[0].message


def test_unknown_codes_without_words_are_given_as_the_reason(reply):
    for entry in reply.sky:
        entry["ElementValue"] = [{"WeatherCode": "99"}]
    with pytest.raises(NotCovered, match="'99' is not in CWA's table"):
        reply.read().over(TOMORROW)


def test_codes_from_before_december_2018_are_not_believed():
    old = OLD_XML.replace("2020-", "2017-")
    weather = parse(old.replace(">07<", ">01<").encode())
    assert weather.column("ghi_w_m2") == pytest.approx(parse(OLD_XML.encode()).column("ghi_w_m2"), rel=0.01)
    assert "before December 2018" in weather.notes[0].message


def test_townships_are_picked_by_name_and_listed_when_unknown(reply):
    reply.county["Location"].insert(0, {"LocationName": "金城鎮\x1b\ud800"})
    reply.township["LocationName"] = "臺西鄉"
    assert reply.read(" 台西\u3000鄉 ").covers(TOMORROW)
    with pytest.raises(InputError, match=r"It has 金城鎮 *, 臺西鄉\."):
        reply.read()


def test_of_two_namesakes_the_nearer_is_taken(reply):
    reply.township.update(Latitude="24.4", Longitude="118.2")
    reply.county["Location"].insert(0, {"LocationName": LIEYU, "Latitude": "25", "Longitude": "121.5"})
    assert reply.read().covers(TOMORROW)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("soon", "'soon' is not the time"),
        ("0001-01-01T00:00:00+08:00", "is not the time"),
        ("2062-07-01T00:00:00+08:00", "days apart"),
        ("2026-07-01T18:20:00+08:00", "not on the hour"),
        ("2026-07-01T21:00:00+08:00", "gives both 33 and"),
    ],
)
def test_a_wrong_time_is_named(reply, time, message):
    reply.wind[0] = {"DataTime": time, "ElementValue": [{"WindSpeed": "33"}]}
    with pytest.raises(InputError, match=message):
        reply.read()


def test_a_missing_element_is_named(reply):
    del reply.township["WeatherElement"][1]
    with pytest.raises(InputError, match="has no wind speed"):
        reply.read()


BROKEN = {
    "is empty": b" \n",
    "holds no township": empty().body,
    "web page": junk().body,
    "line 1, column .*cut short": sample_reply(ISSUED, LIEYU)[:100],
    "cut short or is not XML": OLD_XML.encode()[:-30],
    "nested|not JSON": b'{"records":' * 200_000,
    "not a CWA township forecast": b"<a>" * 50_000 + b"</a>" * 50_000,
    "it says 'No such dataset'": b'{"message": "No such dataset"}',
    "entities are not expanded": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'.encode("utf-16"),
    "binary": bytes(range(256)),
}


@pytest.mark.parametrize("message", BROKEN)
def test_what_is_no_forecast_is_named(message):
    with pytest.raises(InputError, match=message):
        parse(BROKEN[message])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp950"])
@pytest.mark.parametrize("text", [OLD_XML, sample_reply(ISSUED, LIEYU).decode()], ids=["xml", "json"])
def test_the_encoding_is_of_no_account(text, encoding):
    pd.testing.assert_frame_equal(parse(text.encode(encoding)).hours, parse(text.encode()).hours)


@pytest.mark.parametrize("saved_as", ["gbk", "utf-8"])
def test_a_declared_code_page_is_used_only_if_the_text_is_in_it(saved_as):
    assert parse(OLD_XML.replace("utf-8", "GBK").encode(saved_as)).column("wind_m_s").tolist() == [7, 7, 7]


@given(
    st.lists(st.integers(0, 60), min_size=1, max_size=10),
    st.sampled_from([None, [], {}, "", 1e300, [[]], [None], {"value": {}}, "9999-12-31T23:00:00-12:00"]),
)
def test_damage_anywhere_gives_weather_or_an_input_error(path, replacement):
    reply = Reply()
    parent, key = reply.document, "records"
    for step in path:
        if isinstance(parent[key], dict | list):
            parent = parent[key]
            key = list(parent)[-1 - step % len(parent)] if isinstance(parent, dict) else step % len(parent)
    parent[key] = replacement
    try:
        assert reply.read().over(TOMORROW).hours.notna().all(axis=None)
    except InputError as error:
        assert str(error).startswith("reply")


def test_a_sample_says_that_it_is_one_and_follows_its_seed():
    weather = parse(sample_reply(ISSUED, LIEYU, seed=1))
    assert weather.sample
    assert "made-up sample" in weather.source
    assert "sample_weather" in note_codes(weather.over(TOMORROW))
    assert sample_reply(ISSUED, LIEYU, 1) == sample_reply(ISSUED, LIEYU, 1) != sample_reply(ISSUED, LIEYU, 2)
