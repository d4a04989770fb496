import itertools
import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markupsafe import Markup

from dispatcher.charts import bar_chart, box_chart, line_chart
from dispatcher.charts.canvas import Axis
from dispatcher.charts.style import PALETTE, STRATEGIES
from dispatcher.reports.page import report_page, write_page
from tests.support.browser import chromium, visit

HOSTILE = '"><script>alert(1)</script>&'
# Machado, Oliveira and Fernandes 2009, at full severity, on linear RGB.
VISION = {
    "normal": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TOGETHER = [
    "gas_turbine wind pv grid battery electric_chiller heat_pump spilled",
    "gas_turbine gas_boiler heat_pump heat_store absorption_chiller spilled",
    "absorption_chiller electric_chiller gas_chiller cold_store",
    "battery heat_store cold_store",
]


def charts_of(name, values):
    kinds = {name: "s0"}
    return [
        line_chart(name, {name: (range(len(values)), values)}, kinds, unit=name, x_label=name, x_ticks={0: name}),
        line_chart(name, {name: (range(len(values)), values)}, kinds, log_y=True, dots=True),
        bar_chart(name, [name] * len(values), {name: values}, kinds, unit=name),
        box_chart(name, {name: values}, kinds, unit=name),
    ]


def cielab(colour, vision):
    rgb = np.array(list(bytes.fromhex(colour[1:]))) / 255
    seen = np.clip(np.array(vision) @ np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92), 0, 1)
    to_xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    x, y, z = np.cbrt(to_xyz @ seen / to_xyz.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("vision", VISION)
def test_colours_that_share_a_chart_stay_apart(vision):
    for names in TOGETHER:
        for pair in itertools.combinations(names.split(), 2):
            one, other = (cielab(PALETTE[name], VISION[vision]) for name in pair)
            assert np.linalg.norm(one - other) > 12, pair  # about five just-noticeable differences


def test_no_two_things_in_a_report_have_nearly_the_same_colour():
    for (name, one), (other_name, other) in itertools.combinations((PALETTE | STRATEGIES).items(), 2):
        assert np.linalg.norm(cielab(one, VISION["normal"]) - cielab(other, VISION["normal"])) > 20, (name, other_name)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5))
def test_an_axis_encloses_its_values_with_a_few_distinct_labels(values):
    axis = Axis.around(values)
    assert all(-1e-5 <= axis.share(value) <= 1 + 1e-5 for value in values)
    assert 2 <= len({label for _, label in axis.ticks}) == len(axis.ticks) <= 9


@pytest.mark.parametrize("values", [[], [0], [0.7] * 3, [math.nan, math.inf], [-3, math.nan, 5e6]])
def test_awkward_values_and_hostile_names_give_sound_markup(values):
    for markup in charts_of(HOSTILE, values):
        root = ElementTree.fromstring(str(markup))
        assert root.find(".//script") is None
        assert root.find("figcaption").text.strip() == HOSTILE
        assert not re.search(r"nan|inf", markup)


def test_a_box_spans_the_quartiles():
    path = ElementTree.fromstring(str(box_chart("", {"a": [0, 10, 20, 30, 40]}, {"a": "s0"}))).find(
        ".//path[@class='box s0']"
    )
    assert re.findall(r"[MH](\d+)", path.get("d")) == ["0", "250", "750", "1000", "250", "750", "250", "500"]


def test_bars_go_both_ways_from_zero():
    root = ElementTree.fromstring(str(bar_chart("", ["a", "b"], {"x": [10, -10]}, {"x": "s0"})))
    paths = [root.find(f".//path[@class='{kind}']").get("d") for kind in ("s0", "loss")]
    assert [re.findall(r"M\d+ (\d+)V(\d+)", path) for path in paths] == [[("400", "0")], [("400", "800")]]


def test_a_report_runs_its_own_script_and_no_other(tmp_path):
    body = Markup().join(charts_of("Name", [1, 2])) + Markup("<script>window.stray = true</script>")
    path = tmp_path / "report.html"
    write_page(path, report_page(HOSTILE, [body], style="main>*{color:red}", script="window.own = 1 < 2"))
    with chromium() as browser, visit(browser, path, width=360) as tab:
        assert tab.page.evaluate("[window.own, window.stray]") == [True, None]
        assert tab.page.evaluate("getComputedStyle(document.querySelector('figure')).color") == "rgb(255, 0, 0)"
        assert tab.page.title() == HOSTILE
        assert not tab.scrolls_sideways()
