import datetime as dt
import json
from dataclasses import replace

import pandas as pd
import pytest

from dispatcher.config import Config, site
from dispatcher.planning.forecast import forecast_day, past_hours
from dispatcher.planning.forecast_inputs import ForecastInputs
from dispatcher.planning.planner import make_plan
from dispatcher.planning.problem import configured_start
from dispatcher.planning.renewables import modelled_kw
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.plan import Plan, Start, next_revision
from forecasts.climate import climate_weather
from forecasts.cwa.reply import parse_reply
from forecasts.cwa.sample import sample_reply
from forecasts.loads.file import read_loads
from forecasts.loads.sample import sample_loads
from forecasts.weather import day_hours
from forecasts.weather_files import read_weather
from solver.topsis import ROUNDING, TIE
from tests.support.reference import EXPECTED, SEASONS
from tests.support.site import reference_inputs, reference_plan, site_config

EVENING = dt.datetime.fromisoformat("2027-04-15T21:00+08:00")
MACHINES = ["gas_turbine", "gas_boiler", "absorption_chiller", "electric_chiller", "battery", "heat_store"]
DATE = dt.date(2027, 4, 16)


def plan_of(config, inputs, **changes):
    return make_plan(config, inputs.model_copy(update=changes), now=EVENING, revision=7)


def plan_from(config, knowledge, date=DATE):
    forecast = forecast_day(config, date, knowledge)
    return plan_of(config, PlanInputs(forecast=forecast, start=configured_start(config), engine="milp", seed=0))


def warnings_of(plan, code):
    return [warning.message for warning in plan.warnings if warning.code == code]


def reply(config, issued_at=EVENING):
    township = config.weather.township
    return parse_reply(sample_reply(issued_at, township), site.location(config), township, "a made-up reply")


def history(folder, days=60, **columns):
    hours = pd.date_range(end=EVENING, periods=24 * days, freq="h").tz_convert("Asia/Taipei")
    table = sample_loads(hours)[["electric_kw", "heat_kw", "cooling_kw"]].assign(**columns)
    table.to_csv(folder / "history.csv", index_label="timestamp")
    return read_loads(folder / "history.csv", "Asia/Taipei")


@pytest.mark.parametrize("season", SEASONS)
def test_a_reference_day_reaches_its_known_optimum(tmp_path, season):
    config = site_config(tmp_path)
    plan, expected = plan_of(config, reference_inputs(config, season, engine="sso-de")), EXPECTED[season]
    assert plan.solver.ideal.model_dump() == pytest.approx(expected["ideal"], rel=1e-4)
    assert plan.solver.anti_ideal.model_dump() == pytest.approx(expected["anti_ideal"], rel=1e-4)
    assert plan.solver.score == pytest.approx(expected["best_score"], abs=1e-4)
    assert plan.solver.search_score <= min(plan.solver.score + TIE + ROUNDING, plan.solver.score_bound)
    assert plan.solver.score <= plan.solver.score_bound
    assert (plan.quality, plan.warnings, len(plan.steps)) == ("normal", (), 24)


def test_the_json_has_the_promised_names_and_reads_back(tmp_path):
    plan = reference_plan(site_config(tmp_path))
    document = json.loads(plan.model_dump_json())
    assert (document["schema"], document["site"], document["date"]) == (1, "xikou", "2019-04-16")
    assert (document["valid_from"], document["valid_until"]) == (
        "2019-04-16T00:00:00+08:00",
        "2019-04-17T00:00:00+08:00",
    )
    assert {"plan_id", "revision", "mode", "created_at", "quality", "warnings", "objectives"} < set(document)
    step = document["steps"][7]
    assert (step["start"], step["duration_s"], step["buy_price"]) == ("2019-04-16T07:00:00+08:00", 3600, 3.33)
    assert (step["electric_load_kw"], step["pv_kw"], step["temperature_c"]) == (100, 20.1, None)
    assert all(value == round(value, 3) for name, value in step.items() if name.endswith(("_kw", "_kwh")))
    assert Plan.model_validate_json(plan.model_dump_json()) == plan


def test_stored_inputs_give_the_same_plan(tmp_path):
    config = site_config(tmp_path, solver={"evaluations": 3000})
    inputs = reference_inputs(config, "summer", engine="sso-de")
    again = plan_of(
        Config.model_validate_json(config.model_dump_json()), PlanInputs.model_validate_json(inputs.model_dump_json())
    )
    assert again == plan_of(config, inputs)


def test_a_replan_starts_now_with_a_short_step(tmp_path):
    config = site_config(tmp_path)
    now = dt.datetime.fromisoformat("2027-04-16T05:45:00.7+00:00")
    start = Start(battery_kwh=150, heat_store_kwh=10, source="telemetry")
    plan = plan_of(config, reference_inputs(config, date=DATE), start_at=now, start=start)
    assert plan.valid_from.isoformat() == "2027-04-16T13:45:00+08:00"
    assert [step.duration_s for step in plan.steps] == [900] + [3600] * 10
    first = plan.step_at(now)
    moved = first.battery_kw / 0.95 if first.battery_kw > 0 else first.battery_kw * 0.95
    assert first.battery_kwh == pytest.approx(150 * 0.99 - moved / 4, abs=0.01)
    assert first.electric_load_kw == 102
    assert plan.step_at(plan.valid_until) is None


