"""Roles and vented heat, on a plant with several units of a kind."""

import datetime as dt

import pytest

from dispatcher.config import load_config
from dispatcher.config.plant import build_plant
from dispatcher.mqtt.orders import step_orders
from dispatcher.records.plan import Step, UnitStep
from tests.support.reference import REFERENCE

PLANT = build_plant(load_config(REFERENCE / "hospital.toml", {}))


def orders(running, **changes):
    step = Step(
        **dict.fromkeys((key for key, field in Step.model_fields.items() if field.is_required()), 0)
        | {"start": dt.datetime(2027, 7, 1, tzinfo=dt.UTC), **changes},
        units={name: UnitStep(power_kw=running.get(name, 0)) for name in PLANT.units},
    )
    return step_orders(PLANT, step)


@pytest.mark.parametrize(
    ("out", "running", "balancing"),
    [
        ("", {"engine_1": 300, "chiller_1": 400}, "grid gas_boiler chiller_2"),
        ("gas_boiler chiller_2", {"chiller_1": 400}, "grid heat_pump chiller_1"),
        ("chiller_2", {}, "grid gas_boiler gas_chiller"),
        ("grid", {"engine_1": 300, "engine_2": 200}, "engine_1 gas_boiler chiller_2"),
        ("grid", {"engine_2": 200}, "engine_2 gas_boiler chiller_2"),
        ("grid", {}, "engine_1 gas_boiler chiller_2"),
        ("grid engine_1", {}, "engine_2 gas_boiler chiller_2"),
        ("grid engine_1 engine_2 gas_boiler heat_pump", {}, "chiller_2"),
    ],
)
def test_one_device_balances_each_carrier(out, running, balancing):
    sent = orders(running, unavailable=out.split())
    assert {device for device, order in sent.items() if order["role"] == "balance"} == set(balancing.split())


def test_vented_heat_is_shared_by_the_heat_that_each_engine_recovers():
    # They recover 410 / 0.41 * 0.59 * 0.72 and 185 / 0.37 * 0.63 * 0.72 kW, which is as 590 to 315.
    sent = orders({"engine_1": 410, "engine_2": 185}, heat_vented_kw=90.5)
    assert {name: order["heat_vented_kw"] for name, order in sent.items() if "heat_vented_kw" in order} == {
        "engine_1": 59,
        "engine_2": 31.5,
    }
