"""A CWA 3-day township forecast, in any shape that CWA has sent, as hourly weather."""

import math
from zoneinfo import ZoneInfo

from forecasts.cwa.counties import counties_with, plain_name
from forecasts.cwa.document import Node, open_document
from forecasts.cwa.elements import TEMPERATURE, THREE_DAY_PRODUCT, WEATHER, WIND, read_slots, read_time
from forecasts.cwa.hourly import join_by_time
from forecasts.errors import InputError, Note
from forecasts.weather import SAMPLE_LABEL, SAMPLE_REMARK, Location, Remark, Weather

_WEEKLY_ELEMENTS = {"平均溫度", "最高溫度", "最低溫度", "maxt", "mint"}
_FAR_KM = 30
_NAMES_SHOWN = 60


def parse_reply(body: bytes, location: Location, township: str, source: str) -> Weather:
    """One township's forecast. `source` names the reply in messages, such as its file."""
    top = open_document(body, source)
    groups = top.all("records", "locations") + top.all("dataset", "locations")
    places = _townships(top, groups, source)
    header = [*groups, *top.all("dataset", "datasetinfo")]
    description = " ".join(node.text("datasetdescription") for node in header)
    _refuse_weekly(places[0], description, source)

    place = _find_township(places, township, location, source)
    name = place.text("locationname")
    slots = {element: read_slots(place, element, f"{source}, {name}") for element in (TEMPERATURE, WIND, WEATHER)}
    hours, remarks = join_by_time(slots, location, f"{source}, {name}")
    sample = SAMPLE_LABEL in description
    issued = top.text("dataset", "datasetinfo", "issuetime")
    return Weather(
        hours,
        kind="forecast",
        source=f"{source} ({SAMPLE_LABEL if sample else 'CWA'} forecast for {name})",
        issued_at=read_time(issued, f"{source}, issue time").astimezone(ZoneInfo(location.timezone))
        if issued
        else None,
        sample=sample,
        remarks=((SAMPLE_REMARK,) if sample else _remark_on_distance(place, location)) + remarks,
    )


def _townships(top: Node, groups: list[Node], source: str) -> list[Node]:
    places = [place for group in groups for place in group.all("location")]
    if places:
        return places
    if top.text("success").lower() == "true" and not top.all("records", "location"):
        raise InputError(
            f"{source} reports success but holds no township: CWA answers so when nothing matches the request. "
            f"Check that weather.dataset names {THREE_DAY_PRODUCT}."
        )
    said = top.text("message") or top.text("result", "message")
    quoted = f"; it says {said[:200]!r}" if said else ""
    raise InputError(f"{source} is not a CWA township forecast{quoted}. Give a reply of {THREE_DAY_PRODUCT}.")


def _find_township(places: list[Node], township: str, location: Location, source: str) -> Node:
    matches = [place for place in places if plain_name(place.text("locationname")) == plain_name(township)]
    if matches:
        # Several cities have a 東區 or a 中正區.
        return min(matches, key=lambda place: math.inf if (km := _distance_km(place, location)) is None else km)
    names = list(dict.fromkeys(place.text("locationname")[:20] for place in places))
    listed = ", ".join(names[:_NAMES_SHOWN]) + (" and more" if len(names) > _NAMES_SHOWN else "")
    fix = f"Set weather.township to one of them, or use {THREE_DAY_PRODUCT} of the township's county."
    if homes := " or ".join(f"{county.name} ({county.dataset})" for county in counties_with(township)):
        fix += f" {township} is in {homes}: set weather.county, and leave out weather.dataset."
    if all(name.endswith(("縣", "市")) for name in names):
        fix += " A county's point is one town in it, and may be far from yours."
    raise InputError(f"{source} has no township {township!r}. It has {listed}. {fix}")


def _refuse_weekly(place: Node, description: str, source: str) -> None:
    elements = {name.lower() for name in place.texts("weatherelement", "elementname")}
    if "週" in description or elements & _WEEKLY_ELEMENTS:
        raise InputError(
            f"{source} is CWA's weekly forecast, which has only 12-hour means and each period's strongest wind. "
            f"Use {THREE_DAY_PRODUCT}."
        )


def _distance_km(place: Node, location: Location) -> float | None:
    try:
        latitude = float(place.text("latitude") or place.text("lat"))
        longitude = float(place.text("longitude") or place.text("lon"))
    except ValueError:
        return None
    return location.distance_km(latitude, longitude) if abs(latitude) <= 90 and abs(longitude) <= 180 else None


def _remark_on_distance(place: Node, location: Location) -> tuple[Remark, ...]:
    distance_km = _distance_km(place, location)
    if distance_km is None or distance_km <= _FAR_KM:
        return ()
    message = (
        f"The forecast is for {place.text('locationname')}, {distance_km:,.0f} km from the site. "
        "Check weather.township, site.latitude and site.longitude."
    )
    return (Remark(Note("forecast_far_away", message)),)
