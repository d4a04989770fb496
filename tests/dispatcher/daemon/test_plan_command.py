"""`dispatcher plan` with a journal, and `--publish` against Mosquitto."""

from contextlib import closing

import pytest

from dispatcher.cli.common import CouldNotError
from dispatcher.cli.one_plan import Request, plan_once
from dispatcher.journal import Journal
from dispatcher.journal.lock import REPORT_BYTES
from dispatcher.planning import driver
from dispatcher.planning.planner import make_plan
from dispatcher.records.inputs import previous_steps
from forecasts.cwa.sample import sample_reply
from forecasts.errors import InputError
from tests.support.broker import Mosquitto, Subscriber
from tests.support.cwa_server import KEY, CwaServer, good
from tests.support.simulation import DAY, ROOT, TOWNSHIP, codes, files_limited_to, write_history


@pytest.fixture
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def sections(site, live, broker, monkeypatch):
    """The command talks to Mosquitto and the daemon to the broker in memory, so they meet only in the journal."""
    monkeypatch.setenv("CWA_API_KEY", KEY)
    with CwaServer(good(lambda: sample_reply(site.now, TOWNSHIP))) as cwa:
        sections = live | {"mqtt": broker.section(), "weather": {"base_url": cwa.url}}
        site.configure(**sections)
        yield sections


pytestmark = pytest.mark.usefixtures("sections")


def command(site, date=None, *, publish=False, loads=None):
    request = Request(date=date, loads=loads, weather=[], engine="milp", seed=0, publish=publish)
    return plan_once(site.config, request, site.config.site_time(site.now))


def retained(broker):
    with Subscriber(broker) as subscriber:
        return {message.topic.removeprefix(ROOT): message.json for message in subscriber.catch_up().received()}


def festival(site):
    """A load file for today and tomorrow, with half as much again as the daemon would forecast."""
    write_history(site.folder / "festival", site.tomorrow + DAY, days=4, scale=1.5)
    return site.folder / "festival" / "history.csv"


def test_plan_reads_the_journal_as_the_daemon_would_and_changes_nothing(site, broker):
    site.jump_to("2027-03-09 20:00").start().report("gas_boiler", available=False)
    for _ in range(2):
        site.report("loads", electric_kw=150, heat_kw=60, cooling_kw=5)
        site.advance(minutes=29).advance(minutes=1)
    site.report("battery", soc=0.45)
    site.stop()
    before = {path: path.read_bytes() for path in site.config.journal.path.parent.iterdir()}

    plan = command(site)

    assert {path: path.read_bytes() for path in site.config.journal.path.parent.iterdir()} == before
    assert retained(broker) == {}
    assert (plan.initial.source, plan.steps[0].unavailable) == ("telemetry", ("gas_boiler",))
    with closing(Journal.read_only(site.config.journal.path)) as journal:
        nightly = journal.latest_plan(site.tomorrow)
    assert [step.electric_load_kw for step in plan.steps] == [step.electric_load_kw for step in nightly.steps]


def test_plan_without_a_journal_makes_none_and_with_a_damaged_one_says_so(site):
    assert command(site).initial.source == "initial_soc"
    assert not site.config.journal.path.parent.exists()

    site.config.journal.path.parent.mkdir()
    site.config.journal.path.write_bytes(b"junk" * 1000)
    assert "journal_unread" in codes(command(site))
    assert site.config.journal.path.read_bytes() == b"junk" * 1000


def test_todays_telemetry_has_no_say_in_a_past_day(site):
    site.start().report("battery", soc=0.9, available=False)
    site.stop()
    write_history(site.folder / "past", site.today, days=4)
    (past := site.folder / "past/history.csv").write_text(
        past.read_text().replace("\n", ",0,0\n").replace(",0,0", ",pv_kw,wind_kw", 1)
    )
    plan = command(site, site.today - 2 * DAY, loads=past)
    assert (plan.initial.source, plan.steps[0].unavailable) == ("initial_soc", ())


def test_publish_stores_and_delivers_and_leaves_the_status_alone(site, broker):
    plan = command(site, publish=True)

    held = retained(broker)
    assert ({content["plan_id"] for content in held.values()}, len(held)) == ({plan.plan_id}, 9)
    with closing(Journal.read_only(site.config.journal.path)) as journal:
        assert (journal.latest_plan(site.tomorrow), len(list(journal.replies()))) == (plan, 1)
        assert journal.delivered_at(plan.plan_id)


def test_publish_goes_above_the_broker_and_clears_a_device_that_is_gone(site, sections, broker):
    first = command(site, publish=True)
    site.config.journal.path.unlink()
    site.configure(battery=None, **sections)
    assert command(site.jump_to("2027-03-09 09:00"), publish=True).revision == first.revision + 1
    assert not [topic for topic in retained(broker) if "battery" in topic]


def test_with_the_broker_down_the_plan_is_stored_and_the_daemon_delivers_it(site, broker):
    broker.stop()
    with pytest.raises(CouldNotError, match=rf"stored but not delivered.*{broker.port}.*refused") as failure:
        command(site, site.today, publish=True)
    assert site.start().broker.plan(site.today).plan_id in str(failure.value)


