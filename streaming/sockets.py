"""The service's two sockets. It binds both, so that senders and clients can come and go."""

import threading

import zmq

from boldstream.streaming import limits
from boldstream.streaming.codec import Frame, encode
from boldstream.streaming.endpoints import DEFAULT_INPUT, DEFAULT_OUTPUT, Channel
from boldstream.streaming.outbound import Outbound

__all__ = ["Publisher", "Subscriber"]

# For each sender. A longer backlog waits in the sender's memory, not in ours.
_RECEIVE_QUEUE = 32
# Over ipc, ZeroMQ discards unread input if the sender leaves while our queue is full.
_RECEIVE_QUEUE_IPC = 1000
# Messages, for each subscriber; maps are shared between the queues. Do not adapt this to the size
# of the maps: libzmq 4.3.5 can crash if the mark is changed while a subscriber is leaving.
_SEND_QUEUE = 1000
_LINGER_MS = 1000


class Subscriber(Channel):
    """Takes messages from any number of senders. Use it from one thread.

    ``endpoint`` is the bound address, with the real port where ``*`` or 0 was asked for. A new
    sender learns that we are subscribed only while ``receive`` is being called.
    """

    def __init__(self, endpoint: str = DEFAULT_INPUT) -> None:
        queue = _RECEIVE_QUEUE_IPC if endpoint.startswith("ipc:") else _RECEIVE_QUEUE
        super().__init__(zmq.SUB, {zmq.RCVHWM: queue, zmq.MAXMSGSIZE: limits.MAX_FRAME_BYTES})
        # To everything, so that a misspelt topic is refused with a reason, not lost.
        self._socket.subscribe(b"")
        self._open(endpoint, bind=True)

    def receive(self, timeout: float | None = None) -> list[Frame] | None:
        """The frames of the next message, unchecked, or None after ``timeout`` seconds."""
        return self._receive(timeout)


class Publisher(Channel):
    """Sends results to any number of subscribers; one that falls far behind misses some."""

    def __init__(self, endpoint: str = DEFAULT_OUTPUT) -> None:
        self._lock = threading.Lock()
        # Subscribers send us nothing but short subscriptions.
        super().__init__(
            zmq.PUB, {zmq.SNDHWM: _SEND_QUEUE, zmq.LINGER: _LINGER_MS, zmq.MAXMSGSIZE: 4096}
        )
        self._open(endpoint, bind=True)

    def publish(self, message: Outbound) -> None:
        """Queue a message, from any thread, without blocking. After ``close`` it is dropped.

        A map's arrays are not copied, so they must not be changed afterwards.
        """
        frames = encode(message)
        with self._lock:
            if self._socket.closed:
                return
            # Asking for events takes in new subscriptions, which a send may put off.
            self._socket.getsockopt(zmq.EVENTS)
            self._socket.send_multipart(frames, copy=False)

    def close(self) -> None:
        with self._lock:
            super().close()
