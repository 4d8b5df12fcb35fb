"""Sending runs to the service from Python."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zmq
from numpy.typing import ArrayLike

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages.codec import decode, encode
from boldstream.streaming.messages.inbound import Inbound, RunEnd, RunStart, RunUpdate, Volume
from boldstream.streaming.transport.connection import Connection
from boldstream.streaming.transport.endpoints import DEFAULT_INPUT, milliseconds
from boldstream.streaming.transport.outbox import Outbox

_OPTIONS: dict[int, int] = {
    zmq.XPUB_NODROP: 1,
    zmq.XPUB_VERBOSE: 1,
    zmq.IMMEDIATE: 1,
    zmq.SNDHWM: 64,
}


class Sender(Connection):
    """A connection to the service that loses nothing, even if it starts late or restarts.

    Messages are kept until the service has them on its disk. A message that the service would
    refuse as malformed raises MessageError here. If the service refuses the connection, the sender
    logs why and tries again every second.

    Parameters
    ----------
    endpoint : str
        The service's ZeroMQ address for volumes.
    timeout : float or None
        Seconds without progress after which a wait raises InputError. None waits for ever.
    key : str or Path, optional
        This client's secret file, from `boldstream keys`.
    keep_bytes : int
        `send` waits while this many bytes are undelivered.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_INPUT,
        timeout: float | None = 30.0,
        *,
        key: str | Path | None = None,
        keep_bytes: int = 2**30,
    ) -> None:
        self._timeout, self._keep = timeout, keep_bytes
        self._lock, self._closing = threading.Lock(), threading.Event()
        super().__init__(zmq.XPUB, _OPTIONS, endpoint, key)
        self._outbox = Outbox(self._socket)
        threading.Thread(target=self._deliver, name="sender", daemon=True).start()

    @property
    def connected(self) -> bool:
        """Whether the service is subscribed to this sender."""
        return self._outbox.connected

    @property
    def backlog(self) -> int:
        """The number of messages that are not yet delivered."""
        return len(self._outbox)

    def wait_until_connected(self) -> None:
        """Wait until the service is subscribed, or raise InputError after the timeout."""
        self._wait(lambda: self.connected)

    def flush(self) -> None:
        """Return once everything is delivered."""
        self._wait(lambda: not self._outbox)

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
        """Announce a run. What is None is left to the service.

        Parameters
        ----------
        run : str
            The run's name.
        events : iterable of Event, optional
            The task. An empty list means that there is none.
        volumes : int, optional
            The planned length of the run.
        tr : float, optional
            The repetition time, in seconds.
        contrasts : mapping, optional
            Names and expressions, such as ``{"faces": "face - house"}``.
        protocol : str, optional
            The name of a protocol that the service has.
        """
        listed = None if events is None else list(events)
        named = None if contrasts is None else dict(contrasts)
        self.send(RunStart(run, listed, volumes, tr, named, protocol))

    def send_volume(
        self, run: str, index: int, data: ArrayLike, affine: ArrayLike, tr: float, **optional: Any
    ) -> None:
        """Send one volume.

        Parameters
        ----------
        run : str
            The run's name. A new name starts a run.
        index : int
            The volume's number, counted from 0.
        data : array_like, shape (x, y, z)
            The voxel values, in any memory order.
        affine : array_like, shape (4, 4)
            Maps voxel indices to RAS+ mm.
        tr : float
            The repetition time, in seconds.
        **optional
            Any other field of `Volume`.
        """
        matrix = np.asarray(affine, dtype=np.float64)
        self.send(Volume(run, index, np.asarray(data), matrix, tr, **optional))

    def update_run(
        self, run: str, events: Iterable[Event] = (), *, volumes: int | None = None
    ) -> None:
        """Add future events to a run, or change its planned length.

        Parameters
        ----------
        run : str
            The run's name.
        events : iterable of Event
            The events to add.
        volumes : int, optional
            The new planned length.
        """
        self.send(RunUpdate(run, list(events), volumes))

    def end_run(self, run: str) -> None:
        """End a run.

        Parameters
        ----------
        run : str
            The run's name.
        """
        self.send(RunEnd(run))

    def send(self, message: Inbound) -> None:
        """Send any message.

        Parameters
        ----------
        message : Inbound
            Its voxels are copied, so their array may be reused at once.
        """
        frames = encode(message)
        # A receipt gives no reasons, so apply the service's checks where the mistake is made.
        decode(frames)
        self._wait(lambda: self._outbox.size < self._keep)
        with self._lock:
            self._outbox.add(frames)
            self._outbox.work()

    def close(self) -> None:
        """Deliver what is still kept, then disconnect."""
        self._finish(self._timeout)

    def abandon(self) -> None:
        """Disconnect within a second, whatever is undelivered."""
        with contextlib.suppress(InputError):
            self._finish(0.5)

    def __exit__(self, *exception: object) -> None:
        if exception[0] is None:
            self.close()
        else:  # A full wait would delay Ctrl-C, and its error would hide the one being raised.
            self.abandon()

    def _finish(self, timeout: float | None) -> None:
        if self._socket.closed:
            return
        self._timeout = timeout
        try:
            self.flush()
            with self._lock:
                if not self._outbox.gives_receipts:
                    self._socket.setsockopt(zmq.LINGER, milliseconds(timeout))
        finally:
            with self._lock:
                self._closing.set()
                super().close()

    def _deliver(self) -> None:
        while not self._closing.wait(0.01 if self._outbox else 0.05):
            with self._lock:
                if not self._closing.is_set():
                    self._retry()
                    self._outbox.work()

    def _wait(self, done: Callable[[], bool]) -> None:
        began = time.monotonic()
        while not done():
            waited = time.monotonic() - max(began, self._outbox.progressed)
            if self._timeout is not None and waited > self._timeout:
                raise self._stalled()
            with self._lock:
                self._outbox.work()
            time.sleep(0.002)

    def _stalled(self) -> InputError:
        if refused := self._refused():
            return refused
        if self.connected or self._outbox.gives_receipts:
            return InputError(
                f"the service at {self.endpoint} did not take our last {self.backlog} message(s) "
                f"within {self._timeout:g} s; check that it is still running"
            )
        return InputError(
            f"no service took input at {self.endpoint} within {self._timeout:g} s; start "
            "`boldstream serve`, or give its input endpoint and, if it has keys, an allowed key"
        )
