"""The gateway's file: its links and devices, and the profiles that stand for a device's points."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, partial
from importlib.resources import files
from ipaddress import IPv4Address
from itertools import combinations, product
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dispatcher.config.inputs import SiteId
from dispatcher.config.loading import PREFIX, load_file
from dispatcher.config.machines import device_name
from dispatcher.config.model import RENEWABLES
from dispatcher.config.section import FilePath, NonNegative, Positive, Section, Whole
from dispatcher.config.service import MqttSection
from dispatcher.gateway.points import PLACES, Family, Heartbeat, Output, Point, ReadPoint, Step, UnitId, WritePoint
from dispatcher.mqtt.payloads import DeviceTelemetry, LoadTelemetry, Order
from dispatcher.records.readings import LOADS

AVAILABLE, LOCAL, LIMIT = "available", "local", "output_limit_kw"
SEQUENCES = ("take", "start", "stop", "release")
LATE_TIMEOUTS = 10  # for how many time-outs a reply may still come
# For each scheme: its family, its usual port, and the form of each of its options.
SCHEMES: dict[str, tuple[Family, int, dict[str, str]]] = {
    "modbus-tcp": ("modbus", 502, {}),
    "modbus-rtu-tcp": ("modbus", 502, {}),
    "modbus-rtu": ("modbus", 0, {"baud": "[1-9][0-9]{2,6}", "parity": "[NEOneo]", "stop_bits": "[12]"}),
    "bacnet": ("bacnet", 47808, {"local_port": "[0-9]{1,4}|[1-5][0-9]{4}|6[0-4][0-9]{3}"}),
}
URL_FORMS = (
    'write "modbus-tcp://HOST:502", "modbus-rtu-tcp://HOST:PORT", "bacnet://IP:47808", "mqtt", or '
    '"modbus-rtu:///dev/ttyUSB0?baud=9600&parity=N&stop_bits=1"'
)


@dataclass(frozen=True)
class Url:
    """`host` is a serial port's path for `modbus-rtu`."""

    scheme: str
    family: Family
    host: str = ""
    port: int = 0
    options: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        return f"{self.host}:{self.port}" if self.port else self.host or "the broker"


def _parse_url(text: object) -> Url:
    """No part of it is repeated in an error, since it may hold a password."""
    if isinstance(text, str) and text.strip() == "mqtt":
        return Url("mqtt", "mqtt")
    try:
        parts = urlsplit(str(text).strip())
        family, port, forms = SCHEMES[parts.scheme]
        port, options = port if parts.port is None else parts.port, parse_qsl(parts.query, keep_blank_values=True)
        (parts.hostname or "").encode("idna")
    except (KeyError, ValueError):
        raise ValueError(URL_FORMS) from None
    serial = parts.scheme == "modbus-rtu"
    host, rest = (unquote(parts.path), parts.netloc) if serial else (parts.hostname, parts.path.strip("/"))
    if not host or rest or "@" in parts.netloc or not (port or serial):
        raise ValueError(URL_FORMS)
    if not all(name in forms and re.fullmatch(forms[name], value) for name, value in options):
        raise ValueError(f"an option after ? is unknown or has a wrong value: {URL_FORMS}")
    if family == "bacnet":
        try:
            IPv4Address(host)
        except ValueError:
            raise ValueError("give the BACnet device's IPv4 address, not a name") from None
    return Url(parts.scheme, family, host, port, tuple(options))


def _one_or_more(kind: type[Point], value: object) -> object:
    """A point by itself is checked by itself, so that a fault's name has no number in it."""
    if isinstance(value, list | tuple):
        return value
    if not isinstance(value, dict):
        raise ValueError("write a point in braces, such as { holding = 100 }, or a list of them")
    return (kind.model_validate(value),)


ReadPoints = Annotated[tuple[ReadPoint, ...], BeforeValidator(partial(_one_or_more, ReadPoint))]
WritePoints = Annotated[tuple[WritePoint, ...], BeforeValidator(partial(_one_or_more, WritePoint))]
Steps = Annotated[tuple[Step, ...], BeforeValidator(partial(_one_or_more, Step))]


class LinkSection(Section):
    url: Url
    timeout_s: Annotated[Positive, Field(le=30)] = 1

    _url = field_validator("url", mode="plain")(_parse_url)


