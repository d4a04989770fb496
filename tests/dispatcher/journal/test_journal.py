import datetime as dt
import gzip
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from dispatcher.journal import (
    Journal,
    JournalDamaged,
    JournalError,
    QuarterMean,
    SetpointRound,
    StoredPlan,
    StoredReply,
)
from dispatcher.journal.database import Database, set_aside
from dispatcher.journal.schema import MIGRATIONS
from dispatcher.planning.planner import make_plan
from dispatcher.records.status import Acknowledgement
from forecasts.errors import InputError
from tests.support.site import reference_inputs, site_config

NOON = dt.datetime.fromisoformat("2027-03-09T12:00+08:00")
HOUR, DAY = dt.timedelta(hours=1), dt.timedelta(days=1)
ZONE = "Asia/Taipei"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    config = site_config(tmp_path_factory.mktemp("site"))
    inputs = reference_inputs(config, date=NOON.date())
    return StoredPlan(make_plan(config, inputs, now=NOON - DAY, revision=1), inputs, config)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "狀態 #1?" / "journal.sqlite"


@pytest.fixture
def journal(path):
    with closing(Journal.open(path)) as opened:
        yield opened


def sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


def reading(name, minute, value, hour=NOON, seconds=900):
    return QuarterMean(name, round(hour.timestamp()) + 60 * minute, value, seconds, value)


def test_a_plan_comes_back_with_all_that_made_it(journal, stored):
    first = journal.add_plan(replace(stored, origin="command", pinned=True))
    second = journal.add_plan(stored)

    assert first.plan.revision == (NOON - DAY).timestamp()
    assert second.plan.revision == first.plan.revision + 1
    assert second.plan == make_plan(stored.config, stored.inputs, now=NOON - DAY, revision=second.plan.revision)
    assert journal.stored(first.plan.plan_id) == first
    assert journal.revisions(NOON.date()) == [first.plan, second.plan]
    assert (journal.latest_plan(NOON.date()), journal.dates()) == (second.plan, [NOON.date()])
    assert (journal.latest_plan(NOON.date() + DAY), journal.plan("' OR 1 --"), journal.stored("x")) == (None,) * 3
    assert journal.add_plan(stored, above=2**40).plan.revision == 2**40 + 1


def test_writers_side_by_side_never_take_the_same_revision(path, stored, monkeypatch):
    monkeypatch.setattr("dispatcher.journal.database.BUSY_TIMEOUT_S", 60)

    def add_some(_):
        with closing(Journal.open(path)) as own:
            return [own.add_plan(stored).plan.revision for _ in range(5)]

    with ThreadPoolExecutor(4) as pool:
        revisions = [revision for some in pool.map(add_some, range(4)) for revision in some]
    assert len(set(revisions)) == 20


def test_a_plans_status_follows_its_delivery_and_answers(journal, stored):
    plan_id = journal.add_plan(stored).plan.plan_id

    def answers(now):
        return {each.device: each.status for each in journal.plan_status(plan_id, now).acknowledgements}

    journal.add_delivery(plan_id, NOON - HOUR, False, "refused")
    assert (journal.delivered_at(plan_id), set(answers(NOON).values())) == (None, {"waiting"})
    for at in (NOON, NOON + HOUR):
        journal.add_delivery(plan_id, at, True)
    for status in ("accepted", "rejected"):
        journal.add_acknowledgement(plan_id, Acknowledgement(device="grid", status=status, received_at=NOON))
    assert journal.delivered_at(plan_id) == NOON
    assert (answers(NOON + HOUR)["grid"], answers(NOON + HOUR)["renewables"]) == ("rejected", "missing")


def test_replies_are_kept_raw_and_compressed(journal, path):
    replies = [StoredReply(NOON + hours * HOUR, bytes([hours]) * 100_000) for hours in range(3)]
    for reply in replies:
        journal.add_reply(reply)
    journal.add_reply(StoredReply(NOON - HOUR, b"<html>"), problem="not a forecast")

    assert list(journal.replies()) == replies
    assert list(journal.replies(NOON + HOUR, NOON + 2 * HOUR, newest_first=True)) == replies[:0:-1]
    packed = [body for (body,) in sql(path, "SELECT body_gzip FROM replies ORDER BY fetched_at")]
    assert (gzip.decompress(packed[0]), max(map(len, packed)) < 1000) == (b"<html>", True)


def test_an_hour_is_a_measurement_only_if_its_readings_span_enough_of_it(journal):
    journal.add_telemetry([reading("electric_kw", 30, 130, seconds=300), reading("battery_soc", 45, 0.6)])
    journal.add_telemetry([reading("electric_kw", 0, 110), reading("battery_soc", 0, 0.2)])
    journal.add_telemetry([reading("electric_kw", 30, 100, seconds=600), reading("heat_kw", 0, 50)])

    table = journal.measured(NOON - HOUR / 2, NOON + 2 * HOUR, ZONE)

    assert list(table.index) == [NOON, NOON + HOUR]
    assert table.stack().dropna().to_dict() == {(NOON, "electric_kw"): 110, (NOON, "battery_soc"): 0.6}


def test_hours_follow_a_zone_that_is_off_by_a_half(journal):
    hour = dt.datetime.fromisoformat("2027-03-09T12:00+05:30")
    journal.add_telemetry([reading("heat_kw", minute, 50, hour) for minute in (0, 30)])
    assert journal.measured(NOON, NOON + DAY, "Asia/Kolkata")["heat_kw"].dropna().to_dict() == {hour: 50}


