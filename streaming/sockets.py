"""The service's two sockets. It binds both, so that senders and clients can come and go."""

import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import zmq
from msgspec.structs import replace

from boldstream.streaming.messages import limits
from boldstream.streaming.messages.codec import Frame, Outbound, encode
from boldstream.streaming.messages.outbound import Alert
from boldstream.streaming.messages.visit import Visit
from boldstream.streaming.transport.authentication import Authenticator
from boldstream.streaming.transport.delivery import (
    MARK,
    PROBE,
    Ledger,
    Receipt,
    Stamp,
    read_stamp,
    write_receipt,
)
from boldstream.streaming.transport.endpoints import DEFAULT_INPUT, DEFAULT_OUTPUT, Channel
from boldstream.streaming.transport.keys import as_service

__all__ = ["Publisher", "Subscriber"]

# For each sender. A longer backlog waits in the sender's memory, not in ours.
_RECEIVE_QUEUE = 32
# Over ipc, ZeroMQ discards unread input if the sender leaves while our queue is full.
_RECEIVE_QUEUE_IPC = 1000
# Messages, for each subscriber; maps are shared between the queues. Do not adapt this to the size
# of the maps: libzmq 4.3.5 can crash if the mark is changed while a subscriber is leaving.
_SEND_QUEUE = 1000
_LINGER_MS = 1000


class _Bound(Channel):
    """A socket on which the service listens.

    ``endpoint`` has the real port where ``*`` or 0 was asked for. ``keys`` turns on CURVE.
    """

    def __init__(self, kind: int, options: dict[int, int], keys: Path | None) -> None:
        super().__init__(kind, {**options, **(as_service(keys) if keys else {})})
        self._authenticator = Authenticator(self._socket, keys)

    @property
    def connections(self) -> int:
        return len(self._authenticator.connections)

    def _release(self) -> None:
        self._authenticator.close()
        super()._release()


class Subscriber(_Bound):
    """Receives messages from any number of senders. Use it from one thread.

    A new sender learns of the subscription only while `receive` is being called. A message's
    receipt is sent at the next call, by when it has been dealt with; until then `stamp` describes
    it.

    Parameters
    ----------
    endpoint : str
        The ZeroMQ address to bind.
    keys : Path, optional
        The folder from `boldstream keys`. With it, only clients that have a key are admitted.
    """

    def __init__(self, endpoint: str = DEFAULT_INPUT, keys: Path | None = None) -> None:
        queue = _RECEIVE_QUEUE_IPC if endpoint.startswith("ipc:") else _RECEIVE_QUEUE
        options: dict[int, int] = {
            zmq.RCVHWM: queue,
            zmq.MAXMSGSIZE: limits.MAX_FRAME_BYTES,
            zmq.LINGER: 100,
        }
        super().__init__(zmq.XSUB, options, keys)
        self.ledger = Ledger()
        self.stamp: Stamp | None = None
        self.backlog = 0  # messages that the latest sender has yet to deliver
        # To everything, so that a misspelt topic is refused with a reason, not lost.
        for topic in (b"", MARK):
            self._socket.send(b"\x01" + topic)
        self._open(endpoint, bind=True)

    def receive(self, timeout: float | None = None) -> list[Frame] | None:
        """Wait for the next message.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait. By default there is no limit.

        Returns
        -------
        list of frames or None
            The unchecked frames, for `decode`, or None if the time ran out.
        """
        self._settle()
        deadline = None if timeout is None else time.monotonic() + timeout
        while frames := self._receive(None if deadline is None else deadline - time.monotonic()):
            if (stamp := read_stamp(frames)) is None:
                return frames
            due = self.ledger.expected(stamp)
            if stamp.seq == due and frames[0] != PROBE:
                self.stamp, self.backlog = stamp, stamp.queued
                return frames
            missed = stamp.round if stamp.seq > due else None
            self._answer(stamp.sender, due, missed)
        self.backlog = 0
        return None

    def close(self) -> None:
        """Send the last receipt, and close the socket."""
        self._settle()
        super().close()

    def _settle(self) -> None:
        if stamp := self.stamp:
            self.stamp = None
            self.ledger.advance(stamp.sender, stamp.seq + 1)
            self._answer(stamp.sender, stamp.seq + 1)

    def _answer(self, sender: str, due: int, missed: int | None = None) -> None:
        self._socket.send(write_receipt(Receipt(sender, due, missed)))


class Publisher(_Bound):
    """Sends results to any number of subscribers; one that falls far behind misses some.

    Parameters
    ----------
    endpoint : str
        The ZeroMQ address to bind.
    keys : Path, optional
        The folder from `boldstream keys`. With it, only clients that have a key are admitted.
    open_alerts : callable
        Returns the alerts that a new subscriber to alerts is given first.
    visit : callable, optional
        Returns the state that a new subscriber to the topic "visit" is given first.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_OUTPUT,
        keys: Path | None = None,
        open_alerts: Callable[[], Iterable[Alert]] = tuple,
        visit: Callable[[], Visit] | None = None,
    ) -> None:
        self._lock, self._open_alerts, self._visit = threading.Lock(), open_alerts, visit
        # Subscribers send us nothing but short subscriptions.
        options: dict[int, int] = {
            zmq.XPUB_MANUAL: 1,
            zmq.SNDHWM: _SEND_QUEUE,
            zmq.LINGER: _LINGER_MS,
            zmq.MAXMSGSIZE: 4096,
        }
        super().__init__(zmq.XPUB, options, keys)
        self._open(endpoint, bind=True)

    def publish(self, message: Outbound) -> None:
        """Queue a message, from any thread, without blocking. After `close` it is dropped.

        Parameters
        ----------
        message : Outbound
            A map's arrays are not copied, so they must not be changed afterwards.
        """
        frames = encode(message)
        with self._lock:
            if not self._socket.closed:
                self._admit()
                self._socket.send_multipart(frames, copy=False)

    def welcome(self) -> None:
        """Give new subscribers the open alerts. Call it often while nothing is published."""
        with self._lock:
            self._admit()

    def close(self) -> None:
        """Close the socket, from any thread."""
        with self._lock:
            super().close()

    def _admit(self) -> None:
        socket = self._socket
        while socket.getsockopt(zmq.EVENTS) != zmq.POLLOUT and socket.poll(0):
            frame = socket.recv()
            kind, topic = frame[:1], frame[1:]
            if kind == b"\x00":
                socket.setsockopt(zmq.UNSUBSCRIBE, topic)
            elif kind == b"\x01":
                if Alert.topic.encode().startswith(topic):
                    self._greet(replace(alert, resent=True) for alert in self._open_alerts())
                if self._visit and topic == Visit.topic.encode():
                    self._greet([self._visit()])
                socket.setsockopt(zmq.SUBSCRIBE, topic)

    def _greet(self, messages: Iterable[Outbound]) -> None:
        # Inverted, these reach only those not subscribed to their topic: the newcomer, and others
        # whose own sockets discard them.
        self._socket.setsockopt(zmq.INVERT_MATCHING, 1)
        for message in messages:
            self._socket.send_multipart(encode(message))
        self._socket.setsockopt(zmq.INVERT_MATCHING, 0)
