"""The running gateway: a task for each device, until it is stopped and all are released."""

import asyncio
import datetime as dt
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress

from dispatcher.gateway.broker import Broker
from dispatcher.gateway.device import Device
from dispatcher.gateway.ledger import Ledger
from dispatcher.gateway.links import Links
from dispatcher.gateway.settings import Settings

log = logging.getLogger(__name__)

RELEASE_LIMIT_S = 10
PULSE_S, SAVE_EVERY_PULSES = 5, 12


def utc_now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


class Gateway:
    """Make it inside the event loop."""

    def __init__(self, settings: Settings, password: str | None, now: Callable[[], dt.datetime] = utc_now) -> None:
        self.broker = Broker(settings.mqtt, password)
        self._links = Links(settings, self.broker)
        controlled = [name for name, device in settings.devices.items() if device.controls]
        self._ledger = Ledger(settings.state.path, controlled, now)
        self.devices = [
            Device(name, settings, self._links, self.broker, self._ledger, now) for name in settings.devices
        ]
        self._stopping = asyncio.Event()
        for warning in settings.warnings():
            log.warning("%s", warning)

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, pulse: Callable[[], None] = lambda: None) -> list[str]:
        """Returns the devices that could not be released. `pulse` is called every few seconds while all is running."""
        with ExitStack() as stack:
            for close in (self._ledger.close, self._links.close, self.broker.stop):
                stack.callback(close)
            self.broker.start()
            tasks = [asyncio.create_task(device.run(), name=device.name) for device in self.devices]
            pulses = 0
            while not self._stopping.is_set() and not any(task.done() for task in tasks):
                pulse()
                if (pulses := pulses + 1) % SAVE_EVERY_PULSES == 0:
                    await self._ledger.try_saving()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), PULSE_S)
            for device in self.devices:
                device.stop()
            deadline = asyncio.get_running_loop().time() + RELEASE_LIMIT_S
            while self._unreleased() and asyncio.get_running_loop().time() < deadline:
                await asyncio.sleep(0.02)
            for task in tasks:
                task.cancel()
            endings = await asyncio.gather(*tasks, return_exceptions=True)
            await self._ledger.try_saving()
        for error in (ending for ending in endings if isinstance(ending, Exception)):
            raise error
        return self._unreleased()

    def _unreleased(self) -> list[str]:
        return [device.name for device in self.devices if self._ledger.holds(device.name)]
