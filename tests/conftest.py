import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from dispatcher import cli

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data files are not at ../shared/data")
    return SHARED_DATA


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    """A developer's own overrides and secrets must not reach a test."""
    for name in list(os.environ):
        if name.startswith(("DISPATCHER_", "CWA_API_KEY", "MQTT_PASSWORD", "NOTIFY_", "WATCHDOG_")):
            monkeypatch.delenv(name)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, which spares each test the imports. Gives status, output and errors."""

    def run(*args):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["dispatcher", *map(str, args)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def fail_skips_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI has everything that the tests need, so a skip is a failure: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_skips_in_ci((yield))
