"""The pinned files against the ranges in pyproject.toml."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
NEEDED = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["gateway"]]
RANGES = {canonicalize_name(each.name): each.specifier for each in map(Requirement, NEEDED)}


def pins(name):
    lines = [line for line in (ROOT / name).read_text().splitlines() if line and not line.startswith(("#", "-r "))]
    return {canonicalize_name(package): Version(version) for package, version in (line.split("==") for line in lines)}


def test_the_lowest_pins_are_exactly_the_lower_bounds():
    bounds = {name: [Version(end.version) for end in ends if end.operator == ">="] for name, ends in RANGES.items()}
    lowest = pins("requirements-lowest.txt")
    assert {name: [lowest.get(name)] for name in RANGES} == bounds


@pytest.mark.parametrize("file", ["requirements.txt", "requirements-lowest.txt"])
def test_every_dependency_is_pinned_within_its_range(file):
    pinned = pins(file)
    assert [name for name, allowed in RANGES.items() if name not in pinned or pinned[name] not in allowed] == []
