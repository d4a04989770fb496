"""The simulated plant as time passes, for whichever machines stand in front of it."""

import datetime as dt
from collections.abc import Callable, Mapping

from dispatcher.config import Config
from dispatcher.daemon.service import Daemon
from dispatcher.demo.plant import SimulatedPlant
from dispatcher.mqtt.payloads import Order

# A pump that no forecast knows of runs for the first half of every ten minutes.
PUMP_KW, PUMP_CYCLE_S = 40, 600


class World:
    """The plan in the daemon's journal tells the plant what was forecast."""

    def __init__(self, config: Config, clock: Callable[[], dt.datetime], plant: SimulatedPlant, daemon: Daemon) -> None:
        self.config, self.clock, self.plant, self._daemon = config, clock, plant, daemon
        self._ran_at = clock()

    def run_until(self, now: dt.datetime, orders: Mapping[str, Order]) -> bool:
        """False while no plan covers `now`, and the plant stands still."""
        plan = self._daemon.journal.latest_plan(now.date()) if self._daemon.journal else None
        if (step := plan.step_at(now) if plan else None) is None:
            return False
        pump_kw = PUMP_KW * (now.timestamp() % PUMP_CYCLE_S < PUMP_CYCLE_S / 2)
        self.plant.run(step, orders, (now - self._ran_at).total_seconds() / 3600, pump_kw)
        self._ran_at = now
        return True
