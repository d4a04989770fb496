"""What arrives from the broker, sorted into what can be believed and what cannot."""

import datetime as dt
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar

from pydantic import Field, StrictBool, ValidationError

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant, once_for_each
from dispatcher.mqtt.payloads import Ack, DeviceTelemetry, LoadTelemetry, ReadingTime, Revision, plain_text
from dispatcher.mqtt.topics import Topics
from dispatcher.records.plan import Record
from dispatcher.records.readings import CLOCK_SKEW, AckReceived, DeviceReading, LoadReading, Reading
from solver.plant import GRID, Store
from solver.plant.ratings import rated_range_kw

MAX_READING_BYTES = 16_384
MAX_PLAN_BYTES = 1_000_000
# Machines overload and meters drift, so only a figure far past the rating is taken for a fault or a wrong unit.
OVERLOAD = 2
STANDBY_SHARE = 0.1
NOISE_KW = 5
LOAD_OVER_PLANT = 5

Reason = Literal["malformed", "oversized", "old", "future", "impossible", "unknown_topic"]
R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class RetainedPlan:
    """A plan or a schedule on the broker. Junk has revision 0, so that it is replaced or cleared like any other."""

    topic: str
    date: dt.date
    revision: int


@dataclass(frozen=True)
class Ignored:
    """`topic` and `detail` are safe to log.

    outage: the message's `available: false`, which counts all the same.
    reading: one that is sound but for its time, and so of use if its sender's clock is steadily off.
    """

    reason: Reason
    topic: str
    detail: str
    outage: DeviceReading | None = None
    reading: Reading | None = None


Inbound = AckReceived | DeviceReading | LoadReading | RetainedPlan | Ignored


class _Revised(Record):
    """A number near the limit is junk: no plan could be issued above it, then or ever after."""

    revision: Annotated[Revision, Field(le=2**52)]


class _Availability(Record):
    available: StrictBool


class _Timed(Record):
    time: ReadingTime


class _UnusableError(Exception):
    def __init__(self, reason: Reason, detail: str, reading: Reading | None = None) -> None:
        self.reason, self.detail, self.reading = reason, detail, reading


def parse_inbound(config: Config, topic: str, payload: bytes, now: dt.datetime) -> Inbound:
    """Never raises, whatever the topic and payload. Times come back in site time."""
    try:
        match Topics(config.site.id).levels(topic):
            case ["ack", device] if device in config.plan_devices:
                ack = _decode(Ack, payload)
                return AckReceived(device, ack.plan_id, ack.status, ack.reason, config.site_time(now))
            case ["telemetry", "loads"]:
                return _fresh(config, _load_reading(config, _decode(LoadTelemetry, payload), now), now)
            case ["telemetry", device] if device in config.plan_devices:
                return _fresh(config, _device_reading(config, device, _decode(DeviceTelemetry, payload), now), now)
            case ["plan", date] | ["schedule", _, date] if payload:
                return RetainedPlan(topic, _date(date), _revision(payload))
        raise _UnusableError("unknown_topic", "the site has no such topic or device")
    except _UnusableError as error:
        outage = _outage(config, topic, payload, now)
        return Ignored(error.reason, plain_text(topic, 120), plain_text(error.detail), outage, error.reading)


def _outage(config: Config, topic: str, payload: bytes, now: dt.datetime) -> DeviceReading | None:
    """A fault may spoil a machine's other readings. An old message keeps its time, so that it cannot undo a newer."""
    device = next((name for name in config.plan_devices if topic == Topics(config.site.id).telemetry(name)), None)
    try:
        if device is None or _decode(_Availability, payload).available:
            return None
    except _UnusableError:
        return None
    time = now
    with suppress(_UnusableError, OverflowError):
        time = min(now, config.site_time(_decode(_Timed, payload).time).astimezone(dt.UTC))
    return DeviceReading(device, time, available=False)


