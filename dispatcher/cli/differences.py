"""What `plan --publish` does about a configuration that the daemon does not have."""

import datetime as dt
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from dispatcher.cli.common import say
from dispatcher.config import Config
from dispatcher.config.changes import changed_keys, without_restart
from dispatcher.journal import Journal
from dispatcher.journal.lock import daemon_running
from dispatcher.journal.standing import record_action
from dispatcher.records.operator import Action, Running, Standing, login_name

KEPT = "[[outages]] of a plan that was published by hand"


def further_outages(
    config: Config, path: Path | None, running: Running | None, standing: Standing, now: dt.datetime
) -> list[Action]:
    """Say how the file differs, and give the outage windows that the daemon's next plan would drop, as overrides."""
    will_read_it = path and running and running.path == str(path.resolve())
    if running is None or (will_read_it and not daemon_running(config.journal.path)):
        return []
    if keys := changed_keys(running.config, without_restart(running.config, config)):
        say(
            f"warning: config_changed: this configuration differs from the daemon's in {', '.join(keys)}. "
            "The daemon plans again with its own, until `dispatcher reload` takes up an edit of its file."
        )
    kept = {(each.device, each.start, each.end) for each in standing.orders if each.hold_kw is None}
    further = (each for each in config.outages if each not in running.config.outages)
    windows = ((each.device, config.site_time(each.start), config.site_time(each.end)) for each in further)
    return [
        Action(at=now, who=login_name(), verb="out", reason=KEPT, device=device, start=start, end=end)
        for device, start, end in windows
        if end > now and (device, start, end) not in kept
    ]


def keep_outages(config: Config, orders: Sequence[Action]) -> None:
    for order in orders:
        with closing(Journal.open(config.journal.path, verify=False)) as journal:
            record_action(config, journal, order)
        say(f"The outage is kept as an override, which `dispatcher override {order.device} --clear` ends.")
