"""The table reader, and its parsers of numbers and times."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecasts.errors import InputError
from forecasts.tables import decode_text, delimited, parse_numbers, parse_times, read_bytes, read_table, reader


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, header_hints=["a", "b"], **options)

    return read


def workbook(*sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {number}")
        sheet.sheet_state = "hidden" if number in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def with_first_sheet_changed(book, change):
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(saved := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet1.xml") else old.read(name))
    return saved.getvalue()


def test_rows_keep_their_numbers_past_titles_blanks_comments_and_a_repeated_header(read):
    table = read('Meter 7, north\n\n A ;b;\n1 ;" 2";\n;;\n# checked; twice; by; us\n A ;b;\n3\n')
    assert table.title == "Meter 7, north"
    assert table.columns == ("A", "b", "column 3")
    assert table.cells.T.to_dict("list") == {4: ["1", "2", ""], 8: ["3", "", ""]}


def test_rows_keep_their_numbers_in_a_long_file(read):
    table = read("a,b\n" + "".join(f"{row},x\n" if row % 7 else "\n" for row in range(2, 5000)))
    assert len(table.cells) > 4000
    assert table.cells["a"].astype(int).tolist() == table.cells.index.tolist()


def test_a_remark_may_hold_the_delimiter_and_a_line_break(read):
    assert read('a,b\n1,"x,\ny"\n2,z\n').cells["b"].tolist() == ["x,\ny", "z"]


def test_columns_of_one_name_must_agree(read):
    assert read("a,b,b\n1,2,2\n").find("B") == "b"
    for header in ("a,b,b", "a,b,B "):
        with pytest.raises(InputError, match="row 1: two columns are called 'b'"):
            read(f"{header}\n1,2,3\n").find("b")


def test_an_encoding_can_be_given_and_a_mark_overrides_it(read):
    assert read("a,用电\n1,2\n".encode("gbk"), encoding="gbk").columns == ("a", "用电")
    assert read("a,用电\n1,2\n".encode("utf-16"), encoding="gbk").columns == ("a", "用电")
    with pytest.raises(InputError, match="'klingon' is not an encoding"):
        read("a,b\n", encoding="klingon")
    with pytest.raises(InputError, match="notes, line 2: the text is not UTF-8, UTF-16 or Big5"):
        decode_text("x\ncafé \n".encode("cp1252"), "notes")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n\r\n", "is empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), r"old \.xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("<html><table><tr><td>1</td></tr></table>", "HTML"),
        ("a,b\n1,2\n3,4,5\n", "row 3: 3 cells under a header of 2"),
        ('a,b\n1,2\n3,"4\n', "row 3: .* quotation mark"),
        ('a,b\n1,"2\n3,4\n5,"6\n7,8\n', "row 2: .* quotation mark"),
        ("a,b\n1," + "9" * 200_000, "row 2: a cell runs on"),
        ("a,b" + ",c" * 1000 + "\n", "1,002 columns"),
    ],
    ids=lambda value: repr(value[:8]),
)
def test_what_is_no_table_is_named(read, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(content)


def test_a_missing_file_a_folder_and_an_oversized_file_are_named(tmp_path):
    (tmp_path / "big").write_bytes(bytes(11))
    for name, message in (("absent", "no such file"), (".", "is a folder"), ("big", "too large")):
        with pytest.raises(InputError, match=message):
            read_bytes(tmp_path / name, max_bytes=10)


def test_too_many_rows_are_refused(read, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_ROWS", 10)
    monkeypatch.setattr(reader, "MAX_ROWS", 10)
    assert len(read("a,b\n" + "1,2\n" * 9).cells) == 9
    for content in ("a,b\n" + "1,2\n" * 10, workbook([["a", "b"], *[[1, 2]] * 10])):
        with pytest.raises(InputError, match="too large"):
            read(content)


def test_the_sheet_with_the_table_is_found_and_two_are_refused(read):
    table = [["a", "b"], [1, 2.5]]
    assert read(workbook([["Read me"]], table, table, hidden=[2])).cells.loc[2].tolist() == ["1", "2.5"]
    with pytest.raises(InputError, match="sheets 'sheet 0' and 'sheet 1'"):
        read(workbook(table, table))


def test_a_workbook_that_unpacks_hugely_or_declares_entities_is_refused(read):
    book = workbook([["a", "b"], [1, 2]])
    with pytest.raises(InputError, match="too large"):
        read(with_first_sheet_changed(book, lambda xml: xml + b" " * 20_000_000))
    for padding, message in ((0, "XML entities"), (5000, "damaged")):
        start = b" " * padding + b'<!DOCTYPE worksheet [<!ENTITY e "7">]>'
        with pytest.raises(InputError, match=message):
            read(with_first_sheet_changed(book, lambda xml, start=start: start + xml.replace(b">2<", b">&e;<")))


@given(st.binary(max_size=60) | st.text('ab,;\t"\r\n19.:-/ é#', max_size=60).map(lambda text: f"a,b\n{text}".encode()))
def test_any_bytes_are_read_or_refused_in_words(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("any") / "any.csv"
    path.write_bytes(content)
    try:
        table = read_table(path, header_hints=["a", "b"])
        assert len(parse_numbers(table, table.columns[-1]).values) == len(table.cells)
        assert len(parse_times(table, table.cells.iloc[:, 0], "Asia/Taipei")) == len(table.cells)
    except InputError as error:
        assert "any.csv" in str(error)


def column(*cells, other="x"):
    return "a;b\n" + "".join(f"{cell};{other}\n" for cell in cells)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (column("1,234", "5.5"), [1234, 5.5]),
        (column("1,234", "5,5"), [1.234, 5.5]),
        (column("1.234", "1.234.567"), [1234, 1234567]),
        (column("1,234", "0,500"), [1.234, 0.5]),
        (column("1.234", "1234.567"), [1.234, 1234.567]),
        (column("1.234", other="2,5"), [1234]),
        (column("1 234,5", "1\u202f234,5", "1'234.5", "1,23,456.5"), [1234.5, 1234.5, 1234.5, 123456.5]),
        (column("\u22124", "(4.5)", "4.5-", "+.5", "1,5E+03", "１２"), [-4, -4.5, -4.5, 0.5, 1500, 12]),
        ("a,b\n77.000,1\n68.200,1\n", [77, 68.2]),
        ('a,b\n870,1\n915,1\n990,1\n"1,040",1\n', [870, 915, 990, 1040]),
        ("a\tb\n2,100\t870\n2,200\t915\n2,300\t990\n2,400\t1,040\n", [2100, 2200, 2300, 2400]),
        (column("870", "915", "990", "1.040"), [870, 915, 990, 1040]),
        (workbook([["a", "b"], [1.234], [987], [1e-7]]), [1.234, 987, 1e-7]),
    ],
    ids=lambda value: repr(value[:8]),  # a workbook's next bytes hold the time
)
def test_numbers(read, content, values):
    assert parse_numbers(read(content), "a").values.tolist() == values


@pytest.mark.parametrize(
    "content",
    [
        column("987", "1,234"),
        column("987", "1.234"),
        column("1,5", "1.234", "1.5"),
        'a,b\n987,1\n"1,234",1\n',
        "a,b\n987,1\n1.234,1\n",
        workbook([["a", "b"], [2.5], ["1,234"]]),
        column("987", "1,234", "870", "915"),
        "a\tb\n9999\t1\n1.234\t1\n870\t1\n915\t1\n",
    ],
    ids=range(8),
)
def test_a_number_that_nothing_settles_is_refused_until_the_mark_is_given(read, content):
    with pytest.raises(InputError, match=r"row 3: '1[.,]234' in column 'a' may be 1234 or"):
        parse_numbers(read(content), "a")
    assert {parse_numbers(read(content), "a", decimal=mark).values[3] for mark in ".,"} == {1234, 1.234}


def test_no_reading_is_told_from_an_unreadable_one(read):
    numbers = parse_numbers(read(column("", "N/A", "--", "inf", "1,2,3", "12 kW", "#DIV/0!")), "a")
    assert numbers.values.isna().all()
    assert numbers.unreadable.to_dict() == {5: "inf", 6: "1,2,3", 7: "12 kW", 8: "#DIV/0!"}


@pytest.fixture
def times(read):
    def times(*cells, zone="Asia/Taipei", **options):
        table = read(column(*cells))
        return parse_times(table, table.cells["a"], zone, **options).tolist()

    return times


@pytest.mark.parametrize(
    "text",
    [
        *("2019-04-16T19:00:00+08:00", "2019-04-16 11:00Z", "2019-04-16 06:00 -0500", "2019-04-16 16:30 UTC+5:30"),
        *("2019/4/16 19:00", "108/04/16 19:00", "1080416 19", "民國108年4月16日 19時", "2019/4/16 下午 07:00:00"),
        *("16.04.2019 19.00", "4/16/2019 7:00 PM", "4/16/19 19:00", "16-Apr-2019 19:00", "Tue, April 16, 2019 7 pm"),
        *("2019-04-16-19", "201904161900", "2019041619", "20190416T190000", "2019-04-16 18:59:59.999"),
        *("43571.7916667", "1555412400", "1555412400000", "２０１９／４／１６ １９：００", "2019/4/16(二) 19:00"),
    ],
)
def test_spellings_of_one_moment(times, text):
    assert times(text) == [pd.Timestamp("2019-04-16 19:00+08:00")]


def test_spellings_of_midnight(times):
    cells = ("2019-12-31 24:00", "2020-01-01", "1/1/2020 12:00 AM", "109/1/1 上午 12:00:00", "2019-12-31-24")
    assert set(times(*cells)) == {pd.Timestamp("2020-01-01 00:00+08:00")}


def test_one_telling_row_or_the_option_settles_day_and_month(times):
    assert times("01/02/2019", "13/02/2019")[0].month == 2
    assert times("01/02/2019", "01/13/2019")[0].month == 1
    assert times("01/02/2019", date_order="day-first")[0].month == 2
    assert times("01/02/19", date_order="month-first")[0].month == 1


def test_an_unset_clock_gives_no_time_and_settles_nothing(times):
    found = times("9999-12-31 23:59", "1900-01-01", "1970-01-01 08:00", "0000-00-00", "12/31/9999", "13/02/2019")
    assert pd.isna(np.array(found)).tolist() == [True] * 5 + [False]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2019", "01/02/2019"], "may have the day or the month first"),
        (["13/01/2019", "01/13/2019"], "has the month first, but row 2 has the day first"),
        (["2019-04-15", "19/04/16"], "two-digit year"),
        (["2019-02-28", "2019-02-29"], "no day of the calendar"),
        (["2019-02-28", "2019-02-28 24:30"], "no time of day"),
        (["2019-02-28", "2019-02-28 13:00 AM"], "not a date and time"),
        (["2019-02-28", "2019-02-28 13:00 CST"], "not a date and time"),
        (["2019-10-27 01:00", "2019-10-27 02:00"], "came twice in Europe/Berlin"),
        (["2019-03-31 01:00", "2019-03-31 02:00"], "never came in Europe/Berlin"),
    ],
)
def test_a_time_that_is_unclear_or_impossible_names_its_row(times, cells, message):
    with pytest.raises(InputError, match=f"row 3: .*{message}"):
        times(*cells, zone="Europe/Berlin")


def test_a_page_is_read_in_the_code_page_that_it_declares(read):
    page = '<meta charset="gbk"><table><tr><td>a<td>电表<tr><td>1<td>2</table>'
    assert read(page.encode("gbk")).columns == read(page.encode()).columns == ("a", "电表")
