"""Plain TCP, for senders that may stall or vanish at any byte."""

import select
import socket
import threading
import time
from collections.abc import Callable

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.receivers.base import Hosts, Receiver, cannot_listen

Read = Callable[[int], bytes]

_TICK = 0.1  # seconds
_MOST_CONNECTIONS = 8


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise cannot_listen(host, port, error.strerror) from None


def reader(link: socket.socket, stop: threading.Event, patience: float) -> Read:
    """Gives as many bytes as asked for; fewer only if the sender has gone or fallen silent."""
    link.settimeout(_TICK)

    def read(size: int) -> bytes:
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
        return bytes(got)

    return read


class TcpReceiver(Receiver):
    """A thread for each connection, so that a dead one holds up no other."""

    def __init__(self, host: str, port: int, hosts: Hosts, feed: Feed, options: Options) -> None:
        super().__init__(hosts, feed, options)
        self._host, self._listener = host, listen(host, port)
        self.port = self._listener.getsockname()[1]

    def run(self, stop: threading.Event) -> None:
        threads: list[threading.Thread] = []
        while not stop.is_set():
            self._deliver()
            threads = [thread for thread in threads if thread.is_alive()]
            if len(threads) >= _MOST_CONNECTIONS:
                stop.wait(0.01)
            elif link := self._accept(self._listener):
                threads.append(
                    threading.Thread(target=self._attend, args=(link, stop), daemon=True)
                )
                threads[-1].start()

    def close(self) -> None:
        self._listener.close()

    def _accept(self, listener: socket.socket) -> socket.socket | None:
        try:
            if not select.select([listener], [], [], _TICK)[0]:
                return None
            link, (address, *_) = listener.accept()
        except OSError:
            return None
        if self._admits(address):
            return link
        link.close()
        return None

    def _attend(self, link: socket.socket, stop: threading.Event) -> None:
        with link:
            try:
                self._talk(link, stop)
            except InputError as error:
                self._feed.warn(f"A connection from the scanner was dropped: {error}.")

    def _talk(self, link: socket.socket, stop: threading.Event) -> None:
        raise NotImplementedError
