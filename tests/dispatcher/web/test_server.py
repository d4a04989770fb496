import socket
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from dispatcher.web.app import JOURNAL_READERS, create_app
from dispatcher.web.server import MAX_CONNECTIONS, serve
from tests.support.control_room import control_room
from tests.support.site import site_config


def connect(room):
    return socket.create_connection(("127.0.0.1", urlsplit(room.url).port), timeout=60)


def test_healthz_follows_the_status_and_gives_the_reason(room):
    room.alarm("ack_missing", "Not the reason.")
    assert (room.get("healthz").status_code, room.get("healthz").text) == (200, "ok\n")
    room.changes["healthy"] = False
    assert room.get("healthz").text == "The current hour has no delivered plan yet.\n"
    room.alarm("scheduler_stuck", "No tick for 5 minutes.", "critical")
    assert (room.get("healthz").status_code, room.get("healthz").text) == (
        503,
        "scheduler_stuck: No tick for 5 minutes.\n",
    )
    room.changes = {"state": "offline"}
    assert room.get("healthz", "HEAD").status_code == 503


def test_it_only_reads(empty_room):
    for method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS"):
        reply = empty_room.get("", method)
        assert (reply.status_code, reply.headers["Allow"]) == (405, "GET, HEAD")
    head = empty_room.get("", "HEAD")
    assert (head.status_code, head.content) == (200, b"")


def test_every_answer_has_the_strict_policy(empty_room):
    for path in ("", "nothing", "healthz", "static/page.js"):
        policy = empty_room.get(path).headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none'")
        assert "unsafe" not in policy


def test_on_loopback_only_local_names_are_answered(empty_room):
    assert urlsplit(empty_room.url).hostname == "127.0.0.1"
    expected = dict.fromkeys(["localhost", "LOCALHOST:9000", "127.0.0.1:1", "[::1]:8080"], 200)
    expected |= dict.fromkeys(["other.invalid", "127.0.0.1.other.invalid", "localhost.invalid:80", "[", "a b"], 421)
    assert {host: empty_room.get("metrics", headers={"Host": host}).status_code for host in expected} == expected


def test_off_loopback_any_name_is_answered(empty_room):
    app = create_app(empty_room.config, empty_room.status, lambda: None, loopback=False)
    assert app.test_client().get("/", headers={"Host": "control-room.invalid"}).status_code == 200


def test_a_taken_port_raises_and_leaves_no_thread(empty_room, tmp_path):
    before = set(threading.enumerate())
    with pytest.raises(OSError, match="in use"):
        serve(site_config(tmp_path, web={"port": urlsplit(empty_room.url).port}), empty_room.status, lambda: None)
    assert set(threading.enumerate()) <= before


def test_clients_that_never_finish_or_never_read_do_not_shut_out_healthz(room):
    with ExitStack() as stack:
        silent = [stack.enter_context(connect(room)) for _ in range(3 * MAX_CONNECTIONS)]
        for _ in range(JOURNAL_READERS + 4):
            deaf = stack.enter_context(connect(room))
            deaf.sendall(b"GET /static/page.css HTTP/1.1\r\nHost: localhost\r\n\r\n" * 30)
        silent[-1].sendall(b"GET / HTTP/1.1\r\nHost: loc")
        assert room.get("healthz").status_code == 200
        assert silent[0].recv(1) == b""
        silent[-1].sendall(b"alhost\r\n\r\n")
        assert silent[-1].recv(12) == b"HTTP/1.1 200"


def test_a_hanging_journal_holds_up_neither_healthz_nor_the_alarms(room):
    with ThreadPoolExecutor(JOURNAL_READERS + 4) as pool:
        with room.journal.database.reading():
            pages = [pool.submit(room.get) for _ in range(JOURNAL_READERS + 4)]
            assert "The journal cannot be read" in next(as_completed(pages)).result().text
            assert room.get("healthz").status_code == 200
        assert {page.result().status_code for page in pages} == {200}
    assert "The journal cannot be read" not in room.get().text


def test_stop_closes_clients_ends_its_threads_and_frees_the_port(tmp_path):
    before = set(threading.enumerate())
    with control_room(site_config(tmp_path)) as room, connect(room) as client:
        assert room.get().ok
        started = set(threading.enumerate()) - before
        room.server.stop()
        room.server.stop()
        assert client.recv(1) == b""
        for thread in started:
            thread.join(60)
            assert not thread.is_alive()
        room.start()
        assert room.get().ok
