"""The parts of `dispatcher check` that send messages: to the broker, and to the services that get alarms."""

import datetime as dt

from dispatcher.cli.common import CouldNotError
from dispatcher.cli.load_trial import trial_plan
from dispatcher.config import Config
from dispatcher.config.secrets import read_secret
from dispatcher.daemon.notify_services import NotifyError, read_services
from dispatcher.mqtt.messages import Message, plan_messages
from dispatcher.mqtt.probe import BrokerError, try_broker
from forecasts.errors import InputError
from solver.engines import NoPlanError


def try_mqtt(config: Config, now: dt.datetime) -> str:
    try:
        return try_broker(config, read_secret("MQTT_PASSWORD"), _sample_messages(config, now))
    except BrokerError as error:
        raise CouldNotError(str(error)) from None


def try_notifying(config: Config, _now: dt.datetime, *, send: bool) -> str:
    services = read_services()
    if not services:
        if send:
            raise InputError("NOTIFY_URLS names no service to send a test message to. Set it, or NOTIFY_URLS_FILE.")
        return "NOTIFY_URLS names no service, so alarms are sent to nobody"
    names = ", ".join(service.name for service in services)
    if not send:
        return f"alarms will go to {names}. `check --notify` sends a test message"
    failures = []
    for service in services:
        try:
            service.send(f"{config.site.id}: test", "This is a test from `dispatcher check`. It is no alarm.", "test")
        except NotifyError as error:
            failures.append(str(error))
    if failures:
        raise CouldNotError(" ".join(failures))
    return f"a test message went to {names}"


def _sample_messages(config: Config, now: dt.datetime) -> list[Message]:
    """Tomorrow's messages on typical loads, for their size. The trial of the plant says why there are none."""
    try:
        return plan_messages(config, trial_plan(config, now).plan)
    except (InputError, NoPlanError):
        return []
