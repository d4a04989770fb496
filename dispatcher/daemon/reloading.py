"""Watching the configuration's file, and taking it up when an operator says so."""

import datetime as dt
import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dispatcher.config import Config
from dispatcher.config.changes import changed_keys, without_restart
from dispatcher.config.times import apart_s
from dispatcher.daemon.alarms import Finding, finding
from dispatcher.daemon.logbook import Logbook
from dispatcher.mqtt.payloads import plain_text
from dispatcher.records.operator import Action
from forecasts.errors import InputError

log = logging.getLogger(__name__)

REQUEST_KEPT_S = 60
PROBLEM_CHARACTERS = 1000


@dataclass(frozen=True)
class ConfigFile:
    """`read` raises `InputError`."""

    path: Path
    read: Callable[[Path], Config]


class Reloader:
    """apply: hands a configuration to the daemon's parts, or raises `InputError` before it has changed any."""

    def __init__(
        self, config: Config, file: ConfigFile | None, logbook: Logbook, apply: Callable[[Config], None]
    ) -> None:
        self._config, self._file, self._logbook, self._apply = config, file, logbook, apply
        self._signalled: deque[Action] = deque(maxlen=1)
        self._seen: object = None
        self._found: Finding | None = None

    def signal(self, now: dt.datetime) -> None:
        self._signalled.append(Action(at=now, who="SIGHUP", verb="reload"))

    def findings(self) -> Iterator[Finding]:
        if found := self._found:
            yield found

    def tend(self, now: dt.datetime) -> None:
        actions = self._logbook.actions
        answered = {action.answers for action in actions}
        asked = [each for each in actions if each.verb == "reload" and each.id not in answered]
        asked += [self._signalled.pop()] if self._signalled else []
        for request in (each for each in asked if apart_s(each.at, now) <= REQUEST_KEPT_S):
            outcome = self._reload()
            self._watch()
            at = self._config.site_time(now).replace(microsecond=0)
            self._logbook.add(request.model_copy(update={"at": at, "answers": request.id or None, **outcome}))
        self._watch()

    def _reload(self) -> dict[str, object]:
        try:
            if self._file is None:
                raise InputError("This daemon was not started from a file.")
            wanted = self._file.read(self._file.path)
            config = without_restart(self._config, wanted)
            self._apply(config)
        except Exception as error:  # whatever is wrong with the new one, the old one is still good
            problem = plain_text(str(error) if isinstance(error, InputError) else repr(error), PROBLEM_CHARACTERS)
            log.error("The reload is refused, and the running configuration stays. %s", problem)
            return {"verb": "reload_refused", "problem": problem}
        keys, waiting, self._config = changed_keys(self._config, config), changed_keys(config, wanted), config
        log.info("Reloaded. Changed: %s.", ", ".join(keys) or "nothing")
        if waiting:
            log.warning("These keys need a restart: %s.", ", ".join(waiting))
        return {"verb": "reloaded", "keys": keys, "restart_keys": waiting}

    def _watch(self) -> None:
        if self._file is None:
            return
        path, content = self._file.path, None
        with suppress(OSError):
            content = path.read_bytes() if path.is_file() else None
        if (seen := (content, self._config)) == self._seen:
            return
        self._seen = seen
        try:
            wanted = self._file.read(path)
        except InputError as error:
            self._found = finding("config_changed", "config_bad", detail=str(error))
            return
        reloadable = changed_keys(self._config, without_restart(self._config, wanted))
        keys, cause = ", ".join(changed_keys(self._config, wanted)), "differs" if reloadable else "needs_restart"
        self._found = finding("config_changed", f"config_{cause}", path=str(path), keys=keys) if keys else None
