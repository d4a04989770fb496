"""Fetching a forecast from CWA in bounded time and memory, without ever showing the key."""

import logging
import re
import ssl
import threading
import time
from http import HTTPStatus
from pathlib import Path
from queue import Empty, SimpleQueue
from urllib.parse import quote, quote_plus

import requests

from forecasts.cwa.transport import OneHostSession

log = logging.getLogger(__name__)

_THREAD_NAME = "cwa-request"
_CONNECT_TIMEOUT_S = 10.0
_LONGEST_BACKOFF_S = 60.0
_STOP_POLL_S = 0.1
_CHUNK_BYTES = 2**16
_SHORTEST_SECRET = 8
_HIDDEN = "[key hidden]"
_USUAL_KEY = re.compile(r"CW[AB]-[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}", re.IGNORECASE)

# urllib3 logs each address, and headers that it cannot parse. For our requests both may hold the key.
for _name in ("urllib3.connectionpool", "urllib3.connection"):
    logging.getLogger(_name).addFilter(lambda _: threading.current_thread().name != _THREAD_NAME)


class CwaError(Exception):
    """No reply could be had. `status` is the HTTP status, if it came to one; `passing` says that a retry may help."""

    def __init__(self, message: str, status: int | None = None, *, passing: bool = False) -> None:
        super().__init__(message)
        self.status = status
        self.passing = passing


