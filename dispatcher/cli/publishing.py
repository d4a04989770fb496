"""The end of `dispatcher plan --publish`: store the plan, then deliver it, with or without a daemon beside us."""

import datetime as dt
import time
from contextlib import closing

from dispatcher.cli.common import CouldNotError, say
from dispatcher.config import Config
from dispatcher.config.secrets import read_secret
from dispatcher.journal import Journal, JournalDamaged, JournalError, StoredPlan, StoredReply
from dispatcher.journal.database import require_writable, set_aside
from dispatcher.journal.lock import AlreadyRunningError, DaemonLock, last_report
from dispatcher.mqtt.link import Link
from dispatcher.mqtt.messages import delivery_messages
from dispatcher.records.plan import Plan


class Publisher:
    """Making one changes nothing, and raises `InputError` for a journal path, password or TLS file that is bad."""

    def __init__(self, config: Config, now: dt.datetime) -> None:
        self._config, self._began = config, (now.astimezone(dt.UTC), time.monotonic())
        require_writable(config.journal.path)
        self._link = Link(config, read_secret("MQTT_PASSWORD"), now=self._now, will=False)

    def publish(self, stored: StoredPlan, reply: StoredReply | None) -> Plan:
        """The plan under the revision that it was given. Raises `CouldNotError`."""
        self._link.start()
        try:
            return self._store_and_deliver(stored, reply)
        finally:
            self._link.stop()

    def _store_and_deliver(self, stored: StoredPlan, reply: StoredReply | None) -> Plan:
        config, link = self._config, self._link
        held = (link.held_revisions(config.mqtt.timeout_s) if link.wait_first_attempt() else None) or {}
        report = last_report(config.journal.path)
        above = max([0, *held.values(), *(plan.revision for plan in (report.plans if report else ()))])
        try:
            journal = self._open()
        except JournalError as error:
            raise _not_stored(error) from None
        with closing(journal):
            try:
                if reply:
                    journal.add_reply(reply)
                former = link.held_devices(stored.plan.date) if held else journal.units(stored.plan.date)
                plan = journal.add_plan(stored, above=above).plan
            except JournalError as error:
                raise _not_stored(error) from None
            delivery = link.publish(delivery_messages(config, plan, former))
            try:
                journal.add_delivery(plan.plan_id, self._now(), delivery.delivered, delivery.detail)
            except JournalError as error:
                say(f"warning: the delivery is not recorded: {error}")
        if not delivery.delivered:
            raise CouldNotError(
                f"{plan.plan_id} is stored but not delivered. {delivery.detail} "
                "The daemon delivers it when it can; or run this again."
            )
        say(f"Stored and delivered {plan.plan_id}.")
        return plan

    def _now(self) -> dt.datetime:
        moment, ticks = self._began
        return moment + dt.timedelta(seconds=time.monotonic() - ticks)

    def _open(self) -> Journal:
        path = self._config.journal.path
        try:
            return Journal.open(path)
        except JournalDamaged as damage:
            try:
                lock = DaemonLock(path)
            except AlreadyRunningError:
                raise JournalError(f"{damage}; restart the daemon, which then sets it aside") from None
            try:
                say(f"warning: {damage}. It is kept as {set_aside(path, self._now())}, and a new one is begun.")
                return Journal.open(path)
            finally:
                lock.release()


def _not_stored(error: JournalError) -> CouldNotError:
    return CouldNotError(f"The plan cannot be stored, so it is not published: {error}.")
