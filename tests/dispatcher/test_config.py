import dataclasses
import datetime as dt
import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel, TypeAdapter

from dispatcher.cli.common import open_site
from dispatcher.config import Config, load_config, site
from dispatcher.config.explaining import known_keys
from dispatcher.config.plant import build_plant
from dispatcher.config.secrets import read_secret
from dispatcher.config.template import config_text
from forecasts.errors import InputError
from solver.plant import KINDS
from tests.support.reference import REFERENCE, reference_plant
from tests.support.site import site_config, write_site

ROOT = Path(__file__).resolve().parents[2]
MINIMAL = '[site]\nid = "x"\nlatitude = 24\nlongitude = 118\n'
PUMP = "[[heat_pump]]\nmax_kw = 9\ncop = 3\n"


def load_text(folder, text, environment=None):
    path = folder / "config.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(path, environment or {})


def error_of(folder, text, environment=None):
    with pytest.raises(InputError) as raised:
        load_text(folder, text, environment)
    return str(raised.value)


def test_the_reference_site_loads_with_the_promised_defaults():
    config = load_config(REFERENCE / "site.toml")
    plant, expected = build_plant(config), reference_plant()
    assert plant.units == expected.units
    assert dataclasses.replace(plant, converters=expected.converters) == expected
    assert (config.mqtt.host, config.mqtt.port, config.mqtt.protocol) == ("localhost", 1883, "5")
    assert (config.web.host, config.web.port) == ("127.0.0.1", 8080)
    assert (config.operation.mode, config.schedule.plan_at) == ("shadow", dt.time(21))
    assert config.journal.path == REFERENCE / "state" / "dispatcher.sqlite"


def test_the_shipped_configuration_is_the_reference_site(tmp_path):
    assert (ROOT / "config.toml").read_text(encoding="utf-8") == config_text()
    reference = (REFERENCE / "site.toml").read_bytes() + b"[realtime]\nenabled = true\n"
    assert load_text(tmp_path, config_text()) == load_text(tmp_path, reference)


def test_every_commented_example_in_the_shipped_configuration_works(tmp_path):
    text = re.sub(r"^# (\[.*\]$|\w+ = )", r"\1", config_text().replace('preset = "paper"', ""), flags=re.MULTILINE)
    (tmp_path / "config.toml").write_text(text, encoding="utf-8")
    config = open_site(tmp_path / "config.toml")
    assert config.gas_turbine[0].part_load and config.outages and config.reserve.renewables_share and config.mqtt.tls


def test_pv_and_wind_defaults_are_the_models_own(tmp_path):
    config = site_config(tmp_path)
    for model in (site.pv_array(config), site.wind_turbine(config)):
        for field in dataclasses.fields(model):
            assert field.default in (dataclasses.MISSING, getattr(model, field.name)), field.name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp950"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_it_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    saved = config_text().replace("\n", newline).encode(encoding)
    assert load_text(tmp_path, saved) == load_text(tmp_path, config_text())


def test_a_stored_configuration_comes_back_the_same(tmp_path):
    config = site_config(
        tmp_path,
        loads={"history": "loads.csv", "columns": {"electric_kw": "總用電"}},
        gas_turbine={"part_load": [[0.5, 0.3]]},
        outages=[{"device": "grid", "start": "2027-01-05T08:00", "end": "2027-01-05T09:00+08:00"}],
    )
    assert config.loads.history == tmp_path / "loads.csv"
    assert Config.model_validate_json(config.model_dump_json()) == config


def test_the_hospital_loads_and_its_units_are_overridden_by_name():
    environment = {"DISPATCHER_GAS_TURBINE__ENGINE_2__MAX_KW": "333", "DISPATCHER_HEAT_PUMP__COP": "4"}
    config = load_config(REFERENCE / "hospital.toml", environment)
    units = build_plant(config).units
    assert (units["engine_1"].max_kw, units["engine_2"].max_kw, units["heat_pump"].efficiency) == (500, 333, 4)
    assert (len(units), units["chiller_1"].min_kw, units["cold_store"].carrier) == (10, 350, "cooling")
    assert Config.model_validate_json(config.model_dump_json()) == config
    for name, words in [
        ("DISPATCHER_GAS_TURBINE__MAX_KW", "name one of: engine_1, engine_2"),
        ("DISPATCHER_GAS_TURBINE__ENGINE_3__MAX_KW", "name one of: engine_1, engine_2"),
        ("DISPATCHER_GAS_TURBINE__ENGINE_2__MAX_KWW", "Did you mean max_kw"),
    ]:
        with pytest.raises(InputError, match=f"{name}.*{words}"):
            load_config(REFERENCE / "hospital.toml", {name: "1"})