class DeviceSection(Section):
    link: str
    unit_id: UnitId = 1
    profile: str | None = None
    reports_as: Literal["loads"] | None = None
    poll_s: Annotated[Positive, Field(ge=0.05, le=300)] = 5
    writes_per_day: Annotated[Whole, Field(ge=1)] = 500
    write_first: bool = False
    hand_back_s: NonNegative = 1200
    meter_only: bool = False
    read: dict[str, ReadPoints] = Field(default_factory=dict)
    write: dict[str, WritePoints] = Field(default_factory=dict)
    heartbeat: Heartbeat | None = None
    take: Steps = ()
    start: Steps = ()
    stop: Steps = ()
    release: Steps = ()

    @property
    def controls(self) -> bool:
        return bool(self.write or self.take or self.start)

    @property
    def outputs(self) -> list[Output]:
        return [point for _, point in self.points() if isinstance(point, Output)]

    def owns(self, point: Point) -> bool:
        """Whether the point is in the machine itself, and not in a separate meter."""
        return point.link == self.link and point.unit_id in (self.unit_id, None)

    def points(self) -> Iterator[tuple[str, Point]]:
        """Each with its name in the file."""
        groups: dict[str, tuple[Point, ...]] = {f"read.{key}": points for key, points in self.read.items()}
        groups |= {f"write.{key}": points for key, points in self.write.items()}
        groups |= {name: getattr(self, name) for name in SEQUENCES}
        groups["heartbeat"] = (self.heartbeat,) if self.heartbeat else ()
        for name, points in groups.items():
            for number, point in enumerate(points, start=1):
                yield f"{name}[{number}]" if len(points) > 1 else name, point

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.read or self.controls):
            raise ValueError("it has no points: add a profile, or keys such as read.power_kw")
        if self.meter_only and (self.controls or AVAILABLE in self.read):
            raise ValueError(
                "meter_only leaves orders and read.available to another controller: remove one or the other"
            )
        if bool(self.start) != bool(self.stop):
            raise ValueError("start and stop go together: add the other")
        if (self.heartbeat or self.release) and not self.controls:
            raise ValueError("heartbeat and release are for a device that is controlled: add write, or start and stop")
        for key, points in (*self.read.items(), *self.write.items()):
            if not points:
                raise ValueError(f"{key} has an empty list: give it a point, or remove it")
        if not self.stop and any(point.table and point.table[0][0] > 0 for point in self.write.get("power_kw", ())):
            raise ValueError("write.power_kw cannot say 0 kW: begin its table at 0, or add start and stop")
        if sum(step.wait_s for step in self.release) > 3:
            raise ValueError("a release must be quick: let its steps wait for 3 s at most in all")
        for name, point in self.points():
            if point.link and isinstance(point, Output):
                raise ValueError(f"{name}: only a point that is read can have a link of its own")
        return self


class StateSection(Section):
    path: FilePath = Field(Path("state/gateway.json"), validate_default=True)


