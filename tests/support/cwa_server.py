"""A real HTTP server on loopback that stands in for CWA. A test can change its answer while it runs.

with CwaServer(good(body)) as server:
    CwaClient(server.url, "F-D0047-085", KEY).fetch()
    server.answer = failing(500)  # from now on
    server.script(junk(), unauthorized())  # the next two requests only
    server.requests[0].key
"""

import gzip
import json
import ssl
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

KEY = "CWA-0A1B2C3D-0000-4000-8000-FEEDFACECAFE"  # made up


@dataclass(frozen=True)
class Request:
    path: str
    query: dict[str, list[str]]
    headers: dict[str, str]

    @property
    def key(self):
        return self.query.get("Authorization", [None])[0]


@dataclass(frozen=True)
class Answer:
    body: bytes | Callable[[], bytes] = b""
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    delay_s: float = 0.0
    drip_s: float = 0.0  # between the bytes of the body
    raw: bool = False  # the body is all that is sent, status line and headers included


def good(body):
    """`body` is bytes, or a function that makes them at each request."""
    return Answer(body, headers={"Content-Type": "application/json"})


def unauthorized():
    return Answer(b"401 Forbidden: Authorization key is not correct.", 401)


def failing(status=500):
    return Answer(b"Something went wrong", status)


def junk():
    return Answer(b"<html><body>Down for maintenance</body></html>")


def empty():
    """What CWA sends when nothing matches."""
    return good(json.dumps({"success": "true", "records": {"Locations": [{"Location": []}]}}).encode())


def slow(body=b"{}", delay_s=3600):
    return Answer(body, delay_s=delay_s)


def dripping(body=b" " * 100_000, every_s=0.05):
    return Answer(body, drip_s=every_s)


def oversized(size=40 * 2**20):
    """Small on the wire, and `size` bytes once unpacked."""
    return Answer(gzip.compress(b" " * size, compresslevel=1), headers={"Content-Encoding": "gzip"})


def redirect(url):
    return Answer(status=302, headers={"Location": url})


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        owner = self.server.owner
        address = urlsplit(self.path)
        answer = owner.take(Request(address.path, parse_qs(address.query), dict(self.headers)))
        if owner.closing.wait(answer.delay_s):
            return
        with suppress(OSError):  # clients hang up on slow and oversized answers
            self._send(answer, owner.closing)

    def _send(self, answer, closing):
        body = answer.body() if callable(answer.body) else answer.body
        if not answer.raw:
            self.send_response(answer.status)
            for name, value in {"Content-Length": str(len(body)), **answer.headers}.items():
                self.send_header(name, value)
            self.end_headers()
        if not answer.drip_s:
            self.wfile.write(body)
            return
        for byte in body:
            self.wfile.write(bytes([byte]))
            if closing.wait(answer.drip_s):
                return

    def log_message(self, *args):
        """The usual line would print the key."""


class CwaServer:
    def __init__(self, answer: Answer | None = None, tls: ssl.SSLContext | None = None):
        self.answer = answer or empty()
        self.requests: list[Request] = []
        self.closing = threading.Event()
        self._script = deque()
        self._lock = threading.Lock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}/api/v1/rest/datastore"

    def script(self, *answers):
        """Answers for the next requests, one each, before `answer` applies again."""
        self._script.extend(answers)

    def take(self, request):
        with self._lock:
            self.requests.append(request)
            return self._script.popleft() if self._script else self.answer

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()
