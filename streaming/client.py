"""Receiving the service's results in Python."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import zmq

from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages.codec import RESULT_TOPICS, TOPICS, Outbound, decode_result
from boldstream.streaming.messages.outbound import Alert
from boldstream.streaming.transport.connection import Connection
from boldstream.streaming.transport.endpoints import DEFAULT_OUTPUT, milliseconds

_TICK = 0.1  # seconds


class Client(Connection):
    """Receives typed results from the service. Use it from one thread.

    It may be made before the service starts, and it reconnects after a restart. Results that are
    published while it is not connected are not repeated, except for open alerts, each of which it
    yields once, and the visit's state. If the service refuses it, it logs why, and tries again
    every second while it waits or receives.

    Parameters
    ----------
    endpoint : str
        The service's ZeroMQ address for results.
    topics : str or iterable of str
        The topics to receive; by default all but "visit", "pooled" and "feedback".
    key : str or Path, optional
        This client's secret file, from `boldstream keys`.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_OUTPUT,
        topics: str | Iterable[str] = RESULT_TOPICS,
        *,
        key: str | Path | None = None,
    ) -> None:
        names = [topics] if isinstance(topics, str) else list(topics)
        for name in names:
            if name not in TOPICS:
                raise InputError(f"unknown topic {name!r}; choose from {', '.join(TOPICS)}")
        super().__init__(zmq.SUB, {}, endpoint, key)
        self._alerts: set[str] = set()
        self._topics = [name.encode() for name in names]
        for topic in self._topics:
            self._socket.subscribe(topic)

    def wait_until_connected(self, timeout: float | None = 30.0) -> None:
        """Wait until the service has this client's subscriptions.

        Parameters
        ----------
        timeout : float or None
            Seconds after which InputError is raised. None waits for ever.
        """
        self._await(self._handshakes.succeeded.wait, timeout)
        # Subscriptions follow the handshake and are never acknowledged. A second handshake, begun
        # after they left, takes round trips through the same two I/O threads, so it ends later.
        with self._context.socket(zmq.SUB) as probe:
            probe.setsockopt(zmq.IPV6, self._socket.getsockopt(zmq.IPV6))
            for option, value in self._keys.items():
                probe.setsockopt(option, value)
            with probe.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as handshakes:
                try:
                    probe.connect(self.endpoint)
                    self._await(lambda wait: handshakes.poll(milliseconds(wait)), timeout)
                finally:
                    probe.disable_monitor()

    def receive(self, timeout: float | None = None) -> Outbound | None:
        """Wait for the next result.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait. By default there is no limit.

        Returns
        -------
        Outbound or None
            The result, or None if the time ran out.
        """
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            self._retry()
            frames = self._receive(min(deadline - time.monotonic(), _TICK))
            if frames is None and time.monotonic() >= deadline:
                return None
            # ZeroMQ matches prefixes, so "map" would also bring a later release's "map.roi".
            result = decode_result(frames) if frames and frames[0] in self._topics else None
            if result is not None and self._is_new(result):
                return result

    def __iter__(self) -> Iterator[Outbound]:
        while (message := self.receive()) is not None:
            yield message

    def _is_new(self, result: Outbound) -> bool:
        if not isinstance(result, Alert):
            return True
        known = result.id in self._alerts
        self._alerts.add(result.id)
        return not (known and result.resent)

    def _await(self, shaken: Callable[[float], object], timeout: float | None) -> None:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while not shaken(min(deadline - time.monotonic(), _TICK)):
            self._retry()
            if time.monotonic() >= deadline:
                raise self._refused() or InputError(
                    f"no service published at {self.endpoint} within {timeout:g} s; "
                    "start `boldstream serve`, or give its output endpoint and, if it has keys, "
                    "an allowed key"
                )
