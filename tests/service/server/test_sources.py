"""Where a receiver listens. Free ports stand in for the usual ones."""

import socket
import threading
from contextlib import ExitStack, closing

import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.server import config
from boldstream.service.server.sources import Adapter
from boldstream.streaming import Subscriber, decode
from tests.end_to_end.harness import FREE


@pytest.fixture
def ports(monkeypatch):
    assert (config.PORTS["afni"], config.OLDER_PORTS["afni"]) == (7961, 7954)
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        real, older = a.getsockname()[1], b.getsockname()[1]
    monkeypatch.setitem(config.PORTS, "afni", real)
    monkeypatch.setitem(config.OLDER_PORTS, "afni", older)
    return real, older


@pytest.fixture
def inlet():
    with Subscriber(FREE) as subscriber:
        yield subscriber


def afni(inlet, listen=None):
    return closing(Adapter(config.Source("afni", listen=listen), inlet.endpoint, None, False))


@pytest.mark.parametrize("listen", [None, "127.0.0.1"])
def test_afni_is_served_on_both_its_ports(ports, inlet, listen):
    with afni(inlet, listen) as adapter, ExitStack() as stack:
        stop = threading.Event()
        thread = threading.Thread(target=adapter.run, args=[stop])
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        for port in ports:
            with socket.create_connection(("127.0.0.1", port), timeout=20) as link:
                link.sendall(b"no channel\0")
                assert link.recv(1) == b"" and str(port) in adapter.place
        assert "data channel" in decode(inlet.receive(20)).message


def test_a_given_port_is_the_only_one(ports, inlet):
    with afni(inlet, str(ports[0])) as adapter, socket.create_server(("127.0.0.1", ports[1])):
        assert adapter.place == f"127.0.0.1:{ports[0]}"


@pytest.mark.parametrize("taken", [0, 1])
def test_one_usual_port_is_enough(ports, inlet, taken):
    with socket.create_server(("127.0.0.1", ports[taken])), afni(inlet) as adapter:
        assert adapter.place == f"127.0.0.1:{ports[1 - taken]}"
        assert f"cannot listen on 127.0.0.1:{ports[taken]}" in decode(inlet.receive(20)).message
        with pytest.raises(InputError, match="cannot listen"):
            afni(inlet)
