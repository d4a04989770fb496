import logging
import socket
import ssl
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from urllib3.util import create_urllib3_context

from forecasts.cwa import transport
from forecasts.cwa.client import CwaClient, CwaError
from tests.support import cwa_server
from tests.support.cwa_server import KEY, Answer, CwaServer, failing, good

BODY = b'{"success": "true"}'


@pytest.fixture
def server():
    with CwaServer(good(BODY)) as running:
        yield running


@pytest.fixture(autouse=True)
def key_stays_secret(caplog, capfd, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    caplog.set_level(logging.DEBUG)
    yield
    logged = [logging.Formatter().format(record) for record in caplog.get_records("call")]
    assert KEY not in "".join([*logged, *capfd.readouterr()])


def fetch(url, key=KEY, **options):
    return CwaClient(url, "F-D0047-085", key, **{"backoff_s": 0, "timeout_s": 60, **options}).fetch()


def failure(url, **options):
    with pytest.raises(CwaError) as caught:
        fetch(url, **options)
    assert caught.value.__context__ is None
    assert KEY not in "".join(traceback.format_exception(caught.value))
    return caught.value


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def test_the_key_goes_in_the_query_and_no_township_filter_does(server):
    assert fetch(server.url + "/", f" {KEY}\r\n") == BODY
    (request,) = server.requests
    assert (request.path, request.query) == ("/api/v1/rest/datastore/F-D0047-085", {"Authorization": [KEY]})


@pytest.mark.parametrize(
    "answer",
    [failing(500), failing(429), good(b""), Answer(b"{", headers={"Content-Length": "99"}), Answer(raw=True)],
    ids=["500", "429", "no body", "cut short", "hung up"],
)
def test_a_passing_fault_is_tried_again(server, answer):
    server.script(answer, answer)
    assert fetch(server.url) == BODY
    assert len(server.requests) == 3


def test_retries_are_bounded_and_wait_ever_longer(server, caplog):
    server.answer = failing(503)
    error = failure(server.url, retries=3, backoff_s=0.01)
    assert (error.status, len(server.requests)) == (503, 4)
    waits = [record.args[1] for record in caplog.records if record.name == "forecasts.cwa.client"]
    assert waits == [0.01, 0.02, 0.04]


@pytest.mark.parametrize(("status", "fix"), [(401, "CWA_API_KEY"), (404, "weather.dataset")])
def test_a_refusal_is_not_tried_again(server, status, fix):
    server.answer = Answer(f"{KEY} is wrong".encode(), status)
    error = failure(server.url)
    assert (error.status, len(server.requests)) == (status, 1)
    assert fix in str(error)


@pytest.mark.parametrize("key", [None, "", f'"{KEY}"', f"Bearer {KEY}", f"{KEY}\nmore", "授權碼"])
def test_a_missing_or_odd_key_is_never_sent(server, key):
    assert "CWA_API_KEY" in str(failure(server.url, key=key))
    assert not server.requests


@pytest.mark.parametrize(
    "answer",
    [cwa_server.slow(), cwa_server.dripping(), Answer(b"HTTP/1.1 200 OK\r\nX: " + b"x" * 9999, drip_s=0.05, raw=True)],
    ids=["silent", "dripping body", "dripping headers"],
)
def test_a_slow_server_meets_the_deadline_and_leaves_no_thread(server, answer):
    server.answer = answer
    assert "no whole reply within 0.3 s" in str(failure(server.url, timeout_s=0.3, retries=0))
    assert eventually(lambda: all(thread.name != "cwa-request" for thread in threading.enumerate()))


@pytest.mark.parametrize("answer", [failing(), cwa_server.slow()], ids=["backing off", "waiting for the reply"])
def test_stop_ends_a_fetch(server, answer):
    server.answer, stop = answer, threading.Event()
    with ThreadPoolExecutor() as pool:
        fetching = pool.submit(failure, server.url, backoff_s=100, timeout_s=100, stop=stop)
        assert eventually(lambda: server.requests)
        stop.set()
        assert "stopped" in str(fetching.result(timeout=30))
    assert len(server.requests) == 1


def test_the_size_cap_counts_unpacked_bytes(server):
    server.answer = cwa_server.oversized(2_000_000)
    assert len(server.answer.body) < 100_000
    assert "larger than 100,000 bytes" in str(failure(server.url, max_bytes=100_000))


def test_a_redirect_is_not_followed(server):
    with CwaServer(good(BODY)) as other:
        server.answer = cwa_server.redirect(f"{other.url}?Authorization={KEY}")
        assert other.url in str(failure(server.url))
        assert not other.requests


def test_an_echoed_key_is_taken_out_of_the_body(server):
    server.answer = good(f'{{"key": "{KEY}", "name": "烈嶼鄉"}}'.encode())
    assert fetch(server.url).decode() == '{"key": "[key hidden]", "name": "烈嶼鄉"}'


@pytest.mark.parametrize("raw", [f"{KEY}\r\n\r\n", f"HTTP/1.1 500 {KEY}\r\nA: b\r\nno header {KEY}\r\n\r\n"])
def test_a_key_echoed_in_broken_http_stays_secret(server, raw):
    server.answer = Answer(raw.encode(), raw=True)
    assert failure(server.url).passing


def test_a_closed_port_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        error = failure(f"http://127.0.0.1:{reserved.getsockname()[1]}", retries=1)
    assert "refused" in str(error)
    assert error.status is None


def test_an_address_that_is_none_is_named():
    assert "weather.base_url" in str(failure("no address"))


def tls_server(authority, host="127.0.0.1", answer=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(host).configure_cert(context)
    return CwaServer(answer or good(BODY), context)


@pytest.mark.parametrize(("trusted", "host"), [(False, "127.0.0.1"), (True, "elsewhere.test")])
def test_chain_and_host_name_are_checked(trusted, host):
    authority = trustme.CA()
    with tls_server(authority, host) as server, (authority if trusted else trustme.CA()).cert_pem.tempfile() as ca_file:
        error = failure(server.url, ca_file=ca_file)
    assert "certificate was refused" in str(error)
    assert not server.requests


def test_a_dripping_tls_server_is_cut_off_too():
    authority = trustme.CA()
    with tls_server(authority, answer=cwa_server.dripping()) as server, authority.cert_pem.tempfile() as ca_file:
        assert "timed out" in str(failure(server.url, ca_file=ca_file, timeout_s=0.5, retries=0))
        assert eventually(lambda: all(thread.name != "cwa-request" for thread in threading.enumerate()))


def strict_context():
    """What Python 3.13 gives by default."""
    context = create_urllib3_context()
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context


def root_like_cwas(authority):
    """The authority's own certificate again, without a Subject Key Identifier."""
    root = x509.load_pem_x509_certificate(authority.cert_pem.bytes())
    builder = x509.CertificateBuilder(
        root.issuer,
        root.subject,
        root.public_key(),
        root.serial_number,
        root.not_valid_before_utc.replace(tzinfo=None),
        root.not_valid_after_utc.replace(tzinfo=None),
        [extension for extension in root.extensions if not isinstance(extension.value, x509.SubjectKeyIdentifier)],
    )
    key = serialization.load_pem_private_key(authority.private_key_pem.bytes(), None)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def test_a_root_like_cwas_is_accepted_only_because_the_strict_flag_is_cleared(tmp_path, monkeypatch):
    authority, ca_file = trustme.CA(), tmp_path / "root.pem"
    ca_file.write_bytes(root_like_cwas(authority))
    monkeypatch.setattr(transport, "create_urllib3_context", strict_context)
    with tls_server(authority) as server:
        assert fetch(server.url, ca_file=ca_file) == BODY
        monkeypatch.setattr(transport, "tls_context", strict_context)
        assert "Subject Key Identifier" in str(failure(server.url, ca_file=ca_file))
