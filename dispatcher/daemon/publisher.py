"""Keeping the broker as it should be: the current plans on it, past ones off it, and setpoints and status flowing."""

import datetime as dt
import logging
from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

from dispatcher.config import Config
from dispatcher.config.times import DAY, apart_s, today
from dispatcher.daemon.configured import Configured
from dispatcher.daemon.events import Events
from dispatcher.daemon.plan_cache import Entry, PlanCache
from dispatcher.mqtt.link import Delivery, Link
from dispatcher.mqtt.messages import Message, clearing_messages, delivery_messages, setpoint_messages, status_message
from dispatcher.planning.realtime import Decision
from dispatcher.records.plan import Step
from dispatcher.records.readings import LEASE
from dispatcher.records.status import Source, Status
from dispatcher.records.stored import SetpointRound
from dispatcher.state import Sent, SiteState
from dispatcher.state.meters import FORGOTTEN_S

log = logging.getLogger(__name__)

BLIND_CLEARING_DAYS = 31
FLAPPING_CONNECTIONS, FLAPPING_S = 5, 120
MOST_UNSAVED_ROUNDS = 3000


_FIGURES = {"heat_vented_kw", "curtailed_kw", "pv_kw", "wind_kw"} | {
    form.format(load) for load in ("electric", "heat", "cooling") for form in ("{}_load_kw", "unserved_{}_kw")
}


@dataclass(frozen=True)
class Setpoints:
    """One round, under the plan in `entry`. `site` is the state that it was decided on."""

    entry: Entry
    decision: Decision
    sent: Sent
    site: SiteState

    @property
    def ordered(self) -> Step:
        """The step with the orders in the place of the units' powers."""
        return self.sent.step.ordering(self.sent.order_kw)

    @property
    def sources(self) -> dict[str, Source]:
        """The devices whose orders have another source than the rest."""
        ramping: dict[str, Source] = dict.fromkeys(self.sent.ramping, "realtime")
        return ramping | dict.fromkeys(self.sent.overridden, "operator")

    def record(self, config: Config, now: dt.datetime) -> SetpointRound:
        decision, step, at = self.decision, self.decision.step, int(now.timestamp())
        recent = {name: each for name, each in self.site.meters.items() if at - each.at <= FORGOTTEN_S}
        meters = recent if decision.fallback != "disabled" else {}
        quarter_kw = self.site.imports.quarter_kw(config, now) if meters else None
        return SetpointRound(
            at=at,
            plan_id=self.entry.plan.plan_id,
            source=decision.source,
            fallback=decision.fallback,
            reason=decision.reason,
            unavailable=step.unavailable,
            overridden=self.sent.overridden,
            power_kw=self.sent.order_kw,
            level_kwh={name: round(u.level_kwh, 1) for name, u in step.units.items() if u.level_kwh is not None},
            figures={name: round(value, 1) for name, value in step.model_dump(include=_FIGURES).items()},
            readings={name: round(each.value, 3 if name.endswith("_soc") else 1) for name, each in meters.items()},
            age_s={name: round(at - each.at) for name, each in meters.items()},
            quarter_kw=None if quarter_kw is None else round(quarter_kw, 1),
            marginal={carrier: round(price, 2) for carrier, price in decision.marginal.items()},
        )


@dataclass(frozen=True)
class _Sent:
    what: Hashable
    minute: int
    delivery: Delivery


