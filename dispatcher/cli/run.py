"""`dispatcher run`."""

import logging
import os
import signal
import threading
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, NoReturn

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, log_to_standard_error, open_site
from dispatcher.daemon import systemd

if TYPE_CHECKING:
    from dispatcher.daemon.service import Daemon

log = logging.getLogger(__name__)

SIGNAL_POLL_S = 0.25
STOP_LIMIT_S = 3.5


def run(config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Plan each night, publish setpoints and watch the controllers, until stopped."""
    # The main thread only waits, so that it can answer a signal whatever the others are in the middle of.
    # A SimpleQueue is the one thing that a signal handler may safely use to wake it.
    endings: SimpleQueue[BaseException | None] = SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: endings.put(None))
    hangups: SimpleQueue[None] = SimpleQueue()
    signal.signal(signal.SIGHUP, lambda *_: hangups.put(None))
    log_to_standard_error()
    daemons: list[Daemon] = []
    threading.Thread(target=_start, args=(config_path, daemons, endings, hangups), name="start", daemon=True).start()
    if error := _wait(endings):
        raise error
    _stop(daemons)


def _wait(endings: "SimpleQueue[BaseException | None]") -> BaseException | None:
    """The kernel may hand a signal to any thread, and Python runs its handler only once this one wakes."""
    while True:
        with suppress(Empty):
            return endings.get(timeout=SIGNAL_POLL_S)


def _start(
    config_path: Path,
    daemons: "list[Daemon]",
    endings: "SimpleQueue[BaseException | None]",
    hangups: "SimpleQueue[None]",
) -> None:
    """Start the daemon, and then pass each SIGHUP on to it."""
    try:
        config = open_site(config_path)
        from dispatcher.daemon.reloading import ConfigFile
        from dispatcher.daemon.service import Daemon
        from dispatcher.web.server import serve

        daemons.append(Daemon(config, file=ConfigFile(config_path.absolute(), open_site)))
        daemons[0].start(serve)
    except BaseException as error:
        endings.put(error)
        return
    systemd.notify("READY=1")
    at, zone = config.schedule.plan_at, config.site.timezone
    log.info("Running %s in %s mode. Tomorrow is planned at %s, %s.", config.site.id, config.operation.mode, at, zone)
    while True:
        hangups.get()
        daemons[0].reload()


def _stop(daemons: "list[Daemon]") -> NoReturn:
    systemd.notify("STOPPING=1")
    for daemon in daemons:
        stopping = threading.Thread(target=daemon.stop, name="stop", daemon=True)
        stopping.start()
        stopping.join(STOP_LIMIT_S)
    log.info("Stopped.")
    # An ordinary exit tears the interpreter down under a solve that is still running in C++, and that can abort.
    os._exit(0)
