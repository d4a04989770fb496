import csv
import datetime as dt
import io
import math

import numpy as np
import pytest

from dispatcher.records.spreadsheet import csv_bytes, write_csv


def read(data):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+2", "@SUM(A1)", "  =1", "\t1", "\r=1", "＝1"])
def test_text_that_a_spreadsheet_would_run_is_marked_as_text(text):
    assert read(csv_bytes([{text: text}])) == [[f"'{text}"], [f"'{text}"]]


def test_numbers_dates_and_gaps_keep_their_meaning():
    noon = dt.datetime(2027, 1, 5, 12, tzinfo=dt.timezone(dt.timedelta(hours=8)))
    values = [-1.5, np.float64(-2.25), None, math.nan, noon, ("grid", "battery"), 'a, "b"\nc']
    expected = ["-1.5", "-2.25", "", "", "2027-01-05T12:00:00+08:00", "grid battery", 'a, "b"\nc']
    assert read(csv_bytes([dict(zip("abcdefg", values, strict=True))]))[1] == expected


def test_a_file_is_marked_as_utf8_and_follows_the_first_rows_order(tmp_path):
    write_csv(tmp_path / "out.csv", iter([{"鄉": "烈嶼", "kw": 1}, {"kw": 2, "鄉": "金城"}]))
    assert (tmp_path / "out.csv").read_bytes() == "鄉,kw\r\n烈嶼,1\r\n金城,2\r\n".encode("utf-8-sig")
