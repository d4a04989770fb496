"""The simulated plant as Modbus devices on loopback, driven by the real gateway."""

import asyncio
import datetime as dt
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from dispatcher.config.model import RENEWABLES
from dispatcher.controller import Controller
from dispatcher.demo.servers import LOOPBACK, STOP_WAIT_S
from dispatcher.demo.world import World
from dispatcher.gateway.points import Point
from dispatcher.gateway.service import Gateway
from dispatcher.gateway.settings import LIMIT, Settings
from dispatcher.mqtt.payloads import Order
from dispatcher.records.readings import LOADS
from solver.plant import GRID

STEP_S, POLL_S = 0.5, 1
# Each unit's holding registers: its readings as floats from 0, and then these.
SETPOINT, REMOTE, REGISTERS = 20, 22, 23
FLOAT = Point(holding=0, type="float32")


class Field:
    """The machines know only their registers. One on local control keeps its output, unless it has to balance."""

    def __init__(self, world: World) -> None:
        self._world, self._config = world, world.config
        self.controllers: list[Controller] = []
        self._registers = {name: [0] * REGISTERS for name in (*self._config.plan_devices, LOADS)}
        self._started: Future[Callable[[], object]] = Future()
        self._thread = threading.Thread(target=self._live, name="field", daemon=True)

    def start(self) -> None:
        """After the daemon, whose plan tells the plant its weather."""
        self._thread.start()
        self._started.result()

    def stop(self) -> None:
        if self._started.done() and self._thread.is_alive():
            self._started.result()()
            self._thread.join(STOP_WAIT_S)

    def setpoint_kw(self, device: str) -> float | None:
        """What stands in the device's register, while it is under remote control."""
        registers = self._registers[device]
        return FLOAT.unpack(registers[SETPOINT : SETPOINT + 2]) if registers[REMOTE] else None

    def is_written(self, now: dt.datetime) -> bool:
        """Whether each unit's registers show the order that the gateway holds for it."""
        for controller in (each for each in self.controllers if each.device not in (GRID, RENEWABLES)):
            command, written_kw = controller.command(now), self.setpoint_kw(controller.device)
            wanted_kw = command.order.power_kw if command and command.order.role == "follow" else None
            if written_kw != (wanted_kw and FLOAT.unpack(FLOAT.pack(wanted_kw))):
                return False
        return True

    def _live(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        while not self._run_plant():
            await asyncio.sleep(0.05)
        block = SimData(0, count=REGISTERS, datatype=DataType.REGISTERS)
        units = [SimDevice(at, block, action=partial(self._access, name)) for at, name in enumerate(self._registers, 1)]
        server = ModbusTcpServer(units, address=(LOOPBACK, 0))
        await server.serve_forever(background=True)
        listener: Any = server.transport
        gateway = Gateway(self._settings(listener.sockets[0].getsockname()[1]), None, self._world.clock)
        self.controllers += [device.controller for device in gateway.devices if device.controller]
        self._started.set_result(partial(asyncio.get_running_loop().call_soon_threadsafe, gateway.stop))
        running = asyncio.create_task(gateway.run())
        while not (await asyncio.wait([running], timeout=STEP_S))[0]:
            self._run_plant()
        await server.shutdown()  # type: ignore[no-untyped-call]
        running.result()

    async def _access(
        self, name: str, _function: int, _first: int, address: int, _count: int, shown: list[int], written: Any
    ) -> None:
        if written:
            self._registers[name][address : address + len(written)] = written
        shown[:REGISTERS] = self._registers[name]

    def _run_plant(self) -> bool:
        plant = self._world.plant
        orders = {RENEWABLES: Order(power_kw=0.0, role="follow", output_limit_kw=self.setpoint_kw(RENEWABLES))}
        for device in self._config.devices:
            power_kw = self.setpoint_kw(device)
            orders[device] = Order(power_kw=plant.power_kw[device] if power_kw is None else power_kw, role="follow")
        if not self._world.run_until(self._world.clock(), orders):
            return False
        for name, registers in self._registers.items():
            words = [word for value in self._readings(name).values() for word in FLOAT.pack(value)]
            registers[: len(words)] = words
        return True

    def _readings(self, name: str) -> dict[str, float]:
        plant = self._world.plant
        if name == LOADS:
            return plant.loads
        return {"power_kw": plant.power_kw[name]} | ({"soc": plant.socs[name]} if name in plant.socs else {})

    def _settings(self, port: int) -> Settings:
        devices: dict[str, dict[str, object]] = {}
        for unit, name in enumerate(self._registers, 1):
            read = {key: {"holding": 2 * at, "type": "float32"} for at, key in enumerate(self._readings(name))}
            devices[name] = {"link": "plant", "unit_id": unit, "poll_s": POLL_S, "read": read}
            if name not in (GRID, LOADS):
                devices[name] |= {
                    "write": {LIMIT if name == RENEWABLES else "power_kw": {"holding": SETPOINT, "type": "float32"}},
                    "write_first": True,
                    "writes_per_day": 100_000,  # nothing wears here
                    "take": {"holding": REMOTE, "value": 1},
                    "release": {"holding": REMOTE, "value": 0},
                }
        return Settings.model_validate(
            {
                "site": self._config.site.id,
                "mqtt": self._config.mqtt,
                "state": {"path": self._config.journal.path.with_name("gateway.json")},
                "links": {"plant": {"url": f"modbus-tcp://{LOOPBACK}:{port}", "timeout_s": 10}},
                "devices": devices,
            }
        )
