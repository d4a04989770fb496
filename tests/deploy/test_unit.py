"""The systemd unit, judged by systemd."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.broker import program
from tests.support.shipped_broker import DEPLOY

# The program is not at its installed path here, and `verify` looks for it.
UNIT = (DEPLOY / "dispatcher.service").read_text().replace("/opt/dispatcher/bin", str(Path(sys.executable).parent))


def analyze(folder, text, *arguments):
    unit = folder / "dispatcher.service"
    unit.write_text(text)
    return subprocess.run([program("systemd-analyze"), *arguments, unit], capture_output=True, text=True)


def complaints(folder, text):
    """`verify` exits with 0 on a key that it does not know, so its words count too."""
    result = analyze(folder, text, "verify")
    return result.returncode or [line for line in result.stderr.splitlines() if "dispatcher.service" in line]


def test_the_unit_passes_verify(tmp_path):
    assert not complaints(tmp_path, UNIT)


@pytest.mark.parametrize(
    ("right", "wrong"), [("WatchdogSec", "WatchDogSec"), ("Type=notify", "Type=notified"), ("%d/", "%z/")]
)
def test_verify_would_catch_a_slip(tmp_path, right, wrong):
    assert complaints(tmp_path, UNIT.replace(right, wrong))


def test_the_drop_in_that_limits_the_wait_for_the_clock_passes_verify(tmp_path):
    assert not complaints(tmp_path, UNIT + (DEPLOY / "time-wait.conf").read_text())


def test_the_unit_is_hardened(tmp_path):
    arguments = ("security", "--offline=true", "--threshold=20")  # an exposure of 2.0 out of 10
    assert analyze(tmp_path, UNIT, *arguments).returncode == 0
    assert analyze(tmp_path, UNIT.replace("CapabilityBoundingSet=\n", ""), *arguments).returncode != 0


def test_the_gateways_unit_passes_verify_and_is_hardened(tmp_path):
    unit = (DEPLOY / "dispatcher-gateway.service").read_text()
    unit = unit.replace("/opt/dispatcher/bin", str(Path(sys.executable).parent))
    assert not complaints(tmp_path, unit)
    assert analyze(tmp_path, unit, "security", "--offline=true", "--threshold=20").returncode == 0
