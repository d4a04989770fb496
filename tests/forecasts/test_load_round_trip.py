"""One series, written in random mixes of the forms that exports have, reads back equal."""

import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecasts.loads.file import LoadFormat, read_loads
from forecasts.loads.units import LOADS
from forecasts.tables import reader

ZONE = "Asia/Taipei"
# Written out here, so that a wrong factor in the reader shows.
KW_IN = {"W": 0.001, "kW": 1, "MW": 1000, "RT": 3.5168528, "MJ/h": 1 / 3.6}
KWH_IN = {"Wh": 0.001, "kWh": 1, "MWh": 1000, "RTh": 3.5168528, "GJ": 277.77778, "kBtu": 0.29307107, "MMBtu": 293.07107}


def once_a_day(dates):
    return dates.where(dates != np.roll(dates, 1), "")


def clock(times):
    return times.strftime("%H:%M")


# Each takes times that read as instants, and gives columns.
INSTANTS = [
    lambda at: {"Timestamp": at.strftime("%d-%b-%y %I:%M:%S %p CST")},
    lambda at: {"Time (UTC)": at.tz_convert("UTC").strftime("%F %R")},
    lambda at: {"timestamp": at.tz_convert("America/Lima").map(pd.Timestamp.isoformat)},
    lambda at: {"timestamp": at.tz_convert("Asia/Tokyo").strftime("%F %R Asia/Tokyo")},
    *(lambda at, unit=unit: {"time": at.as_unit(unit).asi8.astype(str)} for unit in ("s", "ms", "us", "ns")),
    lambda at: {"timestamp": at.strftime("%d/%m/%Y %H:%M")},
    lambda at: {"日期": at.strftime("115/%m/%d"), "時間": clock(at)},
    lambda at: {"Date": once_a_day(at.strftime("%F")), "Time": clock(at)},
    lambda at: {"datetime": (once_a_day(at.strftime("%F ")) + clock(at))},
    lambda at: {"Year": at.year, "Month": at.month, "Day": at.day, "Hour": at.hour, "Minute": at.minute},
]
ENDS = [
    lambda start, end: {"date": start.strftime("%F"), "time": clock(end).str.replace("00:00", "24:00")},
    lambda start, end: {"date": start.strftime("%F"), "time": clock(end)},
    lambda start, end: {"timestamp": (end - pd.Timedelta(seconds=1)).strftime("%F %T")},
    lambda start, end: {"timestamp": (end - pd.Timedelta(minutes=1)).strftime("%F %R")},
]
SETTLED = [
    lambda start, end: {"Interval End": end.strftime("%F %R")},
    lambda start, end: {"timestamp": start.strftime("%F %R to ") + end.strftime("%F %R")},
    lambda start, end: {"timestamp": start.strftime("%F %R-") + clock(end)},
    lambda start, end: {"timestamp": start.strftime("%FT%T+08:00/") + end.strftime("%FT%T+08:00")},
    lambda start, end: {"日期": start.strftime("%F"), "時段": clock(start) + "~" + clock(end)},
    lambda start, end: {"Start": start.strftime("%m/%d/%Y %R"), "End": end.strftime("%m/%d/%Y %R")},
    lambda start, end: {
        "DATE": start.strftime("%F"),
        "START TIME": clock(start),
        "END TIME": clock(end.shift(-1, "min")),
    },
]


def save(table, path, choose):
    form = choose(["csv", "csv", "semicolons", "html", "xlsx"])
    if form == "xlsx" and len(table) < 200:
        book = openpyxl.Workbook()
        for row in [table.columns, *table.to_numpy()]:
            book.active.append([str(cell) or None for cell in row])
        book.save(path.with_suffix(".xlsx"))
    elif form == "html":
        table.to_html(path.with_suffix(".xls"), index=False, encoding="utf-8")
    else:
        encoding = choose(["utf-8", "utf-16", "cp950"])
        table.to_csv(path.with_suffix(".csv"), index=False, sep=";" if form == "semicolons" else ",", encoding=encoding)


