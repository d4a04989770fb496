"""`dispatcher check`."""

import datetime as dt
from functools import partial
from typing import Annotated

import typer

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, CouldNotError, open_site
from forecasts.errors import InputError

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
    raise typer.Exit(status)
