"""The work behind an operator's commands: check the order, put it in the journal, and see that it takes effect."""

import datetime as dt
import math
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from dispatcher.cli.common import CouldNotError, say
from dispatcher.cli.publishing import Courier, follow_orders, open_journal
from dispatcher.config import Config
from dispatcher.config.tariff import build_billing
from dispatcher.config.times import today
from dispatcher.journal import Journal
from dispatcher.journal.database import require_writable
from dispatcher.journal.lock import daemon_running, last_report
from dispatcher.journal.site_state import known_state
from dispatcher.journal.standing import known_actions, record_action
from dispatcher.mqtt.payloads import plain_text
from dispatcher.planning.overrides import refusal
from dispatcher.records.inputs import Override
from dispatcher.records.operator import RUNNING_NAME, Action, Running, Standing, Verb, login_name
from dispatcher.records.status import Status
from dispatcher.state import SiteState
from forecasts.errors import InputError
from forecasts.tariffs.taipower import BillingPeriod

T = TypeVar("T")

DAEMON_WAIT_S, RELOAD_WAIT_S, POLL_S = 4.0, 60.0, 0.1
STILL_FOLLOWING = "MACHINES ARE STILL FOLLOWING their schedules."
NOT_RELOADED = "The file is refused, and a running daemon keeps the configuration that it has."


