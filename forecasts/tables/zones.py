"""Time zones by the names that people give them."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

OFFSET = re.compile(r"(?:utc|gmt)? ?(?:([+-]) ?(0?\d|1[0-4])(?::?([0-5]\d))?)?")
# Their abbreviations mean one thing to nearly everyone. CST, IST and BST do not, and count only at home.
WELL_KNOWN = (
    *("America/New_York", "America/Denver", "America/Los_Angeles", "Europe/Berlin", "Europe/Athens"),
    *("Asia/Tokyo", "Asia/Seoul", "Asia/Hong_Kong", "Australia/Sydney", "Australia/Adelaide"),
)
SEASONS = (datetime(2025, 1, 15), datetime(2025, 7, 15))  # noqa: DTZ001
IN_HEADING = re.compile(
    r"(?<![A-Za-z])(?:(?i:utc|gmt)(?: ?[+-] ?\d\d?(?::?\d\d)?)?|(?<=[(\[])[+-]\d\d:?\d\d"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)/[\w/+-]+"
    r"|(?:[A-Z]{1,2}[SD]T|[CEW]ES?T|HKT|SGT)(?:/[A-Z]{3,4})?)(?![A-Za-z])|(?<=[a-z])(?:UTC|Utc)$"
)


@lru_cache(maxsize=1024)
def split_zone(heading: str) -> tuple[str, str]:
    """A heading without the zone that it names, and that name. `Local time` names none."""
    match = IN_HEADING.search(heading)
    if match and match[0] not in ("LAST", "LST", "DST", "TEST", "COST"):
        return heading.replace(match[0], ""), match[0]
    return re.sub(r"(?i)local", "", heading), ""


@cache
def zone_called(name: str, home: str | tzinfo = "UTC", *, only_home: bool = False) -> tzinfo | None:
    """The zone of `UTC+8`, `Asia/Taipei` or `CST`. None if there is none or, with `only_home`, it is not `home`."""
    home = ZoneInfo(home) if isinstance(home, str) else home
    name = name.strip().casefold()
    zone: tzinfo | None = None
    if name and (offset := OFFSET.fullmatch(name)):
        ahead = timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        zone = timezone(-ahead if offset[1] == "-" else ahead)
    for place in (home, *map(ZoneInfo, WELL_KNOWN)):
        zone = zone or _abbreviations(place).get(name)
        if set(name.split("/")) == set(_abbreviations(place)):  # CET/CEST
            zone = zone or place
    zone = zone or next((ZoneInfo(key) for key in _keys() if key.casefold() == name), None)
    return None if zone and only_home and not _offsets(zone) <= _offsets(home) else zone


@cache
def _keys() -> set[str]:
    return available_timezones()


def _offsets(zone: tzinfo) -> set[timedelta | None]:
    return {zone.utcoffset(moment) for moment in SEASONS}


def _abbreviations(zone: tzinfo) -> dict[str, tzinfo]:
    return {str(zone.tzname(at)).casefold(): timezone(zone.utcoffset(at) or timedelta()) for at in SEASONS}
