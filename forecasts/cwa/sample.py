"""A made-up reply in the shape of today's REST service, for the demo and for tests."""

import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from forecasts.climate import DAILY_SWING_C, KINMEN
from forecasts.cwa.elements import TEMPERATURE, WEATHER, WIND
from forecasts.cwa.product import TOP_WIND_M_S
from forecasts.weather import SAMPLE_LABEL, TAIPEI

_SPAN_H = 96
_HOURLY_H = 36
_SKIES = [("晴", "01"), ("多雲", "04"), ("陰", "07"), ("短暫陣雨", "08")]


def sample_reply(issued_at: datetime, township: str, seed: int = 0) -> bytes:
    """96 hours of invented weather in Kinmen's climate.

    Like CWA's, it starts at the last of 00:00, 06:00, 12:00 and 18:00 in Taipei: the issue of 17:30 starts at 18:00.
    """
    local = issued_at.astimezone(ZoneInfo(TAIPEI)) + timedelta(minutes=30)
    start = local.replace(hour=local.hour // 6 * 6, minute=0, second=0, microsecond=0)
    times = [start + timedelta(hours=hour) for hour in range(_SPAN_H + 1)]
    slots = range(0, _SPAN_H, 3)
    temperatures = [
        {"DataTime": times[hour].isoformat(), "ElementValue": [{"Temperature": _temperature(times[hour], seed)}]}
        for hour in [*range(_HOURLY_H), *range(_HOURLY_H, _SPAN_H, 3)]
    ]
    winds = [
        {"DataTime": times[hour].isoformat(), "ElementValue": [{"WindSpeed": _wind(times[hour], seed)}]}
        for hour in slots
    ]
    skies = [
        {
            "StartTime": times[hour].isoformat(),
            "EndTime": times[hour + 3].isoformat(),
            "ElementValue": [dict(zip(("Weather", "WeatherCode"), _sky(times[hour], seed), strict=True))],
        }
        for hour in slots
    ]
    elements = [
        {"ElementName": element.name, "Time": entries}
        for element, entries in ((TEMPERATURE, temperatures), (WIND, winds), (WEATHER, skies))
    ]
    county = {
        "DatasetDescription": f"A {SAMPLE_LABEL} in the shape of a 3-day township forecast; not from CWA",
        "Location": [{"LocationName": township, "WeatherElement": elements}],
    }
    return json.dumps({"success": "true", "records": {"Locations": [county]}}, ensure_ascii=False).encode()


def _spell(moment: datetime, seed: int, quantity: int) -> float:
    """A slow wave from -1 to 1. It depends on the time alone, so successive replies of one seed agree."""
    phase = (seed * 2.4 + quantity * 1.7) % (2 * np.pi)
    days = moment.timestamp() / 86400
    return float(0.6 * np.sin(days * 1.1 + phase) + 0.4 * np.sin(days * 3.7 + 2 * phase))


def _temperature(moment: datetime, seed: int) -> str:
    swing_c = DAILY_SWING_C * np.cos(2 * np.pi * (moment.hour - 14) / 24)
    return f"{KINMEN.temperature_c[moment.month - 1] + swing_c + 2 * _spell(moment, seed, 0):.0f}"


def _wind(moment: datetime, seed: int) -> str:
    speed = round(KINMEN.wind_m_s[moment.month - 1] * (2 + _spell(moment, seed, 1)))
    return f">= {TOP_WIND_M_S}" if speed >= TOP_WIND_M_S else str(speed)


def _sky(moment: datetime, seed: int) -> tuple[str, str]:
    return _SKIES[int(np.digitize(_spell(moment, seed, 2), [-0.1, 0.5, 0.8]))]
