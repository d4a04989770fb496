"""The plant at this moment, the reasons, and what keeps the page from saying that all is well."""

import datetime as dt
import re
from dataclasses import replace

import pytest

from dispatcher.charts.diagram import Flow, Flows, plant_diagram
from dispatcher.journal import SetpointRound
from dispatcher.records.status import DemandStatus, MeterReading
from tests.support.control_room import NOW, TODAY, TOMORROW, words
from tests.support.small_days import CHILLER, TURBINE, grid, site, store

LONG_AGO = NOW - dt.timedelta(minutes=22)
UNCONFIRMED, ATTENTION = "No alarm, but not all is confirmed", "Running, but needs attention"
DEMAND = {"period": "peak", "limit_kw": 100, "free_kw": 100, "quarter_kw": 80, "quarter_gap_s": 0, "month_gaps": 0}


def read(value, at=NOW):
    return MeterReading(value=value, at=at)


@pytest.mark.parametrize(
    ("device", "told", "heading", "doubt"),
    [
        ("gas_turbine", {"order_kw": 150, "power_kw": read(0)}, UNCONFIRMED, "Far from its order: Gas turbine"),
        ("grid", {"power_kw": read(5000)}, ATTENTION, "Above its import limit: Grid"),
        ("battery", {"power_kw": read(1, LONG_AGO)}, ATTENTION, "No reading in the last 5 minutes: Battery"),
        ("battery", {"power_kw": None}, UNCONFIRMED, "since the dispatcher started: Battery"),
    ],
)
def test_all_is_not_well_while_a_device_is_in_doubt(room, device, told, heading, doubt):
    room.readings[device] = told
    assert re.match(f"{heading}.*{doubt}", words(room.get(), "state"))


@pytest.mark.parametrize(("changes", "doubt"), [({"setpoints": None}, "No setpoints"), ({"loads": {}}, "Heat load")])
def test_nor_without_setpoints_or_meters(room, changes, doubt):
    room.changes = changes
    assert re.match(f"{UNCONFIRMED}.*{doubt}", words(room.get(), "state"))


def test_nor_without_the_journal(room):
    room.journal = None
    assert words(room.get(), "state").startswith(UNCONFIRMED)


def test_a_unit_need_not_follow_a_shadow_order_or_a_balancing_one(room):
    room.readings["gas_boiler"] = {"order_kw": 0, "power_kw": read(90)}
    assert words(room.get(), "state").startswith("All is well")
    room.readings["gas_turbine"], room.changes["mode"] = {"order_kw": 150, "power_kw": read(0)}, "shadow"
    assert words(room.get(), "state").startswith("All is well")


def test_an_old_reading_is_not_shown_as_the_present_one(room):
    room.readings["battery"] = {"order_kw": -12, "power_kw": read(7.7), "soc": read(0.42)}
    assert "Battery −12.0 kW plan · charging 7.7 kW 42% 21:40" in words(room.get(), "now")
    room.readings["battery"] |= {"power_kw": read(7.7, LONG_AGO), "soc": read(0.42, LONG_AGO), "heard_at": LONG_AGO}
    assert re.search(r"Battery \(12\) .*charging – – 21:18 \(22 min ago\)", words(room.get(), "now"))
    metrics = room.get("metrics").text
    assert 'dispatcher_order_watts{device="battery"} -12000.0' in metrics
    assert re.findall(r'dispatcher_level_ratio{device="(\w+)"', metrics) == ["heat_store"]


@pytest.mark.parametrize(
    ("expected_kw", "heading", "text"),
    [
        (97, "All is well", "no further excess charge"),
        (99, ATTENTION, "Close to an excess charge"),
        (101, ATTENTION, "Heading for an excess charge"),
        (None, UNCONFIRMED, "no fresh reading"),
    ],
)
def test_the_contract_is_warned_of_before_it_is_passed(room, expected_kw, heading, text):
    room.changes["demand"] = DemandStatus(**DEMAND, expected_kw=expected_kw, month_peak_kw=90, peaks_kw={})
    reply = room.get()
    assert words(reply, "state").startswith(heading)
    assert re.search(f"{text}.*so far 80.0 kW.*peak 90.0 kW Contract, peak hours 100.0 kW", words(reply, "now"))


def test_a_gap_in_the_grid_meter_is_not_zero(room):
    gaps = DEMAND | {"quarter_kw": None, "quarter_gap_s": 600, "month_gaps": 3}
    room.changes["demand"] = DemandStatus(**gaps, expected_kw=None, month_peak_kw=None, peaks_kw={})
    assert re.search("so far not measured.*10 min of this quarter.*this month: 3", words(room.get(), "now"))


def test_made_up_loads_get_a_banner(room, nightly):
    assert "Made-up data" not in room.get().text
    stored = nightly[TOMORROW]
    forecast = stored.inputs.forecast.model_copy(update={"made_up_loads": True})
    room.add(replace(stored, inputs=stored.inputs.model_copy(update={"forecast": forecast})).numbered(2**31))
    assert "Made-up data A plan here rests on made-up loads" in words(room.get())


def test_any_hour_has_its_reasons_and_a_past_one_what_was_sent(room, nightly):
    plan, at = nightly[TODAY].plan, NOW.replace(hour=9, minute=10)
    step = plan.step_at(at)
    sent = SetpointRound(
        at=int(at.timestamp()),
        plan_id=plan.plan_id,
        source="realtime",
        power_kw={"grid": 321, "battery": step.battery_kw},
        figures={"electric_load_kw": 444, "heat_load_kw": step.heat_load_kw},
    )
    room.journal.add_setpoints([sent])
    assert re.match(r"Why, from 21:00 to 22:00 Gas turbine .* NTD/kWh", words(room.get(), "why"))
    assert re.search(
        r"09:00 to 10:00 .*At 09:10 real time solved again from the meters. Electric load was 444 kW, against [\d.]+ "
        r"forecast. Grid was sent 321 kW, not the planned [−\d.]+ The plan's",
        words(room.get(f"day?date={TODAY}&at=09:11"), "why"),
    )
    assert "What was sent" not in room.get(f"day?date={TODAY}&at=09:20").text
    assert "14:00 至 15:00" in words(room.get(f"plans/{nightly[TOMORROW].plan.plan_id}?at=14:30&lang=zh"), "why")
    assert room.get(f"day?date={TODAY}&at=25:00").status_code == 400


def test_the_diagram_works_out_what_units_recover_and_draw():
    plant = site(grid(), replace(TURBINE, name="a" * 38 + "_2"), CHILLER, store())
    devices = dict(zip([*plant.units, "grid"], (Flow(80), Flow(100), Flow(-30, False), Flow(None)), strict=True))
    loads = {"electricity": 125, "cooling": None}
    drawn = plant_diagram(plant, Flows(devices, loads, includes_chillers=True), "en")
    assert re.findall(r">([^<]+)</text>", drawn) == [
        *("Electricity", "Heat", "Cooling", "aaaaaaaaaa…a_2", "80", "≈40", "Electric chiller", "≈25", "100"),
        *("Battery", "(30)", "Grid", "?", "Load", "≈100", "?"),
    ]
