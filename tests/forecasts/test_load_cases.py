"""Made-up exports of each kind, and faulty histories, through the configuration and the commands."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dispatcher.cli.load_trial import try_planning
from dispatcher.config import load_config, site
from dispatcher.daemon.history import HistoryFile
from dispatcher.planning.forecast import forecast_day
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.history import with_telemetry
from dispatcher.planning.renewables import modelled_kw
from dispatcher.records.readings import LOAD_COLUMNS
from forecasts.climate import climate_weather
from forecasts.errors import InputError
from forecasts.loads.sample import sample_loads
from forecasts.loads.units import LOADS

CASES = Path(__file__).parent / "cases"
NAMES = sorted(path.name for path in (CASES / "loads").iterdir() if path.is_dir())
DAY = dt.date(2026, 4, 16)
HOURS = pd.date_range(end="2026-04-14 23:00", periods=28 * 24, freq="h", tz="Asia/Taipei", name="timestamp")
HISTORY = sample_loads(HOURS)[list(LOADS)]
NOW = (HOURS[-1] + pd.Timedelta(hours=1)).to_pydatetime()
NOWHERE = '[weather]\nbase_url = "http://127.0.0.1:1"\nretries = 0\n[mqtt]\nhost = "127.0.0.1"\nport = 1\n'


@pytest.fixture
def configure(tmp_path):
    def configure(keys="", zone="Asia/Taipei"):
        text = (CASES / "loads/site.toml").read_text().replace("[site]", f'[site]\ntimezone = "{zone}"')
        (tmp_path / "config.toml").write_text(f"{text}\n{NOWHERE}\n{keys}", encoding="utf-8")
        return load_config(tmp_path / "config.toml", environment={})

    return configure


@pytest.fixture
def with_history(configure, tmp_path):
    def with_history(table, keys="", **options):
        table.to_csv(tmp_path / "history.csv")
        return configure(f'[loads]\nhistory = "history.csv"\n{keys}', **options)

    return with_history


def case(name):
    folder = CASES / "loads" / name
    keys = folder / "keys.toml"
    return next(folder.glob("input*")), keys.read_text(encoding="utf-8") if keys.exists() else "", folder / "clean.csv"


def forecast(config):
    weather = climate_weather(site.location(config), pd.date_range(HOURS[0], periods=31 * 24, freq="h"))
    return forecast_day(config, DAY, ForecastInputs(known_at=NOW, weather=weather, history=site.read_history(config)))


def loads_of(forecast):
    return np.array([(hour.electric_load_kw, hour.heat_load_kw, hour.cooling_load_kw) for hour in forecast.hours])


@pytest.mark.parametrize("name", NAMES)
def test_a_case_reads_as_its_clean_file(configure, name):
    given, keys, clean = case(name)
    expected = site.read_load_file(configure(), clean).day(DAY)
    table = site.read_load_file(configure(keys), given)
    pd.testing.assert_frame_equal(table.day(DAY).hours, expected.hours, atol=0.005, check_freq=False)
    assert table.notes == ()


@pytest.mark.parametrize(
    ("name", "keys", "key"),
    [
        ("cumulative-register", '[loads.columns]\nelectric_kw = "電表數值(kWh)"', "loads.counters"),
        ("cumulative-register", "", "loads.columns"),
        ("day-by-row", "", "loads.absent"),
        ("electric-only", "", "loads.absent"),
        ("end-stamps-0100-2400", "", "loads.stamps"),
        ("end-stamps-xx5959", "", "loads.stamps"),
        ("long-format", "", "loads.columns"),
    ],
)
def test_what_a_file_cannot_settle_names_the_key(configure, command, name, keys, key):
    configure(keys)
    status, out, errors = command("plan", "--date", DAY, "--loads", case(name)[0], "--engine", "milp", "--json")
    assert key in (errors if status else json.dumps(json.loads(out)["warnings"]))


def test_replay_takes_a_folder(configure, command):
    configure()
    options = ("--from", DAY, "--to", DAY, "--forecast", "perfect", "--engine", "milp")
    given, _, clean = case("folder-of-files")
    for name, loads in (("given", given), ("clean", clean)):
        assert not command("replay", "--loads", loads, "--out", name, *options)[0]
    assert Path("given/hours.csv").read_bytes() == Path("clean/hours.csv").read_bytes()


def test_a_station_file_may_call_its_temperature_tx(configure):
    given, clean = (site.read_weather_files(configure(), [CASES / f"station-tx/{it}.csv"]) for it in ("input", "clean"))
    pd.testing.assert_frame_equal(given.hours, clean.hours)


def test_an_idle_inverters_draw_goes_by_its_rating(configure):
    config, path = load_config(CASES / "idle-inverter/config.toml", environment={}), CASES / "idle-inverter/day.csv"
    assert site.read_load_file(config, path).day(dt.date(2026, 4, 19)).hours["pv_kw"].iloc[0] == 0
    with pytest.raises(InputError, match=r"'-1.3' in column 'pv_kw' is negative"):
        site.read_load_file(configure("[pv]\nrated_kw = 20"), path).day(dt.date(2026, 4, 19))


def test_heat_as_kwh_today_is_refused_until_it_is_named_a_counter(with_history):
    clean = loads_of(forecast(with_history(HISTORY)))
    counted = HISTORY.assign(heat_kw=HISTORY["heat_kw"].groupby(HOURS.date).cumsum())
    with pytest.raises(InputError, match=r"'heat_kw' .* loads\.counters"):
        forecast(with_history(counted))
    assert loads_of(forecast(with_history(counted, 'counters = ["heat_kw"]'))) == pytest.approx(clean, abs=0.002)


def test_loads_in_watts_make_check_and_plan_ask_for_the_unit(with_history, command):
    with_history(1000 * HISTORY)
    for arguments in (["check"], ["plan", "--date", "2026-04-14", "--loads", "history.csv"]):
        status, out, errors = command(*arguments)
        assert status == 2 and "Check the unit, and set loads.units.electric_kw" in out + errors


@pytest.mark.parametrize("factor", [0.001, 1000])
@pytest.mark.parametrize("loads", [LOADS, ["heat_kw"]])
def test_days_at_another_scale_are_left_out_with_a_warning(with_history, factor, loads):
    scaled, without = HISTORY.copy(), HISTORY.copy()
    scaled.loc[HOURS[-72:], list(loads)] *= factor
    without.loc[HOURS[-72:], list(loads)] = np.nan
    found = forecast(with_history(scaled))
    assert loads_of(found) == pytest.approx(loads_of(forecast(with_history(without))))
    assert sum(note.code == "load_scale_changed" and "loads.units" in note.message for note in found.notes) == len(
        loads
    )


def test_pv_that_is_held_at_a_limit_does_not_scale_the_model(with_history):
    config = with_history(HISTORY, "[pv]\nrated_kw = 75")
    pv_kw = modelled_kw(config, "pv", climate_weather(site.location(config), HOURS))
    notes = forecast(with_history(HISTORY.assign(pv_kw=pv_kw.clip(upper=15)), "[pv]\nrated_kw = 75")).notes
    assert "scaled by 1.00" in next(note.message for note in notes if note.code == "pv_corrected")


def test_plan_warns_of_an_hour_with_one_of_its_four_readings(with_history, command):
    quarters = HISTORY.resample("15min").ffill()
    with_history(quarters.drop(quarters.index[-24 * 8 + 12 : -24 * 8 + 15]))
    for date, expected in (("2026-04-13", True), ("2026-04-12", False)):
        out = command("plan", "--date", date, "--loads", "history.csv", "--engine", "milp", "--json")[1]
        assert ("load_hours_incomplete" in out) == expected


def test_a_site_half_an_hour_off_utc_plans_from_its_file(with_history, command):
    adelaide = HISTORY.tz_localize(None).iloc[-48:]
    with_history(adelaide, zone="Australia/Adelaide")
    out = command("plan", "--date", "2026-04-14", "--loads", "history.csv", "--engine", "milp", "--json")[1]
    assert [step["electric_load_kw"] for step in json.loads(out)["steps"]] == adelaide["electric_kw"][-24:].tolist()


def test_weather_on_other_hours_than_the_sites_names_the_offset(with_history, command):
    with_history(HISTORY, zone="Australia/Adelaide")
    status, _, errors = command("plan", "--date", DAY, "--weather", CASES / "station-tx/clean.csv")
    assert status == 2 and "30 minutes off" in errors and "site.timezone" in errors


def test_a_missing_pv_column_is_named(with_history, command):
    with_history(HISTORY, "[pv]\nrated_kw = 75")
    assert "history.csv has no pv_kw" in command("plan", "--date", "2026-04-14", "--loads", "history.csv")[2]


def test_check_shows_what_it_understood(configure):
    given, keys, _ = case("kwh-per-quarter-hour")
    shown = try_planning(configure(f"[loads]\nhistory = '{given}'\n{keys}"), NOW + dt.timedelta(days=2))
    assert "period: 2026-04-16 00:00 to 2026-04-17 00:00, site time; interval: 15 min" in shown
    assert "heat_kw: mean 15.5 kW, peak hour 40.0 kW; from 'Heat (kWh)', energy for each interval in kWh" in shown
    assert "stamped at the interval's start" in shown


def test_a_main_meter_loses_the_chillers_in_files_and_in_telemetry(with_history):
    main = HISTORY.assign(electric_kw=HISTORY["electric_kw"] + HISTORY["cooling_kw"] / 3)
    config = with_history(main, "electric_includes_chillers = true")
    for table in (site.read_history(config), with_telemetry(config, None, main.reindex(columns=LOAD_COLUMNS))):
        pd.testing.assert_frame_equal(table.hours, HISTORY, atol=1e-5)
    metered = HISTORY.assign(electric_kw=HISTORY["electric_kw"] + 7, chiller_electric_kw=7)
    pd.testing.assert_frame_equal(
        site.read_history(with_history(metered, "electric_includes_chillers = true")).hours, HISTORY
    )
    unsaid = with_history(main.rename(columns={"electric_kw": "總用電"}), 'columns = {electric_kw = "總用電"}')
    assert "loads.electric_includes_chillers" in site.read_history(unsaid).notes[0].message


def test_telemetry_needs_no_readings_of_an_absent_load(configure):
    measured = HISTORY[["electric_kw"]].reindex(columns=LOAD_COLUMNS)
    hours = with_telemetry(configure('[loads]\nabsent = ["heat_kw"]'), None, measured).hours
    assert (hours["heat_kw"] == 0).all() and hours["cooling_kw"].isna().all()


def test_the_daemon_sees_a_file_in_its_folder_change(configure, tmp_path):
    (tmp_path / "months").mkdir()
    HISTORY[:100].to_csv(tmp_path / "months/a.csv")
    history = HistoryFile(configure('[loads]\nhistory = "months"'))
    HISTORY.to_csv(tmp_path / "months/a.csv")
    history.refresh()
    assert len(history.table.hours) == len(HISTORY)


def test_several_chillers_and_a_heat_pump_count_by_their_capacities(configure):
    config = configure("[[heat_pump]]\nname='a'\nmax_kw=20\ncop=4\n[[heat_pump]]\nname='b'\nmax_kw=10\ncop=2")
    facts = site.plant_facts(config)
    assert facts.electric_machines == {"heat_kw": (30, 3), "cooling_kw": (300, 3)}
    heat_kw = 330 + 300 * (1 / 0.35 - 1) * 0.5
    assert facts.capacity_kw == pytest.approx({"electric_kw": 700, "heat_kw": heat_kw, "cooling_kw": 300})


def test_keys_may_be_copied_with_no_break_spaces(configure):
    assert configure('[loads.columns]\nheat_kw\xa0=\u3000"a\xa0b"').loads.columns == {"heat_kw": "a\xa0b"}