@pytest.mark.parametrize(("kind", "hours"), [("forecast", 24), ("climate", 0)])
def test_past_forecasts_hold_forecast_weather_only(journal, stored, kind, hours):
    forecast = stored.inputs.forecast
    forecast = forecast.model_copy(
        update={
            "sources": forecast.sources.model_copy(update={"weather_kind": kind}),
            "hours": tuple(hour.model_copy(update={"model_pv_kw": 7.0}) for hour in forecast.hours),
        }
    )
    journal.add_plan(replace(stored, inputs=stored.inputs.model_copy(update={"forecast": forecast})))
    assert journal.past_forecasts(NOON - DAY, NOON + DAY, ZONE)["model_pv_kw"].sum() == 7 * hours


def test_retention_drops_old_days_whole_and_is_not_fooled_by_the_clock(journal, stored, path):
    for day in (NOON + days * DAY for days in range(5)):
        plan = journal.add_plan(replace(stored, plan=stored.plan.model_copy(update={"date": day.date()}))).plan
        journal.add_delivery(plan.plan_id, day, True)
        journal.add_acknowledgement(plan.plan_id, Acknowledgement(device="grid", status="accepted", received_at=day))
        journal.add_reply(StoredReply(day, b"{}"))
        journal.add_telemetry([reading("heat_kw", 0, 1, day)])
        journal.add_setpoints([SetpointRound(at=day.timestamp(), plan_id=plan.plan_id, source="plan")])

    for today, kept in [(NOON + 4 * DAY, 3), (NOON + 9000 * DAY, 2)]:
        journal.prune(today.date(), 2, stored.config.zone)
        for table in ("plans", "deliveries", "acknowledgements", "replies", "quarters", "setpoints"):
            assert sql(path, f"SELECT count(*) FROM {table}") == [(kept,)]
    assert journal.stored(plan.plan_id).config == stored.config


def test_reading_creates_and_changes_nothing(path, stored):
    assert (Journal.read_only(path), path.parent.exists()) == (None, False)
    Journal.open(path).close()
    with closing(Journal.read_only(path)) as reader:
        assert reader.dates() == []
        with pytest.raises(JournalError, match="readonly"):
            reader.add_plan(stored)
        assert list(path.parent.iterdir()) == [path]


def test_a_write_that_is_killed_half_way_leaves_no_trace(journal, path, stored):
    plan = journal.add_plan(stored).plan
    killed_writer = (
        "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('PRAGMA cache_size = 1');"
        "c.execute('UPDATE plans SET plan = zeroblob(3000000)'); os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", killed_writer, path], check=False)
    assert path.with_name("journal.sqlite-journal").exists()
    with closing(Journal.read_only(path)) as reader:
        assert reader.plan(plan.plan_id) == plan


def test_a_migration_keeps_the_rows_and_a_failed_one_changes_nothing(journal, path, stored):
    plan = journal.add_plan(stored).plan
    second = ("ALTER TABLE plans ADD COLUMN remark TEXT", "UPDATE plans SET remark = 'old'")
    with closing(Database(path, writable=True)) as database:
        before = path.read_bytes()
        with pytest.raises(JournalError, match="syntax"):
            database.migrate((*MIGRATIONS, second, ("NOT SQL",)))
        assert path.read_bytes() == before

        for _ in range(2):
            database.migrate((*MIGRATIONS, second))
    assert sql(path, "SELECT plan_id, remark FROM plans") == [(plan.plan_id, "old")]
    for opener in (Journal.open, Journal.read_only):
        with pytest.raises(InputError, match=f"schema version {len(MIGRATIONS) + 1}"):
            opener(path)


def test_another_programs_database_is_left_alone(tmp_path):
    sql(path := tmp_path / "meters.db", "CREATE TABLE meters (kw)")
    before = path.read_bytes()
    with pytest.raises(InputError, match="another program's database"):
        Journal.open(path)
    assert path.read_bytes() == before


def test_a_full_journal_is_not_damaged_but_an_unreadable_record_is(journal, path, stored):
    plan = journal.add_plan(stored).plan
    with journal.database.reading() as connection:
        connection.execute("PRAGMA max_page_count = 1")
    with pytest.raises(JournalError, match="full"):
        journal.add_plan(stored)
    assert (journal.database.damage, journal.revisions(plan.date)) == (None, [plan])

    sql(path, "UPDATE plans SET plan = substr(plan, 100)")
    with pytest.raises(JournalDamaged):
        journal.plan(plan.plan_id)


def test_setting_aside_takes_the_side_files_and_overwrites_nothing(tmp_path):
    ends = ("", "-journal", "-wal", "-shm")
    for turn in "ab":
        for end in ends:
            (tmp_path / f"j{end}").write_text(turn + end)
        aside = set_aside(tmp_path / "j", NOON)
        assert [aside.with_name(aside.name + end).read_text() for end in ends] == [turn + end for end in ends]
    assert len(list(tmp_path.iterdir())) == len(list(tmp_path.glob("j.damaged-20270309T040000Z*"))) == 8


def test_a_commit_syncs_the_removal_of_the_rollback_journal(tmp_path):
    for _ in ("made", "opened again"):
        with closing(Journal.open(tmp_path / "journal")) as journal, journal.database.writing() as connection:
            settings = connection.execute("SELECT * FROM pragma_journal_mode, pragma_synchronous").fetchone()
        assert settings == ("delete", 3)  # EXTRA