class Publisher(Configured):
    """`deliver` and the two `send_` methods may run on different threads, so that neither waits for the other."""

    def __init__(self, config: Config, link: Link, cache: PlanCache, events: Events) -> None:
        self._config, self._link, self._cache, self._events = config, link, cache, events
        self._connection = 0
        self._connected_at: tuple[dt.datetime, ...] = ()
        self._revisions_checked = False
        self._sent: dict[Hashable, _Sent] = {}
        self._lease: Setpoints | None = None
        self.unsaved: deque[SetpointRound] = deque(maxlen=MOST_UNSAVED_ROUNDS)

    def connected(self, now: dt.datetime) -> None:
        """A broker that has restarted may have forgotten everything, or remember it as it was half an hour ago."""
        self._connection += 1
        self._connected_at = (*self._connected_at, now)[-FLAPPING_CONNECTIONS:]
        self._events.count("broker_connects")
        self._events.wake()

    @property
    def listening_since(self) -> dt.datetime | None:
        return self._connected_at[-1] if self._connected_at and self._link.connected else None

    def is_flapping(self, now: dt.datetime) -> bool:
        return sum(apart_s(at, now) < FLAPPING_S for at in self._connected_at) == FLAPPING_CONNECTIONS

    def lease(self, now: dt.datetime) -> Setpoints | None:
        """The setpoints that the broker has taken, while they hold."""
        lease = self._lease
        return lease if lease and abs(lease.sent.sent_at - now.timestamp()) < LEASE.total_seconds() else None

    def refusals(self) -> list[str]:
        return [sent.delivery.detail for sent in list(self._sent.values()) if sent.delivery.refused]

    def deliver(self, now: dt.datetime) -> None:
        if not self._link.connected:
            return
        altered = self._link.altered_topics()
        held = self._link.held_revisions(self._config.mqtt.timeout_s)
        if not self._link.connected:
            return
        # In this order, a plan that `plan --publish` has just put on the broker is adopted, not outranked.
        self._cache.refresh(now)
        self._cache.outrank(held or {}, now)
        if not self._revisions_checked:
            self._revisions_checked = True
            self._events.wake()
        current = self._cache.current(now)
        for slot in set(self._sent) - {"setpoints", "status", "clearing", *(entry.plan.date for entry in current)}:
            del self._sent[slot]
        for entry in current:
            self._deliver_plan(entry, held or {}, altered, now)
        self._clear_past(held, now)

    def send_setpoints(self, setpoints: Setpoints, now: dt.datetime) -> bool:
        """Each minute, and at once for new setpoints or a new connection. True if they have just gone out."""
        entry, decision, sent = setpoints.entry, setpoints.decision, setpoints.sent
        config, orders = self.config_of(entry), tuple(sent.order_kw.items())
        made = (entry.plan.plan_id, decision.at, decision.fallback, sent.overridden, config.operation.mode)
        what = (made, decision.step.model_dump_json(), orders, _minute(now))
        if not (self._revisions_checked and self._is_due("setpoints", what, now)):
            return False
        entry.offered = True
        messages = setpoint_messages(config, entry.plan, now, setpoints.ordered, decision.source, setpoints.sources)
        if not self._send("setpoints", what, messages, now).delivered:
            return False
        self._lease = setpoints
        self.unsaved.append(setpoints.record(config, now))
        self._events.count("setpoint_rounds")
        return True

    def send_status(self, status: Status) -> None:
        """Each minute, and at once when anything but a count, a reading or an order has changed."""
        alarms = tuple((alarm.code, alarm.device) for alarm in status.alarms)
        source = status.setpoints and (status.setpoints.source, status.setpoints.fallback)
        what = (status.healthy, alarms, status.plans, source, status.pause, status.overrides, _minute(status.time))
        if self._is_due("status", what, status.time):
            self._send("status", what, [status_message(self._config, status)], status.time)

    def config_of(self, entry: Entry) -> Config:
        """A plan from before a reload has the units that it was made for, but is not live if the site no longer is."""
        config, operation = entry.stored.config, self._config.operation
        return config if config.operation == operation else config.model_copy(update={"operation": operation})

    def _deliver_plan(self, entry: Entry, held: Mapping[dt.date, int], altered: set[str], now: dt.datetime) -> None:
        plan = entry.plan
        before = self._sent.get(plan.date)
        if not self._is_due(plan.date, plan.plan_id, now):
            lost = sorted(topic for topic in altered if topic.endswith(f"/{plan.date}"))
            # Once a minute at most, so as not to race a client that keeps writing there.
            if not (lost and before and before.minute != _minute(now)):
                return
            log.warning("Another client has overwritten or cleared %s, so the plan is sent again.", lost[0])
        entry.offered = True
        messages = delivery_messages(self.config_of(entry), plan, self._former_devices(plan.date, held))
        delivery = self._send(plan.date, plan.plan_id, messages, now)
        self._cache.record_delivery(entry, delivery, now)
        self._events.count("deliveries" if delivery.delivered else "delivery_failures")
        if delivery.delivered:
            log.info("Delivered %s.", plan.plan_id)

    def _clear_past(self, held: Mapping[dt.date, int] | None, now: dt.datetime) -> None:
        date = today(self._config, now)
        if held:
            past = sorted(day for day in held if day < date)
        else:  # the broker may be hiding from us what it holds, so go by the journal
            past = self._cache.planned_dates(date - BLIND_CLEARING_DAYS * DAY, date)
        if not past:
            self._sent.pop("clearing", None)
        elif self._is_due("clearing", tuple(past), now):
            days = (clearing_messages(self._config, day, self._former_devices(day, held)) for day in past)
            self._send("clearing", tuple(past), [message for messages in days for message in messages], now)

    def _former_devices(self, date: dt.date, held: Mapping[dt.date, int] | None) -> set[str]:
        """Those that may have a schedule on the broker. If it shows us nothing, the journal has to tell."""
        return self._link.held_devices(date) if held else self._cache.planned_units(date)

    def _is_due(self, slot: Hashable, what: Hashable, now: dt.datetime) -> bool:
        """What has gone out on this connection is not sent again. What was refused is, once a minute."""
        sent = self._sent.get(slot)
        if not self._link.connected:
            return False
        if sent is None or sent.what != (self._connection, what):
            return True
        return sent.minute != _minute(now) if sent.delivery.refused else not sent.delivery.delivered

    def _send(self, slot: Hashable, what: Hashable, messages: Iterable[Message], now: dt.datetime) -> Delivery:
        connection = self._connection
        delivery = self._link.publish(messages)
        self._sent[slot] = _Sent((connection, what), _minute(now), delivery)
        return delivery


def _minute(moment: dt.datetime) -> int:
    return int(moment.timestamp() // 60)