def test_the_environment_overrides_keys(tmp_path):
    environment = {
        "DISPATCHER_MQTT__PORT": "8883",
        "DISPATCHER_MQTT__TLS": "true",
        "DISPATCHER_SITE__ID": "007",
        "DISPATCHER_SCHEDULE__PLAN_AT": "9:30",
        "DISPATCHER_LOADS__TYPICAL__HEAT_MEAN_KW": "12.5",
        "DISPATCHER_CALENDAR__HOLIDAYS": "[2027-03-08]",
        "DISPATCHER_HOME": "not an override",
    }
    config = load_text(tmp_path, MINIMAL, environment)
    assert (config.mqtt.port, config.mqtt.tls, config.site.id) == (8883, True, "007")
    assert (config.schedule.plan_at, config.loads.typical.heat_mean_kw) == (dt.time(9, 30), 12.5)
    assert config.calendar.holidays == (dt.date(2027, 3, 8),)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("DISPATCHER_MQTT__PORT", "many", "integer"),
        ("DISPATCHER_MQTT__PROT", "1", "Did you mean port?"),
        pytest.param("DISPATCHER_CALENDAR__HOLIDAYS", "[" * 5000, "as in TOML", id="endless list"),
    ],
)
def test_a_bad_override_names_its_variable(tmp_path, name, value, words):
    message = error_of(tmp_path, MINIMAL + "[mqtt]\nport = 1\n", {name: value})
    assert name in message and words in message


@pytest.mark.parametrize(
    ("addition", "place", "words"),
    [
        ("[battery]\ncapacity_kwh = 9\nmin_sco = 0.1", "line 7: battery.min_sco", "Did you mean min_soc?"),
        ("[batery]\ncapacity_kwh = 9", "line 5: batery", "Did you mean battery?"),
        ('[mqtt]\nplan_at = "20:00"', "line 6", "schedule.plan_at"),
        ("[battery]\nmin_soc = 0.1", "line 5: battery.capacity_kwh", "add it"),
        ("[battery]\ncapacity_kwh = 9\nmin_soc = 10", "line 7", "less than or equal to 1"),
        ("[battery]\ncapacity_kwh = nan", "line 6", "battery.capacity_kwh"),
        ("[battery]\ncapacity_kwh = true", "line 6", "write a number"),
        ("[battery]\ncapacity_kwh = 9\nmax_soc = 0.2", "line 5", "final_soc is above max_soc"),
        ("[battery]\ncapacity_kwh = 9,5", "line 6", "not valid TOML"),
        pytest.param("[battery]\ncapacity_kwh = " + "9" * 5000, "config.toml", "not valid TOML", id="endless number"),
        ('[loads]\nhistory = "D:\\new\\table.csv"', "line 6", "single quotes"),
        ("[loads]\nhistory = 5", "line 6", "path, in quotes"),
        ('[schedule]\nplan_at = "25:00"', "line 6", '"23:59"'),
        ("[objective]\ncost = 0\nco2 = 0\nenergy_utilization = 0", "line 5", "raise at least one"),
        ('[operation]\nmode = "live"', "config.toml", "set loads.history"),
        ("[gas_boiler]\nmax_kw = 1\nefficiency = 0.9", "config.toml", "[gas] is missing"),
        ("[grid]\nmax_import_kw = 1", "config.toml", "[tariff] is missing"),
        ("[ice_store]\ncapacity_kwh = 9", "line 5: ice_store", "battery, heat_store, cold_store"),
        ("[fuel_cell]\nmax_kw = 9", "line 5: fuel_cell", "The kinds of unit are: gas_turbine"),
        ("[[battery]]\ncapacity_kwh = 9\n" * 2, "config.toml", "named battery, in [battery] and [battery]: give each"),
        (PUMP + 'name = "A"\n[battery]\ncapacity_kwh = 9\nname = "a"', "config.toml", "two units are named a"),
        (PUMP + PUMP + 'name = "b"\nmin_kw = -1', "line 12: heat_pump[2].min_kw", "greater than or equal to 0"),
        (PUMP + 'name = "roof/#"', "line 8: heat_pump[1].name", "MQTT topics"),
        (PUMP + 'name = ""', "line 8", "MQTT topics"),
        *(
            (PUMP + f'name = "{name}"', "config.toml", "already has a meaning: use any name but")
            for name in ("grid", "loads", "renewables", "PV", "wind", "battery", "heat", "curtailed", "dispatcher")
        ),
        (PUMP + "cop_by_temperature = [[20, 4], [5, 3]]", "line 5", "rising temperatures"),
        (PUMP + "part_load = [[0.9, 1]]", "line 5", "[share of max_kw, cop]"),
        ("[gas_chiller]\nmax_kw = 1\ncop = 1", "config.toml", "[gas] is missing, and gas_chiller needs it"),
        (
            PUMP + 'name = "roof"\n[[outages]]\ndevice = "heat_pump"\nstart = 2027-01-05\nend = 2027-01-06',
            "config.toml",
            "name one of: roof",
        ),
        ('[mqtt]\nca_file = "ca.pem"', "line 5", "tls = true"),
        ('[mqtt]\nhost = "broker:1883"', "line 6", "mqtt.port"),
        ('[[outages]]\ndevice = "grid"\nstart = 2027-01-05\nend = 2027-01-06', "config.toml", "does not have"),
        (
            '[[tariff.periods]]\nstart = 0\nend = 7\nbuy_price = 1\n[[tariff.periods]]\nstart = "07:30"',
            "line 10: tariff.periods[2].start",
            "on the hour",
        ),
    ],
)
def test_a_fault_is_named_with_its_place_and_fix(tmp_path, addition, place, words):
    message = error_of(tmp_path, MINIMAL + addition)
    assert message.startswith(str(tmp_path / "config.toml"))
    assert place in message and words in message


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"site": {"id": "a/#"}}, "MQTT topics"),
        ({"site": {"timezone": "Taipei"}}, "IANA"),
        ({"gas_turbine": {"start_cost": 5}}, "min_kw above 0"),
        ({"gas_turbine": {"part_load": [[0.5, 0.3], [0.4, 0.3]]}}, "rising shares"),
        ({"gas_turbine": {"part_load": [[0.9, 0.1]]}}, "less fuel"),
        ({"tariff": {"preset": "taipower"}}, "taipower-low-voltage-two-stage"),
        ({"tariff": {"preset": None, "periods": [{"start": 0, "end": 23, "buy_price": 1}]}}, "23"),
        ({"loads": {"units": {"heat_kw": "horses"}}}, "MMBtu/h"),
        ({"calendar": {"country": "Narnia"}}, "Narnia"),
        ({"outages": [{"device": "grid", "start": "2027-01-05T08:00", "end": "2027-01-05T08:00"}]}, "after it starts"),
    ],
)
def test_values_that_make_no_sense_are_refused(tmp_path, sections, words):
    with pytest.raises(InputError, match=r"config\.toml") as raised:
        open_site(write_site(tmp_path, **sections))
    assert words in str(raised.value)


