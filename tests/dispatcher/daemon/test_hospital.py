"""A plant with several named units of a kind. Its loads are made up."""

import datetime as dt
import json
from contextlib import ExitStack

import pytest

from dispatcher.charts.day import ChartDay, day_charts, flows
from dispatcher.config.plant import build_plant
from dispatcher.controller import Controller
from dispatcher.records.plan import Plan
from solver.plant.units import LOAD_NAMES
from tests.support.broker import Subscriber
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.shipped_broker import ShippedMosquitto
from tests.support.simulation import ROOT, Simulation, write_history
from tests.support.site import HOSPITAL

ENGINES = ("engine_1", "engine_2")
SCALE = 8


@pytest.fixture
def sections(tmp_path):
    return HOSPITAL | write_history(tmp_path, "2027-03-09", scale=SCALE)


@pytest.fixture
def hospital(tmp_path, sections):
    simulation = Simulation(tmp_path, "2027-03-09 19:00", **sections)
    yield simulation
    simulation.stop()


def scheduled(site):
    return {topic.split("/")[1] for topic in site.broker.retained if topic.startswith("schedule/")}


def test_one_engine_goes_out_and_the_other_carries_on(tmp_path):
    with ExitStack() as stack:
        broker = stack.enter_context(ShippedMosquitto(tmp_path, *ENGINES))
        cwa = stack.enter_context(CwaServer(forecast_of_now()))
        live = write_history(tmp_path, dt.datetime.now(dt.UTC).date(), scale=SCALE)
        # With a weak grid an engine must run, whatever today's prices are.
        weak = {"grid": {"max_import_kw": 200}, "mqtt": broker.section("dispatcher")}
        path = write_noon_site(tmp_path, broker, cwa, **HOSPITAL, **live, **weak)
        viewer, first, second = (stack.enter_context(Subscriber(broker, username=u)) for u in ("viewer", *ENGINES))
        daemon = stack.enter_context(DaemonProcess(path, MQTT_PASSWORD=broker.users["dispatcher"]))

        before = first.wait_for(ROOT + "setpoint/engine_1").json
        assert before["power_kw"] >= 250
        out = Controller("xikou", "engine_1").telemetry(dt.datetime.now(dt.UTC), power_kw=0.0, available=False)
        assert first.publish(out.topic, out.payload)

        def newer(message):
            return message.json["revision"] > before["revision"]

        assert first.wait_for(ROOT + "setpoint/engine_1", newer).json["power_kw"] == 0
        assert second.wait_for(ROOT + "setpoint/engine_2", newer).json["power_kw"] >= 175
        plan = Plan.model_validate(viewer.wait_for(f"{ROOT}plan/{daemon.today}", newer).json)
        assert {(step.unavailable, step.units["engine_1"].power_kw) for step in plan.steps} == {(("engine_1",), 0)}
        assert all(step.gas_turbine_kw == step.units["engine_2"].power_kw for step in plan.steps)
        schedule = second.wait_for(f"{ROOT}schedule/engine_2/{daemon.today}", newer)
        ack = Controller("xikou", "engine_2").receive(schedule.topic, schedule.payload, dt.datetime.now(dt.UTC))
        assert second.publish(ack.topic, ack.payload)
        daemon.wait_for_status(
            lambda status: (
                [a.device for a in status.plans[0].acknowledgements if a.status == "accepted"] == ["engine_2"]
            ),
            "engine_2's answer",
        )
        assert daemon.wait_for_alarm("device_unavailable").device == "engine_1"
        assert not first.catch_up().received(ROOT + "setpoint/engine_2")
        assert daemon.stop() == 0


def test_a_replan_starts_from_each_units_own_telemetry(hospital):
    hospital.start().advance(minutes=10)
    for _ in range(2):  # readings so far from the orders have to last
        hospital.advance(seconds=1).report("cold_store", soc=0.5)
        hospital.report("chiller_1", power_kw=400)
        hospital.report("engine_2", power_kw=2)
    hospital.report("gas_boiler", available=False)
    start = hospital.advance(seconds=1).broker.plan(hospital.today).initial

    assert start.cold_store_kwh == start.units["cold_store"].level_kwh == pytest.approx(3000, abs=1)
    assert (start.units["chiller_1"].power_kw, start.units["engine_2"].power_kw) == (400, 0)
    assert hospital.broker.seen("setpoint/heat_pump")[-1]["role"] == "balance"


def test_the_charts_show_each_unit_and_add_up_to_the_loads(hospital, sections):
    hospital.configure(**sections, heat_pump={"cop_by_temperature": [[0, 2], [40, 3]]})
    plan = hospital.start().jump_to("2027-03-09 21:00").tick().broker.plan(hospital.tomorrow)
    day = ChartDay(plan.model_dump()["steps"], build_plant(hospital.config), hospital.config.zone)
    assert day.power_kw("heat_pump").any()
    for carrier, name in LOAD_NAMES.items():
        assert sum(flows(day, carrier).values()) == pytest.approx(day.column(f"{name}_load_kw"), abs=0.02)
    assert '<span class="gas_turbine shade1">engine_2</span>' in day_charts(day)


@pytest.mark.parametrize("hidden", [False, True], ids=["the broker shows its topics", "it hides them"])
def test_the_schedules_of_a_renamed_unit_are_cleared(hospital, sections, hidden):
    if hidden:
        hospital.broker.held_revisions, hospital.broker.held_devices = lambda _: {}, lambda _: set()
    hospital.start()
    assert scheduled(hospital) == set(hospital.config.plan_devices)

    hospital.advance(minutes=1).restart(**sections, battery={"name": "電池"})
    assert scheduled(hospital) == set(hospital.config.plan_devices) >= {"電池", *ENGINES}
    assert json.loads(hospital.broker.retained[f"schedule/電池/{hospital.today}"][0])["device"] == "電池"

    hospital.stop()
    hospital.configure(**sections)
    hospital.jump_to("2027-03-10 20:00").start()
    assert {topic[-10:] for topic in hospital.broker.retained if "/" in topic} == {"2027-03-10"}
