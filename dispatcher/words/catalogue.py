"""The catalogue's texts in one language, with times on the site's clock."""

import datetime as dt
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any, Literal

Language = Literal["en", "zh-Hant"]
LANGUAGES: dict[str, Language] = {"en": "en", "zh": "zh-Hant"}


def choose_language(asked: str | None, accepted: Iterable[tuple[str, float]] = ()) -> Language:
    """What was asked for if we have it, else the browser's first choice that we have, else English."""
    tags = [asked or "", *(tag for tag, quality in accepted if quality > 0)]
    known = (LANGUAGES.get(tag.lower().replace("_", "-").partition("-")[0]) for tag in tags)
    return next((language for language in known if language), "en")


@cache
def texts(language: Language) -> dict[str, str]:
    """Every text by its dotted key, from all the files here whose names end in `<language>.toml`."""

    def flatten(table: dict[str, Any], prefix: str) -> dict[str, str]:
        found: dict[str, str] = {}
        for key, value in table.items():
            found |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        return found

    sources = (file for file in files(__package__).iterdir() if file.name.split(".")[-2:] == [language, "toml"])
    tables = (flatten(tomllib.loads(file.read_text(encoding="utf-8")), "") for file in sources)
    return {key: text for table in tables for key, text in table.items()}


@dataclass(frozen=True)
class Texts:
    """Every result is plain text, which templates must escape."""

    language: Language
    currency: str = field(default="NTD", kw_only=True)

    def __call__(self, key: str, /, **values: object) -> str:
        return texts(self.language)[key].format(currency=self.currency, **values)

    def get(self, key: str, default: str) -> str:
        """For codes from stored plans, which another version may have written."""
        return texts(self.language).get(key, default)

    def name(self, key: str) -> str:
        """What a device, carrier or flow is called. A name that the site gave to a unit stays as it is."""
        return self.get(f"name.{key}", key)

    def date(self, date: dt.date) -> str:
        return self("time.date", date=date, weekday=self("time.weekdays").split()[date.weekday()])


@dataclass(frozen=True)
class Words(Texts):
    """The texts, and times as seen from `now`, which is in the site's zone."""

    now: dt.datetime

    def time(self, moment: dt.datetime) -> str:
        """With its day, unless that is today."""
        local = moment.astimezone(self.now.tzinfo)
        days_ago = (self.now.date() - local.date()).days
        if days_ago == 1:
            return self("time.yesterday", time=f"{local:%H:%M}")
        return f"{local:%Y-%m-%d %H:%M}" if days_ago else f"{local:%H:%M}"

    def clock(self, moment: dt.datetime) -> str:
        return f"{moment.astimezone(self.now.tzinfo):%H:%M}"

    def aged(self, moment: dt.datetime) -> str:
        """The time, and how long ago that was."""
        minutes = int((self.now.timestamp() - moment.timestamp()) // 60)
        if minutes < 1:
            return self.time(moment)
        unit, size = ("minutes", 1) if minutes < 120 else ("hours", 60) if minutes < 48 * 60 else ("days", 24 * 60)
        return self(f"time.{unit}_ago", time=self.time(moment), count=minutes // size)


def number(value: float | None, decimals: int = 1, sign: str = "") -> str:
    """A dash for what is unknown, and never a minus before zero."""
    if value is None:
        return "–"
    rounded = round(value, decimals) + 0.0
    return f"{rounded:{sign if rounded else ''},.{decimals}f}".replace("-", "−")