@pytest.mark.parametrize(
    ("addition", "words"),
    [
        ('[mqtt]\npassword = "hush-hush"', "MQTT_PASSWORD"),
        ('[alarms]\nnotify_urls = ["json://127.0.0.1/hush-hush"]', "NOTIFY_URLS"),
        ('[weather]\napi_key = "hush-hush"', "CWA_API_KEY"),
        ('[weather]\nbase_url = "http://127.0.0.1/?Authorization=hush-hush"', "CWA_API_KEY"),
        ('[weather]\nbase_url = "http://me:hush-hush@127.0.0.1/"', "user name"),
    ],
)
def test_a_secret_in_the_file_is_refused_and_not_repeated(tmp_path, addition, words):
    message = error_of(tmp_path, MINIMAL + addition)
    assert words in message and "hush" not in message


def test_secrets_come_from_a_variable_or_a_file(tmp_path):
    (tmp_path / "key").write_bytes(b"\xef\xbb\xbfhush \r\n")
    assert read_secret("MQTT_PASSWORD", {"MQTT_PASSWORD_FILE": str(tmp_path / "key")}) == "hush "
    assert read_secret("CWA_API_KEY", {"CWA_API_KEY": "hush"}) == "hush"
    assert read_secret("CWA_API_KEY", {}) is None
    with pytest.raises(InputError, match="CWA_API_KEY_FILE") as raised:
        read_secret("CWA_API_KEY", {"CWA_API_KEY_FILE": "hush"})
    assert "hush" not in str(raised.value)


def field_of(key):
    model = Config
    for name in key.split("."):
        field = model.model_fields[name]
        kinds = (field.annotation, *get_args(field.annotation))
        model = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
    return field


def test_the_manual_lists_every_key_with_its_default():
    converters = [kind for kind, facts in KINDS.items() if facts.source]
    groups = {"<unit>": KINDS, "<converter>": converters, "<store>": KINDS.keys() - set(converters)}
    groups["<cop>"] = ("heat_pump", "absorption_chiller", "electric_chiller", "gas_chiller")
    page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    documented = {
        f"{name}.{key}": default
        for section, key, default in re.findall(r"^\| `([<>\w]+)\.([\w.]+)` \| (.+?) \|", page, flags=re.MULTILINE)
        for name in groups.get(section, (section,))
    }
    assert set(documented) == {key for key, is_section in known_keys().items() if not is_section}
    for key, text in documented.items():
        field = field_of(key)
        assert field.is_required() == (text == "required"), key
        if text == "none":
            assert field.get_default(call_default_factory=True) in (None, {}), key
        elif text not in ("required", "its kind"):
            value = tomllib.loads(f"value = {text.strip('`')}")["value"]
            assert TypeAdapter(field.annotation).validate_python(value) == field.default, key


def test_the_manuals_examples_load(tmp_path):
    page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    examples = "".join(re.findall(r"```toml\n(.*?)```", page, flags=re.DOTALL))
    (tmp_path / "config.toml").write_text(MINIMAL + "[grid]\nmax_import_kw = 9\n" + examples, encoding="utf-8")
    config = open_site(tmp_path / "config.toml")
    assert len(config.tariff.periods) == 2 and config.outages[0].device == "grid"
    assert config.devices == ("chiller_1", "chiller_2", "grid")


def test_a_byte_of_no_known_encoding_is_named_by_its_line(tmp_path):
    assert "line 5: not UTF-8" in error_of(tmp_path, MINIMAL.encode() + b"# 20 \xb0\n")