def test_a_refusal_is_named(site, broker):
    broker.acl = "topic read #"
    broker.restart()
    with pytest.raises(CouldNotError, match=r"refused microgrid/xikou/plan/2027-03-10"):
        command(site, publish=True)


def test_bad_input_stores_and_publishes_nothing(site, broker):
    with pytest.raises(InputError, match="2027-03-08 is over"):
        command(site, site.today - DAY, publish=True)
    with pytest.raises(InputError, match="does not cover"):
        command(site, site.today + 9 * DAY, publish=True)
    with pytest.raises(InputError, match=r"nowhere\.csv"):
        command(site, publish=True, loads=site.folder / "nowhere.csv")
    assert (site.config.journal.path.parent.exists(), retained(broker)) == (False, {})


def test_a_plan_that_cannot_be_stored_is_not_published(site, broker):
    Journal.open(site.config.journal.path).close()
    with files_limited_to(REPORT_BYTES), pytest.raises(CouldNotError, match="cannot be stored"):
        command(site, publish=True)
    assert retained(broker) == {}


def test_publish_sets_a_damaged_journal_aside_unless_a_daemon_has_it(site):
    path = site.start().config.journal.path
    path.write_bytes(b"junk" * 1000)
    with pytest.raises(CouldNotError, match="is damaged"):
        command(site, publish=True)
    site.kill()
    command(site, publish=True)
    assert [aside.read_bytes() for aside in path.parent.glob("*.damaged-*")] == [b"junk" * 1000]


def test_the_daemon_adopts_the_operators_plan_and_keeps_its_forecast(site):
    site.start()
    plan = command(site, publish=True, loads=festival(site))
    site.jump_to("2027-03-09 21:00").tick().restart()
    assert site.revisions(site.tomorrow) == [plan] == [site.broker.plan(site.tomorrow)]

    site.report("battery", available=False)
    again = site.advance(seconds=5).broker.plan(site.tomorrow)
    assert again.steps[0].unavailable == ("battery",)
    assert [step.electric_load_kw for step in again.steps] == [step.electric_load_kw for step in plan.steps]


def test_the_operators_plan_follows_today_only_after_an_interval(site):
    site.jump_to("2027-03-09 22:00").start()
    plan = command(site, publish=True)
    site.report("battery", soc=1.0)
    assert site.advance(minutes=1).broker.plan(site.tomorrow) == plan
    assert site.broker.plan(site.today).steps[-1].battery_kwh > plan.initial.battery_kwh
    assert "replan_follows_today" in codes(site.advance(minutes=14).broker.plan(site.tomorrow))


def test_an_answer_that_comes_before_the_adoption_counts(site):
    site.start().answer = lambda *_: None
    plan = command(site, site.today, publish=True)
    site.broker.send("ack/grid", {"plan_id": plan.plan_id, "status": "accepted"})
    (status,) = site.advance(seconds=5).daemon.status().plans
    assert (status.plan_id, site.broker.seen("setpoint/grid")[-1]["plan_id"]) == (plan.plan_id, plan.plan_id)
    assert [each.device for each in status.acknowledgements if each.status == "accepted"] == ["grid"]


def test_a_plan_published_while_the_daemon_solves_is_not_overwritten(site, monkeypatch):
    published = []

    def interrupted(*arguments, **options):
        monkeypatch.setattr(driver, "make_plan", make_plan)  # the command plans through the driver too
        published.append(command(site, site.today, publish=True))
        return make_plan(*arguments, **options)

    monkeypatch.setattr(driver, "make_plan", interrupted)
    assert site.start().revisions() == published == [site.broker.plan(site.today)]


def test_a_plan_in_another_mode_is_not_adopted(site, sections):
    site.configure(**sections | {"operation": {"mode": "shadow"}})
    site.start().configure(**sections)
    plan = command(site, site.today, publish=True)
    site.advance(seconds=5)
    assert site.broker.plan(site.today).revision > plan.revision
    assert {each["mode"] for each in site.broker.seen(f"plan/{site.today}")} == {"shadow"}


def test_a_revision_that_both_took_is_issued_again(site):
    site.start().disk_full = True
    site.report("gas_boiler", available=False)
    site.tick()
    ours = site.broker.plan(site.today)
    stored = site.daemon._cache.entry(site.today).stored
    theirs = stored.plan.model_copy(update={"plan_id": ours.plan_id[:-8] + "00000000"})
    with closing(Journal.open(site.config.journal.path)) as journal:
        journal.keep_plan(type(stored)(theirs, stored.inputs, stored.config, "command"))
    site.disk_full = False
    settled = site.advance(seconds=5).broker.plan(site.today)
    assert (settled.revision > ours.revision, settled.plan_id[-8:]) == (True, "00000000")


def test_publishing_again_starts_from_the_plan_in_force_and_clears_a_renamed_unit(site, sections, broker):
    site.configure(**sections, battery={"name": "east"})
    first = command(site, publish=True)
    site.configure(**sections, battery={"name": "west"})
    second = command(site, publish=True)

    with closing(Journal.read_only(site.config.journal.path)) as journal:
        assert journal.stored(second.plan_id).inputs.previous == previous_steps(first) != ()
    with Subscriber(broker) as subscriber:
        held = {message.topic.split("/")[3] for message in subscriber.catch_up().received(ROOT + "schedule/#")}
    assert held == set(site.config.plan_devices)
