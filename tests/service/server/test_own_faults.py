"""A real server, with faults of its own and consoles that have stopped reading."""

import socket
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack

import pytest

from boldstream.service.server.web import listener
from boldstream.streaming import Alert
from boldstream.streaming.messages import limits
from tests import scans
from tests.end_to_end.harness import wait_for
from tests.service.server.test_durability import leave_the_process_alone, serving  # noqa: F401


def failures(server):
    return [a.message for a in scans.only(list(server.out), Alert) if a.rule == "failed"]


def test_a_thread_that_dies_raises_an_alert_and_fails_the_health_check(tmp_path):
    with serving(tmp_path) as server:
        threading.Thread(target=lambda: 1 / 0, name="journal").start()
        assert "(journal) has stopped" in wait_for(lambda: failures(server))[0]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="503") as refusal:
            opener.open(f"{server.http.url}/healthz")
        refusal.value.close()


def test_one_error_hides_no_other(tmp_path, caplog):
    with serving(tmp_path) as server:
        for step in (lambda: {}["first"], lambda: 1 / 0) * 2:
            server._faults.guard(step)
        wait_for(lambda: len(failures(server)) == 2)
    assert [type(r.exc_info[1]) for r in caplog.records if r.exc_info] == [
        KeyError,
        ZeroDivisionError,
    ]


def test_consoles_that_have_stopped_reading_lose_their_places(tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "PATIENCE", 3.0)
    with serving(tmp_path) as server, ExitStack() as sockets:
        address = server.http.url.split("//")[1]
        host, port = address.split(":")
        for _ in range(limits.MAX_CLIENTS):
            console = sockets.enter_context(socket.create_connection((host, int(port))))
            console.sendall(
                f"GET /ws HTTP/1.1\r\nHost: {address}\r\nUpgrade: websocket\r\n"
                "Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
                "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n".encode()
            )
            assert console.recv(12).endswith(b"101")
        assert server._context.viewers
        wait_for(lambda: not server._context.viewers)