def test_an_outage_takes_every_step_that_it_touches(tmp_path):
    window = {"start": "2019-04-16T09:30", "end": "2019-04-16T03:00Z"}
    plan = reference_plan(site_config(tmp_path, outages=[{"device": name, **window} for name in ("grid", "pv")]))
    islanded = [step for step in plan.steps if step.unavailable == ("grid",)]
    assert [(step.start.hour, step.grid_kw, step.pv_kw) for step in islanded] == [(9, 0, 0), (10, 0, 0)]
    assert plan.steps[11].pv_kw == 52.1
    assert "grid is out in the steps from 09:00, 10:00." in warnings_of(plan, "outage")


def test_unserved_load_is_named_by_hour_carrier_amount_and_limit(tmp_path):
    config = site_config(tmp_path, absorption_chiller=None, electric_chiller={"max_kw": 62})
    plan = reference_plan(config)
    assert plan.quality == "shortfall"
    (message,) = warnings_of(plan, "unserved_load")
    assert message.startswith("Unserved cooling: 3.000 kW at 13:00, 3.000 kW at 14:00.")
    assert "electric_chiller.max_kw" in message


@pytest.mark.parametrize("absent", [*MACHINES, "grid", "pv", "wind"])
def test_any_machine_may_be_absent(tmp_path, absent):
    plan = reference_plan(site_config(tmp_path, **{absent: None}))
    assert all(getattr(step, f"{absent}_kw") == 0 for step in plan.steps)
    assert 0.5 < plan.solver.score <= 1


def test_derating_without_a_temperature_is_said(tmp_path):
    plan = reference_plan(site_config(tmp_path, gas_turbine={"derate_per_c": 0.01}))
    assert plan.quality == "degraded" and warnings_of(plan, "no_derating")


def test_a_cop_follows_the_temperature_and_the_plan_says_when_there_is_none(tmp_path):
    chiller = {"cop_by_temperature": [[20, 4], [40, 2]]}
    config = site_config(tmp_path, absorption_chiller=None, electric_chiller=chiller)
    inputs = reference_inputs(config, "summer")
    hours = tuple(hour.model_copy(update={"temperature_c": 35.0}) for hour in inputs.forecast.hours)
    hot = plan_of(config, inputs, forecast=inputs.forecast.model_copy(update={"hours": hours}))
    for plan, cop in ((hot, 2.5), (plan_of(config, inputs), 3)):
        step = plan.steps[13]
        supply_kw = step.pv_kw + step.wind_kw - step.curtailed_kw + step.gas_turbine_kw + step.grid_kw + step.battery_kw
        assert supply_kw - step.electric_load_kw == pytest.approx(step.cooling_load_kw / cop, abs=0.01)
        assert bool(warnings_of(plan, "rated_cop")) == (plan.quality == "degraded") == (cop == 3)


def test_a_load_that_no_unit_can_serve_says_what_could(tmp_path):
    plan = reference_plan(site_config(tmp_path, absorption_chiller=None, electric_chiller=None))
    (message,) = warnings_of(plan, "no_unit_for_load")
    assert plan.quality == "shortfall"
    assert "[electric_chiller] or [gas_chiller] or [absorption_chiller]" in message
    assert not warnings_of(reference_plan(site_config(tmp_path, gas_boiler=None)), "no_unit_for_load")


def test_without_history_the_plan_is_degraded_and_says_why(tmp_path):
    config = site_config(tmp_path, loads={"typical": {"heat_mean_kw": 0}})
    plan = plan_from(config, ForecastInputs(EVENING, reply(config)))
    assert plan.quality == "degraded" and warnings_of(plan, "typical_loads")
    assert set(plan.sources.load_methods.values()) == {"typical"}
    assert all(step.heat_load_kw == 0 < step.electric_load_kw for step in plan.steps)
    assert plan.steps[12].pv_kw > 0 == plan.steps[0].pv_kw


@pytest.mark.parametrize(
    ("given", "mode"), [({}, "live"), ({"note": "made-up sample"}, "shadow"), ({"heat_kw": None}, "shadow")]
)
def test_made_up_loads_never_drive_machines(tmp_path, given, mode):
    config = site_config(tmp_path, operation={"mode": "live"}, loads={"history": "history.csv"})
    plan = plan_from(config, ForecastInputs(EVENING, reply(config), history=history(tmp_path, **given)))
    assert plan.mode == mode
    assert bool(warnings_of(plan, "held_in_shadow")) == (mode == "shadow") == (plan.quality == "degraded")


def test_hours_that_are_past_need_no_weather(tmp_path):
    config = site_config(tmp_path)
    now = dt.datetime.fromisoformat("2027-04-16T13:20+08:00")
    weather = reply(config, now)
    assert not weather.covers(day_hours(DATE, "Asia/Taipei"))
    forecast = forecast_day(config, DATE, ForecastInputs(now, weather, history=history(tmp_path)), since=now)
    assert [hour.start.hour for hour in forecast.hours] == list(range(13, 24))


