"""The connecting end of a socket: why the service refuses it, and trying again."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Mapping
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import limits
from boldstream.streaming.transport.authentication import NOT_ALLOWED
from boldstream.streaming.transport.endpoints import Channel
from boldstream.streaming.transport.keys import as_client

log = logging.getLogger(__name__)

_RETRY = 1.0  # seconds
_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
# A service that stops in the middle of a handshake also breaks it off, but only once.
_BROKEN_OFF = 2


class Connection(Channel):
    """A socket that connects to the service.

    ZeroMQ reconnects a broken link by itself, but gives up for good when it is refused. So whoever
    uses the socket calls `_retry` often.
    """

    def __init__(
        self, kind: int, options: Mapping[int, int], endpoint: str, key: str | Path | None
    ) -> None:
        self._key, self._keys = key, as_client(key)
        super().__init__(kind, {**options, **self._keys})
        self._handshakes = _Handshakes(self._socket, endpoint, keyed=key is not None)
        self._open(endpoint, bind=False)

    @property
    def refusal(self) -> str | None:
        """Why the service refuses us, while it does."""
        return self._handshakes.refusal

    def _release(self) -> None:
        if not self._socket.closed:
            self._socket.monitor(None, 0)
            self._handshakes.thread.join()
        super()._release()

    def _retry(self) -> None:
        if not self._handshakes.take_retry():
            return
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.endpoint)
        # The right key files may have been copied here meanwhile.
        with contextlib.suppress(InputError):
            self._keys = as_client(self._key)
        for option, value in self._keys.items():
            self._socket.setsockopt(option, value)
        self._socket.connect(self.endpoint)

    def _refused(self) -> InputError | None:
        reason = self.refusal
        return (
            InputError(f"the service at {self.endpoint} refused us: {reason}") if reason else None
        )


class _Handshakes:
    """Follows a socket's events on a thread, since unread events would block ZeroMQ."""

    def __init__(self, socket: zmq.Socket[bytes], endpoint: str, keyed: bool) -> None:
        self._endpoint, self._keyed = endpoint, keyed
        self.succeeded = threading.Event()
        self.refusal: str | None = None
        self._retry_at = math.inf
        self._broken_off = 0
        others = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_CLOSED | zmq.EVENT_MONITOR_STOPPED
        self._events = socket.get_monitor_socket(_FAILED | others)
        self.thread = threading.Thread(target=self._follow, name="handshakes", daemon=True)
        self.thread.start()

    def take_retry(self) -> bool:
        """Tell whether it is time to connect again. It says so once for each failure."""
        if time.monotonic() < self._retry_at:
            return False
        self._retry_at = math.inf
        return True

    def _follow(self) -> None:
        while True:
            event = parse_monitor_message(self._events.recv_multipart())
            kind, value = event["event"], event["value"]
            if kind == zmq.EVENT_MONITOR_STOPPED:
                return
            if kind & _FAILED:
                self._fail(kind, value)
                continue
            if kind == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._retry_at = math.inf
                if self.refusal:
                    log.info("the service at %s now admits us", self._endpoint)
            # Otherwise nothing listens there any more, which is no refusal.
            self.refusal, self._broken_off = None, 0
            if kind == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.succeeded.set()

    def _fail(self, kind: int, value: int) -> None:
        self.succeeded.clear()
        self._retry_at = min(self._retry_at, time.monotonic() + _RETRY)
        vague = kind == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._broken_off = self._broken_off + 1 if vague else 0
        if vague and self._broken_off < _BROKEN_OFF:
            return
        reason = self._reason(kind, value)
        if reason != self.refusal:
            log.warning("the service at %s refused us: %s. We keep trying", self._endpoint, reason)
        self.refusal = reason

    def _reason(self, kind: int, value: int) -> str:
        if kind == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            if self._keyed and value == NOT_ALLOWED:
                return "our key is not on its allow-list; put our public key in its allowed/ folder"
            return f"it has reached its limit of {limits.MAX_CLIENTS} connections; close another"
        # Which end notices a mismatch first is chance, so these causes cannot be told apart.
        if self._keyed:
            return (
                "the service.key beside our key is not this service's, or it runs without keys, "
                "or this is the wrong port"
            )
        return "it needs a key and we have none (give --key, or key=), or this is the wrong port"
