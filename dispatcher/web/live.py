"""The plant at this moment as the page shows it, and what is not known of it."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dispatcher.charts.diagram import Flow, Flows
from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.records.status import DemandStatus, DeviceStatus, MeterReading, Status
from dispatcher.state.units import FAR_SHARE, Rating
from solver.plant import GRID, Carrier, Converter, Plant
from solver.plant.units import LOAD_NAMES

FRESH_S = 300
CLOSE_SHARE = 0.015  # of the contract: half the margin that plans keep by default


class Doubt(NamedTuple):
    """Something that keeps the page from saying that all is well, and the devices or meters that it concerns."""

    code: Literal["paused", "no_setpoints", "contract", "no_demand", "over_limit", "far", "silent", "unmeasured"]
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Device:
    """`power_kw` and `soc` are `None` unless their readings are fresh."""

    told: DeviceStatus
    power_kw: float | None
    soc: float | None
    is_store: bool
    doubt: Literal["over_limit", "far", "silent", "unmeasured"] | None


def fresh(reading: MeterReading | None, now: dt.datetime) -> float | None:
    return reading.value if reading and now.timestamp() - reading.at.timestamp() <= FRESH_S else None


class Live:
    def __init__(self, config: Config, status: Status, *, shadow: bool) -> None:
        self._config, self._status, self._shadow = config, status, shadow
        self.plant: Plant = build_plant(config)
        told = {each.device: each for each in status.devices}
        self.devices = {name: self._device(told.get(name) or DeviceStatus(device=name)) for name in config.plan_devices}
        self._loads = {c: status.loads.get(f"{n}_kw") for c, n in LOAD_NAMES.items() if self._has_load(c)}
        self.doubts = tuple(self._doubts())

    @property
    def flows(self) -> Flows:
        """Each device's measured power or, for want of that, its order."""
        devices = {
            name: Flow(each.told.order_kw, measured=False) if each.power_kw is None else Flow(each.power_kw)
            for name, each in self.devices.items()
        }
        return Flows(
            devices,
            {carrier: fresh(reading, self._status.time) for carrier, reading in self._loads.items()},
            fresh(self._status.loads.get("temperature_c"), self._status.time),
            bool(self._config.loads.electric_includes_chillers),
        )

    def demand_state(self, demand: DemandStatus) -> Literal["unknown", "over", "close", "within"]:
        if demand.expected_kw is None:
            return "unknown"
        if demand.expected_kw > demand.free_kw:
            return "over"
        return "close" if demand.expected_kw > demand.free_kw - CLOSE_SHARE * demand.limit_kw else "within"

    def _has_load(self, carrier: Carrier) -> bool:
        """Not one that is declared absent, nor one that is neither metered nor served."""
        key, units = f"{LOAD_NAMES[carrier]}_kw", self.plant.units.values()
        recovers = carrier == "heat" and any(unit.heat_recovery for unit in self.plant.converters)
        served = carrier == "electricity" or recovers or any(unit.carrier == carrier for unit in units)
        return key not in self._config.loads.absent and (served or key in self._status.loads)

    def _device(self, told: DeviceStatus) -> Device:
        now, unit, grid = self._status.time, self.plant.units.get(told.device), self.plant.grid
        power_kw, is_store = fresh(told.power_kw, now), bool(unit) and not isinstance(unit, Converter)
        if told.device == RENEWABLES and power_kw is None:
            parts = [fresh(self._status.loads.get(f"{name}_kw"), now) for name in self._config.renewable_sources]
            power_kw = None if None in parts else sum(filter(None, parts), 0.0)
        soc = fresh(told.soc, now)
        if power_kw is None:
            return Device(told, None, soc, is_store, "silent" if told.power_kw else "unmeasured")
        if told.device == GRID and grid and power_kw > grid.max_import_kw + 1:
            return Device(told, power_kw, soc, is_store, "over_limit")
        if unit and told.role == "follow" and told.order_kw is not None and not self._shadow:
            is_far = abs(power_kw - told.order_kw) > FAR_SHARE * Rating.of(self.plant, told.device).size_kw
            if is_far and told.limit_kw is None:
                return Device(told, power_kw, soc, is_store, "far")
        return Device(told, power_kw, soc, is_store, None)

    def _doubts(self) -> Iterator[Doubt]:
        if self._status.pause:
            yield Doubt("paused")
        if self._status.setpoints is None:
            yield Doubt("no_setpoints")
        demand = self._status.demand and self.demand_state(self._status.demand)
        if demand in ("over", "close", "unknown"):
            yield Doubt("no_demand" if demand == "unknown" else "contract")
        found = {name: each.doubt for name, each in self.devices.items()}
        for carrier, reading in self._loads.items():
            if fresh(reading, self._status.time) is None:
                found[LOAD_NAMES[carrier]] = "silent" if reading else "unmeasured"
        for code in ("over_limit", "far", "silent", "unmeasured"):
            if names := tuple(name for name, doubt in found.items() if doubt == code):
                yield Doubt(code, names)
