"""Plain TCP, for senders that may stall or vanish at any byte."""

import select
import socket
import threading
import time
from collections.abc import Callable
from urllib.parse import urlsplit

import zmq

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.receivers.base import Hosts, Receiver, cannot_listen

Bytes = bytes | bytearray
Read = Callable[[int], Bytes]

_TICK = 0.1  # seconds
_CROWDED = 5.0  # seconds at the limit of connections before we say so


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        address = "0.0.0.0" if host == "*" else _interface_address(host) or host, port
        return socket.create_server(address, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        raise cannot_listen(host, port, error.strerror) from None


def _interface_address(name: str) -> str | None:
    """The address of the network interface of this name, such as eth0, if there is one."""
    try:
        socket.if_nametoindex(name)
        # The standard library cannot look it up, and ZeroMQ can.
        with zmq.Context() as context, context.socket(zmq.PUB) as probe:
            probe.bind(f"tcp://{name}:*")
            return urlsplit(probe.getsockopt_string(zmq.LAST_ENDPOINT)).hostname
    except (OSError, zmq.ZMQError):
        return None


def reader(link: socket.socket, stop: threading.Event, patience: float) -> Read:
    """Gives as many bytes as asked for; fewer only if the sender has gone or fallen silent."""
    link.settimeout(_TICK)

    def read(size: int) -> Bytes:
        got, heard = bytearray(), time.monotonic()
        while len(got) < size and not stop.is_set() and time.monotonic() < heard + patience:
            try:
                if not (more := link.recv(min(size - len(got), 2**20))):
                    break
            except TimeoutError:
                continue
            except OSError:
                break
            got += more
            heard = time.monotonic()
        return got

    return read


class TcpReceiver(Receiver):
    """A thread for each connection, so that a dead one holds up no other."""

    _most_connections = 8

    def __init__(self, host: str, port: int, hosts: Hosts, feed: Feed, options: Options) -> None:
        super().__init__(hosts, feed, options)
        self._host, self._listeners = host, [listen(host, port)]
        self.port = self._listeners[0].getsockname()[1]

    def listen_also(self, port: int) -> None:
        self._listeners.append(listen(self._host, port))

    def run(self, stop: threading.Event) -> None:
        threads: list[threading.Thread] = []
        had_room = time.monotonic()
        while not stop.is_set():
            self._deliver()
            threads = [thread for thread in threads if thread.is_alive()]
            if len(threads) >= self._most_connections:
                if time.monotonic() - had_room > _CROWDED:
                    self._feed.warn(
                        f"{len(threads)} senders are connected, so a new one would have to wait. "
                        "Stop those that have finished."
                    )
                stop.wait(0.01)
                continue
            had_room = time.monotonic()
            if link := self._accept(*self._listeners):
                threads.append(
                    threading.Thread(target=self._serve_connection, args=(link, stop), daemon=True)
                )
                threads[-1].start()

    def close(self) -> None:
        for listener in self._listeners:
            listener.close()

    def _accept(self, *listeners: socket.socket) -> socket.socket | None:
        try:
            if not (called := select.select(listeners, [], [], _TICK)[0]):
                return None
            link: socket.socket
            link, (address, *_) = called[0].accept()
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        except OSError:
            return None
        if self._admits(address):
            return link
        link.close()
        return None

    def _serve_connection(self, link: socket.socket, stop: threading.Event) -> None:
        with link:
            try:
                self._talk(link, stop)
            except InputError as error:
                self._feed.warn(f"A connection from the scanner was dropped: {error}.")

    def _talk(self, link: socket.socket, stop: threading.Event) -> None:
        raise NotImplementedError