class CwaClient:
    """Each of the `1 + retries` attempts ends within `timeout_s`, and the wait between them doubles from `backoff_s`.

    `max_bytes` counts after decompression. Setting `stop` ends a fetch at once.
    """

    def __init__(
        self,
        base_url: str,
        dataset: str,
        api_key: str | None,
        *,
        timeout_s: float = 20,
        retries: int = 3,
        backoff_s: float = 2,
        max_bytes: int = 16 * 2**20,
        ca_file: Path | str | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self._url = f"{base_url.rstrip('/')}/{quote(dataset, safe='')}"
        self._key = (api_key or "").strip().lstrip("\ufeff")
        self._timeout_s = timeout_s
        self._retries = retries
        self._backoff_s = backoff_s
        self._max_bytes = max_bytes
        self._ca_file = ca_file
        self._stop = stop or threading.Event()

    def fetch(self) -> bytes:
        """The reply's body, for `parse_reply`. Raises `CwaError`."""
        self._check_key()
        wait_s, attempts = self._backoff_s, 1
        while isinstance(outcome := self._attempt(), CwaError):
            if not outcome.passing or attempts > self._retries:
                tries = f" Tried {attempts} times." if attempts > 1 else ""
                raise CwaError(f"{outcome}{tries}", outcome.status, passing=outcome.passing)
            log.warning("%s Trying again in %g s.", outcome, wait_s)
            self._stop.wait(wait_s)
            wait_s, attempts = min(2 * wait_s, _LONGEST_BACKOFF_S), attempts + 1
        return outcome

    def _check_key(self) -> None:
        if not self._key:
            raise CwaError(
                "There is no CWA key. Register at opendata.cwa.gov.tw, and put the key in CWA_API_KEY "
                "or in the file that CWA_API_KEY_FILE names."
            )
        if not re.fullmatch(r"[!-~]+", self._key) or set(self._key) & set("\"'<>\\"):
            raise CwaError(
                "CWA_API_KEY holds a space, a quotation mark or another character that no CWA key has. "
                "Give the key alone: it starts with CWA- and has 40 characters."
            )

    def _attempt(self) -> bytes | CwaError:
        """One request, on a thread of its own, since neither a name look-up nor a slow read can be interrupted."""
        outcomes: SimpleQueue[bytes | CwaError] = SimpleQueue()
        session = OneHostSession()
        deadline = time.monotonic() + self._timeout_s
        if not self._stop.is_set():
            threading.Thread(
                target=lambda: outcomes.put(self._request(session)), name=_THREAD_NAME, daemon=True
            ).start()
        try:
            while not self._stop.is_set():
                left_s = deadline - time.monotonic()
                if left_s <= 0:
                    return self._too_slow()
                try:
                    return outcomes.get(timeout=min(left_s, _STOP_POLL_S))
                except Empty:
                    continue
            return self._error("the fetch was stopped.")
        finally:
            session.cut_off()

    def _request(self, session: OneHostSession) -> bytes | CwaError:
        """Failures are returned, not raised: requests' own hold the key, and must not end up in a chain."""
        try:
            with (
                session,
                session.get(
                    self._url,
                    params={"Authorization": self._key},
                    headers={"Accept": "application/json"},
                    timeout=(min(_CONNECT_TIMEOUT_S, self._timeout_s), self._timeout_s),
                    verify=str(self._ca_file) if self._ca_file else True,
                    stream=True,
                ) as response,
            ):
                return self._body(response) if response.status_code == HTTPStatus.OK else self._refusal(response)
        except Exception as error:  # Left to the thread's own handler, it would be printed with the key.
            return self._failure(error)

    def _body(self, response: requests.Response) -> bytes | CwaError:
        body = bytearray()
        for chunk in response.iter_content(_CHUNK_BYTES):
            body += chunk
            if len(body) > self._max_bytes:
                return self._error(f"the reply is larger than {self._max_bytes:,} bytes. Check weather.dataset.", 200)
        if not body.strip():
            return self._error("the reply is empty.", 200, passing=True)
        return self._scrub(body.decode("latin-1")).encode("latin-1")

    def _refusal(self, response: requests.Response) -> CwaError:
        status = response.status_code
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            hint = "" if _USUAL_KEY.fullmatch(self._key) else " A CWA key starts with CWA- and has 40 characters."
            return self._error(f"the key was refused (HTTP {status}). Check CWA_API_KEY.{hint}", status)
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            return self._error("too many calls were made with this key (HTTP 429).", status, passing=True)
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.REQUEST_TIMEOUT:
            return self._error(f"the service failed (HTTP {status}).", status, passing=True)
        if response.is_redirect:
            target = self._scrub(response.headers["Location"]).partition("?")[0][:200]
            return self._error(
                f"the service redirects to {target!r} (HTTP {status}), and the key is not sent on. "
                "If that address is right, put it in weather.base_url.",
                status,
            )
        return self._error(f"the answer was HTTP {status}. Check weather.base_url and weather.dataset.", status)

    def _failure(self, error: BaseException) -> CwaError:
        cause = error
        while deeper := cause.__cause__ or cause.__context__:
            cause = deeper
        if isinstance(cause, ssl.SSLCertVerificationError):
            return self._error(
                f"its certificate was refused ({cause.verify_message}). Check the clock and the CA file."
            )
        if isinstance(cause, TimeoutError):
            return self._too_slow()
        reason = " ".join(self._scrub(str(cause) or type(cause).__name__).split())[:200]
        if isinstance(error, requests.RequestException) and not isinstance(error, ValueError):
            return self._error(f"the connection failed ({reason}).", passing=True)
        return self._error(f"the request could not be made ({reason}). Check weather.base_url and the CA file.")

    def _too_slow(self) -> CwaError:
        return self._error(f"timed out, with no whole reply within {self._timeout_s:g} s.", passing=True)

    def _error(self, what: str, status: int | None = None, *, passing: bool = False) -> CwaError:
        address = re.sub(r"//[^/]*@", "//", self._url)
        return CwaError(self._scrub(f"CWA at {address}: {what}"), status, passing=passing)

    def _scrub(self, text: str) -> str:
        # A few letters are no real key, and replacing them would damage the reply.
        if len(self._key) < _SHORTEST_SECRET:
            return re.sub(r"(?<=Authorization=)[^&\s\"']+", _HIDDEN, text)
        spellings = "|".join(re.escape(key) for key in (self._key, quote_plus(self._key)))
        return re.sub(spellings, _HIDDEN, text, flags=re.IGNORECASE)
