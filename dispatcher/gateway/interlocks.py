"""What a machine says against being driven: its local switch, and its own word that it is available."""

from dispatcher.gateway.broker import NotYetError
from dispatcher.gateway.links import Links
from dispatcher.gateway.points import FieldError, NoValueError, RefusedError, UnreachableError
from dispatcher.gateway.settings import AVAILABLE, LOCAL, DeviceSection


async def local_switch(device: DeviceSection, links: Links) -> str | None:
    """Why the machine counts as on local, if it does. Raises `UnreachableError`."""
    for point in device.read.get(LOCAL, ()):
        try:
            if point.value(await links.of(point).read(point)):
                return "its switch is on local"
        except (RefusedError, NoValueError) as error:
            return f"its local switch, {point}, cannot be read: {error}"
    return None


async def may_start(device: DeviceSection, links: Links) -> bool:
    """Raises `UnreachableError` if the machine itself is silent, and `NoValueError` if its word cannot be read."""
    for point in device.read.get(AVAILABLE, ()):
        try:
            if not point.value(await links.of(point).read(point)):
                return False
        except NotYetError:
            return False
        except FieldError as error:
            if isinstance(error, UnreachableError) and device.owns(point) and not point.topic:
                raise
            raise NoValueError(f"it is not started, since read.{AVAILABLE}, {point}, cannot be read: {error}") from None
    return True