def _decode(model: type[R], payload: bytes, max_bytes: int = MAX_READING_BYTES) -> R:
    if len(payload) > max_bytes:
        raise _UnusableError("oversized", f"{len(payload):,} bytes, and the limit is {max_bytes:,}")
    try:
        # A rejection whose reason is in another encoding is a rejection all the same.
        return model.model_validate(json.loads(payload.decode("utf-8-sig", "replace")))
    except ValidationError as error:
        first = error.errors()[0]
        out_of_range = first["type"] in ("finite_number", "greater_than_equal", "less_than_equal")
        key = first["loc"][0] if first["loc"] else "payload"
        raise _UnusableError("impossible" if out_of_range else "malformed", f"{key}: {first['msg']}") from None
    except (ValueError, RecursionError):
        raise _UnusableError("malformed", "not JSON") from None


def _revision(payload: bytes) -> int:
    try:
        return _decode(_Revised, payload, MAX_PLAN_BYTES).revision
    except _UnusableError:
        return 0


def _date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise _UnusableError("unknown_topic", "the topic does not end in a date") from None


def _dated(config: Config, time: dt.datetime, now: dt.datetime) -> dt.datetime:
    if time.tzinfo is None:
        # In the hour that a change of clocks repeats, take the reading that is nearer to now.
        both = (time.replace(tzinfo=config.zone, fold=fold) for fold in (0, 1))
        time = min(both, key=lambda moment: abs(moment - now.astimezone(dt.UTC)))
    return config.site_time(time) if 1 < time.year < 9999 else time


def _fresh(config: Config, reading: Reading, now: dt.datetime) -> Reading:
    age_s = (now.astimezone(dt.UTC) - reading.time).total_seconds()
    if age_s > config.mqtt.telemetry_max_age_s:
        raise _UnusableError("old", f"time is {age_s:,.0f} s ago: check the sender's clock and offset", reading)
    if age_s < -CLOCK_SKEW.total_seconds():
        raise _UnusableError("future", f"time is {-age_s:,.0f} s ahead: check the sender's clock and offset", reading)
    return reading


def _device_reading(config: Config, device: str, sent: DeviceTelemetry, now: dt.datetime) -> DeviceReading:
    is_store = isinstance(build_plant(config).units.get(device), Store)
    soc = sent.soc if is_store else None
    if sent.power_kw is None and soc is None and sent.available is None:
        raise _UnusableError("malformed", "it has none of power_kw, available and a store's soc")
    if sent.power_kw is not None:
        _within("power_kw", sent.power_kw, _ratings_kw(config)[device], both_ways=is_store or device == GRID)
    return DeviceReading(device, _dated(config, sent.time, now), sent.power_kw, soc, sent.available)


def _load_reading(config: Config, sent: LoadTelemetry, now: dt.datetime) -> LoadReading:
    values: dict[str, float] = sent.model_dump(exclude={"time"}, exclude_none=True)
    if not values:
        raise _UnusableError("malformed", "it has none of a load file's columns")
    most_kw = LOAD_OVER_PLANT * sum(_ratings_kw(config).values())
    sources = {"pv_kw": config.pv, "wind_kw": config.wind}
    for key in values.keys() - {"temperature_c"}:
        source = sources.get(key)
        _within(key, values[key], source.rated_kw if source else most_kw / OVERLOAD, both_ways=False)
        values[key] = max(0.0, values[key])  # an idle inverter draws a little
    return LoadReading(_dated(config, sent.time, now), values)


def _within(key: str, power_kw: float, rating_kw: float, *, both_ways: bool) -> None:
    lowest = -(OVERLOAD if both_ways else STANDBY_SHARE) * rating_kw - NOISE_KW
    highest = OVERLOAD * rating_kw + NOISE_KW
    if not lowest <= power_kw <= highest:
        raise _UnusableError("impossible", f"{key} is {power_kw:g}, outside {lowest:g} to {highest:g}: check its unit")


@once_for_each
def _ratings_kw(config: Config) -> dict[str, float]:
    sizes_kw = {name: max(map(abs, rated_range_kw(build_plant(config), name))) for name in (*config.devices, GRID)}
    return sizes_kw | {RENEWABLES: sum(source.rated_kw for source in (config.pv, config.wind) if source)}
