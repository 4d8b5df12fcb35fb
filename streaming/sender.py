"""Sending runs to the service from Python."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import zmq
from numpy.typing import ArrayLike

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.codec import decode, encode
from boldstream.streaming.endpoints import DEFAULT_INPUT, Channel, milliseconds
from boldstream.streaming.inbound import Inbound, RunEnd, RunStart, RunUpdate, Volume

_SEND_QUEUE = 16


class Sender(Channel):
    """A connection to the service that waits rather than drop a message. Use it from one thread.

    It waits for the service to subscribe when it is made, for room when it sends, and for its
    queue to empty when it closes. Each wait raises InputError after ``timeout`` seconds; None
    waits for ever. A message that the service would refuse as malformed raises MessageError here.
    """

    def __init__(self, endpoint: str = DEFAULT_INPUT, timeout: float | None = 30.0) -> None:
        self._timeout = timeout
        wait = milliseconds(timeout)
        super().__init__(
            zmq.XPUB, {zmq.XPUB_NODROP: 1, zmq.SNDHWM: _SEND_QUEUE, zmq.SNDTIMEO: wait}
        )
        self._open(endpoint, bind=False)
        try:
            # Whatever is sent before the subscription arrives is silently dropped.
            if self._receive(timeout) is None:
                raise InputError(
                    f"no service took input at {endpoint} within {timeout:g} s; "
                    "start `boldstream serve`, or give its input endpoint"
                )
        except BaseException:
            super().close()
            raise

    def start_run(
        self,
        run: str,
        events: Iterable[Event] | None = None,
        *,
        volumes: int | None = None,
        tr: float | None = None,
        contrasts: Mapping[str, str] | None = None,
        protocol: str | None = None,
    ) -> None:
        """Announce a run; see RunStart."""
        listed = None if events is None else list(events)
        named = None if contrasts is None else dict(contrasts)
        self.send(RunStart(run, listed, volumes, tr, named, protocol))

    def send_volume(
        self, run: str, index: int, data: ArrayLike, affine: ArrayLike, tr: float, **optional: Any
    ) -> None:
        """Send ``data[x, y, z]``, in any memory order. Keywords are Volume's optional fields."""
        matrix = np.asarray(affine, dtype=np.float64)
        self.send(Volume(run, index, np.asarray(data), matrix, tr, **optional))

    def update_run(
        self, run: str, events: Iterable[Event] = (), *, volumes: int | None = None
    ) -> None:
        """Add future events to a run, or change its planned length."""
        self.send(RunUpdate(run, list(events), volumes))

    def end_run(self, run: str) -> None:
        self.send(RunEnd(run))

    def send(self, message: Inbound) -> None:
        """Send any message. Voxels are copied, so their array may be reused at once."""
        frames = encode(message)
        # The service cannot answer on this socket, so apply its checks where the mistake is made.
        decode(frames)
        try:
            self._socket.send_multipart(frames)
        except zmq.Again:
            raise self._stalled() from None

    def close(self) -> None:
        """Hand over what is still queued, then disconnect."""
        if self._socket.closed:
            return
        self._socket.setsockopt(zmq.LINGER, milliseconds(self._timeout))
        began = time.monotonic()
        super().close()
        # ZeroMQ does not say whether it gave up; only the time that it took does.
        if self._timeout and time.monotonic() - began >= 0.98 * self._timeout:
            raise self._stalled()

    def __exit__(self, *exception: object) -> None:
        if exception[0] is None:
            self.close()
        elif not self._socket.closed:
            # Neither hold up Ctrl-C for long nor hide the error that is on its way.
            self._socket.setsockopt(zmq.LINGER, 1000)
            super().close()

    def _stalled(self) -> InputError:
        return InputError(
            f"the service at {self.endpoint} did not take our messages within {self._timeout:g} s; "
            "check that it is still running"
        )
