"""A command's own way to the controllers: store a plan, then deliver it, with or without a daemon beside us."""

import datetime as dt
import time
from collections.abc import Collection, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Self

from dispatcher.cli.common import CouldNotError, say
from dispatcher.config import Config
from dispatcher.config.secrets import read_secret
from dispatcher.config.times import DAY, today
from dispatcher.journal import Journal, JournalDamaged, JournalError, StoredPlan, StoredReply
from dispatcher.journal.database import require_writable, set_aside
from dispatcher.journal.lock import AlreadyRunningError, DaemonLock, last_report
from dispatcher.journal.site_state import known_state
from dispatcher.journal.standing import known_actions
from dispatcher.mqtt.link import Link
from dispatcher.mqtt.messages import Message, clearing_messages, delivery_messages, release_messages, setpoint_messages
from dispatcher.planning.overrides import PAUSED, overridden, under_pause
from dispatcher.records.operator import Standing
from dispatcher.records.plan import Step, next_revision
from dispatcher.records.status import Source
from dispatcher.state import SiteState
from forecasts.errors import InputError


class Courier:
    """Making one changes nothing, and raises `InputError` for a journal path, password or TLS file that is bad.

    Use it in a `with`, which connects. Its methods raise `CouldNotError`.
    """

    def __init__(self, config: Config, now: dt.datetime, *, needs_journal: bool = True) -> None:
        self._config, self._began = config, (now.astimezone(dt.UTC), time.monotonic())
        if needs_journal:
            require_writable(config.journal.path)
        self._link = Link(config, read_secret("MQTT_PASSWORD"), now=self._now, will=False)
        self._held: dict[dt.date, int] = {}

    def __enter__(self) -> Self:
        link = self._link
        link.start()
        self._held = (link.held_revisions(self._config.mqtt.timeout_s) if link.wait_first_attempt() else None) or {}
        return self

    def __exit__(self, *_: object) -> None:
        self._link.stop()

    def issue(self, stored: StoredPlan, reply: StoredReply | None = None) -> StoredPlan:
        """Store and deliver a plan under a new revision. During a pause it is marked shadow."""
        try:
            with closing(open_journal(self._config.journal.path, self._now())) as journal:
                if reply:
                    journal.add_reply(reply)
                with journal.database.writing():  # so that no pause can come between the look and the plan
                    pause = Standing.of(known_actions(self._config, journal), self._now()).pause
                    stored = journal.add_plan(under_pause(stored, bool(pause)), above=self._highest())
        except JournalError as error:
            raise CouldNotError(f"The plan cannot be stored, so it is not published: {error}.") from None
        self.deliver(stored)
        say(f"Stored and delivered {stored.plan.plan_id}.")
        if pause:
            say("Dispatch is PAUSED, so the plan is marked shadow until `dispatcher resume`.")
        return stored

    def deliver(self, stored: StoredPlan) -> StoredPlan:
        """Deliver a plan that is in the journal."""
        plan = stored.plan
        with closing(Journal.open(self._config.journal.path, verify=False)) as journal:
            former = self._link.held_devices(plan.date) if self._held else journal.units(plan.date)
            delivery = self._link.publish(delivery_messages(stored.config, plan, former))
            try:
                journal.add_delivery(plan.plan_id, self._now(), delivery.delivered, delivery.detail)
            except JournalError as error:
                say(f"warning: the delivery is not recorded: {error}")
        if not delivery.delivered:
            raise CouldNotError(
                f"{plan.plan_id} is stored but not delivered. {delivery.detail} "
                "The daemon delivers it when it can; or run this again."
            )
        return stored

    def send_setpoints(self, stored: StoredPlan, step: Step, devices: Collection[str]) -> None:
        """If they do not arrive, the delivery of the plan will say why."""
        config = stored.config.model_copy(update={"operation": self._config.operation})
        sources: dict[str, Source] = dict.fromkeys(devices, "operator")
        self._link.publish(setpoint_messages(config, stored.plan, self._now(), step, "plan", sources))

    def release(self) -> None:
        """End every lease, and put a shadow schedule in the place of each live one.

        Unlike a cleared topic, that also reaches a controller which is away now. A date with no stored plan is cleared.
        """
        config, link, first = self._config, self._link, today(self._config, self._now())
        plans = {stored.plan.date: stored for stored in self._paused_plans(first)}
        dates = sorted(date for date in {first, first + DAY, *self._held, *plans} if date >= first)
        devices = {*config.plan_devices, *(device for date in dates for device in link.held_devices(date))}
        messages: list[Message] = []
        for date in dates:
            stored = plans.get(date)
            messages += (
                delivery_messages(stored.config, stored.plan, devices)
                if stored
                else clearing_messages(config, date, devices)
            )
        revision = next_revision(max([self._highest(), *(each.plan.revision for each in plans.values())]), self._now())
        delivery = link.publish([*messages, *release_messages(config, sorted(devices), revision, self._now())])
        if not delivery.delivered:
            raise CouldNotError(delivery.detail)
        with suppress(OSError, InputError), closing(Journal.open(config.journal.path, verify=False)) as journal:
            for stored in plans.values():
                journal.add_delivery(stored.plan.plan_id, self._now(), True)

    def _paused_plans(self, first: dt.date) -> Iterable[StoredPlan]:
        """The journal's plans, marked shadow above every revision that is out. None if it cannot be written."""
        try:
            with closing(Journal.open(self._config.journal.path, verify=False)) as journal, journal.database.writing():
                plans = []
                for stored in journal.newest_plans(self._config.site.id, first):
                    marked = under_pause(stored, True)
                    is_done = marked is stored and stored.plan.revision >= self._held.get(stored.plan.date, 0)
                    plans.append(stored if is_done else journal.add_plan(marked, above=self._highest()))
                return plans
        except (OSError, InputError):
            return []

    def _highest(self) -> int:
        report = last_report(self._config.journal.path)
        return max([0, *self._held.values(), *(plan.revision for plan in (report.plans if report else ()))])

    def _now(self) -> dt.datetime:
        moment, ticks = self._began
        return moment + dt.timedelta(seconds=time.monotonic() - ticks)


