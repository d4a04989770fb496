"""The services in NOTIFY_URLS. Their URLs are secrets, so nothing that Apprise says or raises is passed on."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

from dispatcher.config.secrets import read_secret
from forecasts.errors import InputError

if TYPE_CHECKING:
    from apprise import Apprise

Kind = Literal["critical", "warning", "cleared", "test"]
APPRISE_TYPES: dict[Kind, str] = {"critical": "failure", "warning": "warning", "cleared": "success", "test": "info"}

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class NotifyError(RuntimeError):
    """A service did not take a message. The text is safe to log."""


@dataclass(frozen=True)
class Service:
    """`name` is its place in the list and its kind, such as "service 2 (Telegram)"."""

    name: str
    client: "Apprise" = field(repr=False)

    def send(self, title: str, body: str, kind: Kind) -> None:
        """Waits for the service. Raises `NotifyError`."""
        with _withholding() as said:
            # Declared as text, a controller's words are escaped for a service that takes HTML.
            if self.client.notify(body, title, APPRISE_TYPES[kind], body_format="text"):
                return
        raise NotifyError(f"NOTIFY_URLS: {self.name} {_cause(' '.join(said))}.")


def read_services(urls: str | None = None) -> list[Service]:
    """Those in `urls`, or else in the environment. Nothing is sent. Raises `InputError`."""
    lines = ((read_secret("NOTIFY_URLS") or "") if urls is None else urls).splitlines()
    services: list[Service] = []
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line or line.startswith("#"):
            continue
        from apprise import Apprise, AppriseAsset  # slow to import, and many sites do without it

        # With these settings it sends on the caller's thread, and not on a pool that would hold up an exit.
        found, usable = Apprise(asset=AppriseAsset(async_mode=False, service_timeout=0)), False
        with _withholding():
            usable = found.add(line)
        if not usable:
            raise InputError(
                f"NOTIFY_URLS: line {number} has a URL that Apprise cannot use. It is a secret, and is not repeated. "
                "Write it as Apprise's manual does, such as tgram://BOT_TOKEN/CHAT_ID or jsons://HOST/PATH."
            )
        for plugin in found:
            services.append(Service(f"service {len(services) + 1} ({plugin.service_name})", Apprise(plugin)))
    return services


@contextmanager
def _withholding() -> Iterator[list[str]]:
    """Keep this thread's log records and exceptions from everyone else. Yields the records' texts."""
    _hook_logging()
    said: list[str] = []
    token = _withheld.set(said)
    try:
        with suppress(Exception):
            yield said
    finally:
        _withheld.reset(token)


@cache
def _hook_logging() -> None:
    """A filter serves one logger, and Apprise's services log through many libraries. All records are made here."""
    make = logging.getLogRecordFactory()

    def make_record(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make(*arguments, **keywords)
        if (said := _withheld.get()) is not None:
            with suppress(TypeError, ValueError):
                said.append(record.getMessage())
            record.msg, record.args, record.exc_info = "", (), None
            record.levelno = logging.NOTSET - 1  # below every handler's level
        return record

    logging.setLogRecordFactory(make_record)
    warnings.filterwarnings("ignore", "Unverified HTTPS request")  # it names the host of a URL with verify=no


def _cause(said: str) -> str:
    if status := re.search(r"\berror=([1-5]\d\d)\b", said):
        return f"answered with HTTP status {status[1]}"
    if "connection error" in said.lower():
        return "could not be reached, or did not answer in time"
    return "did not take the message"
