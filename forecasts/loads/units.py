"""The columns of a load file, and the units that a site may keep them in."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

LOADS = ("electric_kw", "heat_kw", "cooling_kw")
OUTPUTS = ("pv_kw", "wind_kw")
CHILLERS = "chiller_electric_kw"
TEMPERATURE = "temperature_c"
POWERS = (*LOADS, *OUTPUTS, CHILLERS)
VALUES = (*POWERS, TEMPERATURE)
COLUMNS = ("timestamp", "date", "time", *VALUES)  # what a site's own column names can be mapped to
GRID, FUEL = "grid_kw", "fuel_kw"
METERS = (GRID, FUEL)  # what the site bought. They are no loads, and are read apart from them


@dataclass(frozen=True)
class Unit:
    """A value times `factor`, plus `offset`, is in kW, kWh or °C. A unit that we cannot convert has the factor 0."""

    name: str
    factor: float
    energy: bool = False
    offset: float = 0.0
    volume: bool = False  # of gas: it is still to be multiplied by the kWh in a m3


_BTU_KWH = 1055.05585262 / 3.6e6  # the International Table Btu
_KCAL_KWH = 4.1868 / 3600
# A unit of power, the energy that it gives in an hour, and the kW in it.
_SIZES = (
    ("W", "Wh", 0.001),
    ("kW", "kWh", 1.0),
    ("MW", "MWh", 1000.0),
    ("RT", "RTh", 12_000 * _BTU_KWH),  # the US refrigeration ton, in which Taiwan's chillers are rated
    *((f"{size}Btu/h", f"{size}Btu", times * _BTU_KWH) for size, times in (("", 1), ("k", 1e3), ("MM", 1e6))),
    *((f"{size}cal/h", f"{size}cal", times * _KCAL_KWH) for size, times in (("k", 1), ("M", 1e3), ("G", 1e6))),
    *((f"{size}J/h", f"{size}J", times / 3600) for size, times in (("k", 1), ("M", 1e3), ("G", 1e6))),
)
UNITS = {name: Unit(name, kw, name == energy) for power, energy, kw in _SIZES for name in (power, energy)}
VOLUMES = {name: Unit(name, 1.0, name == "m3", volume=True) for name in ("m3", "m3/h")}
CELSIUS, FAHRENHEIT = Unit("°C", 1.0), Unit("°F", 5 / 9, offset=-160 / 9)

_OTHER_NAMES = {
    "W": "watt watts 瓦",
    "kW": "kilowatt kilowatts kwe kwt kwth kwr 瓩 千瓦",
    "MW": "megawatt megawatts mwe mwth",
    "kWh": "kilowatth kw·h kwhr 度 度數 瓩時 千瓦時",
    "Wh": "watth",
    "MWh": "megawatth 千度",
    "RT": "usrt ton tons tr 冷凍噸",
    "RTh": "rt·h tonh 冷凍噸時",
    "Btu/h": "btuh",
    "kBtu/h": "mbh kbtuh",
}
_UNCONVERTIBLE = "kva kvah mva kvar kvarh m3 m3/h kg kg/h t/h lb/h klb l/s gpm ccf therm therms mbtu mbtu/h gwh % amps"
_SPELLINGS = {
    **{name: Unit(name, 0.0) for name in _UNCONVERTIBLE.split()},
    **{name.casefold(): unit for name, unit in UNITS.items()},
    **{
        f"{energy.casefold()}{per}": UNITS[power] for power, energy, _ in _SIZES for per in ("/h", "/hr", "/hour", "_h")
    },
    **{other: UNITS[name] for name, others in _OTHER_NAMES.items() for other in others.split()},
}
_DEGREES = {
    spelling: unit
    for letter, word, unit in (("c", "celsius", CELSIUS), ("f", "fahrenheit", FAHRENHEIT))
    for spelling in (letter, f"°{letter}", f"deg{letter}", f"deg {letter}", word)
}
_OF_FUEL = _SPELLINGS | {
    name + per: VOLUMES["m3/h" if per else "m3"]
    for name in ("m3", "nm3", "sm3", "立方公尺", "立方米", "度", "度數")  # a gas bill's 度 is a m3
    for per in ("", "/h", "/hr", "/hour", "_h")
}
_OWN_SPELLINGS = {TEMPERATURE: _DEGREES, FUEL: _OF_FUEL}
_OFTEN_WORDS = {"w", "tr", "ton", "度", "瓦", "c", "f", "%", "kg", "m3"}  # as in "Building W" and "年度"


def _plain(text: str) -> str:
    """In lower case and plain forms: `TotalKWh` is `total kwh`, and `k Wh` and `kW h` are `kwh`."""
    text = re.sub(r"(?<=[a-z])(?=[kKM]Wh?\b)", " ", unicodedata.normalize("NFKC", text)).casefold()
    text = re.sub(r"(?<![a-z0-9])([kmg]|mm|kilo|mega)[ _-](?=(?:wh?|watts?|btu|cal|j)(?![a-z]))", r"\1", text)
    text = re.sub(r"(?<![a-z])([km]?w|rt|ton|(?:kilo|mega)?watt)[ _-](?:h|hrs?|hours?)(?![a-z])", r"\1h", text)
    return re.sub(r" ?/ ?| per ", "/", text)


def unit_called(text: str, ours: str) -> Unit | None:
    """The unit, if `text` is nothing else."""
    return _OWN_SPELLINGS.get(ours, _SPELLINGS).get(_plain(text).strip(" ()[]"))


@lru_cache(maxsize=4096)
def split_unit(heading: str, ours: str = LOADS[0]) -> tuple[str, Unit | None]:
    """A heading without its unit, and that unit: the last one in brackets, else the last one."""
    spellings, text = _OWN_SPELLINGS.get(ours, _SPELLINGS), _plain(heading)
    names = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    found = []
    for match in re.finditer(rf"(?<![a-z0-9])(?:{names})(?![a-z0-9])", text):
        before, after = text[: match.start()], text[match.end() :]
        bracketed = bool(re.search(r"[(\[][^)\]]*$", before))
        set_off = re.search(r"([(\[_/:,]|power|\bin) ?$", before) and not after.strip(" )]")
        if set_off or match[0] not in _OFTEN_WORDS or (ours, match[0]) == (FUEL, "m3"):
            found.append((bracketed, match.start(), before + after, spellings[match[0]]))
    if not found:
        return heading, None
    _, _, rest, unit = max(found)
    times = re.search(r"[(\[x×*] ?(10+|1,000)(?![\d.]| ?min)", rest)
    return rest, Unit(f"{times[1]} {unit.name}", 0.0) if times else unit