class Settings(Section):
    site: SiteId
    mqtt: MqttSection = MqttSection()
    state: StateSection = Field(default={}, validate_default=True)
    links: dict[str, LinkSection]
    profiles: dict[str, dict[str, Any]] = Field(default_factory=dict)
    devices: dict[str, DeviceSection] = Field(min_length=1)

    def is_meter(self, name: str) -> bool:
        """Whether it speaks on the loads' topic, and so gets no orders."""
        return LOADS in (name, self.devices[name].reports_as)

    def telemetry_model(self, name: str) -> type[DeviceTelemetry | LoadTelemetry]:
        return LoadTelemetry if self.is_meter(name) else DeviceTelemetry

    def places(self, name: str) -> set[str]:
        """Each Modbus unit and BACnet priority that a device writes to. Not registers: a wrong one can be mended."""
        device = self.devices[name]
        url = self.links[device.link].url
        units = {f"unit {point.unit_id} at {url}" for point in device.outputs if point.family == "modbus"}
        return units | {f"priority {point.priority} of {point} at {url}" for point in device.outputs if point.priority}

    def warnings(self) -> Iterator[str]:
        """What is allowed, but is seldom meant."""
        for name, device in self.devices.items():
            priorities = [point.priority for point in device.outputs if point.priority]
            if device.controls and not (device.release or device.heartbeat or priorities):
                yield f"{name} has no release, so it keeps its last order after a pause or a stop."
            if priorities and min(priorities) <= 8:
                yield f"{name} writes at BACnet priority {min(priorities)}, which an operator's 8 cannot override."
            if device.start and not (priorities or device.read.keys() & {LOCAL, AVAILABLE}):
                yield f"{name} has no read.local or read.available, so it may be started after somebody has stopped it."
            for doing, undoing in (("take", "release"), ("start", "stop")):
                if getattr(device, doing) and getattr(device, doing) == getattr(device, undoing):
                    yield f"{name} has the same steps for {doing} and {undoing}. That is right only for a toggle."
        outputs = {name: device.outputs for name, device in self.devices.items()}
        for first, second in combinations(outputs, 2):
            for ours, theirs in product(outputs[first], outputs[second]):
                if ours.overlaps(theirs):
                    yield f"{first} and {second} both write to {ours}, so one may drive the other. Check unit_id."
                    break

    @model_validator(mode="before")
    @classmethod
    def _with_profiles(cls, values: dict[str, Any]) -> dict[str, Any]:
        devices, own = values.get("devices"), values.get("profiles", {})
        if isinstance(values.get("site"), dict):
            raise ValueError("site is the site's id alone, as in site = \"hotel\". Is this the daemon's config.toml?")
        if not (isinstance(devices, dict) and isinstance(own, dict)):
            return values
        profiles, merged = shipped_profiles() | own, dict(devices)
        for name, device in devices.items():
            if isinstance(device, dict) and "profile" in device:
                if not isinstance(profile := profiles.get(str(device["profile"]).strip()), dict):
                    raise ValueError(f"devices.{name}.profile: no such profile. Use one of: {', '.join(profiles)}")
                merged[name] = _merged(profile, device)
        return values | {"devices": merged}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        seen: dict[object, str] = {}
        for name, link in self.links.items():
            if (first := seen.setdefault((link.url.family, str(link.url)), name)) != name:
                raise ValueError(f"links {first} and {name} lead to one place: let their devices share one link")
        for name, device in self.devices.items():
            try:
                device_name(name)
                self._check_keys(name, device)
                bound = self.devices[name] = self._bound(device)
                for key, points in bound.write.items():
                    if bound.heartbeat and any(map(bound.heartbeat.overlaps, points)):
                        raise ValueError(f"heartbeat would overwrite write.{key}. To repeat a setpoint, use refresh_s")
            except ValueError as error:
                raise ValueError(f"devices.{name}: {error}") from None
            claims: dict[object, str] = {key: f"read {key}" for key in device.read if self.is_meter(name)}
            for points in self.devices[name].write.values():
                claims |= {point.location: f"write to {point}" for point in points}
            for claim, what in claims.items():
                if (first := seen.setdefault(claim, name)) != name:
                    raise ValueError(f"devices {first} and {name} both {what}: leave that to one of them")
        return self

    def _check_keys(self, name: str, device: DeviceSection) -> None:
        readable = [key for key in self.telemetry_model(name).model_fields if key != "time"]
        writable = [LIMIT] if name == RENEWABLES else [key for key in Order.model_fields if key not in ("role", LIMIT)]
        if self.is_meter(name) and device.controls:
            raise ValueError("the loads get no orders: remove all but its read keys")
        if name == RENEWABLES and device.start:
            raise ValueError(f"it gets only a limit: use write.{LIMIT}, and no start or stop")
        if device.controls:
            readable.append(LOCAL)
        for verb, keys, known in (("read", device.read, readable), ("write", device.write, writable)):
            for key in [key for key in keys if key not in known]:
                nearest = get_close_matches(key, known, n=1)
                hint = f"Did you mean {nearest[0]}? " if nearest else ""
                if verb == "read" and key in LoadTelemetry.model_fields:
                    hint = f'For a meter of the loads, add reports_as = "{LOADS}". '
                raise ValueError(f"{verb}.{key}: unknown key here. {hint}It can {verb}: {', '.join(known)}")

    def _bound(self, device: DeviceSection) -> DeviceSection:
        """With the device's link and unit in each point that names none."""
        for name, point in device.points():
            link = self.links.get(point.link or device.link)
            if link is None:
                raise ValueError(f"no link is named {point.link or device.link}. Use one of: {', '.join(self.links)}")
            if point.family != link.url.family:
                places = " or ".join(place for place, family in PLACES.items() if family == link.url.family)
                raise ValueError(f"{name}: its link is {link.url.scheme}, so write {places}, not {point.place}")
            if "rtu" in link.url.scheme and 0 in (point.unit_id, device.unit_id):
                raise ValueError("unit_id 0 is a broadcast to every device on the line: give the device's own")

        def bind(points: tuple[Point, ...]) -> tuple[Point, ...]:
            return tuple(
                each.model_copy(
                    update={"link": each.link or device.link}
                    | ({"unit_id": device.unit_id} if each.unit_id is None and each.family == "modbus" else {})
                )
                for each in points
            )

        bound: dict[str, object] = {name: bind(getattr(device, name)) for name in SEQUENCES}
        bound |= {verb: {key: bind(each) for key, each in getattr(device, verb).items()} for verb in ("read", "write")}
        return device.model_copy(update=bound | {"heartbeat": device.heartbeat and bind((device.heartbeat,))[0]})


def load_settings(path: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    """Raises `InputError`. The daemon's variables may be set here too, so only those of two sections count."""
    ours = {
        name: text for name, text in environment.items() if name.startswith((f"{PREFIX}MQTT__", f"{PREFIX}STATE__"))
    }
    return load_file(Settings, path, ours, "dispatcher write gateway")


@cache
def shipped_profiles() -> dict[str, Any]:
    return tomllib.loads(files("dispatcher.gateway").joinpath("profiles.toml").read_text(encoding="utf-8"))


def _merged(profile: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Key by key, down into each point. A point that has a place of its own replaces the profile's."""
    merged = profile | own
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(profile.get(key), dict) and not value.keys() & PLACES.keys():
            merged[key] = _merged(profile[key], value)
    return merged
