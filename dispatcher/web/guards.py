"""What keeps other sites out of the page, and the page from loading theirs."""

import ipaddress
from urllib.parse import urlsplit

from flask import Flask, Response, abort, request

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def guard(app: Flask, own_name: str, *, loopback: bool) -> None:
    @app.before_request
    def refuse() -> Response | None:
        # A foreign site can point its own name at 127.0.0.1, and then read the page through a browser here.
        if loopback and not _is_local(request.headers.get("Host", own_name), own_name):
            advice = "This page is on loopback: open it as localhost or 127.0.0.1. A proxy must send that as Host.\n"
            return Response(advice, 421, mimetype="text/plain")
        if request.method not in ("GET", "HEAD"):
            abort(Response("This page is read-only.\n", 405, {"Allow": "GET, HEAD"}, mimetype="text/plain"))
        return None

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(HEADERS)
        return response


def _is_local(host: str, own_name: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return host == own_name or name in ("localhost", own_name.lower()) or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
