"""What goes out: topics, roles, leases, and the schemas that describe it."""

import datetime as dt
import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from dispatcher.controller import Controller
from dispatcher.mqtt import messages
from dispatcher.mqtt.schemas import MODELS, schema_files
from dispatcher.records.plan import Plan, Step
from dispatcher.records.status import Alarm, Status
from tests.support.link import NOW, ROOT
from tests.support.site import reference_plan, site_config

SCHEMAS = Path(__file__).parents[2] / "deploy" / "schemas"
MACHINES = ["gas_turbine", "gas_boiler", "absorption_chiller", "electric_chiller", "battery", "heat_store", "grid"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return site_config(tmp_path_factory.mktemp("site"), operation={"mode": "live"}, loads={"history": "loads.csv"})


@pytest.fixture(scope="module")
def plan(config):
    return reference_plan(config, date=NOW.date(), revision=7).model_copy(update={"mode": "live"})


def with_steps(plan, **changes):
    return plan.model_copy(update={"steps": tuple(step.model_copy(update=changes) for step in plan.steps)})


def setpoints(config, plan, now=NOW):
    return {m.topic.split("/")[-1]: json.loads(m.payload) for m in messages.setpoint_messages(config, plan, now)}


def test_the_plan_and_each_schedule_are_retained_until_the_day_ends(config, plan):
    sent = messages.plan_messages(config, plan)
    schedules = [f"{ROOT}schedule/{device}/2027-04-15" for device in [*MACHINES, "renewables"]]
    assert [message.topic for message in sent] == [f"{ROOT}plan/2027-04-15", *schedules]
    assert {(m.retain, m.expires_at.isoformat()) for m in sent} == {(True, "2027-04-16T00:00:00+08:00")}
    whole = json.loads(sent[0].payload)
    for device, message in zip(MACHINES, sent[1:], strict=False):
        schedule = json.loads(message.payload)
        for key in ("schema", "site", "date", "plan_id", "revision", "mode", "valid_from", "valid_until"):
            assert schedule[key] == whole[key]
        assert [(step["start"], step["duration_s"], step["power_kw"]) for step in schedule["steps"]] == [
            (step["start"], step["duration_s"], step[f"{device}_kw"]) for step in whole["steps"]
        ]


def test_each_device_gets_the_keys_that_concern_it(config, plan):
    sent = setpoints(config, with_steps(plan, heat_vented_kw=12.5, battery_kwh=50.0))
    common = set(sent["grid"])
    assert common >= {"power_kw", "role", "mode", "plan_id", "revision", "issued_at", "valid_until"}
    assert {device: set(setpoint) - common for device, setpoint in sent.items() if set(setpoint) != common} == {
        "gas_turbine": {"heat_vented_kw"},
        "battery": {"level_kwh", "soc"},
        "heat_store": {"level_kwh", "soc"},
        "renewables": {"curtailed_kw", "output_limit_kw"},
    }
    assert (sent["gas_turbine"]["heat_vented_kw"], sent["battery"]["soc"]) == (12.5, 0.25)


@pytest.mark.parametrize(("curtailed_kw", "limit_kw"), [(0.0, None), (15.0, 35.0), (50.0, 0.0)])
def test_renewables_are_limited_only_when_curtailed(config, plan, curtailed_kw, limit_kw):
    sent = setpoints(config, with_steps(plan, pv_kw=40.0, wind_kw=10.0, curtailed_kw=curtailed_kw))["renewables"]
    assert (sent["curtailed_kw"], sent["output_limit_kw"]) == (curtailed_kw, limit_kw)
    assert sent["power_kw"] == 50 - curtailed_kw


@pytest.mark.parametrize(
    ("absent", "unavailable", "balancing"),
    [
        ((), (), {"grid", "gas_boiler", "electric_chiller"}),
        ((), ("grid",), {"gas_turbine", "gas_boiler", "electric_chiller"}),
        (("grid",), (), {"gas_turbine", "gas_boiler", "electric_chiller"}),
        ((), ("gas_boiler",), {"grid", "electric_chiller"}),
        ((), ("grid", "gas_turbine"), {"gas_boiler", "electric_chiller"}),
    ],
)
def test_roles(config, plan, absent, unavailable, balancing):
    sent = setpoints(config.model_copy(update=dict.fromkeys(absent)), with_steps(plan, unavailable=unavailable))
    assert {device for device, setpoint in sent.items() if setpoint["role"] == "balance"} == balancing


def test_a_site_hears_nothing_for_what_it_lacks_but_clears_every_device(config):
    small = config.model_copy(update={"pv": None, "wind": None, "battery": None})
    assert set(small.plan_devices) == set(MACHINES) - {"battery"}
    clearing = messages.clearing_messages(small, NOW.date())
    assert {(message.payload, message.retain) for message in clearing} == {(b"", True)}
    assert len(clearing) == 9


@pytest.mark.parametrize(
    ("time", "hour", "step_until"),
    [("00:00:00", 0, "15T01"), ("10:59:59.9", 10, "15T11"), ("11:00:00", 11, "15T12"), ("23:59:00", 23, "16T00")],
)
def test_a_setpoint_is_a_lease_of_180_s_on_the_step_in_force(config, plan, time, hour, step_until):
    now = dt.datetime.fromisoformat(f"2027-04-15T{time}+08:00").astimezone(dt.UTC)
    message = messages.setpoint_messages(config, plan, now)[0]
    setpoint = json.loads(message.payload)
    assert (message.topic, message.retain) == (f"{ROOT}setpoint/gas_turbine", False)
    assert (setpoint["power_kw"], setpoint["revision"]) == (plan.steps[hour].gas_turbine_kw, 7)
    assert setpoint["issued_at"] == f"2027-04-15T{time[:8]}+08:00"
    assert setpoint["step_until"] == f"2027-04-{step_until}:00:00+08:00"
    valid_until = dt.datetime.fromisoformat(setpoint["valid_until"])
    assert valid_until == message.expires_at == now.replace(microsecond=0) + dt.timedelta(seconds=180)


def test_no_setpoint_comes_from_a_plan_for_another_time(config, plan):
    assert setpoints(config, plan, plan.valid_until) == {}
    assert setpoints(config, plan, plan.valid_from - dt.timedelta(seconds=1)) == {}


def test_a_setpoint_is_live_only_if_both_plan_and_site_are(config, plan, tmp_path):
    assert setpoints(config, plan)["grid"]["mode"] == "live"
    assert setpoints(config, plan.model_copy(update={"mode": "shadow"}))["grid"]["mode"] == "shadow"
    assert setpoints(site_config(tmp_path), plan)["grid"]["mode"] == "shadow"


def test_the_shipped_schemas_are_current():
    shipped = {path.name: path.read_text(encoding="utf-8") for path in SCHEMAS.iterdir()}
    assert shipped == schema_files(), "run: .venv/bin/python -m dispatcher.mqtt.schemas deploy/schemas"


def test_real_messages_meet_their_schemas(config, plan):
    alarm = Alarm(code="ack_missing", severity="warning", message="No answer.", device="grid", since=NOW)
    status = Status(state="online", site="xikou", mode="live", time=NOW, healthy=True, alarms=(alarm,))
    controller, (whole, *schedules) = Controller("xikou", "gas_turbine"), messages.plan_messages(config, plan)
    loads = {"time": "2027-04-15T10:00:00", "electric_kw": 100, "meter": "M1"}
    by_schema = {
        "plan": [whole],
        "schedule": schedules,
        "setpoint": messages.setpoint_messages(config, plan, NOW),
        "status": [messages.status_message(config, status), messages.offline_message(config, NOW)],
        "ack": [controller.receive(schedules[0].topic, schedules[0].payload, NOW)],
        "telemetry-device": [controller.telemetry(NOW, power_kw=5, soc=0.5, available=True)],
        "telemetry-loads": [messages.Message("", json.dumps(loads).encode())],
    }
    assert {f"{name}.schema.json" for name in by_schema} == set(schema_files())
    for name, sent in by_schema.items():
        schema = json.loads((SCHEMAS / f"{name}.schema.json").read_text(encoding="utf-8"))
        Draft202012Validator.check_schema(schema)
        validator = Draft202012Validator(schema)
        for message in sent:
            validator.validate(json.loads(message.payload))
        assert not validator.is_valid({})


def test_the_manual_has_valid_examples_and_every_key_of_a_plan():
    manual = (SCHEMAS.parents[1] / "docs" / "controllers.md").read_text(encoding="utf-8")
    examples = re.findall(r"```json\n(.*?)```", manual, re.DOTALL)
    for name, example in zip(("schedule", "setpoint", "ack", "telemetry-device"), examples, strict=True):
        parsed = MODELS[name].model_validate_json(example)
        assert json.loads(parsed.model_dump_json(exclude_unset=True)) == json.loads(example)
    keys = {field.alias or name for model in (Plan, Step) for name, field in model.model_fields.items()}
    assert {key for key in keys if f"`{key}`" not in manual} == set()
