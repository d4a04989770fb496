"""What `plan --publish` does about a configuration that the daemon does not have."""

import datetime as dt
from contextlib import closing
from pathlib import Path

from dispatcher.cli.common import say
from dispatcher.config import Config
from dispatcher.config.changes import changed_keys, without_restart
from dispatcher.journal import Journal
from dispatcher.journal.lock import daemon_running
from dispatcher.journal.standing import known_actions, record_action
from dispatcher.records.operator import RUNNING_NAME, Action, Running, Standing, login_name

KEPT = "[[outages]] of a plan that was published by hand"


def keep_outages(config: Config, path: Path | None, now: dt.datetime) -> None:
    """Say how the file differs. Its outage windows become overrides, so that the daemon's next plan keeps them."""
    if not config.journal.path.exists():
        return
    with closing(Journal.open(config.journal.path, verify=False)) as journal:
        running = journal.state(RUNNING_NAME, Running)
        will_read_it = path and running and running.path == str(path.resolve())
        if running is None or (will_read_it and not daemon_running(config.journal.path)):
            return
        if keys := changed_keys(running.config, without_restart(running.config, config)):
            say(
                f"warning: config_changed: this configuration differs from the daemon's in {', '.join(keys)}. "
                "The daemon plans again with its own, until `dispatcher reload` takes up an edit of its file."
            )
        standing = Standing.of(known_actions(config, journal), now).overrides
        kept = {(each.device, each.start, each.end) for each in standing if each.hold_kw is None}
        for outage in (each for each in config.outages if each not in running.config.outages):
            device, start, end = outage.device, config.site_time(outage.start), config.site_time(outage.end)
            if end > now and (device, start, end) not in kept:
                order = Action(at=now, who=login_name(), verb="out", reason=KEPT, device=device, start=start, end=end)
                record_action(config, journal, order)
                say(f"The outage of {device} is kept as an override. `dispatcher override {device} --clear` ends it.")
