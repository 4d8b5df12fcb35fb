"""Where sockets meet, and the life of one socket."""

import errno
import ipaddress
import math
import re
from collections.abc import Mapping
from typing import Self

import zmq

from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import limits
from boldstream.streaming.messages.codec import Frame

DEFAULT_INPUT = "tcp://127.0.0.1:5555"
DEFAULT_OUTPUT = "tcp://127.0.0.1:5556"

_FORM = re.compile(r"tcp://[^/\s]+:(?P<port>\*|[0-9]{1,5})|ipc://.+")
_NOTICE_DEAD_LINKS: dict[int, int] = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach that address."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a socket that is bound there."""
    check_form(endpoint, bind=True)
    return endpoint.startswith("ipc:") or is_loopback(endpoint[6:].rpartition(":")[0])


def milliseconds(timeout: float | None) -> int:
    """A timeout in seconds as ZeroMQ takes it; None waits for ever."""
    return -1 if timeout is None else math.ceil(min(max(timeout, 0) * 1000, 2**31 - 1))


class Channel:
    """One socket in a context of its own, so that closing it waits for just its messages."""

    endpoint: str

    def __init__(self, kind: int, options: Mapping[int, int | bytes]) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        self._socket = self._context.socket(kind)
        for option, value in {**_NOTICE_DEAD_LINKS, **options}.items():
            self._socket.setsockopt(option, value)

    def close(self) -> None:
        """Close the socket."""
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _release(self) -> None:
        self._context.destroy()

    def _open(self, endpoint: str, *, bind: bool) -> None:
        try:
            check_form(endpoint, bind)
            self._socket.setsockopt(zmq.IPV6, "[" in endpoint)
            if bind:
                # ZeroMQ binds to addresses and interfaces, not to host names.
                self._socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
                endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
            else:
                self._socket.connect(endpoint)
        except (zmq.ZMQError, InputError) as error:
            self._release()
            verb = "listen on" if bind else "connect to"
            raise InputError(f"cannot {verb} {endpoint!r}: {_explain(error)}") from None
        self.endpoint = endpoint

    def _receive(self, timeout: float | None) -> list[Frame] | None:
        if not self._socket.poll(None if timeout is None else milliseconds(timeout)):
            return None
        frames: list[Frame] = []
        while not frames or self._socket.getsockopt(zmq.RCVMORE):
            frame = self._socket.recv(copy=False)
            # Surplus frames are only counted, so that each is freed as soon as it is read.
            frames.append(frame.buffer if len(frames) < limits.MAX_FRAMES else b"")
        return frames


def check_form(endpoint: str, bind: bool) -> None:
    form = _FORM.fullmatch(endpoint)
    if form is None:
        raise InputError(f"write the endpoint as tcp://HOST:PORT, such as {DEFAULT_INPUT}")
    if endpoint.startswith("ipc:") and not zmq.has("ipc"):
        raise InputError(f"this system has no ipc://; use tcp://, such as {DEFAULT_INPUT}")
    if form["port"] is not None:
        port = 0 if form["port"] == "*" else int(form["port"])
        # ZeroMQ would wrap a larger number round to some other port.
        if port > 65535 or (port == 0 and not bind):
            raise InputError("give a port from 1 to 65535")


def _explain(error: zmq.ZMQError | InputError) -> str:
    if isinstance(error, InputError):
        return str(error)
    if error.errno == zmq.EADDRINUSE:
        return "it is in use; stop the program that has it (another boldstream?) or change the port"
    if error.errno in (zmq.EADDRNOTAVAIL, errno.ENODEV):
        return "give an IP address of this machine, such as 127.0.0.1"
    return f"{zmq.strerror(error.errno or 0)}; check the address and the port"
