"""The names of a site's topics."""

import datetime as dt
from dataclasses import dataclass


@dataclass(frozen=True)
class Topics:
    """Pass "+" for a device or a date to get the filter for all of them."""

    site_id: str

    @property
    def root(self) -> str:
        return f"microgrid/{self.site_id}/"

    @property
    def status(self) -> str:
        return f"{self.root}status"

    def plan(self, date: dt.date | str) -> str:
        return f"{self.root}plan/{date}"

    def schedule(self, device: str, date: dt.date | str) -> str:
        return f"{self.root}schedule/{device}/{date}"

    def setpoint(self, device: str) -> str:
        return f"{self.root}setpoint/{device}"

    def ack(self, device: str) -> str:
        return f"{self.root}ack/{device}"

    def telemetry(self, device: str) -> str:
        return f"{self.root}telemetry/{device}"

    def levels(self, topic: str) -> list[str]:
        """The parts of `topic` below the site's root; none if it is not this site's."""
        return topic.removeprefix(self.root).split("/") if topic.startswith(self.root) else []
