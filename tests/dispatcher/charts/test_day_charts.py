import datetime as dt
import re
from dataclasses import replace
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pytest

from dispatcher.charts import ChartDay, day_charts, device_chart, dispatch_chart, levels_chart, price_chart
from dispatcher.charts.day import flows
from dispatcher.config.plant import build_plant
from dispatcher.records.plan import Step
from solver.plant import CARRIERS, Converter, Grid, Plant, Store
from solver.plant.units import LOAD_NAMES
from tests.support.site import reference_plan, site_config

TAIPEI = ZoneInfo("Asia/Taipei")
MIDNIGHT = dt.datetime(2027, 4, 14, tzinfo=TAIPEI)
ZEROS = {key: 0.0 for key in Step.model_fields if key.endswith(("_kw", "_kwh", "_price"))}
PLANT = Plant(
    (Converter("electric_chiller", "electric_chiller", 100, 4),),
    (Store("battery", "battery", 200, 1, 1, 0, 1, 1, 0, 1, 0),),
    Grid(100, 100, 0.5, 0.4),
)


def flat_day(midnight=MIDNIGHT, hours=24, **values):
    starts = [midnight.astimezone(dt.UTC) + dt.timedelta(hours=hour) for hour in range(hours)]
    weather = dict.fromkeys(("temperature_c", "wind_m_s", "ghi_w_m2"))
    steps = [Step(start=start, duration_s=3600, **ZEROS | weather | values).model_dump() for start in starts]
    return ChartDay(steps, PLANT, midnight.tzinfo)


class Drawing:
    """Reads a chart as an eye would: values come from the positions of the axis labels."""

    def __init__(self, markup):
        self.root = ElementTree.fromstring(str(markup))
        labels = [(float(t.get("y")), float(t.text.replace("−", "-"))) for t in self.root.find(".//g[@class='y']")]
        (self.y0, self.v0), (self.y1, self.v1) = labels[0], labels[-1]
        box = self.root.find("svg/svg").get("viewBox").split()
        self.hours, self.fine = float(box[2]), float(box[3]) / float(self.root.find("svg").get("height"))
        self.legend = [span.text for span in self.root.find("p[@class='legend']")]

    def value(self, y):
        return self.v0 + (float(y) / self.fine - self.y0) / (self.y1 - self.y0) * (self.v1 - self.v0)

    def paths(self, kind):
        return [path.get("d") for path in self.root.iter("path") if path.get("class") == kind]

    def heights(self, kind):
        return sorted(self.value(re.search(r"V(-?\d+)H", path)[1]) for path in self.paths(kind))


@pytest.mark.parametrize("season", ["spring", "summer", "winter"])
def test_the_stacks_of_a_real_plan_add_up_to_its_loads(tmp_path, season):
    config = site_config(tmp_path)
    day = ChartDay(reference_plan(config, season).model_dump(mode="json")["steps"], build_plant(config), config.zone)
    for carrier in CARRIERS:
        assert sum(flows(day, carrier).values()) == pytest.approx(
            day.column(f"{LOAD_NAMES[carrier]}_load_kw"), abs=0.02
        )
    assert len(day_charts(day)) < 11_000  # a year of these must fit one report


def test_supply_stacks_upwards_and_sinks_downwards():
    day = flat_day(pv_kw=60, grid_kw=40, battery_kw=-20, electric_chiller_kw=40, electric_load_kw=70)
    chart = Drawing(dispatch_chart(day, "electricity"))
    heights = {kind: chart.heights(kind)[0] for kind in ("pv", "grid", "battery", "electric_chiller", "line load")}
    assert heights == pytest.approx(
        {"pv": 60, "grid": 100, "battery": -20, "electric_chiller": -30, "line load": 70}, abs=1
    )
    painted = [path.get("class") for path in chart.root.find(".//g[@class='areas']")]
    assert painted.index("grid") < painted.index("pv")  # or the grid's layer would hide the one under it
    assert chart.legend == ["Load", "Solar", "Grid", "Battery", "Electric chiller"]


def test_unserved_load_is_hatched_flagged_and_totalled():
    day = flat_day(grid_kw=50, electric_load_kw=50)
    day.steps[7].update(electric_load_kw=60, unserved_electric_kw=10)
    day.steps[9].update(unserved_electric_kw=0.001)
    root = Drawing(dispatch_chart(day, "electricity")).root
    blocks = root.findall(".//g[@class='short']/rect")
    assert [block.get("x") for block in blocks] == ["29.2%", "37.5%"]
    assert min(int(block.get("height")) for block in blocks) >= 3
    assert "Unserved 10.0 kWh" in root.find("svg").get("aria-label")
    assert "Unserved" not in dispatch_chart(day, "heat")


@pytest.mark.parametrize(("date", "hours", "noon"), [("2027-03-28", 23, "47.8%"), ("2027-10-31", 25, "52%")])
def test_a_day_on_which_the_clocks_change(date, hours, noon):
    midnight = dt.datetime.fromisoformat(date).replace(tzinfo=ZoneInfo("Europe/Berlin"))
    chart = Drawing(dispatch_chart(flat_day(midnight, hours, grid_kw=5), "electricity"))
    assert chart.hours == hours
    assert f"H{hours}V" in chart.paths("grid")[0]
    assert [text.get("x") for text in chart.root.iter("text") if text.text == "12"] == [noon]


def test_a_short_first_step_and_a_gap_stand_at_their_own_times():
    day = flat_day(grid_kw=5)
    first = day.steps[14] | {"start": MIDNIGHT.replace(hour=14, minute=45), "duration_s": 900}
    (path,) = Drawing(dispatch_chart(replace(day, steps=[first, *day.steps[20:]]), "electricity")).paths("grid")
    assert re.findall(r"[MH]([\d.]+)", path) == ["14.75", "15", "20", "24"]


def test_now_is_drawn_only_on_its_own_date():
    day = flat_day()
    assert 'class="now" x1="25%"' in price_chart(replace(day, now=MIDNIGHT.replace(hour=6).astimezone(dt.UTC)))
    assert 'class="now"' not in price_chart(replace(day, now=MIDNIGHT + dt.timedelta(days=1)))


def test_negative_prices_lie_below_zero():
    chart = Drawing(price_chart(flat_day(buy_price=2, sell_price=-1.5)))
    assert [*chart.heights("line grid"), *chart.heights("line dashed")] == pytest.approx([2, -1.5], abs=0.05)


def test_a_site_with_nothing_still_has_axes():
    day = replace(flat_day(), plant=Plant())
    assert levels_chart(day) == price_chart(day) == device_chart(day, "grid") == ""
    assert [Drawing(dispatch_chart(day, carrier)).legend for carrier in CARRIERS] == [["Load"]] * 3


def test_measured_values_are_rings_and_stretch_the_axis():
    rows = [
        {"start": MIDNIGHT.replace(hour=2), "grid_kw": 80, "battery_soc": 0.4},
        {"start": MIDNIGHT.replace(hour=3), "grid_kw": float("nan"), "battery_soc": None},
    ]
    day = replace(flat_day(grid_kw=10, battery_kwh=100), measured=rows)
    for markup, kind, hour, value in [
        (device_chart(day, "grid"), "dots", "2.5", 80),
        (levels_chart(day), "dots battery", "3", 40),
    ]:
        chart = Drawing(markup)
        ((x, y),) = re.findall(r"M([\d.]+) (\d+)", chart.paths(kind)[0])
        assert (x, chart.value(y)) == (hour, pytest.approx(value, abs=1))
