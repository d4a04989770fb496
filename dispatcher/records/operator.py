"""The operators' log: who did what, when and why, and which of those orders still stand."""

import datetime as dt
import getpass
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import AwareDatetime, Field

from dispatcher.config import Config
from dispatcher.records.inputs import Override
from dispatcher.records.plan import Record
from dispatcher.records.text import as_unicode
from forecasts.tariffs.taipower import BillingPeriod

Verb = Literal["out", "hold", "clear", "pause", "resume", "reload", "reloaded", "reload_refused", "peak"]
RUNNING_NAME = "running"


class Action(Record):
    """One entry of the log. `reload` is a request, which the daemon answers with `reloaded` or `reload_refused`."""

    id: int = Field(0, description="It rises from each entry to the next.")
    at: AwareDatetime
    who: str
    verb: Verb
    reason: str = ""
    device: str | None = None
    hold_kw: float | None = None
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    period: BillingPeriod | None = Field(None, description="Whose peak is set, in the month of `at`.")
    peak_kw: float | None = None
    answers: int | None = Field(None, description="The id of the request for a reload.")
    keys: tuple[str, ...] = Field((), description="The keys that a reload took up.")
    restart_keys: tuple[str, ...] = Field((), description="The changed keys that wait for a restart.")
    problem: str | None = Field(None, description="Why a reload was refused.")

    def after(self, last_id: int) -> Self:
        """The id is tied to the clock, so that it goes on rising when the journal is lost."""
        return self.model_copy(update={"id": max(last_id + 1, int(self.at.timestamp() * 1e6))})


@dataclass(frozen=True)
class Standing:
    """The pause, and the orders `out` and `hold` that are neither cleared nor over, oldest first."""

    pause: Action | None = None
    orders: tuple[Action, ...] = ()

    @classmethod
    def of(cls, log: Iterable[Action], now: dt.datetime) -> Self:
        pause, orders = None, []
        for action in sorted(log, key=lambda action: action.id):
            if action.verb in ("pause", "resume"):
                pause = action if action.verb == "pause" else None
            elif action.end and action.end > now:
                orders.append(action)
            elif action.verb == "clear":
                orders = [order for order in orders if order.device != action.device]
        return cls(pause, tuple(orders))

    @property
    def overrides(self) -> tuple[Override, ...]:
        return tuple(Override.model_validate(order, from_attributes=True) for order in self.orders)

    def active(self, now: dt.datetime) -> dict[str, Override]:
        """By device. Being out comes before a hold, and a later hold before an earlier one."""
        begun = (each for each in self.overrides if each.start <= now < each.end)
        return {each.device: each for each in sorted(begun, key=lambda each: each.hold_kw is None)}


def login_name() -> str:
    """The person behind `sudo`, or else this process's user."""
    try:
        return as_unicode(os.environ.get("SUDO_USER") or getpass.getuser())
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


class Running(Record):
    """The configuration that the daemon runs on, or last ran on, and the file that it came from."""

    path: str | None
    config: Config
