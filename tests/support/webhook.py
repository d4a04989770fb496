"""A real HTTP server on loopback that takes Apprise's json:// messages."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.broker import wait_until

SECRET = "hush-hush"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        hook = self.server.hook
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = hook.status
        (hook.messages if status == 200 else hook.refused).append(message)
        hook.answering.wait()
        with suppress(OSError):
            # It repeats the path, as error pages do. urllib3 logs the address of a reply with a bad header.
            self.wfile.write(f"HTTP/1.0 {status} {self.path}\r\nbad header\r\n\r\n{self.path}".encode())


class Webhook:
    """`messages` were answered with 200, and `refused` with another `status`. Clear `answering` to make it hang."""

    def __init__(self, status=200):
        self.status, self.messages, self.refused, self.answering = status, [], [], threading.Event()
        self.answering.set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.hook = self
        self.url = f"json://user:{SECRET}@127.0.0.1:{self._server.server_port}/{SECRET}?rto=120"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    def lines(self):
        return [line for message in self.messages.copy() for line in message["message"].splitlines()]

    def wait_for(self, start):
        """The first line that starts so."""
        return wait_until(lambda: [line for line in self.lines() if line.startswith(start)], start)[0]
