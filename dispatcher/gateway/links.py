"""What every kind of link does, and opening the ones that a file names."""

from typing import Protocol

from dispatcher.gateway.broker import Broker, TopicLink
from dispatcher.gateway.points import Output, Point, Raw, ReadPoint, Sent
from dispatcher.gateway.settings import Settings
from forecasts.errors import InputError


class Link(Protocol):
    """Each call ends within a few time-outs, and raises only `FieldError`."""

    async def read(self, point: ReadPoint) -> Raw: ...

    async def read_back(self, point: Output) -> Raw | None:
        """What stands where we write, or `None` if this kind of link cannot tell."""

    async def factor(self, point: Output) -> float:
        """What the scale's register says now."""

    async def write(self, point: Output, sent: Sent | None) -> None:
        """`None` gives up a BACnet priority."""

    def close(self) -> None: ...


class Links:
    """Make it inside the event loop. Nothing is sent until a point is asked for."""

    def __init__(self, settings: Settings, broker: Broker) -> None:
        self._links: dict[str | None, Link] = {}
        for name, section in settings.links.items():
            try:
                if section.url.family == "modbus":
                    from dispatcher.gateway.modbus import ModbusLink

                    self._links[name] = ModbusLink(section)
                elif section.url.family == "bacnet":
                    from dispatcher.gateway.bacnet import BacnetLink

                    self._links[name] = BacnetLink(section)
                else:
                    points = (point for each in settings.devices.values() for _, point in each.points())
                    self._links[name] = TopicLink(broker, [point for point in points if point.link == name])
            except ModuleNotFoundError as error:
                raise InputError(f"links.{name} needs {error.name}. Install `dispatcher[gateway]` with pip.") from None

    def of(self, point: Point) -> Link:
        return self._links[point.link]

    def close(self) -> None:
        for link in self._links.values():
            link.close()