class Desk:
    """One command's orders. Each method raises `InputError` before anything is stored, or else `CouldNotError`."""

    def __init__(self, config: Config, who: str, reason: str, now: dt.datetime | None = None) -> None:
        self.config, self.now = config, config.site_time(now or dt.datetime.now(dt.UTC))
        self._who, self._reason = plain_text(who, 80) or login_name(), plain_text(reason)
        self._path = config.journal.path

    def standing(self) -> Standing:
        return Standing.of(known_actions(self.config), self.now)

    def override(self, device: str, hold_kw: float | None, start: dt.datetime, end: dt.datetime) -> None:
        self._require_reason()
        running = self._read(lambda journal: journal.state(RUNNING_NAME, Running))
        site = running.config if running and daemon_running(self._path) else self.config
        if device not in site.devices:
            advice = " For a unit that is new in the file, reload first." if device in self.config.devices else ""
            raise InputError(f"{device} cannot be overridden. Name one of: {', '.join(site.devices)}.{advice}")
        if hold_kw is not None:
            if not math.isfinite(hold_kw):
                raise InputError("--hold needs a number of kW.")
            hold = Override(device=device, hold_kw=hold_kw, start=start, end=end, reason=self._reason)
            plans = self._read(lambda journal: journal.newest_plans(site.site.id, today(site, self.now))) or []
            if why := refusal(site, hold, self.standing().overrides, plans, self._state(site), self.now):
                raise InputError(f"{device} cannot be held at {hold_kw:g} kW: {why}.")
        order = self._store("out" if hold_kw is None else "hold", device=device, hold_kw=hold_kw, start=start, end=end)
        self._carry_out(lambda report: order in report.overrides)
        if self.standing().pause or site.operation.mode == "shadow":
            say("warning: dispatch is paused or in shadow mode. Until it is live, no controller acts on this.")

    def clear(self, device: str) -> None:
        if any(order.device == device for order in self.standing().orders):
            self._store("clear", device=device)
        elif device not in self.config.devices:
            raise InputError(f"{device} has no override. The devices are: {', '.join(self.config.devices)}.")
        self._carry_out(lambda report: all(order.device != device for order in report.overrides))

    def pause(self) -> None:
        """The broker is told even if the order cannot be stored, and whether or not a daemon will tell it too."""
        self._require_reason()
        unstored = None
        try:
            self._store("pause")
        except (CouldNotError, InputError) as error:
            unstored = error
        try:
            with Courier(self.config, self.now, needs_journal=False) as courier:
                courier.release()
        except (CouldNotError, InputError) as error:
            if unstored or not self._await_report(_is_released):
                kept = unstored or "The pause is stored: a daemon delivers it once it reaches the broker."
                raise CouldNotError(
                    f"THE PAUSE HAS NOT REACHED THE CONTROLLERS. {STILL_FOLLOWING} Switch them to local control by "
                    f"hand, or run this again. {error} {kept}"
                ) from None
        if unstored:
            raise CouldNotError(
                f"THE PAUSE WILL NOT LAST. Controllers were put on local control, but a daemon will drive them again: "
                f"stop it, and run this again. {unstored}"
            )
        if daemon_running(self._path) and not self._await_report(lambda report: bool(report.pause)):
            raise CouldNotError(
                "THE PAUSE MAY NOT LAST. It is stored and delivered, but the daemon has not taken it up, and may "
                "drive the machines again: restart it."
            )

    def resume(self) -> bool:
        """False if there was no pause. The broker is set right either way, in case an earlier try did not reach it."""
        if was_paused := bool(self.standing().pause):
            self._store("resume")
        self._carry_out(lambda report: not report.pause)
        return was_paused

    def reload(self, path: Path) -> Action:
        """The daemon's answer."""
        if not daemon_running(self._path):
            raise CouldNotError(
                f"{path} is good, but no daemon is running on {self._path}. One reads the file when it starts. "
                "If you have changed journal.path, restart the daemon."
            )
        running = self._read(lambda journal: journal.state(RUNNING_NAME, Running))
        if running and running.path and running.path != str(path.resolve()):
            say(f"warning: the daemon reads its own file, {running.path}, and not {path}.")
        request = self._store("reload")

        def answered() -> Action | None:
            return next((each for each in known_actions(self.config) if each.answers == request.id), None)

        if (answer := _wait_for(answered, RELOAD_WAIT_S)) is None:
            raise CouldNotError(f"The daemon has not answered in {RELOAD_WAIT_S:g} s. See its log.")
        if answer.problem:
            raise InputError(f"{NOT_RELOADED} {answer.problem}")
        return answer

    def peaks(self) -> dict[BillingPeriod, float | None]:
        """This month's, for each billing period that the month has."""
        if not (self.config.grid and (billing := build_billing(self.config))):
            raise InputError("The site has no [tariff.contract], so no peaks are kept. Add one to count them.")
        first = self.now.replace(day=1, hour=0, minute=0, second=0).timestamp()
        found = {billing.period_at(first + 3600 * hour) for hour in range(31 * 24)}
        month = f"{self.now:%Y-%m}"
        known = self._state(self.config).imports.peaks(self.config, self.now).get(month, {})
        return {period: known.get(period) for period in billing.contract.limits_kw if (month, period) in found}

    def set_peak(self, period: str, peak_kw: float) -> None:
        periods, grid = self.peaks(), self.config.grid
        if (wanted := period.strip().lower().replace("-", "_")) not in periods:
            raise InputError(f"{period} is no billing period of this month. Name one of: {', '.join(periods)}.")
        if grid and not 0 <= peak_kw <= 2 * grid.max_import_kw:
            raise InputError(f"A peak of {peak_kw:g} kW cannot be, with grid.max_import_kw = {grid.max_import_kw:g}.")
        self._require_reason()
        order = self._store("peak", period=wanted, peak_kw=peak_kw)
        self._carry_out(lambda report: report.demand is not None and report.demand.peak_order >= order.id)

    def _state(self, config: Config) -> SiteState:
        return self._read(lambda journal: known_state(config, journal, self.now)) or SiteState(site=config.site.id)

    def _require_reason(self) -> None:
        if not self._reason:
            raise InputError('Say why, for the log: --reason "oil change".')

    def _store(self, verb: Verb, **details: Any) -> Action:
        require_writable(self._path)
        if not self._path.exists():
            say(f"warning: there was no journal at {self._path}. A daemon with another journal.path ignores this.")
        action = Action(at=self.now, who=self._who, verb=verb, reason=self._reason, **details)
        try:
            with closing(open_journal(self._path, self.now, verify=False)) as journal:
                return record_action(self.config, journal, action)
        except OSError as error:
            raise CouldNotError(f"The order cannot be stored: {error}.") from None

    def _carry_out(self, is_taken_up: Callable[[Status], bool]) -> None:
        """A daemon does it. For want of one that answers, the stored plans are made again here."""
        if report := self._await_report(is_taken_up):
            problem = None if report.broker_connected else "The daemon cannot reach the broker."
        else:
            try:
                problem = follow_orders(self.config, self.now)
            except (CouldNotError, InputError, OSError) as error:
                problem = str(error)
        if problem:
            raise CouldNotError(
                f"THE ORDER HAS NOT REACHED THE CONTROLLERS, which keep to the schedules that they hold. {problem} "
                "It is stored: a daemon delivers it once it reaches the broker."
            )

    def _await_report(self, holds: Callable[[Status], bool]) -> Status | None:
        def found() -> Status | None:
            report = last_report(self._path)
            return report if report and report.state == "online" and holds(report) else None

        return _wait_for(found, DAEMON_WAIT_S) if daemon_running(self._path) else None

    def _read(self, ask: Callable[[Journal], T]) -> T | None:
        if (journal := Journal.read_only(self._path)) is None:
            return None
        with closing(journal):
            return ask(journal)


def _is_released(report: Status) -> bool:
    delivered = bool(report.plans) and all(plan.mode == "shadow" and plan.delivered_at for plan in report.plans)
    return bool(report.pause) and report.broker_connected and delivered


def _wait_for(find: Callable[[], T | None], limit_s: float) -> T | None:
    deadline = time.monotonic() + limit_s
    while (found := find()) is None and time.monotonic() < deadline:
        time.sleep(POLL_S)
    return found
