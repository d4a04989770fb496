"""An HTTP session for one request to one host, which another thread can cut off."""

import socket
import ssl
from contextlib import suppress
from typing import Any

import requests
from requests.adapters import HTTPAdapter
from urllib3.util import create_urllib3_context


def tls_context() -> ssl.SSLContext:
    """Full checks of the chain and the host name, without the strictness that Python 3.13 added.

    CWA's root certificate has no Subject Key Identifier, which the strict flag demands.
    """
    context = create_urllib3_context()
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


class OneHostSession(requests.Session):
    """It follows no redirect, so neither the key nor the relaxed certificate check can reach another host."""

    def __init__(self) -> None:
        super().__init__()
        self._adapter = _Adapter()
        self.mount("http://", self._adapter)
        self.mount("https://", self._adapter)

    def get_redirect_target(self, resp: requests.Response) -> None:
        # With allow_redirects=False alone, requests still reads a redirect's whole body, however large.
        return None

    def cut_off(self) -> None:
        """End the request now. Time-outs alone never end one whose server sends a byte now and then."""
        self._adapter.is_cut_off = True
        self._adapter.shut_sockets()


class _Adapter(HTTPAdapter):
    def __init__(self) -> None:
        super().__init__()
        self.is_cut_off = False
        self._sockets: list[socket.socket] = []

    def build_connection_pool_key_attributes(self, *args: Any, **kwargs: Any) -> Any:
        host, options = super().build_connection_pool_key_attributes(*args, **kwargs)
        return host, {**options, "ssl_context": tls_context()} if host["scheme"] == "https" else options

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        plain = pool.ConnectionCls

        def connect(connection: Any) -> None:
            plain.connect(connection)
            self._sockets.append(connection.sock)
            if self.is_cut_off:
                self.shut_sockets()

        pool.ConnectionCls = type(plain.__name__, (plain,), {"connect": connect})
        return pool

    def shut_sockets(self) -> None:
        for connected in self._sockets:
            # TLS inside a proxy's TLS is a wrapper around the socket.
            with suppress(OSError):
                socket.socket.shutdown(getattr(connected, "socket", connected), socket.SHUT_RDWR)
