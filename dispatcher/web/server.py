"""Waitress on threads of its own, so that no client can hold up the daemon."""

import ipaddress
import logging
import socket
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from waitress import wasyncore
from waitress.server import create_server

from dispatcher.config import Config
from dispatcher.journal import Journal
from dispatcher.records.status import Status
from dispatcher.web.app import JOURNAL_READERS, create_app

MAX_CONNECTIONS = 64
IDLE_TIMEOUT_S = 30


class Server:
    """The running page. Make one with `serve`."""

    def __init__(self, listener: socket.socket, config: Config, make_app: Callable[[Config], Any]) -> None:
        self._make_app, self._app = make_app, make_app(config)
        host, port = listener.getsockname()[:2]
        if ipaddress.ip_address(host).is_unspecified:
            host = "::1" if ":" in host else "127.0.0.1"
        self.url = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
        self._sockets: dict[int, Any] = {}
        self._waitress: Any = create_server(
            lambda environment, respond: self._app(environment, respond),
            map=self._sockets,
            sockets=[listener],
            ident="dispatcher",
            threads=JOURNAL_READERS + 2,  # so that /healthz has a thread even when the journal hangs
            connection_limit=2 * MAX_CONNECTIONS,
            channel_timeout=IDLE_TIMEOUT_S,
            max_request_header_size=32_768,
            max_request_body_size=4096,
            # One read holds few requests, and their answers all fit the buffer: no thread waits for a slow reader.
            recv_bytes=2048,
            outbuf_high_watermark=2**28,
            log_socket_errors=False,
        )
        self._stopping = threading.Event()
        self._closing = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="web", daemon=True)
        self._thread.start()

    def reconfigure(self, config: Config) -> None:
        """Show this site from now on, at the same address."""
        self._app = self._make_app(config)

    def stop(self) -> None:
        """Close the port and every connection, without waiting for clients."""
        with self._closing:
            if not self._stopping.is_set():
                self._stopping.set()
                self._waitress.pull_trigger()
        self._thread.join(timeout=5)

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                wasyncore.loop(timeout=IDLE_TIMEOUT_S, use_poll=True, map=self._sockets, count=1)
                self._make_room()
        finally:
            with self._closing:
                self._stopping.set()
                self._waitress.task_dispatcher.shutdown(timeout=0.5)
                wasyncore.close_all(self._sockets, ignore_all=True)

    def _make_room(self) -> None:
        """At its limit waitress would stop accepting, and silent clients would shut out /healthz. Drop the quietest."""
        channels = list(self._waitress.active_channels.values())
        quiet = sorted((each for each in channels if not each.requests), key=lambda each: each.last_activity)
        for channel in quiet[: max(len(channels) - MAX_CONNECTIONS, 0)]:
            channel.handle_close()


def serve(
    config: Config, status: Callable[[], Status], journal: Callable[[], Journal | None], *, demo: bool = False
) -> Server:
    """Start the page. Raises `OSError` if the address cannot be had; port 0 takes any free one."""
    try:
        addresses = socket.getaddrinfo(config.web.host.strip("[]"), config.web.port, type=socket.SOCK_STREAM)
    except UnicodeError as error:
        raise OSError(f"web.host is no host name: {error}") from None
    family, *_, address = min(addresses, key=lambda found: found[0] != socket.AF_INET)
    loopback = ipaddress.ip_address(address[0]).is_loopback
    make_app = partial(create_app, status=status, journal=journal, loopback=loopback, demo=demo)
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns whenever a request has to wait
    return Server(socket.create_server(address, family=family), config, make_app)