def follow_orders(config: Config, now: dt.datetime) -> str | None:
    """With no daemon the retained schedules drive the machines, so they are made again here under the orders.

    Gives what went wrong with a plan, if anything. Raises `CouldNotError` for the broker.
    """
    from dispatcher.planning.driver import Driver  # the solver is slow to import, and a pause needs none
    from solver.engines import NoPlanError

    plans, site = [], SiteState(site=config.site.id)
    if journal := Journal.read_only(config.journal.path):
        with closing(journal):
            plans = journal.newest_plans(config.site.id, today(config, now))
            site = known_state(config, journal, now)
    if not plans:
        say("No daemon has answered, and there is no plan for today or later. The next one will follow the orders.")
        return None
    say("No daemon has answered, so the stored plans are brought into line here.")
    standing = Standing.of(known_actions(config), now)
    with Courier(config, now) as courier:

        def send_setpoints(stored: StoredPlan) -> None:
            if not standing.pause and PAUSED not in stored.plan.warnings and (step := stored.plan.step_at(now)):
                active = standing.active(now)
                courier.send_setpoints(stored, overridden(stored.config, stored, step, active, site, now), active)

        send_setpoints(plans[0])  # so that an override need not wait for the solve
        in_force = plans[0] if plans[0].plan.step_at(now) else None
        for stored in plans:
            if PAUSED in stored.plan.warnings and config.operation.mode == "shadow":
                continue  # it may have been made while the site was live
            driver = Driver(stored.config, site, in_force, standing.overrides, now)
            why = driver.reason(stored)
            try:
                made = driver.plan_again(stored, why) if why else stored
            except NoPlanError as error:
                return str(error)
            is_new = why is not None or under_pause(stored, bool(standing.pause)) is not stored
            send_setpoints(made := courier.issue(made) if is_new else courier.deliver(made))
            in_force = made
    return None


def open_journal(path: Path, now: dt.datetime, *, verify: bool = True) -> Journal:
    """A damaged one is set aside, unless a daemon has it."""
    try:
        return Journal.open(path, verify=verify)
    except JournalDamaged as damage:
        try:
            lock = DaemonLock(path)
        except AlreadyRunningError:
            raise JournalError(f"{damage}; restart the daemon, which then sets it aside") from None
        try:
            say(f"warning: {damage}. It is kept as {set_aside(path, now)}, and a new one is begun.")
            return Journal.open(path)
        finally:
            lock.release()
