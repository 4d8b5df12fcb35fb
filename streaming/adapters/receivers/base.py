"""What all receivers share: who may connect, and the way to the service."""

import ipaddress
import socket
import threading
import time
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.assembler import Assembler
from boldstream.streaming.adapters.assembly.pieces import Piece, Series
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options

_RUNS = count()
_LOWEST_SIGNED = -4096  # of a phase image; ringing in a magnitude image is far smaller


class Hosts:
    """Addresses, networks such as 10.1.2.0/24, and names, which are looked up once."""

    def __init__(self, allowed: Sequence[str] = ()) -> None:
        self.networks = [
            network for host in allowed or ("127.0.0.0/8", "::1") for network in _networks(host)
        ]

    def __contains__(self, address: str) -> bool:
        host = ipaddress.ip_address(address)
        host = getattr(host, "ipv4_mapped", None) or host
        return any(host in network for network in self.networks)


class Receiver:
    """Listens from when it is made; `port` is the real one if 0 was asked for."""

    port: int

    def __init__(self, hosts: Hosts, feed: Feed, options: Options) -> None:
        self._hosts, self._feed, self._lock = hosts, feed, threading.Lock()
        self._assembler = Assembler(options, feed.warn, feed.inform)

    def run(self, stop: threading.Event) -> None:
        """Serve until ``stop`` is set."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _admits(self, address: str) -> bool:
        if address not in self._hosts:
            self._feed.warn(f"Refused {address}, which is not among the receiver's allowed hosts.")
        return address in self._hosts

    def _deliver(self, pieces: Iterable[Piece] = (), final: bool = False) -> None:
        with self._lock:
            for piece in pieces:
                self._assembler.add(piece)
            for message in self._assembler.ready(final):
                self._feed.send(message)


def new_series(sender: str, **known: Any) -> Series:
    """Make up a series, for protocols that do not name runs or name them after the patient."""
    name = f"{sender}-{time.strftime('%Y%m%d-%H%M%S')}"
    return Series(f"{name} {time.time_ns()} {next(_RUNS)}", name=name, **known)


def is_unsigned(data: NDArray[Any]) -> bool:
    """Whether a volume that is labelled as signed 16-bit has bright voxels that wrapped round."""
    if (data.dtype.kind, data.itemsize) != ("i", 2) or data.min() >= _LOWEST_SIGNED:
        return False
    # Truly signed images can be far below zero too, but then it is the air that is.
    air = np.concatenate([data[[0, -1]].ravel(), data[:, [0, -1]].ravel()])
    return bool(data.max() < 0 or np.mean(air < 0) < 0.9)


def as_unsigned(data: NDArray[Any]) -> NDArray[Any]:
    return data.view(data.dtype.str.replace("i", "u"))


def cannot_listen(host: str, port: int, reason: object) -> InputError:
    return InputError(f"cannot listen on {host}:{port} ({reason}); check the address and the port")


def _networks(host: str) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    try:
        return [ipaddress.ip_network(host.strip(), strict=False)]
    except ValueError:
        pass
    try:
        return [ipaddress.ip_network(str(found[4][0])) for found in socket.getaddrinfo(host, None)]
    except (OSError, ValueError):
        raise InputError(f"allowed host {host!r} is neither an address nor a known name") from None
