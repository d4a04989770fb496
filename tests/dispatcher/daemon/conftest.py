import pytest

from tests.support.simulation import Simulation, write_history


@pytest.fixture
def live(tmp_path):
    """The sections of a live site."""
    return write_history(tmp_path, "2027-03-09")


@pytest.fixture
def site(tmp_path, live):
    """A live site at 10:00 on 2027-03-09, whose daemon has not started."""
    simulation = Simulation(tmp_path, **live)
    yield simulation
    if simulation.daemon:
        simulation.stop()
