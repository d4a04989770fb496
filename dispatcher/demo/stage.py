"""Setting up the demo's world around the real daemon, and taking it down again."""

import datetime as dt
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dispatcher.config import Config
from dispatcher.config.template import config_text
from dispatcher.controller import Controller
from dispatcher.daemon.service import Daemon
from dispatcher.demo import past, servers
from dispatcher.demo.machines import Machines
from dispatcher.demo.world import World
from dispatcher.records.plan import Plan

if TYPE_CHECKING:
    from dispatcher.demo.field import Field

PATIENCE_S = 120


@dataclass(frozen=True)
class Demo:
    config: Config
    daemon: Daemon
    controllers: list[Controller]
    field: "Field | None" = None

    def await_tomorrow(self) -> Plan:
        """Tomorrow's plan, once every controller has answered it, has sent a reading and holds a real-time setpoint."""
        deadline = time.monotonic() + PATIENCE_S
        while (plan := self._tomorrow()) is None:
            if time.monotonic() > deadline:
                alarms = " ".join(alarm.message for alarm in self.daemon.status().alarms)
                raise TimeoutError(f"the demo's controllers had no plan after {PATIENCE_S} s. {alarms}")
            time.sleep(0.05)
        return plan

    def _tomorrow(self) -> Plan | None:
        status, journal = self.daemon.status(), self.daemon.journal
        answers = [answer.status for plan in status.plans if plan.delivered_at for answer in plan.acknowledgements]
        commands = [controller.command(status.time) for controller in self.controllers]
        settled = (
            answers == ["accepted"] * 2 * len(self.controllers)
            and all(command and getattr(command.order, "source", None) == "realtime" for command in commands)
            and status.counters.get("telemetry_accepted", 0) > len(self.controllers)
            and (self.field is None or self.field.is_written(status.time))
        )
        return journal.plan(status.plans[-1].plan_id) if settled and journal else None


@contextmanager
def running_demo(date: dt.date | None = None, example: str = "village", gateway: bool = False) -> Iterator[Demo]:
    """An example site at its planning time on `date`, today by default. Nothing is taken from the environment."""
    values = tomllib.loads(config_text(example))
    packaged = Config.model_validate(values)
    start = dt.datetime.combine(date or dt.datetime.now(packaged.zone).date(), packaged.schedule.plan_at, packaged.zone)
    began = time.monotonic()

    def clock() -> dt.datetime:
        return start + dt.timedelta(seconds=time.monotonic() - began)

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dispatcher-demo-")))
        history = folder / "made-up-history.csv"
        past.write_history(history, start, example)
        values["weather"]["base_url"] = stack.enter_context(servers.weather_server(packaged.weather.township, clock))
        values |= {
            "operation": {"mode": "live"},
            "loads": {"history": history},
            "mqtt": {"host": servers.LOOPBACK, "port": stack.enter_context(servers.broker()), "protocol": "3.1.1"},
            "journal": {"path": folder / "journal.sqlite"},
            "web": {"enabled": False, "host": servers.LOOPBACK},
        }
        config = Config.model_validate(values)
        plant = past.record_today(config, start, example)
        daemon = Daemon(config, clock=clock, api_key="made-up-key", password="unused", notify_urls="")
        if gateway:
            from dispatcher.demo.field import Field

            stack.callback(daemon.stop)
            daemon.start()
            field = Field(World(config, clock, plant, daemon))
            stack.callback(field.stop)
            field.start()
            yield Demo(config, daemon, field.controllers, field)
            return
        machines = Machines(World(config, clock, plant, daemon))
        stack.callback(machines.stop)
        machines.start()
        stack.callback(daemon.stop)
        daemon.start()
        yield Demo(config, daemon, machines.controllers)