def write(series, step, folder, choose):
    """Writes the files, and gives the keys that they need."""
    layout = choose(["wide", "by time", "by load", "long", "days"])
    kinds = {load: choose(["power", "energy", "counter"]) for load in LOADS}
    counters = [load for load in LOADS if kinds[load] == "counter"]
    edge = "start" if layout == "days" else choose(["start", "end", *([] if counters else ["settled"])])
    keys = {"columns": {}, "units": {}, "counters": counters or None, "stamps": "end" if edge == "end" else None}
    # A counter needs one more reading than there are intervals: a day more serves every layout.
    spare = series.iloc[: len(series) // 2]
    start = pd.date_range(series.index[0] - pd.Timedelta(days=1), periods=2 * len(series), freq=step)
    cells = {}
    for load, kind in kinds.items():
        sizes = KW_IN if kind == "power" else KWH_IN
        unit = choose(list(sizes))
        values = np.r_[spare[load], series[load], spare[load]] / sizes[unit]
        values *= 1 if kind == "power" else step / pd.Timedelta(hours=1)
        if kind == "counter":
            values = values.cumsum() - (0 if edge == "end" else values)
            modulus = 10 ** np.ceil(np.log10(values[-1]) + 1)
            values = (values + choose([0, modulus - values[-1] / 2])) % modulus
        where = choose(["heading", "key", "cell"])
        name = keys["columns"][load] = f"Meter {load[:4]}" + (f" ({unit})" if where == "heading" else "")
        keys["units"] |= {load: unit} if where == "key" else {}
        cells[name] = [f"{value:.8f}" + (f" {unit}" if where == "cell" else "") for value in values]
    cells = pd.DataFrame(cells)
    if layout == "days":
        days = [cells[name].to_numpy().reshape(4, -1) for name in cells]
        slots = clock(start[: days[0].shape[1]])
        dates = start.strftime("%F").unique()
        rows = (
            pd.DataFrame(day, columns=slots).assign(date=dates, meter=name)
            for day, name in zip(days, cells, strict=True)
        )
        save(pd.concat(rows), folder / "days", choose)
        return keys
    if edge == "settled" or (edge == "end" and choose([True, False])):
        times = pd.DataFrame(choose(SETTLED if edge == "settled" else ENDS)(start, start + step))
    else:
        times = pd.DataFrame(choose(INSTANTS)(start + step if edge == "end" else start))
    if layout == "long":
        save(times.join(cells).melt(list(times), var_name="point", value_name="value"), folder / "long", choose)
    elif layout == "by load":
        for name in cells:
            save(times.join(cells[name]), folder / name[:10], choose)
    else:
        cut = len(series) - (edge == "end")  # at a midnight, where every form has a date
        for name, rows in (
            {"a": slice(cut + 5), "b": slice(cut, None)}.items() if layout == "by time" else [("a", slice(None))]
        ):
            save(times.join(cells)[rows], folder / name, choose)
    return keys


@pytest.mark.parametrize("seed", range(30))
def test_a_series_in_any_mix_of_forms_reads_back_equal(tmp_path, monkeypatch, seed):
    choose = random.Random(seed).choice
    monkeypatch.setattr(reader, "PART_CELLS", choose([600, 60_000]))
    step = pd.Timedelta(minutes=choose([5, 10, 15, 20, 30, 60, 60]))
    starts = pd.date_range("2026-04-12", "2026-04-14", freq=step, tz=ZONE, inclusive="left", name="timestamp")
    series = pd.DataFrame(np.random.default_rng(seed).uniform(50, 150, (len(starts), 3)), starts, LOADS)
    table = read_loads(tmp_path, ZONE, LoadFormat(**write(series, step, tmp_path, choose)), steps=True)
    assert table.interval == step
    assert all(table.day(day).notes == () for day in set(starts.date))
    for found, expected in ((table.steps, series), (table.hours, series.resample("h").mean())):
        pd.testing.assert_frame_equal(found.loc["2026-04-12":"2026-04-13"], expected, atol=1e-3, check_freq=False)
