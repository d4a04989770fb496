import ast
import re
from pathlib import Path
from string import Formatter
from typing import get_args

import pytest

import dispatcher
from dispatcher.daemon.weather import FALLBACK
from dispatcher.planning.relaxation_notes import WORDING
from dispatcher.records.status import AlarmCode
from dispatcher.words import Words, number, texts
from solver.engines import CODES
from tests.support.control_room import NOW

ROOT = Path(dispatcher.__file__).parents[1]
ENGLISH, CHINESE = texts("en"), texts("zh-Hant")
HAN = re.compile(r"[一-鿿]")


def literal_note_codes():
    """The codes that the source passes to `Note`, directly or through a helper."""
    positions = {"Note": 0, "Notice": 0, "_note": 1, "fill": 2, "because": 0}
    for path in (path for package in ("dispatcher", "forecasts", "solver") for path in (ROOT / package).rglob("*.py")):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            name = isinstance(call, ast.Call) and getattr(call.func, "id", getattr(call.func, "attr", None))
            if name in positions and len(call.args) > positions[name]:
                code = call.args[positions[name]]
                if name == "_note" and path.name == "engines.py":  # an engine, then the rest of its code
                    yield from (f"{CODES[e.value]}_{code.value}" for e in call.args[:1] if isinstance(e, ast.Constant))
                elif isinstance(code, ast.Constant):
                    yield f"replan_{code.value}" if name == "because" else code.value


def test_both_languages_have_the_same_texts_with_the_same_blanks():
    def blanks(texts):
        return {key: {field for _, field, _, _ in Formatter().parse(text) if field} for key, text in texts.items()}

    assert blanks(ENGLISH) == blanks(CHINESE)
    untranslated = {key for key, text in CHINESE.items() if not HAN.search(text)}
    blanks_only = {"time.date", "why.the", "why.origin.unit", "replay.money", "replay.in_unit", "replay.share_of"}
    assert untranslated == {"space", "comma", "colon", "worth.co2_kg", *blanks_only}
    assert all(ENGLISH.values())


def test_every_alarm_has_a_title_and_a_remedy():
    expected = {f"alarm.{code}.{part}" for code in get_args(AlarmCode) for part in ("title", "action")}
    assert {key for key in ENGLISH if key.startswith("alarm.")} == expected


def test_every_warning_that_a_plan_can_carry_has_a_title():
    codes = {*literal_note_codes(), FALLBACK, *(code for code, _, _ in WORDING.values())}
    codes |= {f"{engine}_{end}" for engine in CODES.values() for end in ("failed", "timed_out")}
    codes |= {f"{source}_{end}" for source in ("pv", "wind") for end in ("corrected", "not_corrected")}
    assert {"climate_weather", "forecast_gap", "station_gap", "replan_drift"} <= codes
    assert {code for code in codes if f"note.{code}" not in ENGLISH} == set()


def test_every_text_that_a_template_names_exists():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "dispatcher/web/templates").iterdir())
    keys = set(re.findall(r"""\bt\(["']([\w.]+\w)["']""", sources))
    assert len(keys) > 50
    assert keys <= ENGLISH.keys()


@pytest.mark.parametrize(
    ("moment", "text"),
    [
        ("2027-04-14T13:35Z", "21:35 (5 min ago)"),
        ("2027-04-13T15:00Z", "yesterday 23:00 (22 h ago)"),
        ("2027-04-10T16:00Z", "2027-04-11 00:00 (3 days ago)"),
        ("2027-04-14T16:00Z", "2027-04-15 00:00"),
    ],
)
def test_times_are_on_the_sites_clock(moment, text):
    assert Words("en", NOW).aged(NOW.fromisoformat(moment)) == text


def test_numbers():
    assert [number(-0.04), number(-1234.56), number(None), number(2, 0, "+")] == ["0.0", "−1,234.6", "–", "+2"]
