import pytest

from tests.support.control_room import TODAY, TOMORROW, YESTERDAY, control_room, stored_plan
from tests.support.site import site_config


@pytest.fixture(scope="session")
def live_site(tmp_path_factory):
    return site_config(tmp_path_factory.mktemp("site"), operation={"mode": "live"}, loads={"history": "loads.csv"})


@pytest.fixture(scope="session")
def nightly(live_site):
    """Three days' plans, solved once."""
    days = {YESTERDAY: "winter", TODAY: "spring", TOMORROW: "summer"}
    return {date: stored_plan(live_site, date, season) for date, season in days.items()}


@pytest.fixture
def empty_room(live_site, tmp_path):
    journal = live_site.journal.model_copy(update={"path": tmp_path / "journal.sqlite"})
    with control_room(live_site.model_copy(update={"journal": journal})) as room:
        yield room


@pytest.fixture
def room(empty_room, nightly):
    for stored in nightly.values():
        empty_room.add(stored)
    return empty_room
