"""Taiwan's counties: which forecast each has, and which townships."""

import tomllib
import unicodedata
from dataclasses import dataclass
from functools import cache
from importlib.resources import files


@dataclass(frozen=True)
class County:
    name: str
    dataset: str
    townships: list[str]


@cache
def counties() -> dict[str, County]:
    text = files("forecasts.cwa").joinpath("counties.toml").read_text(encoding="utf-8")
    return {name: County(name, **entry) for name, entry in tomllib.loads(text).items()}


def counties_with(township: str) -> list[County]:
    """Several cities have a 東區 or a 中正區."""
    return [county for county in counties().values() if plain_name(township) in county.townships]


def plain_name(name: str) -> str:
    """A place's name as CWA spells it."""
    return "".join(unicodedata.normalize("NFKC", name).split()).replace("台", "臺")
