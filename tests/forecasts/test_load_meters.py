"""The grid and gas meters in a load file."""

import numpy as np
import pandas as pd
import pytest

from forecasts.errors import InputError
from forecasts.loads.file import LoadFormat, read_loads, read_meter

STAMPS = pd.date_range("2026-05-01", periods=48, freq="15min", name="timestamp")
LOADS = pd.DataFrame({"electric_kw": 100.0, "heat_kw": 40.0, "cooling_kw": 0.0}, STAMPS)


def read(path, meter, **keys):
    loads = read_loads(path, "Asia/Taipei", LoadFormat(**keys))
    assert (loads.hours.to_dict("list"), loads.notes) == (LOADS.iloc[:12].to_dict("list"), ())
    return read_meter(path, loads, LoadFormat(**keys, meter=meter, kwh_per_m3=10))


def written(folder, columns):
    LOADS.assign(**columns).to_csv(folder / "loads.csv")
    return folder / "loads.csv"


@pytest.mark.parametrize(
    ("heading", "values", "keys"),
    [
        ("fuel_kw", 80, {}),
        ("fuel_m3", 2, {}),
        ("Fuel M3", 2, {}),
        ("Fuel (Nm³/h)", 8, {}),
        ("fuel_kw", 2, {"units": {"fuel_kw": "m3"}}),
        ("瓦斯(度)", 500 + 2 * np.arange(48), {"columns": {"fuel_kw": "瓦斯"}, "counters": ["fuel_kw"]}),
    ],
)
def test_gas_in_each_form(tmp_path, heading, values, keys):
    assert read(written(tmp_path, {heading: values}), "fuel_kw", **keys).power_kw.tolist() == [80] * 48


def test_the_grid_may_be_negative_and_in_a_file_of_its_own(tmp_path):
    written(tmp_path, {})
    pd.DataFrame({"grid_kwh": [5, -5] * 24}, STAMPS).to_csv(tmp_path / "taipower.csv")
    assert read(tmp_path, "grid_kw").power_kw.tolist() == [20, -20] * 24
    assert read(tmp_path, "fuel_kw") is None


@pytest.mark.parametrize(
    ("columns", "keys", "said"),
    [
        ({"fuel_kw": -5}, {}, "negative throughout"),
        ({"fuel (kg)": 5}, {}, "cannot be converted"),
        ({"fuel_m3": 5, "fuel_kwh": 50}, {}, "may both be fuel_kw"),
        ({"fuel_m3": np.arange(48) ** 2}, {}, "running total"),
        ({"gas": 5}, {"columns": {"fuel_kw": "gaz"}}, "Did you mean 'gas'"),
    ],
)
def test_a_faulty_meter_is_refused_while_the_loads_are_read_as_ever(tmp_path, columns, keys, said):
    path = written(tmp_path, columns)
    assert read(path, "grid_kw", **keys) is None
    with pytest.raises(InputError, match=said):
        read(path, "fuel_kw", **keys)
