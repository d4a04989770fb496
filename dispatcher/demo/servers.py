"""Stand-ins for the broker and for CWA, each on a free loopback port."""

import asyncio
import datetime as dt
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

from amqtt.broker import Broker

from forecasts.cwa.sample import sample_reply

LOOPBACK = "127.0.0.1"
STOP_WAIT_S = 5


@contextmanager
def broker() -> Iterator[int]:
    """An MQTT 3.1.1 broker. Yields its port."""
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it warns of every client that leaves
    stopping: Future[None] = Future()
    with socket.create_server((LOOPBACK, 0)) as listener:
        port = listener.getsockname()[1]
        thread = threading.Thread(target=lambda: asyncio.run(_serve(listener, stopping)), name="broker", daemon=True)
        thread.start()
        try:
            yield port
        finally:
            stopping.set_result(None)
            thread.join(STOP_WAIT_S)


async def _serve(listener: socket.socket, stopping: Future[None]) -> None:
    # As an external listener, amqtt binds nothing itself: by default it would listen on every interface.
    settings = {
        "listeners": {"default": {"type": "external"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    mqtt = Broker(settings)
    await mqtt.start()
    server = await asyncio.start_server(partial(mqtt.stream_connected, listener_name="default"), sock=listener)
    await asyncio.wrap_future(stopping)
    server.close()
    await mqtt.shutdown()


@contextmanager
def weather_server(township: str, clock: Callable[[], dt.datetime]) -> Iterator[str]:
    """It answers every request with a made-up forecast. Yields its address."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            body = sample_reply(clock(), township)
            self.send_response_only(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    # Not HTTPServer, which looks up its own name and so may wait on a network that is not there.
    with ThreadingTCPServer((LOOPBACK, 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.2,), name="weather-server", daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_address[1]}"
        finally:
            server.shutdown()
