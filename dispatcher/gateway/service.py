"""The running gateway: a task for each device, until it is stopped and all are released."""

import asyncio
import datetime as dt
import itertools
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
TICK_S, PULSE_TICKS, SAVE_TICKS = 0.5, 10, 120


def utc_now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


class Gateway:
    """Make it inside the event loop."""

    def __init__(self, settings: Settings, password: str | None, now: Callable[[], dt.datetime] = utc_now) -> None:
        self.broker = Broker(settings.mqtt, password)
        self._links = Links(settings, self.broker)
        controlled = {name: settings.places(name) for name, device in settings.devices.items() if device.controls}
        self._ledger = Ledger(settings.state.path, controlled, now)
        self.devices = [
            Device(name, settings, self._links, self.broker, self._ledger, now) for name in settings.devices
        ]
        self._stopping = asyncio.Event()
        self._saving: asyncio.Task[None] | None = None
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
            await self._tick_until_stopped(tasks, pulse)
            for device in self.devices:
                device.stop()
            deadline = asyncio.get_running_loop().time() + RELEASE_LIMIT_S
            while self._unreleased() and asyncio.get_running_loop().time() < deadline:
                await asyncio.sleep(0.02)
            while [task for task in tasks if task.cancel()]:  # a library may swallow one that meets a reply
                await asyncio.sleep(0.02)
            endings = await asyncio.gather(*tasks, return_exceptions=True)
            await self._ledger.try_saving()
        for error in (ending for ending in endings if isinstance(ending, Exception)):
            raise error
        return list(dict.fromkeys(self._unreleased() + self._ledger.stranded))

    async def _tick_until_stopped(self, tasks: list[asyncio.Task[None]], pulse: Callable[[], None]) -> None:
        """A task that has ended would leave its device with nobody to release it, so that stops all."""
        for tick in itertools.count():
            if self._stopping.is_set() or any(task.done() for task in tasks):
                return
            for device in self.devices:
                device.review()
            if tick % PULSE_TICKS == 0:
                pulse()
            if tick % SAVE_TICKS == 0 and (self._saving is None or self._saving.done()):
                self._saving = asyncio.create_task(self._ledger.try_saving())  # a slow disk must not hold up a tick
            with suppress(TimeoutError):
                async with asyncio.timeout(TICK_S):
                    await self._stopping.wait()

    def _unreleased(self) -> list[str]:
        return [device.name for device in self.devices if self._ledger.holds(device.name)]
