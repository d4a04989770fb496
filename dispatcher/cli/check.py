"""`dispatcher check`."""

import datetime as dt
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, CouldNotError, open_site
from forecasts.errors import InputError

if TYPE_CHECKING:
    from dispatcher.config import Config

NotifyOption = Annotated[bool, typer.Option("--notify", help="Send a test message to each service in NOTIFY_URLS.")]


def check(config_path: ConfigOption = DEFAULT_CONFIG, notify: NotifyOption = False) -> None:
    """Test everything that a night's run depends on, from the configuration to CWA and the broker."""
    from dispatcher.cli.message_trials import try_notifying
    from dispatcher.cli.trials import TRIALS

    config = open_site(config_path)
    print(f"ok    configuration: {config_path}, site {config.site.id}, {config.operation.mode} mode", flush=True)
    now, status = dt.datetime.now(config.zone), 0
    for name, trial in (TRIALS | {"notifications": partial(try_notifying, send=notify)}).items():
        try:
            print(f"ok    {name}: {trial(config, now)}", flush=True)
        except (InputError, CouldNotError) as error:
            print(f"FAIL  {name}: {error}", flush=True)
            status = max(status, 2 if isinstance(error, InputError) else 1)
    for warning in never_answered(config) if config.operation.mode == "live" else ():
        print(f"warn  devices: {warning}")
    raise typer.Exit(status)


def never_answered(config: "Config") -> list[str]:
    """A warning for each device that would get live orders with no sign that anything follows them."""
    from dispatcher.daemon.offline_status import offline_status

    status = offline_status(config, dt.datetime.now(dt.UTC))
    answered = {answer.device for plan in status.plans for answer in plan.acknowledgements if answer.received_at}
    measured = {each.device for each in status.devices if each.power_kw or each.soc}
    return [
        f"{device} has never answered, and plans count on it. Connect its controller, or check its link."
        for device in config.plan_devices
        if device not in answered | measured
    ]
