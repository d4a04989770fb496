from dataclasses import replace

from dispatcher.planning import driver
from dispatcher.records.plan import Start
from tests.support.simulation import MemoryBroker
from tests.support.soak import FAULTS, METER_FAULTS, ORDERS, Soak


def test_a_month_of_faults_leaves_no_hour_without_a_checked_plan(tmp_path):
    outcome = Soak(tmp_path, days=30, seed=2).run()

    assert outcome.breaches == []
    assert outcome.hours_covered == outcome.hours == 30 * 24
    assert set(outcome.faults) == set(FAULTS)
    assert set(outcome.orders) == set(ORDERS)
    assert set(outcome.midnights) == {"plan", "telemetry"}
    assert {"broker_down", "publish_refused", "weather_failing", "journal_failing", "ack_rejected"} <= outcome.alarms


def test_real_time_holds_through_the_same_faults_and_those_of_meters(tmp_path):
    outcome = Soak(tmp_path, days=6, seed=2, realtime=True, faults_a_day=5).run()

    assert outcome.breaches == []
    assert outcome.hours_covered == outcome.hours
    assert set(outcome.faults) == {*FAULTS, *METER_FAULTS}
    assert set(outcome.orders) == set(ORDERS)
    assert outcome.sources["realtime"] > outcome.sources["no_readings"] > 0


def test_the_soak_notices_wrong_levels_wrong_numbers_and_topics_left_behind(tmp_path, monkeypatch):
    make_plan, publish = driver.make_plan, MemoryBroker.publish

    def unbalanced(*arguments, **options):
        plan = make_plan(*arguments, **options)
        last = plan.steps[-1].model_copy(update={"grid_kw": plan.steps[-1].grid_kw + 5})
        return plan.model_copy(update={"steps": (*plan.steps[:-1], last)})

    def never_clearing(broker, messages):
        return publish(broker, [message if message.payload else replace(message, retain=False) for message in messages])

    def empty_battery(*_):
        return Start(battery_kwh=25, heat_store_kwh=60, source="initial_soc")

    monkeypatch.setattr(driver, "make_plan", unbalanced)
    monkeypatch.setattr(driver, "expected_start", empty_battery)
    monkeypatch.setattr(MemoryBroker, "publish", never_clearing)

    breaches = "\n".join(Soak(tmp_path, days=2, seed=2).run().breaches)

    assert "a level jumps" in breaches
    assert "Violation" in breaches
    assert "the broker does not hold exactly" in breaches