@pytest.mark.parametrize(("date", "steps"), [(dt.date(2027, 3, 28), 23), (dt.date(2027, 10, 31), 25)])
def test_a_day_when_the_clocks_change(tmp_path, date, steps):
    config = site_config(tmp_path, site={"timezone": "Europe/Berlin", "latitude": 52, "longitude": 13})
    weather = climate_weather(site.location(config), day_hours(date, "Europe/Berlin"))
    plan = plan_from(config, ForecastInputs(EVENING, weather), date)
    assert len(plan.steps) == steps
    assert [plan.step_at(step.start.astimezone(dt.UTC)) for step in plan.steps] == list(plan.steps)
    assert plan.valid_until.isoformat().startswith(f"{date + dt.timedelta(days=1)}T00:00")


@pytest.mark.parametrize("through", ["past forecasts", "past weather"])
def test_the_meters_correct_pv_and_wind(tmp_path, through):
    config = site_config(tmp_path)
    hours = pd.date_range("2027-03-25", "2027-04-16 23:00", freq="h", tz="Asia/Taipei")
    weather = climate_weather(site.location(config), hours)
    metered = {
        f"{source}_kw": share * modelled_kw(config, source, weather) for source, share in (("pv", 0.8), ("wind", 0.6))
    }
    plain = ForecastInputs(EVENING, weather)
    knowledge = replace(plain, history=history(tmp_path, **metered))
    if through == "past forecasts":
        past = pd.concat(past_hours(forecast_day(config, day, plain), "Asia/Taipei") for day in hours.date[::24])
        knowledge = replace(knowledge, weather=weather.over(hours[-24:]), past_forecasts=past)
    forecast = forecast_day(config, DATE, knowledge)
    noon = forecast.hours[12]
    assert noon.pv_kw / noon.model_pv_kw == pytest.approx(0.8, abs=0.03)
    assert noon.wind_kw / noon.model_wind_kw == pytest.approx(0.6, abs=0.06)
    assert {"pv_corrected", "wind_corrected"} <= {note.code for note in forecast.notes}


def test_revisions_rise_with_or_without_the_last_one():
    seconds = int(EVENING.timestamp())
    assert next_revision(None, EVENING) == next_revision(5, EVENING) == seconds
    assert next_revision(seconds + 50, EVENING) == seconds + 51


def test_given_output_far_above_the_rating_is_pointed_out(tmp_path):
    assert not warnings_of(reference_plan(site_config(tmp_path)), "output_above_rating")
    plan = reference_plan(site_config(tmp_path, pv={"rated_kw": 5}))
    assert "pv.rated_kw is 5" in str(warnings_of(plan, "output_above_rating"))


@pytest.mark.parametrize(("max_export_kw", "warned"), [(0, False), (50, True)])
def test_only_a_site_that_can_export_is_warned_of_its_selling_price(tmp_path, max_export_kw, warned):
    tariff = {"preset": "taipower-low-voltage-two-stage", "sell_price": None}
    notes = reference_inputs(site_config(tmp_path, tariff=tariff, grid={"max_export_kw": max_export_kw})).forecast.notes
    assert ("no_sell_price" in [note.code for note in notes]) == warned


def gusty_forecast(folder):
    """A reply with an open-ended wind speed and a hole in the wind and in the temperature, all on DATE."""
    reply = json.loads(sample_reply(EVENING, "烈嶼鄉"))
    elements = reply["records"]["Locations"][0]["Location"][0]["WeatherElement"]
    slots = {element["ElementName"]: element["Time"] for element in elements}
    slots["風速"][3]["ElementValue"] = [{"WindSpeed": ">= 11"}]
    slots["風速"][6]["ElementValue"] = [{"WindSpeed": "-99"}]
    del slots["溫度"][12:16]
    (folder / "reply.json").write_text(json.dumps(reply))
    return folder / "reply.json"


def patchy_station(folder):
    rows = [f"{hour},{'X' if hour == 5 else 20},{ {9: 'X', 15: 500}.get(hour, 3) },0.5" for hour in range(1, 25)]
    (folder / f"{DATE}.csv").write_text("\n".join(["ObsTime,Temperature,WS,SunShine", *rows]))
    return folder / f"{DATE}.csv"


@pytest.mark.parametrize(
    ("write", "of_wind"),
    [
        (gusty_forecast, {"wind_open_ended", "forecast_value", "forecast_gap"}),
        (patchy_station, {"station_value", "station_gap"}),
    ],
)
def test_only_a_site_with_a_wind_turbine_is_warned_of_the_wind(tmp_path, write, of_wind):
    def notes(**sections):
        config = site_config(tmp_path, **sections)
        weather = read_weather([write(tmp_path)], site.location(config), config.weather.township)
        return set(forecast_day(config, DATE, ForecastInputs(EVENING, weather)).notes)

    with_turbine, without = notes(), notes(wind=None)
    assert {note.code for note in with_turbine - without} == of_wind
    assert not any("wind" in note.message for note in without)
    assert any(note.code.endswith("_gap") and "temperature" in note.message for note in without)
